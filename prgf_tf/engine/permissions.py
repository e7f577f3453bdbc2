"""Which requests an attack may make, and in what form."""

from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import (
    Ascend,
    Probe,
    Query,
    QueryLabel,
    SampleAccuracy,
    Step,
    SurrogateGradient,
    SurrogateLogits,
    TargetGradient,
    Transform,
    Verify,
)

_OF_SURROGATES = SurrogateGradient, SurrogateLogits
_ALLOWED: dict[str, tuple[type, ...]] = {
    "scores": (Query, QueryLabel, Probe, Step, *_OF_SURROGATES),
    "labels": (QueryLabel, Transform, *_OF_SURROGATES),
    "gradients": (TargetGradient, Ascend, Probe, Verify, SampleAccuracy),
}


class BadRequest(Exception):
    """It is raised within the attack, at the line that made the request."""


def checked(request: Any, problem: Problem) -> Any:
    """The request, with its points as the rows of a float32 matrix."""
    sees, shape = problem.plan.attack.sees, problem.plan.shape
    if not isinstance(request, _ALLOWED[sees]):
        raise BadRequest(
            f"an attack that sees {sees} yields a prgf_tf.{_ALLOWED[sees][0].__name__}, "
            f"not this {type(request).__name__}"
        )
    if isinstance(request, _OF_SURROGATES) and not problem.surrogates:
        raise BadRequest(
            'it has no surrogate; give it as prgf_tf.Attack(function, surrogates="needed")'
        )
    if not isinstance(request, Query | QueryLabel):
        return request
    is_matrix = tf.is_tensor(points := request.points) and points.shape[1:] == [problem.plan.dim]
    if is_matrix and points.dtype == tf.float32 and points.shape[0]:
        return request  # it may stay on the device
    try:
        points = np.array(points, np.float32)  # a copy, since the attack may use its own again
    except (TypeError, ValueError) as error:
        raise BadRequest(f"its points are no array of numbers: {error}") from None
    if not (
        points.size and (points.shape[1:] in (shape, (problem.plan.dim,)) or points.shape == shape)
    ):
        expected = "×".join(map(str, ("N", *shape)))
        raise BadRequest(f"its points have the shape {points.shape}; expected {expected}")
    if not np.isfinite(points).all():
        raise BadRequest("its points hold NaN or infinite values")
    return replace(request, points=points.reshape(-1, problem.plan.dim))
