"""Programs of `torch.export`: as objects, as the modules that they give, and as `.pt2` files."""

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

from prgf_tf.classifiers.formats.torch_devices import place_program
from prgf_tf.classifiers.formats.torch_libraries import require
from prgf_tf.classifiers.replies.outputs import TensorInfo
from prgf_tf.classifiers.safety.torch_programs import check_program, pickle_refusal
from prgf_tf.core.errors import InputError, brief, causes

_WEIGHTS_ONLY = "TORCH_FORCE_WEIGHTS_ONLY_LOAD"
_LARGEST_BATCH, _SMALL_BATCH = 512, 4
_TRAINING_FLAGS = ("train", "training")


def module_of(candidate: Any) -> Any:
    """Anything but an `ExportedProgram` comes back as it is."""
    kind = getattr(sys.modules.get("torch.export"), "ExportedProgram", ())
    return candidate.module() if isinstance(candidate, kind) else candidate


def load_program(path: Path, unsafe_load: bool) -> Any:
    torch = require("torch", "it is a PyTorch program")
    logged: list[BaseException] = []
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
            if not unsafe_load:
                check_program(archive)
            if any(b"transformers." in archive.read(n) for n in names if n.endswith(".json")):
                importlib.import_module("transformers.modeling_outputs")  # it registers them
        with _loading(unsafe_load, logged), path.open("rb") as file:
            program = place_program(torch.export.load(file))
            # Guards are Python source from the file. Without them, the sizes are still checked.
            has_guards = "check_guards" in inspect.signature(program.module).parameters
            return program.module(check_guards=unsafe_load) if has_guards else program.module()
    except InputError:
        raise
    except Exception as error:  # its own errors share no base class
        cause = [*logged, error][0]
        if any(isinstance(each, pickle.UnpicklingError) for each in causes(cause)):
            raise pickle_refusal() from error
        raise InputError(f"torch.export.load cannot read it: {brief(cause)}") from error


@contextlib.contextmanager
def _loading(unsafe_load: bool, logged: list[BaseException]) -> Iterator[None]:
    """PyTorch would unpickle what it cannot read safely, and only logs why a file is refused."""

    def keep(record: logging.LogRecord) -> bool:
        if record.exc_info and record.exc_info[1]:
            logged.append(record.exc_info[1])
        return False

    logger, before = logging.getLogger("torch.export"), os.environ.get(_WEIGHTS_ONLY)
    os.environ[_WEIGHTS_ONLY] = (before or "0") if unsafe_load else "1"
    logger.addFilter(keep)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.removeFilter(keep)
        os.environ[_WEIGHTS_ONLY] = before or "0"


def call_module(module: Any, images: Any) -> Any:
    try:
        return module(images)
    except ValueError:
        if not (inputs := _inputs(module)):
            raise
        return module(**{inputs[0].name: images})  # as it was exported


def _inputs(module: Any) -> list[Any]:
    return [node for node in _nodes(module) if node.op == "placeholder"]


def _nodes(module: Any) -> list[Any]:
    """Of an exported graph. TorchScript's graph is of another kind."""
    graph = getattr(module, "graph", None)
    nodes = list(graph.nodes) if isinstance(graph, sys.modules["torch"].fx.Graph) else []
    return nodes if any(getattr(n.target, "namespace", None) == "aten" for n in nodes) else []


def declared_input(module: Any) -> TensorInfo | None:
    """What an exported module was traced with."""
    inputs = [node.meta.get("val") for node in _inputs(module)]
    if not inputs or not hasattr(inputs[0], "shape"):
        return None
    if len(inputs) > 1:
        raise InputError(
            f"it was exported with {len(inputs)} inputs; export it with the images alone"
        )
    shape = [size if isinstance(size, int) else None for size in inputs[0].shape]
    for axis, sizes in dict(getattr(module, "range_constraints", ())).items():
        if str(axis) == str(inputs[0].shape[0]) and (
            sizes.lower > 2 or sizes.upper < _LARGEST_BATCH
        ):
            shape[0] = int(min(max(_SMALL_BATCH, sizes.lower), sizes.upper))
    return TensorInfo(str(inputs[0].dtype).removeprefix("torch."), tuple(shape))


def require_evaluation_mode(module: Any) -> None:
    """An exported module's flag means nothing, and cannot be changed: its operations tell."""
    parts = dict(module.named_modules())
    exported = [f"{name}.".lstrip(".") for name, part in parts.items() if _nodes(part)]
    for name, part in parts.items():
        path = f"{name}.".lstrip(".")
        if any(each.startswith(path) or path.startswith(each) for each in exported):
            is_training, remedy = any(map(_trains, _nodes(part))), "export it again after .eval()"
        else:
            is_training, remedy = getattr(part, "training", False), "call .eval() on it"
        if is_training:
            raise InputError(
                f"the PyTorch module{f' (its part `{name}`)' if name else ''} is in training mode, "
                f"where dropout and batch normalisation make its answers meaningless; {remedy}"
            )


def _trains(node: Any) -> bool:
    if getattr(node.target, "namespace", None) != "aten":
        return False
    arguments = node.normalized_arguments(None, normalize_to_only_use_kwargs=True)
    given = arguments.kwargs if arguments else {}
    is_idle = given.get("p") == 0 or given.get("running_mean") is None and "momentum" in given
    return any(given.get(flag) is True for flag in _TRAINING_FLAGS) and not is_idle
