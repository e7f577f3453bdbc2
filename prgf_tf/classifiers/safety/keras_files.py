"""Checks a Keras file's configuration and weights.

Keras's safe mode is not enough. Keras 2 ignores it for HDF5, and both versions let a configuration
name functions that have nothing to do with a network.
"""

import builtins
import functools
import re
from collections.abc import Container, Iterator
from pathlib import Path
from typing import IO, Any

import h5py
import tensorflow as tf
from google.protobuf import json_format

from prgf_tf.classifiers.safety.operations import is_harmless, refusal_of
from prgf_tf.classifiers.safety.refusal import require_beside, unsafe
from prgf_tf.core.errors import InputError

Part = dict[str, Any]

KERAS_MODULES = re.compile(r"(keras|tf_keras|builtins)(\.|$)")
_MODULES_OF_ARITHMETIC = re.compile(
    r"(tf_)?keras(\.src)?\."
    r"(activations|ops|random|backend|losses|metrics|initializers|regularizers|constraints)(\.|$)"
)
_TENSORFLOW_ARITHMETIC = re.compile(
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
_OTHER_FUNCTIONS = ("preprocess_input", "function")  # Keras registers each function as "function"
_LAYERS_OF_APPLICATIONS = ("CustomScaleLayer", "LayerScale", "StochasticDepth")
_LAYERS_OF_CODE = ("ClassMethod", "InstanceMethod", "InstanceProperty", "TorchModuleWrapper")
_SETTINGS_WITH_A_PATH = ("vocabulary", "vocabulary_file", "merges", "proto", "ckpt_to_load_from")


def parts_of(node: Any) -> Iterator[Part]:
    """Yields every object that loading a configuration would make."""
    if isinstance(node, dict):
        if "class_name" in node:
            yield node
        node = list(node.values())
    for child in node if isinstance(node, list) else ():
        yield from parts_of(child)


def holds_code(what: str) -> InputError:
    return unsafe(f"it holds Python code ({what}), which would run on loading")


def names_of(part: Part) -> set[str]:
    """Returns the names by which Keras may look for the part's class."""
    return {str(part["class_name"]), str(part.get("registered_name") or part["class_name"])}


def refuse_lambda_layers(parts: list[Part]) -> None:
    """Only Keras 3's archives tell a Lambda layer's named function safely from its code."""
    if any("Lambda" in names_of(part) for part in parts):
        raise holds_code("a Lambda layer")


def check_parts(parts: list[Part], file: Path, own: Container[str] = ()) -> None:
    """`own` has the names of the user's own layers, whose settings are their own affair."""
    for part in parts:
        settings = part["config"] if isinstance(part.get("config"), dict) else {}
        for name in names_of(part):
            _check_layer(name, settings)
        is_from_keras = bool(KERAS_MODULES.match(str(part.get("module"))))
        is_own_function = part["class_name"] == "function" and str(part.get("config")) in own
        if is_from_keras and not is_own_function:
            _check_keras_name(part)
        if is_from_keras or str(part["class_name"]) not in own:
            for key in _SETTINGS_WITH_A_PATH:
                if isinstance(path := settings.get(key), str):
                    _check_path(path, file)


def _check_layer(name: str, settings: dict[str, Any]) -> None:
    if name == "__lambda__":
        raise holds_code("a Lambda layer")
    if name in _LAYERS_OF_CODE:
        raise holds_code(f"a {name} layer")
    if name == "TFSMLayer":
        raise unsafe("its TFSMLayer would load a SavedModel without any check")
    if name in ("TFOpLambda", "SlicingOpLambda"):
        _check_tensorflow_function(str(settings.get("function")))
    if name == "TensorFlowOpLayer":
        _check_operation(settings.get("node_def"))


def _check_keras_name(part: Part) -> None:
    """Keras 2 takes whatever the module has under the name, or else under the registered name."""
    module, is_function = part["module"], part["class_name"] == "function"
    name = str(part.get("config") if is_function else part["class_name"])
    registered = str(part.get("registered_name") or name)
    if name == "__typespec__":
        name = str(part.get("spec_name"))
    for each in (name, registered):
        if ">" in each:  # no module has anything under a name of the form PACKAGE>NAME
            continue
        if module == "builtins":
            is_allowed = not hasattr(builtins, each)
        elif is_function:
            is_allowed = bool(_MODULES_OF_ARITHMETIC.match(module)) or each in _OTHER_FUNCTIONS
        elif ".applications" in module:  # its functions, such as ResNet50, fetch or read weights
            is_allowed = each in _LAYERS_OF_APPLICATIONS
        else:
            is_allowed = each.lstrip("_")[:1].isupper()  # a function must not pose as a layer
        if "." in each or not is_allowed:
            raise holds_code(f"a call of {module}.{each}")


def _check_tensorflow_function(name: str) -> None:
    """Keras 2 calls whichever TensorFlow function an operation layer names."""
    if re.fullmatch(r"keras\.(backend|activations)\.\w+", name):
        return
    function = functools.reduce(lambda owner, key: getattr(owner, key, None), name.split("."), tf)
    home = str(getattr(function, "__module__", ""))
    if "raw_ops" in name or not _TENSORFLOW_ARITHMETIC.fullmatch(home):
        raise holds_code(f"a call of tf.{name}")


def _check_operation(definition: Any) -> None:
    """TensorFlow before 2.4 saved each operation between layers as its `NodeDef`."""
    try:
        node = json_format.ParseDict(dict(definition), tf.compat.v1.NodeDef())
    except (json_format.ParseError, TypeError, ValueError):
        raise unsafe("its TensorFlowOpLayer has an operation that cannot be checked") from None
    if not is_harmless(node):
        raise refusal_of(node.op)


def _check_path(path: str, file: Path) -> None:
    if "://" in path:
        raise unsafe(f"it would read {path!r}, which is outside its folder")
    require_beside(Path(path), file)


def check_hdf5(source: Path | IO[bytes]) -> None:
    """HDF5 has three ways to take an array from another file."""
    with h5py.File(source, "r") as file:

        def lies_elsewhere(name: str, link: Any) -> str | None:
            if isinstance(link, h5py.SoftLink):  # what it leads to is visited under its own name
                return None
            if isinstance(link, h5py.ExternalLink):
                return name
            item = file[name]
            is_array = isinstance(item, h5py.Dataset)
            return name if is_array and (item.external or item.is_virtual) else None

        if found := file.visititems_links(lies_elsewhere):
            raise unsafe(f"it would read its weights {found!r} from another file")
