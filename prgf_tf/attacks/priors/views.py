"""What the surrogates are shown of an image, and which part of their gradient is kept.

What survives a shift, a zoom, a mirror and noise is more likely to hold for the target too.
"""

import numpy as np
from scipy.ndimage import gaussian_filter, uniform_filter

from prgf_tf.attacks.priors.sphere import Sphere
from prgf_tf.core.goal import Targeted
from prgf_tf.core.problem import Problem
from prgf_tf.core.shapes import is_large

_SHIFT = 0.04  # of the image's side
_ZOOM = 0.12
_NOISE, _MOST_NOISE = 0.7, 0.035  # of a typical pixel's perturbation at 32x32; and of white

# The rest is for large images. A stronger perturbation can afford to be coarser.
_STRONG = 8 / 255  # a typical pixel's perturbation; zoom and blur grow up to it
_WIDEST_ZOOM, _WIDEST_BLUR = 0.5, 1 / 224  # the second is of the side
_REACH = 0.6  # of the perturbation; on the target it does less than on a surrogate
# Any damage is enough to leave a class, but one of many is reached only by its fine detail.
_TARGETED_REACH, _TARGETED_BLUR = 0.9, 0.5 / 224
_REGION = 0.1  # of the side


class Views:
    def __init__(self, problem: Problem) -> None:
        self._ball, self._rng, self._shape = problem.ball, problem.rng, problem.plan.shape
        self._side, self._is_large = min(self._shape[:2]), is_large(self._shape)
        pixel_radius = Sphere(problem.ball).pixel_radius
        # Views take their noise from random places in this, which is faster than drawing anew.
        self._noise = self._rng.random(2 * problem.plan.dim, np.float32) - 0.5
        noise = _NOISE * pixel_radius * (self._side / 32) ** 0.6
        noise *= not problem.plan.softness  # it does the work of the noise, and better
        self._noise *= 12**0.5 * min(noise, _MOST_NOISE)
        strength = min(pixel_radius / _STRONG, 1) * self._is_large
        self._zoom = max(_ZOOM, strength * _WIDEST_ZOOM)
        is_targeted = isinstance(problem.plan.goal, Targeted)
        self._blur = strength * (_TARGETED_BLUR if is_targeted else _WIDEST_BLUR) * self._side
        self._reach = _TARGETED_REACH if is_targeted else _REACH
        self.mirrors = [1]

    def draw(self, image: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Points and boxes, as `SurrogateGradient` has them."""
        if self._is_large:
            image = self._ball.center + self._reach * (image - self._ball.center)
        points = np.empty((count, len(image)), np.float32)
        for point, start in zip(points, self._rng.integers(len(image), size=count), strict=True):
            np.add(image, self._noise[start : start + len(image)], out=point)
        sizes = np.maximum(np.array(self._shape[:2]) - 1, 1)
        reach = round(_SHIFT * self._side)
        middles = 0.5 + self._rng.integers(-reach, reach + 1, (count, 2)) / sizes
        halves = 0.5 * np.exp(self._zoom * self._rng.uniform(-1, 1, (count, 2)))
        halves[:, 1] *= self._rng.choice(self.mirrors, count)
        return points, np.hstack([middles - halves, middles + halves]).astype(np.float32)

    def kept(self, gradients: np.ndarray) -> np.ndarray:
        """Without the finest detail. In ℓ∞ each region has its own budget, and so the same size."""
        if not self._is_large:
            return gradients
        pictures = gaussian_filter(gradients.reshape(-1, *self._shape), self._blur, axes=(1, 2))
        if not self._ball.is_l2:
            power = np.vecdot(pictures, pictures)
            power = uniform_filter(power, 1 + round(_REGION * self._side), axes=(1, 2))
            floor = 1e-3 * power.mean(axis=(1, 2), keepdims=True) + 1e-30  # beyond a view's edge
            pictures /= np.sqrt(np.maximum(power, floor))[..., None]
        return pictures.reshape(gradients.shape)
