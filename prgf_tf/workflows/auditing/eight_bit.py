"""Examples that an image file can carry: 8-bit, and as large as a rung allows.

The nearest example is mostly a small part of a grey level away, and rounding would erase it.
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

_STEPS, _SOFTNESS, _MOMENTUM = 10, 0.05, 0.7


def candidates(
    plan: AuditPlan,
    strategy: GradientStrategy | None,
    view: ClassView | MarginsView,
    ball: Ball,
    changes: Sequence[np.ndarray],
) -> Iterator[np.ndarray]:
    """The `changes` that fool the target, enlarged. Then steps, where there is a gradient."""
    try:
        for change in changes:
            yield _filling(ball, change)
        yield ball.round(ball.center + _scaled(ball, changes[0]))
        if strategy:
            yield from _ascent(plan, strategy, view, ball, changes[0])
    except NoEightBitImage:
        return


def _ascent(
    plan: AuditPlan,
    strategy: GradientStrategy,
    view: ClassView | MarginsView,
    ball: Ball,
    change: np.ndarray,
) -> Iterator[np.ndarray]:
    """The gradient is taken at the rounded point, and the steps add up in the exact one."""
    graph = target_gradient_graph(
        plan.source_of(strategy), plan.setup.shape, strategy.rewritten, strategy.layer
    )
    target = plan.setup.target
    classes = len(view.logits(np.zeros(target.num_classes)))
    correct_classes = np.isin(
        np.arange(classes), view.objective(classes, "cw", None).correct_classes(classes)
    )[None]
    direction, point = 0 * change, _filling(ball, change)
    change = _scaled(ball, change)
    for step in range(_STEPS):
        request = TargetGradient.between(point[None], ~correct_classes, correct_classes, _SOFTNESS)
        if isinstance(view, MarginsView):
            request = view.for_target(request, target.logits(point.reshape(1, *ball.shape)))
        gradients, *_ = graph.answer(request, strategy.shortcut)
        direction = _MOMENTUM * direction + unit_rows(np.asarray(gradients))[0]
        moved = ball.center + change + (1 - step / _STEPS) * ball.epsilon * ball.steepest(direction)
        change = ball.project_on_host(moved) - ball.center
        yield (point := _filling(ball, change))


def _scaled(ball: Ball, change: np.ndarray) -> np.ndarray:
    return change * (ball.epsilon / max(ball.distance(ball.center + change), 1e-30))


def _filling(ball: Ball, change: np.ndarray) -> np.ndarray:
    """The 8-bit image along `change` that lies on the ball's edge."""
    enlarged = ball.threat.enlarge(
        ball.masked(change).reshape(ball.shape), ball.image, ball.epsilon
    )
    return ball.round(enlarged.ravel())
