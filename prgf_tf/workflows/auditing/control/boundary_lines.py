"""Draws straight lines from the control's images to other images that meet the attacker's goal.

Each such line crosses the target's decision boundary, and a bisection finds that place from the
target's decisions alone. So the lines give the control facts that depend on no gradient.
"""

from collections.abc import Callable, Sequence

import numpy as np

from prgf_tf.data.dataset import Sample
from prgf_tf.engine.starting_images import find_starting_images
from prgf_tf.workflows.auditing.plan import AuditPlan

# The bisection ends after so many steps in any case, as float32 resolves a line no further.
_MAX_BISECTIONS = 24

# This returns a row of the target's logits for each of some H×W×C images.
_AskLogits = Callable[[Sequence[np.ndarray]], list[np.ndarray]]
# This is a row of the target's logits, with the image that they are for.
_LogitsAndImage = tuple[np.ndarray, np.ndarray]


class BoundaryLines:
    """These are the lines of the control's images, and what is known of the boundary on each.

    A place on a line is given as its distance from the start, in the threat's unit. Arrays of
    distances have one value for each line, and arrays of points one flattened image.

    Attributes:
        samples: The images at which the lines start. An image has no line if no other image is at
            hand that meets the goal for it.
        lengths: The length of each line.
    """

    def __init__(
        self,
        plan: AuditPlan,
        samples: Sequence[Sample],
        logits: list[np.ndarray],
        ask_logits: _AskLogits,
    ) -> None:
        """`logits` has the target's row for each of the `samples`."""
        self._plan = plan
        self._ask_logits = ask_logits

        self.samples: list[Sample] = []
        ends = []
        candidates = self._candidate_ends(samples, logits)
        for index, sample in enumerate(samples):
            fitting = [image for row, image in candidates if self._meets_goal(row, sample)]
            if fitting:
                self.samples.append(sample)
                ends.append(fitting[index % len(fitting)])  # This varies the ends of the lines.

        self._starts = np.array([each.pixels for each in self.samples]).reshape(-1, plan.setup.dim)
        self._changes = np.array(ends).reshape(self._starts.shape) - self._starts
        sizes = plan.threat.size(self._changes.reshape(-1, *plan.setup.shape))
        self.lengths = sizes.astype(self._changes.dtype).clip(1e-30)

        # The boundary lies between these distances. They are kept, so a later search goes on.
        self._before = np.zeros_like(self.lengths)
        self._beyond = self.lengths
        self._bisections = 0

    def points_at(self, distances: np.ndarray) -> np.ndarray:
        """Returns a point on each line. A distance outside its line gives the nearer end."""
        shares = (distances / self.lengths).clip(0, 1)[:, None]
        return (self._starts + shares * self._changes).astype(np.float32).clip(0, 1)

    def are_fooled(self, points: np.ndarray) -> np.ndarray:
        """Returns for each line whether its point meets the goal. A point may lie off its line."""
        logits = self._ask_logits(list(points.reshape(-1, *self._plan.setup.shape)))
        pairs = zip(logits, self.samples, strict=True)
        return np.array([self._meets_goal(row, sample) for row, sample in pairs])

    def locate_boundary(self, precision: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the distances of points just before the boundary, and of points just beyond it.

        On each line, the two are bisected until they are at most `precision` apart.
        """
        while (
            self._bisections < _MAX_BISECTIONS and (self._beyond - self._before > precision).any()
        ):
            self._bisections += 1
            middle = (self._before + self._beyond) / 2
            is_fooled = self.are_fooled(self.points_at(middle))
            self._before = np.where(is_fooled, self._before, middle)
            self._beyond = np.where(is_fooled, middle, self._beyond)
        return self._before, self._beyond

    def _candidate_ends(
        self, samples: Sequence[Sample], logits: list[np.ndarray]
    ) -> list[_LogitsAndImage]:
        """Returns images at which the lines may end, each with its logits.

        The `samples` themselves come first. Further images cost queries, so they are added only
        while some sample has none that meets the goal.
        """
        model_probe = self._plan.setup.model_probe
        images = [np.asarray(sample.pixels) for sample in samples]
        candidates = list(zip(logits, images, strict=True))
        if not self._has_end_for_each(samples, candidates):
            images = [*model_probe.images, *model_probe.extreme_images]
            candidates += zip(self._ask_logits(images), images, strict=True)
        if not self._has_end_for_each(samples, candidates):
            candidates += find_starting_images(model_probe, self._plan.goal)
        return candidates

    def _has_end_for_each(
        self, samples: Sequence[Sample], candidates: Sequence[_LogitsAndImage]
    ) -> bool:
        return all(
            any(self._meets_goal(row, sample) for row, _ in candidates) for sample in samples
        )

    def _meets_goal(self, logits: np.ndarray, sample: Sample) -> bool:
        return bool(np.isfinite(logits).all() and self._plan.goal.is_met(logits, sample.label))
