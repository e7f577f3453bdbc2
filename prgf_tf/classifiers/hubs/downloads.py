"""Downloads an archive into the cache, wholly or not at all."""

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

_CONNECT_SECONDS, _READ_SECONDS = 4, 30


@without_causes()
def download_archive(
    url: str, destination: Path, is_complete: Callable[[Path], bool], advice: str
) -> None:
    """Unpacks the tar archive at `url` as `destination`, unless that is already complete."""
    if is_complete(destination):
        return
    public = without_secrets(url)
    remember_proxies()
    try:
        destination.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{destination}.download-lock"):
            if not is_complete(destination):
                _replace(url, destination, is_complete)
    except (OSError, EOFError, ValueError, tarfile.TarError) as error:
        offline = isinstance(error, requests.ConnectionError | requests.Timeout)
        reason = "the connection failed" if offline else brief(error)
        raise InputError(
            f"cannot download {public}: {reason}. Fetch it yourself, {advice}"
        ) from error


def _replace(url: str, destination: Path, is_complete: Callable[[Path], bool]) -> None:
    prefix = f"{destination.name}.partial-"
    for abandoned in destination.parent.glob(f"{prefix}*"):
        shutil.rmtree(abandoned, ignore_errors=True)
    with tempfile.TemporaryDirectory(prefix=prefix, dir=destination.parent) as scratch:
        archive, unpacked = Path(scratch, "archive"), Path(scratch, "unpacked")
        fetch = pooch.HTTPDownloader(
            progressbar=is_interactive(),
            chunk_size=2**20,
            timeout=(_CONNECT_SECONDS, _READ_SECONDS),
        )
        fetch(url, str(archive), None)
        _unpack(archive, unpacked)
        found = next((f for f in (unpacked, *unpacked.glob("*")) if is_complete(f)), None)
        if found is None:
            raise tarfile.TarError("the archive does not hold the model")
        if destination.is_dir() and any(path.is_file() for path in destination.rglob("*")):
            # Users are told to unpack here themselves, so what is there may be theirs.
            aside = tempfile.mkdtemp(prefix=f"{destination.name}.old-", dir=destination.parent)
            destination.rename(Path(aside, destination.name))
        shutil.rmtree(destination, ignore_errors=True)
        found.rename(destination)


def _unpack(archive: Path, folder: Path) -> None:
    folder.mkdir()
    with tarfile.open(archive) as tar:
        for member in tar:
            path = (folder / member.name).resolve()
            if not path.is_relative_to(folder.resolve()) or not (member.isfile() or member.isdir()):
                raise tarfile.TarError(f"the archive's {member.name!r} could leave its folder")
            tar.extract(member, folder, filter="data")
