"""Draws the random views of an image on which the surrogates' gradients are taken.

A view is a shifted, zoomed, noisy and perhaps mirrored copy. The part of a gradient that survives
these changes is more likely to hold for the target too.
"""

import numpy as np
from scipy.ndimage import gaussian_filter, uniform_filter

from prgf_tf.attacks.priors.sphere import Sphere
from prgf_tf.core.goal import Targeted
from prgf_tf.core.problem import Problem
from prgf_tf.core.shapes import is_large

_MAX_SHIFT = 0.04  # in each direction, as a share of the image's side
_MAX_LOG_ZOOM = 0.12  # each axis is scaled by up to e to this power, or by its inverse

_NOISE_SHARE = 0.7  # the noise's deviation, against a typical pixel's perturbation
_NOISE_REFERENCE_SIDE = 32  # that share holds for images with this side
_NOISE_SIDE_EXPONENT = 0.6  # the share grows with this power of the side
_MAX_NOISE = 0.035  # the largest deviation, where white is 1

# The rest applies to large images only. A stronger perturbation can afford to be coarser, so zoom
# and blur grow with it, until a typical pixel changes by this much.
_STRONG_PERTURBATION = 8 / 255
_STRONG_MAX_LOG_ZOOM = 0.5
_STRONG_BLUR = 1 / 224  # the deviation of the gradient's blur, as a share of the side
_SHOWN_SHARE = 0.6  # a view shows only this much of the perturbation, as the target reacts less
# Any damage is enough to leave a class, but a given class is reached only by its fine detail.
_TARGETED_STRONG_BLUR = 0.5 / 224
_TARGETED_SHOWN_SHARE = 0.9

_REGION_SIDE = 0.1  # in ℓ∞, the gradient is normalised over regions with this share of the side
_POWER_FLOOR = 1e-3  # this share of the mean keeps the area beyond a view's edge from blowing up


class RandomViews:
    """Draws views for one image's attack, and filters the gradients that come back from them."""

    def __init__(self, problem: Problem) -> None:
        self._ball = problem.ball
        self._rng = problem.rng
        self._shape = problem.plan.shape
        self._side = min(self._shape[:2])
        self._is_large = is_large(self._shape)
        self._horizontal_signs = [1]  # -1 mirrors a view

        pixel_radius = Sphere(problem.ball).pixel_radius
        # Each view takes its noise from a random place in this pool, which is faster than drawing.
        self._noise_pool = self._rng.random(2 * problem.plan.dim, np.float32) - 0.5
        # Uniform noise of width 1 has the deviation 1/√12.
        self._noise_pool *= 12**0.5 * self._noise_deviation(problem, pixel_radius)

        strength = min(pixel_radius / _STRONG_PERTURBATION, 1) if self._is_large else 0.0
        self._max_log_zoom = max(_MAX_LOG_ZOOM, strength * _STRONG_MAX_LOG_ZOOM)
        if isinstance(problem.plan.goal, Targeted):
            self._blur = strength * _TARGETED_STRONG_BLUR * self._side
            self._shown_share = _TARGETED_SHOWN_SHARE
        else:
            self._blur = strength * _STRONG_BLUR * self._side
            self._shown_share = _SHOWN_SHARE

    def _noise_deviation(self, problem: Problem, pixel_radius: float) -> float:
        if problem.plan.softness:
            return 0.0  # a softened ReLU derivative does the work of the noise, and better
        size_factor = (self._side / _NOISE_REFERENCE_SIDE) ** _NOISE_SIDE_EXPONENT
        return min(_NOISE_SHARE * pixel_radius * size_factor, _MAX_NOISE)

    def allow_mirroring(self) -> None:
        """Mirrors half of the later views from left to right."""
        self._horizontal_signs = [-1, 1]

    def draw(self, image: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Returns `count` views of a flat image, in the form that `SurrogateGradient` takes.

        They are count×D noisy copies, and count×4 boxes to which the engine crops those.
        """
        if self._is_large:
            image = self._ball.center + self._shown_share * (image - self._ball.center)
        return self._noisy_copies(image, count), self._random_boxes(count)

    def _noisy_copies(self, image: np.ndarray, count: int) -> np.ndarray:
        dim = len(image)
        copies = np.empty((count, dim), np.float32)
        starts = self._rng.integers(dim, size=count)
        for copy, start in zip(copies, starts, strict=True):
            np.add(image, self._noise_pool[start : start + dim], out=copy)
        return copies

    def _random_boxes(self, count: int) -> np.ndarray:
        """Returns rows of (top, left, bottom, right), where (0, 0, 1, 1) is the whole image."""
        extents = np.maximum(np.array(self._shape[:2]) - 1, 1)  # from first pixel to last
        max_shift = round(_MAX_SHIFT * self._side)
        centres = 0.5 + self._rng.integers(-max_shift, max_shift + 1, (count, 2)) / extents
        half_sizes = 0.5 * np.exp(self._max_log_zoom * self._rng.uniform(-1, 1, (count, 2)))
        half_sizes[:, 1] *= self._rng.choice(self._horizontal_signs, count)
        return np.hstack([centres - half_sizes, centres + half_sizes]).astype(np.float32)

    def filter_gradients(self, gradients: np.ndarray) -> np.ndarray:
        """Removes the finest detail from the …×D gradients of a large image.

        In ℓ∞ each region has a budget of its own, so the gradient also gets the same size in each.
        """
        if not self._is_large:
            return gradients
        blurred = gaussian_filter(gradients.reshape(-1, *self._shape), self._blur, axes=(1, 2))
        if not self._ball.is_l2:
            region_side = 1 + round(_REGION_SIDE * self._side)
            power = uniform_filter(np.vecdot(blurred, blurred), region_side, axes=(1, 2))
            floor = _POWER_FLOOR * power.mean(axis=(1, 2), keepdims=True) + 1e-30
            blurred /= np.sqrt(np.maximum(power, floor))[..., None]
        return blurred.reshape(gradients.shape)
