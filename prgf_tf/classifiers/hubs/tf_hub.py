"""Loads models from TF Hub handles, also those that a Keras file's `hub.KerasLayer` names.

An HTTP handle is downloaded here, into tensorflow-hub's cache, since that library's own download
has no time-out and trusts entries that have been emptied. It resolves the others, such as gs://.
"""

import os
import re
import warnings
from pathlib import Path
from types import ModuleType
from typing import Any

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.formats.saved_models import (
    check_saved_model_folder,
    load_saved_model,
    saved_model_network,
)
from prgf_tf.classifiers.loading.locations import hub_folder, is_whole_saved_model
from prgf_tf.classifiers.network import Network
from prgf_tf.classifiers.safety.refusal import is_in_model_folder, unsafe_file_error
from prgf_tf.classifiers.serving.address import split_address
from prgf_tf.core.credentials import without_causes, without_secrets
from prgf_tf.core.errors import InputError, brief

# An untrusted Keras file may start a download only from these addresses.
_OFFICIAL_HUB = re.compile(r"https://(tfhub\.dev|(www\.)?kaggle\.com/models)/")
_ARCHIVE_QUERY = "tf-hub-format=compressed"  # asks for a tar archive instead of the model's page


def is_handle(source: str) -> bool:
    """Returns whether `source` is an address with a scheme, and not a local path."""
    return re.match(r"\w+://", source) is not None


def load_from_hub(handle: str, card: Card, unsafe_load: bool) -> Network:
    """Loads the SavedModel that the handle names, and downloads it first if need be."""
    if _is_http(handle):
        return load_saved_model(_download(handle), card, unsafe_load)
    network = saved_model_network(_resolve_with_library(handle), card, unsafe_load)
    network.fingerprint = without_secrets(handle)
    return network


def hub_layer(file: Path, trusted: bool) -> type:
    """Returns the class that takes the place of `hub.KerasLayer` while a Keras file is loaded.

    It resolves its handle with this module. Unless the file is `trusted`, it restricts where the
    handle may lead, and checks the SavedModel there before loading it.
    """
    library_layer: Any = _import_tensorflow_hub().KerasLayer

    class KerasLayer(library_layer):
        @classmethod
        def from_config(cls, config: dict[str, Any]) -> Any:
            folder = _resolve_layer_handle(str(config["handle"]), file, trusted)
            if not trusted:
                check_saved_model_folder(folder)
            return cls(**(config | {"handle": folder}))

    return KerasLayer


def _resolve_layer_handle(handle: str, file: Path, trusted: bool) -> str:
    """Returns the folder of the SavedModel that a layer in the Keras file names."""
    if not is_handle(handle):
        return str(_find_local_folder(handle, file, trusted))
    if not (trusted or _OFFICIAL_HUB.match(handle) or _is_cached(handle)):
        raise unsafe_file_error(
            f"its hub.KerasLayer would fetch a program from {without_secrets(handle)}, which is "
            "not TF Hub"
        )
    if _is_http(handle):
        return str(_download(handle))
    return _resolve_with_library(handle)


def _find_local_folder(handle: str, file: Path, trusted: bool) -> Path:
    """Returns the folder that a layer's path names, also if it has moved with the Keras file.

    For an untrusted file, the folder must lie within the file's own, or be an entry of the cache.
    """
    places = (Path(handle), file.parent / handle, file.parent / Path(handle).name)
    folders = [place.resolve() for place in places if os.path.isdir(place)]
    if not folders:
        raise InputError(f"its hub.KerasLayer needs the folder {handle}; put it beside the file")
    cache = hub_folder(handle).parent.resolve()
    for folder in folders:
        if trusted or is_in_model_folder(folder, file) or folder.parent == cache:
            return folder
    raise unsafe_file_error(
        f"its hub.KerasLayer would read {folders[0]}, which is outside its folder; put that "
        "beside the file"
    )


def _is_http(handle: str) -> bool:
    return handle.startswith(("http://", "https://"))


def _is_cached(handle: str) -> bool:
    return _is_http(handle) and is_whole_saved_model(hub_folder(handle))


def _download(handle: str) -> Path:
    """Returns the handle's folder in the cache, after downloading the model if it is not there."""
    from prgf_tf.classifiers.hubs.downloads import download_archive

    folder = hub_folder(handle)
    address = split_address(handle)
    query = f"{address.query}&{_ARCHIVE_QUERY}" if address.query else _ARCHIVE_QUERY
    archive_url = address._replace(query=query).geturl()
    download_archive(
        archive_url, folder, is_whole_saved_model, advice=f"and unpack it into {folder}"
    )
    return folder


@without_causes()
def _resolve_with_library(handle: str) -> str:
    """Returns the path that tensorflow-hub gives for a handle such as gs://bucket/model."""
    hub = _import_tensorflow_hub()
    public_handle = without_secrets(handle)
    try:
        return hub.resolve(handle)
    except Exception as error:  # each file system has errors of its own
        raise InputError(
            f"tensorflow-hub cannot resolve {public_handle}: {brief(error)}"
        ) from error


def _import_tensorflow_hub() -> ModuleType:
    try:
        with warnings.catch_warnings(action="ignore"):  # it imports the deprecated pkg_resources
            import tensorflow_hub
    except ImportError as error:
        raise InputError(
            f"tensorflow-hub cannot be imported ({brief(error)}); "
            "pip install tensorflow-hub 'setuptools<81'"
        ) from error
    return tensorflow_hub
