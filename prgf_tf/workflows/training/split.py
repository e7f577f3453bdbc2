"""Which images train, which choose the weights, and which are kept for the audits."""

import itertools
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from prgf_tf.core.errors import InputError, InputWarning
from prgf_tf.core.goal import predict
from prgf_tf.data.dataset import Dataset, Entry, Sample
from prgf_tf.data.sampling import stratified_order
from prgf_tf.engine.checks.model_probe import ModelProbe
from prgf_tf.results.audit.figures import classes_of
from prgf_tf.workflows.hardenable import FEWEST_IMAGES
from prgf_tf.workflows.training.class_balance import members
from prgf_tf.workflows.training.copies import copies_of, thumbnail

_TEST_SHARE, _VALIDATION_SHARE, _MOST_VALIDATION = 0.2, 0.1, 500
_LABELLED_AT_ONCE = 64
# So many images of each class show how it fares. With many classes they share the last number.
_FEWEST_OF_A_CLASS, _MOST_OF_A_CLASS, _MOST_OF_ALL_CLASSES = 4, 30, 2000
MODEL_LABELS = "the given model's own predictions"


class TrainingBatch(NamedTuple):
    images: np.ndarray
    truths: np.ndarray  # a row of booleans for each image, by class or tag


@dataclass(frozen=True)
class Split:
    """No picture is in two parts, whatever its names and however it was saved."""

    model_probe: ModelProbe  # it has the model, and all images with their labels
    training: list[Entry]
    validation: list[Entry]
    test: Dataset
    copies: int  # of held-out pictures, which are in no part

    def as_record(self) -> dict[str, int]:
        parts = {
            "training": self.training,
            "validation": self.validation,
            "test": self.test.entries,
        }
        counts = {f"{name}_images": len(entries) for name, entries in parts.items()}
        return counts | {"copies_left_out": self.copies}

    @cached_property
    def watched(self) -> list[Entry]:
        """Training images that stand in where a class has too few among the validation's."""
        classes = self.model_probe.target.num_classes
        enough = np.clip(_MOST_OF_ALL_CLASSES // classes, _FEWEST_OF_A_CLASS, _MOST_OF_A_CLASS)
        counts, chosen = _class_counts(self.validation), []
        for entry in self.training:
            if any(counts[each] < enough for each in classes_of([entry.label])):
                counts.update(classes_of([entry.label]))
                chosen.append(entry)
        return chosen

    @cached_property
    def epoch(self) -> list[Entry]:
        """The training images, with those of a rare class repeated.

        A class that is k times rarer than the commonest comes √k times. The loss weighs the rest.
        """
        counts = _class_counts(self.training)
        most, entries = max(counts.values()), []
        for entry in self.training:
            rarest = min(counts[each] for each in classes_of([entry.label]))
            entries += [entry] * round((most / rarest) ** 0.5)
        return entries

    @cached_property
    def group_sizes(self) -> np.ndarray:
        """How many of an epoch's images each group of `class_balance` has."""
        labels, size = [entry.label for entry in self.epoch], _LABELLED_AT_ONCE
        parts = (self.truths_of(labels[at : at + size]) for at in range(0, len(labels), size))
        is_multi_label = self.model_probe.target.is_multi_label
        return np.asarray(sum(members(truths, is_multi_label).sum(axis=0) for truths in parts))

    def truths_of(self, labels: Sequence[Any]) -> np.ndarray:
        truths = np.zeros((len(labels), self.model_probe.target.num_classes), bool)
        for row, label in zip(truths, labels, strict=True):
            row[np.array(label, int)] = True
        return truths

    def batches_of(self, entries: Iterable[Entry], size: int) -> Iterator[TrainingBatch]:
        """Yields the images in their order. Each is read when its turn comes, and is not kept."""
        samples = _readable(self.model_probe, entries)
        while taken := list(itertools.islice(samples, size)):
            truths = self.truths_of([sample.label for sample in taken])
            yield TrainingBatch(np.array([sample.pixels for sample in taken]), truths)

    def training_batches(self, size: int, seed: Sequence[int]) -> Iterator[TrainingBatch]:
        """Yields shuffled batches without end."""
        rng, epoch = np.random.default_rng(seed), self.epoch
        orders = (rng.permutation(len(epoch)) for _ in itertools.count())
        return self.batches_of((epoch[place] for order in orders for place in order), size)


def split_images(
    model_probe: ModelProbe, most_test: int, seed: int, test: Dataset | None = None
) -> Split:
    """Splits with the classes in proportion. `test` has images of its own for the audits."""
    dataset = model_probe.dataset = _labelled(model_probe, model_probe.dataset)
    if (count := len(dataset.entries)) < FEWEST_IMAGES:
        raise InputError(
            f"{dataset.origin} has {count} images, and hardening needs at least {FEWEST_IMAGES}; "
            "it takes thousands to get far"
        )
    test = test and _labelled(model_probe, test)
    own_test = test.entries if test else []
    pictures = _Pictures(model_probe, own_test, stratified_order(dataset.entries, seed))
    if not test:
        test = _part(dataset, pictures.hold_out(min(most_test, int(_TEST_SHARE * count))))
    validation = pictures.hold_out(min(_MOST_VALIDATION, int(_VALIDATION_SHARE * count)))
    if not (validation and pictures.left):
        raise InputError(
            f"{dataset.origin}: too few of its images are readable, and differ from those that are "
            "held out"
        )
    return Split(model_probe, pictures.left, validation, test, pictures.copies)


class _Pictures:
    """The readable images that no part has taken. It reads each once, and keeps a thumbnail."""

    def __init__(self, model_probe: ModelProbe, held_out: list[Entry], others: list[Entry]) -> None:
        self._entries: list[Entry] = []
        self._digests: list[str | None] = []
        thumbnails, first_other = [], 0
        for place, entry in enumerate([*held_out, *others]):
            for sample in _readable(model_probe, [entry]):
                self._entries.append(entry)
                self._digests.append(sample.digest)
                thumbnails.append(thumbnail(np.asarray(sample.pixels)))
                first_other += place < len(held_out)
        self._thumbnails, self.copies = np.array(thumbnails), 0
        self._sizes = Counter(entry.label for entry in self._entries)
        self._left = list(range(first_other, len(self._entries)))
        self._drop_copies_of(list(range(first_other)))

    @property
    def left(self) -> list[Entry]:
        return [self._entries[row] for row in self._left]

    def hold_out(self, count: int) -> list[Entry]:
        """Takes the first so many different pictures, and drops their copies from the rest."""
        first_rows: dict[str | None, int] = {}
        for row in self._left:
            if len(first_rows) < count:
                first_rows.setdefault(self._digests[row], row)
        taken = set(first_rows.values())
        self._left = [row for row in self._left if row not in taken]
        self._drop_copies_of(sorted(taken))
        return [self._entries[row] for row in sorted(taken)]

    def _drop_copies_of(self, rows: list[int]) -> None:
        if not (rows and self._left):
            return
        # A whole class that lies close together is no set of copies.
        most = [max(1, self._sizes[self._entries[row].label] // 2) for row in rows]
        near, digests = copies_of(self._thumbnails, rows, most), {self._digests[r] for r in rows}
        kept = [row for row in self._left if row not in near and self._digests[row] not in digests]
        self.copies, self._left = self.copies + len(self._left) - len(kept), kept


def _class_counts(entries: Iterable[Entry]) -> Counter[Any]:
    return Counter(each for entry in entries for each in classes_of([entry.label]))


def _part(dataset: Dataset, entries: list[Entry]) -> Dataset:
    return replace(
        dataset,
        entries=sorted(entries, key=lambda entry: entry.name),
        origin=f"held out from {dataset.origin}",
        left_out=[],
        spare=[],
        size=len(entries),
        is_sampled=True,
    )


def _readable(model_probe: ModelProbe, entries: Iterable[Entry]) -> Iterator[Sample]:
    for entry in entries:
        sample = entry.sample(model_probe.shape, model_probe.target.framing)
        if sample.pixels is None:
            warnings.warn(f"{entry.name} is left out: {sample.error}", InputWarning, stacklevel=1)
        else:
            yield sample


def _labelled(model_probe: ModelProbe, dataset: Dataset) -> Dataset:
    """Both audits need the same labels, so without any the given model's answers are fixed now."""
    if dataset.entries[0].label is not None:
        return dataset
    samples, labels = _readable(model_probe, dataset.entries), {}
    while taken := list(itertools.islice(samples, _LABELLED_AT_ONCE)):
        answers = model_probe.ask_logits(np.array([sample.pixels for sample in taken]))
        for sample, logits in zip(taken, answers, strict=True):
            labels[sample.name] = predict(logits, model_probe.target.is_multi_label)
    if not (entries := [entry for entry in dataset.entries if entry.name in labels]):
        raise InputError(f"{dataset.origin}: no image can be read")
    labelled = replace(dataset, entries=entries).labelled(list(labels.values()), MODEL_LABELS)
    return replace(labelled, label_source=dataset.label_source)
