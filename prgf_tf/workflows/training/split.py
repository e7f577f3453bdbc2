"""Which images train, which choose the weights, and which are kept for the audits."""

import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from prgf_tf.core.errors import InputError, InputWarning
from prgf_tf.core.goal import predict
from prgf_tf.data.dataset import Dataset, Entry
from prgf_tf.data.order import fair_order
from prgf_tf.data.sample import Sample
from prgf_tf.engine.checks.model_probe import ModelProbe
from prgf_tf.workflows.hardenable import FEWEST_IMAGES

_TEST_SHARE, _VALIDATION_SHARE, _MOST_VALIDATION = 0.2, 0.1, 500
_LABELLED_AT_ONCE = 64
MODEL_LABELS = "the given model's own predictions"


class Batch(NamedTuple):
    images: np.ndarray
    truths: np.ndarray  # a row of booleans for each image, by class or tag


@dataclass(frozen=True)
class Split:
    """No picture is in two parts, whatever its names."""

    model_probe: ModelProbe  # it has the model, and all images with their labels
    training: list[Entry]
    validation: list[Entry]
    test: Dataset
    held_out: set[str]  # the digests of the last two

    def as_record(self) -> dict[str, int]:
        parts = {
            "training": self.training,
            "validation": self.validation,
            "test": self.test.entries,
        }
        return {f"{name}_images": len(entries) for name, entries in parts.items()}

    def batches_of(self, entries: Iterable[Entry], size: int) -> Iterator[Batch]:
        """The last may be smaller."""
        return self._batched(_readable(self.model_probe, entries), size)

    def training_batches(self, size: int, seed: Sequence[int]) -> Iterator[Batch]:
        """Without end. An image is read when its turn comes, and is not kept."""

        def samples() -> Iterator[Sample]:
            rng = np.random.default_rng(seed)
            while True:
                shuffled = (self.training[i] for i in rng.permutation(len(self.training)))
                found = _readable(self.model_probe, shuffled)
                unseen = (each for each in found if each.digest not in self.held_out)
                if (first := next(unseen, None)) is None:
                    raise InputError(
                        f"{self.model_probe.dataset.origin}: no image is left to train on, since "
                        "each is unreadable or a copy of one that is held out"
                    )
                yield from itertools.chain([first], unseen)

        return self._batched(samples(), size)

    def _batched(self, samples: Iterator[Sample], size: int) -> Iterator[Batch]:
        while taken := list(itertools.islice(samples, size)):
            truths = np.zeros((len(taken), self.model_probe.target.num_classes), bool)
            for row, sample in zip(truths, taken, strict=True):
                row[np.array(sample.label, int)] = True
            yield Batch(np.array([sample.pixels for sample in taken]), truths)


def split_images(
    model_probe: ModelProbe, most_test: int, seed: int, test: Dataset | None = None
) -> Split:
    """With the classes in proportion. `test` has images of its own for the audits."""
    dataset = model_probe.dataset = _labelled(model_probe, model_probe.dataset)
    if (count := len(dataset.entries)) < FEWEST_IMAGES:
        raise InputError(
            f"{dataset.origin} has {count} images, and hardening needs at least {FEWEST_IMAGES}; "
            "it takes thousands to get far"
        )
    rest, seen = iter(fair_order(dataset.entries, seed)), set[str]()
    if test:
        test = _labelled(model_probe, test)
        seen |= set(filter(None, map(Entry.digest, test.entries)))
    else:
        test = _part(dataset, _new(rest, min(most_test, int(_TEST_SHARE * count)), seen))
    validation = _new(rest, min(_MOST_VALIDATION, int(_VALIDATION_SHARE * count)), seen)
    if not (training := list(rest)):
        raise InputError(
            f"{dataset.origin}: too few of its images are readable, and differ from those that are "
            "held out"
        )
    return Split(model_probe, training, validation, test, seen)


def _new(entries: Iterator[Entry], count: int, seen: set[str]) -> list[Entry]:
    taken: list[Entry] = []
    while len(taken) < count and (entry := next(entries, None)):
        if (digest := entry.digest()) and digest not in seen:
            seen.add(digest)
            taken.append(entry)
    return taken


def _part(dataset: Dataset, entries: list[Entry]) -> Dataset:
    return replace(
        dataset,
        entries=sorted(entries, key=lambda entry: entry.name),
        origin=f"held out from {dataset.origin}",
        left_out=[],
        others=[],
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
        answers = model_probe.ask(np.array([sample.pixels for sample in taken]))
        for sample, logits in zip(taken, answers, strict=True):
            labels[sample.name] = predict(logits, model_probe.target.is_multi_label)
    if not (entries := [entry for entry in dataset.entries if entry.name in labels]):
        raise InputError(f"{dataset.origin}: no image can be read")
    labelled = replace(dataset, entries=entries).labelled(list(labels.values()), MODEL_LABELS)
    return replace(labelled, label_source=dataset.label_source)
