"""The public functions. Each hands its arguments to the workflow that its command calls too.

An argument has the name of a field of the options, so `from_arguments` finds it among `locals()`.
"""

import inspect
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from prgf_tf.classifiers.loading.load import ModelLike
from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.core.clock import Clock, Duration
from prgf_tf.core.command_line import command_for
from prgf_tf.core.credentials import without_secrets
from prgf_tf.core.errors import InputError
from prgf_tf.core.goal import Goal
from prgf_tf.core.progress import is_interactive
from prgf_tf.core.threat import Threat
from prgf_tf.data.streams import is_stream
from prgf_tf.engine.options import Images, Inputs, PathLike, RunOptions, is_path
from prgf_tf.engine.scenario import ClassLike
from prgf_tf.engine.settings import AttackLike, Settings
from prgf_tf.results.attack.run import Run
from prgf_tf.workflows.attacking import run_attack
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.auditing.workflow import run_audit
from prgf_tf.workflows.observer import Observer
from prgf_tf.workflows.training.options import HardeningOptions
from prgf_tf.workflows.training.workflow import run_hardening

_DATA_ARGUMENTS = "model", "images", "labels", "mask"
_QUIET_SECONDS = 1  # a shorter call shows no bar, unless one is asked for


def attack(
    model: ModelLike,
    images: Images,
    labels: ArrayLike | None = None,
    *,
    surrogates: ModelLike | Sequence[ModelLike] = (),
    settings: Settings | None = None,
    checks: bool = True,
    batch_size: int | None = None,
    first_label: int | None = None,
    progress: bool | None = None,
    device: str = "auto",
    xla: bool | None = None,
    workers: int | None = None,
    ray_address: str | None = None,
    ray_timeout: float = RunOptions.ray_timeout,
    options: LoadOptions | None = None,
    **overrides: Any,
) -> Run:
    """Attacks `images` (uint8, or floats in [0, 1]); each result holds its `adversarial` array.

    A `tf.data.Dataset`, Keras's `PyDataset`, PyTorch's `Dataset` or `DataLoader`, or a list of
    pairs may bring its labels. Without any, or with `labels="predictions"`, the model's own
    predictions are the labels. `overrides` are fields of `Settings`, such as `method="prgf_ga"`.
    What the checks find is raised as a `UserWarning`.
    `progress` shows a bar; by default it does in a terminal or a notebook. `device` is "auto",
    "cpu" or "gpu", and `summary["settings"]["devices"]` says where each model ran.
    `options` say how to reach models that are given by name. `xla`, `workers` and the arguments for
    Ray are the flags of the same names.
    """
    if is_path(images):
        raise InputError("`images` must be arrays or a tf.data.Dataset; `evaluate` takes a path")
    return _attack(locals(), _Caller(progress))


def evaluate(
    model: ModelLike,
    input_dir: PathLike | Images,
    labels: PathLike | None = None,
    *,
    output_dir: PathLike | None = None,
    number_images: int = 1000,
    overwrite: bool = False,
    surrogates: ModelLike | Sequence[ModelLike] = (),
    settings: Settings | None = None,
    checks: bool = True,
    batch_size: int | None = None,
    first_label: int | None = None,
    progress: bool | None = None,
    device: str = "auto",
    xla: bool | None = None,
    workers: int | None = None,
    ray_address: str | None = None,
    ray_timeout: float = RunOptions.ray_timeout,
    options: LoadOptions | None = None,
    **overrides: Any,
) -> Run:
    """Does what `prgf attack` does. With `output_dir`, images go there and not into the results."""
    if not (is_path(input_dir) or is_stream(input_dir)):
        raise InputError(
            "`input_dir` must be a path, or a dataset of tf.data, Keras or PyTorch; "
            "`attack` takes arrays"
        )
    return _attack(locals() | {"images": input_dir, "labels": labels or None}, _Caller(progress))


def audit(
    model: ModelLike,
    images: PathLike | Images,
    labels: PathLike | ArrayLike | None = None,
    *,
    surrogates: ModelLike | Sequence[ModelLike] = (),
    norm: str = AuditOptions.norm,
    epsilons: Sequence[float | str] | float | str | None = None,
    max_queries: int = AuditOptions.max_queries,
    white_box: bool = True,
    quantize: bool = False,
    seed: int = 0,
    number_images: int = 1000,
    output_dir: PathLike | None = None,
    overwrite: bool = False,
    checks: bool = True,
    batch_size: int | None = None,
    first_label: int | None = None,
    reject_class: ClassLike | None = None,
    twin: ModelLike | None = None,
    black_box: bool = True,
    time_limit: Duration | Clock | None = None,
    labels_only: bool = False,
    sample: str | None = None,
    target_class: ClassLike | None = None,
    source_classes: Sequence[ClassLike] | None = None,
    attacks: Sequence[AttackLike] | None = None,
    threat: Threat | str | None = None,
    goal: Goal | str | None = None,
    progress: bool | None = None,
    device: str = "auto",
    mask: PathLike | ArrayLike | None = None,
    threats: Sequence[Threat | str] | str | None = None,
    min_robust_accuracy: Any = None,
    min_class_accuracy: Any = None,
    min_black_box_accuracy: Any = None,
    min_clean_accuracy: Any = None,
    xla: bool | None = None,
    workers: int | None = None,
    ray_address: str | None = None,
    ray_timeout: float = RunOptions.ray_timeout,
    options: LoadOptions | None = None,
) -> Any:
    """Does what `prgf audit` does, for images as `attack` or `evaluate` takes them.

    Without `output_dir`, each example holds its `adversarial` array. What the checks find is raised
    as a `UserWarning`. `epsilons` may be text such as "8/255". `time_limit` is seconds, a
    `timedelta`, or text such as "10m". `sample` is "random" or "first"; a folder that was begun
    keeps its own. A class is a number or a name. `attacks`, `threat` and `goal` may be your own.
    `mask` is a file or an H×W array, which is white or true where the image may change.

    The `min_` arguments are gates, as `Audit.reasons_to_block` takes them. Each ε that they name is
    audited, the folder's files show their verdict, and `reasons_to_block()` returns it.

    It returns an `Audit`. With `threats`, which is a list, "all" or "imagenet_c", it returns a
    `Profile`.
    """
    arguments, caller = locals(), _Caller(progress)
    asked = AuditOptions.from_arguments(arguments)
    given = _given_to_audit(arguments)
    call = {name: _as_source(name, value) for name, value in given.items()}
    running = RunOptions.from_arguments(arguments, equivalent_command=_as_command(given), call=call)
    found = run_audit(_inputs(arguments), asked, running, caller)
    caller.warn(found.summary["warnings"])
    return found


def harden(
    model: ModelLike,
    images: PathLike | Images,
    labels: PathLike | ArrayLike | None = None,
    *,
    epsilon: Any,
    threat: Threat | str | Sequence[Threat | str] = "linf",
    max_clean_loss: float | str = HardeningOptions.max_clean_loss,
    keep_frozen: bool = False,
    time_limit: Duration | Clock | None = None,
    epochs: int | None = None,
    steps: int = HardeningOptions.steps,
    batch_size: int | None = None,
    seed: int = 0,
    output_dir: PathLike | None = None,
    overwrite: bool = False,
    callbacks: Sequence[Any] = (),
    checks: bool = True,
    first_label: int | None = None,
    progress: bool | None = None,
    device: str = "auto",
    number_images: int | None = None,
    audit_images: int = 0,
    test_images: PathLike | Images | None = None,
    test_labels: PathLike | ArrayLike | None = None,
    options: LoadOptions | None = None,
    **card: Any,
) -> Any:
    """Fine-tunes a copy of a Keras model or a PyTorch module against threats, and returns it.

    A Keras copy is not compiled, unless it is multi-label: it then has the loss that says so. A
    PyTorch copy has the same class and `state_dict` keys, and is in evaluation mode. A timm or
    transformers name or folder gives that library's module.

    `model` and `images` are as for `audit`. `threat` is one or several of those that `audit` takes,
    with an `epsilon` for each; a dict such as `{"noise": 0.1, "blur": 1}` names both. A tenth of
    the images, up to 500, choose the weights, and the rest train. Audit the result on others.

    `max_clean_loss` is the share of clean accuracy that may go on those images. Frozen layers train
    too, unless `keep_frozen` is set.

    With `output_dir` the same call resumes, and the model is saved there. With `audit_images` too,
    up to so many images are kept back, or taken from `test_images`, and the folder gets the audits
    before and after that `prgf harden` makes.

    `callbacks` go to Keras's `fit`. Other keyword arguments are the keys of a card. What went
    wrong, such as a collapse to one class, is raised as a `UserWarning`.
    """
    arguments, caller = locals(), _Caller(progress)
    asked = HardeningOptions.from_arguments(arguments)
    running = RunOptions(output_dir=output_dir, overwrite=overwrite, device=device)
    hardened, assessment = run_hardening(_inputs(arguments), asked, running, caller, callbacks)
    caller.warn(assessment.summary["warnings"])
    return hardened


def _attack(arguments: Mapping[str, Any], caller: Observer) -> Run:
    given, overrides = arguments["settings"], arguments["overrides"]
    settings = replace(given, **overrides) if given else Settings(**overrides)
    run = run_attack(_inputs(arguments), settings, RunOptions.from_arguments(arguments), caller)
    caller.warn(run.summary["warnings"])
    return run


def _given_to_audit(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Returns those of the arguments of `audit` that differ from its defaults."""
    given = {}
    for name, parameter in inspect.signature(audit).parameters.items():
        value, usual = arguments[name], parameter.default
        if name != "progress" and not (type(value) is type(usual) and value == usual):
            given[name] = value
    return given


def _as_command(given: Mapping[str, Any]) -> str | None:
    """Returns the command that does what a call of `audit` does, if that names only files."""
    if not all(is_path(given[name]) for name in _DATA_ARGUMENTS if name in given):
        return None
    return command_for("audit", {"input_dir" if n == "images" else n: v for n, v in given.items()})


def _as_source(name: str, value: Any) -> str:
    """Returns an argument as Python text. For an object that is the name of a variable."""
    if is_path(value):
        return repr(without_secrets(os.fspath(value)))
    if isinstance(value, Threat):
        return value.name
    if name not in _DATA_ARGUMENTS and isinstance(value, list | tuple):
        items = [_as_source(name, each) for each in value]
        return name if name in items else f"[{', '.join(items)}]"
    is_literal = isinstance(value, int | float | dict) and name not in _DATA_ARGUMENTS
    return repr(np.asarray(value).tolist()) if is_literal else name


def _inputs(arguments: Mapping[str, Any]) -> Inputs:
    return Inputs.from_arguments(arguments, options=arguments["options"] or LoadOptions())


class _Caller(Observer):
    """Raises each warning at the line that has called the public function which makes it."""

    def __init__(self, progress: bool | None) -> None:
        super().__init__(is_interactive() if progress is None else progress)
        self.bar_delay = 0 if progress else _QUIET_SECONDS
        frame = inspect.stack(context=0)[2]
        self._place = frame.filename, frame.lineno

    def show_warning(self, message: str) -> None:
        warnings.warn_explicit(message, UserWarning, *self._place)
