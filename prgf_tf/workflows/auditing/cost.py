"""Forecasts what an audit will cost, and corrects that first guess by the audit's own work.

Work is counted in *queries* of the target, where a gradient counts as one query too, and is turned
into time through the seconds of one forward *pass* on one image. The forecast feeds the progress
bar, and under a time limit it sizes the batches and orders the turns of a profile.
"""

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
from prgf_tf.workflows.auditing.control.gradient_tests import count_control_images
from prgf_tf.workflows.auditing.plan import AuditPlan

# The first guess rests on these typical amounts.

# A gradient takes as long as so many forward passes.
_PASSES_PER_GRADIENT = 2.3
# The white-box attack takes so many gradients for a small image.
_GRADIENTS_PER_IMAGE = 170
# It takes so many for a large image, which mostly gets the brief search.
_GRADIENTS_PER_LARGE_IMAGE = 50
# It takes so many under ℓ1, pixels or a patch.
_GRADIENTS_PER_IMAGE_IF_SPARSE = 280
# The white-box control takes so many for each of its images.
_GRADIENTS_PER_CONTROL_IMAGE = 90
# The black-box attacks take so many gradients of the surrogates for an image and an ε.
_SURROGATE_GRADIENTS_PER_EPSILON = 100
# They take only so many where they fool a large image, which is mostly at the first query.
_SURROGATE_GRADIENTS_PER_LARGE_SUCCESS = 20
# A gradient of the default backbone is assumed to take so long on a CPU, until it can be timed.
_BACKBONE_GRADIENT_SECONDS = 0.06
# The black-box attacks succeed at this share of the values of ε at which the white-box one does.
_BLACK_BOX_SUCCESS_SHARE = 0.8

# These say how soon the audit's own work replaces the guess.

# In a mean over images, the guess weighs as much as so many images.
_GUESS_WEIGHT = 3
# Trust in the measured pace is this many times the share of the begun images' work that is done.
_TRUST_PER_SHARE_DONE = 1.5
# However much is spent, an unfinished image is expected to need this share of the mean cost still.
_MIN_SHARE_LEFT = 0.25

# The surrogates are timed on images with this many values in all: 21 small ones, or 2 large ones.
_TIMED_VALUES = 2**16
# A batch may take this share of a time limit. It is small, as three may be under way at the end.
_MAX_BATCH_SHARE_OF_LIMIT = 0.02
# No graph gets a batch of one, which would take other kernels.
_MIN_BATCH_SIZE = 2


@dataclass(frozen=True)
class CostForecast:
    """This is the cost of a whole audit, with its gradients counted apart from its queries."""

    queries: int
    gradients: int
    seconds: float


@dataclass
class Workload:
    """A workload records what an evaluation or the control has cost, and is likely to cost.

    Attributes:
        guessed_queries: The guess of what one image costs.
        passes_per_query: How many forward passes one of its queries is worth.
        unfinished_images: The number of images that are not done.
        covered_queries: What each image has cost, from the start of the order to the first that is
            not done. Images beyond that are left out, since the easy ones finish early.
        earlier_queries: The queries of the results that earlier starts have left.
        spent_queries: The queries of this start.
        seconds: The time that the `spent_queries` took.
        begun_images: The number of images that this start has begun.
        surrogate_seconds: The time that the surrogates are likely to take for one image.
    """

    guessed_queries: float
    passes_per_query: float
    unfinished_images: int
    covered_queries: list[int] = field(default_factory=list)
    earlier_queries: int = 0
    spent_queries: int = 0
    seconds: float = 0.0
    begun_images: int = 1
    surrogate_seconds: float = 0.0

    def __post_init__(self) -> None:
        self._all_images = self.unfinished_images

    @classmethod
    def guess_for(cls, plan: AuditPlan, evaluation: str) -> "Workload":
        """Returns the first guess for an evaluation.

        It assumes that no grid fools an image. For the black-box attacks, it assumes that they
        spend their whole budget at one ε, and fool the image at once at the larger ones.
        """
        images = len(plan.setup.images)
        if isinstance(plan.threat, Transformation):
            queries = _queries_of_all_grids(plan, plan.threat)
            return cls(queries, passes_per_query=1, unfinished_images=images)
        if evaluation == WHITE_BOX:
            return cls(_gradients_per_image(plan), _PASSES_PER_GRADIENT, images)
        workload = cls(guessed_queries=0, passes_per_query=1, unfinished_images=images)
        workload.revise_black_box_guess(plan, results=[])
        return workload

    @classmethod
    def guess_for_control(cls, plan: AuditPlan) -> "Workload":
        """Returns the guess for the white-box control, which counts as the work on one image.

        The black-box control is too short to matter.
        """
        gradients = 0
        if WHITE_BOX in plan.evaluations:
            gradients = _GRADIENTS_PER_CONTROL_IMAGE * count_control_images(plan)
        return cls(gradients, _PASSES_PER_GRADIENT, unfinished_images=1)

    def revise_black_box_guess(self, plan: AuditPlan, results: Sequence[AuditedImage]) -> None:
        """Revises the guess for the black-box evaluation by the verdicts so far.

        The verdicts tell how many images will be attacked, and at how many values of ε. Only the
        forecast uses them. The black-box attacks learn nothing of the white-box results.
        """
        epsilon_counts = [
            _likely_epsilons_attacked(result, plan.epsilons)
            for result in results
            if result.was_attacked
        ]
        attacked_share = (_GUESS_WEIGHT + len(epsilon_counts)) / (_GUESS_WEIGHT + len(results))
        guessed_count = (1 + len(plan.epsilons)) / 2
        mean_count = float(np.mean(epsilon_counts + [guessed_count] * _GUESS_WEIGHT))

        # The attacks fail at an image's last ε, and succeed at those before it.
        per_success = _SURROGATE_GRADIENTS_PER_EPSILON
        if plan.has_large_images:
            per_success = _SURROGATE_GRADIENTS_PER_LARGE_SUCCESS
        gradients = _SURROGATE_GRADIENTS_PER_EPSILON + (mean_count - 1) * per_success
        self.surrogate_seconds = attacked_share * gradients * _seconds_per_surrogate_gradient(plan)
        self.guessed_queries = attacked_share * sum(plan.budgets(BLACK_BOX).values())

    @property
    def queries_per_image(self) -> float:
        """The likely cost of an image: a weighted mean of the guess and the covered images."""
        total = _GUESS_WEIGHT * self.guessed_queries + sum(self.covered_queries)
        return total / (_GUESS_WEIGHT + len(self.covered_queries))

    @property
    def queries_left(self) -> float:
        """The likely cost of the rest: that of all images less what is spent, within bounds."""
        unspent = (
            self.queries_per_image * self._all_images - self.earlier_queries - self.spent_queries
        )
        of_unfinished = self.queries_per_image * self.unfinished_images
        return min(max(unspent, _MIN_SHARE_LEFT * of_unfinished), of_unfinished)

    @property
    def measured_seconds_per_query(self) -> float | None:
        """The pace of this start so far, or None before its first query."""
        return self.seconds / self.spent_queries if self.spent_queries else None

    def likely_seconds_per_query(self, seconds_per_pass: float) -> float:
        """Returns a weighted geometric mean of the guessed pace and the measured one.

        An image's first queries are unlike the rest, above all with surrogates. So the measured
        pace gains weight only as the work on the begun images gets done.
        """
        of_surrogates = self.surrogate_seconds / max(self.queries_per_image, 1)
        guessed = self.passes_per_query * seconds_per_pass + of_surrogates
        measured = self.measured_seconds_per_query or guessed
        begun_queries = max(self.queries_per_image * self.begun_images, 1)
        trust = min(1, _TRUST_PER_SHARE_DONE * self.spent_queries / begun_queries)
        return guessed ** (1 - trust) * measured**trust

    def seconds_per_image(self, seconds_per_pass: float) -> float:
        return self.queries_per_image * self.likely_seconds_per_query(seconds_per_pass)


def forecast_cost(plan: AuditPlan, seconds_per_pass: float) -> tuple[CostForecast, CostForecast]:
    """Returns the likely cost of an audit that has not begun, and the most that it can cost."""
    images = len(plan.setup.images)
    epsilon_count = len(plan.epsilons)
    surrogate_seconds = Workload.guess_for(plan, BLACK_BOX).surrogate_seconds
    surrogate_seconds_per_query = surrogate_seconds / plan.options.max_queries

    def cost_of(queries: int, gradients: int) -> CostForecast:
        target_seconds = seconds_per_pass * (queries + _PASSES_PER_GRADIENT * gradients)
        seconds = target_seconds + queries * surrogate_seconds_per_query
        return CostForecast(queries, gradients, seconds)

    # The queries are counted for one image, and the gradients for all.
    budget = sum(plan.budgets(BLACK_BOX).values())
    likely_queries = budget
    most_queries = epsilon_count * budget
    if isinstance(plan.threat, Transformation):
        likely_queries = _queries_of_all_grids(plan, plan.threat)
        if not plan.setup.traits.answers_at_random:  # Otherwise lucky draws cost queries too.
            most_queries = likely_queries

    likely_gradients = most_gradients = 0
    if WHITE_BOX in plan.evaluations:
        control_gradients = int(Workload.guess_for_control(plan).guessed_queries)
        likely_gradients = images * _gradients_per_image(plan) + control_gradients
        gradient_budget = sum(plan.budgets(WHITE_BOX).values())
        most_gradients = epsilon_count * (images * gradient_budget + likely_gradients)

    likely = cost_of(images * likely_queries, likely_gradients)
    most = cost_of(images * most_queries, most_gradients)
    return likely, most


def seconds_done_and_left(
    workloads: Sequence[Workload], seconds_per_pass: float
) -> tuple[float, float]:
    """Returns the seconds of work that are done, in all starts, and those that are likely left.

    The `workloads` come in the order in which they run. `seconds_per_pass` gives the pace of those
    that have not yet shown their own.
    """
    done = left = 0.0
    for workload in workloads:
        seconds_per_query = workload.likely_seconds_per_query(seconds_per_pass)
        done = done + seconds_per_query * workload.earlier_queries + workload.seconds
        left += seconds_per_query * workload.queries_left

        # A finished workload has timed the target for far longer than the first measurement did,
        # so the later ones get the geometric mean of the two.
        measured = workload.measured_seconds_per_query
        if measured and not workload.unfinished_images:
            seconds_per_pass = (seconds_per_pass * measured / workload.passes_per_query) ** 0.5
    return done, left


def with_batches_for_time_limit(
    device: DeviceOptions, plan: AuditPlan, seconds_per_pass: float, limit: float
) -> DeviceOptions:
    """Returns the device's options with batches that are short beside a `limit` in seconds.

    A batch cannot be interrupted, so a long one would overrun the limit.
    """
    sizes = plan.batch_sizes(device)
    affordable_passes = _MAX_BATCH_SHARE_OF_LIMIT * limit / max(seconds_per_pass, 1e-9)
    affordable_steps = int(affordable_passes / _PASSES_PER_GRADIENT / sizes.gradients.largest)
    device = replace(device, steps_per_call=min(max(affordable_steps, 1), sizes.steps_per_call))
    if sizes.scores.largest <= affordable_passes:
        return device
    batch_size = min(sizes.scores.largest, max(_MIN_BATCH_SIZE, int(affordable_passes)))
    return replace(device, batch_size=batch_size)


def measure_seconds_per_pass(plan: AuditPlan) -> float:
    """Returns the target's seconds for one image. For a server, `max_qps` may make that longer."""
    model_probe = plan.setup.model_probe
    seconds = model_probe.seconds_per_query()
    max_qps = plan.setup.inputs.options.max_qps
    if max_qps and model_probe.model.network.is_remote:
        return max(seconds, 1 / max_qps)
    return seconds


def _gradients_per_image(plan: AuditPlan) -> int:
    if plan.threat.kind != "ball":
        return _GRADIENTS_PER_IMAGE_IF_SPARSE
    return _GRADIENTS_PER_LARGE_IMAGE if plan.has_large_images else _GRADIENTS_PER_IMAGE


def _likely_epsilons_attacked(result: AuditedImage, epsilons: Sequence[float]) -> float:
    """Returns at how many values of ε the black-box attacks are likely to run on an image.

    They run at the largest, and at one more for each success above the smallest.
    """
    fooled_count = sum(not result.is_robust_at(epsilon) for epsilon in epsilons[1:])
    return 1 + _BLACK_BOX_SUCCESS_SHARE * fooled_count


def _queries_of_all_grids(plan: AuditPlan, threat: Transformation) -> int:
    """Returns what an image costs that no grid of the audit fools.

    Each ε tries its changes of exactly that strength, and the weaker ones that are still untried.
    """
    tried: set[str] = set()
    queries = 0
    for epsilon in plan.epsilons:
        within = {repr(change.record) for change in threat.changes_within(epsilon)}
        exact_changes = threat.changes_at(epsilon)
        exact = {repr(change.record) for change in exact_changes}
        points = len(exact_changes) + len(within - exact - tried)
        queries += min(points * threat.draws, plan.options.max_queries)
        tried |= within
    return queries


def _seconds_per_surrogate_gradient(plan: AuditPlan) -> float:
    if plan.awaits_backbone and not uses_gpu():
        return _BACKBONE_GRADIENT_SECONDS
    setup = plan.setup
    return _time_surrogate_gradients(
        setup.model_probe, tuple(setup.surrogates), softness_for(setup.shape)
    )


@cached_on_probe
def _time_surrogate_gradients(
    model_probe: ModelProbe, surrogates: tuple[Classifier, ...], softness: float
) -> float:
    """Returns the seconds that the gradients of all surrogates take for one image."""
    count = max(_MIN_BATCH_SIZE, _TIMED_VALUES // math.prod(model_probe.shape))
    images = model_probe.images[:count]
    if len(images) == 0:
        return 0.0
    points = images.reshape(len(images), -1)
    is_jpeg = model_probe.target.card.defence == "jpeg"

    seconds = 0.0
    for group in gradient_graph_groups(surrogates, model_probe.target):
        request = SurrogateGradient.linear(points, np.ones((len(images), group[0].num_classes)))
        differentiate = gradient_graph(group, model_probe.shape, is_jpeg, softness)
        batch_seconds = _time_call(partial(differentiate, *vars(request).values()))
        # Of the backbones that a search tries, only one is likely to be kept.
        chance_to_stay = 1 / len(SEARCHED) if group[0].chosen_by == SEARCH else 1
        seconds += chance_to_stay * batch_seconds / len(images)
    return seconds


def _time_call(call: Callable[[], object]) -> float:
    """Returns the seconds of the faster of two calls, since the first may set the model up."""
    return min(timeit.repeat(call, number=1, repeat=2))
