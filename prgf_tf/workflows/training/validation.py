"""How good the present weights are, on the images that choose among them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from prgf_tf.core.goal import Label

_COLLAPSED, _FEWEST_OTHERS = 0.1, 3


class Score(NamedTuple):
    progress: float  # of the training, from 0 to 1
    images: int
    clean_accuracy: float
    robust_accuracy: list[float]  # by threat, against the training's own kind of attack
    has_collapsed: bool

    @property
    def merit(self) -> tuple[bool, float]:
        """On uneven classes, a model that has collapsed could otherwise come first."""
        total = np.mean(self.robust_accuracy) + self.clean_accuracy
        return not self.has_collapsed, float(total)


def has_collapsed(answers: Sequence[Label], labels: Iterable[Label]) -> bool:
    """Whether nearly all images get one answer, though their labels differ."""
    if not answers:
        return False
    usual, count = Counter(answers).most_common(1)[0]
    others = sum(label != usual for label in labels)
    return others >= _FEWEST_OTHERS and len(answers) - count <= _COLLAPSED * others
