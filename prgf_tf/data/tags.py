"""Labels that give an image any number of tags."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from prgf_tf.core.goal import Label

_RARE = 0.05


def labels_of_marks(marks: np.ndarray) -> list[Label]:
    """From a row of booleans for each image: classes if all are one-hot, and otherwise tags."""
    if (marks.sum(axis=1) == 1).all():
        return marks.argmax(axis=1).tolist()
    return [tuple(np.flatnonzero(row).tolist()) for row in marks]


def stray_row(labels: Sequence[Label | None]) -> int | None:
    """The first that is not one-hot, where those are so few that they may be mistakes."""
    rows = [row for row, label in enumerate(labels) if isinstance(label, tuple) and len(label) != 1]
    return rows[0] if 0 < len(rows) <= max(1, _RARE * len(labels)) else None


def describe_stray(label: Any) -> str:
    return (
        f"it marks {len(label)} classes, where nearly all others mark exactly one. If the model is "
        "multi-label, set `multi_label = true` in a card"
    )
