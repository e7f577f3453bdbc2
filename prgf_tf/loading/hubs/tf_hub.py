"""TF Hub handles, and the Keras layer that holds one."""

import os
import re
import warnings
from pathlib import Path
from types import ModuleType
from typing import Any
from urllib.parse import urlsplit

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.network import Network
from prgf_tf.core.errors import InputError, brief
from prgf_tf.loading.formats.saved_models import load_saved_model, saved_model_network
from prgf_tf.loading.locations import hub_folder, is_whole_saved_model

_HUB_ITSELF = re.compile(r"https://(tfhub\.dev|(www\.)?kaggle\.com/models)/")


def is_handle(source: str) -> bool:
    return bool(re.match(r"\w+://", source))


def load_from_hub(handle: str, card: Card) -> Network:
    if _is_download(handle):
        return load_saved_model(_fetch(handle), card)
    network = saved_model_network(_resolve(handle), card)
    network.fingerprint = handle
    return network


def hub_layer(beside: Path, trusted: bool) -> type:
    """`hub.KerasLayer` for a file in the folder `beside`, which finds its handle as we do."""
    usual: Any = _hub().KerasLayer

    class KerasLayer(usual):
        @classmethod
        def from_config(cls, config: dict[str, Any]) -> Any:
            return cls(**config | {"handle": _find(str(config["handle"]), beside, trusted)})

    return KerasLayer


def _find(handle: str, beside: Path, trusted: bool) -> str:
    if not is_handle(handle):
        places = Path(handle), beside / handle, beside / Path(handle).name
        if found := next(filter(os.path.isdir, places), None):
            return str(found)
        raise InputError(f"its hub.KerasLayer needs the folder {handle}; put it beside the file")
    if not (trusted or _HUB_ITSELF.match(handle) or is_whole_saved_model(hub_folder(handle))):
        raise InputError(
            f"its hub.KerasLayer would fetch a program from {handle}, which is not TF Hub. "
            "If you trust the file, add --unsafe_load"
        )
    return str(_fetch(handle)) if _is_download(handle) else _resolve(handle)


def _is_download(handle: str) -> bool:
    return handle.startswith(("http://", "https://"))


def _fetch(handle: str) -> Path:
    """Into tensorflow-hub's cache. Its own download has no time-out, and trusts emptied entries."""
    from prgf_tf.loading.hubs.downloads import download_archive

    folder, parts = hub_folder(handle), urlsplit(handle)
    query = "&".join(filter(None, [parts.query, "tf-hub-format=compressed"]))
    download_archive(
        parts._replace(query=query).geturl(),
        folder,
        is_whole_saved_model,
        advice=f"and unpack it into {folder}",
    )
    return folder


def _resolve(handle: str) -> str:
    hub = _hub()
    try:
        return hub.resolve(handle)
    except Exception as error:  # each file system has its own
        raise InputError(f"tensorflow-hub cannot resolve {handle}: {brief(error)}") from error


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
