"""Attacks an image with painted squares of a given size: a few pixels, or a patch.

`screen_and_refine.py` chooses the sizes. At each size, the search here first adapts its last
example, and then makes attempts of several kinds in turn. Every attempt proposes squares, and
refines their colours by signed gradient steps.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prgf_tf.attacks.squares.painter import Painter, Squares
from prgf_tf.attacks.white_box.oracle import GradientOracle, GradientSample
from prgf_tf.attacks.white_box.spots import paint_for_inactive_units
from prgf_tf.attacks.white_box.square_selection import select_squares
from prgf_tf.core.requests import Asking
from prgf_tf.core.sparse_threat import SparseThreat


class _SelectionSettings(NamedTuple):
    """Describes the calls of `select_squares`, which choose new places for the squares.

    Attributes:
        base_steps: A selection takes these steps, and one more for each pixel, or for each pixel
            of a patch's side.
        max_steps: The limit of that sum.
        softness_factors: Factors on the softness, which the selections take in turn. An ordinary
            model is best attacked with a sharp gradient, but one that is trained to resist may be
            flat for all but large changes.
    """

    base_steps: int
    max_steps: int
    softness_factors: tuple[int, ...]


_PIXEL_SELECTION = _SelectionSettings(base_steps=10, max_steps=35, softness_factors=(1, 4))
_PATCH_SELECTION = _SelectionSettings(base_steps=3, max_steps=11, softness_factors=(1, 1, 4))
# After so many evaluations, other places get a try, however well the present ones still shrink.
_EVALUATIONS_BETWEEN_SELECTIONS = 40
# Multiplies a candidate's promise for each selection that it has had, so that others get a turn.
_REPEAT_PENALTY = 0.7

_SOFTNESS = 0.05  # of ReLU's derivative, for all gradients but those of a selection

# These govern the refining of colours, whose values run from 0 to 1.
_FIRST_STEP_SIZE = 0.4  # for new colours
_FIRST_STEP_SIZE_AFTER_CUT = 0.15  # for colours that were already refined at a larger size
_STEP_DECAY = 0.9  # multiplies the step size after each step
_MIN_STEP_SIZE = 0.04  # the decay stops here
_MOMENTUM = 0.6  # the weight of the last direction, beside the new normalised gradient
# Refining ends unless the gain of its last steps, this many times over, would fool the model.
_GAIN_HORIZON = 4
_MAX_GAIN_WINDOW = 8  # of those last steps; a larger square has more colours, and gets more steps

# A mutation shifts or recolours one square at random.
_MAX_AREA_TO_MUTATE = 25  # among more painted pixels, a small change does too little
_MUTATION_EVALUATIONS = 20  # are spent on mutations in one attempt
_SHIFT_CHANCE = 0.6  # the other mutations recolour
_RECOLOURED_SHARE = 0.1  # of the square's area

# Regrowing paints a border around a patch, which lets the patch move.
_SIDE_PER_BORDER = 6  # the border is one pixel wider for each so many pixels of the patch's side
_REGROWING_STEPS = 5  # improve the larger patch's colours before it is cut again

# A switch repaints a patch toward another class.
_SWITCH_CLASSES = 12  # the new class is drawn from among this many with the highest margins
_SWITCH_STEPS = 5  # are taken toward it, whether they gain or not
_SWITCH_STEP_SIZE = 0.6  # is large, since the colours were made for another class


class EvaluatedSquares(NamedTuple):
    """Holds some squares, the point that has them painted on, and the model's output there."""

    squares: Squares
    point: np.ndarray
    gradient: np.ndarray
    class_margins: np.ndarray

    @property
    def top_class(self) -> int:
        """The class with the highest margin."""
        return int(self.class_margins.argmax())

    @property
    def top_margin(self) -> float:
        return float(self.class_margins.max())


class SquareSearch:
    """Attacks one image at one size after another.

    `try_size` begins a size, and each call of `improve` makes one more attempt at it.

    Attributes:
        best: The best squares at the present size.
        evaluations: The number of model evaluations so far, by which the caller's patience goes.
        stops_at_example: Whether an example ends the work on its size. Turn it off to raise the
            margin further, as is needed against a random model.
    """

    best: EvaluatedSquares

    def __init__(
        self, oracle: GradientOracle, classes: np.ndarray, clean_sample: GradientSample
    ) -> None:
        """Takes the candidate classes, and the clean image's gradient toward each of them."""
        self.evaluations = len(classes)
        self.stops_at_example = True
        self._oracle = oracle
        self._rng = oracle.rng
        self._classes = classes
        self._clean_sample = clean_sample
        self._gaps = np.maximum(-clean_sample.candidate_margins(classes), 1e-30)
        self._next_start: EvaluatedSquares | None = None  # the next size is adapted from these
        self._attempt_count = 0
        self._selection_counts = np.zeros(len(classes))  # toward each candidate
        self._evaluations_at_last_selection = -math.inf
        self._pixel_softness_factors = itertools.cycle(_PIXEL_SELECTION.softness_factors)
        self._patch_softness_factors = itertools.cycle(_PATCH_SELECTION.softness_factors)

    @property
    def gap_share_left(self) -> float:
        """The share of the clean image's gap that the best squares have yet to close."""
        return -self.best.top_margin / self._gaps.min()

    def try_linear_example(self) -> Asking[None]:
        """Tries the smallest example that a linear model would have, if the threat allows it."""
        threat = self._oracle.ball.threat
        assert isinstance(threat, SparseThreat)
        image = self._oracle.problem.image
        gradients = self._clean_sample.gradients
        needed_gains = self._gaps + self._clean_sample.slack
        sizes = [
            threat.size_to_gain(gradient.reshape(image.shape), image, gain)
            for gradient, gain in zip(gradients, needed_gains, strict=True)
        ]
        nearest = int(np.argmin(sizes))
        if sizes[nearest] <= self._oracle.ball.epsilon:
            self._begin_size(sizes[nearest])
            squares = self._painter.best_squares(self._oracle.center, gradients[nearest])
            yield from self._evaluate(squares, self._classes[nearest])

    def try_size(self, size: float) -> Asking[bool]:
        """Cuts or fills the last example to a size, and returns whether that fools the model.

        Without an example, it paints the clean image toward the first candidate class.
        """
        self._begin_size(size)
        start = self._next_start
        if start is None:
            squares = self._painter.best_squares(
                self._oracle.center, self._clean_sample.gradients[0]
            )
            candidate_class = self._classes[0]
        else:
            squares = self._painter.best_squares(start.point, start.gradient)
            candidate_class = start.top_class
        resized = yield from self._evaluate(squares, candidate_class)

        since_selection = self.evaluations - self._evaluations_at_last_selection
        if not self._is_done and since_selection > _EVALUATIONS_BETWEEN_SELECTIONS:
            yield from self._select_from_clean()
        yield from self._refine(resized, _FIRST_STEP_SIZE_AFTER_CUT)
        return self._is_done

    def try_inactive_units(self, size: float) -> Asking[bool]:
        """Paints for the units that are off, and returns whether this size then fools the model."""
        self._begin_size(size)
        clean_margins = self._clean_sample.class_margins[0]
        spot = yield from paint_for_inactive_units(self._oracle, clean_margins, self._painter)
        yield from self._evaluate_and_refine(spot.squares, int(spot.class_margins.argmax()))
        return self._is_done

    def improve(self) -> Asking[bool]:
        """Makes the next kind of attempt in turn, and returns whether the model is now fooled."""
        attempts = self._kinds_of_attempt()
        attempt = attempts[self._attempt_count % len(attempts)]
        yield from attempt()
        self._attempt_count += 1
        return self._is_done

    def _begin_size(self, size: float) -> None:
        self._size = size
        self._painter = Painter(self._oracle.problem, size)
        self._best_margin = -math.inf

    @property
    def _is_done(self) -> bool:
        """Whether an example has ended the work on the present size."""
        return self.stops_at_example and self._oracle.is_fooled_at(self._size)

    def _kinds_of_attempt(self) -> list[Callable[[], Asking[None]]]:
        """Returns the attempts that suit the present size. Each kind gains on different images."""
        area = self._painter.count * self._painter.side**2
        mutations = [self._mutate] if area <= _MAX_AREA_TO_MUTATE else []
        if self._painter.side == 1:
            return [self._select_from_best, *mutations, self._select_from_clean]
        return [
            self._select_from_clean,
            self._regrow,
            *mutations,
            self._select_from_clean,
            self._switch_class,
        ]

    def _select_from_clean(self) -> Asking[None]:
        """Selects all squares anew, toward the candidate against which this size gains most."""
        painter = self._painter
        gradients = self._clean_sample.gradients
        linear_gains = [
            painter.linear_gains(
                painter.best_squares(self._oracle.center, gradient), gradient
            ).sum()
            for gradient in gradients
        ]
        index = np.argmax(linear_gains / self._gaps * _REPEAT_PENALTY**self._selection_counts)
        self._selection_counts[index] += 1
        yield from self._select(painter.no_squares, gradients[index], self._classes[index])

    def _select_from_best(self) -> Asking[None]:
        """Lets new squares compete with the best ones so far."""
        yield from self._select(self.best.squares, self.best.gradient, self.best.top_class)

    def _select(self, start: Squares, gradient: np.ndarray, candidate_class: int) -> Asking[None]:
        """Runs a selection from the given squares and gradient, and refines its result."""
        painter = self._painter
        if painter.side == 1:
            settings = _PIXEL_SELECTION
            softness_factor = next(self._pixel_softness_factors)
        else:
            settings = _PATCH_SELECTION
            softness_factor = next(self._patch_softness_factors)
        steps = min(settings.base_steps + max(painter.count, painter.side), settings.max_steps)

        def gradient_at(point: np.ndarray, softness: float) -> Asking[np.ndarray]:
            return self._gradient_at(point, candidate_class, softness * softness_factor)

        squares = yield from select_squares(
            painter, start, gradient, steps, gradient_at, self._top_margins_at
        )
        yield from self._evaluate_and_refine(squares, candidate_class)
        self._evaluations_at_last_selection = self.evaluations

    def _regrow(self) -> Asking[None]:
        """Paints a border around the best patch, and cuts out the part that is then worth most."""
        border = 1 + self._painter.side // _SIDE_PER_BORDER
        larger_painter = Painter(self._oracle.problem, self._size + 2 * border)
        larger_patch = larger_painter.best_squares(self.best.point, self.best.gradient)
        candidate_class = self.best.top_class
        for _ in range(_REGROWING_STEPS):
            point = larger_painter.paint(larger_patch)
            gradient = yield from self._gradient_at(point, candidate_class, _SOFTNESS)
            larger_patch = larger_painter.stepped(larger_patch, gradient, _FIRST_STEP_SIZE)
        squares = self._painter.best_squares(larger_painter.paint(larger_patch), gradient)
        yield from self._evaluate_and_refine(squares, candidate_class)

    def _switch_class(self) -> Asking[None]:
        """Paints the best patch over, toward another of the classes that it has raised."""
        count = min(_SWITCH_CLASSES, int(np.isfinite(self.best.class_margins).sum()))
        classes = np.argsort(-self.best.class_margins)[:count]
        if count > 1:
            classes = classes[1:]  # the first is the class that the patch aims at now
        candidate_class = self._rng.choice(classes)
        current = yield from self._evaluate(self.best.squares, candidate_class)
        for _ in range(_SWITCH_STEPS):
            if self._is_done:
                break
            squares = self._painter.stepped(current.squares, current.gradient, _SWITCH_STEP_SIZE)
            current = yield from self._evaluate(squares, candidate_class)
        yield from self._refine(current, _FIRST_STEP_SIZE)

    def _mutate(self) -> Asking[None]:
        """Shifts or recolours one of the best squares at random, a few times."""
        painter = self._painter
        last_evaluation = self.evaluations + _MUTATION_EVALUATIONS
        while self.evaluations < last_evaluation and not self._is_done:
            if self._rng.random() < _SHIFT_CHANCE:
                squares = painter.shifted(self.best.squares)
            else:
                squares = painter.recoloured(self.best.squares, _RECOLOURED_SHARE)
            yield from self._evaluate_and_refine(squares, self.best.top_class)

    def _evaluate_and_refine(self, squares: Squares, candidate_class: int) -> Asking[None]:
        evaluated = yield from self._evaluate(squares, candidate_class)
        yield from self._refine(evaluated, _FIRST_STEP_SIZE)

    def _refine(self, current: EvaluatedSquares, step_size: float) -> Asking[None]:
        """Takes signed steps on the colours, while their pace promises to reach the boundary."""
        painter = self._painter
        direction = np.zeros_like(current.squares.colours)
        window = min(2 + painter.side // 2, _MAX_GAIN_WINDOW)
        best_margins = [current.top_margin]  # the best so far, after each step
        while not self._is_done:
            if len(best_margins) > window:
                recent_gain = best_margins[-1] - best_margins[-1 - window]
                if _GAIN_HORIZON * recent_gain <= abs(best_margins[-1]):
                    return
            slopes = painter.values_under(current.gradient, current.squares.places)
            direction = _MOMENTUM * direction + slopes / max(np.abs(slopes).mean(), 1e-30)
            colours = (current.squares.colours + step_size * np.sign(direction)).clip(0, 1)
            if np.array_equal(colours, current.squares.colours):
                return
            squares = Squares(current.squares.places, colours.astype(np.float32))
            current = yield from self._evaluate(squares, current.top_class)
            best_margins.append(max(best_margins[-1], current.top_margin))
            step_size = max(_STEP_DECAY * step_size, _MIN_STEP_SIZE)

    def _evaluate(self, squares: Squares, candidate_class: int) -> Asking[EvaluatedSquares]:
        """Evaluates the squares, submits them if they fool the model, and records any progress."""
        point = self._painter.paint(squares)
        sample = yield from self._sample(point, candidate_class, self._size, _SOFTNESS)
        evaluated = EvaluatedSquares(
            squares, sample.points[0], sample.gradients[0], sample.class_margins[0]
        )
        is_example = False
        if sample.is_clear_success[0]:
            is_example = yield from self._oracle.verify(evaluated.point)
        if (is_example and self.stops_at_example) or evaluated.top_margin > self._best_margin:
            self.best = evaluated
            self._best_margin = evaluated.top_margin
            if is_example or not self.stops_at_example:
                self._next_start = evaluated
        return evaluated

    def _gradient_at(
        self, point: np.ndarray, candidate_class: int, softness: float
    ) -> Asking[np.ndarray]:
        """Returns the gradient at a point that may have more paint than the present size allows."""
        sample = yield from self._sample(
            point, candidate_class, self._oracle.ball.epsilon, softness
        )
        return sample.gradients[0]

    def _top_margins_at(self, points: np.ndarray) -> Asking[np.ndarray]:
        """Returns the highest margin at each point, and counts the evaluations."""
        self.evaluations += len(points)
        margins = yield from self._oracle.class_margins_at(points)
        return margins.max(axis=1)

    def _sample(
        self, point: np.ndarray, candidate_class: int, radius: float, softness: float
    ) -> Asking[GradientSample]:
        """Asks the oracle about a single point, and counts the evaluation."""
        self.evaluations += 1
        classes = np.array([candidate_class])
        return (yield from self._oracle.sample(point[None], classes, np.array([radius]), softness))
