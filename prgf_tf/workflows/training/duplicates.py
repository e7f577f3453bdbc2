"""Finds duplicates of held-out images, also those that were resized or compressed again.

Images are compared by small thumbnails, and a duplicate must lie both near its original and far
nearer than any different picture does. Nearness alone would not do, because all the pictures from
one camera or one generator can be near each other.
"""

from collections.abc import Sequence

import numpy as np

_THUMBNAIL_SIDE = 12  # in blocks, whose means change little if an image is resized or compressed
_MAX_DISTANCE = 0.06  # the root mean square by which a duplicate's thumbnail may differ
_MAX_DISTANCE_RATIO = 0.3  # of a duplicate's distance to that of the nearest different picture
_MAX_DUPLICATES = 16  # of one image
_VALUES_PER_CHUNK = 2**22  # it bounds the memory for comparing thumbnails


def thumbnail(pixels: np.ndarray) -> np.ndarray:
    """Returns the means over a grid of blocks of an H×W×C image, as a float16 vector."""
    for axis in (0, 1):
        length = pixels.shape[axis]
        # A side that is shorter than the thumbnail's gets one block for each pixel.
        starts = np.unique(np.arange(_THUMBNAIL_SIDE) * length // _THUMBNAIL_SIDE)
        sizes = np.diff(starts, append=length)
        sizes_along_axis = sizes[:, None, None] if axis == 0 else sizes[:, None]
        pixels = np.add.reduceat(pixels, starts, axis=axis) / sizes_along_axis
    return pixels.ravel().astype(np.float16)


def find_duplicates(
    thumbnails: np.ndarray, originals: Sequence[int], limits: Sequence[int]
) -> set[int]:
    """Returns the rows of `thumbnails` that are duplicates of any of the originals.

    Args:
        thumbnails: One thumbnail a row, for all the images.
        originals: The rows whose duplicates are sought.
        limits: For each original, the most duplicates that it may have.
    """
    duplicates: set[int] = set()
    chunk_size = max(1, _VALUES_PER_CHUNK // len(thumbnails))
    for start in range(0, len(originals), chunk_size):
        chunk = slice(start, start + chunk_size)
        table = _rms_distances(thumbnails[list(originals[chunk])], thumbnails)
        for original, limit, distances in zip(originals[chunk], limits[chunk], table, strict=True):
            distances[original] = np.inf  # an image is no duplicate of itself
            duplicates.update(_rows_before_gap(distances, limit))
    return duplicates


def _rows_before_gap(distances: np.ndarray, limit: int) -> list[int]:
    """Returns the duplicates of one image, given its distance to every row.

    The nearest rows are sorted by distance. The duplicates end at the last row that is near enough
    and is followed by a much more distant one.
    """
    # Besides the image itself, one different picture has to remain for comparison.
    max_duplicates = min(_MAX_DUPLICATES, limit, len(distances) - 2)
    nearest = np.argpartition(distances, max_duplicates)[: max_duplicates + 1]
    nearest = nearest[np.argsort(distances[nearest])]
    own_distances = distances[nearest[:-1]]
    next_distances = distances[nearest[1:]]
    is_near = own_distances <= _MAX_DISTANCE
    precedes_gap = own_distances < _MAX_DISTANCE_RATIO * next_distances
    ends = np.flatnonzero(is_near & precedes_gap)
    if len(ends) == 0:
        return []
    return nearest[: ends[-1] + 1].tolist()


def _rms_distances(queries: np.ndarray, thumbnails: np.ndarray) -> np.ndarray:
    """Returns the root mean square difference of each pair, as a queries×thumbnails matrix."""
    queries = queries.astype(np.float64)
    width = thumbnails.shape[1]
    chunk_size = max(1, _VALUES_PER_CHUNK // width)
    squared_distances = []
    for start in range(0, len(thumbnails), chunk_size):
        chunk = thumbnails[start : start + chunk_size].astype(np.float64)
        squared_norms = np.square(queries).sum(axis=1)[:, None] + np.square(chunk).sum(axis=1)
        squared_distances.append(squared_norms - 2 * queries @ chunk.T)
    # Rounding can leave a squared distance just below zero.
    return np.sqrt(np.concatenate(squared_distances, axis=1).clip(0) / width)
