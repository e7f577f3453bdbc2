"""Measures slopes of the loss by finite differences, for the attacks that estimate gradients.

A probe is a query at distance σ from the current point, and σ grows where the target does not
respond. Equation and section numbers are those of the PRGF paper (Dong et al. 2021).
"""

import math

import numpy as np
import tensorflow as tf

from prgf_tf.core.graphs import MATRIX, SCALAR, Array, graph, join, offset, unit_rows, unit_sum
from prgf_tf.core.plan import Plan
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Evaluation, Probe
from prgf_tf.core.shapes import Shape

_MAX_PIXEL_CHANGE = 0.25  # the RMS of the longest probe; beyond it nothing is left of the image
_SIGMA_GROWTH = 2  # the usual factor by which σ grows when differences are exactly zero
_SIGMA_GROWTH_AFTER_FLAT_BATCH = 5  # σ grows faster where each repeat costs q queries
_RESET_TEST_PROBES = 2  # these test every other step whether a raised σ can go back

# For a target that rounds its scores, σ follows the share of differences that round to zero.
_MIN_SLOPES_TO_ADAPT = 10  # fewer slopes do not show that share
_MAX_ZERO_SHARE = 0.15  # above this share, σ grows for the next probes
_USELESS_ZERO_SHARE = 0.7  # above this share, the probes are also discarded and drawn again
_SIGMA_GROWTH_AFTER_USELESS_BATCH = 4
_SIGMA_SHRINKAGE = 1.5  # σ is divided by this when no difference rounds to zero

_INDICES = tf.TensorSpec([None], tf.int32)


class Prober:
    """Measures slopes of the loss around the current point, and adapts the probes' length.

    Directions are the rows of an N×D matrix, and slopes are vectors of N values.

    Attributes:
        subspace: The space in which random directions are drawn.
        sigma: The ℓ2 length σ of a probe.
        center: The target's evaluation of the current point.
        step: The number of steps that the attack has taken.
    """

    def __init__(self, problem: Problem) -> None:
        self._plan = problem.plan
        self._noise = problem.noise
        self._loss = problem.objective.loss
        self._max_sigma = max(self._plan.sigma, _MAX_PIXEL_CHANGE * math.sqrt(self._plan.dim))
        self.subspace = Subspace.from_plan(self._plan)
        self.sigma = self._plan.sigma
        self.center = problem.start
        self.step = 0

    def move_to(self, center: Evaluation) -> Asking[None]:
        """Begins the next step at `center`. On even steps, it tests if a raised σ can go back."""
        self.center = center
        self.step += 1
        if self.sigma > self._plan.sigma and self.step % 2 == 0 and not self._plan.traits.rounded:
            raised_sigma = self.sigma
            self.sigma = self._plan.sigma
            directions = self.draw_directions(_RESET_TEST_PROBES, whole_space=True)
            slopes = yield from self.slopes(directions)
            if not slopes.all():
                self.sigma = raised_sigma

    def raise_sigma(self, factor: float = _SIGMA_GROWTH) -> bool:
        """Multiplies σ by `factor`, up to its limit, and returns whether it grew."""
        previous = self.sigma
        self.sigma = min(self.sigma * factor, self._max_sigma)
        return self.sigma > previous

    def draw_directions(
        self, count: int, prior: Array | None = None, lam: float = 0.0, whole_space: bool = False
    ) -> Array:
        """Returns random unit directions.

        Args:
            count: The number of directions.
            prior: A 1×D unit vector toward which they are biased. Without it they are uniform.
            lam: The share λ of each direction's squared length that lies along `prior`.
            whole_space: Whether to ignore the subspace of the data-dependent prior.
        """
        if whole_space:
            noise = self._noise.normal(count, self._plan.dim)
        else:
            noise = self.subspace.enlarge(self._noise.normal(count, self.subspace.dim))
        if prior is None:
            return uniform_directions(noise)
        return biased_directions(noise, prior, np.float32(lam))

    def slopes(self, directions: Array) -> Asking[np.ndarray]:
        """Returns (f(x + σu) - f(x)) / σ for each direction u."""
        points = offset(self.center.point, directions, np.float32(self.sigma))
        if not self._plan.traits.randomised:
            logits = yield Probe(points)
            return (self._loss(logits) - self.center.loss) / self.sigma
        # A random defence draws anew for each request, which changes the loss far more than a
        # probe does. So the current point is evaluated again, in the same request.
        logits = yield Probe(join([self.center.point, points]))
        losses = self._loss(logits)
        return (losses[1:] - losses[0]) / self.sigma

    def slopes_until_nonzero(self, directions: Array) -> Asking[np.ndarray]:
        """Returns `slopes`, measured again with a larger σ while all are zero and σ can grow."""
        while True:
            slopes = yield from self.slopes(directions)
            if slopes.any() or not self.raise_sigma():
                return slopes

    def random_slopes(
        self, count: int, prior: Array | None = None, lam: float = 0.0, whole_space: bool = False
    ) -> Asking[tuple[Array, np.ndarray]]:
        """Returns directions from `draw_directions`, and the slopes along them."""
        while True:
            directions = self.draw_directions(count, prior, lam, whole_space)
            slopes = yield from self.slopes(directions)
            must_repeat = self._plan.traits.rounded and self._adapt_to_rounding(slopes)
            if not must_repeat:
                return directions, slopes

    def central_slopes(self, directions: Array) -> Asking[np.ndarray]:
        """Returns (f(x + σu) - f(x - σu)) / 2σ for each direction u, at two queries each."""
        count = directions.shape[0]
        both_ways = join([directions, -directions])
        logits = yield Probe(offset(self.center.point, both_ways, np.float32(self.sigma)))
        losses = self._loss(logits)
        slopes = (losses[:count] - losses[count:]) / (2 * self.sigma)
        if not slopes.any():
            self.raise_sigma()
        elif self._plan.traits.rounded:
            self._adapt_to_rounding(slopes)
        return slopes

    def estimate_gradient(self, prior: Array | None = None, lam: float = 0.0) -> Asking[Array]:
        """Returns the RGF estimate from q probes (Eq. 5), as a 1×D unit vector.

        With a `prior`, the probes are biased toward it by `lam`, as in `draw_directions`.
        """
        count = self._plan.settings.samples_per_draw
        while True:
            directions, slopes = yield from self.random_slopes(count, prior, lam)
            if slopes.any():
                break
            self.raise_sigma(_SIGMA_GROWTH_AFTER_FLAT_BATCH)

        traits = self._plan.traits
        has_long_probes = traits.eight_bit or traits.rounded or traits.probe
        if not has_long_probes or np.ptp(slopes) == 0:
            return unit_sum(slopes, directions)
        # Long probes share an offset from curvature, which tells nothing about their random parts.
        centred = slopes - slopes.mean()
        if prior is None:
            return unit_sum(centred, directions)
        # Centring also removes the component along the prior, so that is put back.
        along_prior = slopes.sum() * math.sqrt(lam)
        return unit_sum(np.append(centred, along_prior), join([directions, prior]))

    def _adapt_to_rounding(self, slopes: np.ndarray) -> bool:
        """Steers σ so that few differences round to zero, and returns whether to measure again."""
        if len(slopes) < _MIN_SLOPES_TO_ADAPT:
            return False
        zero_share = np.mean(slopes == 0)
        if zero_share > _USELESS_ZERO_SHARE:
            return self.raise_sigma(_SIGMA_GROWTH_AFTER_USELESS_BATCH)
        if zero_share > _MAX_ZERO_SHARE:
            self.raise_sigma()
        elif zero_share == 0:
            self.sigma = max(self.sigma / _SIGMA_SHRINKAGE, self._plan.sigma)
        return False


class Subspace:
    """Is the paper's data-dependent prior: directions that are constant on a grid (section 5.1).

    The grid has `side`×`side` cells, and is enlarged to the image by nearest neighbour. Without a
    `side`, the subspace is the whole space.
    """

    def __init__(self, shape: Shape, side: int | None = None) -> None:
        height, width, channels = shape
        self.is_whole = side is None
        if side is None:
            self.dim = math.prod(shape)
        else:
            self.dim = side * side * channels
            self._grid_shape = np.array([-1, side, side, channels], np.int32)
            self._source_rows = (np.arange(height) * side // height).astype(np.int32)
            self._source_columns = (np.arange(width) * side // width).astype(np.int32)

    @classmethod
    def from_plan(cls, plan: Plan) -> "Subspace":
        """Returns the subspace that `--dataprior` asks for, or else the whole space."""
        return cls(plan.shape, plan.settings.dataprior_size if plan.settings.dataprior else None)

    def enlarge(self, coordinates: Array) -> Array:
        """Turns N×`dim` coordinates in the subspace into N×D flat images."""
        if self.is_whole:
            return coordinates
        return _enlarge_grid(coordinates, self._grid_shape, self._source_rows, self._source_columns)


@graph(MATRIX, tf.TensorSpec([4], tf.int32), _INDICES, _INDICES)
def _enlarge_grid(
    coordinates: tf.Tensor, grid_shape: tf.Tensor, rows: tf.Tensor, columns: tf.Tensor
) -> tf.Tensor:
    """Copies the cells to the pixels. `rows` and `columns` give each pixel's cell."""
    widened = tf.gather(tf.reshape(coordinates, grid_shape), columns, axis=2)
    return tf.reshape(tf.gather(widened, rows, axis=1), [tf.shape(coordinates)[0], -1])


@graph(MATRIX)
def uniform_directions(noise: tf.Tensor) -> tf.Tensor:
    """Scales each row to unit length, which makes Gaussian noise uniform on the sphere."""
    return unit_rows(noise)


@graph(MATRIX, MATRIX, SCALAR)
def biased_directions(noise: tf.Tensor, prior: tf.Tensor, lam: tf.Tensor) -> tf.Tensor:
    """Returns √λ·v + √(1-λ)·w for each row of noise (Eq. 11 and 23).

    v is the prior, and w is the part of the noise that is orthogonal to it, at unit length.
    """
    orthogonal = noise - tf.matmul(noise, prior, transpose_b=True) * prior
    return tf.sqrt(lam) * prior + unit_rows(orthogonal, times=tf.sqrt(1 - lam))
