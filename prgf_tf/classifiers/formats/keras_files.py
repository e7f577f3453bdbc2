"""Loads Keras files, both `.keras` archives and HDF5, without running any code that they hold.

A file's configuration is read and checked first (`safety/keras_files.py`). Keras 3 then loads it,
and Keras 2 (`tf_keras`) is the fallback for older files and for TF Hub's layer.
"""

import contextlib
import inspect
import io
import json
import re
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Iterator, Sequence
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
    SerialisedObject,
    check_hdf5,
    check_serialised_objects,
    lookup_names,
    python_code_error,
    refuse_lambda_layers,
    serialised_objects,
)
from prgf_tf.classifiers.safety.refusal import unsafe_file_error
from prgf_tf.core.errors import InputError, brief, causes
from prgf_tf.core.user_code import import_module
from prgf_tf.data.file_formats import file_digest, format_of

CustomObjects = dict[str, Any]  # The user's own layers and functions, by name.

_SUFFIXES_BY_FORMAT = {"keras": (".keras",), "hdf5": (".h5", ".hdf5")}
_HUB_LAYER = "KerasLayer"
# This finds the name of an unknown class or function in an error of Keras 3 or Keras 2.
_UNKNOWN_NAME_IN_ERROR = re.compile(r"(?:Could not locate \w+|Unknown [\w ]+:) '?([\w>.]*\w)")
# Each version of Keras reports these as unknown in a file of the other. They are never the user's.
_KERAS_OWN_NAMES = ("Functional", "Sequential", "DTypePolicy", "function")


def load_keras_file(
    path: Path, card: Card, options: LoadOptions, custom_objects: CustomObjects
) -> Network:
    """Checks a Keras file, loads it and returns its network. Its content decides its format."""
    file_format = format_of(path)
    if file_format not in _SUFFIXES_BY_FORMAT:
        if path.suffix.lower() == ".keras":
            raise InputError("Keras cannot load it: it is neither a Keras archive nor HDF5")
        raise InputError("it is not a Keras HDF5 file, nor a Keras archive")
    is_hdf5 = file_format == "hdf5"
    safe_mode = not options.unsafe_load

    with _reporting_damage():
        config, losses = _read_hdf5(path) if is_hdf5 else _read_archive(path)
        objects = list(serialised_objects(config))
    if safe_mode:
        _check_file(path, is_hdf5, objects, custom_objects)

    if any(str(item.get("module")).startswith("keras_hub.") for item in objects):
        import_keras_hub()
    has_hub_layer = any(_HUB_LAYER in lookup_names(item) for item in objects)
    if has_hub_layer:
        custom_objects = custom_objects | {_HUB_LAYER: hub_layer(path, trusted=not safe_mode)}
    with (
        warnings.catch_warnings(action="ignore"),
        _path_with_suffix(path, _SUFFIXES_BY_FORMAT[file_format]) as loadable_path,
    ):
        if has_hub_layer:  # That layer does not work with Keras 3.
            model = _load_with_keras_2(loadable_path, objects, safe_mode, custom_objects)
        else:
            model = _load_with_either_keras(loadable_path, objects, safe_mode, custom_objects)

    # The fingerprint is of the whole file, since two models may differ in a layer's settings alone.
    network = keras_network(model, card, file_digest(path), losses=losses)
    # Custom objects and a Hub layer's weights are outside the file, so its hash misses them.
    network.hashes_weights = not custom_objects
    return network


def import_custom_objects(module_names: Sequence[str], folders: Sequence[Path]) -> CustomObjects:
    """Imports the modules that a flag or a card names, and returns their layers and functions.

    The modules are also looked for in `folders`.
    """
    custom_objects = {}
    for module_name in module_names:
        module = import_module(module_name, folders)
        for name, value in vars(module).items():
            # A model file may not call a function that the module merely imports.
            is_own_function = inspect.isfunction(value) and value.__module__ == module.__name__
            if is_own_function or _is_custom_layer(value):
                custom_objects[name] = value
    return custom_objects


def _is_custom_layer(value: Any) -> bool:
    """Returns whether `value` is a class that Keras can deserialise, and not one of its own.

    Keras's own are left out so that those of Keras 3 and Keras 2 never stand in for each other.
    """
    if not (inspect.isclass(value) and hasattr(value, "from_config")):
        return False
    return not value.__module__.startswith(("keras.", "tf_keras."))


@contextlib.contextmanager
def _reporting_damage() -> Iterator[None]:
    """Turns any error from reading the file into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The ZIP, HDF5 and JSON readers each have their own errors.
        raise InputError(f"Keras cannot load it, as it is damaged: {brief(error)}") from error


def _read_archive(path: Path) -> tuple[Any, Any]:
    """Returns the model's configuration in a `.keras` archive, and the losses that it records."""
    with zipfile.ZipFile(path) as archive:
        config = json.loads(archive.read("config.json"))
    # The model is loaded without compiling it, so this part of the configuration needs no check.
    training_config = config.pop("compile_config", None) or {}
    return config, training_config.get("loss")


def _read_hdf5(path: Path) -> tuple[Any, Any]:
    """Returns the model's configuration in an HDF5 file, and the losses that it records."""
    with h5py.File(path) as file:
        config = file.attrs.get("model_config")
        training_config = file.attrs.get("training_config", "{}")
    if config is None:
        raise InputError("it holds weights but no model; save the whole model with `model.save`")
    return json.loads(config), json.loads(training_config).get("loss")


def _check_file(
    path: Path, is_hdf5: bool, objects: list[SerialisedObject], custom_objects: CustomObjects
) -> None:
    """Raises `InputError` if loading the file could run code or read other files."""
    if is_hdf5:
        refuse_lambda_layers(objects)
    check_serialised_objects(objects, path, custom_objects)
    with _reporting_damage():
        if is_hdf5:
            check_hdf5(path)
        else:
            _check_archive_weights(path)


def _check_archive_weights(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        if "model.weights.h5" in archive.namelist():
            check_hdf5(io.BytesIO(archive.read("model.weights.h5")))
        elif "model.weights.npz" in archive.namelist():
            raise unsafe_file_error("its weights are NumPy arrays, which Keras may unpickle")


@contextlib.contextmanager
def _path_with_suffix(path: Path, suffixes: tuple[str, ...]) -> Iterator[Path]:
    """Yields a path to the file that ends in one of `suffixes`, by which Keras picks its reader."""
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


def _load_with_either_keras(
    path: Path, objects: list[SerialisedObject], safe_mode: bool, custom_objects: CustomObjects
) -> Any:
    """Loads the model with Keras 3, or else with Keras 2, unless Keras 3 found it unsafe."""
    try:
        return keras.saving.load_model(path, custom_objects, compile=False, safe_mode=safe_mode)
    except Exception as error:
        if safe_mode and re.search("safe_mode|unsafe_deserial", str(error)):
            # The message quotes the configuration first, and gives the cause at its end.
            cause = str(error).rpartition("Exception encountered")[2]
            if "vocabulary" in cause:
                raise unsafe_file_error(
                    "Keras reads a vocabulary file only outside its safe mode"
                ) from error
            raise python_code_error("a Lambda layer") from error
        return _load_with_keras_2(path, objects, safe_mode, custom_objects, keras_3_error=error)


def _load_with_keras_2(
    path: Path,
    objects: list[SerialisedObject],
    safe_mode: bool,
    custom_objects: CustomObjects,
    keras_3_error: Exception | None = None,
) -> Any:
    """Loads the model with Keras 2, or raises an `InputError` that explains why no Keras can."""
    errors = [] if keras_3_error is None else [keras_3_error]
    # Keras 2 imports and calls whatever a file names, even in its safe mode. So it is not given an
    # untrusted file that would make it import a module.
    needing_import = [item for item in objects if _needs_import(item, custom_objects)]
    if not (safe_mode and needing_import):
        if safe_mode:
            refuse_lambda_layers(objects)
        try:
            import tf_keras

            return tf_keras.models.load_model(
                str(path), custom_objects, compile=False, safe_mode=safe_mode
            )
        except Exception as error:
            # Keras wraps our own errors, such as the refusal of a Hub layer's handle.
            for cause in causes(error):
                if isinstance(cause, InputError):
                    raise cause from None
            errors.append(error)

    unknown_names = _unknown_names(errors, needing_import, custom_objects)
    if unknown_names:
        raise InputError(
            f"it uses {unknown_names[0]}, which Keras does not know. Name the module that defines "
            "it with --custom_objects, or `custom_objects` in a card"
        )
    raise InputError(f"Keras cannot load it: {brief(errors[0])}") from errors[0]


def _needs_import(item: SerialisedObject, custom_objects: CustomObjects) -> bool:
    """Returns whether Keras 2 would import a module that is not its own to make this object."""
    if not item.get("module") or KERAS_MODULES.match(str(item["module"])):
        return False
    import tf_keras

    # Whatever the caller has registered or given as a custom object is found without an import.
    name = item["config"] if item["class_name"] == "function" else item.get("registered_name")
    return tf_keras.saving.get_registered_object(str(name), custom_objects) is None


def _unknown_names(
    errors: list[Exception], needing_import: list[SerialisedObject], custom_objects: CustomObjects
) -> list[str]:
    """Returns the names of the user's classes and functions that Keras could not find.

    They are read from the errors, beginning with the latest. If those name none, they are the
    names of the objects whose modules were not imported.
    """
    reported = []
    for error in reversed(errors):
        for cause in causes(error):
            reported += _UNKNOWN_NAME_IN_ERROR.findall(str(cause))
    unknown = [name for name in reported if name not in (*_KERAS_OWN_NAMES, *custom_objects)]
    if unknown:
        return unknown
    return [
        str(item["config"] if item["class_name"] == "function" else item["class_name"])
        for item in needing_import
    ]
