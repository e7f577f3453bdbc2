"""Defines an orthonormal basis of block-wise cosines (a DCT) for perturbations and gradients.

An image is first reduced to a grid of at most 112 cells a side, so that the work per query does not
grow with the image. The grid is cut into up to 4×4 blocks, and each basis vector, or atom, is one
2-D cosine in one block, in brightness or in one colour difference.
"""

from functools import lru_cache

import numpy as np
from scipy import fft, linalg

from prgf_tf.core.shapes import Shape

_MAX_BLOCKS = 4  # along each axis; blocks let the basis tell the regions of an image apart
_MIN_BLOCK_SIDE = 4  # in pixels; a short axis gets fewer blocks rather than smaller ones
_MAX_CELLS = 112  # along each axis; this bounds the cost of a transform

# The rows are brightness, red against blue, and green against both, each of unit length.
_RGB_COLOUR_BASIS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
# A classifier's gradient usually has these relative variances along those three rows.
_COLOUR_VARIANCES = (1.0, 0.22, 0.13)

Window = tuple[slice, slice]  # a range of rows and a range of columns


class _GridAxis:
    """Divides the height or the width of an image into cells, and the cells into blocks.

    Attributes:
        blocks: The number of blocks.
        block_side: The number of cells in a block.
        cells: The number of cells in all.
        cell_widths: Each cell's width in pixels. They differ by at most one.
        block_dct: The DCT matrix of one block, with one cosine a row.
        dct: The block-diagonal matrix that transforms all blocks at once.
        frequencies: Each cosine's frequency, where 1 is the highest that the grid can hold.
    """

    def __init__(self, pixels: int) -> None:
        self.blocks = min(_MAX_BLOCKS, max(1, pixels // _MIN_BLOCK_SIDE))
        self.block_side = min(pixels, _MAX_CELLS) // self.blocks
        self.cells = self.blocks * self.block_side
        self._cell_edges = np.arange(self.cells + 1) * pixels // self.cells
        self.cell_widths = np.diff(self._cell_edges)
        self.block_dct = fft.dct(np.eye(self.block_side, dtype=np.float32), norm="ortho", axis=0)
        self.dct = linalg.block_diag(*[self.block_dct] * self.blocks)
        self.frequencies = np.arange(self.block_side) / self.block_side

    def pixel_range(self, cells: slice) -> slice:
        """Returns the pixels that a range of cells covers."""
        return slice(self._cell_edges[cells.start], self._cell_edges[cells.stop])


class DctGrid:
    """Converts between an image (H×W×C), its cells (C×rows×columns) and their spectrum.

    A spectrum is blocks×atoms. The transform between cells and spectrum is orthonormal.

    Attributes:
        colour_basis: A C×C orthonormal matrix. Its first row is brightness, and the others are
            differences between the channels.
        colour_variances: How much of a gradient usually lies along each row of that matrix.
        shape: The shape of the cells of a whole image.
        block_shape: The shape of the cells of one block. A block's atoms are ordered likewise, by
            colour, vertical frequency and horizontal frequency.
        blocks: The number of blocks.
        whole: The window of all cells.
    """

    def __init__(self, shape: Shape) -> None:
        height, width, self.channels = shape
        self.rows = _GridAxis(height)
        self.columns = _GridAxis(width)
        self.colour_basis = _colour_basis(self.channels)
        # In an image with more than three channels, further differences count like the last one.
        self.colour_variances = [_COLOUR_VARIANCES[min(row, 2)] for row in range(self.channels)]
        self.shape = (self.channels, self.rows.cells, self.columns.cells)
        self.block_shape = (self.channels, self.rows.block_side, self.columns.block_side)
        self.blocks = self.rows.blocks * self.columns.blocks
        self.whole = (slice(0, self.rows.cells), slice(0, self.columns.cells))
        self._is_coarse = self.shape[1:] != (height, width)

    def block_window(self, block: int) -> Window:
        """Returns the cells of one block. Blocks are numbered row by row."""
        row, column = divmod(block, self.columns.blocks)
        _, height, width = self.block_shape
        return slice(row * height, (row + 1) * height), slice(column * width, (column + 1) * width)

    def pixel_window(self, window: Window) -> Window:
        """Returns the pixels that a window of cells covers."""
        rows, columns = window
        return self.rows.pixel_range(rows), self.columns.pixel_range(columns)

    def shrink(self, image: np.ndarray, window: Window) -> np.ndarray:
        """Returns the mean of each cell in `window`, given just the pixels that it covers."""
        if self._is_coarse:
            rows, columns = window
            image = _cell_means(image, self.rows.cell_widths[rows])
            transposed = _cell_means(image.swapaxes(0, 1), self.columns.cell_widths[columns])
            image = transposed.swapaxes(0, 1)
        return image.transpose(2, 0, 1)

    def enlarge(self, cells: np.ndarray, window: Window) -> np.ndarray:
        """Returns the pixels that `window` covers, each with the value of its cell."""
        image = cells.transpose(1, 2, 0)
        if self._is_coarse:
            rows, columns = window
            image = image.repeat(self.columns.cell_widths[columns], axis=1)
            image = image.repeat(self.rows.cell_widths[rows], axis=0)
        return image

    def to_spectrum(self, cells: np.ndarray) -> np.ndarray:
        """Returns the blocks×atoms coefficients of the cells of a whole image."""
        planes = (self.colour_basis @ cells.reshape(self.channels, -1)).reshape(self.shape)
        coefficients = self.rows.dct @ planes @ self.columns.dct.T
        # The axes are colour, block row, vertical frequency, block column, horizontal frequency.
        tiled = coefficients.reshape(
            self.channels, self.rows.blocks, -1, self.columns.blocks, self.columns.block_side
        )
        return tiled.transpose(1, 3, 0, 2, 4).reshape(self.blocks, -1)

    def from_spectrum(self, spectrum: np.ndarray) -> np.ndarray:
        """Returns the cells that have these blocks×atoms coefficients."""
        tiled = spectrum.reshape(self.rows.blocks, self.columns.blocks, *self.block_shape)
        coefficients = tiled.transpose(2, 0, 3, 1, 4).reshape(self.shape)
        planes = self.rows.dct.T @ coefficients @ self.columns.dct
        return (self.colour_basis.T @ planes.reshape(self.channels, -1)).reshape(self.shape)

    def block_spectrum(self, cells: np.ndarray) -> np.ndarray:
        """Returns the 1×atoms coefficients of the cells of a single block."""
        planes = (self.colour_basis @ cells.reshape(self.channels, -1)).reshape(self.block_shape)
        return (self.rows.block_dct @ planes @ self.columns.block_dct.T).reshape(1, -1)

    def atom(self, index: int) -> np.ndarray:
        """Returns one basis vector as the cells of a single block."""
        colour, vertical, horizontal = np.unravel_index(index, self.block_shape)
        wave = self.rows.block_dct[vertical][:, None] * self.columns.block_dct[horizontal]
        return self.colour_basis[colour][:, None, None] * wave

    def atom_frequencies(self) -> np.ndarray:
        """Returns the radial frequency of a block's atoms of one colour, as rows×columns."""
        return np.hypot(self.rows.frequencies[:, None], self.columns.frequencies)


@lru_cache(maxsize=8)
def grid_for(shape: Shape) -> DctGrid:
    """Returns the grid that all images of this shape share."""
    return DctGrid(shape)


def _colour_basis(channels: int) -> np.ndarray:
    """Returns an orthonormal basis of the channels, whose first row is their brightness."""
    if channels == 3:
        return _RGB_COLOUR_BASIS.astype(np.float32)
    return fft.dct(np.eye(channels), norm="ortho", axis=0).astype(np.float32)


def _cell_means(image: np.ndarray, cell_widths: np.ndarray) -> np.ndarray:
    """Averages the pixels of each cell along the first axis.

    Widths differ by at most one, and the extra pixel of a wider cell is left out.
    """
    starts = cell_widths.cumsum() - cell_widths
    width = int(cell_widths.min())
    total = image[starts]
    for offset in range(1, width):
        total += image[starts + offset]
    return total / np.float32(width)
