"""Reads CIFAR-10 in its three official formats: Python pickles, binary records and MATLAB files.

A download may be packed or unpacked. Pickles are loaded in a way that can only build arrays.
"""

import io
import pickle
import tarfile
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from prgf_tf.core.errors import InputError, brief
from prgf_tf.data.arrays import dataset_from_arrays
from prgf_tf.data.dataset import Dataset
from prgf_tf.data.file_formats import format_of

_TEST_BATCH_NAMES = ("test_batch", "test_batch.bin", "test_batch.mat")
_ARCHIVE_SUFFIXES = (".tar.gz", ".tgz", ".tar")
_NUM_CLASSES = 10
_RECORD_BYTES = 1 + 3 * 32 * 32  # a label, and then the red, green and blue planes

# All that a pickle needs to rebuild NumPy arrays.
_ALLOWED_IN_PICKLES = (
    "numpy.ndarray",
    "numpy.dtype",
    "numpy._core.multiarray._reconstruct",
    "numpy._core.numeric._frombuffer",
    "_codecs.encode",
)


def find_test_batch(path: Path) -> Path | None:
    """Returns `path` if it may be a batch or an archive, or else the test batch in that folder."""
    if not path.is_dir():
        return path if _may_be_batch(path) else None
    candidates = [path / name for name in _TEST_BATCH_NAMES]
    candidates += sorted(path.glob("cifar-10-*/test_batch*"))
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def _may_be_batch(file: Path) -> bool:
    """Goes by the content, or by the name where that shows no format, as for binary records."""
    file_format = format_of(file)
    if file_format == "unknown":
        return file.name in _TEST_BATCH_NAMES or file.name.endswith(_ARCHIVE_SUFFIXES)
    return file_format in ("tar", "matlab", "pickle")


def open_cifar10(path: Path) -> Dataset:
    """Returns a labelled dataset of one batch file, or of the test batch in an archive."""
    images, labels = read_batch(path)
    return dataset_from_arrays(images, labels, str(path))


def read_batch(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Reads one batch file, or the test batch in an archive.

    Returns the images as uint8 of shape (N, 32, 32, 3), and the labels with shape (N,).
    """
    try:
        data = _extract_test_batch(path) if format_of(path) == "tar" else path.read_bytes()
        planes, labels = _parse_batch(data)
        images = np.asarray(planes, np.uint8).reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)
    except Exception as error:  # the readers of pickle, tar and MATLAB each raise their own types
        raise InputError(f"{path}: not a CIFAR-10 batch: {brief(error)}") from error
    return images, np.ravel(labels)


def _extract_test_batch(path: Path) -> bytes:
    with tarfile.open(path) as archive:
        for member in archive:
            if PurePosixPath(member.name).name not in _TEST_BATCH_NAMES:
                continue
            if file := archive.extractfile(member):
                return file.read()
    raise ValueError("the archive has no test_batch")


def _parse_batch(data: bytes) -> tuple[Any, Any]:
    """Returns the pixels, with one row an image, and the labels of a batch in any format."""
    # Binary records begin with a label. The other formats begin with a higher byte.
    if data[0] < _NUM_CLASSES:
        records = np.frombuffer(data, np.uint8).reshape(-1, _RECORD_BYTES)
        return records[:, 1:], records[:, 0]
    if data.startswith(b"MATLAB"):
        from scipy.io import loadmat

        batch = loadmat(io.BytesIO(data))
    else:
        pickled = _ArrayUnpickler(io.BytesIO(data), encoding="latin1").load()
        batch = {
            key.decode() if isinstance(key, bytes) else key: value for key, value in pickled.items()
        }
    return batch["data"], batch["labels"]


class _ArrayUnpickler(pickle.Unpickler):
    """Loads plain values and NumPy arrays, and refuses a pickle that would call anything else."""

    def find_class(self, module: str, name: str) -> Any:
        module = module.replace("numpy.core.", "numpy._core.")  # NumPy 2 renamed the package
        if f"{module}.{name}" not in _ALLOWED_IN_PICKLES:
            raise pickle.UnpicklingError(f"it asks to run {module}.{name}")
        return super().find_class(module, name)
