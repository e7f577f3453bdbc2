"""Makes images that are known to have an adversarial example within ε, for an attack to find.

On the line from an image to one that meets the goal lies a decision boundary. A point just before
it is the image to attack, and a point just beyond it is the known example. Both are found by the
target's decisions alone, so they exist whatever the gradient does.
"""

from dataclasses import replace

import numpy as np

from prgf_tf.core.ball import Ball
from prgf_tf.core.threat import on_grey_levels
from prgf_tf.data.dataset import Sample
from prgf_tf.workflows.auditing.control.boundary_lines import BoundaryLines
from prgf_tf.workflows.auditing.control.gradient_tests import GradientTests
from prgf_tf.workflows.auditing.plan import AuditPlan

# These three are in units of ε. They add up to just under 1, so the example lies within ε.
# The image to attack lies so far before the boundary, and the attack has most of ε to cover.
_START_BEFORE_BOUNDARY = 0.7
# The known example lies so far beyond the boundary.
_EXAMPLE_BEYOND_BOUNDARY = 0.25
# The boundary itself is located to within this.
_BOUNDARY_PRECISION = 0.04

# The rest are for a threat that allows no step along the line.
# The boundary is located to within this share of the line, so that a weak change can cross it.
_FINE_SHARE_OF_LINE = 2.0**-10
# So many random changes are tried. Each costs a few queries, and may move the image further back.
_RANDOM_CHANGES = 6
# The noise of a random change has this standard deviation, so most values end at black or white.
_NOISE_DEVIATION = 4.0
# After each change, the image tries a long and a short step back, as multiples of its way so far.
_STEP_BACK_FACTORS = (8, 1)


def samples_with_known_examples(
    tests: GradientTests, plan: AuditPlan, epsilon: float
) -> list[Sample]:
    """Returns images that do not fool the target, but have an example within ε that does.

    There is at most one for each of the control's images. ε is that of the threat of `plan`, while
    the `tests` may run under another threat, or without the plan's mask.
    """
    lines = tests.lines
    if not lines.samples:
        return []
    if plan is tests.plan:
        starts, is_fooled_within_epsilon = _starts_for_a_step_along_line(lines, plan, epsilon)
    else:
        starts, is_fooled_within_epsilon = _starts_for_a_random_change(lines, plan, epsilon)
    is_usable = is_fooled_within_epsilon & ~lines.are_fooled(starts)
    return [
        replace(lines.samples[index], pixels=starts[index].reshape(plan.setup.shape))
        for index in np.flatnonzero(is_usable)
    ]


def _starts_for_a_step_along_line(
    lines: BoundaryLines, plan: AuditPlan, epsilon: float
) -> tuple[np.ndarray, np.ndarray]:
    """Returns a point before the boundary on each line, and whether one just beyond is fooled."""
    before, beyond = lines.locate_boundary(_BOUNDARY_PRECISION * epsilon)
    starts = lines.points_at(before - _START_BEFORE_BOUNDARY * epsilon)
    examples = lines.points_at(beyond + _EXAMPLE_BEYOND_BOUNDARY * epsilon)
    if plan.quantize:
        starts = on_grey_levels(starts)
        balls = [Ball(start.reshape(plan.setup.shape), plan.threat, epsilon) for start in starts]
        pairs = zip(balls, examples, strict=True)
        examples = np.array([ball.round(example) for ball, example in pairs])
    return starts, lines.are_fooled(examples)


def _starts_for_a_random_change(
    lines: BoundaryLines, plan: AuditPlan, epsilon: float
) -> tuple[np.ndarray, np.ndarray]:
    """Returns a point on each line, and whether a random change within ε fools the target there.

    This is for a threat that allows no step along the line, such as a patch. From right before the
    boundary, some random change that it does allow crosses over. The point then moves back along
    the line for as long as such a change still does.
    """
    rng = np.random.default_rng(0)

    def starts_at(distances: np.ndarray) -> np.ndarray:
        points = lines.points_at(distances)
        return on_grey_levels(points) if plan.quantize else points

    def are_fooled_by(noise: np.ndarray, distances: np.ndarray) -> np.ndarray:
        pairs = zip(starts_at(distances), noise, strict=True)
        changed = [_apply_noise(start, row, plan, epsilon) for start, row in pairs]
        return lines.are_fooled(np.array(changed))

    precision = _FINE_SHARE_OF_LINE * lines.lengths
    boundary, _ = lines.locate_boundary(precision)
    distances = boundary
    # Each line has a row with the last noise that fooled the target, or zeros until one has.
    best_noise = np.zeros((len(lines.samples), plan.setup.dim), np.float32)
    for _ in range(_RANDOM_CHANGES):
        noise = _NOISE_DEVIATION * rng.standard_normal(best_noise.shape, np.float32)
        best_noise = np.where(are_fooled_by(noise, distances)[:, None], noise, best_noise)
        for factor in _STEP_BACK_FACTORS:
            further_back = (distances - factor * (boundary - distances + precision)).clip(0)
            is_still_fooled = are_fooled_by(best_noise, further_back) & best_noise.any(axis=1)
            distances = np.where(is_still_fooled, further_back, distances)
    return starts_at(distances), are_fooled_by(best_noise, distances)


def _apply_noise(
    start: np.ndarray, noise: np.ndarray, plan: AuditPlan, epsilon: float
) -> np.ndarray:
    """Returns the flattened image `start` with as much of the noise as the threat allows."""
    ball = Ball(start.reshape(plan.setup.shape), plan.threat, epsilon, plan.options.region)
    point = ball.project_on_host(ball.center + noise)
    return ball.round(point) if plan.quantize else point
