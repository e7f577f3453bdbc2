"""The CIFAR-10 test set in its three official formats, packed or unpacked."""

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

_TEST_FILES = ("test_batch", "test_batch.bin", "test_batch.mat")
_ARCHIVES = (".tar.gz", ".tgz", ".tar")
_RECORD_BYTES = 1 + 3 * 32 * 32


def find_test_batch(path: Path) -> Path | None:
    """`path` if it is a batch or an archive, or the test batch in that folder."""
    if not path.is_dir():
        found = format_of(path)
        is_named = path.name in _TEST_FILES or path.name.endswith(_ARCHIVES)
        is_batch = found in ("tar", "matlab", "pickle") or (found == "unknown" and is_named)
        return path if is_batch else None
    candidates = [path / name for name in _TEST_FILES] + sorted(path.glob("cifar-10-*/test_batch*"))
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def open_cifar10(path: Path) -> Dataset:
    return dataset_from_arrays(*read_batch(path), str(path))


def read_batch(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The images and labels of one batch file, or of the test batch in an archive."""
    try:
        planes, labels = _parse(_unpack(path) if format_of(path) == "tar" else path.read_bytes())
        images = np.asarray(planes, np.uint8).reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)
    except Exception as error:  # pickle, tar and MATLAB readers each have their own
        raise InputError(f"{path}: not a CIFAR-10 batch: {brief(error)}") from error
    return images, np.ravel(labels)


def _unpack(path: Path) -> bytes:
    with tarfile.open(path) as archive:
        for member in archive:
            name = PurePosixPath(member.name).name
            if name in _TEST_FILES and (file := archive.extractfile(member)):
                return file.read()
    raise ValueError("the archive has no test_batch")


def _parse(data: bytes) -> tuple[Any, Any]:
    if data[0] < 10:  # a label; the other formats begin with a mark
        records = np.frombuffer(data, np.uint8).reshape(-1, _RECORD_BYTES)
        return records[:, 1:], records[:, 0]
    if data.startswith(b"MATLAB"):
        from scipy.io import loadmat

        batch = loadmat(io.BytesIO(data))
    else:
        pickled = _ArraysOnly(io.BytesIO(data), encoding="latin1").load()
        batch = {k.decode() if isinstance(k, bytes) else k: v for k, v in pickled.items()}
    return batch["data"], batch["labels"]


class _ArraysOnly(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        module = module.replace("numpy.core.", "numpy._core.")
        if f"{module}.{name}" not in (
            "numpy.ndarray",
            "numpy.dtype",
            "numpy._core.multiarray._reconstruct",
            "numpy._core.numeric._frombuffer",
            "_codecs.encode",
        ):
            raise pickle.UnpicklingError(f"it asks to run {module}.{name}")
        return super().find_class(module, name)
