"""Gives a dataset its labels, and chooses the images that a run takes.

The labels come from the first of these that exists: `--labels`, a label file beside the images,
class folders, or the input itself. Without any, the model's predictions will be used. So that this
never happens by accident, an input that seems to have labels which cannot be read is refused.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from prgf_tf.core.errors import InputError
from prgf_tf.core.goal import Label
from prgf_tf.data.arrays import labels_from_array, map_npy
from prgf_tf.data.class_folders import has_folders_named_after, label_by_folders
from prgf_tf.data.class_lists import MIN_DISTINCT_SHARE, is_heading, read_class_list
from prgf_tf.data.class_names import Classes, LabelError
from prgf_tf.data.dataset import PREDICTIONS_HINT, Dataset, Entry, classes_in
from prgf_tf.data.file_formats import format_of
from prgf_tf.data.label_columns import describe_one_hot_outlier, find_one_hot_outlier
from prgf_tf.data.label_files import MISSING, mentions_images, read_labels
from prgf_tf.data.sampling import stratified_sample
from prgf_tf.data.sources import LABEL_FILES

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
# Only so many text files are searched for the images' names, since there may be one an image.
_MAX_TABLES_SEARCHED = 10


def label_images(
    dataset: Dataset,
    path: Path | None,
    labels: Path | None,
    count: int,
    classes: Classes,
    seed: int | None = None,
) -> Dataset:
    """Returns `count` images of the dataset, with their labels.

    Args:
        dataset: All images of the input.
        path: The file or folder that they came from, if any.
        labels: The user's label file or class list, if one was given.
        count: How many images are taken.
        classes: The model's classes.
        seed: The seed of a stratified sample. Without one, the first images are taken.
    """
    dataset = replace(dataset, size=dataset.size or len(dataset.entries))
    if dataset.label_source == "predictions":
        return _take(dataset, count, seed)
    if labels is None and path and path.is_dir() and dataset.entries[0].label is None:
        labels = _find_label_file(path, dataset)
    if labels is None:
        return _label_without_file(dataset, path, count, classes, seed)

    if format_of(labels) == "npy":
        labelled = _label_from_npy(dataset, labels, count, classes, seed)
    elif folder_classes := _classes_from_list(labels, dataset, classes):
        labelled = _take(label_by_folders(dataset, folder_classes), count, seed)
        if folder_classes is not classes:
            labelled = replace(labelled, label_reading=f"numbered as {labels} lists them")
    else:
        labelled = _label_from_text(dataset, labels, count, classes, seed)
    return replace(labelled, files=[*labelled.files, labels])


def _take(dataset: Dataset, count: int, seed: int | None) -> Dataset:
    return dataset.first(count) if seed is None else stratified_sample(dataset, count, seed)


def _image_names(dataset: Dataset) -> list[str]:
    return [entry.name for entry in dataset.entries]


def _has_subfolders(dataset: Dataset) -> bool:
    return any("/" in entry.name for entry in dataset.entries)


def _find_label_file(path: Path, dataset: Dataset) -> Path | None:
    """Returns the label file of the input, or of a folder within it that holds all the images."""
    # The names are sorted, so a folder that holds the first and the last holds them all.
    shared = Path(os.path.commonpath([dataset.entries[0].name, dataset.entries[-1].name]))
    for relative in [*reversed(shared.parents), shared]:
        folder = path / relative
        if not folder.is_dir():
            continue
        files = {file.name.lower(): file for file in folder.iterdir() if file.is_file()}
        for name in LABEL_FILES:
            if name in files:
                return files[name]
    return None


def _label_without_file(
    dataset: Dataset, path: Path | None, count: int, classes: Classes, seed: int | None
) -> Dataset:
    """Takes the labels from class folders, or else keeps any that came with the images."""
    if dataset.label_fault:
        raise InputError(f"{dataset.label_fault}. {PREDICTIONS_HINT}")
    if _has_subfolders(dataset):
        try:
            return _take(label_by_folders(dataset, classes), count, seed)
        except InputError:
            # If a file holds the labels, then advice about the folders would mislead.
            _refuse_overlooked_labels(dataset, Path(dataset.origin))
            raise
    if path and dataset.entries[0].label is None:
        _refuse_overlooked_labels(dataset, path)
    return _with_class_indices(_take(dataset, count, seed), classes)


def _refuse_overlooked_labels(dataset: Dataset, path: Path) -> None:
    """Refuses to go on without labels where a file beside the images seems to hold them."""
    files = [path / name for names in dataset.skipped.values() for name in names]
    for file in files:
        if file.stem.lower() == "labels":
            raise InputError(
                f"{file}: labels are not read from this kind of file; save them as labels.csv, "
                f"with an image and its class on each line. {PREDICTIONS_HINT}"
            )
    tables = [file for file in files if file.suffix.lower() in _TABLE_SUFFIXES]
    for file in tables[:_MAX_TABLES_SEARCHED]:
        try:
            is_about_images = mentions_images(file, _image_names(dataset))
        except InputError:
            continue
        if is_about_images:
            raise InputError(
                f"{file} names the images. If it holds their labels, give --labels={file}. "
                f"{PREDICTIONS_HINT}"
            )


def _label_from_npy(
    dataset: Dataset, file: Path, count: int, classes: Classes, seed: int | None
) -> Dataset:
    values = labels_from_array(map_npy(file), len(dataset.entries), str(file))
    taken = _take(dataset.labelled(values, str(file)), count, seed)
    return _with_class_indices(taken, classes)


def _label_from_text(
    dataset: Dataset, file: Path, count: int, classes: Classes, seed: int | None
) -> Dataset:
    """Takes the labels from a text file, which must cover at least the first `count` images."""
    names = _image_names(dataset)
    parsed = read_labels(file, names, min(count, len(names)), classes)
    values = parsed.values
    dataset = replace(
        dataset,
        named_classes=classes_in(values) - {MISSING},
        unmatched_line=parsed.unmatched_line,
    )
    if MISSING in values and seed is None:
        # Of a partly labelled input, the checks get only the images that are taken. That keeps
        # their findings the same as in stored runs.
        values = list(values[:count]) + [MISSING] * (len(names) - count)
    labelled = _take(_keep_labelled(dataset, values, str(file), parsed.reading), count, seed)
    class_names = classes.names if "class names" in parsed.reading else ()
    return replace(labelled, class_names=class_names)


def _keep_labelled(dataset: Dataset, values: Sequence[Label], origin: str, reading: str) -> Dataset:
    """Labels the images, and sets those aside whose label is `MISSING`."""
    pairs = list(zip(dataset.entries, values, strict=True))
    dataset = replace(
        dataset,
        entries=[entry for entry, value in pairs if value != MISSING],
        spare=[entry for entry, value in pairs if value == MISSING and entry.is_held],
        unlabelled=values.count(MISSING),
    )
    return dataset.labelled([value for value in values if value != MISSING], origin, reading)


def _classes_from_list(file: Path, dataset: Dataset, classes: Classes) -> Classes | None:
    """Returns the classes by which to read the folders, if `file` is a list of their names.

    That is `classes` itself where the model names its own, or where the list has another length
    and the folders can be read without it. The result is None if the file is no such list.
    """
    if not _has_subfolders(dataset) or mentions_images(file, [dataset.entries[0].name]):
        return None
    try:
        class_list = read_class_list(file)
    except InputError:
        return None
    names = class_list.names
    if len(names) == classes.count + 1 and is_heading(names[0]):
        names = names[1:]
    listed = Classes(len(names), names, class_list.ids)
    has_many_repeats = len(set(names)) < MIN_DISTINCT_SHARE * len(names)  # as one label a line has
    if has_many_repeats or not has_folders_named_after(dataset, listed):
        return None

    if classes.is_named:
        return classes
    if listed.count == classes.count:
        return listed
    if has_folders_named_after(dataset, classes) or all(name.isdecimal() for name in names):
        return classes
    raise InputError(f"{file}: it lists {listed.count} classes, and the model has {classes.count}")


def _with_class_indices(dataset: Dataset, classes: Classes) -> Dataset:
    """Checks the range of labels that came as an array, and makes them count from 0."""
    for entry in dataset.entries:
        if isinstance(entry.label, int):
            try:
                classes.from_number(entry.label)
            except LabelError as error:
                raise InputError(f"{dataset.labels_from}, image {entry.name}: {error}") from error
    first = classes.first or 0

    def shifted(entry: Entry) -> Entry:
        return replace(entry, label=entry.label - first) if isinstance(entry.label, int) else entry

    return replace(
        dataset,
        entries=[shifted(entry) for entry in dataset.entries],
        left_out=[shifted(entry) for entry in dataset.left_out],
    )


def has_tags(dataset: Dataset, classes: Classes) -> bool:
    """Returns whether the labels are multi-hot.

    Raises:
        InputError: Only a few rows are, and the model is not multi-label. Or a tag is out of range.
    """
    entries = [*dataset.entries, *dataset.left_out]
    labels = [entry.label for entry in entries]
    outlier = find_one_hot_outlier(labels)
    if outlier is not None and not classes.are_tags:
        where = f"{dataset.labels_from}, image {entries[outlier].name}"
        raise InputError(f"{where}: {describe_one_hot_outlier(labels[outlier])}")
    highest_tags = [max(label, default=0) for label in labels if isinstance(label, tuple)]
    if highest_tags and max(highest_tags) >= classes.count:
        raise InputError(
            f"{dataset.labels_from}: its rows have more than the model's {classes.count} tags"
        )
    return bool(highest_tags)


def with_tags(dataset: Dataset) -> Dataset:
    """Returns the dataset for a multi-label model, where an image of one class has that one tag."""

    def tagged(entry: Entry) -> Entry:
        return replace(entry, label=(entry.label,)) if isinstance(entry.label, int) else entry

    return replace(
        dataset,
        entries=[tagged(entry) for entry in dataset.entries],
        left_out=[tagged(entry) for entry in dataset.left_out],
    )
