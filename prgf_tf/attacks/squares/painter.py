"""Represents a sparse perturbation as squares that are painted on the clean image.

An attack on pixels paints several squares of side 1, and an attack with a patch paints one larger
square. This module has the ways to draw, rate and edit such squares that the attacks share.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prgf_tf.core.problem import Problem
from prgf_tf.core.sparse_threat import SparseThreat, change_to_extremes, window_index, window_sums

# A value becomes 0 or 1 with odds of (distance from the clean value + offset) ** exponent.
_CONTRAST_EXPONENT = 3  # colours far from the image's do most
_CONTRAST_OFFSET = 0.2  # leaves the nearer extreme a chance
_MIN_MASK_OVERLAP = 0.25  # places with less of the largest overlap are drawn only as a last resort
_UNCHANGED_PIXEL_WEIGHT = 1e-6  # so small that such pixels only fill up what changed ones leave
_SIDE_PER_SHIFT = 4  # a square may move by one pixel, and one more for so many pixels of its side


class Squares(NamedTuple):
    """Holds N squares of one size.

    Attributes:
        places: The N top left corners, as flat indices into the result of `window_sums`.
        colours: Their pixels, as N×side×side×C.
    """

    places: np.ndarray
    colours: np.ndarray

    def only(self, chosen: np.ndarray) -> "Squares":
        """Returns the squares that an array of indices or booleans selects."""
        return Squares(self.places[chosen], self.colours[chosen])

    def joined(self, *others: "Squares") -> "Squares":
        """Returns these squares followed by the others."""
        groups = (self, *others)
        places = np.concatenate([group.places for group in groups])
        colours = np.concatenate([group.colours for group in groups])
        return Squares(places, colours)


class Painter:
    """Draws, rates and edits the squares that one ε allows on one image.

    Points and gradients are flat. No method changes the squares that it is given.

    Attributes:
        clean: The clean image, as H×W×C.
        count: The number of squares that ε and the mask allow.
        side: Their side in pixels.
        uniform_weights: A weight for each place. All are equal without a mask, and with one they
            follow the overlap with it.
        no_squares: An empty `Squares` of the right shape.
    """

    def __init__(self, problem: Problem, epsilon: float) -> None:
        threat = problem.plan.threat
        assert isinstance(threat, SparseThreat)
        self.clean = problem.image
        self.rng = problem.rng
        self._ball = replace(problem.ball, epsilon=epsilon)
        count, self.side = threat.layout(epsilon, self.clean.shape[2])

        overlaps = window_sums(problem.mask.astype(np.float32), self.side)  # in pixels
        self._corners = np.indices(overlaps.shape).reshape(2, -1)  # each place's row and column
        self._touches_mask = overlaps.ravel() > 0.5
        overlaps_well = overlaps > _MIN_MASK_OVERLAP * overlaps.max()
        self.uniform_weights = np.where(overlaps_well, overlaps, 0).ravel()
        self.count = min(count, int(self._touches_mask.sum()))
        self.no_squares = self._cut_squares(self.clean, np.zeros(0, int))

    # Painting and rating.

    def paint(self, squares: Squares) -> np.ndarray:
        """Returns the flat image with the squares painted on it."""
        image = self.clean.copy()
        image[window_index(squares.places, self.side, image.shape)] = squares.colours
        return image.ravel()

    def paint_within_threat(self, squares: Squares) -> np.ndarray:
        """Paints the squares, and projects the image if the threat limits colours, as ℓ1 does."""
        point = self.paint(squares)
        if self._ball.threat.kind == "squares":
            return point
        return self._ball.project_on_host(point)

    def values_under(self, values: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Returns the N×side×side×C parts of an image or gradient that squares there cover."""
        return values.reshape(self.clean.shape)[window_index(places, self.side, self.clean.shape)]

    def linear_gains(self, squares: Squares, gradient: np.ndarray) -> np.ndarray:
        """Returns what each square would add to a linear function with this gradient."""
        changes = squares.colours - self.values_under(self.clean, squares.places)
        return (changes * self.values_under(gradient, squares.places)).sum(axis=(1, 2, 3))

    def are_disjoint(self, places: np.ndarray) -> np.ndarray:
        """Returns for each place whether its square overlaps none of the earlier ones."""
        if self.side == 1:
            _, first_occurrences = np.unique(places, return_index=True)
            return np.isin(np.arange(len(places)), first_occurrences)
        corners = self._corners[:, places]
        distances = np.abs(corners[:, :, None] - corners[:, None]).max(axis=0)
        overlaps_earlier = np.tril(distances < self.side, -1)
        return ~overlaps_earlier.any(axis=1)

    # Choosing new squares.

    def best_squares(self, point: np.ndarray, gradient: np.ndarray) -> Squares:
        """Returns the `count` squares of a point that matter most, by the gradient there.

        Where the point has too few changed pixels, others fill the squares up, in the extreme
        colours that the gradient favours.
        """
        image = point.reshape(self.clean.shape)
        gradient = gradient.reshape(self.clean.shape)
        is_changed = (image != self.clean).any(axis=2, keepdims=True)
        changes = np.where(is_changed, image - self.clean, change_to_extremes(gradient, self.clean))
        pixel_weights = np.where(is_changed[..., 0], 1, _UNCHANGED_PIXEL_WEIGHT)
        pixel_effects = np.abs(np.vecdot(gradient, changes)) * pixel_weights
        effects = window_sums(pixel_effects, self.side).ravel()
        scores = np.where(self._touches_mask, effects, -np.inf)
        places = np.argpartition(-scores, self.count - 1)[: self.count]
        return self._cut_squares((self.clean + changes).clip(0, 1), places)

    def random_squares(self, weights: np.ndarray, count: int, taken: np.ndarray) -> Squares:
        """Draws up to `count` squares in extreme colours, mostly far from the image's own.

        Places are drawn by their `weights`. No square overlaps another or one at the `taken`
        places, so there may be fewer than `count`.
        """
        # Taking the highest log-weights after adding Gumbel noise samples without replacement.
        scores = np.log(weights.clip(1e-30)) + self.rng.gumbel(size=len(weights))
        scores[~self._touches_mask] = -np.inf
        places = self._best_disjoint_places(scores, count, taken)

        clean = self.values_under(self.clean, places)
        odds_of_one = (1 - clean + _CONTRAST_OFFSET) ** _CONTRAST_EXPONENT
        odds_of_zero = (clean + _CONTRAST_OFFSET) ** _CONTRAST_EXPONENT
        is_one = self.rng.random(clean.shape) * (odds_of_one + odds_of_zero) < odds_of_one
        return Squares(places, is_one.astype(np.float32))

    # Editing squares.

    def stepped(self, squares: Squares, gradient: np.ndarray, length: float) -> Squares:
        """Returns the squares after a step of their colours along the gradient.

        The values that are not held at 0 or 1 move by `length` on average, before clipping.
        """
        slopes = self.values_under(gradient, squares.places).astype(np.float64)
        can_move = np.where(slopes > 0, squares.colours < 1, squares.colours > 0)
        slopes[~can_move] = 0
        mean_slope = np.abs(slopes).sum() / max(np.count_nonzero(slopes), 1)
        colours = squares.colours + length * slopes / max(mean_slope, 1e-300)
        return Squares(squares.places, colours.clip(0, 1).astype(np.float32))

    def shifted(self, squares: Squares) -> Squares:
        """Returns the squares with a random one moved a little, if it has room."""
        index = self.rng.integers(len(squares.places))
        places = squares.places.copy()
        max_shift = 1 + self.side // _SIDE_PER_SHIFT
        is_reachable = self._touches_mask & (self._distances_from(places[index]) <= max_shift)
        is_reachable[places] = False
        if is_reachable.any():
            places[index] = self.rng.choice(np.flatnonzero(is_reachable))
        return Squares(places, squares.colours)

    def recoloured(self, squares: Squares, share: float) -> Squares:
        """Returns the squares with a new extreme colour on that share of a random one's area."""
        colours = squares.colours.copy()
        count, height, width, channels = colours.shape
        side = max(1, int(share**0.5 * min(height, width)))
        index, top, left = self.rng.integers([count, height - side + 1, width - side + 1])
        part = colours[index, top : top + side, left : left + side]
        colour = self.rng.integers(2, size=channels)
        is_unchanged = (part == colour).all()
        part[:] = 1 - colour if is_unchanged else colour
        return Squares(squares.places, colours)

    def flipped(self, squares: Squares) -> Squares:
        """Returns the squares with one random value set to the further end of [0, 1]."""
        colours = squares.colours.copy()
        index = self.rng.integers(colours.size)
        colours.flat[index] = 1 if colours.flat[index] < 0.5 else 0
        return Squares(squares.places, colours)

    def _best_disjoint_places(
        self, scores: np.ndarray, count: int, taken: np.ndarray
    ) -> np.ndarray:
        """Greedily picks up to `count` places whose squares overlap no other, nor a taken one.

        A score of -inf rules a place out. `scores` is overwritten.
        """
        if self.side == 1:
            scores[taken] = -np.inf
            best = np.argpartition(-scores, min(count, len(scores)) - 1)[:count]
            return best[np.isfinite(scores[best])]
        for place in taken:
            scores[self._distances_from(place) < self.side] = -np.inf
        places: list[int] = []
        while len(places) < count and np.isfinite(scores.max()):
            place = int(scores.argmax())
            places.append(place)
            scores[self._distances_from(place) < self.side] = -np.inf
        return np.array(places, int)

    def _distances_from(self, place: int) -> np.ndarray:
        """Returns each place's distance from this one, along the axis where it is larger."""
        return np.abs(self._corners - self._corners[:, place, None]).max(axis=0)

    def _cut_squares(self, image: np.ndarray, places: np.ndarray) -> Squares:
        """Returns squares at these places, with the colours that the image has there."""
        return Squares(places, self.values_under(image, places).astype(np.float32))
