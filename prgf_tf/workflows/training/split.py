"""Splits the images of a hardening into training, validation and test images, and batches them.

The validation images choose among the weights, and the test images are kept for the audits. No
duplicate of a held-out image is trained on, whatever its name and however it was saved.
"""

import itertools
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from prgf_tf.core.errors import InputError, InputWarning
from prgf_tf.core.goal import predict
from prgf_tf.data.dataset import Dataset, Entry, Sample
from prgf_tf.data.sampling import stratified_order
from prgf_tf.engine.checks.model_probe import ModelProbe
from prgf_tf.results.audit.figures import classes_of
from prgf_tf.workflows.hardenable import FEWEST_IMAGES
from prgf_tf.workflows.training.class_balance import group_membership
from prgf_tf.workflows.training.duplicates import find_duplicates, thumbnail

# Held-out images make the figures more exact, but are lost to the training.
_MAX_TEST_SHARE = 0.2
_VALIDATION_SHARE = 0.1
_MAX_VALIDATION_IMAGES = 500  # they are attacked in every validation, which takes time

# The accuracy of each class is monitored on some of its images. The classes share the total
# equally, within the limits for one class.
_MONITORED_IN_TOTAL = 2000
_MIN_MONITORED_PER_CLASS = 4
_MAX_MONITORED_PER_CLASS = 30

_LABELLING_BATCH_SIZE = 64  # it bounds the memory that labelling takes
_LABELS_FROM_MODEL = "the given model's own predictions"

_Item = TypeVar("_Item")


class TrainingBatch(NamedTuple):
    """Holds a batch of images with their labels."""

    images: np.ndarray  # N×H×W×C, in [0, 1]
    label_mask: np.ndarray  # N×classes booleans, which mark each image's class or tags


@dataclass(frozen=True)
class ImageSplit:
    """Holds the three parts of the images. No picture is in more than one of them.

    Attributes:
        model_probe: The given model, and all the images with their labels.
        training: The images that are trained on.
        validation: The images that choose among the weights.
        test: The images for the audits.
        duplicate_count: How many duplicates of held-out images were left out of every part.
    """

    model_probe: ModelProbe
    training: list[Entry]
    validation: list[Entry]
    test: Dataset
    duplicate_count: int

    def as_record(self) -> dict[str, int]:
        """Returns the sizes of the parts, as `hardening.json` records them."""
        return {
            "training_images": len(self.training),
            "validation_images": len(self.validation),
            "test_images": len(self.test.entries),
            "copies_left_out": self.duplicate_count,
        }

    @cached_property
    def monitored_training(self) -> list[Entry]:
        """Returns training images for the classes that have too few validation images.

        Together with the validation images, they show how well each class is classified.
        """
        equal_share = _MONITORED_IN_TOTAL // self.model_probe.target.num_classes
        wanted = np.clip(equal_share, _MIN_MONITORED_PER_CLASS, _MAX_MONITORED_PER_CLASS)
        counts = _class_counts(self.validation)
        chosen = []
        for entry in self.training:
            classes = classes_of([entry.label])
            if any(counts[each] < wanted for each in classes):
                counts.update(classes)
                chosen.append(entry)
        return chosen

    @cached_property
    def oversampled_training(self) -> list[Entry]:
        """Returns the training images, with those of rare classes repeated.

        An image whose class is k times rarer than the commonest appears √k times. The weights of
        the loss make up for the rest of the imbalance.
        """
        counts = _class_counts(self.training)
        commonest = max(counts.values())
        entries = []
        for entry in self.training:
            rarest = min(counts[each] for each in classes_of([entry.label]))
            repeats = round((commonest / rarest) ** 0.5)
            entries += [entry] * repeats
        return entries

    @cached_property
    def training_group_sizes(self) -> np.ndarray:
        """Returns how many of the oversampled images are in each group of `class_balance`."""
        is_multi_label = self.model_probe.target.is_multi_label
        labels = [entry.label for entry in self.oversampled_training]
        masks = map(self._label_mask, _chunks(labels, _LABELLING_BATCH_SIZE))
        return np.asarray(sum(group_membership(mask, is_multi_label).sum(axis=0) for mask in masks))

    def batches_of(self, entries: Iterable[Entry], batch_size: int) -> Iterator[TrainingBatch]:
        """Yields the images in their order. Each is read when its turn comes, and is not kept."""
        for samples in _chunks(_read_samples(self.model_probe, entries), batch_size):
            label_mask = self._label_mask([sample.label for sample in samples])
            yield TrainingBatch(np.array([sample.pixels for sample in samples]), label_mask)

    def training_batches(self, batch_size: int, seed: Sequence[int]) -> Iterator[TrainingBatch]:
        """Returns endless batches of the oversampled images, shuffled anew for each pass."""
        entries = _shuffled_forever(self.oversampled_training, np.random.default_rng(seed))
        return self.batches_of(entries, batch_size)

    def _label_mask(self, labels: Sequence[Any]) -> np.ndarray:
        """Returns N×classes booleans for labels that are class numbers or tuples of tags."""
        mask = np.zeros((len(labels), self.model_probe.target.num_classes), bool)
        for row, label in zip(mask, labels, strict=True):
            row[np.array(label, int)] = True
        return mask


def split_images(
    model_probe: ModelProbe, max_test_images: int, seed: int, test: Dataset | None = None
) -> ImageSplit:
    """Splits the probe's images at random, with the classes in proportion in each part.

    If `test` is given, the audits use those images and none are held out for them. Images without
    labels get the given model's predictions, and `model_probe.dataset` is updated with these.
    """
    dataset = _with_labels(model_probe, model_probe.dataset)
    model_probe.dataset = dataset
    count = len(dataset.entries)
    if count < FEWEST_IMAGES:
        raise InputError(
            f"{dataset.origin} has {count} images, and hardening needs at least {FEWEST_IMAGES}; "
            "it takes thousands to get far"
        )

    shuffled = stratified_order(dataset.entries, seed)
    if test is None:
        pool = _ImagePool(model_probe, shuffled, already_held_out=[])
        test_count = min(max_test_images, int(_MAX_TEST_SHARE * count))
        test = _held_out_dataset(dataset, pool.hold_out(test_count))
    else:
        test = _with_labels(model_probe, test)
        pool = _ImagePool(model_probe, shuffled, already_held_out=test.entries)

    validation = pool.hold_out(min(_MAX_VALIDATION_IMAGES, int(_VALIDATION_SHARE * count)))
    training = pool.remaining
    if not (validation and training):
        raise InputError(
            f"{dataset.origin}: too few of its images are readable, and differ from those that are "
            "held out"
        )
    return ImageSplit(model_probe, training, validation, test, pool.duplicate_count)


class _ImagePool:
    """Tracks the readable images that have not been held out, and drops duplicates of the others.

    Each image is read once. It then has a row in the pool's lists, which keep only its entry, its
    digest and a thumbnail.
    """

    def __init__(
        self, model_probe: ModelProbe, entries: list[Entry], already_held_out: list[Entry]
    ) -> None:
        self.duplicate_count = 0
        self._entries: list[Entry] = []
        self._digests: list[str | None] = []
        thumbnails = []

        def add_readable(some_entries: list[Entry]) -> list[int]:
            """Gives a row to each of these images that can be read, and returns those rows."""
            first_row = len(self._entries)
            for entry in some_entries:
                sample = _read_sample(model_probe, entry)
                if sample is not None:
                    self._entries.append(entry)
                    self._digests.append(sample.digest)
                    thumbnails.append(thumbnail(np.asarray(sample.pixels)))
            return list(range(first_row, len(self._entries)))

        held_out_rows = add_readable(already_held_out)
        self._remaining_rows = add_readable(entries)
        self._thumbnails = np.array(thumbnails)
        self._label_counts = Counter(entry.label for entry in self._entries)
        self._drop_duplicates_of(held_out_rows)

    @property
    def remaining(self) -> list[Entry]:
        return [self._entries[row] for row in self._remaining_rows]

    def hold_out(self, count: int) -> list[Entry]:
        """Removes and returns the first `count` distinct images, and drops their duplicates."""
        row_by_digest: dict[str | None, int] = {}
        for row in self._remaining_rows:
            if len(row_by_digest) < count:
                row_by_digest.setdefault(self._digests[row], row)
        taken = set(row_by_digest.values())
        self._remaining_rows = [row for row in self._remaining_rows if row not in taken]
        self._drop_duplicates_of(sorted(taken))
        return [self._entries[row] for row in sorted(taken)]

    def _drop_duplicates_of(self, rows: list[int]) -> None:
        """Removes the remaining images that equal one of these rows, exactly or nearly."""
        if not (rows and self._remaining_rows):
            return
        # A whole class can lie close together without being duplicates, so at most half of a class
        # counts as duplicates of one image.
        limits = [max(1, self._label_counts[self._entries[row].label] // 2) for row in rows]
        near_rows = find_duplicates(self._thumbnails, rows, limits)
        digests = {self._digests[row] for row in rows}
        kept = [
            row
            for row in self._remaining_rows
            if row not in near_rows and self._digests[row] not in digests
        ]
        self.duplicate_count += len(self._remaining_rows) - len(kept)
        self._remaining_rows = kept


def _with_labels(model_probe: ModelProbe, dataset: Dataset) -> Dataset:
    """Returns the data set, labelled with the given model's predictions if it has no labels.

    The predictions are fixed now, because the audits before and after need the same labels.
    """
    if dataset.entries[0].label is not None:
        return dataset
    label_by_name = {}
    for samples in _chunks(_read_samples(model_probe, dataset.entries), _LABELLING_BATCH_SIZE):
        batch_logits = model_probe.ask_logits(np.array([sample.pixels for sample in samples]))
        for sample, logits in zip(samples, batch_logits, strict=True):
            label_by_name[sample.name] = predict(logits, model_probe.target.is_multi_label)

    entries = [entry for entry in dataset.entries if entry.name in label_by_name]
    if not entries:
        raise InputError(f"{dataset.origin}: no image can be read")
    readable = replace(dataset, entries=entries)
    labelled = readable.labelled(list(label_by_name.values()), _LABELS_FROM_MODEL)
    return replace(labelled, label_source=dataset.label_source)


def _held_out_dataset(dataset: Dataset, entries: list[Entry]) -> Dataset:
    """Returns a data set of only these entries, sorted by name."""
    return replace(
        dataset,
        entries=sorted(entries, key=lambda entry: entry.name),
        origin=f"held out from {dataset.origin}",
        left_out=[],
        spare=[],
        size=len(entries),
        is_sampled=True,
    )


def _class_counts(entries: Iterable[Entry]) -> Counter[Any]:
    """Counts the images of each class. A multi-label image counts for each of its tags."""
    return Counter(each for entry in entries for each in classes_of([entry.label]))


def _read_sample(model_probe: ModelProbe, entry: Entry) -> Sample | None:
    """Reads an image at the model's size. If it cannot be read, warns and returns None."""
    sample = entry.sample(model_probe.shape, model_probe.target.framing)
    if sample.pixels is None:
        warnings.warn(f"{entry.name} is left out: {sample.error}", InputWarning, stacklevel=1)
        return None
    return sample


def _read_samples(model_probe: ModelProbe, entries: Iterable[Entry]) -> Iterator[Sample]:
    """Yields the images that can be read, one at a time."""
    for entry in entries:
        sample = _read_sample(model_probe, entry)
        if sample is not None:
            yield sample


def _shuffled_forever(entries: list[Entry], rng: np.random.Generator) -> Iterator[Entry]:
    while True:
        for index in rng.permutation(len(entries)):
            yield entries[index]


def _chunks(items: Iterable[_Item], size: int) -> Iterator[list[_Item]]:
    """Yields lists of `size` items, and reads no item early. The last list may be shorter."""
    iterator = iter(items)
    while chunk := list(itertools.islice(iterator, size)):
        yield chunk
