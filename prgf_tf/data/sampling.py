"""Draws random samples of images in which the classes keep their proportions.

An audit takes its images in a `stratified_order`, so its figure is valid whenever it stops. A
`Reservoir` keeps enough of a stream, which can be read only once, to draw such a sample later.
"""

import heapq
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prgf_tf.data.dataset import Dataset, Entry

# A reservoir holds more images than the sample needs, so that each class can get its share. More
# spare images cost more memory.
_SPARE_SHARE = 0.25  # of the sample's size
_MIN_SPARE = 256

_GroupKey = Callable[[Entry], Hashable]


def stratified_sample(dataset: Dataset, count: int, seed: int) -> Dataset:
    """Returns a dataset of `count` random images, with the classes in proportion.

    The images keep the order that they have in `dataset`. Those of a stream that were not kept
    count towards the proportions, but cannot be drawn.
    """
    order = stratified_order(dataset.entries, seed)
    quotas = Counter(entry.label for entry in order[:count])
    within_quota: list[str] = []
    beyond_quota: list[str] = []
    for entry in order:
        if not entry.is_held:
            continue
        if quotas[entry.label] > 0:
            quotas[entry.label] -= 1
            within_quota.append(entry.name)
        else:
            beyond_quota.append(entry.name)
    drawn = within_quota + beyond_quota[: count - len(within_quota)]

    drawn_names = set(drawn)
    held = (entry for entry in dataset.entries if entry.is_held)
    drawn_first = sorted(held, key=lambda entry: entry.name not in drawn_names)
    return replace(dataset, entries=drawn_first, is_sampled=True, drawn=drawn).first(count)


def stratified_order(entries: Sequence[Entry], seed: int) -> list[Entry]:
    """Returns the entries in a random order of which every prefix is a stratified sample.

    Each class is spread evenly over the order, and so is each folder within a class.
    """
    return _interleaved(entries, [_label_of, _folder_of], np.random.default_rng(seed % 2**64))


def _label_of(entry: Entry) -> Hashable:
    return entry.label


def _folder_of(entry: Entry) -> Hashable:
    return entry.name.rpartition("/")[0]


def _interleaved(
    entries: Sequence[Entry], keys: Sequence[_GroupKey], rng: np.random.Generator
) -> list[Entry]:
    """Groups the entries by the first key, orders each group by the others, and merges them.

    A group's members get evenly spaced positions in [0, 1), shifted by one random offset.
    """
    if not keys:
        return [entries[index] for index in rng.permutation(len(entries))]
    key, *inner_keys = keys
    groups = defaultdict(list)
    for entry in entries:
        groups[key(entry)].append(entry)
    positioned: list[tuple[float, Entry]] = []
    for group in groups.values():
        positions = (np.arange(len(group)) + rng.random()) / len(group)
        members = _interleaved(group, inner_keys, rng)
        positioned += zip(positions.tolist(), members, strict=True)
    return [entry for _, entry in sorted(positioned, key=lambda pair: pair[0])]


class _ReservoirItem(NamedTuple):
    """An image with its random priority. Items compare by their priority first."""

    priority: float
    position: int  # in the stream
    image: np.ndarray


class Reservoir:
    """Keeps enough random images of a stream for a stratified sample of `count`.

    Each image gets a random priority. The images with the highest priorities are kept, and so is
    the highest of each class, so that a rare class is not lost.
    """

    def __init__(self, count: int, seed: int) -> None:
        self._capacity = count + max(_MIN_SPARE, int(_SPARE_SHARE * count))
        self._rng = np.random.default_rng(seed)
        self._heap: list[_ReservoirItem] = []  # the lowest priority is on top
        self._best_of_class: dict[Hashable, _ReservoirItem] = {}

    def offer(self, position: int, image: np.ndarray, label: Hashable) -> None:
        """Considers the stream's next image. It may take the place of one that was kept."""
        item = _ReservoirItem(self._rng.random(), position, image)
        if len(self._heap) < self._capacity:
            heapq.heappush(self._heap, item)
        else:
            heapq.heappushpop(self._heap, item)

        best = self._best_of_class.get(label)
        if best is None:
            if len(self._best_of_class) < self._capacity:
                self._best_of_class[label] = item
        elif item.priority >= best.priority:
            self._best_of_class[label] = item

    @property
    def images(self) -> dict[int, np.ndarray]:
        """The images that were kept, by their position in the stream and in that order."""
        kept = {item.position: item.image for item in (*self._heap, *self._best_of_class.values())}
        return {position: kept[position] for position in sorted(kept)}
