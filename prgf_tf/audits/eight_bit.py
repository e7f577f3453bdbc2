"""Examples that an image file can carry: 8-bit, and as large as a rung allows.

The nearest example is mostly a small part of a grey level away, and rounding would erase it.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from prgf_tf.attacks.white_box.oracle import unit
from prgf_tf.attacks.white_box.settings import GradientStrategy
from prgf_tf.audits.plan import AuditPlan
from prgf_tf.classifiers.backward.target_gradient import target_gradient_graph
from prgf_tf.core.ball import Ball
from prgf_tf.core.objective import Goal
from prgf_tf.core.quantize import NoEightBitImage, round_into_ball

_STEPS, _SOFTNESS, _MOMENTUM = 10, 0.05, 0.7
_HALVINGS = 12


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
        if not ball.is_l2:
            yield _filling(ball, changes[0], np.abs(changes[0]).max())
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
    change = change * (ball.epsilon / max(ball.distance(ball.center + change), 1e-30))
    for step in range(_STEPS):
        softness = np.full((1, 1), _SOFTNESS, np.float32)
        gradients, *_ = graph(point[None], ~guards, guards, softness, shortcut=way.shortcut)
        direction = _MOMENTUM * direction + unit(np.asarray(gradients))[0]
        steepest = unit(direction[None])[0] if ball.is_l2 else np.sign(direction)
        moved = ball.center + change + (1 - step / _STEPS) * ball.epsilon * steepest
        change = ball.project_on_host(moved) - ball.center
        yield (point := _filling(ball, change))


def _filling(ball: Ball, change: np.ndarray, size: float = 0.0) -> np.ndarray:
    """The 8-bit image along `change` that lies on the ball's edge.

    In ℓ∞ that is a corner, or with the `size` of the change the same pattern, enlarged.
    """
    if not ball.is_l2:
        pattern = change / size if size else np.sign(change)
        return round_into_ball(ball.center + ball.epsilon * pattern, ball)
    low = ball.epsilon / max(float(np.linalg.norm(change)), 1e-30) / 2
    high = 1000 * low  # rounding erases a small change, and keeps only the peaks of a larger one
    for _ in range(_HALVINGS):
        middle = (low * high) ** 0.5
        levels = np.rint(255 * (ball.center + middle * change).clip(0, 1))
        low, high = (low, middle) if ball.distance(levels / 255) > ball.epsilon else (middle, high)
    return round_into_ball((ball.center + high * change).clip(0, 1), ball)
