"""How an attack talks to the engine.

An attack is a generator for one image. It yields a request and receives the answer. The engine
closes it on success, or when a request does not fit in the budget; if it returns, it has failed.

`Query` is answered in the target's own classes, and all others in those of the problem's `view`.
Our attacks flatten their images, and send matrices with one image a row.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from prgf_tf.core.objective import Objective
from prgf_tf.core.transformation import Change

Array = Any  # a NumPy array on the host, or a tensor on the device


@dataclass(frozen=True)
class Query:
    """Asks for the target's logits at `points`, which are N×H×W×C. The answer is N×classes.

    It costs N queries. A point that the threat allows and that meets the goal ends the attack as
    a success. No other point can.
    """

    points: Array


@dataclass(frozen=True)
class QueryLabel:
    """`Query` for an attack that sees no scores.

    The answer is a pair: the N classes, and for each whether it meets the goal.
    """

    points: Array


@dataclass(frozen=True)
class Transform:
    """Asks about the clean image under some changes of a `Transformation`.

    It costs a query for each. The answer is a `TransformAnswer`.
    """

    changes: Sequence[Change]


class TransformAnswer(NamedTuple):
    """The target's decisions on the changed images, and how the image's attack stands."""

    are_right: np.ndarray
    are_met: np.ndarray
    fooled_at: float  # the strength of the weakest example so far, or else infinite
    queries: int  # spent so far, also on the lucky draws of a random model


class Decisions(NamedTuple):
    classes: np.ndarray
    are_met: np.ndarray


@dataclass(frozen=True)
class Evaluation:
    """The target's answer at `point`, a matrix of one row."""

    point: Array
    logits: np.ndarray
    loss: float


@dataclass(frozen=True)
class Estimate:
    """A gradient estimate. All but `direction` is for diagnostics."""

    direction: Array
    prior: Array | None = None
    alpha: float | None = None
    coefficient: float | None = None  # λ or μ


@dataclass(frozen=True)
class Probe:
    """Asks for the logits at `points`, which may lie anywhere and never count as a success."""

    points: Array


@dataclass(frozen=True)
class Step:
    """Completes a step at one point in the ball. The answer is an `Evaluation`.

    Where images are quantized, the evaluation is of the rounded point.
    """

    points: Array
    estimate: Estimate | None = None


@dataclass(frozen=True)
class SurrogateGradient:
    """Asks each surrogate for a gradient at each row of `points`. It costs no query.

    The function of the logits z that is differentiated is, row by row,
    `weights · z + pull * logsumexp(sharpness * (z + offsets)) / sharpness`.

    A row of `views` is the box (top, left, bottom, right) that the surrogates are shown instead of
    the whole point, (0, 0, 1, 1). A row of zeros shows the point as it is, and is without the
    plan's softness. `leaning` weighs the features of fitted surrogates; the engine fills it in. A
    method gives one number instead: 0, or the seed of a guess at what the fit has left open.
    """

    points: Array
    weights: np.ndarray
    offsets: np.ndarray
    pull: np.ndarray
    sharpness: np.ndarray
    views: np.ndarray
    leaning: np.ndarray

    @classmethod
    def linear(cls, points: Array, weights: np.ndarray) -> "SurrogateGradient":
        """The gradient of `weights · z`."""
        weights = np.atleast_2d(weights).astype(np.float32)
        ones = np.ones((len(weights), 1), np.float32)
        return cls(points, weights, 0 * weights, 0 * ones, ones, np.tile(0 * ones, 4), 0 * ones)

    @classmethod
    def of_objective(
        cls, points: Array, objective: Objective, offsets: np.ndarray, sharpness: float
    ) -> "SurrogateGradient":
        """The gradient of the goal's margin, with a soft maximum over the other classes."""
        offsets = np.tile(offsets.astype(np.float32), (points.shape[0], 1))
        offsets[:, objective.anchor] = -1e9
        weights = np.zeros_like(offsets)
        weights[:, objective.anchor] = -objective.sign
        plain = cls.linear(points, weights)
        ones = plain.sharpness
        return replace(
            plain, offsets=offsets, pull=objective.sign * ones, sharpness=sharpness * ones
        )


@dataclass(frozen=True)
class GradientsAndLogits:
    """The answer to `SurrogateGradient`. A gradient that is not finite is set to zero."""

    values: Array  # [point, surrogate, pixel]
    logits: np.ndarray  # [point, surrogate, class]


@dataclass(frozen=True)
class SurrogateLogits:
    """Asks each surrogate for its logits at `points`. It costs no query."""

    points: Array


@dataclass(frozen=True)
class LogitsAndFeatures:
    """The answer to `SurrogateLogits`."""

    logits: np.ndarray  # [point, surrogate, class]
    features: np.ndarray  # [point, feature], of all fitted surrogates side by side


@dataclass(frozen=True)
class TargetGradient:
    """Asks for the target's own gradient, which only an attack that sees gradients may.

    It is, row by row, that of `weights · z`, plus the soft maximum of the `rising` logits, less
    that of the `falling` ones. The answer is the gradients, the logits z that they are of, and the
    model's own logits.
    """

    points: np.ndarray
    weights: np.ndarray
    rising: np.ndarray  # a mask of classes
    falling: np.ndarray
    sharpness: np.ndarray  # of the second soft maximum
    softness: np.ndarray  # of ReLU's derivative; a negative one also holds the model's gates

    @classmethod
    def linear(
        cls, points: np.ndarray, weights: np.ndarray, softness: float = 0.0
    ) -> "TargetGradient":
        none = np.zeros(weights.shape, bool)
        request = cls.between(points, none, none, softness)
        return replace(request, weights=weights.astype(np.float32))

    @classmethod
    def between(
        cls,
        points: np.ndarray,
        rising: np.ndarray,
        falling: np.ndarray,
        softness: Any = 0.0,
        sharpness: Any = 1.0,
    ) -> "TargetGradient":
        columns = np.empty((2, len(points), 1), np.float32)
        columns[0], columns[1, :, 0] = sharpness, softness
        return cls(points, np.zeros(rising.shape, np.float32), rising, falling, *columns)


@dataclass(frozen=True)
class Ascend:
    """Asks for some steps of runs up the gradient of a `TargetGradient`, in the target's graph.

    The first five fields are the columns of `Runs`, with `separate_rows`, and so is the answer.
    Each step of a run costs a query.
    """

    centers: Array
    points: Array
    directions: Array
    kept: Array
    numbers: np.ndarray
    rising: np.ndarray
    falling: np.ndarray
    correct_classes: np.ndarray  # the classes that a rising one must overtake
    sharpness: np.ndarray


@dataclass(frozen=True)
class Verify:
    """Asks whether one point fools the target. Of those that do, the nearest is the result."""

    points: np.ndarray


@dataclass(frozen=True)
class SampleAccuracy:
    """Asks for the share of a random target's fresh draws that one point does not fool."""

    points: np.ndarray


_Value = TypeVar("_Value")
Asking: TypeAlias = Generator[Any, Any, _Value]
