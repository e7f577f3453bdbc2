"""Finite differences, with a probe length σ that grows where the target does not respond."""

import math

import numpy as np
import tensorflow as tf

from prgf_tf.attacks.priors.subspace import Subspace
from prgf_tf.core.graphs import MATRIX, SCALAR, Array, graph, join, offset, unit_rows, unit_sum
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Evaluation, Probe

_LONGEST_PROBE = 0.25  # RMS change of a pixel; beyond it nothing is left of the image
_ENOUGH_TO_JUDGE = 10

uniform_directions = graph(MATRIX)(unit_rows)


@graph(MATRIX, MATRIX, SCALAR)
def biased_directions(noise: tf.Tensor, prior: tf.Tensor, lam: tf.Tensor) -> tf.Tensor:
    """√λ·v + √(1-λ)·(the unit part of the noise orthogonal to v): Eq. 11 and 23."""
    orthogonal = noise - tf.matmul(noise, prior, transpose_b=True) * prior
    return tf.sqrt(lam) * prior + unit_rows(orthogonal, times=tf.sqrt(1 - lam))


class Prober:
    """Measures slopes of the loss around `center`, the current image."""

    def __init__(self, problem: Problem) -> None:
        self._plan = problem.plan
        self._noise, self._loss = problem.noise, problem.objective.loss
        self._longest = max(self._plan.sigma, _LONGEST_PROBE * math.sqrt(self._plan.dim))
        self.subspace = Subspace.of(self._plan)
        self.sigma = self._plan.sigma
        self.center = problem.start
        self.step = 0

    def move_to(self, center: Evaluation) -> Asking[None]:
        """Begins the next step, and tests on even ones whether a raised σ can go back."""
        self.center = center
        self.step += 1
        if self.sigma > self._plan.sigma and self.step % 2 == 0 and not self._plan.traits.rounded:
            raised, self.sigma = self.sigma, self._plan.sigma
            slopes = yield from self.slopes(self.draw(2, whole_space=True))
            if not slopes.all():
                self.sigma = raised

    def lengthen(self, factor: float) -> bool:
        """Raises σ, and says whether it could."""
        previous, self.sigma = self.sigma, min(self.sigma * factor, self._longest)
        return self.sigma > previous

    def draw(
        self, count: int, prior: Array | None = None, lam: float = 0.0, whole_space: bool = False
    ) -> Array:
        """Random unit directions, biased toward `prior` where one is given."""
        if whole_space:
            noise = self._noise.normal(count, self._plan.dim)
        else:
            noise = self.subspace.enlarge(self._noise.normal(count, self.subspace.dim))
        if prior is None:
            return uniform_directions(noise)
        return biased_directions(noise, prior, np.float32(lam))

    def slopes(self, directions: Array) -> Asking[np.ndarray]:
        """(f(x + σu) - f(x)) / σ for each row u."""
        points = offset(self.center.point, directions, np.float32(self.sigma))
        if not self._plan.traits.randomised:
            return (self._loss((yield Probe(points))) - self.center.loss) / self.sigma
        # Losses from different calls differ by the defence's draws, far more than by a probe.
        losses = self._loss((yield Probe(join([self.center.point, points]))))
        return (losses[1:] - losses[0]) / self.sigma

    def responsive_slopes(self, directions: Array) -> Asking[np.ndarray]:
        """`slopes`, asked again with twice the σ while all are exactly zero."""
        while True:
            slopes = yield from self.slopes(directions)
            if slopes.any() or not self.lengthen(2):
                return slopes

    def random_slopes(
        self, count: int, prior: Array | None = None, lam: float = 0.0, whole_space: bool = False
    ) -> Asking[tuple[Array, np.ndarray]]:
        """Random directions, and the slopes along them."""
        while True:
            directions = self.draw(count, prior, lam, whole_space)
            slopes = yield from self.slopes(directions)
            if not (self._plan.traits.rounded and self._outgrow_rounding(slopes)):
                return directions, slopes

    def central_slopes(self, directions: Array) -> Asking[np.ndarray]:
        """(f(x + σu) - f(x - σu)) / 2σ for each row u."""
        count = directions.shape[0]
        both = join([directions, -directions])
        losses = self._loss((yield Probe(offset(self.center.point, both, np.float32(self.sigma)))))
        slopes = (losses[:count] - losses[count:]) / (2 * self.sigma)
        if not slopes.any():
            self.lengthen(2)
        elif self._plan.traits.rounded:
            self._outgrow_rounding(slopes)
        return slopes

    def estimate(self, prior: Array | None = None, lam: float = 0.0) -> Asking[Array]:
        """The normalised RGF estimate from q probes (Eq. 5)."""
        count, traits = self._plan.settings.samples_per_draw, self._plan.traits
        while True:
            directions, slopes = yield from self.random_slopes(count, prior, lam)
            if slopes.any():
                break
            self.lengthen(5)
        if not (traits.eight_bit or traits.rounded or traits.probe) or np.ptp(slopes) == 0:
            return unit_sum(slopes, directions)
        # Long probes share an offset from curvature, which says nothing about their random parts.
        centred = slopes - slopes.mean()
        if prior is None:
            return unit_sum(centred, directions)
        along_prior = slopes.sum() * math.sqrt(lam)
        return unit_sum(np.append(centred, along_prior), join([directions, prior]))

    def _outgrow_rounding(self, slopes: np.ndarray) -> bool:
        """Keeps σ where few differences round to zero. True if these slopes are not worth using."""
        if len(slopes) < _ENOUGH_TO_JUDGE:
            return False
        silent = np.mean(slopes == 0)
        if silent > 0.7:
            return self.lengthen(4)
        if silent > 0.15:
            self.lengthen(2)
        elif silent == 0:
            self.sigma = max(self.sigma / 1.5, self._plan.sigma)
        return False
