"""Keras files, archives and HDF5 alike, loaded without running code that they hold."""

import contextlib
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
from prgf_tf.classifiers.network import Network
from prgf_tf.core.errors import InputError, brief, causes
from prgf_tf.data.file_formats import file_digest, format_of
from prgf_tf.loading.formats.keras_models import keras_network
from prgf_tf.loading.formats.keras_presets import import_keras_hub
from prgf_tf.loading.hubs.tf_hub import hub_layer
from prgf_tf.loading.options import LoadOptions

_SUFFIXES = {"keras": (".keras",), "hdf5": (".h5", ".hdf5")}
_HUB_LAYER = "KerasLayer"
_OWN_MODULES = re.compile(r"(keras|tf_keras|builtins)(\.|$)")
_UNKNOWN_CLASS = re.compile(r"(?:Could not locate \w+|Unknown [\w ]+:) '?([\w>.]*\w)")
# Keras 2 calls whichever TensorFlow function an operation layer names.
_SIDE_EFFECTS = re.compile(
    r"(^|\.)(io|raw_ops|data|summary|train|saved_model|print|load_\w*library|\w*py_func\w*"
    r"|numpy_function)(\.|$)"
)


def load_keras_file(path: Path, card: Card, options: LoadOptions, own: dict[str, Any]) -> Network:
    """`own` has the user's layers and functions, by name."""
    file_format, safe_mode = format_of(path), not options.unsafe_load
    if file_format not in _SUFFIXES:
        if path.suffix.lower() == ".keras":
            raise InputError("Keras cannot load it: it is neither a Keras archive nor HDF5")
        raise InputError("it is not a Keras HDF5 file, nor a Keras archive")
    is_hdf5 = file_format == "hdf5"
    parts = list(_parts(_read_config(path, is_hdf5)))
    if safe_mode:
        _refuse_code(parts, named_functions_too=is_hdf5)
    if any(str(part.get("module")).startswith("keras_hub.") for part in parts):
        import_keras_hub()
    if has_hub_layer := any(part["class_name"] == _HUB_LAYER for part in parts):
        own = own | {_HUB_LAYER: hub_layer(path.parent, trusted=not safe_mode)}
    with warnings.catch_warnings(action="ignore"), _named_as(path, _SUFFIXES[file_format]) as named:
        if has_hub_layer:  # it does not work with Keras 3
            model = _load_with_keras_2(named, parts, safe_mode, own, [])
        else:
            model = _load(named, parts, safe_mode, own)
    # Two files may differ in a layer's settings alone.
    network = keras_network(model, card, file_digest(path))
    network.hashes_weights = not own  # those are outside the file
    return network


def _load(path: Path, parts: list[dict[str, Any]], safe_mode: bool, own: dict[str, Any]) -> Any:
    try:
        return keras.saving.load_model(path, own, compile=False, safe_mode=safe_mode)
    except Exception as error:
        if safe_mode and re.search("safe_mode|unsafe_deserial", str(error)):
            raise _unsafe("a Lambda layer") from error
        return _load_with_keras_2(path, parts, safe_mode, own, [error])


def _read_config(path: Path, is_hdf5: bool) -> Any:
    try:
        if not is_hdf5:
            with zipfile.ZipFile(path) as archive:
                return json.loads(archive.read("config.json"))
        with h5py.File(path) as file:
            config = file.attrs.get("model_config")
        if config is not None:
            return json.loads(config)
    except Exception as error:  # zip, HDF5 and JSON readers each have their own
        raise InputError(f"Keras cannot load it, as it is damaged: {brief(error)}") from error
    raise InputError("it holds weights but no model; save the whole model with `model.save`")


def _parts(node: Any) -> Iterator[dict[str, Any]]:
    """Every object that loading would make."""
    if isinstance(node, dict):
        if "class_name" in node:
            yield node
        node = [value for key, value in node.items() if key != "compile_config"]
    for child in node if isinstance(node, list) else ():
        yield from _parts(child)


def _refuse_code(parts: list[dict[str, Any]], named_functions_too: bool) -> None:
    """Keras 2 ignores safe mode for HDF5, so the check cannot be left to it."""
    for part in parts:
        name, config = part["class_name"], part.get("config")
        if name == "__lambda__" or (name == "Lambda" and named_functions_too):
            raise _unsafe("a Lambda layer")
        is_operation = name in ("TFOpLambda", "SlicingOpLambda") and isinstance(config, dict)
        if is_operation and _SIDE_EFFECTS.search(function := str(part["config"].get("function"))):
            raise _unsafe(f"a call of tf.{function}")


def _unsafe(what: str) -> InputError:
    return InputError(
        f"it holds Python code ({what}), which would run on loading. "
        "If you trust the file, add --unsafe_load"
    )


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
            _refuse_code(parts, named_functions_too=True)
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
    if not part.get("module") or _OWN_MODULES.match(str(part["module"])):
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
