"""Keras files, archives and HDF5 alike, loaded without running code that they hold."""

import contextlib
import io
import json
import re
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import keras

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.formats.keras_models import keras_network
from prgf_tf.classifiers.formats.keras_presets import import_keras_hub
from prgf_tf.classifiers.hubs.tf_hub import hub_layer
from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.classifiers.network import Network
from prgf_tf.classifiers.safety.keras_files import (
    KERAS_MODULES,
    check_hdf5,
    check_parts,
    holds_code,
    names_of,
    parts_of,
    refuse_lambda_layers,
)
from prgf_tf.classifiers.safety.refusal import unsafe
from prgf_tf.core.errors import InputError, brief, causes
from prgf_tf.data.file_formats import file_digest, format_of

_SUFFIXES = {"keras": (".keras",), "hdf5": (".h5", ".hdf5")}
_HUB_LAYER = "KerasLayer"
_UNKNOWN_CLASS = re.compile(r"(?:Could not locate \w+|Unknown [\w ]+:) '?([\w>.]*\w)")


def load_keras_file(path: Path, card: Card, options: LoadOptions, own: dict[str, Any]) -> Network:
    """`own` has the user's layers and functions, by name."""
    file_format, safe_mode = format_of(path), not options.unsafe_load
    if file_format not in _SUFFIXES:
        if path.suffix.lower() == ".keras":
            raise InputError("Keras cannot load it: it is neither a Keras archive nor HDF5")
        raise InputError("it is not a Keras HDF5 file, nor a Keras archive")
    is_hdf5 = file_format == "hdf5"
    with _reading():
        config, losses = _read_hdf5(path) if is_hdf5 else _read_archive(path)
        parts = list(parts_of(config))
    if safe_mode:
        _check(path, is_hdf5, parts, own)
    if any(str(part.get("module")).startswith("keras_hub.") for part in parts):
        import_keras_hub()
    if has_hub_layer := any(_HUB_LAYER in names_of(part) for part in parts):
        own = own | {_HUB_LAYER: hub_layer(path, trusted=not safe_mode)}
    with warnings.catch_warnings(action="ignore"), _named_as(path, _SUFFIXES[file_format]) as named:
        if has_hub_layer:  # it does not work with Keras 3
            model = _load_with_keras_2(named, parts, safe_mode, own, [])
        else:
            model = _load(named, parts, safe_mode, own)
    # Two files may differ in a layer's settings alone.
    network = keras_network(model, card, file_digest(path), losses=losses)
    network.hashes_weights = not own  # those are outside the file
    return network


def _load(path: Path, parts: list[dict[str, Any]], safe_mode: bool, own: dict[str, Any]) -> Any:
    try:
        return keras.saving.load_model(path, own, compile=False, safe_mode=safe_mode)
    except Exception as error:
        if safe_mode and re.search("safe_mode|unsafe_deserial", str(error)):
            if "vocabulary" in str(error).rpartition("Exception encountered")[2]:
                raise unsafe("Keras reads a vocabulary file only outside its safe mode") from error
            raise holds_code("a Lambda layer") from error
        return _load_with_keras_2(path, parts, safe_mode, own, [error])


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # zip, HDF5 and JSON readers each have their own
        raise InputError(f"Keras cannot load it, as it is damaged: {brief(error)}") from error


def _read_archive(path: Path) -> tuple[Any, Any]:
    """Returns the configuration, without the part that is not loaded, and the losses."""
    with zipfile.ZipFile(path) as archive:
        config = json.loads(archive.read("config.json"))
    training = config.pop("compile_config", None) or {}
    return config, training.get("loss")


def _read_hdf5(path: Path) -> tuple[Any, Any]:
    """Returns the configuration and the losses."""
    with h5py.File(path) as file:
        config, training = file.attrs.get("model_config"), file.attrs.get("training_config", "{}")
    if config is None:
        raise InputError("it holds weights but no model; save the whole model with `model.save`")
    return json.loads(config), json.loads(training).get("loss")


def _check(path: Path, is_hdf5: bool, parts: list[dict[str, Any]], own: dict[str, Any]) -> None:
    if is_hdf5:
        refuse_lambda_layers(parts)
    check_parts(parts, path, own)
    with _reading():
        if is_hdf5:
            check_hdf5(path)
            return
        with zipfile.ZipFile(path) as archive:
            if "model.weights.h5" in archive.namelist():
                check_hdf5(io.BytesIO(archive.read("model.weights.h5")))
            elif "model.weights.npz" in archive.namelist():
                raise unsafe("its weights are NumPy arrays, which Keras may unpickle")


@contextlib.contextmanager
def _named_as(path: Path, suffixes: tuple[str, ...]) -> Iterator[Path]:
    """Keras picks its reader by the name, so it gets one that fits the content."""
    if path.suffix in suffixes:
        yield path
        return
    with tempfile.TemporaryDirectory() as scratch:
        alias = Path(scratch, f"model{suffixes[0]}")
        try:
            alias.symlink_to(path.absolute())
        except OSError:
            shutil.copyfile(path, alias)
        yield alias


def _load_with_keras_2(
    path: Path,
    parts: list[dict[str, Any]],
    safe_mode: bool,
    own: dict[str, Any],
    errors: list[Exception],
) -> Any:
    # Keras 2 imports and calls whatever a file names, in safe mode too.
    foreign = [part for part in parts if _is_foreign(part, own)]
    if not (safe_mode and foreign):
        if safe_mode:
            refuse_lambda_layers(parts)
        try:
            import tf_keras

            return tf_keras.models.load_model(str(path), own, compile=False, safe_mode=safe_mode)
        except Exception as error:
            if ours := [cause for cause in causes(error) if isinstance(cause, InputError)]:
                raise ours[0] from None
            errors = [*errors, error]
    if unknown := _unknown_names(errors, foreign, own):
        raise InputError(
            f"it uses {unknown[0]}, which Keras does not know. Name the module that defines it "
            "with --custom_objects, or `custom_objects` in a card"
        )
    raise InputError(f"Keras cannot load it: {brief(errors[0])}") from errors[0]


def _is_foreign(part: dict[str, Any], own: dict[str, Any]) -> bool:
    if not part.get("module") or KERAS_MODULES.match(str(part["module"])):
        return False
    import tf_keras

    # What the caller has registered is found without an import.
    name = part["config"] if part["class_name"] == "function" else part.get("registered_name")
    return tf_keras.saving.get_registered_object(str(name), own) is None


def _unknown_names(
    errors: list[Exception], foreign: list[dict[str, Any]], own: dict[str, Any]
) -> list[str]:
    """The user's own classes first: each Keras is also ignorant of the other's."""
    named = [p["config"] if p["class_name"] == "function" else p["class_name"] for p in foreign]
    found = [
        name
        for error in reversed(errors)
        for cause in causes(error)
        for name in _UNKNOWN_CLASS.findall(str(cause))
        if name not in ("Functional", "Sequential", "DTypePolicy", "function", *own)
    ]
    return found or [str(name) for name in named]
