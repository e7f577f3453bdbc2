"""Checks that the images of a run represent the user's input, and are read as the user means them.

These checks look only at files, labels and pixels. They do not query the target.
"""

import contextlib
from collections.abc import Hashable, Sequence
from itertools import groupby

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.core.finding import Finding, check, note
from prgf_tf.data.dataset import NOT_IMAGES, Dataset, Entry
from prgf_tf.data.sources import describe_skipped
from prgf_tf.engine.checks.model_probe import ModelProbe, cached_on_probe

# The number of classes among the images taken is compared with that in this many random samples.
_RANDOM_SAMPLES = 400
# The order is to blame if at most this many of those samples have so few classes.
_MAX_EQUALLY_NARROW_SAMPLES = 1
# Where the rest of the input is unknown, it takes this many images to show that it is sorted.
_MIN_IMAGES_TO_SHOW_SORTING = 8
_SAMPLING_ADVICE = (
    "Raise --number_images, shuffle the input, or use prgf audit with --sample=random"
)

# An image that uses at most this share of its range gets a note. 12 bits of 16 use 0.0625.
_NARROW_RANGE = 0.07


@check
def images_left_out(dataset: Dataset) -> Finding | None:
    """Notes files that look like images but were not read, such as hidden ones."""
    skipped = {reason: names for reason, names in dataset.skipped.items() if reason != NOT_IMAGES}
    if not skipped:
        return None
    return note(describe_skipped(skipped))


@check
def classes_left_out(dataset: Dataset, model_classes: int) -> Finding | None:
    """Flags a run on the first images of an input whose order keeps some classes out of them.

    Any small sample lacks some of many classes, so this is only a fault where the order is to
    blame. Without labels, the subfolders count as classes.
    """
    taken = [_class_of(entry) for entry in dataset.entries]
    all_read = taken + [_class_of(entry) for entry in dataset.left_out]
    classes_taken = len(set(taken))
    classes_read = len(set(all_read))
    has_labels = dataset.entries[0].label is not None

    # Where the input was not read to its end, only the model tells how many classes to expect.
    if dataset.has_unread_rest and has_labels and classes_read < model_classes:
        if len(taken) < _MIN_IMAGES_TO_SHOW_SORTING or not _is_sorted_by_class(all_read):
            return None
        return Finding(
            f"the input seems sorted by class, and the {len(taken):,} images taken from its start "
            f"hold only {classes_taken} of the model's {model_classes} classes. {_SAMPLING_ADVICE}"
        )

    if dataset.is_sampled or classes_taken == classes_read:
        return None
    if not (_is_sorted_by_class(all_read) or _has_fewer_classes_than_chance(taken, all_read)):
        return None
    kind = "classes" if has_labels else "folders"
    return Finding(
        f"the first {len(taken):,} of {dataset.size:,} images hold only {classes_taken} of the "
        f"input's {classes_read} {kind}, so the figures say nothing of the others. "
        f"{_SAMPLING_ADVICE}"
    )


def _class_of(entry: Entry) -> Hashable:
    """Returns an image's class, its set of tags as text, or its folder if it has no label."""
    if entry.label is None:
        return entry.name.rpartition("/")[0]
    if isinstance(entry.label, tuple):
        return str(entry.label)
    return entry.label


def _is_sorted_by_class(classes: Sequence[Hashable]) -> bool:
    """Returns whether each class forms one unbroken block, of two images or more on average."""
    blocks = sum(1 for _ in groupby(classes))
    return blocks == len(set(classes)) and blocks <= len(classes) / 2


def _has_fewer_classes_than_chance(taken: list[Hashable], all_read: list[Hashable]) -> bool:
    """Returns whether random samples of the same size hardly ever have as few classes."""
    rng = np.random.default_rng(0)
    _, class_numbers = np.unique(all_read, return_inverse=True)  # type: ignore[call-overload]
    classes_taken = len(set(taken))
    equally_narrow = 0
    for _ in range(_RANDOM_SAMPLES):
        sample = rng.choice(class_numbers, len(taken), replace=False)
        if len(np.unique(sample)) <= classes_taken:
            equally_narrow += 1
    return equally_narrow <= _MAX_EQUALLY_NARROW_SAMPLES


@check
def partly_labelled(dataset: Dataset) -> Finding | None:
    """Notes that a sample was drawn only from those images that the label file covers.

    The run is flagged if the file also has lines that name no image, since those may be misspelt
    names of the other images.
    """
    if not (dataset.is_sampled and dataset.unlabelled):
        return None
    message = (
        f"{dataset.labels_from} has no label for {dataset.unlabelled:,} of the {dataset.size:,} "
        "images, so the sample is of the others"
    )
    if not dataset.unmatched_line:
        return note(message)
    return Finding(f"{message}. Its {dataset.unmatched_line}; mend or remove such lines")


@check
def narrow_range(model_probe: ModelProbe) -> Finding | None:
    """Notes images that use so little of their range that the model sees them as nearly blank."""
    descriptions = _describe_narrow_images(model_probe)
    if not descriptions:
        return None
    first, *others = descriptions
    more = f", as in {len(others)} more of the images checked" if others else ""
    return note(
        f"{first}{more}. The model may see a nearly blank image, as where 12-bit data lies in "
        "a 16-bit file. Scale the images to their full range"
    )


@cached_on_probe
def _describe_narrow_images(model_probe: ModelProbe) -> list[str]:
    """Returns a phrase for each of the probe's readable images that has a narrow range."""
    descriptions = []
    for entry in model_probe.entries:
        with contextlib.suppress(InputError):
            if description := _describe_if_narrow(entry):
                descriptions.append(description)
    return descriptions


def _describe_if_narrow(entry: Entry) -> str | None:
    pixels = entry.read()
    low, high = float(pixels.min()), float(pixels.max())
    if pixels.dtype == np.uint8:
        low, high = low / 255, high / 255
        white = 255
        # An 8-bit photograph may well lack contrast, so it only counts if it is nearly black.
        limit = _NARROW_RANGE
    else:
        white = 65535
        limit = low + _NARROW_RANGE
    if not low < high <= limit:
        return None
    return (
        f"the values of {entry.name} run only from {low:.2g} to {high:.2g} in the "
        f"range of 0 to 1 ({low * white:.0f} to {high * white:.0f} of {white})"
    )
