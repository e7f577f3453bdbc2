"""Straight lines from the control's images to images of other classes, and their boundaries."""

from collections.abc import Callable, Sequence

import numpy as np

from prgf_tf.audits.plan import AuditPlan
from prgf_tf.data.sample import Sample

_MOST_HALVINGS = 24

Decide = Callable[[Sequence[np.ndarray]], list[int | None]]


class Lines:
    """Only an image for which one of another class is at hand has a line."""

    def __init__(self, plan: AuditPlan, samples: Sequence[Sample], decide: Decide) -> None:
        self._plan, self._decide, self._halvings = plan, decide, 0
        known = [(sample.pixels, sample.label) for sample in samples]
        if len({label for _, label in known}) == 1:
            more = [*plan.job.examination.images, *plan.job.examination.extremes]
            known += zip(more, decide(more), strict=True)
        self.samples, ends = [], []
        for index, sample in enumerate(samples):
            if fitting := [image for image, label in known if self._fools(label, sample)]:
                self.samples.append(sample)
                ends.append(fitting[index % len(fitting)])
        self._clean = np.array([each.pixels for each in self.samples]).reshape(
            -1, plan.job.plan.dim
        )
        self._changes = np.array(ends).reshape(self._clean.shape) - self._clean
        changes = self._changes.reshape(-1, *plan.job.plan.shape)
        self.lengths = plan.options.threat.size(changes).astype(changes.dtype).clip(1e-30)
        self._right, self._wrong = 0 * self.lengths, self.lengths

    def at(self, distances: np.ndarray) -> np.ndarray:
        shares = (distances / self.lengths).clip(0, 1)[:, None]
        return (self._clean + shares * self._changes).astype(np.float32).clip(0, 1)

    def fool(self, points: np.ndarray) -> np.ndarray:
        decisions = self._decide(list(points.reshape(-1, *self._plan.job.plan.shape)))
        return np.array([self._fools(*pair) for pair in zip(decisions, self.samples, strict=True)])

    def boundary(self, precision: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distances of a point on each side of it."""
        while self._halvings < _MOST_HALVINGS and (self._wrong - self._right > precision).any():
            middle, self._halvings = (self._right + self._wrong) / 2, self._halvings + 1
            self._right, self._wrong = np.where(
                self.fool(self.at(middle)), [self._right, middle], [middle, self._wrong]
            )
        return self._right, self._wrong

    def _fools(self, decision: int | None, sample: Sample) -> bool:
        return decision not in (None, sample.label, self._plan.options.reject_class)
