"""What is kept of a stream that is read once, and from which a fair sample is to be taken."""

import heapq
from collections.abc import Hashable

import numpy as np

_LEAST_SPARE, _SPARE_SHARE = 256, 0.25  # so that each class can get its share of the sample


class Reservoir:
    """Each image draws a lot. The highest are kept, and the highest of each class."""

    def __init__(self, count: int, seed: int) -> None:
        self._room = count + max(_LEAST_SPARE, int(_SPARE_SHARE * count))
        self._rng = np.random.default_rng(seed)
        self._highest: list[tuple[float, int, np.ndarray]] = []
        self._of_class: dict[Hashable, tuple[float, int, np.ndarray]] = {}

    def offer(self, index: int, image: np.ndarray, label: Hashable) -> None:
        drawn = self._rng.random(), index, image
        (heapq.heappush if len(self._highest) < self._room else heapq.heappushpop)(
            self._highest, drawn
        )
        if label in self._of_class or len(self._of_class) < self._room:
            self._of_class[label] = max(
                drawn, self._of_class.get(label, drawn), key=lambda each: each[0]
            )

    @property
    def images(self) -> dict[int, np.ndarray]:
        """By their place in the stream, in order."""
        kept = {index: image for _, index, image in (*self._highest, *self._of_class.values())}
        return {index: kept[index] for index in sorted(kept)}
