"""From `--input_dir` to a dataset."""

import json
import os
import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from prgf_tf.core.errors import InputError, brief
from prgf_tf.data import arrays, cifar10, npz
from prgf_tf.data.dataset import NO_IMAGE, Dataset, Entry
from prgf_tf.data.file_formats import format_of
from prgf_tf.data.pixels import image_suffixes, is_image, read_image

RUN_MARKER = "run.json"  # every output folder has one
_ARRAY_SUFFIXES = {"npy": ".npy", "npz": ".npz"}
LABEL_FILES = ("labels", "labels.csv", "labels.tsv", "labels.txt", "labels.npy")
# Why files are left out that may be images, or hold some.
UNKNOWN_FORMAT, BROKEN_LINK = "of a format that Pillow cannot read", "links that lead nowhere"
_UNREADABLE = (
    *(".heic", ".heif", ".avif", ".jxl", ".exr", ".hdr", ".svg", ".eps", ".dcm", ".nii"),
    *(".dng", ".cr2", ".cr3", ".nef", ".arw", ".raw", ".raf", ".orf", ".rw2", ".pef", ".srw"),
)
_HEIF_BEGINNING = re.compile(rb"....ftyp(he[iv][cxms]|mif1|msf1|avi[fs]|crx )", re.DOTALL)
_SYSTEM_FOLDERS = ("__MACOSX", "@eaDir", "$RECYCLE.BIN")


def holds_run(folder: Path) -> bool:
    """Returns whether it is an output folder of ours. Other programs write a `run.json` too."""
    try:
        content = json.loads((folder / RUN_MARKER).read_bytes())
    except (OSError, ValueError, RecursionError):
        return False
    return isinstance(content, dict) and {"format_version", "identity"} <= content.keys()


def find_images(path: Path) -> Dataset:
    """All images at `path`, in sorted order, with labels only if the same file holds them."""
    return replace(_images_at(path), path=path)


def _images_at(path: Path) -> Dataset:
    if not os.path.exists(path):
        raise InputError(f"--input_dir: {path} does not exist")
    if batch := cifar10.find_test_batch(path):
        return replace(cifar10.open_cifar10(batch), files=[batch])
    if path.is_dir():
        return _from_folder(path)
    # The name only decides whose error a damaged file gets.
    suffix = _ARRAY_SUFFIXES.get(format_of(path)) or (".png" if is_image(path) else path.suffix)
    suffix = suffix.lower()
    if suffix == ".npy":
        dataset = arrays.dataset_from_arrays(arrays.map_npy(path), origin=str(path))
        return replace(dataset, files=[path])
    if suffix == ".npz":
        return replace(npz.open_npz(path), files=[path])
    if suffix in image_suffixes():
        return from_files([path], path.parent)
    raise InputError(
        f"--input_dir: {path} is not a folder, an image, a .npy or .npz file, or CIFAR-10"
    )


def from_files(files: list[Path], folder: Path) -> Dataset:
    entries = [Entry(f.relative_to(folder).as_posix(), partial(_read, f), file=f) for f in files]
    return Dataset(sorted(entries, key=lambda entry: entry.name), str(folder), files)


def _read(file: Path, bands: int | None = None) -> np.ndarray:
    is_array = format_of(file) == "npy" or (file.suffix.lower() == ".npy" and not is_image(file))
    return arrays.as_image(arrays.map_npy(file), bands) if is_array else read_image(file, bands)


def _from_folder(folder: Path) -> Dataset:
    try:
        files, folders = _walk(folder, frozenset())
    except OSError as error:
        raise InputError(f"--input_dir: {error.filename}: {brief(error)}") from error
    visible = [file for file in files if not file.name.startswith(".")]
    packed = [f for f in visible if f.suffix.lower() in (".npy", ".npz") and f.stem != "labels"]
    if images := [file for file in visible if _seems_an_image(file)]:
        dataset = from_files(images, folder)
    elif len(packed) == 1 and packed[0].parent == folder:
        dataset = find_images(packed[0])
    elif singles := [file for file in packed if file.suffix.lower() == ".npy"]:
        dataset = from_files(singles, folder)
    else:
        why = f" ({describe_skipped(skipped)})" if (skipped := _skipped(files, folder)) else ""
        raise InputError(f"--input_dir: {folder} has no PNG, JPEG, other or .npy images{why}")
    return replace(
        dataset,
        skipped=_skipped([*set(files) - set(dataset.files)], folder),
        folders=sorted(each.relative_to(folder).as_posix() for each in folders if each != folder),
    )


def _seems_an_image(file: Path) -> bool:
    """By its name, so that a damaged one is reported; or else by its content."""
    return (suffix := file.suffix.lower()) in image_suffixes() or (
        suffix not in _UNREADABLE and file.is_file() and is_image(file)
    )


def _walk(folder: Path, ancestors: frozenset[Path]) -> tuple[list[Path], list[Path]]:
    """Returns the files and folders from `folder` down, without those of earlier runs."""
    real = folder.resolve()
    if real in ancestors:
        return [], []
    files: list[Path] = []
    folders: list[Path] = []
    holds_runs = False
    for path in folder.iterdir():
        is_hidden_image = path.suffix.lower() in image_suffixes() and not path.name.startswith("._")
        if (path.name.startswith(".") and not is_hidden_image) or path.name in _SYSTEM_FOLDERS:
            continue
        if not path.is_dir():
            files.append(path)
        elif holds_run(path):
            holds_runs = True
        else:
            inner_files, inner_folders = _walk(path, ancestors | {real})
            files += inner_files
            folders += inner_folders
    if files or folders or not holds_runs:
        folders.append(folder)
    return files, folders


def _skipped(files: list[Path], folder: Path) -> dict[str, list[str]]:
    by_reason: dict[str, list[str]] = {}
    for file in sorted(files):
        name, suffix = file.relative_to(folder).as_posix(), file.suffix.lower()
        if file.name.startswith("."):
            reason = "hidden"
        elif suffix in _ARRAY_SUFFIXES.values():
            reason = "arrays beside other input"
        elif not file.exists():
            reason = BROKEN_LINK
        else:
            reason = UNKNOWN_FORMAT if suffix in _UNREADABLE or _is_heif(file) else NO_IMAGE
        if name.lower() not in LABEL_FILES:
            by_reason.setdefault(reason, []).append(name)
    return by_reason


def _is_heif(file: Path) -> bool:
    """Cameras and phones give these files many suffixes, or none."""
    if not (file.is_file() and os.access(file, os.R_OK)):
        return False
    with file.open("rb") as opened:
        return bool(_HEIF_BEGINNING.match(opened.read(12)))


def describe_skipped(skipped: dict[str, list[str]]) -> str:
    parts = (f"{len(names)} {reason}, such as {names[0]}" for reason, names in skipped.items())
    return f"files left out: {'; '.join(parts)}"
