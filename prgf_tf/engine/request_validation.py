"""Checks each request of an attack before it is answered.

What an attack `sees` decides which requests it may make, so a black-box attack cannot get at the
target's gradient. Users write attacks too, so the points of a query are checked and converted.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.core.plan import Plan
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

_SURROGATE_REQUESTS = (SurrogateGradient, SurrogateLogits)
# The keys are the values of `Attack.sees`. An error message suggests the first request of each.
_ALLOWED_REQUESTS: dict[str, tuple[type, ...]] = {
    "scores": (Query, QueryLabel, Probe, Step, *_SURROGATE_REQUESTS),
    "labels": (QueryLabel, Transform, *_SURROGATE_REQUESTS),
    "gradients": (TargetGradient, Ascend, Probe, Verify, SampleAccuracy),
}


class BadRequest(Exception):
    """A request is forbidden or malformed. It is raised within the attack, where that yielded."""


def validate_request(request: Any, problem: Problem) -> Any:
    """Returns the request if the attack may make it, and raises `BadRequest` otherwise.

    The points of a `Query` or a `QueryLabel` come back as an N×D float32 matrix.
    """
    sees = problem.plan.attack.sees
    allowed = _ALLOWED_REQUESTS[sees]
    if not isinstance(request, allowed):
        raise BadRequest(
            f"an attack that sees {sees} yields a prgf_tf.{allowed[0].__name__}, "
            f"not this {type(request).__name__}"
        )
    if isinstance(request, _SURROGATE_REQUESTS) and not problem.surrogates:
        raise BadRequest(
            'it has no surrogate; give it as prgf_tf.Attack(function, surrogates="needed")'
        )
    if not isinstance(request, Query | QueryLabel):
        return request
    if _is_tensor_of_rows(request.points, problem.plan):
        return request  # its points may stay on the device
    return replace(request, points=_as_rows(request.points, problem.plan))


def _is_tensor_of_rows(points: Any, plan: Plan) -> bool:
    """Returns whether `points` is a float32 tensor of N×D, with at least one row."""
    if not tf.is_tensor(points):
        return False
    return points.shape[1:] == [plan.dim] and points.dtype == tf.float32 and bool(points.shape[0])


def _as_rows(given: Any, plan: Plan) -> np.ndarray:
    """Returns one image, a batch of images or a batch of flat rows as an N×D float32 matrix."""
    try:
        points = np.array(given, np.float32)  # a copy, since the attack may reuse its array
    except (TypeError, ValueError) as error:
        raise BadRequest(f"its points are no array of numbers: {error}") from None

    is_batch = points.shape[1:] in (plan.shape, (plan.dim,))
    is_single_image = points.shape == plan.shape
    if not points.size or not (is_batch or is_single_image):
        expected = "×".join(map(str, ("N", *plan.shape)))
        raise BadRequest(f"its points have the shape {points.shape}; expected {expected}")
    if not np.isfinite(points).all():
        raise BadRequest("its points hold NaN or infinite values")
    return points.reshape(-1, plan.dim)
