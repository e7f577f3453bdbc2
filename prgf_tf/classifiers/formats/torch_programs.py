"""Supports the programs of `torch.export`: as `.pt2` files, as objects, and as their modules.

An exported module holds a graph of ATen operations. That graph, and not the module's attributes,
shows which input it takes and whether it was exported in training mode. The functions here that
take a module also accept an ordinary one.
"""

import contextlib
import importlib
import inspect
import logging
import os
import pickle
import sys
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from prgf_tf.classifiers.formats.torch_devices import move_program_to_device
from prgf_tf.classifiers.formats.torch_libraries import import_torch_library
from prgf_tf.classifiers.replies.outputs import TensorInfo
from prgf_tf.classifiers.safety.torch_programs import check_program, pickled_objects_error
from prgf_tf.core.errors import InputError, brief, causes

# This environment variable keeps `torch.load` from unpickling anything but tensors.
_WEIGHTS_ONLY_VARIABLE = "TORCH_FORCE_WEIGHTS_ONLY_LOAD"
# An ATen operation that is in training mode has one of these arguments set.
_TRAINING_ARGUMENTS = ("train", "training")

# A dynamic batch axis counts as free only if it allows all sizes between these two.
_SMALLEST_BATCH = 2
_LARGEST_BATCH = 512
# Otherwise all batches get the allowed size that is nearest to this one. It is small because
# shorter batches are padded to it.
_PREFERRED_FIXED_BATCH = 4


def unwrap_exported_program(candidate: Any) -> Any:
    """Returns the module of an `ExportedProgram`, and any other object as it is."""
    program_class = getattr(sys.modules.get("torch.export"), "ExportedProgram", None)
    if program_class is not None and isinstance(candidate, program_class):
        return candidate.module()
    return candidate


def load_program(path: Path, unsafe_load: bool) -> Any:
    """Checks and loads a `.pt2` file, and returns its module on the chosen device."""
    torch = import_torch_library("torch", "it is a PyTorch program")
    logged_errors: list[BaseException] = []
    try:
        with zipfile.ZipFile(path) as archive:
            if not unsafe_load:
                check_program(archive)
            if _mentions_transformers(archive):
                # This registers transformers' classes of outputs, which the program may return.
                importlib.import_module("transformers.modeling_outputs")
        with (
            _restricted_unpickling(unsafe_load),
            _capturing_export_log(logged_errors),
            warnings.catch_warnings(action="ignore"),
            path.open("rb") as file,
        ):
            program = move_program_to_device(torch.export.load(file))
            if "check_guards" not in inspect.signature(program.module).parameters:
                return program.module()
            # Guards are Python source from the file. Without them, the sizes are still checked.
            return program.module(check_guards=unsafe_load)
    except InputError:
        raise
    except Exception as error:  # PyTorch's errors share no base class.
        root_error = logged_errors[0] if logged_errors else error
        if any(isinstance(cause, pickle.UnpicklingError) for cause in causes(root_error)):
            raise pickled_objects_error() from error
        raise InputError(f"torch.export.load cannot read it: {brief(root_error)}") from error


def _mentions_transformers(archive: zipfile.ZipFile) -> bool:
    json_names = [name for name in archive.namelist() if name.endswith(".json")]
    return any(b"transformers." in archive.read(name) for name in json_names)


@contextlib.contextmanager
def _restricted_unpickling(unsafe_load: bool) -> Iterator[None]:
    """Keeps PyTorch from unpickling what it cannot read safely, unless `unsafe_load` is set."""
    previous = os.environ.get(_WEIGHTS_ONLY_VARIABLE) or "0"
    os.environ[_WEIGHTS_ONLY_VARIABLE] = previous if unsafe_load else "1"
    try:
        yield
    finally:
        os.environ[_WEIGHTS_ONLY_VARIABLE] = previous


@contextlib.contextmanager
def _capturing_export_log(errors: list[BaseException]) -> Iterator[None]:
    """Silences the log of `torch.export`, and appends the exceptions that it reports to `errors`.

    PyTorch only logs why it refuses a file. The error that it then raises does not say.
    """

    def capture(record: logging.LogRecord) -> bool:
        if record.exc_info and record.exc_info[1]:
            errors.append(record.exc_info[1])
        return False

    logger = logging.getLogger("torch.export")
    logger.addFilter(capture)
    try:
        yield
    finally:
        logger.removeFilter(capture)


def call_module(module: Any, images: Any) -> Any:
    """Calls a module on the images, and passes them by keyword if it was exported that way."""
    try:
        return module(images)
    except ValueError:
        inputs = _input_nodes(module)
        if not inputs:
            raise
        return module(**{inputs[0].name: images})


def exported_input(module: Any) -> TensorInfo | None:
    """Returns the type and the shape of an exported module's input, or None for another module.

    A dynamic size is None in the shape. A dynamic batch axis with narrow limits gets a fixed size.
    """
    examples = [node.meta.get("val") for node in _input_nodes(module)]
    if not examples or not hasattr(examples[0], "shape"):
        return None
    if len(examples) > 1:
        raise InputError(
            f"it was exported with {len(examples)} inputs; export it with the images alone"
        )
    (example,) = examples
    shape = [size if isinstance(size, int) else None for size in example.shape]
    for symbol, limits in dict(getattr(module, "range_constraints", ())).items():
        is_batch_axis = str(symbol) == str(example.shape[0])
        if is_batch_axis and (limits.lower > _SMALLEST_BATCH or limits.upper < _LARGEST_BATCH):
            shape[0] = int(min(max(_PREFERRED_FIXED_BATCH, limits.lower), limits.upper))
    return TensorInfo(str(example.dtype).removeprefix("torch."), tuple(shape))


def require_evaluation_mode(module: Any) -> None:
    """Raises `InputError` if the module, or any module within it, is in training mode.

    An exported module's `training` flag means nothing and cannot be changed, so its operations are
    examined instead. The flags of the modules around it and within it are ignored too.
    """
    submodules = dict(module.named_modules())
    exported_prefixes = [
        _name_prefix(name) for name, submodule in submodules.items() if _exported_nodes(submodule)
    ]
    for name, submodule in submodules.items():
        prefix = _name_prefix(name)
        overlaps_exported = any(
            exported.startswith(prefix) or prefix.startswith(exported)
            for exported in exported_prefixes
        )
        if overlaps_exported:
            is_training = any(map(_is_training_operation, _exported_nodes(submodule)))
            advice = "export it again after .eval()"
        else:
            is_training = getattr(submodule, "training", False)
            advice = "call .eval() on it"
        if is_training:
            which_part = f" (its part `{name}`)" if name else ""
            raise InputError(
                f"the PyTorch module{which_part} is in training mode, "
                f"where dropout and batch normalisation make its answers meaningless; {advice}"
            )


def _name_prefix(name: str) -> str:
    """Returns what the dotted names of a module's children begin with. The root's name is empty."""
    return f"{name}." if name else ""


def _is_training_operation(node: Any) -> bool:
    """Returns whether a node of an exported graph behaves as in training, and not in inference."""
    if not _is_aten(node):
        return False
    normalised = node.normalized_arguments(None, normalize_to_only_use_kwargs=True)
    arguments = normalised.kwargs if normalised else {}
    # The mode makes no difference to a dropout of 0, or to a batch normalisation that keeps no
    # running statistics.
    drops_nothing = arguments.get("p") == 0
    keeps_no_statistics = "momentum" in arguments and arguments.get("running_mean") is None
    if drops_nothing or keeps_no_statistics:
        return False
    return any(arguments.get(name) is True for name in _TRAINING_ARGUMENTS)


def _input_nodes(module: Any) -> list[Any]:
    return [node for node in _exported_nodes(module) if node.op == "placeholder"]


def _exported_nodes(module: Any) -> list[Any]:
    """Returns the nodes of an exported module's graph, and no nodes for any other module."""
    graph = getattr(module, "graph", None)
    # A TorchScript module has a `graph` too, but of another class.
    if not isinstance(graph, sys.modules["torch"].fx.Graph):
        return []
    nodes = list(graph.nodes)
    return nodes if any(map(_is_aten, nodes)) else []


def _is_aten(node: Any) -> bool:
    return getattr(node.target, "namespace", None) == "aten"
