"""TF Hub handles, and the Keras layer that holds one."""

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

_HUB_ITSELF = re.compile(r"https://(tfhub\.dev|(www\.)?kaggle\.com/models)/")


def is_handle(source: str) -> bool:
    return bool(re.match(r"\w+://", source))


def load_from_hub(handle: str, card: Card, unsafe_load: bool) -> Network:
    if _is_download(handle):
        return load_saved_model(_fetch(handle), card, unsafe_load)
    network = saved_model_network(_resolve(handle), card, unsafe_load)
    network.fingerprint = without_secrets(handle)
    return network


def hub_layer(file: Path, trusted: bool) -> type:
    """`hub.KerasLayer` for a Keras file, which finds its handle as we do."""
    usual: Any = _hub().KerasLayer

    class KerasLayer(usual):
        @classmethod
        def from_config(cls, config: dict[str, Any]) -> Any:
            folder = _find(str(config["handle"]), file, trusted)
            if not trusted:
                check_saved_model_folder(folder)
            return cls(**config | {"handle": folder})

    return KerasLayer


def _find(handle: str, file: Path, trusted: bool) -> str:
    if not is_handle(handle):
        return str(_find_folder(handle, file, trusted))
    if not (trusted or _HUB_ITSELF.match(handle) or _is_cached(handle)):
        raise unsafe_file_error(
            f"its hub.KerasLayer would fetch a program from {without_secrets(handle)}, which is "
            "not TF Hub"
        )
    return str(_fetch(handle)) if _is_download(handle) else _resolve(handle)


def _find_folder(handle: str, file: Path, trusted: bool) -> Path:
    places = Path(handle), file.parent / handle, file.parent / Path(handle).name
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


def _is_cached(handle: str) -> bool:
    return _is_download(handle) and is_whole_saved_model(hub_folder(handle))


def _is_download(handle: str) -> bool:
    return handle.startswith(("http://", "https://"))


def _fetch(handle: str) -> Path:
    """Into tensorflow-hub's cache. Its own download has no time-out, and trusts emptied entries."""
    from prgf_tf.classifiers.hubs.downloads import download_archive

    folder, parts = hub_folder(handle), split_address(handle)
    query = "&".join(filter(None, [parts.query, "tf-hub-format=compressed"]))
    download_archive(
        parts._replace(query=query).geturl(),
        folder,
        is_whole_saved_model,
        advice=f"and unpack it into {folder}",
    )
    return folder


@without_causes()
def _resolve(handle: str) -> str:
    hub, public = _hub(), without_secrets(handle)
    try:
        return hub.resolve(handle)
    except Exception as error:  # each file system has its own
        raise InputError(f"tensorflow-hub cannot resolve {public}: {brief(error)}") from error


def _hub() -> ModuleType:
    try:
        with warnings.catch_warnings(action="ignore"):  # of pkg_resources
            import tensorflow_hub
    except ImportError as error:
        raise InputError(
            f"tensorflow-hub cannot be imported ({brief(error)}); "
            "pip install tensorflow-hub 'setuptools<81'"
        ) from error
    return tensorflow_hub
