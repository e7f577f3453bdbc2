"""Downloads a tar archive into the cache, wholly or not at all.

TF Hub's models and the Slim checkpoints come this way. An archive is unpacked beside its
destination and then renamed, so that no other process sees half a model.
"""

import shutil
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path

import pooch
import requests
from filelock import FileLock

from prgf_tf.core.credentials import remember_proxies, without_causes, without_secrets
from prgf_tf.core.errors import InputError, brief
from prgf_tf.core.progress import is_interactive

_CONNECT_TIMEOUT_SECONDS = 4  # short, so that a machine without a network gets its error soon
_READ_TIMEOUT_SECONDS = 30  # for each piece of the reply, and not for the whole download
_CHUNK_BYTES = 2**20  # what is held in memory before it is written


@without_causes()
def download_archive(
    url: str, destination: Path, is_complete: Callable[[Path], bool], advice: str
) -> None:
    """Unpacks the tar archive at `url` as the folder `destination`, unless that is complete.

    Args:
        url: The archive's address. Credentials in it are kept out of error messages.
        destination: The folder that is to hold the model.
        is_complete: Tells whether a folder holds the whole model.
        advice: Completes the sentence "Fetch it yourself, ..." if the download fails.

    Raises:
        InputError: If the archive cannot be fetched, is unsafe, or does not hold the model.
    """
    if is_complete(destination):
        return
    public_url = without_secrets(url)
    remember_proxies()
    try:
        destination.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{destination}.download-lock"):
            if not is_complete(destination):  # another process may have fetched it meanwhile
                _download_and_install(url, destination, is_complete)
    except (OSError, EOFError, ValueError, tarfile.TarError) as error:
        is_offline = isinstance(error, requests.ConnectionError | requests.Timeout)
        reason = "the connection failed" if is_offline else brief(error)
        raise InputError(
            f"cannot download {public_url}: {reason}. Fetch it yourself, {advice}"
        ) from error


def _download_and_install(url: str, destination: Path, is_complete: Callable[[Path], bool]) -> None:
    """Replaces `destination` by the model in the archive. The caller holds the lock."""
    scratch_prefix = f"{destination.name}.partial-"
    for abandoned in destination.parent.glob(f"{scratch_prefix}*"):
        shutil.rmtree(abandoned, ignore_errors=True)
    with tempfile.TemporaryDirectory(prefix=scratch_prefix, dir=destination.parent) as scratch:
        archive = Path(scratch, "archive")
        unpacked = Path(scratch, "unpacked")
        download = pooch.HTTPDownloader(
            progressbar=is_interactive(),
            chunk_size=_CHUNK_BYTES,
            timeout=(_CONNECT_TIMEOUT_SECONDS, _READ_TIMEOUT_SECONDS),
        )
        download(url, str(archive), None)
        _unpack(archive, unpacked)
        model_folder = _find_model_folder(unpacked, is_complete)
        _clear_destination(destination)
        model_folder.rename(destination)


def _unpack(archive: Path, folder: Path) -> None:
    """Extracts plain files and folders. It refuses links, devices and paths that lead outside."""
    folder.mkdir()
    with tarfile.open(archive) as tar:
        for member in tar:
            stays_inside = (folder / member.name).resolve().is_relative_to(folder.resolve())
            is_plain = member.isfile() or member.isdir()
            if not (stays_inside and is_plain):
                raise tarfile.TarError(f"the archive's {member.name!r} could leave its folder")
            tar.extract(member, folder, filter="data")


def _find_model_folder(unpacked: Path, is_complete: Callable[[Path], bool]) -> Path:
    """Returns the folder that holds the model: the archive's root, or one directly within it."""
    for folder in (unpacked, *unpacked.glob("*")):
        if is_complete(folder):
            return folder
    raise tarfile.TarError("the archive does not hold the model")


def _clear_destination(destination: Path) -> None:
    """Removes the folder, or moves it aside if it holds any file.

    Users are told to unpack a model here themselves, so such files may be theirs.
    """
    if destination.is_dir() and any(path.is_file() for path in destination.rglob("*")):
        backup = tempfile.mkdtemp(prefix=f"{destination.name}.old-", dir=destination.parent)
        destination.rename(Path(backup, destination.name))
    shutil.rmtree(destination, ignore_errors=True)
