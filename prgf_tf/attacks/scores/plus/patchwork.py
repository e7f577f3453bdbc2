"""Trying the surrogates' ideas one window at a time, for large images.

A classifier pools over the picture, so windows add up nearly on their own. One idea, at the price
of a few gradients, then serves many queries, and each window keeps what suits it.
"""

import itertools
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prgf_tf.priors.grid import Window
from prgf_tf.priors.guides import Guides
from prgf_tf.search.protocol import Asking, Evaluation, Gradient, Problem, Step
from prgf_tf.search.sphere import Sphere

_STEPS, _LENGTH = 3, 0.5
_CAPRICE = 1.5  # of the random classes in an idea, against the margin
_CUTS = 0.39, 0.61  # of a side; the middle matters most
_JITTER = 0.06
_IDEAS, _PACE = 3, 0.03  # it ends when so many have gained less than this share of what is missing


class Patchwork:
    def __init__(
        self, problem: Problem, guides: Guides, position: np.ndarray, current: Evaluation
    ) -> None:
        self._problem, self._guides, self._rng = problem, guides, problem.noise.host
        self._sphere, self._shape = Sphere(problem.ball), problem.plan.shape
        self._position, self.current, self.queries = position, current, 0

    def run(self) -> Asking[None]:
        margins = deque([self._margin], _IDEAS + 1)
        while len(margins) <= _IDEAS or margins[-1] - margins[0] > -_PACE * margins[-1]:
            change = ((yield from self._idea()) - self._position).reshape(self._shape)
            for window in self._windows():
                if not (yield from self._try(change, window)):
                    yield from self._try(-change, window)
            margins.append(self._margin)

    @property
    def _margin(self) -> float:
        return float(self._problem.goal.margin(self.current.logits))

    def _idea(self) -> Asking[np.ndarray]:
        weights = self._guides.margin_weights(self.current.logits)
        random = self._guides.random_weights(self.current.logits)
        weights += _CAPRICE * np.linalg.norm(weights) / np.linalg.norm(random) * random
        whim = self._rng.integers(1, 2**24, (1, 1)).astype(np.float32)

        def request(points: np.ndarray) -> Gradient:
            return replace(Gradient.linear(points, weights), leaning=whim)

        return self._guides.ascend(self._sphere, self._position, request, _STEPS, _LENGTH)

    def _windows(self) -> Iterator[Window]:
        def parts(size: int) -> list[slice]:
            cuts = np.rint(size * (_CUTS + self._rng.uniform(-_JITTER, _JITTER, len(_CUTS))))
            return [slice(*ends) for ends in itertools.pairwise([0, *cuts.astype(int), size])]

        return itertools.product(parts(self._shape[0]), parts(self._shape[1]))

    def _try(self, change: np.ndarray, window: Window) -> Asking[bool]:
        """A tie moves, so that a plateau can be crossed."""
        position = self._position.copy()
        position.reshape(self._shape)[window] += change[window]
        position /= np.linalg.norm(position) + 1e-30
        evaluation = yield Step(self._sphere.image(position)[None])
        self.queries += 1
        value = self._problem.goal.soft_margin
        if moved := bool(value(evaluation.logits) >= value(self.current.logits)):
            self._position, self.current = position, evaluation
        return moved
