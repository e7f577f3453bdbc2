"""The order in which an audit takes its images, and its sample. Any beginning of it is fair."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np

from prgf_tf.data.dataset import Dataset, Entry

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


def fair_sample(dataset: Dataset, count: int, seed: int) -> Dataset:
    """`count` images from all over `dataset`, with the classes in proportion, in their order."""
    order = fair_order(dataset.entries, seed)
    wanted = Counter(entry.label for entry in order[:count])
    chosen: list[str] = []
    spare: list[str] = []
    for entry in (entry for entry in order if entry.is_held):
        wanted[entry.label] -= 1
        (chosen if wanted[entry.label] >= 0 else spare).append(entry.name)
    drawn = chosen + spare[: count - len(chosen)]
    names = set(drawn)
    held = (entry for entry in dataset.entries if entry.is_held)
    entries = sorted(held, key=lambda entry: entry.name not in names)
    return replace(dataset, entries=entries, is_sampled=True, drawn=drawn).first(count)
