"""The basis that the belief is held in: cosines in 4 by 4 blocks, for brightness and for colour.

A *picture* is channels by rows by columns on a grid of at most 112 cells a side. A *spectrum* is
blocks by atoms. The transform between them is orthonormal.
"""

from functools import lru_cache

import numpy as np
from scipy import fft, linalg

from prgf_tf.core.shapes import Shape

_BLOCKS, _MOST_CELLS = 4, 112
_COLOURS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
_COLOUR_LEVELS = (1.0, 0.22, 0.13)

Window = tuple[slice, slice]


class _Axis:
    def __init__(self, pixels: int) -> None:
        self.blocks = min(_BLOCKS, max(1, pixels // 4))
        self.side = min(pixels, _MOST_CELLS) // self.blocks  # cells in a block
        self.cells = self.blocks * self.side
        self.edges = np.arange(self.cells + 1) * pixels // self.cells  # of the cells, in pixels
        self.widths = np.diff(self.edges)
        self.cosines = fft.dct(np.eye(self.side, dtype=np.float32), norm="ortho", axis=0)
        self.transform = linalg.block_diag(*[self.cosines] * self.blocks)
        self.frequencies = np.arange(self.side) / self.side  # 1 is the highest that a grid holds

    def pixels(self, cells: slice) -> slice:
        return slice(self.edges[cells.start], self.edges[cells.stop])


class Grid:
    def __init__(self, shape: Shape) -> None:
        self.rows, self.columns, self.channels = _Axis(shape[0]), _Axis(shape[1]), shape[2]
        # The first row is the mean of the channels, and the others are differences between them.
        cosines = fft.dct(np.eye(self.channels), norm="ortho", axis=0)
        self.colours = (_COLOURS if self.channels == 3 else cosines).astype(np.float32)
        # How much of a gradient usually lies along each. Further bands count as the third.
        self.colour_levels = [_COLOUR_LEVELS[min(row, 2)] for row in range(self.channels)]
        self.shape = self.channels, self.rows.cells, self.columns.cells
        self.block_shape = self.channels, self.rows.side, self.columns.side
        self.blocks = self.rows.blocks * self.columns.blocks
        self.whole = slice(0, self.rows.cells), slice(0, self.columns.cells)
        self.is_coarse = self.shape[1:] != shape[:2]

    def block(self, index: int) -> Window:
        row, column = divmod(index, self.columns.blocks)
        _, height, width = self.block_shape
        return slice(row * height, (row + 1) * height), slice(column * width, (column + 1) * width)

    def pixels(self, window: Window) -> Window:
        return self.rows.pixels(window[0]), self.columns.pixels(window[1])

    def shrink(self, image: np.ndarray, window: Window) -> np.ndarray:
        """The picture of the pixels in `window`: the mean of each cell."""
        if self.is_coarse:
            image = _cell_means(image, self.rows.widths[window[0]])
            image = _cell_means(image.swapaxes(0, 1), self.columns.widths[window[1]]).swapaxes(0, 1)
        return image.transpose(2, 0, 1)

    def enlarge(self, picture: np.ndarray, window: Window) -> np.ndarray:
        image = picture.transpose(1, 2, 0)
        if self.is_coarse:
            image = image.repeat(self.columns.widths[window[1]], axis=1)
            image = image.repeat(self.rows.widths[window[0]], axis=0)
        return image

    def spectrum(self, picture: np.ndarray) -> np.ndarray:
        mixed = (self.colours @ picture.reshape(self.channels, -1)).reshape(self.shape)
        tiled = self.rows.transform @ mixed @ self.columns.transform.T
        tiled = tiled.reshape(
            self.channels, self.rows.blocks, -1, self.columns.blocks, self.columns.side
        )
        return tiled.transpose(1, 3, 0, 2, 4).reshape(self.blocks, -1)

    def picture(self, spectrum: np.ndarray) -> np.ndarray:
        tiled = spectrum.reshape(self.rows.blocks, self.columns.blocks, *self.block_shape)
        tiled = tiled.transpose(2, 0, 3, 1, 4).reshape(self.shape)
        mixed = self.rows.transform.T @ tiled @ self.columns.transform
        return (self.colours.T @ mixed.reshape(self.channels, -1)).reshape(self.shape)

    def block_spectrum(self, picture: np.ndarray) -> np.ndarray:
        """`spectrum` for the picture of one block."""
        mixed = (self.colours @ picture.reshape(self.channels, -1)).reshape(self.block_shape)
        return (self.rows.cosines @ mixed @ self.columns.cosines.T).reshape(1, -1)

    def atom(self, atom: int) -> np.ndarray:
        colour, down, across = np.unravel_index(atom, self.block_shape)
        wave = self.rows.cosines[down][:, None] * self.columns.cosines[across]
        return self.colours[colour][:, None, None] * wave


def _cell_means(image: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Along the first axis. Widths differ by at most one, and an odd last pixel is left out."""
    starts, width = widths.cumsum() - widths, int(widths.min())
    total = image[starts]
    for offset in range(1, width):
        total += image[starts + offset]
    return total / np.float32(width)


grid_for = lru_cache(maxsize=8)(Grid)
