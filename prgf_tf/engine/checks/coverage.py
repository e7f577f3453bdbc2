"""Do the images that are taken stand for the whole input?"""

from collections.abc import Hashable, Sequence
from itertools import groupby

import numpy as np

from prgf_tf.core.finding import Finding, check, note
from prgf_tf.data.dataset import Dataset, Entry

_DRAWS, _RARELY = 400, 1  # so many fair samples, of which at most so many may be as narrow
_TELLING = 8  # images in the order of their classes, where nothing is known of the rest
_ADVICE = "Raise --number_images, shuffle the input, or use prgf audit with --sample=random"


@check
def classes_left_out(dataset: Dataset, classes: int) -> Finding | None:
    """Any few images lack some of many classes. The fault is to lack them because of the order."""
    taken, rest = (list(map(_group, each)) for each in (dataset.entries, dataset.left_out))
    kind, count = "folders" if dataset.entries[0].label is None else "classes", len(set(taken))
    if dataset.has_unread_rest and kind == "classes" and len(set(taken + rest)) < classes:
        if len(taken) < _TELLING or not _is_sorted(taken + rest):
            return None
        return Finding(
            f"the input seems sorted by class, and the {len(taken):,} images taken from its start "
            f"hold only {count} of the model's {classes} classes. {_ADVICE}"
        )
    if dataset.is_sampled or count == (whole := len(set(taken + rest))):
        return None
    if not (_is_sorted(taken + rest) or _is_narrower_than_chance(taken, rest)):
        return None
    return Finding(
        f"the first {len(taken):,} of {dataset.size:,} images hold only {count} of the input's "
        f"{whole} {kind}, so the figures say nothing of the others. {_ADVICE}"
    )


@check
def partly_labelled(dataset: Dataset) -> Finding | None:
    if not (dataset.is_sampled and dataset.unlabelled):
        return None
    message = (
        f"{dataset.labels_from} has no label for {dataset.unlabelled:,} of the {dataset.size:,} "
        "images, so the sample is of the others"
    )
    if not dataset.stray_line:
        return note(message)
    return Finding(f"{message}. Its {dataset.stray_line}; mend or remove such lines")


def _group(entry: Entry) -> Hashable:
    if isinstance(entry.label, tuple):
        return str(entry.label)
    return entry.name.rpartition("/")[0] if entry.label is None else entry.label


def _is_sorted(groups: Sequence[Hashable]) -> bool:
    runs = sum(1 for _ in groupby(groups))
    return runs == len(set(groups)) <= len(groups) / 2


def _is_narrower_than_chance(taken: list[Hashable], rest: list[Hashable]) -> bool:
    rng, groups = np.random.default_rng(0), np.unique(taken + rest, return_inverse=True)[1]  # type: ignore[call-overload]
    counts = [len(np.unique(rng.choice(groups, len(taken), replace=False))) for _ in range(_DRAWS)]
    return np.less_equal(counts, len(set(taken))).sum() <= _RARELY
