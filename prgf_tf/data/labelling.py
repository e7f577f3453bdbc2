"""From `--labels`, or from what lies beside the images, to their labels."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from prgf_tf.core.errors import InputError
from prgf_tf.core.goal import Label
from prgf_tf.data import arrays
from prgf_tf.data.class_folders import from_class_folders, lists_the_folders
from prgf_tf.data.class_lists import is_heading, read_class_list
from prgf_tf.data.class_names import Classes, LabelError
from prgf_tf.data.dataset import OR_PREDICTIONS, Dataset, classes_in
from prgf_tf.data.file_formats import format_of
from prgf_tf.data.label_files import MISSING, names_images, read_labels
from prgf_tf.data.order import fair_sample
from prgf_tf.data.sources import LABEL_FILES
from prgf_tf.data.tags import describe_stray, stray_row

_TABLES = (".csv", ".tsv", ".txt")
_MOST_TABLES_TRIED = 10


def label_images(
    dataset: Dataset,
    path: Path | None,
    labels: Path | None,
    count: int,
    classes: Classes,
    seed: int | None = None,
) -> Dataset:
    """`count` images of `dataset`, which came from `path`, with their labels.

    They are the first, or with a `seed` a fair sample.
    """

    def chosen(labelled: Dataset) -> Dataset:
        return labelled.first(count) if seed is None else fair_sample(labelled, count, seed)

    names = [entry.name for entry in dataset.entries]
    dataset = replace(dataset, size=dataset.size or len(names))
    if dataset.label_source == "predictions":
        return chosen(dataset)
    if labels is None and path and path.is_dir() and dataset.entries[0].label is None:
        labels = _label_file_in(path, names)
    if labels is None:
        if dataset.label_fault:
            raise InputError(f"{dataset.label_fault}. {OR_PREDICTIONS}")
        if any("/" in name for name in names):
            try:
                return chosen(from_class_folders(dataset, classes))
            except InputError:
                _refuse_unread_labels(dataset, Path(dataset.origin))  # the likelier remedy
                raise
        if path and dataset.entries[0].label is None:
            _refuse_unread_labels(dataset, path)
        return _from_numbers(chosen(dataset), classes)
    if format_of(labels) == "npy":
        values = arrays.labels_from_array(arrays.map_npy(labels), len(names), str(labels))
        found = _from_numbers(chosen(dataset.labelled(values, str(labels))), classes)
    elif listed := _listed_classes(labels, dataset, classes):
        found = chosen(from_class_folders(dataset, listed))
        if listed is not classes:
            found = replace(found, label_reading=f"numbered as {labels} lists them")
    else:
        read = read_labels(labels, names, min(count, len(names)), classes)
        dataset = replace(
            dataset, named_classes=classes_in(read.values) - {MISSING}, stray_line=read.stray_line
        )
        if MISSING in read.values and seed is None:  # the checks of a released run saw no others
            read = replace(read, values=[*read.values[:count], *[MISSING] * (len(names) - count)])
        found = chosen(_with_a_label(dataset, read.values, str(labels), read.reading))
        found = replace(found, class_names=classes.names * ("class names" in read.reading))
    return replace(found, files=[*found.files, labels])


def _label_file_in(path: Path, names: list[str]) -> Path | None:
    """Returns the label file of the input, or of a folder within it that holds all the images."""
    shared = Path(os.path.commonpath([names[0], names[-1]]))
    for folder in (path / each for each in [*reversed(shared.parents), shared]):
        if folder.is_dir():
            beside = {file.name.lower(): file for file in folder.iterdir() if file.is_file()}
            if found := next((beside[name] for name in LABEL_FILES if name in beside), None):
                return found
    return None


def _refuse_unread_labels(dataset: Dataset, path: Path) -> None:
    """Refuses to go on without labels where a file beside the images seems to hold them."""
    files = [path / name for names in dataset.skipped.values() for name in names]
    for file in files:
        if file.stem.lower() == "labels":
            raise InputError(
                f"{file}: labels are not read from this kind of file; save them as labels.csv, "
                f"with an image and its class on each line. {OR_PREDICTIONS}"
            )
    tables = [file for file in files if file.suffix.lower() in _TABLES]
    for file in tables[:_MOST_TABLES_TRIED]:
        is_about_images = False
        with contextlib.suppress(InputError):
            is_about_images = names_images(file, [entry.name for entry in dataset.entries])
        if is_about_images:
            raise InputError(
                f"{file} names the images. If it holds their labels, give --labels={file}. "
                f"{OR_PREDICTIONS}"
            )


def _with_a_label(dataset: Dataset, values: Sequence[Label], origin: str, reading: str) -> Dataset:
    pairs = list(zip(dataset.entries, values, strict=True))
    dataset = replace(
        dataset,
        entries=[entry for entry, value in pairs if value != MISSING],
        others=[entry for entry, value in pairs if value == MISSING and entry.is_held],
        unlabelled=values.count(MISSING),
    )
    return dataset.labelled([value for value in values if value != MISSING], origin, reading)


def _listed_classes(file: Path, dataset: Dataset, classes: Classes) -> Classes | None:
    """Where the file lists the classes that the folders are named after, and no labels."""
    has_folders = any("/" in entry.name for entry in dataset.entries)
    if not has_folders or names_images(file, [dataset.entries[0].name]):
        return None
    try:
        found = read_class_list(file)
    except InputError:
        return None
    if len(found.names) == classes.count + 1 and is_heading(found.names[0]):
        found = replace(found, names=found.names[1:])
    listed = Classes(len(found.names), found.names, found.ids)
    if len(set(found.names)) < 0.9 * listed.count or not lists_the_folders(dataset, listed):
        return None
    if classes.is_named:
        return classes
    if listed.count == classes.count:
        return listed
    if lists_the_folders(dataset, classes) or all(name.isdecimal() for name in found.names):
        return classes
    raise InputError(f"{file}: it lists {listed.count} classes, and the model has {classes.count}")


def _from_numbers(dataset: Dataset, classes: Classes) -> Dataset:
    """For labels that came as an array."""
    first = classes.first or 0
    for entry in dataset.entries:
        try:
            if isinstance(entry.label, int):
                classes.from_number(entry.label)
        except LabelError as error:
            raise InputError(f"{dataset.labels_from}, image {entry.name}: {error}") from error
    entries, left_out = (
        [replace(e, label=e.label - first) if isinstance(e.label, int) else e for e in each]
        for each in (dataset.entries, dataset.left_out)
    )
    return replace(dataset, entries=entries, left_out=left_out)


def has_tags(dataset: Dataset, classes: Classes) -> bool:
    """Whether its labels are multi-hot. A few such rows among one-hot ones are refused."""
    entries = [*dataset.entries, *dataset.left_out]
    labels = [entry.label for entry in entries]
    if (stray := stray_row(labels)) is not None and not classes.are_tags:
        place = f"{dataset.labels_from}, image {entries[stray].name}"
        raise InputError(f"{place}: {describe_stray(labels[stray])}")
    tags = [max(label, default=0) for label in labels if isinstance(label, tuple)]
    if tags and max(tags) >= classes.count:
        raise InputError(
            f"{dataset.labels_from}: its rows have more than the model's {classes.count} tags"
        )
    return bool(tags)


def with_tags(dataset: Dataset) -> Dataset:
    """For a multi-label model, an image of one class has that one tag."""
    entries, left_out = (
        [replace(e, label=(e.label,)) if isinstance(e.label, int) else e for e in each]
        for each in (dataset.entries, dataset.left_out)
    )
    return replace(dataset, entries=entries, left_out=left_out)
