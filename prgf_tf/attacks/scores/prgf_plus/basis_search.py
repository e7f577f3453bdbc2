"""Implements the strategy of `prgf_plus` for a target that is nearly linear within the ball.

Robust models are such targets. Each round probes the atoms about which least is known, and then
steps along the estimated gradient. Atoms are orthogonal, so a round's probes do not overlap in what
they measure, and each informs about every class. `--without=survey` switches this strategy off.

The image is reduced to a grid of *cells*, which is cut into *blocks*. An *atom* is one 2-D cosine
in one block, and a *spectrum* holds the atoms' coefficients (see `dct_grid.py`). The *belief* is
the Gaussian estimate of each class's gradient, and a *hint* is the surrogates' gradient within it
(see `belief.py`). The *radius* is the ℓ2 length of a perturbation that uses all of ε, in ℓ∞ too.
"""

import math

import numpy as np
from scipy import ndimage

from prgf_tf.attacks.priors.sphere import unit
from prgf_tf.attacks.scores.prgf_plus.state import QuerySearchState
from prgf_tf.core.requests import Asking, Probe

# Rounds grow, since a few more probes change the estimate ever less.
_INITIAL_ROUND_SIZE = 8  # probes
_ROUND_GROWTH = 0.04  # further probes in a round, for each one that has been made
_MAX_ROUND_SIZE = 32
_RESERVED_QUERIES = 2  # for the round's step, and for the extra point against a random defence

_PROBE_LENGTH = {"l2": 0.1, "linf": 0.035}  # as a share of the radius
_NOISY_PROBE_LENGTH = 0.4  # a shorter probe would drown in a noisy target's replies
_MIN_PIXEL_CHANGE = 2e-5  # what float32 resolves
_MIN_ROUNDED_PIXEL_CHANGE = 3 / 255  # what survives 8-bit inputs or rounded scores
# ℓ∞ moves every pixel, so it needs to know about every block, and spreads its probes more evenly.
_BLOCK_EVENNESS = {"l2": 0.0, "linf": 0.5}

_REACHABLE_MARGIN_SHARPNESS = 10.0  # nearly all weight goes to the most promising class
_CURRENT_MARGIN_SHARPNESS = 1.0  # spreads the weight where no single class is chosen
_INITIAL_BLUR = 0.8  # in cells; it hides the blocks' edges in the estimate while little is known
_BLUR_HALVING_PROBES = 400  # after so many probes, half of the blur is left

_STEP_GROWTH = 1.3  # after a step that was kept, up to a step size of 1
_STEP_SHRINKAGE = 0.6  # after a step that was rejected
_MIN_STEP_SIZE = 0.2
_LINF_STEP_GAIN = 16.0  # the longest step in ℓ∞, in radii; it takes most values to ±ε


class BasisSearch:
    """Moves the shared state in rounds, each of which has some probes and then one step."""

    def __init__(self, state: QuerySearchState) -> None:
        self._state = state
        self._grid = state.grid
        self._norm = state.problem.ball.threat.name
        self._probes = 0
        self._step_size = 1.0

    def run_round(self) -> Asking[None]:
        """Probes some atoms, tries a step, and adapts the step size to its outcome."""
        count = min(
            int(_INITIAL_ROUND_SIZE + _ROUND_GROWTH * self._probes),
            _MAX_ROUND_SIZE,
            self._state.queries_left - _RESERVED_QUERIES,
        )
        if count > 0:
            yield from self._probe_atoms(count)
        moved = yield from self._state.try_move(self._propose_step(), learn=False)
        factor = _STEP_GROWTH if moved else _STEP_SHRINKAGE
        self._step_size = min(max(self._step_size * factor, _MIN_STEP_SIZE), 1)

    def _probe_atoms(self, count: int) -> Asking[None]:
        """Probes up to `count` of the least known atoms in one request, and updates the belief."""
        state = self._state
        points, moves = self._build_probes(count)
        logits = yield Probe(points.reshape(len(points), -1))
        state.queries += len(points)
        self._probes += len(moves)

        margins = state.search_objective.margins(logits)
        baseline = margins.mean(axis=0) if state.is_noisy else state.margins
        margin_changes = margins[: len(moves)] - baseline
        state.forget_if_memory_is_off()
        for (block, move), changes in zip(moves, margin_changes, strict=True):
            state.belief.learn(move, changes, slice(block, block + 1))
        state.belief.update_prior()

    def _build_probes(self, count: int) -> tuple[np.ndarray, list[tuple[int, np.ndarray]]]:
        """Returns the N×H×W×C images to query, and each probe's block and its spectrum there."""
        state = self._state
        grid = self._grid
        variances = state.belief.variances(_BLOCK_EVENNESS[self._norm])
        count = min(count, variances.size)
        least_known = np.argpartition(variances.ravel(), -count)[-count:].tolist()
        signs = state.rng.choice((-1, 1), count).tolist()
        amplitude = self._probe_amplitude()

        # A random defence draws once a request, so only differences within a request are free of
        # its draws. The current image is then sent along, as the last point.
        point_count = count + 1 if state.problem.plan.traits.randomised else count
        current = state.clean + state.perturbation
        points = np.repeat(current[None], point_count, axis=0)
        moves = []
        for point, index, sign in zip(points[:count], least_known, signs, strict=True):
            block, atom = divmod(index, variances.shape[1])
            window = grid.block_window(block)
            pixels = grid.pixel_window(window)
            pattern = grid.enlarge(grid.atom(atom), window)
            point[pixels] = (current[pixels] + sign * amplitude * pattern).clip(0, 1)
            # After clipping, the move is no longer exactly one atom.
            move = grid.block_spectrum(grid.shrink(point[pixels] - current[pixels], window))
            moves.append((block, move))
        return points, moves

    def _probe_amplitude(self) -> float:
        """Returns the factor by which an atom is added to the image's cells."""
        state = self._state
        plan = state.problem.plan
        length = _NOISY_PROBE_LENGTH if plan.traits.noisy else _PROBE_LENGTH[self._norm]
        amplitude = length * state.radius * math.sqrt(self._cells_per_value())
        is_rounded = plan.traits.eight_bit or plan.traits.rounded
        min_pixel_change = _MIN_ROUNDED_PIXEL_CHANGE if is_rounded else _MIN_PIXEL_CHANGE
        return max(amplitude, min_pixel_change * math.sqrt(math.prod(self._grid.block_shape)))

    def _cells_per_value(self) -> float:
        """Returns the factor by which a squared length on the grid is less than in the image."""
        return self._state.perturbation_cells.size / self._state.perturbation.size

    def _propose_step(self) -> np.ndarray:
        """Returns the H×W×C perturbation after a step along the estimated gradient."""
        state = self._state
        direction = self._ascent_direction()
        current = state.perturbation
        if not state.is_l2:
            return current + _LINF_STEP_GAIN * self._step_size**2 * state.radius * direction
        # For a linear target, the best perturbation is ε times the direction.
        perturbation = current + self._step_size * (state.epsilon * direction - current)
        return perturbation * (state.epsilon / (np.linalg.norm(perturbation) + 1e-30))

    def _ascent_direction(self) -> np.ndarray:
        """Returns the slightly blurred estimate of the gradient, as H×W×C with unit length."""
        state = self._state
        grid = self._grid
        gradient = grid.from_spectrum(state.belief.mean(self._class_weights()))
        if not gradient.any():
            gradient = state.rng.standard_normal(grid.shape, np.float32)
        # A hint that agrees with the target has real detail, which blurring would remove.
        hint_factor = (1 - max(0.0, state.belief.hint_correlation)) ** 2
        blur = _INITIAL_BLUR / (1 + self._probes / _BLUR_HALVING_PROBES) * hint_factor
        gradient = ndimage.gaussian_filter(gradient, (0, blur, blur))
        return unit(grid.enlarge(gradient, grid.whole).ravel()).reshape(state.clean.shape)

    def _class_weights(self) -> np.ndarray:
        """Returns the weights of the tracked classes' margins in the step.

        An untargeted attack on the margin favours the class that is expected to get furthest, and
        not the one that is highest now.
        """
        state = self._state
        search_objective = state.search_objective
        if state.problem.objective.target_class is None and search_objective.mode == "margin":
            reachable = self._reachable_margins()
            return search_objective.margin_weights(reachable, _REACHABLE_MARGIN_SHARPNESS)
        return search_objective.margin_weights(state.margins, _CURRENT_MARGIN_SHARPNESS)

    def _reachable_margins(self) -> np.ndarray:
        """Returns the highest margin that each tracked class reaches within ε, if it is linear."""
        state = self._state
        spectra = (state.belief.mean(one_hot) for one_hot in np.eye(len(state.margins)))
        gradients = np.array([self._grid.from_spectrum(spectrum).ravel() for spectrum in spectra])
        if state.is_l2:
            dual_norms = np.linalg.norm(gradients, axis=1) * math.sqrt(self._cells_per_value())
        else:
            dual_norms = np.abs(gradients).sum(axis=1)
        clean_margins = state.margins - gradients @ state.perturbation_cells.ravel()
        return clean_margins + state.epsilon * dual_norms
