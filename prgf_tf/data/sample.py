"""One image on its way to the engine."""

from dataclasses import dataclass

import numpy as np

from prgf_tf.core.goal import Label


@dataclass(frozen=True)
class Sample:
    name: str
    label: Label | None  # None: the target's own prediction
    pixels: np.ndarray | None  # float32 in [0, 1], height by width by channels
    error: str | None = None  # why there are no pixels
    examples: tuple[tuple[np.ndarray, np.ndarray], ...] = ()  # the logits and pixels of others
    digest: str | None = None  # of the image as it was read
