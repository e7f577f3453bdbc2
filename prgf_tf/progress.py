"""How far a long call has come. The Python API shows it in a terminal and in a notebook."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from tqdm import tqdm

from prgf_tf.audits.clock import Clock
from prgf_tf.audits.figures import robust_accuracy
from prgf_tf.audits.options import WHITE_BOX
from prgf_tf.audits.plan import AuditPlan
from prgf_tf.audits.profile.runner import ProfilePlan, Watch
from prgf_tf.audits.runner import Progress
from prgf_tf.core.errors import printable
from prgf_tf.reports.statistics import describe

_QUIET_SECONDS = 1  # a short call shows nothing


def describe_state(plan: AuditPlan, progress: Progress) -> str:
    if not progress.track:
        return "control"
    covered = len(progress.workloads[progress.track].covered)
    text = f"{progress.track.replace('_', '-')} {covered}/{len(plan.setup.images)}"
    figure = robust_accuracy(progress.results, plan.ladder[-1])
    if figure["robust_accuracy"] is None:
        return text
    epsilon = plan.threat.name_epsilon(plan.ladder[-1])
    by_queries = plan.threat.kind != "grid" and WHITE_BOX not in progress.workloads
    name = "black-box accuracy" if by_queries else "robust"
    return f"{text}; {name} at {epsilon}: {describe(figure, 'robust_accuracy')}"


def profile_states(plans: ProfilePlan, clock: Clock, show: Callable[[float, str], None]) -> Watch:
    """Calls `show` with the share that is done, and the state of the threat at work."""
    shares = dict.fromkeys(plans.audits, 0.0)

    def watch(plan: AuditPlan, progress: Progress) -> None:
        covered = sum(len(load.covered) for load in progress.workloads.values())
        shares[plan.threat.name] = covered / (len(plan.tracks) * len(plan.setup.images))
        share = max(sum(shares.values()) / len(shares), clock.elapsed / clock.limit)
        show(min(share, 1), f"{plan.threat.name}: {describe_state(plan, progress)}")

    return watch


def _is_shown(wish: bool | None) -> bool:
    is_watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return is_watched if wish is None else wish


def keras_verbosity(is_shown: bool | None) -> int:
    """Its bar where someone watches, and else a line for each epoch."""
    return 0 if not _is_shown(is_shown) else 1 if _is_shown(None) else 2


def bar(title: str, total: int, is_shown: bool | None) -> tqdm:
    """Of plain text, since a notebook's widgets need another package."""
    return tqdm(
        desc=printable(title),
        total=total,
        disable=not _is_shown(is_shown),
        delay=0 if is_shown else _QUIET_SECONDS,
        miniters=0,
        bar_format="{percentage:3.0f}% |{bar:12}| {elapsed}, {desc}",
    )


@contextlib.contextmanager
def audit_watcher(plan: AuditPlan, is_shown: bool | None) -> Iterator[Callable[[Progress], None]]:
    with bar("control", len(plan.tracks) * len(plan.setup.images), is_shown) as shown:

        def watch(progress: Progress) -> None:
            shown.set_description_str(describe_state(plan, progress), refresh=False)
            shown.update(sum(len(load.covered) for load in progress.workloads.values()) - shown.n)

        yield watch


@contextlib.contextmanager
def profile_watcher(plans: ProfilePlan, clock: Clock, is_shown: bool | None) -> Iterator[Watch]:
    with bar("profile", 1000, is_shown) as shown:

        def show(share: float, state: str) -> None:
            shown.set_description_str(state, refresh=False)
            shown.update(round(1000 * share) - shown.n)

        yield profile_states(plans, clock, show)
