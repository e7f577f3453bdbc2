"""Implements the strategy of `prgf_plus` for a target that is far from linear within the ball.

Such a model responds far more to one strong pattern than to many faint ones. So each query puts a
plane wave into a window at full strength, mixed with the gradient that has been learned so far. In
ℓ2, some moves are those of Square Attack, since some models are more sensitive to a few spots.
"""

import math

import numpy as np

from prgf_tf.attacks.priors.dct_grid import Window
from prgf_tf.attacks.priors.waves import LONG, MEDIUM, SHORT, WaveBand, WaveSampler
from prgf_tf.attacks.scores.prgf_plus.state import QuerySearchState
from prgf_tf.attacks.scores.square import L2SquareProposer
from prgf_tf.core.requests import Asking

_LONG_GREY = WaveBand(LONG, is_coloured=False)
_SHORT_GREY = WaveBand(SHORT, is_coloured=False)
# The target is first tested with these waves, each over the whole image.
_TEST_BANDS = (
    _SHORT_GREY,
    _SHORT_GREY,
    _SHORT_GREY,
    WaveBand(MEDIUM, is_coloured=True),
    WaveBand(MEDIUM, is_coloured=False),
    WaveBand(SHORT, is_coloured=True),
    WaveBand(LONG, is_coloured=True),
    _SHORT_GREY,
    _LONG_GREY,
    _LONG_GREY,
)
_SPOT_TEST_INDICES = (1, 4)  # a pattern of spots is also tested before each of these waves
_ROBUST_MIN_SMOOTHNESS = 0.5  # a robust model's response to long waves, against short ones
_ROBUST_MAX_RESPONSE = 0.075  # its mean response, against the widest tracked margin

# Windows start large and shrink, as a share of the image's area.
_INITIAL_AREA = 0.45
_AREA_DECAY_MOVES = 15  # the number of moves on whose scale they shrink
_AREA_DECAY_EXPONENT = 0.5
_MAX_AREA_DIVISOR = {"l2": 1.0, "linf": 6.0}  # a window is up to so many times smaller, at random
_NOISY_MIN_AREA = 0.15  # a smaller move would drown in a noisy target's replies
_WINDOW_CANDIDATES = 8  # the most promising of so many random windows is used

# In ℓ2, steps shrink too, in units of ε.
_INITIAL_STEP = 0.5
_STEP_DECAY_MOVES = 30
_MIN_STEP = 0.12
_NOISY_MIN_STEP = 0.35  # a shorter step would drown in a noisy target's replies

_WAVE_WEIGHT = {"l2": 1.0, "linf": 0.7}  # the wave's length, against the belief's uncertainty
_PRIOR_UPDATE_INTERVAL = 3  # moves between updates of the belief's prior variances

_SPOT_PROBABILITY = 0.3  # the share of the moves in ℓ2 that are Square's
_FAVOURED_SPOT_PROBABILITY = 0.7  # that share if spots did best in the first test
_SPOT_AREA = 0.22  # a spot covers this share of the area of a wave's window


class WaveSearch:
    """Moves the shared state by large changes within random windows, at one query a move."""

    def __init__(self, state: QuerySearchState) -> None:
        self._state = state
        self._grid = state.grid
        self._norm = state.problem.ball.threat.name
        self._waves = WaveSampler(state.grid, state.belief.salience, state.rng)
        self._spots = L2SquareProposer(state.problem)
        self._uses_spots = state.is_l2 and "spots" not in state.problem.plan.settings.without
        self._spot_probability = _SPOT_PROBABILITY
        self._moves = 0

    def test_target(self) -> Asking[bool]:
        """Tries waves over the whole image, and returns whether the target seems robust.

        One of these often fools an ordinary model at once. Otherwise the state moves to the best
        perturbation so far, and the responses become the prior for choosing later waves.
        """
        state = self._state
        trials = [(state.perturbation, state.logits)]
        spot_trials = []
        state.move_to_clean_image()
        squared_responses: dict[WaveBand, list[float]] = {band: [] for band in self._waves.bands}
        bands = [band for band in _TEST_BANDS if band in self._waves.bands]  # grey has no colours
        for index, band in enumerate(bands):
            if self._uses_spots and index in _SPOT_TEST_INDICES:
                spot_trial = yield from state.query(self._spots.initial_perturbation())
                spot_trials.append(spot_trial)
            perturbation, logits = yield from state.query(self._full_strength_wave(band))
            trials.append((perturbation, logits))
            margin_changes = state.search_objective.margins(logits) - state.margins
            squared_responses[band].append(float(np.square(margin_changes).mean()))

        responses = {
            band: math.sqrt(np.mean(squares)) for band, squares in squared_responses.items()
        }
        seems_robust = _responds_like_robust_model(responses, state.margins)
        best_perturbation, best_logits = max(
            trials + spot_trials, key=lambda trial: state.search_objective.value(trial[1])
        )
        state.move_to(best_perturbation, best_logits)
        if any(best_perturbation is spots for spots, _ in spot_trials):
            self._spot_probability = _FAVOURED_SPOT_PROBABILITY
        self._waves.set_prior(responses)
        if not seems_robust:
            state.belief.set_atom_prior(self._waves.log_prior_by_atom())
        return seems_robust

    def _full_strength_wave(self, band: WaveBand) -> np.ndarray:
        """Returns an H×W×C wave over the whole image that uses all of ε."""
        wave = self._grid.enlarge(self._waves.draw(band), self._grid.whole)
        wave = wave / (np.linalg.norm(wave) + 1e-30) if self._state.is_l2 else np.sign(wave)
        return self._state.epsilon * wave

    def move(self) -> Asking[None]:
        """Tries one change of the perturbation."""
        if self._uses_spots and self._state.rng.random() < self._spot_probability:
            yield from self._try_spot()
        else:
            yield from self._try_wave()

    def _try_spot(self) -> Asking[None]:
        """Tries a move of Square Attack, which gathers a part of the perturbation in one spot."""
        state = self._state
        height, width, _ = state.clean.shape
        side = round(math.sqrt(_SPOT_AREA * self._area_share() * height * width))
        self._moves += 1
        yield from state.try_move(self._spots.propose(state.perturbation.copy(), side))

    def _try_wave(self) -> Asking[None]:
        """Tries a guess at the gradient, in which a random wave stands for the unknown part."""
        state = self._state
        belief = state.belief
        band = self._waves.choose_band()
        if self._moves % _PRIOR_UPDATE_INTERVAL == 0:
            belief.update_prior()
        weights = state.search_objective.margin_weights(state.margins)
        mean = self._grid.from_spectrum(belief.mean(weights))
        guess = mean + _WAVE_WEIGHT[self._norm] * belief.uncertainty * self._waves.draw(band)
        perturbation = self._propose_l2(guess, mean) if state.is_l2 else self._propose_linf(guess)

        value_before = state.value
        self._moves += 1
        yield from state.try_move(perturbation)
        self._waves.record_gain(band, state.value - value_before)

    def _propose_linf(self, guess: np.ndarray) -> np.ndarray:
        """Returns the perturbation with one window set to ε times the sign of the guessed cells."""
        state = self._state
        corner = np.float32(state.epsilon) * np.sign(guess)
        expected_gains = ((corner - state.perturbation_cells) * guess).sum(axis=0)
        window = self._choose_window(expected_gains)
        patch = self._grid.enlarge(corner[:, *window], window)
        perturbation = state.perturbation.copy()
        perturbation[self._grid.pixel_window(window)] = patch
        return perturbation

    def _propose_l2(self, guess: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Returns the perturbation after a step along the guess in one window, at length ε."""
        state = self._state
        current = state.perturbation_cells
        outward = np.vdot(mean, current)
        if outward > 0:  # projection would undo this part of the mean
            guess -= outward / np.vdot(current, current) * current
        window = self._choose_window(np.square(guess).sum(axis=0))
        patch = self._grid.enlarge(guess[:, *window], window)

        step = _INITIAL_STEP / math.sqrt(1 + self._moves / _STEP_DECAY_MOVES)
        min_step = _NOISY_MIN_STEP if state.is_noisy else _MIN_STEP
        step_length = max(step, min_step) * state.epsilon
        scale = step_length / (np.linalg.norm(patch) + 1e-30)
        perturbation = state.perturbation.copy()
        perturbation[self._grid.pixel_window(window)] += patch * scale
        return perturbation * (state.epsilon / (np.linalg.norm(perturbation) + 1e-30))

    def _area_share(self) -> float:
        """Returns the share of the image that a window covers at this point of the schedule."""
        return _INITIAL_AREA / (1 + self._moves / _AREA_DECAY_MOVES) ** _AREA_DECAY_EXPONENT

    def _choose_window(self, gains: np.ndarray) -> Window:
        """Draws a few windows, and returns the one with the largest sum of rows×columns `gains`."""
        rng = self._state.rng
        area_share = self._area_share() * _MAX_AREA_DIVISOR[self._norm] ** -rng.random()
        if self._state.is_noisy:
            area_share = max(area_share, _NOISY_MIN_AREA)
        rows, columns = gains.shape
        height = min(rows, max(2, round(rows * math.sqrt(area_share))))
        width = min(columns, max(2, round(columns * math.sqrt(area_share))))

        corner_limits = (rows - height + 1, columns - width + 1)
        corners = (rng.random((_WINDOW_CANDIDATES, 2)) * corner_limits).astype(int).tolist()
        windows = [(slice(top, top + height), slice(left, left + width)) for top, left in corners]
        return max(windows, key=lambda window: gains[window].sum())


def _responds_like_robust_model(
    responses: dict[WaveBand, float], clean_margins: np.ndarray
) -> bool:
    """Returns whether the target responds little, and comparatively much to long waves.

    A band's response is the root mean square of the margins' changes under its waves.
    """
    smoothness = responses[_LONG_GREY] / (responses[_SHORT_GREY] + 1e-30)
    strength = float(np.mean(list(responses.values())) / (np.abs(clean_margins).max() + 1e-30))
    return smoothness > _ROBUST_MIN_SMOOTHNESS and strength < _ROBUST_MAX_RESPONSE
