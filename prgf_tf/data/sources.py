"""Finds the images at the path that `--input_dir` gives, and returns them as a `Dataset`.

The path is a folder, one image, a `.npy` or `.npz` file, or a download of CIFAR-10. The dataset
also records which files of a folder were skipped and why, so that the user can be told.
"""

import json
import os
import re
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from prgf_tf.core.errors import InputError, brief
from prgf_tf.data.arrays import as_image, dataset_from_arrays, map_npy
from prgf_tf.data.cifar10 import find_test_batch, open_cifar10
from prgf_tf.data.dataset import NOT_IMAGES, Dataset, Entry
from prgf_tf.data.file_formats import format_of
from prgf_tf.data.npz import open_npz
from prgf_tf.data.pixels import image_suffixes, is_image, read_image

RUN_MARKER = "run.json"  # every output folder has this file
LABEL_FILES = ("labels", "labels.csv", "labels.tsv", "labels.txt", "labels.npy")

# The keys in `Dataset.skipped` for files that may be images, or may lead to some.
UNKNOWN_FORMAT = "of a format that Pillow cannot read"
BROKEN_LINK = "links that lead nowhere"

_ARRAY_SUFFIXES = (".npy", ".npz")
_SYSTEM_FOLDERS = ("__MACOSX", "@eaDir", "$RECYCLE.BIN")

# Images that are reported as unreadable, unless Pillow has a decoder for their suffix.
_UNREADABLE_SUFFIXES = (
    ".heic", ".heif", ".avif", ".jxl", ".exr", ".hdr", ".svg", ".eps", ".dcm", ".nii",
    ".dng", ".cr2", ".cr3", ".nef", ".arw", ".raw", ".raf", ".orf", ".rw2", ".pef", ".srw",
)  # fmt: skip
_HEIF_SIGNATURE = re.compile(rb"....ftyp(he[iv][cxms]|mif1|msf1|avi[fs]|crx )", re.DOTALL)
_HEIF_SIGNATURE_BYTES = 12


def find_images(path: Path) -> Dataset:
    """Returns all images at `path` in sorted order, with labels only if their file holds them."""
    if not os.path.exists(path):
        raise InputError(f"--input_dir: {path} does not exist")
    if batch := find_test_batch(path):
        dataset = replace(open_cifar10(batch), files=[batch])
    elif path.is_dir():
        dataset = _open_folder(path)
    else:
        dataset = _open_file(path)
    return replace(dataset, path=path)


def dataset_from_files(files: list[Path], folder: Path) -> Dataset:
    """Returns a dataset of one image a file, each named by its path within `folder`."""
    entries = [
        Entry(file.relative_to(folder).as_posix(), partial(_read_image_file, file), file=file)
        for file in files
    ]
    return Dataset(sorted(entries, key=lambda entry: entry.name), str(folder), files)


def describe_skipped(skipped: dict[str, list[str]]) -> str:
    """Returns a phrase with the number of skipped files for each reason, and an example."""
    parts = (f"{len(names)} {reason}, such as {names[0]}" for reason, names in skipped.items())
    return f"files left out: {'; '.join(parts)}"


def _open_file(path: Path) -> Dataset:
    suffix = _true_suffix(path)
    if suffix == ".npy":
        return replace(dataset_from_arrays(map_npy(path), origin=str(path)), files=[path])
    if suffix == ".npz":
        return replace(open_npz(path), files=[path])
    if suffix in image_suffixes():
        return dataset_from_files([path], path.parent)
    raise InputError(
        f"--input_dir: {path} is not a folder, an image, a .npy or .npz file, or CIFAR-10"
    )


def _true_suffix(path: Path) -> str:
    """Returns a suffix that fits the file's content. ".png" stands for any image.

    The name counts only for a damaged file, for which it decides whose error the user gets.
    """
    file_format = format_of(path)
    if file_format in ("npy", "npz"):
        return f".{file_format}"
    return ".png" if is_image(path) else path.suffix.lower()


def _read_image_file(file: Path, bands: int | None = None) -> np.ndarray:
    is_array = format_of(file) == "npy" or (file.suffix.lower() == ".npy" and not is_image(file))
    return as_image(map_npy(file), bands) if is_array else read_image(file, bands)


def _open_folder(folder: Path) -> Dataset:
    try:
        files, folders = _walk(folder, frozenset())
    except OSError as error:
        raise InputError(f"--input_dir: {error.filename}: {brief(error)}") from error
    dataset = _images_among(files, folder)
    return replace(
        dataset,
        skipped=_group_by_reason(set(files) - set(dataset.files), folder),
        folders=sorted(each.relative_to(folder).as_posix() for each in folders if each != folder),
    )


def _images_among(files: list[Path], folder: Path) -> Dataset:
    """Returns the image files, or else the one file of arrays, or else an image for each `.npy`."""
    visible = [file for file in files if not file.name.startswith(".")]
    images = [file for file in visible if _seems_an_image(file)]
    if images:
        return dataset_from_files(images, folder)

    arrays = [
        file for file in visible if file.suffix.lower() in _ARRAY_SUFFIXES and file.stem != "labels"
    ]
    if len(arrays) == 1 and arrays[0].parent == folder:
        return find_images(arrays[0])
    npy_files = [file for file in arrays if file.suffix.lower() == ".npy"]
    if npy_files:
        return dataset_from_files(npy_files, folder)

    skipped = _group_by_reason(files, folder)
    hint = f" ({describe_skipped(skipped)})" if skipped else ""
    raise InputError(f"--input_dir: {folder} has no PNG, JPEG, other or .npy images{hint}")


def _seems_an_image(file: Path) -> bool:
    """Goes by the name, so that a damaged image is reported, and otherwise by the content."""
    suffix = file.suffix.lower()
    if suffix in image_suffixes():
        return True
    return suffix not in _UNREADABLE_SUFFIXES and file.is_file() and is_image(file)


def _walk(folder: Path, ancestors: frozenset[Path]) -> tuple[list[Path], list[Path]]:
    """Returns the files and the folders from `folder` down, without those of earlier runs.

    Links are followed. `ancestors` has the real paths of the folders above, which ends a cycle.
    """
    real_path = folder.resolve()
    if real_path in ancestors:
        return [], []
    files: list[Path] = []
    folders: list[Path] = []
    holds_runs = False
    for path in folder.iterdir():
        if _is_ignored(path):
            continue
        if not path.is_dir():
            files.append(path)
        elif _is_output_folder(path):
            holds_runs = True
        else:
            inner_files, inner_folders = _walk(path, ancestors | {real_path})
            files += inner_files
            folders += inner_folders
    # A folder with nothing but runs, such as `outputs`, must not pass for an empty class folder.
    holds_only_runs = holds_runs and not files and not folders
    if not holds_only_runs:
        folders.append(folder)
    return files, folders


def _is_ignored(path: Path) -> bool:
    """Returns whether a system's or hidden file is passed over without a word.

    A hidden image is not, so that it is reported as skipped. macOS's `._a.png` is no image.
    """
    if not path.name.startswith("."):
        return path.name in _SYSTEM_FOLDERS
    return path.name.startswith("._") or path.suffix.lower() not in image_suffixes()


def _is_output_folder(folder: Path) -> bool:
    """Looks into the folder's `run.json`, since other programs write a file of that name too."""
    try:
        content = json.loads((folder / RUN_MARKER).read_bytes())
    except (OSError, ValueError, RecursionError):
        return False
    return isinstance(content, dict) and "format_version" in content and "identity" in content


def _group_by_reason(skipped: Iterable[Path], folder: Path) -> dict[str, list[str]]:
    """Returns the relative paths of skipped files by the reason. A label file is not counted."""
    by_reason: dict[str, list[str]] = {}
    for file in sorted(skipped):
        name = file.relative_to(folder).as_posix()
        reason = _reason_for_skipping(file)
        if name.lower() not in LABEL_FILES:
            by_reason.setdefault(reason, []).append(name)
    return by_reason


def _reason_for_skipping(file: Path) -> str:
    suffix = file.suffix.lower()
    if file.name.startswith("."):
        return "hidden"
    if suffix in _ARRAY_SUFFIXES:
        return "arrays beside other input"
    if not file.exists():
        return BROKEN_LINK
    if suffix in _UNREADABLE_SUFFIXES or _is_heif(file):
        return UNKNOWN_FORMAT
    return NOT_IMAGES


def _is_heif(file: Path) -> bool:
    """Goes by the content, since cameras and phones give these files many suffixes, or none."""
    if not (file.is_file() and os.access(file, os.R_OK)):
        return False
    with file.open("rb") as opened:
        return bool(_HEIF_SIGNATURE.match(opened.read(_HEIF_SIGNATURE_BYTES)))
