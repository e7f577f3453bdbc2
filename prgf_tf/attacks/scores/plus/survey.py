"""Measuring the gradient atom by atom, for a target that is nearly linear within the ball.

Robust models are. Atoms are orthogonal, so no query repeats another, and each tells of every class.
"""

import math

import numpy as np
from scipy import ndimage

from prgf_tf.attacks.priors.sphere import unit
from prgf_tf.attacks.scores.plus.walk import Walk
from prgf_tf.core.requests import Asking, Probe

_FIRST_ROUND, _ROUND_GROWTH, _LARGEST_ROUND = 8, 0.04, 32
_LENGTH = {"l2": 0.1, "linf": 0.035}  # of the radius
_NOISY_LENGTH = 0.4
_FAINTEST = {False: 2e-5, True: 3 / 255}  # a pixel: what float32 resolves, and what 8 bits do
_EVENNESS = {"l2": 0.0, "linf": 0.5}  # ℓ∞ moves every pixel, so it needs to know of every block
_SHARPNESS = 10.0
_BLUR, _BLUR_TIME = 0.8, 400  # cells; it hides the blocks' edges while little is known
_CORNER_GAIN, _SHORTEST_STEP = 16.0, 0.2


class Survey:
    def __init__(self, walk: Walk) -> None:
        self._walk, self._grid, self._norm = walk, walk.grid, walk.problem.ball.threat.name
        self._probes, self._step_size = 0, 1.0

    def round(self) -> Asking[None]:
        count = min(int(_FIRST_ROUND + _ROUND_GROWTH * self._probes), _LARGEST_ROUND)
        if (count := min(count, self._walk.room - 2)) > 0:
            yield from self._measure(count)
        moved = yield from self._walk.attempt(self._best_offset(), learn=False)
        self._step_size = min(max(self._step_size * (1.3 if moved else 0.6), _SHORTEST_STEP), 1)

    def _measure(self, count: int) -> Asking[None]:
        walk, grid = self._walk, self._grid
        variances = walk.belief.variances(_EVENNESS[self._norm])
        count = min(count, variances.size)
        chosen = np.argpartition(variances.ravel(), -count)[-count:].tolist()
        here = walk.clean + walk.offset
        # Under shared draws, only differences within one request are free of them.
        points = np.repeat(here[None], count + walk.problem.plan.traits.randomised, axis=0)
        moves = []
        for point, index, sign in zip(
            points, chosen, walk.rng.choice((-1, 1), count).tolist(), strict=False
        ):
            block, atom = divmod(index, variances.shape[1])
            window = grid.block(block)
            pixels, patch = grid.pixels(window), grid.enlarge(grid.atom(atom), window)
            point[pixels] = (here[pixels] + sign * self._amplitude * patch).clip(0, 1)
            moves.append(
                (block, grid.block_spectrum(grid.shrink(point[pixels] - here[pixels], window)))
            )
        class_margins = walk.aim.class_margins((yield Probe(points.reshape(len(points), -1))))
        walk.queries += len(points)
        self._probes += count
        changes = class_margins[:count] - (
            class_margins.mean(axis=0) if walk.is_noisy else walk.class_margins
        )
        walk.forget_if_asked()
        for (block, move), change in zip(moves, changes, strict=True):
            walk.belief.learn(move, change, slice(block, block + 1))
        walk.belief.revise()

    @property
    def _amplitude(self) -> float:
        walk, plan = self._walk, self._walk.problem.plan
        length = _NOISY_LENGTH if plan.traits.noisy else _LENGTH[self._norm]
        amplitude = length * walk.radius * math.sqrt(walk.picture.size / plan.dim)
        is_coarse = plan.traits.eight_bit or plan.traits.rounded
        return max(amplitude, _FAINTEST[is_coarse] * math.sqrt(math.prod(self._grid.block_shape)))

    def _best_offset(self) -> np.ndarray:
        """Toward the class that the belief expects to get furthest, not the one that leads now."""
        walk, grid = self._walk, self._grid
        class_margins, softness = walk.class_margins, 1.0
        if walk.problem.objective.sign > 0 and walk.aim.stance == "margin":
            gradients = np.array(
                [grid.picture(walk.belief.mean(row)).ravel() for row in np.eye(len(class_margins))]
            )
            if walk.is_l2:
                reach = np.linalg.norm(gradients, axis=1) * math.sqrt(
                    walk.picture.size / walk.offset.size
                )
            else:
                reach = np.abs(gradients).sum(axis=1)
            class_margins, softness = (
                class_margins - gradients @ walk.picture.ravel() + walk.epsilon * reach,
                _SHARPNESS,
            )
        gradient = grid.picture(walk.belief.mean(walk.aim.weights(class_margins, softness)))
        if not gradient.any():
            gradient = walk.rng.standard_normal(grid.shape, np.float32)
        blur = (
            _BLUR
            / (1 + self._probes / _BLUR_TIME)
            * (1 - max(0.0, walk.belief.hint_correlation)) ** 2
        )
        gradient = ndimage.gaussian_filter(gradient, (0, blur, blur))
        direction = unit(grid.enlarge(gradient, grid.whole).ravel()).reshape(walk.offset.shape)
        if not walk.is_l2:
            return walk.offset + _CORNER_GAIN * self._step_size**2 * walk.radius * direction
        offset = walk.offset + self._step_size * (walk.epsilon * direction - walk.offset)
        return offset * (walk.epsilon / (np.linalg.norm(offset) + 1e-30))
