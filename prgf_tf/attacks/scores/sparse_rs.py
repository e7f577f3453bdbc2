"""Implements Sparse-RS (Croce et al. 2022), a random search over a few pixels or over one patch.

Each query changes a part of the best perturbation so far, and the change is kept if it raises the
loss. That part shrinks on the authors' schedules, which are scaled to the query budget. All colours
are corners of the colour cube.
"""

import bisect
import itertools
import math
from collections.abc import Generator

import numpy as np

from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Step
from prgf_tf.core.sparse_threat import window_sums

# α is the share of the pixels, or of the patch's area, that an iteration draws anew.
_PIXELS_ALPHA = 0.3
_PATCH_ALPHA = 0.4
_TARGETED_ALPHA = 0.1

# The schedule has ten stages, and α is divided by more in each.
_SCHEDULE_BUDGET = 10_000  # the budget for which the stages end at these iterations
_STAGE_ENDS = (10, 50, 200, 500, 1000, 2000, 4000, 6000, 8000)
_PIXELS_DIVISORS = (2, 2, 4, 5, 6, 8, 10, 12, 15, 20)
_PATCH_DIVISORS = (1, 2, 4, 8, 16, 32, 64, 128, 256, 512)

_INITIAL_SQUARES = 1000  # random squares that are painted over each other to make the first patch
_INITIAL_SHIFT = 0.75  # the patch's longest move, as a share of the side; it falls linearly to 0
_MOVE_INTERVAL = 4  # one in so many iterations moves the patch, and the others recolour it
_TARGETED_MOVE_INTERVAL = 10

_MAX_BITMASK_CHANNELS = 62  # so many channels fit in the bits of one random integer

# Such a generator yields images, and is told for each whether it raised the loss.
_Proposals = Generator[np.ndarray, bool, None]


def sparse_rs(problem: Problem) -> Asking[None]:
    """Attacks one image, at one query an iteration."""
    if problem.plan.threat.name == "pixels":
        proposals = _pixel_proposals(problem)
    else:
        proposals = _PatchProposer(problem).proposals()
    image = next(proposals)
    best_loss = -np.inf
    while True:
        evaluation = yield Step(image.reshape(1, -1))
        image = proposals.send(evaluation.loss > best_loss)
        best_loss = max(evaluation.loss, best_loss)


def _pixel_proposals(problem: Problem) -> _Proposals:
    """Yields pixels×C images, in each of which some painted pixels are exchanged for new ones."""
    rng = problem.rng
    channels = problem.plan.shape[2]
    clean = problem.image.reshape(-1, channels)
    alpha = _TARGETED_ALPHA if _is_targeted(problem) else _PIXELS_ALPHA

    allowed = rng.permutation(np.flatnonzero(problem.mask))
    count = min(int(problem.epsilon), len(allowed))
    painted, unpainted = np.split(allowed, [count])
    best = clean.copy()
    best[painted] = rng.integers(2, size=(count, channels))
    yield best

    # If every allowed pixel is painted, only their colours are left to change.
    can_move = len(unpainted) > 0
    pool = unpainted if can_move else painted
    for iteration in itertools.count(1):
        swaps = max(1, int(alpha * count / _PIXELS_DIVISORS[_stage(problem, iteration)]))
        swaps = min(swaps, len(pool))
        leaving = rng.choice(len(painted), swaps, replace=False)
        entering = rng.choice(len(pool), swaps, replace=False)
        image = best.copy()
        if can_move:
            image[painted[leaving]] = clean[painted[leaving]]
        image[pool[entering]] = rng.integers(2, size=(swaps, channels))
        is_better = yield image
        if is_better:
            best = image
            painted[leaving], pool[entering] = pool[entering], painted[leaving]


class _PatchProposer:
    """Proposes images with one patch, and changes either its location or its colours."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._rng = problem.rng
        self._budget = problem.plan.settings.max_queries
        self._image_size = problem.image.shape[:2]
        self._channels = problem.image.shape[2]
        side = int(problem.epsilon)
        self._height, self._width = np.minimum(side, self._image_size)
        # The patch's top left corner may lie where it overlaps the mask by over half of the most.
        overlaps = window_sums(problem.mask, side)
        self._corners = np.argwhere(overlaps > overlaps.max() / 2)

        is_targeted = _is_targeted(problem)
        self._alpha = _TARGETED_ALPHA if is_targeted else _PATCH_ALPHA
        self._move_interval = _TARGETED_MOVE_INTERVAL if is_targeted else _MOVE_INTERVAL
        # The later half of the iterations that change one pixel change only one of its channels.
        single_pixels_from = bisect.bisect_left(
            range(self._budget), True, key=lambda iteration: self._square_side(iteration) == 1
        )
        self._single_channels_from = (single_pixels_from + self._budget) / 2

    def proposals(self) -> _Proposals:
        """Yields H×W×C images."""
        best_corner = self._rng.choice(self._corners)
        best_colours = self._initial_colours()
        yield self._paint(best_corner, best_colours)

        for iteration in itertools.count(1):
            corner = best_corner
            colours = best_colours.copy()
            max_shift = int(_INITIAL_SHIFT * max(self._image_size) * (1 - iteration / self._budget))
            if max_shift != 0 and iteration % self._move_interval == 0:
                corner = self._shift_corner(corner, max_shift)
            else:
                self._recolour(colours, iteration)
            is_better = yield self._paint(corner, colours)
            if is_better:
                best_corner = corner
                best_colours = colours

    def _initial_colours(self) -> np.ndarray:
        """Returns a black patch that is painted over with many small random squares."""
        colours = np.zeros((self._height, self._width, self._channels), np.float32)
        side_limit = max(2, math.ceil(min(self._height, self._width) ** 0.5))
        for side in self._rng.integers(1, side_limit, _INITIAL_SQUARES):
            self._paint_random_square(colours, side)
        return colours

    def _shift_corner(self, corner: np.ndarray, max_shift: int) -> np.ndarray:
        """Returns the allowed corner that is nearest to a random shift of this one."""
        wanted = corner + self._rng.integers(-max_shift, max_shift + 1, 2)
        return self._corners[np.square(self._corners - wanted).sum(axis=1).argmin()]

    def _recolour(self, colours: np.ndarray, iteration: int) -> None:
        """Changes a square of the patch in place, or late in the schedule one pixel or channel."""
        side = self._square_side(iteration)
        if side > 1:
            self._paint_random_square(colours, side)
            return
        flips = np.arange(self._channels) == self._rng.integers(self._channels)
        if iteration < self._single_channels_from:
            flips = _random_channel_subset(self._rng, self._channels)
        pixel = self._random_square(colours, 1)
        pixel[:] = np.abs(pixel - flips)  # exchanges 0 and 1 in those channels

    def _square_side(self, iteration: int) -> int:
        """Returns the side of the square that this iteration recolours."""
        area_share = self._alpha / _PATCH_DIVISORS[_stage(self._problem, iteration)]
        return max(1, int(area_share**0.5 * min(self._height, self._width)))

    def _paint_random_square(self, colours: np.ndarray, side: int) -> None:
        colour = self._rng.integers(2, size=self._channels)
        self._random_square(colours, side)[:] = colour

    def _random_square(self, colours: np.ndarray, side: int) -> np.ndarray:
        """Returns a writable view of a random square within the patch."""
        top, left = self._rng.integers([self._height - side + 1, self._width - side + 1])
        return colours[top : top + side, left : left + side]

    def _paint(self, corner: np.ndarray, colours: np.ndarray) -> np.ndarray:
        """Returns the clean image with the patch's top left pixel at `corner`."""
        top, left = corner
        image = self._problem.image.copy()
        image[top : top + self._height, left : left + self._width] = colours
        return image


def _is_targeted(problem: Problem) -> bool:
    return problem.objective.target_class is not None


def _stage(problem: Problem, iteration: int) -> int:
    """Returns the stage of the schedule that an iteration lies in, at this attack's budget."""
    scaled_iteration = iteration * _SCHEDULE_BUDGET // problem.plan.settings.max_queries
    return bisect.bisect_left(_STAGE_ENDS, scaled_iteration)


def _random_channel_subset(rng: np.random.Generator, channels: int) -> np.ndarray:
    """Returns a 0 or 1 for each channel at random, with at least one 1."""
    if channels <= _MAX_BITMASK_CHANNELS:
        bitmask = rng.integers(1, 2**channels)
        return (bitmask >> np.arange(channels)) & 1
    return rng.integers(2, size=channels)  # all zeros is practically impossible here
