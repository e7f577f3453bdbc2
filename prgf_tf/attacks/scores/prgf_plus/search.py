"""Runs `prgf_plus`, this project's own attack, which no paper describes.

If there are surrogates, the attack follows their gradients for as long as that makes progress. It
then learns the target's gradient from the replies, and alternates between two strategies: large
moves along plane waves, and small probes along a cosine basis.
"""

import itertools
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prgf_tf.attacks.priors.surrogates import SurrogateEnsemble
from prgf_tf.attacks.scores.prgf_plus.basis_search import BasisSearch
from prgf_tf.attacks.scores.prgf_plus.large_images import LargeImageSearch
from prgf_tf.attacks.scores.prgf_plus.search_objective import ObjectiveMode
from prgf_tf.attacks.scores.prgf_plus.small_images import SmallImageSearch
from prgf_tf.attacks.scores.prgf_plus.state import QuerySearchState
from prgf_tf.attacks.scores.prgf_plus.wave_search import WaveSearch
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking
from prgf_tf.core.shapes import is_large

# A strategy has stalled when, over so many queries, it gains no more than such a share of both
# its whole gain and the margin that is still missing.
_WAVE_PATIENCE = 60
_WAVE_MIN_GAIN = 0.05
_BASIS_PATIENCE = 250
_BASIS_MIN_GAIN = 0.03
_DETOUR_PATIENCE_SHARE = 0.3  # maximising something other than the margin gets fewer queries

# The surrogates' gradients enter the belief as a hint, which is renewed while it helps.
_MIN_HINT_CORRELATION = 0.25  # with the target's replies; below it, no more hints are taken
_HINT_INTERVAL_GROWTH = 5  # the first hints come sooner: the n-th lasts n times so many queries
_MAX_HINT_INTERVAL = 25  # queries


def prgf_plus(problem: Problem) -> Asking[None]:
    """Attacks one image, in ℓ2 or ℓ∞."""
    if problem.surrogates:
        state, surrogates = yield from _follow_surrogates(problem)
    else:
        state = QuerySearchState(problem, queries=0)
        surrogates = None
    yield from _AlternatingSearch(state, surrogates).run()


def _follow_surrogates(problem: Problem) -> Asking[tuple[QuerySearchState, SurrogateEnsemble]]:
    """Runs the first stage, and returns only what the second needs.

    The first stage's history is many images large, and is freed when this returns.
    """
    search_class = LargeImageSearch if is_large(problem.plan.shape) else SmallImageSearch
    search = search_class(problem)
    yield from search.run()
    state = QuerySearchState(problem, search.queries)
    best_image = np.reshape(search.current.point, state.clean.shape)
    state.move_to(best_image - state.clean, search.current.logits)
    return state, search.surrogates


class _QueryStrategy(NamedTuple):
    """Describes one way to spend queries, and when to give it up."""

    advance: Callable[[], Asking[None]]  # makes one move, or one round of probes and a move
    patience: int  # the number of queries over which progress is measured
    min_gain: float  # the share that they must gain


class _AlternatingSearch:
    """Runs the second stage, and changes its strategy or its objective whenever it stalls."""

    def __init__(self, state: QuerySearchState, surrogates: SurrogateEnsemble | None) -> None:
        self._state = state
        self._surrogates = surrogates
        self._wave_search = WaveSearch(state)
        self._basis_search = BasisSearch(state)
        self._last_hint_query = 0

    def run(self) -> Asking[None]:
        """Searches until the engine ends the attack."""
        preferred, fallback = yield from self._rank_strategies()
        if self._surrogates is not None:
            yield from self._take_hint()
        # A stall may be the work of misleading scores, so the preferred strategy first gets
        # another objective, and only then does the other strategy take over.
        can_ignore_top = self._state.search_objective.can_ignore_top
        detour: ObjectiveMode = "ignore_top" if can_ignore_top else "reversed"
        phases: list[tuple[_QueryStrategy, ObjectiveMode]] = [
            (preferred, "margin"),
            (preferred, detour),
            (fallback, "margin"),
        ]
        for strategy, mode in itertools.cycle(phases):
            yield from self._run_until_stalled(strategy, mode)

    def _rank_strategies(self) -> Asking[tuple[_QueryStrategy, _QueryStrategy]]:
        """Tests what kind of model the target is, and returns the strategy that suits it first.

        If `--without` leaves only one strategy, it is returned twice.
        """
        waves = _QueryStrategy(self._wave_search.move, _WAVE_PATIENCE, _WAVE_MIN_GAIN)
        basis = _QueryStrategy(self._basis_search.run_round, _BASIS_PATIENCE, _BASIS_MIN_GAIN)
        without = self._state.problem.plan.settings.without
        if "exploration" in without:
            return basis, basis
        seems_robust = yield from self._wave_search.test_target()
        if "survey" in without:
            return waves, waves
        return (basis, waves) if seems_robust else (waves, basis)

    def _run_until_stalled(self, strategy: _QueryStrategy, mode: ObjectiveMode) -> Asking[None]:
        """Runs one phase. Against a target that replies at random, a phase never ends."""
        state = self._state
        search_objective = state.search_objective
        self._set_mode(mode)
        start_value = state.value
        history = deque([(state.queries, state.value)])
        while True:
            yield from strategy.advance()
            if search_objective.scores_mislead and search_objective.mode == "margin":
                self._set_mode("ignore_top")
                # The values of two objectives cannot be compared.
                start_value = state.value
                history = deque([(state.queries, state.value)])
            if self._is_hint_due():
                yield from self._take_hint()

            history.append((state.queries, state.value))
            earlier_queries, earlier_value = history[0]
            if state.queries - earlier_queries >= self._patience(strategy):
                history.popleft()
                missing_margin = -float(state.problem.objective.margin(state.logits))
                needed_gain = strategy.min_gain * min(state.value - start_value, missing_margin)
                if state.value - earlier_value <= needed_gain and not state.is_noisy:
                    return

    def _patience(self, strategy: _QueryStrategy) -> float:
        """Returns the number of queries over which the current phase must make progress."""
        search_objective = self._state.search_objective
        if search_objective.mode == "margin" or search_objective.scores_mislead:
            return strategy.patience
        return strategy.patience * _DETOUR_PATIENCE_SHARE

    def _set_mode(self, mode: ObjectiveMode) -> None:
        """Changes the objective, but ignores the top score for as long as that misleads."""
        state = self._state
        search_objective = state.search_objective
        search_objective.mode = "ignore_top" if search_objective.scores_mislead else mode
        state.move_to(state.perturbation, state.logits)  # computes the value in the new mode

    def _is_hint_due(self) -> bool:
        """Returns whether the last hint is old, and hints have agreed with the target so far."""
        belief = self._state.belief
        interval = min(_MAX_HINT_INTERVAL, _HINT_INTERVAL_GROWTH * belief.hint_count)
        is_old = self._state.queries - self._last_hint_query >= interval
        return is_old and belief.hint_correlation > _MIN_HINT_CORRELATION

    def _take_hint(self) -> Asking[None]:
        """Gives the belief the surrogates' gradient of each tracked class's margin."""
        assert self._surrogates is not None
        state = self._state
        grid = state.grid
        classes = state.search_objective.classes
        class_weights = np.zeros((len(classes), state.problem.classes))
        class_weights[np.arange(len(classes)), classes] = 1
        class_weights[:, state.problem.objective.anchor] = -1

        image = (state.clean + state.perturbation).ravel()
        gradients = yield from self._surrogates.mean_gradients(image, class_weights)
        spectra = [
            grid.to_spectrum(grid.shrink(gradient.reshape(state.clean.shape), grid.whole))
            for gradient in gradients
        ]
        state.belief.add_hint(np.array(spectra))
        self._last_hint_query = state.queries
