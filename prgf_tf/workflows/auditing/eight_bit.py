"""Proposes adversarial examples that an image file can carry: in 8 bits, and as large as ε allows.

An image's nearest example is mostly a small part of a grey level away, so rounding would erase it.
This module enlarges such an example, and `verifier.py` tries the proposals on the target.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from prgf_tf.classifiers.backward.target_gradient import target_gradient_graph
from prgf_tf.core.ball import Ball
from prgf_tf.core.class_view import ClassView, MarginsView
from prgf_tf.core.plan import GradientStrategy
from prgf_tf.core.requests import TargetGradient
from prgf_tf.core.shapes import unit_rows
from prgf_tf.core.threat import NoEightBitImage
from prgf_tf.workflows.auditing.plan import AuditPlan

# So many gradient steps follow if no enlarged example fools the target. Each costs a query too.
_ASCENT_STEPS = 10
# Each step's direction keeps this share of the one before.
_MOMENTUM = 0.7
# The derivative of ReLU is smoothed by this much, so that a step feels units about to switch.
_RELU_SOFTNESS = 0.05


def eight_bit_candidates(
    plan: AuditPlan,
    strategy: GradientStrategy | None,
    view: ClassView | MarginsView,
    ball: Ball,
    changes: Sequence[np.ndarray],
) -> Iterator[np.ndarray]:
    """Yields flattened 8-bit images that may fool the target, the cheapest to make first.

    These are each of the `changes` enlarged, then the first one merely scaled and rounded, and then
    the steps of a gradient ascent from there. There are none if the ball has no 8-bit image.

    Args:
        plan: The plan of the audit.
        strategy: How to take the gradient. Without one, there is no ascent.
        view: The goal for this image, as a contest between classes.
        ball: The images that are allowed around the clean one.
        changes: One or more flattened changes of the clean image that fool the target.
    """
    try:
        for change in changes:
            yield _enlarge_and_round(ball, change)
        yield ball.round(ball.center + _scale_to_epsilon(ball, changes[0]))
        if strategy:
            yield from _ascend(plan, strategy, view, ball, changes[0])
    except NoEightBitImage:
        return


def _ascend(
    plan: AuditPlan,
    strategy: GradientStrategy,
    view: ClassView | MarginsView,
    ball: Ball,
    change: np.ndarray,
) -> Iterator[np.ndarray]:
    """Yields the 8-bit image after each step of an ascent with momentum and shrinking steps.

    The gradient is taken at the rounded image. The steps add up in the exact change, so that
    rounding does not swallow the short ones.
    """
    target = plan.setup.target
    graph = target_gradient_graph(
        plan.gradient_model(strategy), plan.setup.shape, strategy.rewritten, strategy.layer
    )
    is_correct = _correct_class_mask(view, target.num_classes)

    direction = np.zeros_like(change)
    point = _enlarge_and_round(ball, change)
    change = _scale_to_epsilon(ball, change)
    for step in range(_ASCENT_STEPS):
        request = TargetGradient.between(point[None], ~is_correct, is_correct, _RELU_SOFTNESS)
        if isinstance(view, MarginsView):
            request = view.for_target(request, target.logits(point.reshape(1, *ball.shape)))
        gradients, *_ = graph.answer(request, strategy.shortcut)
        direction = _MOMENTUM * direction + unit_rows(np.asarray(gradients))[0]

        step_size = (1 - step / _ASCENT_STEPS) * ball.epsilon
        unprojected = ball.center + change + step_size * ball.steepest(direction)
        change = ball.project_on_host(unprojected) - ball.center
        point = _enlarge_and_round(ball, change)
        yield point


def _correct_class_mask(view: ClassView | MarginsView, model_classes: int) -> np.ndarray:
    """Returns a 1×K mask over the view's K classes, true for those that must be overtaken."""
    classes = len(view.logits(np.zeros(model_classes)))
    correct_classes = view.objective(classes, "cw", None).correct_classes(classes)
    return np.isin(np.arange(classes), correct_classes)[None]


def _scale_to_epsilon(ball: Ball, change: np.ndarray) -> np.ndarray:
    distance = ball.distance(ball.center + change)
    return change * (ball.epsilon / max(distance, 1e-30))


def _enlarge_and_round(ball: Ball, change: np.ndarray) -> np.ndarray:
    """Returns the flattened 8-bit image along `change` that lies on the edge of the ball."""
    masked_change = ball.masked(change).reshape(ball.shape)
    enlarged = ball.threat.enlarge(masked_change, ball.image, ball.epsilon)
    return ball.round(enlarged.ravel())
