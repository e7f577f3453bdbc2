"""Lets the surrogates propose pixels and patches for `prgf_sparse`.

As in the PRGF paper, the prior counts as much as it proves to be worth. Each query shows the cosine
between the change of the target's logits and the change that a surrogate predicted, and the
mean of a surrogate's cosines gives its *trust*. The surrogates' share of the proposals follows the
trust of the best one.

A *square* is one changed pixel, or the patch. A *screening* rates many random squares by the
surrogates' gradients, and keeps the strongest (see `screening.py`).
"""

from collections import deque
from functools import partial

import numpy as np
from scipy.special import softmax

from prgf_tf.attacks.squares.painter import Squares
from prgf_tf.attacks.squares.random_search import Candidate, RandomSearch, exploration_rate
from prgf_tf.attacks.squares.screening import screen_squares, sensitivity_weights
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, SurrogateGradient, SurrogateLogits
from prgf_tf.core.shapes import is_large, unit_rows

_TOP_CLASSES = 10  # the highest classes, on which the changes of the logits are compared
_NO_TRUST_COSINE = 0.1  # a surrogate with this mean cosine is useless
_FULL_TRUST_COSINE = 0.4  # a surrogate with this mean cosine is trusted fully
_INITIAL_COMPARISONS = 2  # a surrogate starts fully trusted, as if by so many queries
_TRUST_FLOOR = 0.01  # adding this keeps the weighted mean defined if no surrogate is trusted

_MIN_PROPOSAL_SHARE = 0.03  # untrusted surrogates keep this share, and can earn trust again
_MAX_PROPOSAL_SHARE = 0.9  # even full trust leaves some proposals to the random search
# Late proposals seldom repay the surrogates' time, which is much longer on large images.
_FULL_SHARE_QUERIES = 150  # after so many queries, the share falls
_LARGE_IMAGE_FULL_SHARE_QUERIES = 40
_RANKED_PROPOSALS = 5  # the surrogates choose the best of so many random proposals
_LARGE_IMAGE_RANKED_PROPOSALS = 2

_SCREENING_PROBABILITY = 0.4  # the chance that a proposal comes from a screening
_PROPOSALS_PER_SCREENING = 4  # these share the cost of its gradients
_COLOUR_STEP_PROBABILITY = 0.3  # the chance that any other one is a gradient step on the colours
_COLOUR_STEP = 0.8  # the mean change of a value in such a step
_STEPPED_SHARE_RANGE = (0.1, 0.7)  # it moves a random share of the values, so that steps differ
_MARGIN_SHARPNESS = 0.5  # the maximum over the classes is very soft, so that many count


class SurrogateProposer:
    """Proposes changes of a random search's current squares, with the surrogates' help.

    A proposal has new squares from a screening, or colours that follow the gradient, or is the best
    of a few random proposals by the surrogates' prediction. None of this costs a query.
    """

    def __init__(self, problem: Problem, search: RandomSearch) -> None:
        self._problem = problem
        self._rng = problem.rng
        self._search = search
        self._painter = search.painter
        if is_large(problem.plan.shape):
            self._full_share_queries = _LARGE_IMAGE_FULL_SHARE_QUERIES
            self._ranked_proposals = _LARGE_IMAGE_RANKED_PROPOSALS
        else:
            self._full_share_queries = _FULL_SHARE_QUERIES
            self._ranked_proposals = _RANKED_PROPOSALS

        # A target with top-k replies has real scores for only that many classes.
        scored_classes = np.argsort(-search.current.logits)[: problem.objective.top_k]
        self._top_classes = scored_classes[:_TOP_CLASSES]
        self._cosine_sums = np.full(problem.surrogates, _INITIAL_COMPARISONS * _FULL_TRUST_COSINE)
        self._comparisons = _INITIAL_COMPARISONS

        self._place_weights = self._painter.uniform_weights
        # The last gradient is kept with its candidate, and reused until the search moves on.
        self._last_gradient: tuple[Candidate, np.ndarray] | None = None
        # Each entry has the indices of the current squares to replace, and their replacements.
        self._screened: deque[tuple[np.ndarray, Squares]] = deque()

    @classmethod
    def create(cls, problem: Problem, search: RandomSearch) -> Asking["SurrogateProposer"]:
        """Returns a proposer that prefers the places where the clean image's gradient is large."""
        proposer = cls(problem, search)
        clean_gradient = yield from proposer._margin_gradients(problem.ball.center[None])
        proposer._place_weights = sensitivity_weights(search.painter, clean_gradient)
        return proposer

    @property
    def trust(self) -> np.ndarray:
        """How far each surrogate can be trusted, from 0 to 1."""
        mean_cosines = self._cosine_sums / self._comparisons
        return np.interp(mean_cosines, [_NO_TRUST_COSINE, _FULL_TRUST_COSINE], [0, 1])

    def proposal_probability(self, query: int) -> float:
        """Returns the chance that the surrogates make the proposal for the query of this number."""
        if query == 0:
            return 1
        share = max(_MIN_PROPOSAL_SHARE, _MAX_PROPOSAL_SHARE * self.trust.max())
        return share * min(1, self._full_share_queries / query)

    def propose(self, query: int) -> Asking[tuple[Squares, np.ndarray]]:
        """Returns squares to query, and the surrogates×classes logits for their image."""
        current = self._search.current
        if current.surrogate_logits is None:
            (current.surrogate_logits,) = yield from self._surrogate_logits([current.squares])
        choices = yield from self._draw_choices(query)
        logits = yield from self._surrogate_logits(choices)
        predicted_changes = self._mean_by_trust(logits - current.surrogate_logits)
        best = self._problem.objective.loss(current.logits + predicted_changes).argmax()
        return choices[best], logits[best]

    def update_trust(self, new: Candidate) -> None:
        """Compares the target's reply to a proposal with the surrogates' predictions.

        Call it before the search takes in `new`, while its current candidate is still the old one.
        """
        if "trust" in self._problem.plan.settings.without:
            return
        old = self._search.current
        assert new.surrogate_logits is not None and old.surrogate_logits is not None
        changes = np.vstack([new.logits - old.logits, new.surrogate_logits - old.surrogate_logits])
        changes = changes[:, self._top_classes]
        actual, *predicted = unit_rows(changes - changes.mean(axis=1, keepdims=True))
        self._cosine_sums = self._cosine_sums + np.array(predicted) @ actual
        self._comparisons += 1

    def _draw_choices(self, query: int) -> Asking[list[Squares]]:
        """Returns one proposal that is made from gradients, or else a few random ones."""
        squares = None
        if query == 0:
            squares = yield from self._screen_all_squares()
        elif self._rng.random() < self._screening_probability(query):
            squares = yield from self._next_screened(query)
        elif self._rng.random() <= _COLOUR_STEP_PROBABILITY:
            squares = yield from self._step_colours()
        if squares is not None:
            return [squares]
        count = self._ranked_proposals
        return [self._search.propose(query, self._place_weights) for _ in range(count)]

    def _screening_probability(self, query: int) -> float:
        if self._painter.side == 1:
            return _SCREENING_PROBABILITY
        # Screening moves a patch to a new place, which the search tries less often as it goes on.
        return _SCREENING_PROBABILITY * exploration_rate(query)

    def _screen_all_squares(self) -> Asking[Squares | None]:
        """Returns a whole first set of squares, or None if the screening finds too few."""
        painter = self._painter
        found = yield from screen_squares(
            painter, self._margin_gradients, painter.no_squares, self._place_weights
        )
        if len(found.places) < painter.count:
            return None
        return found.only(np.arange(painter.count))

    def _next_screened(self, query: int) -> Asking[Squares | None]:
        """Returns the current squares with screened ones in place of the weakest, if any fit."""
        if not self._screened:
            yield from self._screen_replacements(query)
        while self._screened:
            indices, replacements = self._screened.popleft()
            squares = self._search.with_replaced(indices, replacements)
            # The current squares may have changed since the screening.
            if self._painter.are_disjoint(squares.places).all():
                return squares
        return None

    def _screen_replacements(self, query: int) -> Asking[None]:
        """Runs one screening, and queues several sets of replacements for the weakest squares."""
        search = self._search
        count = search.swap_count(query)
        weakest = search.weakest_indices(count)
        kept = search.current.squares.only(np.setdiff1d(np.arange(self._painter.count), weakest))
        class_noise = self._rng.gumbel(size=len(search.current.logits))
        gradients_at = partial(self._margin_gradients, class_noise=class_noise)
        found = yield from screen_squares(self._painter, gradients_at, kept, self._place_weights)
        set_count = min(_PROPOSALS_PER_SCREENING, len(found.places) // count)
        for indices in np.arange(set_count * count).reshape(-1, count):
            self._screened.append((weakest, found.only(indices)))

    def _step_colours(self) -> Asking[Squares | None]:
        """Moves some of the current colours along the gradient. Returns None if none can move."""
        current = self._search.current
        if self._last_gradient is None or self._last_gradient[0] is not current:
            point = self._painter.paint_within_threat(current.squares)
            (gradient,) = yield from self._margin_gradients(point[None])
            self._last_gradient = (current, gradient)
        _, gradient = self._last_gradient

        draws = self._rng.random(gradient.shape, np.float32)
        is_stepped = draws < self._rng.uniform(*_STEPPED_SHARE_RANGE)
        partial_gradient = np.where(is_stepped, gradient, 0)
        squares = self._painter.stepped(current.squares, partial_gradient, _COLOUR_STEP)
        if np.array_equal(squares.colours, current.squares.colours):
            return None
        return squares

    def _surrogate_logits(self, choices: list[Squares]) -> Asking[np.ndarray]:
        """Returns the logits for each choice's image, as choices×surrogates×classes."""
        points = np.array([self._painter.paint_within_threat(squares) for squares in choices])
        reply = yield SurrogateLogits(points)
        return reply.logits

    def _margin_gradients(
        self, points: np.ndarray, class_noise: np.ndarray | float = 0.0
    ) -> Asking[np.ndarray]:
        """Returns the surrogates' mean gradients of the margin at N×D points.

        The classes are weighted by their current margins on the target. `class_noise` is added to
        the logarithms of those weights, so that other classes get their turn.
        """
        objective = self._problem.objective
        margins = objective.class_margins(self._search.current.logits)
        weights = softmax(_MARGIN_SHARPNESS * margins + class_noise)
        # The anchor is the label, or the target class if there is one. Margins are relative to it.
        weights[objective.anchor] = -1
        class_weights = np.tile(objective.sign * weights, (len(points), 1))
        reply = yield SurrogateGradient.linear(points, class_weights)
        return self._mean_by_trust(np.asarray(reply.values))

    def _mean_by_trust(self, values: np.ndarray) -> np.ndarray:
        """Averages a points×surrogates×values array over the surrogates, weighted by trust."""
        weights = (self.trust + _TRUST_FLOOR).astype(np.float32)
        return np.einsum("psv,s->pv", values, weights / weights.sum())
