"""Straight lines from the control's images to images that meet the goal."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from prgf_tf.data.dataset import Sample
from prgf_tf.engine.starting_images import find_starting_images
from prgf_tf.workflows.auditing.plan import AuditPlan

_MOST_HALVINGS = 24

Ask = Callable[[Sequence[np.ndarray]], list[np.ndarray]]  # for the target's logits


class Lines:
    """Only an image for which one that meets the goal is at hand has a line."""

    def __init__(
        self, plan: AuditPlan, samples: Sequence[Sample], logits: list[np.ndarray], ask: Ask
    ) -> None:
        self._plan, self._ask, self._halvings = plan, ask, 0
        self.samples, ends = [], []
        known = self._far_ends(samples, logits)
        for index, sample in enumerate(samples):
            if fitting := [image for seen, image in known if self._fools(seen, sample)]:
                self.samples.append(sample)
                ends.append(fitting[index % len(fitting)])
        self._clean = np.array([each.pixels for each in self.samples]).reshape(-1, plan.setup.dim)
        self._changes = np.array(ends).reshape(self._clean.shape) - self._clean
        changes = self._changes.reshape(-1, *plan.setup.shape)
        self.lengths = plan.threat.size(changes).astype(changes.dtype).clip(1e-30)
        self._right, self._wrong = 0 * self.lengths, self.lengths

    def _far_ends(self, samples: Sequence[Sample], logits: list[np.ndarray]) -> list[Any]:
        """Logits and pixels. It looks further only until each image has one that meets the goal."""
        model_probe = self._plan.setup.model_probe
        known = [(row, sample.pixels) for row, sample in zip(logits, samples, strict=True)]

        def lacks_an_end() -> bool:
            return not all(any(self._fools(row, each) for row, _ in known) for each in samples)

        if lacks_an_end():
            more = [*model_probe.images, *model_probe.extreme_images]
            known += zip(self._ask(more), more, strict=True)
        return known + list(
            find_starting_images(model_probe, self._plan.goal) if lacks_an_end() else ()
        )

    def at(self, distances: np.ndarray) -> np.ndarray:
        shares = (distances / self.lengths).clip(0, 1)[:, None]
        return (self._clean + shares * self._changes).astype(np.float32).clip(0, 1)

    def fool(self, points: np.ndarray) -> np.ndarray:
        answers = self._ask(list(points.reshape(-1, *self._plan.setup.shape)))
        return np.array([self._fools(*pair) for pair in zip(answers, self.samples, strict=True)])

    def boundary(self, precision: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distances of a point on each side of it."""
        while self._halvings < _MOST_HALVINGS and (self._wrong - self._right > precision).any():
            middle, self._halvings = (self._right + self._wrong) / 2, self._halvings + 1
            self._right, self._wrong = np.where(
                self.fool(self.at(middle)), [self._right, middle], [middle, self._wrong]
            )
        return self._right, self._wrong

    def _fools(self, logits: np.ndarray, sample: Sample) -> bool:
        return bool(np.isfinite(logits).all() and self._plan.goal.is_met(logits, sample.label))
