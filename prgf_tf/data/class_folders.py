"""Labels from the names of the folders that the images are in."""

import re
from dataclasses import replace
from pathlib import Path

from prgf_tf.core.errors import InputError
from prgf_tf.data.class_names import Classes, LabelError
from prgf_tf.data.dataset import Dataset

_SPLIT = re.compile(
    r"(.*[_-])?(train(ing)?|test(ing)?|val|valid(ation)?|eval|dev)([_-]?(set|data|images|\d+))?",
    re.IGNORECASE,
)


def folders_of(dataset: Dataset) -> list[str]:
    return sorted({entry.name.partition("/")[0] for entry in dataset.entries if "/" in entry.name})


def from_class_folders(dataset: Dataset, classes: Classes) -> Dataset:
    names, folders = [entry.name for entry in dataset.entries], folders_of(dataset)
    known = [folder for folder in folders if classes.knows(folder) or folder.isdecimal()]
    are_words = not any(folder.isdecimal() for folder in folders)
    may_be_sorted = are_words and len(folders) == classes.count and not classes.is_named
    if len(known) < len(folders):
        _refuse_splits(dataset, [f for f in folders if f not in known], may_be_sorted)
    if len(known) < len(folders) and may_be_sorted:
        _refuse_other_order(dataset, folders, known, classes)
        values, origin = (
            [*range(len(folders))],
            "class folders, numbered in sorted order as Keras does",
        )
        reading = ", ".join(f"{folder} {index}" for index, folder in enumerate(folders[:10]))
    elif not known:
        return replace(dataset, labels_from=f"{dataset.labels_from}, as no folder names a class")
    else:
        try:
            values, kind = classes.parse_all(folders, "names")
        except LabelError as error:
            folder = Path(dataset.origin, folders[error.row or 0])
            raise InputError(f"class folder {folder}: {error}") from error
        origin, reading = "class folders", f"as {kind}"
    if loose := [name for name in names if "/" not in name]:
        raise InputError(
            f"{dataset.origin}: {loose[0]} is in no class folder, while other images are; "
            "move it, or give --labels"
        )
    labels = dict(zip(folders, values, strict=True))
    dataset = dataset.labelled([labels[name.partition("/")[0]] for name in names], origin, reading)
    is_sorted = len(known) < len(folders)
    return replace(dataset, class_names=folders if is_sorted else classes.names * are_words)


def _refuse_splits(dataset: Dataset, unknown: list[str], may_be_sorted: bool) -> None:
    """A lone `train` among other folders is a vehicle."""
    splits = [folder for folder in unknown if _SPLIT.fullmatch(folder)]
    is_nested = any(
        e.name.count("/") > 1 and e.name.split("/")[0] in splits for e in dataset.entries
    )
    if is_nested or (may_be_sorted and len(splits) > 1):
        best = min(
            splits, key=lambda folder: ("test" not in folder.lower(), "train" in folder.lower())
        )
        raise InputError(
            f"{dataset.origin}: {', '.join(splits)}: these are parts of a data set, not classes; "
            f"give one of them, such as --input_dir={Path(dataset.origin, best)}"
        )


def _refuse_other_order(
    dataset: Dataset, folders: list[str], known: list[str], classes: Classes
) -> None:
    moved = [folder for folder in known if classes.parse(folder) != folders.index(folder)]
    if moved and len(known) > len(folders) / 2:
        stranger = next(folder for folder in folders if folder not in known)
        raise InputError(
            f"{dataset.origin}: {len(known)} folders name known classes, among which {moved[0]} is "
            f"class {classes.parse(moved[0])}, but in sorted order it is "
            f"{folders.index(moved[0])}. Rename {stranger}, or give the model's order as "
            "`class_names` in a card"
        )
