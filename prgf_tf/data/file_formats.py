"""Recognises the format of a data or model file by its content.

A file's name can be wrong, or chosen to deceive, so it does not decide which reader gets the file.
"""

import hashlib
import os
import tarfile
import zipfile
import zlib
from pathlib import Path
from typing import Literal

from prgf_tf.core.errors import InputError, brief

# "keras" is a Keras 3 archive, and "pt2" is a program that `torch.export` has saved.
FileFormat = Literal["hdf5", "keras", "npy", "npz", "pt2", "tar", "matlab", "pickle", "unknown"]

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SIGNATURES: dict[bytes, FileFormat] = {
    _HDF5_SIGNATURE: "hdf5",  # even with an archive appended
    b"\x93NUMPY": "npy",
    b"MATLAB 5.0": "matlab",
    **{bytes([0x80, protocol]): "pickle" for protocol in range(2, 6)},
}
_HEAD_BYTES = 16  # enough for the longest signature
_PT2_MEMBERS = ("/archive_format", "serialized_exported_program.json")


def format_of(path: Path) -> FileFormat:
    """Returns the file's format, which is "unknown" for anything but a regular file."""
    if not os.path.isfile(path):  # a pipe can be read only once
        return "unknown"
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        for signature, file_format in _SIGNATURES.items():
            if head.startswith(signature):
                return file_format
        if zip_format := _zip_format(path):
            return zip_format
        if _is_tar(path):
            return "tar"
        return "hdf5" if _is_hdf5(path) else "unknown"
    except OSError as error:
        raise InputError(f"{path}: {brief(error)}") from error


def file_digest(path: Path) -> str:
    """Returns the SHA-256 hash of the file's content, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _zip_format(path: Path) -> FileFormat | None:
    """Returns the format that a zip file's members show, or None for any other file."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return None
    if "config.json" in names:
        return "keras"
    if any(name.endswith(_PT2_MEMBERS) for name in names):
        return "pt2"
    if any(name.endswith(".npy") for name in names):
        return "npz"
    return None


def _is_tar(path: Path) -> bool:
    """Asks for a member, since any file that begins with zeros passes for an empty archive."""
    try:
        with tarfile.open(path) as archive:
            return archive.next() is not None
    except (EOFError, tarfile.TarError, zlib.error):
        return False


def _is_hdf5(path: Path) -> bool:
    """Looks for the signature wherever HDF5 allows it: at byte 0, 512, 1024, 2048 and so on."""
    size = path.stat().st_size
    offset = 0
    with path.open("rb") as file:
        while offset < size:
            file.seek(offset)
            if file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE:
                return True
            offset = max(512, 2 * offset)
    return False
