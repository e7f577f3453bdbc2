"""Trying the surrogates' ideas one window at a time, for large images.

A classifier pools over the picture, so windows add up nearly on their own. One idea, at the price
of a few gradients, then serves several queries. The search stands at the mix of all that it has
tried which best explains the answers, so a try that fails is worth as much as one that succeeds.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prgf_tf.attacks.priors.grid import Window
from prgf_tf.attacks.priors.guides import Guides
from prgf_tf.attacks.priors.sphere import Sphere, unit
from prgf_tf.attacks.scores.plus.span import Memory
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Evaluation, Step, SurrogateGradient

_VIEWS = 3
_RIVALS, _CAPRICE = 10, 3.0  # an idea weighs so many at random, this much more than the margin
_CUT = 0.42, 0.58  # each side is cut once, at such a share of it
_TRY = 0.07
_IDEAS = 5  # in a round; the slopes that it has measured do not hold much further
_PACE = 0.05  # it ends when two rounds have gained less than this share of what is missing

_SPREAD = 0.12  # of the slope along a patch, against that along the perturbation
_OWN_SPREAD = 0.3  # of the latter
_BEND, _BEND_RANGE = 0.2, 0.5  # what is not linear, against a patch's slope; and how far it holds


class Patchwork:
    def __init__(
        self, problem: Problem, guides: Guides, position: np.ndarray, current: Evaluation
    ) -> None:
        self._problem, self._guides, self._rng = problem, guides, problem.rng
        self._sphere, self._shape = Sphere(problem.ball), problem.plan.shape
        self._position, self.current, self.queries = position, current, 0

    def run(self) -> Asking[None]:
        margins = [self._margin]
        while len(margins) < 3 or margins[-1] - margins[-3] > -_PACE * margins[-1]:
            yield from self._round(_SPREAD / math.sqrt(len(margins)))
            margins.append(self._margin)

    @property
    def _margin(self) -> float:
        return float(self._problem.objective.margin(self.current.logits))

    def _round(self, spread: float) -> Asking[None]:
        """From the best position so far."""
        value, origin = self._problem.objective.soft_margin, np.asarray(self.current.point)[0]
        mix = start = unit(self._position)
        memory = Memory(len(start), self.current.logits)
        for _ in range(_IDEAS):
            idea = (yield from self._idea()).reshape(self._shape)
            for window in self._windows():
                patch = np.zeros_like(idea)
                patch[window] = idea[window]
                patch = unit(patch.ravel())
                position = unit(unit(mix) + _TRY * patch)
                evaluation = yield Step(self._sphere.image(position)[None])
                self.queries += 1
                if value(evaluation.logits) >= value(self.current.logits):
                    self._position, self.current = position, evaluation
                memory.add_gradients(patch[None])
                offset = (np.asarray(evaluation.point)[0] - origin) / self._sphere.radius
                memory.add_query(offset, evaluation.logits, move_here=False)
                mix = likeliest_gradient(memory, value(memory.logits), start, spread)

    def _idea(self) -> Asking[np.ndarray]:
        weights = self._guides.margin_weights(self.current.logits)
        class_margins = self._problem.objective.class_margins(
            self._guides.extrapolated(self.current.logits)
        )
        candidate_classes = np.argsort(-class_margins)[: min(_RIVALS, len(class_margins) - 1)]
        random = unit(self._rng.standard_normal(len(candidate_classes)))
        weights[candidate_classes] += _CAPRICE * np.linalg.norm(weights) * random
        count = _VIEWS if self._guides.uses_views else 1
        rows = np.tile(weights, (count, 1))
        whim = np.full((count, 1), self._rng.integers(1, 2**24), np.float32)

        def request(points: np.ndarray) -> SurrogateGradient:
            return replace(SurrogateGradient.linear(points, rows), weights_on_features=whim)

        image = self._sphere.image(self._position)
        return (yield from self._guides.gradients(image, count, request)).sum(axis=(0, 1))

    def _windows(self) -> Iterator[Window]:
        def halves(size: int) -> list[slice]:
            cut = round(size * self._rng.uniform(*_CUT))
            return [slice(cut), slice(cut, None)]

        return itertools.product(halves(self._shape[0]), halves(self._shape[1]))


def likeliest_gradient(
    memory: Memory, values: np.ndarray, prior: np.ndarray, spread: float
) -> np.ndarray:
    """The posterior mean of the gradient of `values`, in units where `prior` was expected."""
    rises, along_span = values[1:] - values[0], memory.along_span[1:]
    if not rises.any():
        return prior
    along_prior, squares = memory.offsets[1:] @ prior, memory.gram.diagonal()
    near = np.exp((2 * memory.gram - squares - squares[:, None]) / (2 * _BEND_RANGE**2))
    bend = near[1:, 1:] - near[1:, :1] - near[:1, 1:] + 1
    covariance = spread**2 * (along_span @ along_span.T + _BEND**2 * bend)
    covariance += _OWN_SPREAD**2 * np.outer(along_prior, along_prior) + 1e-6 * np.eye(len(rises))
    of_rises, of_prior = np.linalg.solve(covariance, np.transpose([rises, along_prior])).T
    # The unit of the rises is the one that makes them likeliest, which is a quadratic's root.
    square, cross = rises @ of_rises, rises @ of_prior
    factor = (cross + math.sqrt(cross**2 + 4 * square * len(rises))) / (2 * square)
    surprises = factor * of_rises - of_prior
    in_span = (spread**2 * surprises @ along_span).astype(np.float32)
    return float(1 + _OWN_SPREAD**2 * surprises @ along_prior) * prior + in_span @ memory.span
