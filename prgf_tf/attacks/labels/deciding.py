"""Asking for decisions alone."""

import numpy as np

from prgf_tf.core.requests import Asking, Problem, QueryLabel


def decide(problem: Problem, points: np.ndarray) -> Asking[tuple[np.ndarray, np.ndarray]]:
    """The target's classes, and whether each meets the goal."""
    classes = yield QueryLabel(points)
    return classes, problem.goal.is_met_by(classes)


def fool(problem: Problem, points: np.ndarray) -> Asking[np.ndarray]:
    return (yield from decide(problem, points))[1]


def fools(problem: Problem, point: np.ndarray) -> Asking[bool]:
    return bool((yield from fool(problem, point[None]))[0])
