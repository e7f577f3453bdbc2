"""Large moves along stripes, for a target that is far from linear within the ball.

Such a model responds far more to one strong pattern than to many faint ones, so each query puts a
plane wave into a window at full strength, bent toward what the belief has learned. In ℓ2 the
strength may also gather in a few spots, which some models fear more: those moves are Square's.
"""

import math

import numpy as np

from prgf_tf.attacks.priors.grid import Window
from prgf_tf.attacks.priors.waves import LONG, MEDIUM, SHORT, Band, Waves
from prgf_tf.attacks.scores.plus.walk import Walk
from prgf_tf.attacks.scores.square import L2Search
from prgf_tf.core.requests import Asking

_FIRST_SHARE, _SHARE_TIME, _SHARE_DECAY = 0.45, 15, 0.5  # of the image, in a window
_FIRST_LENGTH, _LENGTH_TIME, _SHORTEST = 0.5, 30, 0.12  # of the radius, for ℓ2
_EXPLORATION = {"l2": 1.0, "linf": 0.7}
_NOISY_SHARE, _NOISY_LENGTH = 0.15, 0.35  # smaller moves would drown
_WINDOWS = 8
_SHARE_SPREAD = {"l2": 1.0, "linf": 6.0}  # a window may be that many times smaller
_OPENING: tuple[Band, ...] = (
    *[(SHORT, False)] * 3,
    *[(MEDIUM, True), (MEDIUM, False), (SHORT, True), (LONG, True)],
    *[(SHORT, False), (LONG, False), (LONG, False)],
)
_SPOTS_BEFORE = 1, 4  # these waves of the opening
_SPOTS_RATE, _WINNING_SPOTS_RATE, _SPOTS_SHARE = 0.3, 0.7, 0.22  # the last, of a wave's window
_SMOOTH = 0.5  # response to long waves against short ones; robust models lie above
_SLIGHT = 0.075  # response against the range of the leading logits; robust models lie below


class Gratings:
    def __init__(self, walk: Walk) -> None:
        self._walk, self._grid, self._norm = walk, walk.grid, walk.problem.ball.threat.name
        self._waves = Waves(walk.grid, walk.belief.salience, walk.rng)
        self._moves, self._spots = 0, L2Search(walk.problem)
        has_spots = walk.is_l2 and "spots" not in walk.problem.plan.settings.without
        self._spots_rate = _SPOTS_RATE * has_spots

    def open(self) -> Asking[bool]:
        """Tries waves over the whole image; on an ordinary model, one of them often does it.

        Returns whether the target responds as robust ones do: little, and to long waves most.
        """
        walk, grid = self._walk, self._grid
        tried = [(walk.offset, walk.logits)]
        walk.stand_at(0 * walk.offset, walk.problem.start.logits)
        sizes: dict[Band, list[float]] = {band: [] for band in self._waves.bands}
        spotted = []
        for index, band in enumerate(band for band in _OPENING if band in sizes):
            if self._spots_rate and index in _SPOTS_BEFORE:
                spotted.append((yield from walk.ask(self._spots.first())))
            wave = grid.enlarge(self._waves.draw(band), grid.whole)
            wave = wave / (np.linalg.norm(wave) + 1e-30) if walk.is_l2 else np.sign(wave)
            tried.append((yield from walk.ask(walk.epsilon * wave)))
            sizes[band].append(
                float(np.square(walk.aim.class_margins(tried[-1][1]) - walk.class_margins).mean())
            )
        responses = {band: math.sqrt(np.mean(squares)) for band, squares in sizes.items()}
        smoothness = responses[LONG, False] / (responses[SHORT, False] + 1e-30)
        strength = float(
            np.mean([*responses.values()]) / (np.abs(walk.class_margins).max() + 1e-30)
        )
        walk.stand_at(*max(tried + spotted, key=lambda each: walk.aim.value(each[1])))
        if any(walk.offset is offset for offset, _ in spotted):
            self._spots_rate = _WINNING_SPOTS_RATE
        self._waves.start_from(responses)
        if smoothness > _SMOOTH and strength < _SLIGHT:
            return True
        walk.belief.expect(self._waves.by_atom())
        return False

    def move(self) -> Asking[None]:
        is_spot = self._spots_rate and self._walk.rng.random() < self._spots_rate
        yield from self._move_spot() if is_spot else self._move_wave()

    def _move_spot(self) -> Asking[None]:
        walk = self._walk
        side = math.sqrt(_SPOTS_SHARE * self._share * walk.clean.shape[0] * walk.clean.shape[1])
        self._moves += 1
        yield from walk.attempt(self._spots.propose(walk.offset.copy(), round(side)))

    def _move_wave(self) -> Asking[None]:
        walk, belief, band = self._walk, self._walk.belief, self._waves.choose()
        if self._moves % 3 == 0:
            belief.revise()
        mean = self._grid.picture(belief.mean(walk.aim.weights(walk.class_margins)))
        guess = mean + _EXPLORATION[self._norm] * belief.error * self._waves.draw(band)
        offset, before = self._add(guess, mean) if walk.is_l2 else self._replace(guess), walk.value
        self._moves += 1
        yield from walk.attempt(offset)
        self._waves.reward(band, walk.value - before)

    def _replace(self, guess: np.ndarray) -> np.ndarray:
        walk = self._walk
        corner = np.float32(walk.epsilon) * np.sign(guess)
        window = self._best_window(((corner - walk.picture) * guess).sum(axis=0))
        offset = walk.offset.copy()
        offset[self._grid.pixels(window)] = self._grid.enlarge(corner[:, *window], window)
        return offset

    def _add(self, guess: np.ndarray, mean: np.ndarray) -> np.ndarray:
        walk, here = self._walk, self._walk.picture
        if (outward := np.vdot(mean, here)) > 0:  # projection would undo it
            guess -= outward / np.vdot(here, here) * here
        window = self._best_window(np.square(guess).sum(axis=0))
        patch = self._grid.enlarge(guess[:, *window], window)
        length = _FIRST_LENGTH / math.sqrt(1 + self._moves / _LENGTH_TIME)
        length = max(length, _NOISY_LENGTH if walk.is_noisy else _SHORTEST) * walk.epsilon
        offset = walk.offset.copy()
        offset[self._grid.pixels(window)] += patch * (length / (np.linalg.norm(patch) + 1e-30))
        return offset * (walk.epsilon / (np.linalg.norm(offset) + 1e-30))

    @property
    def _share(self) -> float:
        return _FIRST_SHARE / (1 + self._moves / _SHARE_TIME) ** _SHARE_DECAY

    def _best_window(self, gains: np.ndarray) -> Window:
        share = self._share * _SHARE_SPREAD[self._norm] ** -self._walk.rng.random()
        share = max(share, _NOISY_SHARE * self._walk.is_noisy)
        height, width = (min(n, max(2, round(n * math.sqrt(share)))) for n in gains.shape)
        free = gains.shape[0] - height + 1, gains.shape[1] - width + 1
        corners = (self._walk.rng.random((_WINDOWS, 2)) * free).astype(int).tolist()
        windows = ((slice(top, top + height), slice(left, left + width)) for top, left in corners)
        return max(windows, key=lambda window: gains[window].sum())
