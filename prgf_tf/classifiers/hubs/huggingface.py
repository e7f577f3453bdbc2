"""Fetches the files of a model on Hugging Face, through `huggingface_hub` and its cache.

It also turns that library's errors into messages that tell the user what to do.
"""

import contextlib
from collections.abc import Iterator
from http import HTTPStatus
from pathlib import Path

import huggingface_hub as hub
from huggingface_hub import constants, errors

from prgf_tf.classifiers.hubs.repositories import Repository
from prgf_tf.classifiers.loading.model_files import CONFIG, ModelFiles, refuse_adapter
from prgf_tf.core.credentials import remember_proxies, remember_secret, without_causes
from prgf_tf.core.errors import InputError, brief, causes

_LOG_IN = "log in with `hf auth login` or set HF_TOKEN"


def open_repository(repository: Repository) -> ModelFiles:
    """Returns the model's files, from the hub or, if that fails, from the cache.

    Only the configuration is downloaded at once. Any other file is fetched when it is first read.
    """
    files = _list_files(repository)
    refuse_adapter(files.names)
    if repository.weights:
        files.keep_weights(repository.weights)
    return files


def cached_config(repository: Repository) -> Path | None:
    """Returns the model's configuration in the cache, or None. It does not contact the hub."""
    try:
        path = hub.try_to_load_from_cache(
            repository.name, repository.prefix + CONFIG, revision=repository.revision
        )
    except errors.HFValidationError:
        return None
    return Path(path) if isinstance(path, str) else None


def _list_files(repository: Repository) -> ModelFiles:
    try:
        with _explained_errors(repository):
            info = hub.HfApi().model_info(
                repository.name, revision=repository.revision, timeout=constants.HF_HUB_ETAG_TIMEOUT
            )
    except InputError as error:
        config = cached_config(repository)
        if config is None:
            raise
        files = ModelFiles.in_folder(config.parent)
        files.revision = _commit_of(config, repository)
        files.why_incomplete = str(error)
        return files
    return _files_on_hub(repository, [file.rfilename for file in info.siblings or ()])


def _files_on_hub(repository: Repository, all_paths: list[str]) -> ModelFiles:
    """Returns the model's files, given the paths of all files in its repository."""
    prefix = repository.prefix
    names = {path.removeprefix(prefix) for path in all_paths if path.startswith(prefix)}
    refuse_adapter(names)
    if CONFIG not in names:
        raise InputError(
            f"the repository has no {prefix}{CONFIG}, so it is no timm, transformers or KerasHub "
            "model. Download the model's file, and give its path"
        )

    def download(name: str, revision: str | None) -> Path:
        with _explained_errors(repository, name):
            return Path(hub.hf_hub_download(repository.name, prefix + name, revision=revision))

    # The configuration is fetched by the revision as it was given, so that the cache can resolve
    # that name offline. The other files come from the very commit that it led to.
    config = download(CONFIG, repository.revision)
    commit = _commit_of(config, repository)
    return ModelFiles(
        folder=config.parent,
        names=names,
        fetch=lambda name: download(name, commit),
        revision=commit,
    )


def _commit_of(config: Path, repository: Repository) -> str:
    """Reads the commit from a path in the cache, which is `.../COMMIT/SUBFOLDERS/config.json`."""
    subfolder_depth = repository.prefix.count("/")
    return config.parents[subfolder_depth].name


@contextlib.contextmanager
def _explained_errors(repository: Repository, file: str | None = None) -> Iterator[None]:
    """Turns any error in the block into an `InputError` that gives advice and shows no token."""
    remember_proxies()
    with without_causes():
        try:
            remember_secret(hub.get_token() or "")
            yield
        except Exception as error:  # the library passes on those of its HTTP client and of the disk
            raise InputError(_explain(error, repository, file)) from error


def _explain(error: Exception, repository: Repository, file: str | None) -> str:
    """Returns the message for an error. `file` is the one that was being downloaded, if any."""

    def is_caused_by(kind: type[Exception]) -> bool:
        return any(isinstance(cause, kind) for cause in causes(error))

    if is_caused_by(errors.GatedRepoError):
        page = f"{constants.ENDPOINT}/{repository.name}"
        return f"the repository is gated. Ask for access at {page}, and {_LOG_IN}"
    if is_caused_by(errors.RepositoryNotFoundError):
        return f"Hugging Face has no such repository. Check the name; for a private one, {_LOG_IN}"
    if is_caused_by(errors.RevisionNotFoundError):
        return f"the repository has no branch, tag or commit called {repository.revision}"
    if is_caused_by(errors.HFValidationError):
        return f"it is no valid name of a repository: {brief(error)}"
    if is_caused_by(errors.OfflineModeIsEnabled):
        return "it is not in the cache, and HF_HUB_OFFLINE is set. Unset that to download it"
    if file:
        return f"the download of {file} broke off ({brief(error, 200)}). Run the command again"
    if isinstance(error, errors.HfHubHTTPError):
        status = error.response.status_code
        is_temporary = status >= HTTPStatus.TOO_MANY_REQUESTS  # the server's own errors too
        advice = "Try again later" if is_temporary else f"Check the name, or {_LOG_IN}"
        return f"it is not in the cache, and {constants.ENDPOINT} answered {status}. {advice}"
    return (
        f"it is not in the cache, and {constants.ENDPOINT} cannot be reached "
        f"({brief(error, 100)}). Connect to the network, or give a folder with the model's files"
    )
