"""The files of a model on Hugging Face, through `huggingface_hub` and its cache."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import huggingface_hub as hub
from huggingface_hub import constants, errors

from prgf_tf.classifiers.hubs.repositories import Repository
from prgf_tf.classifiers.loading.model_files import CONFIG, ModelFiles, refuse_adapter
from prgf_tf.core.credentials import remember_proxies, remember_secret, without_causes
from prgf_tf.core.errors import InputError, brief, causes

_LOG_IN = "log in with `hf auth login` or set HF_TOKEN"


def open_repository(repository: Repository) -> ModelFiles:
    files = _open_folder(repository)
    refuse_adapter(files.names)
    if repository.weights:
        files.keep_weights(repository.weights)
    return files


def _open_folder(repository: Repository) -> ModelFiles:
    """Only the configuration is downloaded at once. Where the hub fails, the cache serves."""
    prefix = repository.prefix

    def commit_of(config: Path) -> str:
        return config.parents[prefix.count("/")].name

    try:
        with _explaining(repository):
            found = hub.HfApi().model_info(
                repository.name, revision=repository.revision, timeout=constants.HF_HUB_ETAG_TIMEOUT
            )
    except InputError as error:
        if not (config := cached_config(repository)):
            raise
        files = ModelFiles.in_folder(config.parent)
        files.revision, files.why_incomplete = commit_of(config), str(error)
        return files

    def download(name: str, revision: str | None) -> Path:
        with _explaining(repository, name):
            return Path(hub.hf_hub_download(repository.name, prefix + name, revision=revision))

    listed = (file.rfilename for file in found.siblings or ())
    names = {name.removeprefix(prefix) for name in listed if name.startswith(prefix)}
    refuse_adapter(names)
    if CONFIG not in names:
        raise InputError(
            f"the repository has no {prefix}{CONFIG}, so it is no timm, transformers or KerasHub "
            "model. Download the model's file, and give its path"
        )
    # By the name given, so that the cache can resolve it offline; the rest by that very commit.
    commit = commit_of(config := download(CONFIG, repository.revision))
    return ModelFiles(config.parent, names, lambda name: download(name, commit), commit)


def cached_config(repository: Repository) -> Path | None:
    with contextlib.suppress(errors.HFValidationError):
        path = hub.try_to_load_from_cache(
            repository.name, repository.prefix + CONFIG, revision=repository.revision
        )
        return Path(path) if isinstance(path, str) else None
    return None


@contextlib.contextmanager
def _explaining(repository: Repository, file: str | None = None) -> Iterator[None]:
    remember_proxies()
    with without_causes():
        try:
            remember_secret(hub.get_token() or "")
            yield
        except Exception as error:  # the library passes on those of its HTTP client and of the disk
            raise InputError(_explain(error, repository, file)) from error


def _explain(error: Exception, repository: Repository, file: str | None) -> str:
    def is_from(*kinds: type[Exception]) -> bool:
        return any(isinstance(cause, kinds) for cause in causes(error))

    if is_from(errors.GatedRepoError):
        page = f"{constants.ENDPOINT}/{repository.name}"
        return f"the repository is gated. Ask for access at {page}, and {_LOG_IN}"
    if is_from(errors.RepositoryNotFoundError):
        return f"Hugging Face has no such repository. Check the name; for a private one, {_LOG_IN}"
    if is_from(errors.RevisionNotFoundError):
        return f"the repository has no branch, tag or commit called {repository.revision}"
    if is_from(errors.HFValidationError):
        return f"it is no valid name of a repository: {brief(error)}"
    if is_from(errors.OfflineModeIsEnabled):
        return "it is not in the cache, and HF_HUB_OFFLINE is set. Unset that to download it"
    if file:
        return f"the download of {file} broke off ({brief(error, 200)}). Run the command again"
    if isinstance(error, errors.HfHubHTTPError):
        status = error.response.status_code
        advice = f"Check the name, or {_LOG_IN}" if status < 429 else "Try again later"
        return f"it is not in the cache, and {constants.ENDPOINT} answered {status}. {advice}"
    return (
        f"it is not in the cache, and {constants.ENDPOINT} cannot be reached "
        f"({brief(error, 100)}). Connect to the network, or give a folder with the model's files"
    )
