"""The white-box search for painted squares of one size: a few pixels, or a patch."""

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

_SOFTNESS = 0.05  # of ReLU's derivative
# A selection takes a step more for each pixel, or for each pixel of a patch's side, up to a limit.
_PIXEL_SELECTION_STEPS, _PATCH_SELECTION_STEPS = (10, 35), (3, 11)
# Factors on the softness, for one selection after another. An ordinary model falls best to a sharp
# gradient, but one that is trained to resist may be flat for all but large changes.
_PIXEL_SOFTENINGS, _PATCH_SOFTENINGS = (1, 4), (1, 1, 4)
# Evaluations after which other places get a try, however well the present ones still shrink.
_BETWEEN_SELECTIONS = 40
_REPEAT_PENALTY = 0.7  # on a rival's promise, for each selection that it has had
_MOST_TO_MUTATE = 25  # painted pixels; among more, a small change does too little
_MUTATION_EVALUATIONS, _SHIFT_CHANCE, _RECOLOURED_SHARE = 20, 0.6, 0.1
# The first step on new colours, and on colours that were already refined for a larger size.
_FIRST_STEP, _FIRST_STEP_AFTER_CUT = 0.4, 0.15
_STEP_DECAY, _LEAST_STEP, _MOMENTUM = 0.9, 0.04, 0.6
_BOLD_STEP, _BOLD_STEPS = 0.6, 5  # toward a new rival, whether they gain or not
_REGROWING_STEPS = 5
_SIDE_PER_BORDER = 6  # a regrowing patch's border is one pixel wider for each so many of its side
_RAISED_CLASSES = 12  # the highest, among which another rival is drawn
# Refining ends unless the gain of its last steps, this many times over, would fool the image.
_HORIZON = 4
_LONGEST_WINDOW = 8  # of those last steps; a larger square has more colours, and gets more


class Tried(NamedTuple):
    """Some squares, with the image that they give and what the model says of it."""

    squares: Squares
    point: np.ndarray
    gradient: np.ndarray
    class_margins: np.ndarray

    @property
    def candidate_class(self) -> int:
        return int(self.class_margins.argmax())

    @property
    def lead(self) -> float:
        return float(self.class_margins.max())


class SquareSearch:
    """Attacks one image at one size after another.

    `resize` begins a size, and each call of `improve` makes one more attempt at it. `best` is the
    best at the present size, and `spent` counts the model's evaluations.
    """

    best: Tried

    def __init__(self, oracle: GradientOracle, classes: np.ndarray, clean: GradientSample) -> None:
        """`clean` has the clean image's gradient toward each of the rival `classes`."""
        self._oracle, self._rng, self._classes, self._clean = oracle, oracle.rng, classes, clean
        self._gaps = np.maximum(-clean.leads_of(classes), 1e-30)
        self._selections = np.zeros(len(classes))
        self._start: Tried | None = None
        self._attempts, self._selected_at = 0, -math.inf
        self._pixel_softenings = itertools.cycle(_PIXEL_SOFTENINGS)
        self._patch_softenings = itertools.cycle(_PATCH_SOFTENINGS)
        self.spent = len(classes)
        self.ends_at_example = True

    @property
    def gap_left(self) -> float:
        """The share of the clean image's gap that the best squares have yet to close."""
        return -self.best.lead / self._gaps.min()

    def try_linear(self) -> Asking[None]:
        """Tries the smallest example of a linear model."""
        threat, image = self._oracle.ball.threat, self._oracle.problem.image
        assert isinstance(threat, SparseThreat)
        gradients, gains = self._clean.gradients, self._gaps + self._clean.slack
        sizes = [
            threat.size_to_gain(gradient.reshape(image.shape), image, gain)
            for gradient, gain in zip(gradients, gains, strict=True)
        ]
        nearest = int(np.argmin(sizes))
        if sizes[nearest] <= self._oracle.ball.epsilon:
            self._begin(sizes[nearest])
            squares = self._painter.best_of(self._oracle.center, gradients[nearest])
            yield from self._try(squares, self._classes[nearest])

    def resize(self, size: float) -> Asking[bool]:
        """Cuts or fills the last example to a size, and returns whether the image falls there."""
        self._begin(size)
        if start := self._start:
            point, gradient, candidate_class = start.point, start.gradient, start.candidate_class
        else:
            point, gradient, candidate_class = (
                self._oracle.center,
                self._clean.gradients[0],
                self._classes[0],
            )
        resized = yield from self._try(self._painter.best_of(point, gradient), candidate_class)
        if not self._has_fallen and self.spent - self._selected_at > _BETWEEN_SELECTIONS:
            yield from self._select_anew()
        yield from self._refine(resized, _FIRST_STEP_AFTER_CUT)
        return self._has_fallen

    def try_inactive_units(self, size: float) -> Asking[bool]:
        """Paints for the units that are off, and returns whether the image falls at this size."""
        self._begin(size)
        painted = yield from paint_for_inactive_units(
            self._oracle, self._clean.class_margins[0], self._painter
        )
        tried = yield from self._try(painted.squares, int(painted.class_margins.argmax()))
        yield from self._refine(tried, _FIRST_STEP)
        return self._has_fallen

    def improve(self) -> Asking[bool]:
        """Makes the next kind of attempt in turn, and returns whether the image has fallen."""
        kinds = self._kinds_of_attempt()
        yield from kinds[self._attempts % len(kinds)]()
        self._attempts += 1
        return self._has_fallen

    def _kinds_of_attempt(self) -> list[Callable[[], Asking[None]]]:
        """Each kind gains on other images. Small changes pay only where there is little paint."""
        count, side = self._painter.count, self._painter.side
        mutations = [self._mutate] if count * side**2 <= _MOST_TO_MUTATE else []
        if side == 1:
            return [self._select_from_best, *mutations, self._select_anew]
        return [self._select_anew, self._regrow, *mutations, self._select_anew, self._switch_rival]

    def _begin(self, size: float) -> None:
        self._painter, self._size = Painter(self._oracle.problem, size), size
        self._best_lead = -math.inf

    @property
    def _has_fallen(self) -> bool:
        return self.ends_at_example and self._oracle.is_fooled_at(self._size)

    def _select_anew(self) -> Asking[None]:
        """Starts from the clean image, toward the rival against which this size gains most."""
        painter, gradients = self._painter, self._clean.gradients
        gains = [
            painter.worth(painter.best_of(self._oracle.center, gradient), gradient).sum()
            for gradient in gradients
        ]
        chosen = np.argmax(gains / self._gaps * _REPEAT_PENALTY**self._selections)
        self._selections[chosen] += 1
        yield from self._select(painter.none, gradients[chosen], self._classes[chosen])

    def _select_from_best(self) -> Asking[None]:
        yield from self._select(self.best.squares, self.best.gradient, self.best.candidate_class)

    def _select(self, start: Squares, gradient: np.ndarray, candidate_class: int) -> Asking[None]:
        def gradient_at(point: np.ndarray, softness: float) -> Asking[np.ndarray]:
            softness *= softening
            sample = yield from self._sample(
                point, candidate_class, self._oracle.ball.epsilon, softness
            )
            return sample.gradients[0]

        def leads_at(points: np.ndarray) -> Asking[np.ndarray]:
            self.spent += len(points)
            return (yield from self._oracle.leads_at(points)).max(axis=1)

        painter = self._painter
        softening = next(self._pixel_softenings if painter.side == 1 else self._patch_softenings)
        fewest, most = _PIXEL_SELECTION_STEPS if painter.side == 1 else _PATCH_SELECTION_STEPS
        steps = min(fewest + max(painter.count, painter.side), most)
        squares = yield from select_squares(painter, start, gradient, steps, gradient_at, leads_at)
        yield from self._refine((yield from self._try(squares, candidate_class)), _FIRST_STEP)
        self._selected_at = self.spent

    def _regrow(self) -> Asking[None]:
        """Paints a border around the best patch, and cuts out the part that is then worth most."""
        border = 1 + self._painter.side // _SIDE_PER_BORDER
        larger = Painter(self._oracle.problem, self._size + 2 * border)
        grown, candidate_class = (
            larger.best_of(self.best.point, self.best.gradient),
            self.best.candidate_class,
        )
        for _ in range(_REGROWING_STEPS):
            point = larger.paint(grown)
            sample = yield from self._sample(
                point, candidate_class, self._oracle.ball.epsilon, _SOFTNESS
            )
            grown = larger.stepped(grown, sample.gradients[0], _FIRST_STEP)
        squares = self._painter.best_of(larger.paint(grown), sample.gradients[0])
        yield from self._refine((yield from self._try(squares, candidate_class)), _FIRST_STEP)

    def _switch_rival(self) -> Asking[None]:
        """Paints the best patch over, toward another of the classes that it has raised."""
        count = min(_RAISED_CLASSES, int(np.isfinite(self.best.class_margins).sum()))
        candidate_class = self._rng.choice(
            np.argsort(-self.best.class_margins)[min(1, count - 1) : count]
        )
        tried = yield from self._try(self.best.squares, candidate_class)
        for _ in range(_BOLD_STEPS):
            if not self._has_fallen:
                squares = self._painter.stepped(tried.squares, tried.gradient, _BOLD_STEP)
                tried = yield from self._try(squares, candidate_class)
        yield from self._refine(tried, _FIRST_STEP)

    def _mutate(self) -> Asking[None]:
        """Shifts or recolours one of the best squares at random, a few times."""
        painter, end = self._painter, self.spent + _MUTATION_EVALUATIONS
        while self.spent < end and not self._has_fallen:
            if self._rng.random() < _SHIFT_CHANCE:
                squares = painter.shifted(self.best.squares)
            else:
                squares = painter.recoloured(self.best.squares, _RECOLOURED_SHARE)
            yield from self._refine(
                (yield from self._try(squares, self.best.candidate_class)), _FIRST_STEP
            )

    def _refine(self, tried: Tried, length: float) -> Asking[None]:
        """Takes signed steps on the colours, while their pace promises to reach the boundary."""
        painter, direction = self._painter, np.zeros_like(tried.squares.colours)
        window, best_leads = min(2 + painter.side // 2, _LONGEST_WINDOW), [tried.lead]
        while not self._has_fallen:
            if len(best_leads) > window:
                gain = best_leads[-1] - best_leads[-1 - window]
                if _HORIZON * gain <= abs(best_leads[-1]):
                    return
            slopes = painter.under(tried.gradient, tried.squares.places)
            direction = _MOMENTUM * direction + slopes / max(np.abs(slopes).mean(), 1e-30)
            colours = (tried.squares.colours + length * np.sign(direction)).clip(0, 1)
            if np.array_equal(colours, tried.squares.colours):
                return
            squares = Squares(tried.squares.places, colours.astype(np.float32))
            tried = yield from self._try(squares, tried.candidate_class)
            best_leads.append(max(best_leads[-1], tried.lead))
            length = max(_STEP_DECAY * length, _LEAST_STEP)

    def _try(self, squares: Squares, candidate_class: int) -> Asking[Tried]:
        sample = yield from self._sample(
            self._painter.paint(squares), candidate_class, self._size, _SOFTNESS
        )
        tried = Tried(squares, sample.points[0], sample.gradients[0], sample.class_margins[0])
        is_example = sample.is_clear_win[0] and (yield from self._oracle.verify(tried.point))
        if (is_example and self.ends_at_example) or tried.lead > self._best_lead:
            self.best, self._best_lead = tried, tried.lead
            if is_example or not self.ends_at_example:
                self._start = tried
        return tried

    def _sample(
        self, point: np.ndarray, candidate_class: int, radius: float, softness: float
    ) -> Asking[GradientSample]:
        self.spent += 1
        candidate_classes, radii = np.array([candidate_class]), np.array([radius])
        return (yield from self._oracle.sample(point[None], candidate_classes, radii, softness))
