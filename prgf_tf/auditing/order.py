"""The order in which an audit takes its images. Any beginning of it is a fair sample of them."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from prgf_tf.data.dataset import Entry

_Grouping = Callable[[Entry], Hashable]


def fair_order(entries: Sequence[Entry], seed: int) -> list[Entry]:
    """At random, but each class comes up evenly, and so does each folder within a class."""
    groupings: list[_Grouping] = [lambda e: e.label, lambda e: e.name.rpartition("/")[0]]
    return _interleaved(entries, groupings, np.random.default_rng(seed % 2**64))


def _interleaved(
    entries: Sequence[Entry], groupings: Sequence[_Grouping], rng: np.random.Generator
) -> list[Entry]:
    if not groupings:
        return [entries[index] for index in rng.permutation(len(entries))]
    groups = defaultdict(list)
    for entry in entries:
        groups[groupings[0](entry)].append(entry)
    placed: list[tuple[float, Entry]] = []
    for group in groups.values():
        places = (np.arange(len(group)) + rng.random()) / len(group)
        placed += zip(places.tolist(), _interleaved(group, groupings[1:], rng), strict=True)
    return [entry for _, entry in sorted(placed, key=lambda pair: pair[0])]
