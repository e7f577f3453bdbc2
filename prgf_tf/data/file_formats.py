"""What a file is, by its content. A name can be wrong, or chosen to deceive."""

import hashlib
import os
import tarfile
import zipfile
import zlib
from pathlib import Path
from typing import Literal

from prgf_tf.core.errors import InputError, brief

FileFormat = Literal["hdf5", "keras", "npy", "npz", "pt2", "tar", "matlab", "pickle", "unknown"]

_HDF5 = b"\x89HDF\r\n\x1a\n"
_BEGINNINGS: dict[bytes, FileFormat] = {
    _HDF5: "hdf5",  # even with an archive appended
    b"\x93NUMPY": "npy",
    b"MATLAB 5.0": "matlab",
    **{bytes([0x80, protocol]): "pickle" for protocol in range(2, 6)},
}


def format_of(path: Path) -> FileFormat:
    if not os.path.isfile(path):  # a pipe can be read only once
        return "unknown"
    try:
        with path.open("rb") as file:
            head = file.read(16)
        for beginning, name in _BEGINNINGS.items():
            if head.startswith(beginning):
                return name
        return _zip_format(path) or _tar_format(path) or ("hdf5" if _is_hdf5(path) else "unknown")
    except OSError as error:
        raise InputError(f"{path}: {brief(error)}") from error


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_hdf5(path: Path) -> bool:
    """The signature is at byte 0, 512, 1024, 2048 and so on."""
    offset, size = 0, path.stat().st_size
    with path.open("rb") as file:
        while offset < size:
            file.seek(offset)
            if file.read(len(_HDF5)) == _HDF5:
                return True
            offset = max(512, 2 * offset)
    return False


def _tar_format(path: Path) -> FileFormat | None:
    try:
        with tarfile.open(path) as archive:
            return "tar" if archive.next() else None  # a block of zeros is an empty archive
    except (EOFError, tarfile.TarError, zlib.error):
        return None


def _zip_format(path: Path) -> FileFormat | None:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return None
    if "config.json" in names:
        return "keras"
    if any(
        name.endswith(("/archive_format", "serialized_exported_program.json")) for name in names
    ):
        return "pt2"
    return "npz" if any(name.endswith(".npy") for name in names) else None
