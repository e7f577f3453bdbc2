"""How a method talks to the engine.

A method is a generator for one image. It yields a request and receives the answer. The engine
closes it on success, or when a request does not fit in the budget; if it returns, it has failed.
Images are flattened, and travel as matrices with one image a row.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from prgf_tf.core.ball import Ball
from prgf_tf.core.graphs import Array
from prgf_tf.core.noise import Noise
from prgf_tf.core.objective import Goal
from prgf_tf.settings import Plan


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
    """Asks for the loss at `points`, which may lie anywhere and never count as a success."""

    points: Array


@dataclass(frozen=True)
class LogitProbe(Probe):
    """A `Probe` that is answered with the logits."""


@dataclass(frozen=True)
class Candidates:
    """Asks for the loss at `points`, which lie in the ball; any of them can end the attack."""

    points: Array


@dataclass(frozen=True)
class Step:
    """Completes a step at `point`, in the ball. The answer is an `Evaluation`.

    Where images are quantized, the evaluation is of the rounded point.
    """

    point: Array
    estimate: Estimate | None = None


@dataclass(frozen=True)
class QueryLabel:
    """Asks for the target's classes at `points`. One that lies in the ball can end the attack."""

    points: np.ndarray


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
    def of_goal(
        cls, points: Array, goal: Goal, offsets: np.ndarray, sharpness: float
    ) -> "SurrogateGradient":
        """The gradient of the goal's margin, with a soft maximum over the other classes."""
        offsets = np.tile(offsets.astype(np.float32), (points.shape[0], 1))
        offsets[:, goal.anchor] = -1e9
        weights = np.zeros_like(offsets)
        weights[:, goal.anchor] = -goal.sign
        plain = cls.linear(points, weights)
        ones = plain.sharpness
        return replace(plain, offsets=offsets, pull=goal.sign * ones, sharpness=sharpness * ones)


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
class Problem:
    """All that a method is told about its image."""

    plan: Plan
    ball: Ball
    goal: Goal
    start: Evaluation
    noise: Noise
    surrogates: int
    examples: Sequence[np.ndarray] = ()  # other images that meet the goal, for attacks on labels

    @property
    def classes(self) -> int:
        return len(self.start.logits)


@dataclass(frozen=True)
class TargetGradient:
    """Asks for the target's own gradient. White-box methods alone may.

    It is, row by row, that of the soft maximum of the `rising` logits less that of the `falling`
    ones. The answer is the gradients, the logits that they are of, and the model's own logits.
    """

    points: np.ndarray
    rising: np.ndarray  # a mask of classes
    falling: np.ndarray
    softness: np.ndarray  # of ReLU's derivative; a negative one also holds the model's gates


@dataclass(frozen=True)
class Verify:
    """Asks whether `point` fools the target. Of those that do, the nearest is the result."""

    point: np.ndarray


@dataclass(frozen=True)
class SampleAccuracy:
    """Asks for the share of a random target's fresh draws that get `point` right."""

    point: np.ndarray


_Value = TypeVar("_Value")
Request: TypeAlias = (
    Probe
    | Candidates
    | Step
    | QueryLabel
    | SurrogateGradient
    | SurrogateLogits
    | TargetGradient
    | Verify
    | SampleAccuracy
)
Asking: TypeAlias = Generator[Request, Any, _Value]
