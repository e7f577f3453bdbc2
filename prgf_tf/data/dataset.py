"""A list of images that are read one at a time."""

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
from prgf_tf.data.sample import Sample

PREDICTIONS = "predictions"  # the value of `--labels` that asks for the model's own answers
OR_PREDICTIONS = "To take the model's own predictions as labels, give --labels=predictions"
NO_IMAGE = "not images"  # a reason why files are skipped
_SYSTEM_FILES = ("thumbs.db", "desktop.ini")
_OWN_PREDICTIONS = "the target's own predictions"

# "user": the input has labels. "predictions": the model's answers were asked for in their place.
# "none": no labels were found, so the model's answers stand in.
LabelSource = Literal["user", "predictions", "none"]


def classes_in(labels: Iterable[Label | None]) -> frozenset[int]:
    """Returns every class or tag that these labels have."""
    found: set[int] = set()
    for label in set(labels):
        if label is not None:
            found.update(label if isinstance(label, tuple) else [label])
    return frozenset(found)


@dataclass(frozen=True)
class Entry:
    name: str
    # It gives uint8 or [0, 1], or raises InputError with the reason. The image is grey or RGB,
    # unless the keyword `bands` asks for so many bands as they are stored, or for `ALL_BANDS`.
    read: Callable[..., np.ndarray]
    label: Label | None = None
    file: Path | None = None  # where the image is a file of its own
    is_held: bool = True  # of a long stream, only the labels of most images are

    def digest(self) -> str | None:
        """As its sample has it. None if it cannot be read."""
        with contextlib.suppress(InputError):
            return content_digest(self.read())
        return None

    def sample(self, shape: Shape, framing: Framing) -> Sample:
        try:
            pixels = self.read()
            return Sample(
                self.name, self.label, framing.fit(pixels, shape), digest=content_digest(pixels)
            )
        except InputError as error:
            return Sample(self.name, self.label, None, str(error))


@dataclass(frozen=True)
class Dataset:
    entries: list[Entry]
    origin: str
    files: list[Path] = field(default_factory=list)  # every input file; none may be overwritten
    path: Path | None = None  # as the user gave it
    labels_from: str = _OWN_PREDICTIONS
    label_source: LabelSource = "none"
    left_out: list[Entry] = field(default_factory=list)  # not attacked; the checks look at them too
    others: list[Entry] = field(default_factory=list)  # the same, with or without a label
    label_reading: str = ""  # which of several possible readings was chosen
    skipped: dict[str, list[str]] = field(
        default_factory=dict
    )  # files that are not read, by reason
    folders: Sequence[str] = ()  # all within the input, empty ones too, as relative paths
    label_fault: str = ""  # why the labels that the input itself holds cannot be used
    named_classes: frozenset[int] = frozenset()  # by a folder or a label, with or without images
    class_names: Sequence[str] = ()  # where the labels have shown them
    size: int = 0  # of the whole input, as far as it was read
    has_unread_rest: bool = False
    unlabelled: int = 0  # of the input's images, where others have a label
    stray_line: str = ""  # describes the first line of the label file that names no image
    is_sampled: bool = False  # from all of the input, rather than cut from its start
    drawn: Sequence[str] = ()  # a sample's names; any smaller sample is a beginning of these

    def first(self, count: int) -> "Dataset":
        rest = self.entries[count:]
        return replace(self, entries=self.entries[:count], left_out=rest, others=rest + self.others)

    def fewer(self, count: int) -> "Dataset":
        """As it would be if only `count` images had been asked for."""
        later = set(self.drawn[count:])
        return replace(self, entries=sorted(self.entries, key=lambda e: e.name in later)).first(
            count
        )

    def labelled(self, labels: Sequence[Label], origin: str, reading: str = "") -> "Dataset":
        entries = [replace(e, label=label) for e, label in zip(self.entries, labels, strict=True)]
        return replace(
            self,
            entries=entries,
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

    @property
    def input_classes(self) -> frozenset[int]:
        """The classes or tags of the whole input, also of empty folders and of images not taken."""
        labels = (entry.label for entry in (*self.entries, *self.left_out))
        return self.named_classes | classes_in(labels)

    @property
    def other_files(self) -> list[str]:
        """The relative paths of the files in the input that are no images."""
        names = self.skipped.get(NO_IMAGE, [])
        return [name for name in names if name.rpartition("/")[2].lower() not in _SYSTEM_FILES]

    def with_bands(self, bands: int) -> "Dataset":
        """Returns a copy whose images are read as that many bands, and not as grey or RGB."""

        def adapted(entries: list[Entry]) -> list[Entry]:
            return [replace(entry, read=partial(entry.read, bands=bands)) for entry in entries]

        return replace(
            self,
            entries=adapted(self.entries),
            left_out=adapted(self.left_out),
            others=adapted(self.others),
        )

    def stored_bands(self) -> int | None:
        """Returns the number of bands of the first readable image, with any alpha channel."""
        for entry in self.entries:
            with contextlib.suppress(InputError):
                return entry.read(bands=ALL_BANDS).shape[2]
        return None

    def native_shape(self) -> Shape:
        """The size of the first readable image, in colour if any of the first few is."""
        shapes, reasons = [], []
        for entry in (entry for entry in self.entries if entry.is_held):
            try:
                shapes.append(entry.read().shape)
            except InputError as error:
                reasons.append(f"{entry.name}: {error}")
            if shapes and (shapes[-1][2] > 1 or len(shapes) == 20):
                break
        if not shapes:
            raise InputError(f"{self.origin}: no image can be read ({reasons[0]})")
        return shapes[0][0], shapes[0][1], shapes[-1][2]

    def samples(
        self, shape: Shape, framing: Framing, skip: Container[str] = ()
    ) -> Iterator[Sample]:
        return (entry.sample(shape, framing) for entry in self.entries if entry.name not in skip)

    @cached_property
    def real_files(self) -> set[str]:
        return {os.path.realpath(file) for file in self.files}

    @cached_property
    def digests(self) -> dict[str, str]:
        """Hashes that tell whether an earlier run had the same images and labels."""
        images = hashlib.sha256()
        for entry in self.entries:
            images.update(entry.name.encode(errors="surrogatepass"))
            try:
                if entry.file is None:
                    images.update(np.ascontiguousarray(entry.read()).data)
                    continue
                with entry.file.open("rb") as file:
                    images.update(hashlib.file_digest(file, "sha256").digest())
            except (OSError, InputError):
                images.update(b"unreadable")
        labels = hashlib.sha256(str([entry.label for entry in self.entries]).encode())
        return {"images": images.hexdigest(), "labels": labels.hexdigest()}
