"""Defines the base classes of the sparse threats: ℓ1, a few pixels, and a patch.

Their strongest changes touch few pixels, and move those as far as [0, 1] allows. So the attacks on
all three can think in the same terms, of squares that are painted in extreme colours.
"""

from abc import abstractmethod
from typing import Any

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import Shape
from prgf_tf.core.threat import Threat, on_grey_levels

# The largest change of a value in the noise over which a gradient is averaged.
_NOISE_AMPLITUDE = 8 / 255
# A value counts as unchanged up to this difference, which is more than float32 sums leave behind.
_UNCHANGED_TOLERANCE = 1e-6


class SparseThreat(Threat):
    """Describes a threat that is best spent on few pixels.

    Unlike in ℓ2 and ℓ∞, the best change of size ε is no multiple of the best change of size 1.
    """

    @abstractmethod
    def layout(self, epsilon: float, channels: int) -> tuple[int, int]:
        """Returns how many squares in extreme colours use up ε, and the side of each in pixels."""

    @abstractmethod
    def size_to_gain(self, gradient: np.ndarray, clean: np.ndarray, gain: float) -> float:
        """Returns the smallest ε at which a change can gain so much along an H×W×C gradient.

        It is infinite if no change within [0, 1] gains that much.
        """

    def from_noise(self, noise: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Returns faint noise on all pixels, whatever the radii.

        Noise on only a few pixels would not smooth a gradient.
        """
        return np.float32(_NOISE_AMPLITUDE) * noise


class SquaresThreat(SparseThreat):
    """Allows any colours on some squares of one size, which may lie anywhere.

    A subclass implements `layout` and `size_of`.
    """

    kind = "squares"
    is_counted = True

    @abstractmethod
    def size_of(self, is_changed: np.ndarray) -> np.ndarray:
        """Returns the sizes of N changes, from N×H×W booleans that mark their changed pixels."""

    def size(self, changes: np.ndarray) -> np.ndarray:
        is_changed = (np.abs(changes) > _UNCHANGED_TOLERANCE).any(axis=3)
        return self.size_of(is_changed).astype(np.float64)

    def measure(self, points: np.ndarray, clean: np.ndarray, change: Any) -> np.ndarray:
        """Returns the sizes of attacked images. Rounding a whole image to 8 bits is no change."""
        sizes = self.size(points - clean)
        rounded = on_grey_levels(clean)
        if np.array_equal(clean, rounded):
            return sizes
        return np.minimum(sizes, self.size(points - rounded))

    def project(self, changes: np.ndarray, epsilon: Any) -> np.ndarray:
        """Keeps each change on the squares where its sum of squares is largest."""
        epsilons = np.broadcast_to(np.ravel(epsilon), len(changes))
        projected = []
        for change, own_epsilon in zip(changes, epsilons, strict=True):
            cover = self._best_cover(np.square(change).sum(axis=2), own_epsilon)
            projected.append(change * cover)
        return np.array(projected)

    def project_around(self, points: np.ndarray, clean: np.ndarray, radii: Any) -> np.ndarray:
        """Clips to [0, 1] first, so that the squares are chosen by the change that is possible."""
        return self.project(points.clip(0, 1) - clean, radii)

    def steepest(self, gradients: np.ndarray) -> np.ndarray:
        """Returns the signs of each gradient on its steepest pixel, and zero elsewhere."""
        changes = []
        for gradient in gradients:
            cover = self._best_cover(abs(gradient).sum(axis=2), epsilon=1)
            changes.append(np.sign(gradient) * cover)
        return np.array(changes)

    def size_to_gain(self, gradient: np.ndarray, clean: np.ndarray, gain: float) -> float:
        pixel_gains = np.vecdot(gradient, change_to_extremes(gradient, clean))
        if pixel_gains.sum() < gain:
            return np.inf
        too_small = 0
        enough = int(self.largest(clean.shape))  # type: ignore[arg-type]
        while enough - too_small > 1:
            # The size doubles until it is enough, and is then bisected.
            size = min(2 * too_small + 1, (too_small + enough) // 2)
            is_covered = self._best_cover(pixel_gains, size)[..., 0]
            if pixel_gains[is_covered].sum() >= gain:
                enough = size
            else:
                too_small = size
        return float(enough)

    def round(self, levels: np.ndarray, clean: np.ndarray, epsilon: float) -> np.ndarray:
        """Rounds to the nearest levels, since any colours are allowed."""
        return np.rint(levels)

    def enlarge(self, change: np.ndarray, clean: np.ndarray, epsilon: float) -> np.ndarray:
        """Applies the change as it is, since scaling it would not cover more pixels."""
        return clean + change

    def largest(self, shape: Shape) -> float:
        all_changed = np.ones((1, *shape[:2]), bool)
        return float(self.size_of(all_changed)[0])

    def check_epsilon(self, epsilon: float, flag: str) -> None:
        if epsilon < 1 or epsilon % 1:
            raise InputError(f"{flag}={epsilon:g}: {self.name} takes a whole number of pixels")

    def name_distance(self, distance: float) -> str:
        return f"{distance:.0f}"

    def _best_cover(self, worth: np.ndarray, epsilon: float) -> np.ndarray:
        """Returns H×W×1 booleans for the squares within ε that hold most of the H×W `worth`."""
        count, side = self.layout(epsilon, 1)
        sums = window_sums(worth, side)
        best_places = np.argpartition(-sums, min(count, sums.size) - 1, axis=None)[:count]
        cover = np.zeros((*worth.shape, 1), bool)
        cover[window_index(best_places, side, worth.shape)] = True
        return cover


def change_to_extremes(gradient: np.ndarray, clean: np.ndarray) -> np.ndarray:
    """Returns the change that takes each value to 0 or 1, whichever the gradient favours.

    A value whose gradient is zero stays as it is.
    """
    extremes = gradient > 0  # counts as 1 or 0
    return np.where(gradient == 0, 0, extremes - clean)


def window_sums(values: np.ndarray, side: int) -> np.ndarray:
    """Returns the sum of H×W values within a square, for each place of its top left corner.

    The square lies wholly inside the image. One that is too large for an axis is cut to fit.
    """
    from scipy.ndimage import uniform_filter  # late, since every command imports this module

    if side == 1:
        return values
    sides = np.minimum(side, values.shape)
    means = uniform_filter(values.astype(np.float64), sides, origin=-(sides // 2))
    height, width = np.array(values.shape) - sides + 1
    return means[:height, :width] * sides.prod()


def window_index(
    places: np.ndarray, side: int, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the rows and columns that select N squares from an image, as N×side×side pixels.

    `places` are N flat indices into the result of `window_sums`, and `shape` is the image's.
    """
    height = min(side, shape[0])
    width = min(side, shape[1])
    places_per_row = shape[1] - width + 1
    tops, lefts = np.divmod(places[:, None, None], places_per_row)
    return tops + np.arange(height)[:, None], lefts + np.arange(width)
