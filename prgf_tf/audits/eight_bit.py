"""Examples that an image file can carry: 8-bit, and as large as a rung allows.

The nearest example is mostly a small part of a grey level away, and rounding would erase it.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from prgf_tf.attacks.white_box.settings import GradientStrategy
from prgf_tf.audits.plan import AuditPlan
from prgf_tf.classifiers.backward.target_gradient import target_gradient_graph
from prgf_tf.core.ball import Ball
from prgf_tf.core.objective import Goal
from prgf_tf.core.shapes import unit_rows
from prgf_tf.core.threat import NoEightBitImage

_STEPS, _SOFTNESS, _MOMENTUM = 10, 0.05, 0.7


def candidates(
    plan: AuditPlan,
    way: GradientStrategy | None,
    goal: Goal,
    ball: Ball,
    changes: Sequence[np.ndarray],
) -> Iterator[np.ndarray]:
    """The `changes` that fool the target, enlarged. Then steps, where there is a gradient."""
    try:
        for change in changes:
            yield _filling(ball, change)
        yield ball.round(ball.center + _scaled(ball, changes[0]))
        if way:
            yield from _ascent(plan, way, goal, ball, changes[0])
    except NoEightBitImage:
        return


def _ascent(
    plan: AuditPlan, way: GradientStrategy, goal: Goal, ball: Ball, change: np.ndarray
) -> Iterator[np.ndarray]:
    """The gradient is taken at the rounded point, and the steps add up in the exact one."""
    graph = target_gradient_graph(
        plan.source_of(way), plan.job.plan.shape, way.rewritten, way.layer
    )
    guards = np.isin(np.arange(plan.job.target.num_classes), goal.guards)[None]
    direction, point = 0 * change, _filling(ball, change)
    change = _scaled(ball, change)
    for step in range(_STEPS):
        softness = np.full((1, 1), _SOFTNESS, np.float32)
        gradients, *_ = graph(point[None], ~guards, guards, softness, shortcut=way.shortcut)
        direction = _MOMENTUM * direction + unit_rows(np.asarray(gradients))[0]
        moved = ball.center + change + (1 - step / _STEPS) * ball.epsilon * ball.steepest(direction)
        change = ball.project_on_host(moved) - ball.center
        yield (point := _filling(ball, change))


def _scaled(ball: Ball, change: np.ndarray) -> np.ndarray:
    return change * (ball.epsilon / max(ball.distance(ball.center + change), 1e-30))


def _filling(ball: Ball, change: np.ndarray) -> np.ndarray:
    """The 8-bit image along `change` that lies on the ball's edge."""
    enlarged = ball.threat.enlarge(change.reshape(ball.shape), ball.image, ball.epsilon)
    return ball.round(enlarged.ravel())
