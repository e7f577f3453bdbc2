"""Labels images by the folders that they are in.

A folder's name may be a class number or a known class name. Other names are numbered in sorted
order, as Keras does. Wrong labels would give wrong figures without any sign of it, so a layout
that could be read in two ways is refused with advice.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from prgf_tf.core.errors import InputError
from prgf_tf.data.class_lists import read_class_list
from prgf_tf.data.class_names import Classes, LabelError
from prgf_tf.data.dataset import PREDICTIONS_HINT, Dataset

IN_SORTED_ORDER = "class folders, numbered in sorted order as Keras does"

# A folder that is a split of a data set, such as `train`, `val2017` or `cats_test_set`.
_SPLIT_NAME = re.compile(
    r"(.*[_-])?(train(ing)?|test(ing)?|val|valid(ation)?|eval|dev)([_-]?(set|data|images|\d+))?",
    re.IGNORECASE,
)
# A file that may list the classes, such as `classes.txt` or `label_map.json`.
_CLASS_LIST_NAME = re.compile(r"(class|label)[^/]*\.(txt|json|names|csv|tsv)", re.IGNORECASE)

_LIST_CLASSES_HINT = (
    "List the model's classes in their order, one a line, in a file for --labels, or as "
    "`class_names` in a card"
)
_NUMBERED_FOLDERS_SHOWN = 10  # in the line that tells the user how the folders were numbered
_NAMES_SHOWN = 5  # in an error


@dataclass(frozen=True)
class _FolderLevel:
    """The names of all folders at one depth of the input. Each list is sorted.

    Attributes:
        depth: 0 for the folders that lie directly in the input.
        with_images: The folders that hold images, at any depth.
        empty: Those that hold nothing, or only images that cannot be read.
        with_other_files: Those that hold other files, such as annotations, and no images.
    """

    depth: int
    with_images: list[str]
    empty: list[str]
    with_other_files: list[str]

    @classmethod
    def at_depth(cls, dataset: Dataset, depth: int) -> "_FolderLevel":
        def folders_of(paths: list[str]) -> set[str]:
            return {path.split("/")[depth] for path in paths if path.count("/") > depth}

        with_images = folders_of([entry.name for entry in dataset.entries])
        with_other_files = folders_of(dataset.other_files) - with_images
        all_names = folders_of([f"{folder}/" for folder in dataset.folders])
        empty = all_names - with_images - with_other_files
        return cls(depth, sorted(with_images), sorted(empty), sorted(with_other_files))

    @property
    def all_names(self) -> list[str]:
        return sorted(self.with_images + self.empty + self.with_other_files)

    def has_known_names(self, classes: Classes) -> bool:
        """Returns whether every folder with images has the name of a class."""
        return bool(self.with_images) and all(map(classes.knows, self.with_images))

    def sorted_classes(self, classes: Classes) -> list[str] | None:
        """Returns the folders as Keras numbers them, or None if that reading does not apply.

        It applies where the model names no classes, no folder with images is a number, and there
        is exactly one folder for each class.
        """
        if classes.is_named or any(name.isdecimal() for name in self.with_images):
            return None
        candidates = [sorted(self.with_images + self.empty)]
        if len(self.with_images) > 1:  # `images` beside `annotations` are not two classes
            candidates.append(self.all_names)
        return next((names for names in candidates if len(names) == classes.count), None)


class _FolderNumbering(NamedTuple):
    """The class of each folder, and what the dataset records about how it was found."""

    class_by_folder: dict[str, int]
    origin: str
    reading: str
    class_names: tuple[str, ...]


def label_by_folders(dataset: Dataset, classes: Classes) -> Dataset:
    """Returns the dataset with the class of each image's folder as its label."""
    levels = _folder_levels(dataset)
    level = _choose_class_level(levels, classes)
    numbering = _number_folders(dataset, level, levels[level.depth + 1 :], classes)

    labels = []
    for entry in dataset.entries:
        folders = entry.name.split("/")[:-1]
        if len(folders) <= level.depth:
            raise InputError(
                f"{dataset.origin}: {entry.name} is in no class folder, while other images "
                "are; move it, or give --labels"
            )
        labels.append(numbering.class_by_folder[folders[level.depth]])
    return replace(
        dataset.labelled(labels, numbering.origin, numbering.reading),
        class_names=numbering.class_names,
        named_classes=frozenset(numbering.class_by_folder.values()),
    )


def has_folders_named_after(dataset: Dataset, classes: Classes) -> bool:
    """Returns whether the images' folders, at some depth, all have names of these classes."""
    return any(level.has_known_names(classes) for level in _folder_levels(dataset))


def _folder_levels(dataset: Dataset) -> list[_FolderLevel]:
    """Returns a level for each depth, down to the folder of the deepest image."""
    deepest = max(entry.name.count("/") for entry in dataset.entries)
    return [_FolderLevel.at_depth(dataset, depth) for depth in range(deepest)]


def _choose_class_level(levels: list[_FolderLevel], classes: Classes) -> _FolderLevel:
    """Returns the top level, unless the class folders plainly lie within its folders.

    A single folder around them is passed over. So are several, as in `north/cat` and `south/cat`,
    if the inner names are known, and the outer ones are neither classes nor splits.
    """
    top, *deeper = levels
    if not deeper or top.sorted_classes(classes):
        return top
    if len(top.with_images) == 1:
        if _is_valid_class(top.with_images[0], classes):
            return top
        return _choose_class_level(deeper, classes)
    if any(_is_name_or_number(name, classes) or _is_split(name) for name in top.with_images):
        return top
    return next((level for level in deeper if level.has_known_names(classes)), top)


def _number_folders(
    dataset: Dataset, level: _FolderLevel, deeper: list[_FolderLevel], classes: Classes
) -> _FolderNumbering:
    """Finds the class of each folder of `level`, by sorted order or by its name."""
    sorted_names = level.sorted_classes(classes)
    if sorted_names and all(map(classes.knows, sorted_names)):
        sorted_names = None  # known names take precedence over the order
    unknown = [name for name in level.with_images if not _is_name_or_number(name, classes)]
    if unknown:
        _refuse_splits(dataset, level, unknown, may_be_sorted=bool(sorted_names))

    if sorted_names:
        _refuse_ambiguous_depth(dataset, deeper, sorted_names, classes)
        _refuse_conflict_with_known_names(dataset, sorted_names, classes)
        _refuse_conflict_with_class_list(dataset, sorted_names)
        return _number_in_sorted_order(sorted_names)
    if unknown:
        raise InputError(_explain_unknown_folder(dataset, level, unknown[0], classes))
    return _number_by_name(dataset, level, classes)


def _number_in_sorted_order(names: list[str]) -> _FolderNumbering:
    numbers = {name: number for number, name in enumerate(names)}
    reading = ", ".join(f"{name} {numbers[name]}" for name in names[:_NUMBERED_FOLDERS_SHOWN])
    return _FolderNumbering(numbers, IN_SORTED_ORDER, reading, tuple(names))


def _number_by_name(dataset: Dataset, level: _FolderLevel, classes: Classes) -> _FolderNumbering:
    """Reads the folders' names as classes. A folder without images counts if it names one."""
    names = [
        name
        for name in level.all_names
        if name in level.with_images or _is_valid_class(name, classes)
    ]
    try:
        numbers, kind = classes.parse_all(names, "names")
    except LabelError as error:
        folder = _folder_path(dataset, level, names[error.row or 0])
        raise InputError(f"class folder {folder}: {error}. {PREDICTIONS_HINT}") from error
    class_by_folder = dict(zip(names, numbers, strict=True))
    class_names = classes.names if kind.startswith("class names") else ()
    return _FolderNumbering(class_by_folder, "class folders", f"as {kind}", class_names)


def _is_name_or_number(name: str, classes: Classes) -> bool:
    """Returns whether `name` is a known class name, or any number, even one out of range."""
    return classes.knows(name) or name.isdecimal()


def _is_valid_class(name: str, classes: Classes) -> bool:
    """Returns whether `name` is a known class name, or a class's number counted from 0 or 1."""
    return classes.knows(name) or (name.isdecimal() and int(name) <= classes.count)


def _is_split(name: str) -> bool:
    return bool(_SPLIT_NAME.fullmatch(name))


def _refuse_splits(
    dataset: Dataset, level: _FolderLevel, unknown: list[str], may_be_sorted: bool
) -> None:
    """Refuses folders such as `train` and `test`, which are splits and not classes.

    A lone `train` among other folders, with the images directly in it, is the vehicle.
    """
    splits = [name for name in unknown if _is_split(name)]
    if not splits:
        return
    all_splits = splits + [name for name in level.empty if _is_split(name)]
    paths = (entry.name.split("/")[level.depth :] for entry in dataset.entries)
    has_subfolders = any(len(path) > 2 and path[0] in splits for path in paths)
    if has_subfolders or (may_be_sorted and len(all_splits) > 1):
        # The advice names a test split if there is one, and a training split only if it must.
        best = min(splits, key=lambda name: ("test" not in name.lower(), "train" in name.lower()))
        raise InputError(
            f"{dataset.origin}: {', '.join(all_splits)}: these are parts of a data set, not "
            f"classes; give one of them, such as --input_dir={_folder_path(dataset, level, best)}"
        )


def _refuse_ambiguous_depth(
    dataset: Dataset, deeper: list[_FolderLevel], sorted_names: list[str], classes: Classes
) -> None:
    """Refuses a sorted order where the folders within those folders could be the classes too."""
    paths = [folder.split("/") for folder in dataset.folders]
    for level in deeper:
        parents = [tuple(path[:-1]) for path in paths if len(path) == level.depth + 1]
        # Where each folder holds only one folder, both depths give the same groups of images.
        has_siblings = len(parents) > len(set(parents))
        is_numbered = set(level.all_names) == {str(number) for number in range(classes.count)}
        could_be_classes = (
            is_numbered or level.has_known_names(classes) or level.sorted_classes(classes)
        )
        are_splits = all(map(_is_split, level.with_images))
        if could_be_classes and has_siblings and not are_splits and level.all_names != sorted_names:
            raise InputError(
                f"{dataset.origin}: the classes could be the folders {_first_few(sorted_names)}, "
                f"or those within them, {_first_few(level.all_names)}. {_LIST_CLASSES_HINT}"
            )


def _refuse_conflict_with_known_names(
    dataset: Dataset, sorted_names: list[str], classes: Classes
) -> None:
    """Refuses a sorted order where most folders have known names, and one is then misnumbered."""
    known = [name for name in sorted_names if len(classes.named(name)) == 1]
    misnumbered = [name for name in known if classes.parse(name) != sorted_names.index(name)]
    if misnumbered and len(known) > len(sorted_names) / 2:
        example = misnumbered[0]
        unknown = next(name for name in sorted_names if name not in known)
        raise InputError(
            f"{dataset.origin}: {len(known)} folders name known classes, among which {example} is "
            f"class {classes.parse(example)}, but in sorted order it is "
            f"{sorted_names.index(example)}. Rename {unknown}, or give the model's order as "
            "`class_names` in a card"
        )


def _refuse_conflict_with_class_list(dataset: Dataset, sorted_names: list[str]) -> None:
    """Refuses a sorted order where a file such as `classes.txt` lists the folders in another."""
    for name in dataset.other_files:
        if not _CLASS_LIST_NAME.fullmatch(name.rpartition("/")[2]):
            continue
        file = Path(dataset.origin, name)
        try:
            names = read_class_list(file).names
        except InputError:
            continue
        listed = Classes(len(names), names)
        matches = [listed.named(folder) for folder in sorted_names]
        if all(len(each) == 1 for each in matches) and matches != sorted(matches):
            raise InputError(
                f"{file} lists the class folders in another order than the sorted one, which Keras "
                f"uses. If that is the model's order, give --labels={file}; if not, give the "
                "model's as `class_names` in a card"
            )


def _explain_unknown_folder(
    dataset: Dataset, level: _FolderLevel, name: str, classes: Classes
) -> str:
    """Returns the error for a folder that neither its name nor the sorted order can number."""
    folder = _folder_path(dataset, level, name)
    if classes.is_named:
        return (
            f"class folder {folder}: {name!r} is not a class number or one of the classes "
            f"({_first_few(classes.names)}). Rename it, or give the model's classes in their order "
            f"as `class_names` in a card. {PREDICTIONS_HINT}"
        )
    folders = sorted(level.with_images + level.empty)
    if len(folders) == classes.count:
        reason = "some of the folders are numbers"
    else:
        reason = f"the model has {classes.count} classes, and the folders are {len(folders)}"
    empty = f"; without images: {_first_few(level.empty)}" if level.empty else ""
    return (
        f"class folder {folder}: {name!r} is not a class number or a known name. Sorted order "
        f"cannot number it either, since {reason} ({_first_few(folders)}{empty}). "
        f"{_LIST_CLASSES_HINT}. {PREDICTIONS_HINT}"
    )


def _folder_path(dataset: Dataset, level: _FolderLevel, name: str) -> Path:
    """Returns the path of the first folder of this level and name, for a message."""
    matches = (path for path in dataset.folders if path.split("/")[level.depth :] == [name])
    return Path(dataset.origin, next(matches, name))


def _first_few(names: Sequence[str]) -> str:
    shown = ", ".join(names[:_NAMES_SHOWN])
    return f"{shown}, ..." if len(names) > _NAMES_SHOWN else shown
