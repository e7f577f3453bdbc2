"""Labels from the names of the folders that the images are in. They are matched or refused."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from prgf_tf.core.errors import InputError
from prgf_tf.data.class_lists import read_class_list
from prgf_tf.data.class_names import Classes, LabelError
from prgf_tf.data.dataset import OR_PREDICTIONS, Dataset

IN_SORTED_ORDER = "class folders, numbered in sorted order as Keras does"
_SPLIT = re.compile(
    r"(.*[_-])?(train(ing)?|test(ing)?|val|valid(ation)?|eval|dev)([_-]?(set|data|images|\d+))?",
    re.IGNORECASE,
)
_CLASS_LIST = re.compile(r"(class|label)[^/]*\.(txt|json|names|csv|tsv)", re.IGNORECASE)
_NAME_THE_CLASSES = (
    "List the model's classes in their order, one a line, in a file for --labels, or as "
    "`class_names` in a card"
)


@dataclass(frozen=True)
class _Level:
    """The names of all folders at one depth of the input, each list in sorted order."""

    depth: int
    with_images: list[str]
    empty: list[str]  # they hold nothing, or only images that cannot be read
    with_other_files: list[str]  # such as annotations

    @classmethod
    def of(cls, dataset: Dataset, depth: int) -> "_Level":
        def names(paths: list[str]) -> set[str]:
            return {path.split("/")[depth] for path in paths if path.count("/") > depth}

        with_images = names([entry.name for entry in dataset.entries])
        with_other_files = names(dataset.other_files) - with_images
        every = names([f"{folder}/" for folder in dataset.folders])
        empty = every - with_images - with_other_files
        return cls(depth, sorted(with_images), sorted(empty), sorted(with_other_files))

    @property
    def every(self) -> list[str]:
        return sorted(self.with_images + self.empty + self.with_other_files)

    def is_named_by(self, classes: Classes) -> bool:
        return bool(self.with_images) and all(map(classes.knows, self.with_images))

    def sorted_classes(self, classes: Classes) -> list[str] | None:
        """Returns the classes as Keras numbers them, if there is one folder for each."""
        if classes.is_named or any(name.isdecimal() for name in self.with_images):
            return None
        candidates = [sorted(self.with_images + self.empty)]
        if len(self.with_images) > 1:  # `images` beside `annotations` are not two classes
            candidates.append(self.every)
        return next((names for names in candidates if len(names) == classes.count), None)


def lists_the_folders(dataset: Dataset, classes: Classes) -> bool:
    """Returns whether the images' folders, at some depth, all have names of these classes."""
    return any(level.is_named_by(classes) for level in _levels(dataset))


def from_class_folders(dataset: Dataset, classes: Classes) -> Dataset:
    """Returns the dataset with the class of each image's folder as its label."""
    levels = _levels(dataset)
    level = _class_level(levels, classes)
    in_order = level.sorted_classes(classes)
    if in_order and all(map(classes.knows, in_order)):
        in_order = None
    if unknown := [name for name in level.with_images if not _names_a_class(name, classes)]:
        _refuse_splits(dataset, level, unknown, may_be_sorted=bool(in_order))
    if in_order:
        _refuse_other_level(dataset, levels[level.depth + 1 :], in_order, classes)
        _refuse_other_order(dataset, in_order, classes)
        _refuse_other_list(dataset, in_order)
        numbers = {name: number for number, name in enumerate(in_order)}
        origin = IN_SORTED_ORDER
        reading = ", ".join(f"{name} {numbers[name]}" for name in in_order[:10])
        class_names = tuple(in_order)
    elif unknown:
        raise InputError(_why_unmatched(dataset, level, unknown[0], classes))
    else:
        numbers, kind = _parse_names(dataset, level, classes)
        origin, reading = "class folders", f"as {kind}"
        class_names = classes.names if kind.startswith("class names") else ()
    paths = [entry.name.split("/") for entry in dataset.entries]
    if loose := [path for path in paths if len(path) <= level.depth + 1]:
        raise InputError(
            f"{dataset.origin}: {'/'.join(loose[0])} is in no class folder, while other images "
            "are; move it, or give --labels"
        )
    dataset = dataset.labelled([numbers[path[level.depth]] for path in paths], origin, reading)
    return replace(dataset, class_names=class_names, named_classes=frozenset(numbers.values()))


def _levels(dataset: Dataset) -> list[_Level]:
    deepest = max(entry.name.count("/") for entry in dataset.entries)
    return [_Level.of(dataset, depth) for depth in range(deepest)]


def _names_a_class(name: str, classes: Classes) -> bool:
    return classes.knows(name) or name.isdecimal()


def _class_level(levels: list[_Level], classes: Classes) -> _Level:
    """Returns the highest level, unless the class folders plainly lie within its folders."""
    level, *deeper = levels
    is_one_class = len(level.with_images) == 1 and _is_class(level.with_images[0], classes)
    if not deeper or is_one_class or level.sorted_classes(classes):
        return level
    if len(level.with_images) == 1:
        return _class_level(deeper, classes)
    if any(_names_a_class(name, classes) or _SPLIT.fullmatch(name) for name in level.with_images):
        return level
    return next((each for each in deeper if each.is_named_by(classes)), level)


def _is_class(name: str, classes: Classes) -> bool:
    return classes.knows(name) or (name.isdecimal() and int(name) <= classes.count)


def _parse_names(dataset: Dataset, level: _Level, classes: Classes) -> tuple[dict[str, int], str]:
    """Returns the class of each folder that names one, and how the names were read."""
    names = [name for name in level.every if name in level.with_images or _is_class(name, classes)]
    try:
        values, kind = classes.parse_all(names, "names")
    except LabelError as error:
        folder = _path_of(dataset, level, names[error.row or 0])
        raise InputError(f"class folder {folder}: {error}. {OR_PREDICTIONS}") from error
    return dict(zip(names, values, strict=True)), kind


def _path_of(dataset: Dataset, level: _Level, name: str) -> Path:
    found = (path for path in dataset.folders if path.split("/")[level.depth :] == [name])
    return Path(dataset.origin, next(found, name))


def _why_unmatched(dataset: Dataset, level: _Level, name: str, classes: Classes) -> str:
    folder = _path_of(dataset, level, name)
    if classes.is_named:
        return (
            f"class folder {folder}: {name!r} is not a class number or one of the classes "
            f"({_some(classes.names)}). Rename it, or give the model's classes in their order as "
            f"`class_names` in a card. {OR_PREDICTIONS}"
        )
    folders = sorted(level.with_images + level.empty)
    why = f"the model has {classes.count} classes, and the folders are {len(folders)}"
    if len(folders) == classes.count:
        why = "some of the folders are numbers"
    empty = f"; without images: {_some(level.empty)}" if level.empty else ""
    return (
        f"class folder {folder}: {name!r} is not a class number or a known name. Sorted order "
        f"cannot number it either, since {why} ({_some(folders)}{empty}). {_NAME_THE_CLASSES}. "
        f"{OR_PREDICTIONS}"
    )


def _some(names: list[str] | tuple[str, ...]) -> str:
    return ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")


def _refuse_splits(
    dataset: Dataset, level: _Level, unknown: list[str], may_be_sorted: bool
) -> None:
    """Refuses folders such as `train` and `test`. A lone `train` among others is a vehicle."""
    splits = [name for name in unknown if _SPLIT.fullmatch(name)]
    below = (entry.name.split("/")[level.depth :] for entry in dataset.entries)
    is_nested = any(len(path) > 2 and path[0] in splits for path in below)
    empty_splits = [name for name in level.empty if _SPLIT.fullmatch(name)]
    if splits and (is_nested or (may_be_sorted and len(splits + empty_splits) > 1)):
        best = min(splits, key=lambda name: ("test" not in name.lower(), "train" in name.lower()))
        raise InputError(
            f"{dataset.origin}: {', '.join(splits + empty_splits)}: these are parts of a data set, "
            f"not classes; give one of them, such as --input_dir={_path_of(dataset, level, best)}"
        )


def _refuse_other_level(
    dataset: Dataset, deeper: list[_Level], in_order: list[str], classes: Classes
) -> None:
    """Refuses a sorted order where the folders within those folders could be the classes too."""
    paths = [folder.split("/") for folder in dataset.folders]
    for level in deeper:
        parents = {tuple(path[:-1]) for path in paths if len(path) == level.depth + 1}
        # Folders that each hold one folder of their own give the same groups of images.
        is_shared = sum(len(path) == level.depth + 1 for path in paths) > len(parents)
        is_numbered = set(level.every) == {str(number) for number in range(classes.count)}
        are_parts = all(_SPLIT.fullmatch(name) for name in level.with_images)
        fits = is_numbered or level.is_named_by(classes) or level.sorted_classes(classes)
        if fits and is_shared and not are_parts and level.every != in_order:
            raise InputError(
                f"{dataset.origin}: the classes could be the folders {_some(in_order)}, or those "
                f"within them, {_some(level.every)}. {_NAME_THE_CLASSES}"
            )


def _refuse_other_order(dataset: Dataset, in_order: list[str], classes: Classes) -> None:
    known = [name for name in in_order if len(classes.named(name)) == 1]
    moved = [name for name in known if classes.parse(name) != in_order.index(name)]
    if moved and len(known) > len(in_order) / 2:
        stranger = next(name for name in in_order if name not in known)
        raise InputError(
            f"{dataset.origin}: {len(known)} folders name known classes, among which {moved[0]} is "
            f"class {classes.parse(moved[0])}, but in sorted order it is "
            f"{in_order.index(moved[0])}. Rename {stranger}, or give the model's order as "
            "`class_names` in a card"
        )


def _refuse_other_list(dataset: Dataset, in_order: list[str]) -> None:
    """Refuses a sorted order where a file such as `classes.txt` lists the folders in another."""
    for name in dataset.other_files:
        if not _CLASS_LIST.fullmatch(name.rpartition("/")[2]):
            continue
        file = Path(dataset.origin, name)
        try:
            names = read_class_list(file).names
        except InputError:
            continue
        listed = Classes(len(names), names)
        places = [listed.named(folder) for folder in in_order]
        if all(len(each) == 1 for each in places) and places != sorted(places):
            raise InputError(
                f"{file} lists the class folders in another order than the sorted one, which Keras "
                f"uses. If that is the model's order, give --labels={file}; if not, give the "
                "model's as `class_names` in a card"
            )
