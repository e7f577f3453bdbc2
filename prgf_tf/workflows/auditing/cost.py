"""What an audit is likely to cost. Its own work corrects the first guess as it goes."""

import math
import timeit
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.device import DeviceOptions, uses_gpu
from prgf_tf.classifiers.gradients import gradient_graph
from prgf_tf.classifiers.loading.backbones import SEARCH, SEARCHED
from prgf_tf.core.plan import softness_for
from prgf_tf.core.requests import SurrogateGradient
from prgf_tf.core.transformation import Transformation
from prgf_tf.engine.checks.model_probe import ModelProbe, cached_on_probe
from prgf_tf.engine.checks.surrogates import gradient_graph_groups
from prgf_tf.results.audit.records import BLACK_BOX, WHITE_BOX, AuditedImage
from prgf_tf.workflows.auditing.control.gradient_tests import control_images
from prgf_tf.workflows.auditing.plan import AuditPlan

_PASSES_A_GRADIENT = 2.3
_USUAL_GRADIENTS, _BRIEF_GRADIENTS = 170, 50  # for a small and for a large image
_SPARSE_GRADIENTS = 280  # for ℓ1, pixels or a patch
_CONTROL_GRADIENTS = 90  # for each of its images
_GUIDE_GRADIENTS = 100  # of the surrogates, for an image and a rung
_BACKBONE_SECONDS = 0.06  # for such a gradient on a CPU, until it is loaded and timed
_FIRST_ROUND = 20  # the same where a large image falls, which is mostly at the first query
_REACH = 0.8  # of the rungs at which the white-box attack fools an image, the black-box ones do
_TRUST = 1.5  # in a pace, for the share of the work on the images begun that it rests on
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
    """What a track has cost and is likely to cost, in evaluations of the target."""

    guess: float  # for an image
    passes: float  # that one evaluation is worth
    unfinished: int  # images
    covered: list[int] = field(default_factory=list)  # each image's cost, without the early easy
    kept: int = 0  # spent before this start
    spent: int = 0  # since then, in `seconds`
    seconds: float = 0.0
    begun: int = 1  # images, since then
    guidance: float = 0.0  # seconds that the surrogates are likely to take for an image

    def __post_init__(self) -> None:
        self._images = self.unfinished

    @classmethod
    def of(cls, plan: AuditPlan, track: str) -> "Workload":
        """Returns the first guess.

        It assumes that an image withstands all grids, or else a search at one ε, and that it
        falls at once at the other ε.
        """
        images = len(plan.setup.images)
        if isinstance(plan.threat, Transformation):
            return cls(_queries_to_withstand(plan, plan.threat), 1, images)
        if track == WHITE_BOX:
            return cls(_usual_gradients(plan), _PASSES_A_GRADIENT, images)
        return cls(0, 1, images).expecting(plan, [])

    def expecting(self, plan: AuditPlan, results: Sequence[AuditedImage]) -> "Workload":
        """Revises the black-box guess by the verdicts so far. No attack learns of this."""
        rungs = [
            1 + _REACH * sum(not result.is_robust_at(epsilon) for epsilon in plan.ladder[1:])
            for result in results
            if result.was_attacked
        ]
        attacked = (_GUESS_WEIGHT + len(rungs)) / (_GUESS_WEIGHT + len(results))
        usual = float(np.mean(rungs + [(1 + len(plan.ladder)) / 2] * _GUESS_WEIGHT))
        setup = plan.setup
        seconds_per_gradient = _time_gradient(
            setup.model_probe, tuple(setup.surrogates), softness_for(setup.shape)
        )
        if plan.awaits_backbone and not uses_gpu():
            seconds_per_gradient = _BACKBONE_SECONDS
        self.guess = attacked * sum(plan.budgets(BLACK_BOX).values())
        a_success = _FIRST_ROUND if plan.has_large_images else _GUIDE_GRADIENTS
        self.guidance = (
            attacked * (_GUIDE_GRADIENTS + (usual - 1) * a_success) * seconds_per_gradient
        )
        return self

    @classmethod
    def of_control(cls, plan: AuditPlan) -> "Workload":
        """Returns that of the white-box control, as if of one image. The other is too short."""
        evaluations = _CONTROL_GRADIENTS * control_images(plan) if WHITE_BOX in plan.tracks else 0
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

    def seconds_an_image(self, seconds_per_query: float) -> float:
        return self.an_image * self.likely_seconds_each(seconds_per_query)

    def likely_seconds_each(self, seconds_per_query: float) -> float:
        """An image's first queries are unlike the rest, above all with surrogates."""
        likely = self.passes * seconds_per_query + self.guidance / max(self.an_image, 1)
        trust = min(1, _TRUST * self.spent / max(self.an_image * self.begun, 1))
        return likely ** (1 - trust) * (self.seconds_each or likely) ** trust


def _queries_to_withstand(plan: AuditPlan, threat: Transformation) -> int:
    """Returns what an image costs that no grid of the ladder fools."""
    tried: set[str] = set()
    queries = 0
    for epsilon in plan.ladder:
        within = {repr(change.record) for change in threat.changes_within(epsilon)}
        exact = {repr(change.record) for change in threat.changes_at(epsilon)}
        points = len(threat.changes_at(epsilon)) + len(within - exact - tried)
        queries += min(points * threat.draws, plan.options.max_queries)
        tried |= within
    return queries


def _usual_gradients(plan: AuditPlan) -> int:
    if plan.threat.kind != "ball":
        return _SPARSE_GRADIENTS
    return _BRIEF_GRADIENTS if plan.has_large_images else _USUAL_GRADIENTS


def seconds_done_and_left(
    workloads: Sequence[Workload], seconds_per_query: float
) -> tuple[float, float]:
    """`seconds_per_query` is for a track that has not yet shown its own pace."""
    done = left = 0.0
    for load in workloads:
        each = load.likely_seconds_each(seconds_per_query)
        done, left = done + each * load.kept + load.seconds, left + each * load.left
        if not load.unfinished and load.seconds_each:  # it was timed for far longer
            seconds_per_query = (seconds_per_query * load.seconds_each / load.passes) ** 0.5
    return done, left


def first_forecast(plan: AuditPlan, seconds_per_query: float) -> tuple[Cost, Cost]:
    """Returns the likely cost, and the most that there can be."""
    images, rungs = len(plan.setup.images), len(plan.ladder)
    budget = sum(plan.budgets(BLACK_BOX).values())
    guidance = Workload.of(plan, BLACK_BOX).guidance / plan.options.max_queries

    def cost(queries: int, gradients: int) -> Cost:
        seconds = seconds_per_query * (queries + _PASSES_A_GRADIENT * gradients)
        return Cost(queries, gradients, seconds + queries * guidance)

    likely_queries, most_queries = budget, rungs * budget
    if isinstance(threat := plan.threat, Transformation):
        likely_queries = _queries_to_withstand(plan, threat)
        if not plan.setup.traits.answers_at_random:  # or else lucky draws cost queries too
            most_queries = likely_queries
    likely_gradients = most_gradients = 0
    if WHITE_BOX in plan.tracks:
        likely_gradients = images * _usual_gradients(plan) + int(Workload.of_control(plan).guess)
        most_gradients = rungs * (images * sum(plan.budgets(WHITE_BOX).values()) + likely_gradients)
    return (
        cost(images * likely_queries, likely_gradients),
        cost(images * most_queries, most_gradients),
    )


def within_limit(
    device: DeviceOptions, plan: AuditPlan, seconds_per_query: float, limit: float
) -> DeviceOptions:
    """Returns the device with batches that suit a time limit, since none can be cut short."""
    sizes, passes = plan.sizes(device), _LONGEST_BATCH * limit / max(seconds_per_query, 1e-9)
    steps = int(passes / _PASSES_A_GRADIENT / sizes.gradients.largest)
    device = replace(device, steps_a_call=min(max(steps, 1), sizes.steps_a_call))
    if sizes.scores.largest <= passes:
        return device
    return replace(device, batch_size=min(sizes.scores.largest, max(2, int(passes))))


@cached_on_probe
def _time_gradient(
    model_probe: ModelProbe, surrogates: tuple[Classifier, ...], softness: float
) -> float:
    """Returns the seconds for one image's gradients of all surrogates."""
    images, seconds = _timed_images(model_probe), 0.0
    for group in gradient_graph_groups(surrogates, model_probe.target) if len(images) else ():
        weights = np.ones((len(images), group[0].num_classes))
        request = SurrogateGradient.linear(images.reshape(len(images), -1), weights)
        is_jpeg = model_probe.target.card.defence == "jpeg"
        differentiate = gradient_graph(group, model_probe.shape, is_jpeg, softness)
        share = 1 / len(SEARCHED) if group[0].chosen_by == SEARCH else 1  # one is likely to be kept
        seconds += (
            share * _seconds_of(partial(differentiate, *vars(request).values())) / len(images)
        )
    return seconds


def _timed_images(model_probe: ModelProbe) -> np.ndarray:
    return model_probe.images[: max(2, _TIMED_VALUES // math.prod(model_probe.shape))]


def _seconds_of(call: Callable[[], object]) -> float:
    return min(timeit.repeat(call, number=1, repeat=2))  # the first call may set the model up


def time_query(plan: AuditPlan) -> float:
    """Returns the seconds that a query takes, which a server's `max_qps` may set."""
    setup = plan.setup
    seconds, max_qps = setup.model_probe.seconds_per_query(), setup.inputs.options.max_qps
    if max_qps and setup.model_probe.model.network.is_remote:
        return max(seconds, 1 / max_qps)
    return seconds
