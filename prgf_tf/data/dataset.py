"""Defines `Dataset`, a list of named and labelled images that are read one at a time.

Every kind of input becomes a `Dataset` of `Entry` objects, which hold no pixels. Reading an entry
at a model's size gives a `Sample`, which is what the engine attacks.
"""

import contextlib
import hashlib
import os
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Literal

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.core.goal import Label
from prgf_tf.core.shapes import Shape
from prgf_tf.data.bands import ALL_BANDS
from prgf_tf.data.framing import Framing
from prgf_tf.data.pixels import content_digest

# The value of `--labels` that asks for the model's own predictions, and the advice to use it.
PREDICTIONS = "predictions"
PREDICTIONS_HINT = "To take the model's own predictions as labels, give --labels=predictions"
_OWN_PREDICTIONS = "the target's own predictions"

NOT_IMAGES = "not images"  # the key in `Dataset.skipped` for files of other kinds
_SYSTEM_FILES = ("thumbs.db", "desktop.ini")

# After so many grey images, a dataset counts as grey. Each costs the time to decode it.
_IMAGES_CHECKED_FOR_COLOUR = 20

# "user": the input has labels.
# "predictions": the user asked for the model's predictions in their place.
# "none": no labels were found, so the model's predictions are used.
LabelSource = Literal["user", "predictions", "none"]


@dataclass(frozen=True)
class Sample:
    """One image that has been read and resized for a model, or the reason why that failed.

    Attributes:
        name: The name of its `Entry`.
        label: Its true class or tags. None stands for the target's own prediction.
        pixels: float32 in [0, 1], of shape (height, width, channels). None after an error.
        error: Why there are no pixels.
        examples: Other images that an attack may start from, each as (logits, pixels).
        digest: A hash of the image as it was read, before any resizing.
    """

    name: str
    label: Label | None
    pixels: np.ndarray | None
    error: str | None = None
    examples: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    digest: str | None = None


@dataclass(frozen=True)
class Entry:
    """One image of a dataset, which is read only on demand.

    Attributes:
        name: Its path within the input folder, or its index in an array or a stream.
        read: Returns the image with shape (height, width, channels), as uint8 or as floats in
            [0, 1], or raises `InputError` with the reason. The image is grey or RGB, unless the
            keyword `bands` asks for that many bands as they are stored, or for `ALL_BANDS`.
        label: Its true class or tags, if they are known.
        file: Its file, if it has one of its own.
        is_held: Whether it can be read. Of most images of a long stream, only the label is kept.
    """

    name: str
    read: Callable[..., np.ndarray]
    label: Label | None = None
    file: Path | None = None
    is_held: bool = True

    def digest(self) -> str | None:
        """Returns the hash that its `Sample` has, or None if the image cannot be read."""
        try:
            return content_digest(self.read())
        except InputError:
            return None

    def sample(self, shape: Shape, framing: Framing) -> Sample:
        """Reads the image and resizes it to `shape`. A failure gives a sample with an `error`."""
        try:
            pixels = self.read()
            resized = framing.fit(pixels, shape)
            return Sample(self.name, self.label, resized, digest=content_digest(pixels))
        except InputError as error:
            return Sample(self.name, self.label, None, str(error))


@dataclass(frozen=True)
class Dataset:
    """The images that a run takes, and what is known about the input that they came from.

    Attributes:
        entries: The images that are to be attacked.
        origin: What messages call the input.
        files: Every input file. A run must overwrite none of them.
        path: The input's path as the user gave it.
        labels_from: What messages call the source of the labels.
        label_source: Whether the labels are the user's, or the model's predictions.
        left_out: The images that were cut from `entries`. The checks look at them too.
        spare: All images that are not attacked: those left out, and those that lack a label.
        label_reading: Tells the user which of several possible readings of the labels was chosen.
        skipped: The relative paths of the files that are not read, by the reason.
        folders: The relative paths of all folders within the input, empty ones too.
        label_fault: Why the labels that came with the images cannot be used.
        named_classes: The classes that a folder or a label names, with or without images.
        class_names: The names of the model's classes, where the labels have shown them.
        size: The number of images in the whole input, as far as it was read.
        has_unread_rest: Whether the input is a stream that was not read to its end.
        unlabelled: How many of the input's images have no label, where others have one.
        unmatched_line: Describes the first line of the label file that names no image.
        is_sampled: Whether `entries` were drawn from the whole input, and not cut from its start.
        drawn: The names of a sample, in the order in which they were drawn. Any smaller sample
            is a prefix of this list.
    """

    entries: list[Entry]
    origin: str
    files: list[Path] = field(default_factory=list)
    path: Path | None = None
    labels_from: str = _OWN_PREDICTIONS
    label_source: LabelSource = "none"
    left_out: list[Entry] = field(default_factory=list)
    spare: list[Entry] = field(default_factory=list)
    label_reading: str = ""
    skipped: dict[str, list[str]] = field(default_factory=dict)
    folders: Sequence[str] = ()
    label_fault: str = ""
    named_classes: frozenset[int] = frozenset()
    class_names: Sequence[str] = ()
    size: int = 0
    has_unread_rest: bool = False
    unlabelled: int = 0
    unmatched_line: str = ""
    is_sampled: bool = False
    drawn: Sequence[str] = ()

    def first(self, count: int) -> "Dataset":
        """Returns a copy that takes the first `count` images, and leaves the rest out."""
        rest = self.entries[count:]
        return replace(self, entries=self.entries[:count], left_out=rest, spare=rest + self.spare)

    def reduced_to(self, count: int) -> "Dataset":
        """Returns the dataset as it would be if only `count` images had been asked for."""
        drawn_later = set(self.drawn[count:])
        entries = sorted(self.entries, key=lambda entry: entry.name in drawn_later)
        return replace(self, entries=entries).first(count)

    def labelled(self, labels: Sequence[Label], origin: str, reading: str = "") -> "Dataset":
        """Returns a copy with these labels, one for each entry.

        `origin` and `reading` tell the user where the labels came from, and how they were read.
        """
        pairs = zip(self.entries, labels, strict=True)
        return replace(
            self,
            entries=[replace(entry, label=label) for entry, label in pairs],
            labels_from=origin,
            label_source="user",
            label_reading=reading,
            label_fault="",
            left_out=[],
        )

    def with_predictions_as_labels(self) -> "Dataset":
        """Returns a copy without labels, which records that the user has asked for that."""
        return replace(
            self,
            entries=[replace(entry, label=None) for entry in self.entries],
            labels_from=_OWN_PREDICTIONS,
            label_source="predictions",
            label_reading="",
            label_fault="",
        )

    def with_bands(self, bands: int) -> "Dataset":
        """Returns a copy whose images are read as that many bands, and not as grey or RGB."""

        def adapted(entries: list[Entry]) -> list[Entry]:
            return [replace(entry, read=partial(entry.read, bands=bands)) for entry in entries]

        return replace(
            self,
            entries=adapted(self.entries),
            left_out=adapted(self.left_out),
            spare=adapted(self.spare),
        )

    @property
    def input_classes(self) -> frozenset[int]:
        """The classes or tags of the whole input, also of empty folders and of images not taken."""
        labels = (entry.label for entry in (*self.entries, *self.left_out))
        return self.named_classes | classes_in(labels)

    @property
    def other_files(self) -> list[str]:
        """The relative paths of the input's files that are neither images nor system files."""
        names = self.skipped.get(NOT_IMAGES, [])
        return [name for name in names if name.rpartition("/")[2].lower() not in _SYSTEM_FILES]

    def stored_bands(self) -> int | None:
        """Returns the number of bands of the first readable image, counting any alpha channel."""
        for entry in self.entries:
            with contextlib.suppress(InputError):
                return entry.read(bands=ALL_BANDS).shape[2]
        return None

    def native_shape(self) -> Shape:
        """Returns the shape of the first readable image, in colour if any of the first few is."""
        shapes = []
        failures = []
        for entry in self.entries:
            if not entry.is_held:
                continue
            try:
                shape = entry.read().shape
            except InputError as error:
                failures.append(f"{entry.name}: {error}")
                continue
            shapes.append(shape)
            if shape[2] > 1 or len(shapes) == _IMAGES_CHECKED_FOR_COLOUR:
                break
        if not shapes:
            raise InputError(f"{self.origin}: no image can be read ({failures[0]})")
        height, width = shapes[0][:2]
        return height, width, shapes[-1][2]

    def samples(
        self, shape: Shape, framing: Framing, skip: Container[str] = ()
    ) -> Iterator[Sample]:
        """Reads the images one at a time, except for those whose names are in `skip`."""
        return (entry.sample(shape, framing) for entry in self.entries if entry.name not in skip)

    @cached_property
    def real_files(self) -> set[str]:
        """The paths of the input files, with symbolic links resolved."""
        return {os.path.realpath(file) for file in self.files}

    @cached_property
    def digests(self) -> dict[str, str]:
        """The hashes that tell whether an earlier run had the same images and labels."""
        images = hashlib.sha256()
        for entry in self.entries:
            images.update(entry.name.encode(errors="surrogatepass"))
            try:
                if entry.file is None:
                    images.update(np.ascontiguousarray(entry.read()).data)
                else:
                    with entry.file.open("rb") as file:
                        images.update(hashlib.file_digest(file, "sha256").digest())
            except (OSError, InputError):
                images.update(b"unreadable")
        labels = hashlib.sha256(str([entry.label for entry in self.entries]).encode())
        return {"images": images.hexdigest(), "labels": labels.hexdigest()}


def classes_in(labels: Iterable[Label | None]) -> frozenset[int]:
    """Returns every class or tag that occurs in these labels."""
    found: set[int] = set()
    for label in set(labels):
        if isinstance(label, tuple):
            found.update(label)
        elif label is not None:
            found.add(label)
    return frozenset(found)
