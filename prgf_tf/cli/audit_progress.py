"""One bar for a whole audit, with its running figure and the time left."""

import contextlib
import math
from collections.abc import Callable, Iterator

from prgf_tf.audits.clock import Clock, name_duration
from prgf_tf.audits.cost import seconds_done_and_left
from prgf_tf.audits.options import TRACKS
from prgf_tf.audits.plan import AuditPlan
from prgf_tf.audits.runner import Progress
from prgf_tf.cli.terminal import say, status_bar
from prgf_tf.progress import describe_state

_LONG = 3600  # seconds


@contextlib.contextmanager
def audit_bar(
    plan: AuditPlan, clock: Clock, seconds_per_query: float
) -> Iterator[Callable[[Progress], None]]:
    needs_advice = math.isinf(clock.limit)
    with status_bar() as show:

        def watch(progress: Progress) -> None:
            nonlocal needs_advice
            done, left = seconds_done_and_left(list(progress.workloads.values()), seconds_per_query)
            if needs_advice and left > _LONG:
                needs_advice = False
                say(_advice(plan, left))
            share = max(done / max(done + left, 1e-9), clock.elapsed / clock.limit)
            time_left = name_duration(max(0, min(left, clock.left)))
            show(share, f"{describe_state(plan, progress)}; {time_left} left")

        yield watch


def _advice(plan: AuditPlan, seconds: float) -> str:
    ways = ["--time_limit=10m gives the figures for the images that are done by then"]
    if len(plan.tracks) == len(TRACKS):
        ways.append(
            "--noblack_box leaves out the more expensive track, which seldom lowers the figure"
        )
    has_budget = plan.options.black_box and plan.threat.kind != "grid"
    fewer = "--number_images or --max_queries" if has_budget else "--number_images"
    ways.append(f"a lower {fewer} does less work")
    return f"This may take {name_duration(seconds)}. To shorten it: {'; '.join(ways)}."
