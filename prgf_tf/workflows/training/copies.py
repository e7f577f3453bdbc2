"""Finds the copies of held-out pictures, also those that were resized or compressed again.

A copy lies near its original, and far nearer than any other picture does. Nearness alone would not
do, since all the pictures from one camera or one generator can be near each other.
"""

from collections.abc import Sequence

import numpy as np

_SIDE = 12  # of a thumbnail
_FURTHEST = 0.06  # the root mean square by which the thumbnail of a copy may differ
_GAP = 0.3  # a copy's distance is at most this share of that of the nearest other picture
_MOST_COPIES = 16
_VALUES_AT_ONCE = 2**22


def thumbnail(pixels: np.ndarray) -> np.ndarray:
    """Returns the means of an H×W×C image's blocks, as one row of float16."""
    for axis in (0, 1):
        length = pixels.shape[axis]
        starts = np.unique(np.arange(_SIDE) * length // _SIDE)
        sizes = np.diff(starts, append=length).reshape([-1, *[1] * (2 - axis)])
        pixels = np.add.reduceat(pixels, starts, axis=axis) / sizes
    return pixels.ravel().astype(np.float16)


def copies_of(thumbnails: np.ndarray, originals: Sequence[int], most: Sequence[int]) -> set[int]:
    """Returns the rows that are copies of the `originals`, each of which may have so many."""
    found: set[int] = set()
    block = max(1, _VALUES_AT_ONCE // len(thumbnails))
    for start in range(0, len(originals), block):
        rows = originals[start : start + block]
        table = _distances(thumbnails[list(rows)], thumbnails)
        for row, limit, distances in zip(rows, most[start:], table, strict=False):
            distances[row] = np.inf
            count = min(_MOST_COPIES, limit, len(thumbnails) - 2) + 1
            nearest = np.argpartition(distances, count - 1)[:count]
            nearest = nearest[np.argsort(distances[nearest])]
            near, following = distances[nearest[:-1]], distances[nearest[1:]]
            gaps = np.flatnonzero((near <= _FURTHEST) & (near < _GAP * following))
            found.update(nearest[: gaps[-1] + 1].tolist() if len(gaps) else ())
    return found


def _distances(some: np.ndarray, every: np.ndarray) -> np.ndarray:
    """Returns the root mean square difference of each pair, with a row for each of `some`."""
    some, parts = some.astype(np.float64), []
    block = max(1, _VALUES_AT_ONCE // every.shape[1])
    for start in range(0, len(every), block):
        part = every[start : start + block].astype(np.float64)
        sums = np.square(some).sum(axis=1)[:, None] + np.square(part).sum(axis=1)
        parts.append(sums - 2 * some @ part.T)
    return np.sqrt(np.concatenate(parts, axis=1).clip(0) / every.shape[1])
