"""Finds strong pixels or patches by gradients, and rates many of them with each gradient.

The gradient at the clean image predicts little about a change as large as grey to white. The one
halfway there predicts much, even if other squares are half painted too. So each gradient rates many
random squares, and the best go on to a round with fewer and less crowded images.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter

from prgf_tf.attacks.squares.painter import Painter, Squares
from prgf_tf.core.requests import Asking
from prgf_tf.core.sparse_threat import window_sums

# Such a function requests the N×D gradients at N×D points.
GradientsAt = Callable[[np.ndarray], Asking[np.ndarray]]

# Each image costs a gradient. A pixel has few colours, so more of the work goes to its place.
_PIXEL_IMAGES_BY_ROUND = (5, 2, 1)
_PATCH_IMAGES_BY_ROUND = (2, 1, 1)
# An image holds a multiple of the squares that are wanted, and fewer in each round.
_FIRST_ROUND_SURPLUS = 3
_LAST_ROUND_SURPLUS = 1.5
_MIN_FINALISTS = 8  # the last round has a choice even if only one square is wanted
_MIN_REDUCTION = 4  # that minimum is at most the first round's size divided by this
_COLOUR_STEP = 0.6  # each round also moves the colours this far along the gradient
_EARLIER_RATING_WEIGHT = 0.3  # a rating depends on the other squares, so rounds are averaged

_SENSITIVITY_BLUR = 1.5  # in pixels; a large gradient also speaks for its neighbours
_SENSITIVITY_FLOOR = 1e-3  # every place gets this share of the largest value, and keeps a chance
_SENSITIVITY_EXPONENT = 1.5  # above 1, it favours the most sensitive places more


def sensitivity_weights(painter: Painter, gradients: np.ndarray) -> np.ndarray:
    """Returns a weight for each place, by the size of one or more flat gradients around it."""
    scaled = gradients.reshape(-1, *painter.clean.shape) / max(np.abs(gradients).max(), 1e-30)
    power = gaussian_filter(np.square(scaled).sum(axis=(0, 3)), _SENSITIVITY_BLUR)
    by_place = window_sums(np.sqrt(power) + _SENSITIVITY_FLOOR, painter.side).ravel()
    return painter.uniform_weights * by_place**_SENSITIVITY_EXPONENT


def screen_squares(
    painter: Painter, gradients_at: GradientsAt, kept: Squares, place_weights: np.ndarray
) -> Asking[Squares]:
    """Returns strong squares to paint beside those that are `kept`, with the best first.

    They are usually more than the painter has room for. Their places are drawn by `place_weights`.
    """
    image_counts = _PIXEL_IMAGES_BY_ROUND if painter.side == 1 else _PATCH_IMAGES_BY_ROUND
    group_sizes = _group_sizes(painter, painter.count - len(kept.places), len(image_counts))
    # Each group of squares is rated on one image.
    groups = [
        painter.random_squares(place_weights, group_sizes[0], kept.places)
        for _ in range(image_counts[0])
    ]
    # A round deals its best squares to the next one's images, and the last round to the result.
    next_image_counts = (*image_counts[1:], 1)
    next_group_sizes = (*group_sizes[1:], group_sizes[-1])
    earlier_ratings = None
    for image_count, group_size in zip(next_image_counts, next_group_sizes, strict=True):
        pool, ratings = yield from _rate_and_improve(painter, gradients_at, kept, groups)
        if earlier_ratings is not None:
            ratings = ratings + _EARLIER_RATING_WEIGHT * (earlier_ratings - ratings)
        dealt = _deal_best(painter, pool, ratings, image_count, group_size)
        groups = [pool.only(indices) for indices in dealt]
        earlier_ratings = ratings[np.concatenate(dealt)]
    return groups[0]


def _group_sizes(painter: Painter, wanted: int, rounds: int) -> np.ndarray:
    """Returns the number of squares on one image in each round, which falls geometrically."""
    squares_across = math.sqrt(math.prod(painter.clean.shape[:2])) / painter.side
    first = max(squares_across, _FIRST_ROUND_SURPLUS * wanted)
    last = max(_LAST_ROUND_SURPLUS * wanted, min(_MIN_FINALISTS, first / _MIN_REDUCTION))
    return np.geomspace(first, last, rounds).round().astype(int)


def _rate_and_improve(
    painter: Painter, gradients_at: GradientsAt, kept: Squares, groups: list[Squares]
) -> Asking[tuple[Squares, np.ndarray]]:
    """Takes one gradient for each group, on an image where that group is half painted.

    Returns the squares of all groups after a step of their colours, and each one's linear gain.
    """
    base = painter.paint(kept)
    halfway = np.array([(base + painter.paint(kept.joined(group))) / 2 for group in groups])
    gradients = yield from gradients_at(halfway)
    gains = []
    improved = []
    for group, gradient in zip(groups, gradients, strict=True):
        gains.append(painter.linear_gains(group, gradient))
        improved.append(painter.stepped(group, gradient, _COLOUR_STEP))
    return painter.no_squares.joined(*improved), np.concatenate(gains)


def _deal_best(
    painter: Painter, pool: Squares, ratings: np.ndarray, group_count: int, group_size: int
) -> list[np.ndarray]:
    """Deals the pool to some groups in turn, from the best square on, and returns their indices.

    A square that overlaps a better one of its group is dropped.
    """
    ranked = np.argsort(-ratings, kind="stable")
    groups = []
    for first in range(group_count):
        indices = ranked[first::group_count]
        disjoint = indices[painter.are_disjoint(pool.places[indices])]
        groups.append(disjoint[:group_size])
    return groups
