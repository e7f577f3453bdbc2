"""Defines the requests that an attack yields to the engine, and the answers that it receives.

An attack is a generator for one image, and never sees a model. The engine closes it on success, or
when a request does not fit in the budget. If an attack by queries returns, it has failed.

`Query` is answered in the target's own classes, and all other requests in those of the problem's
`view`. The built-in attacks flatten their images, so their `points` are N×D matrices with one image
a row. The engine hands a request's fields to the models by position, so their order matters.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from prgf_tf.core.objective import Objective
from prgf_tf.core.transformation import Change

Array = Any  # a NumPy array on the host, or a tensor on the device

# `Asking[T]` is a generator that yields requests, and returns a T to its caller's `yield from`.
_Value = TypeVar("_Value")
Asking: TypeAlias = Generator[Any, Any, _Value]

# A class whose logit is offset by this has no weight in a soft maximum.
_EXCLUDING_OFFSET = -1e9


# The requests that users' attacks make too.


@dataclass(frozen=True)
class Query:
    """Asks for the target's logits at N points. The answer is an N×classes array.

    It costs N queries. A point that the threat allows and that meets the goal ends the attack as a
    success. No other point can.

    Args:
        points: The N×H×W×C images to evaluate.

    Example:
        >>> import prgf_tf
        >>> def random_search(problem):
        ...     point, best = problem.image, problem.margin(problem.logits)
        ...     while True:
        ...         step = problem.epsilon * problem.rng.normal(size=point.shape)
        ...         candidate = problem.project(point + step)
        ...         (logits,) = yield prgf_tf.Query(candidate[None])
        ...         if problem.margin(logits) > best:
        ...             point, best = candidate, problem.margin(logits)
        >>> prgf_tf.Attack(random_search).sees
        'scores'
    """

    points: Array


@dataclass(frozen=True)
class QueryLabel:
    """Asks for the target's decisions at N points, for an attack that sees no scores.

    The answer is a pair of arrays: the N classes, and for each whether it meets the goal. The cost
    and the rule for success are those of `Query`.

    Args:
        points: The N×H×W×C images to evaluate.

    Example:
        >>> import prgf_tf
        >>> def random_corners(problem):
        ...     while True:
        ...         signs = problem.rng.choice([-1, 1], size=(8, *problem.image.shape))
        ...         points = problem.project(problem.image + problem.epsilon * signs)
        ...         classes, are_met = yield prgf_tf.QueryLabel(points)
        >>> prgf_tf.Attack(random_corners, sees="labels").name
        'random_corners'
    """

    points: Array


class Decisions(NamedTuple):
    """Answers `QueryLabel`, with one entry for each point."""

    classes: np.ndarray
    are_met: np.ndarray  # whether the class meets the goal


# The requests of the attacks that estimate a gradient from scores.


@dataclass(frozen=True)
class Probe:
    """Asks for the logits at `points`, which may lie anywhere and never count as a success."""

    points: Array


@dataclass(frozen=True)
class Estimate:
    """Holds an estimate of the gradient. All fields but `direction` are only for diagnostics."""

    direction: Array
    prior: Array | None = None  # the direction that the surrogates suggested
    alpha: float | None = None  # the estimated cosine between the prior and the true gradient
    coefficient: float | None = None  # the prior's weight: λ in PRGF-BS, and μ in PRGF-GA


@dataclass(frozen=True)
class Step:
    """Completes a step by evaluating one point in the ball. The answer is an `Evaluation`.

    Where images are quantized, the evaluation is that of the rounded point.
    """

    points: Array  # 1×D
    estimate: Estimate | None = None  # the one that led to this step, for diagnostics


@dataclass(frozen=True)
class Evaluation:
    """Holds the target's logits at one point, and the attack's loss there."""

    point: Array  # 1×D
    logits: np.ndarray
    loss: float


# The request of the grid search over everyday changes.


@dataclass(frozen=True)
class Transform:
    """Asks for the target's decisions on the clean image under some changes of a `Transformation`.

    It costs a query for each change. The answer is a `TransformAnswer`.
    """

    changes: Sequence[Change]


class TransformAnswer(NamedTuple):
    """Answers `Transform`, and says how far the attack on this image has come."""

    are_right: np.ndarray  # for each change, whether the target still gets the image right
    are_met: np.ndarray  # for each change, whether the goal is met
    fooled_at: float  # the strength of the weakest example so far, or else infinite
    queries: int  # spent so far, including those on the lucky draws of a random model


# The requests to the surrogates, which cost no query.


@dataclass(frozen=True)
class SurrogateGradient:
    """Asks each surrogate for a gradient at each point. The answer is a `GradientsAndLogits`.

    For each row, the function of the logits z that is differentiated is
    `weights · z + pull * logsumexp(sharpness * (z + offsets)) / sharpness`.

    Attributes:
        points: The N×D images.
        weights: The N×classes weights of the linear term.
        offsets: The N×classes values that are added to the logits within the soft maximum.
        pull: The N×1 weights of the soft maximum.
        sharpness: N×1 values. The higher one is, the nearer the soft maximum is to a hard one.
        views: The N×4 boxes (top, left, bottom, right) that the surrogates are shown, where
            (0, 0, 1, 1) is the whole image. A row of zeros shows the point as it is, and also
            switches off the plan's softness.
        weights_on_features: Further weights on the features of fitted surrogates, which the engine
            fills in. An attack gives one number a row instead: 0, or the seed of a random guess at
            what the fit has left uncertain.
    """

    points: Array
    weights: np.ndarray
    offsets: np.ndarray
    pull: np.ndarray
    sharpness: np.ndarray
    views: np.ndarray
    weights_on_features: np.ndarray

    @classmethod
    def linear(cls, points: Array, weights: np.ndarray) -> "SurrogateGradient":
        """Returns a request for the gradient of `weights · z`."""
        weights = np.atleast_2d(weights).astype(np.float32)
        count = len(weights)
        return cls(
            points,
            weights,
            offsets=0 * weights,
            pull=np.zeros((count, 1), np.float32),
            sharpness=np.ones((count, 1), np.float32),
            views=np.zeros((count, 4), np.float32),
            weights_on_features=np.zeros((count, 1), np.float32),
        )

    @classmethod
    def of_objective(
        cls, points: Array, objective: Objective, offsets: np.ndarray, sharpness: float
    ) -> "SurrogateGradient":
        """Returns a request for the gradient of the objective's margin.

        The margin sets the anchor against a soft maximum of the other classes. `offsets` has one
        value for each class, and holds for all points.
        """
        offsets = np.tile(offsets.astype(np.float32), (points.shape[0], 1))
        offsets[:, objective.anchor] = _EXCLUDING_OFFSET
        weights = np.zeros_like(offsets)
        weights[:, objective.anchor] = -objective.sign
        ones = np.ones((len(weights), 1), np.float32)
        return replace(
            cls.linear(points, weights),
            offsets=offsets,
            pull=objective.sign * ones,
            sharpness=sharpness * ones,
        )


@dataclass(frozen=True)
class GradientsAndLogits:
    """Answers `SurrogateGradient`. Any value of a gradient that is not finite is set to zero."""

    values: Array  # the gradients, N×surrogates×D
    logits: np.ndarray  # N×surrogates×classes


@dataclass(frozen=True)
class SurrogateLogits:
    """Asks each surrogate for its logits at `points`. The answer is a `LogitsAndFeatures`."""

    points: Array


@dataclass(frozen=True)
class LogitsAndFeatures:
    """Answers `SurrogateLogits`."""

    logits: np.ndarray  # N×surrogates×classes
    features: np.ndarray  # N×features, with those of all fitted surrogates side by side


# The requests that only a white-box attack may make.


@dataclass(frozen=True)
class TargetGradient:
    """Asks for the target's own gradient at each point.

    For each row, the function of the logits z that is differentiated is `weights · z`, plus the
    soft maximum of the `rising` logits, less that of the `falling` ones. The answer has three
    parts: the gradients, the logits z that they follow, and the model's own logits.

    Attributes:
        points: The N×D images.
        weights: The N×classes weights of the linear term.
        rising: N×classes booleans that select the classes to raise.
        falling: N×classes booleans that select the classes to lower.
        sharpness: The N×1 sharpness of the soft maximum of the falling classes.
        softness: N×1 values that say how much ReLU's derivative is smoothed. A negative one smooths
            by its magnitude, and also asks to keep the model's gates as they are.
    """

    points: np.ndarray
    weights: np.ndarray
    rising: np.ndarray
    falling: np.ndarray
    sharpness: np.ndarray
    softness: np.ndarray

    @classmethod
    def linear(
        cls, points: np.ndarray, weights: np.ndarray, softness: float = 0.0
    ) -> "TargetGradient":
        """Returns a request for the gradient of `weights · z`."""
        no_classes = np.zeros(weights.shape, bool)
        request = cls.between(points, no_classes, no_classes, softness)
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
        """Returns a request for the gradient of the rising classes' margin over the falling ones.

        `softness` is a number or a vector of N, and `sharpness` a number or an N×1 column.
        """
        sharpness_column = np.empty((len(points), 1), np.float32)
        sharpness_column[:] = sharpness
        softness_column = np.empty((len(points), 1), np.float32)
        softness_column[:, 0] = softness
        no_weights = np.zeros(rising.shape, np.float32)
        return cls(points, no_weights, rising, falling, sharpness_column, softness_column)


@dataclass(frozen=True)
class Ascend:
    """Asks for several steps of a batch of white-box runs, taken within the target's graph.

    The first five fields are the columns of `ascent.Runs`, with the images in the form that
    `graphs.separate_rows` gives. The answer is those five columns after the steps. `rising`,
    `falling` and `sharpness` choose the gradient, as in `TargetGradient`. Each step of a run costs
    a query.
    """

    centers: Array
    points: Array
    directions: Array
    kept: Array
    numbers: np.ndarray
    rising: np.ndarray
    falling: np.ndarray
    correct_classes: np.ndarray  # N×classes booleans, for those that a rising class must overtake
    sharpness: np.ndarray


@dataclass(frozen=True)
class Verify:
    """Asks whether one point is allowed and fools the target.

    Of the points that pass, the nearest becomes the attack's result.
    """

    points: np.ndarray  # 1×D


@dataclass(frozen=True)
class SampleAccuracy:
    """Asks in what share of fresh draws one point fails to fool a target that answers at random."""

    points: np.ndarray  # 1×D
