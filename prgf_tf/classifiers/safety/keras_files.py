"""Checks a Keras file's configuration and weights for code, and for paths outside its folder.

Keras's safe mode is not enough. Keras 2 ignores it for HDF5, and both Keras 2 and Keras 3 let a
configuration name functions that have nothing to do with a network.
"""

import builtins
import re
from collections.abc import Container, Iterator
from pathlib import Path
from typing import IO, Any

import h5py
import tensorflow as tf
from google.protobuf import json_format

from prgf_tf.classifiers.safety.operations import harmful_operation_error, is_harmless
from prgf_tf.classifiers.safety.refusal import require_in_model_folder, unsafe_file_error
from prgf_tf.core.errors import InputError

# A layer, function or other object as Keras serialises it: a dict with a `class_name`, and mostly
# with a `module`, a `registered_name` and a `config`. A function's `config` is its name.
SerialisedObject = dict[str, Any]

# Objects from these modules count as Keras's own.
KERAS_MODULES = re.compile(r"(keras|tf_keras|builtins)(\.|$)")
# A configuration may name any function from these modules, since they only compute.
_KERAS_ARITHMETIC_MODULES = re.compile(
    r"(tf_)?keras(\.src)?\."
    r"(activations|ops|random|backend|losses|metrics|initializers|regularizers|constraints)(\.|$)"
)
_TENSORFLOW_ARITHMETIC_MODULES = re.compile(
    r"""
    tensorflow\.python\.framework\.tensor_conversion
    | tensorflow\.python\.ops\.(
        (gen_)?(array|bincount|bitwise|check|clip|data_flow|embedding|histogram|image|linalg|manip
            |math|nn|random|random_crop|sort|sparse|special_math|spectral|stateless_random|string)
            _(ops|impl|ops_impl|ops_stack)
        | nn_impl_distribute | numerics | tensor_getitem_override | linalg\.linalg_impl
        | (signal|ragged)\.\w+
    )
    """,
    re.VERBOSE,
)
# These names are allowed from any Keras module. Keras registers each function as "function".
_ALLOWED_FUNCTION_NAMES = ("preprocess_input", "function")
# Only these layers are allowed from `keras.applications`. Its functions, such as `ResNet50`, look
# like classes, and fetch or read weights.
_APPLICATION_LAYERS = ("CustomScaleLayer", "LayerScale", "StochasticDepth")
_LAYERS_THAT_RUN_CODE = ("ClassMethod", "InstanceMethod", "InstanceProperty", "TorchModuleWrapper")
# A layer reads a file if one of these settings is a string.
_PATH_SETTINGS = ("vocabulary", "vocabulary_file", "merges", "proto", "ckpt_to_load_from")


def serialised_objects(config: Any) -> Iterator[SerialisedObject]:
    """Yields every object that loading the configuration would make, at any depth."""
    if isinstance(config, dict):
        if "class_name" in config:
            yield config
        for child in config.values():
            yield from serialised_objects(child)
    elif isinstance(config, list):
        for child in config:
            yield from serialised_objects(child)


def lookup_names(item: SerialisedObject) -> set[str]:
    """Returns the names by which Keras may look for the object's class."""
    return {str(item["class_name"]), str(item.get("registered_name") or item["class_name"])}


def python_code_error(what: str) -> InputError:
    """Returns the error for a file that holds Python code. `what` says in which form."""
    return unsafe_file_error(f"it holds Python code ({what}), which would run on loading")


def refuse_lambda_layers(objects: list[SerialisedObject]) -> None:
    """Raises `InputError` for any Lambda layer, even one that only names a function.

    This is for HDF5 files and for Keras 2. Only Keras 3's archives safely tell a named function
    from stored code.
    """
    if any("Lambda" in lookup_names(item) for item in objects):
        raise python_code_error("a Lambda layer")


def check_serialised_objects(
    objects: list[SerialisedObject], file: Path, custom_names: Container[str] = ()
) -> None:
    """Raises `InputError` if making one of the objects could run code or read a foreign file.

    Args:
        objects: All the objects in a configuration.
        file: The model's file. A layer may read other files from its folder.
        custom_names: The names of the user's own layers and functions. The settings of such a
            layer mean what the user's code makes of them, so they are not checked for paths.
    """
    for item in objects:
        settings = item["config"] if isinstance(item.get("config"), dict) else {}
        for name in lookup_names(item):
            _check_layer(name, settings)

        is_from_keras = bool(KERAS_MODULES.match(str(item.get("module"))))
        is_function = item["class_name"] == "function"
        is_custom_function = is_function and str(item.get("config")) in custom_names
        if is_from_keras and not is_custom_function:
            _check_keras_name(item)
        if is_from_keras or str(item["class_name"]) not in custom_names:
            _check_paths(settings, file)


def _check_layer(name: str, settings: dict[str, Any]) -> None:
    """Checks the kinds of layer that hold code, load another model or call into TensorFlow."""
    if name == "__lambda__":
        raise python_code_error("a Lambda layer")
    if name in _LAYERS_THAT_RUN_CODE:
        raise python_code_error(f"a {name} layer")
    if name == "TFSMLayer":
        raise unsafe_file_error("its TFSMLayer would load a SavedModel without any check")
    if name in ("TFOpLambda", "SlicingOpLambda"):
        _check_tensorflow_function(str(settings.get("function")))
    if name == "TensorFlowOpLayer":
        _check_tensorflow_operation(settings.get("node_def"))


def _check_keras_name(item: SerialisedObject) -> None:
    """Checks both names of an object that claims to come from a Keras module.

    Keras 2 takes whatever the module has under the name, or else under the registered name.
    """
    module = item["module"]
    is_function = item["class_name"] == "function"
    own_name = str(item.get("config") if is_function else item["class_name"])
    registered_name = str(item.get("registered_name") or own_name)
    if own_name == "__typespec__":
        own_name = str(item.get("spec_name"))
    for name in (own_name, registered_name):
        if ">" in name:  # No module has anything under a name of the form PACKAGE>NAME.
            continue
        if not _is_allowed_member(module, name, is_function) or "." in name:
            raise python_code_error(f"a call of {module}.{name}")


def _is_allowed_member(module: str, name: str, is_function: bool) -> bool:
    """Returns whether a configuration may name this member of one of `KERAS_MODULES`."""
    if module == "builtins":
        return not hasattr(builtins, name)
    if is_function:
        return bool(_KERAS_ARITHMETIC_MODULES.match(module)) or name in _ALLOWED_FUNCTION_NAMES
    if ".applications" in module:
        return name in _APPLICATION_LAYERS
    # A class begins with a capital letter. This keeps a function from posing as a layer.
    return name.lstrip("_")[:1].isupper()


def _check_tensorflow_function(name: str) -> None:
    """Checks the dotted name of a function within `tf`, which Keras 2 would call as it is."""
    if re.fullmatch(r"keras\.(backend|activations)\.\w+", name):
        return
    function: Any = tf
    for attribute in name.split("."):
        function = getattr(function, attribute, None)
    defining_module = str(getattr(function, "__module__", ""))
    if "raw_ops" in name or not _TENSORFLOW_ARITHMETIC_MODULES.fullmatch(defining_module):
        raise python_code_error(f"a call of tf.{name}")


def _check_tensorflow_operation(definition: Any) -> None:
    """Checks a `NodeDef` in JSON form, as TensorFlow before 2.4 saved operations between layers."""
    try:
        node = json_format.ParseDict(dict(definition), tf.compat.v1.NodeDef())
    except (json_format.ParseError, TypeError, ValueError):
        raise unsafe_file_error(
            "its TensorFlowOpLayer has an operation that cannot be checked"
        ) from None
    if not is_harmless(node):
        raise harmful_operation_error(node.op)


def _check_paths(settings: dict[str, Any], file: Path) -> None:
    """Checks that each file named in a layer's settings is within the folder of the model file."""
    for key in _PATH_SETTINGS:
        path = settings.get(key)
        if not isinstance(path, str):
            continue
        if "://" in path:
            raise unsafe_file_error(f"it would read {path!r}, which is outside its folder")
        require_in_model_folder(Path(path), file)


def check_hdf5(source: Path | IO[bytes]) -> None:
    """Raises `InputError` if an HDF5 file takes any array from another file.

    HDF5 has three ways to do that: external links, external storage and virtual datasets.
    """
    with h5py.File(source, "r") as file:

        def name_if_external(name: str, link: Any) -> str | None:
            if isinstance(link, h5py.SoftLink):  # Its target is visited under its own name.
                return None
            if isinstance(link, h5py.ExternalLink):
                return name
            item = file[name]
            if isinstance(item, h5py.Dataset) and (item.external or item.is_virtual):
                return name
            return None

        # The visit ends at the first result that is not None.
        external_name = file.visititems_links(name_if_external)
        if external_name:
            raise unsafe_file_error(
                f"it would read its weights {external_name!r} from another file"
            )
