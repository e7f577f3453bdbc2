"""One image on its way to the engine."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Sample:
    name: str
    label: int | None  # None: the target's own prediction
    pixels: np.ndarray | None  # float32 in [0, 1], height by width by channels
    error: str | None = None  # why there are no pixels
    examples: tuple[tuple[int, np.ndarray], ...] = ()  # other images, by the target's class
    digest: str | None = None  # of the image as it was read
