"""Threats whose strongest changes touch few pixels, and those as far as [0, 1] lets them."""

from abc import abstractmethod
from typing import Any

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import Shape
from prgf_tf.core.threat import Threat, on_grey_levels

_JITTER = 8 / 255
_UNCHANGED = 1e-6  # float32 sums leave less


class SparseThreat(Threat):
    """A change of size 1 does not scale to one of size ε here."""

    @abstractmethod
    def layout(self, epsilon: float, channels: int) -> tuple[int, int]:
        """How many squares in extreme colours use ε up, and their side."""

    @abstractmethod
    def size_to_gain(self, gradient: np.ndarray, clean: np.ndarray, gain: float) -> float:
        """The smallest that gains so much along an H×W×C gradient. It is infinite if none does."""

    def from_noise(self, noise: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Dense, since noise on a few pixels would not smooth a gradient."""
        return np.float32(_JITTER) * noise


class SquaresThreat(SparseThreat):
    """Any colours on some squares of one size. A subclass defines `layout` and `size_of`."""

    kind, is_counted = "squares", True

    @abstractmethod
    def size_of(self, is_changed: np.ndarray) -> np.ndarray:
        """For N×H×W booleans."""

    def size(self, changes: np.ndarray) -> np.ndarray:
        return self.size_of((np.abs(changes) > _UNCHANGED).any(axis=3)).astype(np.float64)

    def measure(self, points: np.ndarray, clean: np.ndarray, change: Any) -> np.ndarray:
        """Rounding the whole image to 8 bits is no change."""
        sizes, rounded = self.size(points - clean), on_grey_levels(clean)
        is_exact = np.array_equal(clean, rounded)
        return sizes if is_exact else np.minimum(sizes, self.size(points - rounded))

    def project(self, changes: np.ndarray, epsilon: Any) -> np.ndarray:
        pairs = zip(changes, np.broadcast_to(np.ravel(epsilon), len(changes)), strict=True)
        return np.array([c * self._best_cover(np.square(c).sum(axis=2), e) for c, e in pairs])

    def project_around(self, points: np.ndarray, clean: np.ndarray, radii: Any) -> np.ndarray:
        return self.project(points.clip(0, 1) - clean, radii)

    def steepest(self, gradients: np.ndarray) -> np.ndarray:
        return np.array([np.sign(g) * self._best_cover(abs(g).sum(axis=2), 1) for g in gradients])

    def size_to_gain(self, gradient: np.ndarray, clean: np.ndarray, gain: float) -> float:
        gains = np.vecdot(gradient, to_extremes(gradient, clean))
        if gains.sum() < gain:
            return np.inf
        low, high = 0, int(self.largest(clean.shape))  # type: ignore[arg-type]
        while high - low > 1:
            middle = min(2 * low + 1, (low + high) // 2)
            is_enough = gains[self._best_cover(gains, middle)[..., 0]].sum() >= gain
            low, high = (low, middle) if is_enough else (middle, high)
        return float(high)

    def round(self, levels: np.ndarray, clean: np.ndarray, epsilon: float) -> np.ndarray:
        return np.rint(levels)

    def enlarge(self, change: np.ndarray, clean: np.ndarray, epsilon: float) -> np.ndarray:
        return clean + change

    def largest(self, shape: Shape) -> float:
        return float(self.size_of(np.ones((1, *shape[:2]), bool))[0])

    def check_epsilon(self, epsilon: float, flag: str) -> None:
        if epsilon < 1 or epsilon % 1:
            raise InputError(f"{flag}={epsilon:g}: {self.name} takes a whole number of pixels")

    def name_distance(self, distance: float) -> str:
        return f"{distance:.0f}"

    def _best_cover(self, worth: np.ndarray, epsilon: float) -> np.ndarray:
        """H×W×1 booleans, for the squares that hold most of it."""
        count, side = self.layout(epsilon, 1)
        sums = window_sums(worth, side)
        best = np.argpartition(-sums, min(count, sums.size) - 1, axis=None)[:count]
        cover = np.zeros((*worth.shape, 1), bool)
        cover[windows(best, side, worth.shape)] = True
        return cover


def to_extremes(gradient: np.ndarray, clean: np.ndarray) -> np.ndarray:
    """The change that takes each value to 0 or 1, whichever the gradient favours."""
    return np.where(gradient == 0, 0, (gradient > 0) - clean)


def window_sums(values: np.ndarray, side: int) -> np.ndarray:
    """For each place of a square within H×W. One that is too large for an axis is cut."""
    from scipy.ndimage import uniform_filter  # every command imports the threats as it starts

    if side == 1:
        return values
    sides = np.minimum(side, values.shape)
    means = uniform_filter(values.astype(np.float64), sides, origin=-(sides // 2))
    height, width = np.array(values.shape) - sides + 1
    return means[:height, :width] * sides.prod()


def windows(places: np.ndarray, side: int, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The index of the squares at these flat places of `window_sums`. It selects N×side×side."""
    height, width = min(side, shape[0]), min(side, shape[1])
    tops, lefts = np.divmod(places[:, None, None], shape[1] - width + 1)
    return tops + np.arange(height)[:, None], lefts + np.arange(width)
