"""Implements the random search of `prgf_sparse`, over a few pixels or over one patch.

Unlike Sparse-RS, it favours colours far from the image's, replaces the weakest pixel rather than
any, and tries small shifts. A patch gains much when its colours are refined, so a new place must
not be judged beside a refined one: each place keeps its best patch, and the most promising goes on.
"""

import hashlib
import math
from dataclasses import dataclass

import numpy as np

from prgf_tf.attacks.squares.painter import Painter, Squares
from prgf_tf.core.problem import Problem

# These tune the search for pixels.
_SWAP_PROBABILITY = 0.7  # the chance of replacing a single pixel rather than editing one
_PIXEL_SHIFT_PROBABILITY = 0.5  # such an edit moves the pixel, or else recolours it
_INITIAL_SWAP_SHARE = 0.3  # the share of the pixels that an early proposal replaces
_SWAP_DECAY_QUERIES = 10  # that share falls with the root of the queries, on this scale
_IMPORTANCE_RATE = 0.2  # how far a failed replacement moves the estimate of a pixel's importance

# These tune the search for a patch.
_INITIAL_NEW_PATCHES = 8  # the first queries try nothing but new patches
_EXPLORATION_HALVING_QUERIES = 60  # after so many, new places are tried half as often
_NEW_PATCH_PROBABILITY = 0.7  # this is the first chance; it falls with `exploration_rate`
_JUMP_PROBABILITY = 0.2  # this share of the other proposals moves the patch to anywhere
_PATCH_SHIFT_PROBABILITY = 0.35  # this share moves it a little, and falls likewise
_FLIP_PROBABILITY = 0.5  # the chance that recolouring a refined patch changes just one value
_INITIAL_RECOLOUR_SHARE = 0.4  # the share of the patch that an early proposal recolours
_RECOLOUR_DECAY_QUERIES = 8  # that share falls with the queries, on this scale
_RECOLOUR_DECAY_EXPONENT = 0.8
_REFINEMENT_BONUS = 0.7  # refining is expected to add this share to a new patch's gain
_REFINEMENTS_PER_VALUE = 0.8  # most of that comes within so many tries for each of its values
_REFINEMENT_KEPT_BY_MOVE = 0.5  # a moved patch still counts as refined by this share of its tries


@dataclass
class Candidate:
    """Holds squares that have been queried, with the target's logits and loss for them.

    Attributes:
        surrogate_logits: The surrogates' logits for the same image, as surrogates×classes, if they
            have been computed.
        refinements: The number of tries that have gone into improving a patch at its place.
    """

    squares: Squares
    logits: np.ndarray
    loss: float
    surrogate_logits: np.ndarray | None = None
    refinements: float = 0


class RandomSearch:
    """Proposes random changes of the current squares, and learns from the target's replies.

    Attributes:
        current: The candidate that proposals start from. It has the highest loss among pixels, and
            the highest expected gain among patches.
    """

    def __init__(self, problem: Problem) -> None:
        self.painter = Painter(problem, problem.epsilon)
        self.current = Candidate(self.painter.no_squares, problem.start.logits, -np.inf)
        self._rng = problem.rng
        self._clean_loss = problem.start.loss
        self._proposal_hashes: set[bytes] = set()
        self._best_patch_by_place: dict[int, Candidate] = {}
        # This estimates how much of the loss would be lost by replacing each pixel.
        self._importance = np.zeros(self.painter.count)

    def register_if_new(self, squares: Squares) -> bool:
        """Remembers a proposal, and returns whether it is the first of its kind.

        A repeat counts as a failed try to refine the current candidate.
        """
        key = hashlib.sha1(squares.places.tobytes() + squares.colours.tobytes()).digest()
        if key in self._proposal_hashes:
            self.current.refinements += 1
            return False
        self._proposal_hashes.add(key)
        return True

    def propose(self, query: int, place_weights: np.ndarray) -> Squares:
        """Returns squares for the query with this number. New places follow `place_weights`."""
        painter = self.painter
        places = self.current.squares.places
        if len(places) == 0:
            return painter.random_squares(place_weights, painter.count, taken=places)
        if painter.side == 1:
            return self._propose_pixels(query, place_weights)
        return self._propose_patch(query, place_weights)

    def _propose_pixels(self, query: int, place_weights: np.ndarray) -> Squares:
        """Replaces the weakest pixels by new ones, or else moves or recolours a single pixel."""
        painter = self.painter
        squares = self.current.squares
        count = self.swap_count(query)
        if count > 1 or self._rng.random() < _SWAP_PROBABILITY:
            new = painter.random_squares(place_weights, count, taken=squares.places)
            if len(new.places) > 0:
                return self.with_replaced(self.weakest_indices(len(new.places)), new)
        if self._rng.random() < _PIXEL_SHIFT_PROBABILITY:
            return painter.shifted(squares)
        return painter.recoloured(squares, share=1)

    def _propose_patch(self, query: int, place_weights: np.ndarray) -> Squares:
        """Returns a new patch, the current one at another place, or it with other colours."""
        painter = self.painter
        patch = self.current.squares
        exploration = exploration_rate(query)
        move_draw = self._rng.random()
        is_early = query < _INITIAL_NEW_PATCHES
        if is_early or self._rng.random() < _NEW_PATCH_PROBABILITY * exploration:
            return self._random_patch(place_weights)
        if move_draw < _JUMP_PROBABILITY:
            return Squares(self._random_patch(place_weights).places, patch.colours)
        if move_draw < _JUMP_PROBABILITY + _PATCH_SHIFT_PROBABILITY * exploration:
            return painter.shifted(patch)

        refined_share = min(1, self.current.refinements / patch.colours.size)
        if self._rng.random() < _FLIP_PROBABILITY * refined_share:
            return painter.flipped(patch)
        decay = (1 + query / _RECOLOUR_DECAY_QUERIES) ** _RECOLOUR_DECAY_EXPONENT
        return painter.recoloured(patch, _INITIAL_RECOLOUR_SHARE / decay)

    def _random_patch(self, place_weights: np.ndarray) -> Squares:
        return self.painter.random_squares(place_weights, 1, taken=self.painter.no_squares.places)

    def swap_count(self, query: int) -> int:
        """Returns how many squares the proposal for this query replaces."""
        decay = (1 + query / _SWAP_DECAY_QUERIES) ** 0.5
        return max(1, int(_INITIAL_SWAP_SHARE * self.painter.count / decay))

    def weakest_indices(self, count: int) -> np.ndarray:
        """Draws the indices of `count` current squares, and prefers the least important."""
        noise = self._rng.gumbel(size=len(self._importance))
        return np.argsort(self._importance / (self._importance.std() + 1e-30) + noise)[:count]

    def with_replaced(self, indices: np.ndarray, new: Squares) -> Squares:
        """Returns a copy of the current squares, with the new ones at these indices."""
        places = self.current.squares.places.copy()
        colours = self.current.squares.colours.copy()
        places[indices] = new.places
        colours[indices] = new.colours
        return Squares(places, colours)

    def update(self, new: Candidate) -> None:
        """Takes in a queried proposal, which may become the current candidate."""
        if self.painter.side == 1:
            self._update_pixels(new)
        else:
            self._update_patch(new)

    def _update_pixels(self, new: Candidate) -> None:
        gain = new.loss - self.current.loss
        if np.isfinite(gain):  # the first candidate has nothing to be compared with
            self._update_importance(new.squares.places != self.current.squares.places, gain)
        if gain > 0:
            self.current = new

    def _update_importance(self, is_replaced: np.ndarray, gain: float) -> None:
        """Shares a proposal's gain among the pixels that it replaced."""
        if not is_replaced.any():
            return
        gain_per_pixel = gain / is_replaced.sum()
        if gain > 0:  # the new pixels stay, and are worth that much more than the old
            self._importance[is_replaced] += gain_per_pixel
        else:  # the old pixels stay, and the loss without them is a sample of their importance
            errors = -gain_per_pixel - self._importance[is_replaced]
            self._importance[is_replaced] += _IMPORTANCE_RATE * errors

    def _update_patch(self, new: Candidate) -> None:
        current = self.current
        if np.array_equal(new.squares.places, current.squares.places):
            current.refinements += 1
        elif np.array_equal(new.squares.colours, current.squares.colours):
            new.refinements = _REFINEMENT_KEPT_BY_MOVE * current.refinements

        place = int(new.squares.places[0])
        best_here = self._best_patch_by_place.setdefault(place, new)
        if new.loss > best_here.loss:
            new.refinements = best_here.refinements
            self._best_patch_by_place[place] = new
        self.current = max(self._best_patch_by_place.values(), key=self._expected_gain)

    def _expected_gain(self, patch: Candidate) -> float:
        """Returns a patch's gain over the clean image, plus what refining is expected to add."""
        refinements_needed = _REFINEMENTS_PER_VALUE * patch.squares.colours.size
        unrefined_share = math.exp(-patch.refinements / refinements_needed)
        gain = patch.loss - self._clean_loss
        return gain + _REFINEMENT_BONUS * unrefined_share * abs(gain)


def exploration_rate(query: int) -> float:
    """Returns how readily a patch tries new places, which falls from 1 toward 0."""
    return _EXPLORATION_HALVING_QUERIES / (_EXPLORATION_HALVING_QUERIES + query)
