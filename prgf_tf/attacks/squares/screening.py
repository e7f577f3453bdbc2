"""Finds strong squares by gradients, many to a gradient.

The gradient at the clean image says little about a change as large as grey to white. The one
halfway there says much, even where other squares are half painted too. So each gradient rates many
random squares, and the best go on to a less crowded image.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter

from prgf_tf.attacks.squares.painter import Painter, Squares
from prgf_tf.core.requests import Asking
from prgf_tf.core.sparse_threat import window_sums

GradientsAt = Callable[[np.ndarray], Asking[np.ndarray]]

# The images of each round. A pixel has few colours, so more of the work goes to its place.
_PIXEL_ROUNDS, _PATCH_ROUNDS = (5, 2, 1), (2, 1, 1)
_COLOUR_STEP, _MEMORY = 0.6, 0.3
_BLUR, _SHARPNESS = 1.5, 1.5  # of the sensitivity


def sensitivity(painter: Painter, gradients: np.ndarray) -> np.ndarray:
    """Weights for the places, by the size of some gradients around them."""
    scaled = gradients.reshape(-1, *painter.clean.shape) / max(np.abs(gradients).max(), 1e-30)
    sizes = np.sqrt(gaussian_filter(np.square(scaled).sum(axis=(0, 3)), _BLUR)) + 1e-3
    return painter.evenly * window_sums(sizes, painter.side).ravel() ** _SHARPNESS


def screen(
    painter: Painter, gradients_at: GradientsAt, kept: Squares, weights: np.ndarray
) -> Asking[Squares]:
    """Squares to paint beside those that are `kept`, the best first. Some may overlap."""
    rounds = _PIXEL_ROUNDS if painter.side == 1 else _PATCH_ROUNDS
    wanted, base = painter.count - len(kept.places), painter.paint(kept)
    most = max(math.sqrt(math.prod(painter.clean.shape[:2])) / painter.side, 3 * wanted)
    sizes = np.geomspace(most, max(1.5 * wanted, min(8, most / 4)), len(rounds)).round().astype(int)
    groups = [painter.fresh(weights, sizes[0], kept.places) for _ in range(rounds[0])]
    earlier = None
    for images, size in zip((*rounds[1:], 1), (*sizes[1:], sizes[-1]), strict=True):
        halfway = [(base + painter.paint(kept.joined(group))) / 2 for group in groups]
        pairs = list(zip(groups, (yield from gradients_at(np.array(halfway))), strict=True))
        worth = np.concatenate([painter.worth(*pair) for pair in pairs])
        worth = worth if earlier is None else worth + _MEMORY * (earlier - worth)
        pool = painter.none.joined(*(painter.stepped(*pair, _COLOUR_STEP) for pair in pairs))
        dealt = (np.argsort(-worth, kind="stable")[first::images] for first in range(images))
        chosen = [each[painter.are_apart(pool.places[each])][:size] for each in dealt]
        groups, earlier = [pool.only(each) for each in chosen], worth[np.concatenate(chosen)]
    return groups[0]
