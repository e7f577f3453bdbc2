"""What an audit is likely to cost. Its own work corrects the first guess as it goes."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from prgf_tf.auditing.control.trials import control_images
from prgf_tf.auditing.options import BLACK_BOX, WHITE_BOX
from prgf_tf.auditing.plan import AuditPlan
from prgf_tf.device import DeviceOptions, choose_sizes

_PASSES_A_GRADIENT = 3
_USUAL_GRADIENTS, _BRIEF_GRADIENTS = 170, 50  # for a small and for a large image
_CONTROL_GRADIENTS = 90  # for each of its images
_TIMED_VALUES = 2**16  # a batch of 21 small images, or 2 large ones
_GUESS_WEIGHT = 3  # in images
_LEAST_LEFT = 0.25  # of the mean cost, for an image that is under way
_LONGEST_BATCH = 0.02  # of a time limit; up to three are under way when it ends


@dataclass(frozen=True)
class Cost:
    queries: int
    gradients: int
    seconds: float


@dataclass
class Workload:
    """One track's, in evaluations of the target."""

    guess: float  # for an image
    passes: int  # that one evaluation is worth
    unfinished: int  # images
    covered: list[int] = field(default_factory=list)  # each image's cost, without the early easy
    kept: int = 0  # spent before this start
    spent: int = 0  # since then, in `seconds`
    seconds: float = 0.0

    def __post_init__(self) -> None:
        self._images = self.unfinished

    @classmethod
    def of(cls, plan: AuditPlan, track: str) -> "Workload":
        """If each image withstands one ε, and falls at once to the others."""
        images = len(plan.job.images)
        if track == WHITE_BOX:
            return cls(_usual_gradients(plan), _PASSES_A_GRADIENT, images)
        return cls(plan.options.max_queries, 1, images)

    @classmethod
    def of_control(cls, plan: AuditPlan) -> "Workload":
        """The white-box one, as if it were one image. The other is too short to matter."""
        evaluations = _CONTROL_GRADIENTS * control_images(plan) * (WHITE_BOX in plan.tracks)
        return cls(evaluations, _PASSES_A_GRADIENT, 1)

    @property
    def an_image(self) -> float:
        total = _GUESS_WEIGHT * self.guess + sum(self.covered)
        return total / (_GUESS_WEIGHT + len(self.covered))

    @property
    def left(self) -> float:
        whole = self.an_image * self.unfinished
        rest = self.an_image * self._images - self.kept - self.spent
        return min(max(rest, _LEAST_LEFT * whole), whole)

    @property
    def seconds_each(self) -> float | None:
        return self.seconds / self.spent if self.spent else None


def _usual_gradients(plan: AuditPlan) -> int:
    return _BRIEF_GRADIENTS if plan.has_large_images else _USUAL_GRADIENTS


def seconds_done_and_left(workloads: Sequence[Workload], a_pass: float) -> tuple[float, float]:
    """`a_pass` is the time of a query, for a track that has not yet shown its own pace."""
    done = left = 0.0
    for load in workloads:
        each = load.seconds_each or load.passes * a_pass
        done, left = done + each * (load.kept + load.spent), left + each * load.left
    return done, left


def first_forecast(plan: AuditPlan, a_pass: float) -> tuple[Cost, Cost]:
    """The likely cost, and the most that there can be."""
    images, rungs = len(plan.job.images), len(plan.ladder)
    queries, gradients = (
        images * sum(plan.budgets(track).values()) * (track in plan.tracks)
        for track in (BLACK_BOX, WHITE_BOX)
    )

    def cost(queries: int, gradients: int) -> Cost:
        return Cost(queries, gradients, a_pass * (queries + _PASSES_A_GRADIENT * gradients))

    usual = _usual_gradients(plan) * images * bool(gradients) + int(Workload.of_control(plan).guess)
    return cost(queries, usual), cost(rungs * queries, rungs * (gradients + usual))


def within_limit(
    device: DeviceOptions, plan: AuditPlan, a_pass: float, limit: float
) -> DeviceOptions:
    """A batch cannot be cut short, so a slow target gets small ones."""
    usual = choose_sizes(plan.job.plan, device, plan.job.target.network.is_remote).batch
    if usual * a_pass <= _LONGEST_BATCH * limit:
        return device
    return replace(device, batch_size=min(usual, max(2, int(_LONGEST_BATCH * limit / a_pass))))


def seconds_a_query(plan: AuditPlan, max_qps: float | None) -> float:
    examination = plan.job.examination
    batch = examination.images[: max(2, _TIMED_VALUES // plan.job.plan.dim)]
    if not len(batch):
        return 0.0
    times = []
    for _ in range(2):  # the first call may set the model up
        started = time.perf_counter()
        examination.ask_scores(batch)
        times.append((time.perf_counter() - started) / len(batch))
    is_limited = max_qps and examination.model.network.is_remote
    return float(np.max([min(times), 1 / max_qps if max_qps and is_limited else 0]))
