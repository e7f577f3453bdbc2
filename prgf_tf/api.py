"""The Python API. Each function does what the command of its name does."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from prgf_tf.audits.clock import Clock, Duration
from prgf_tf.audits.gates import Gate
from prgf_tf.audits.options import AuditOptions
from prgf_tf.audits.planning import Planner, with_gate
from prgf_tf.audits.profile.options import profile_options
from prgf_tf.audits.profile.runner import plan_profile, run_profile
from prgf_tf.audits.reading import usual_sample
from prgf_tf.audits.runner import run_audit
from prgf_tf.classifiers.device import DeviceOptions, on_device
from prgf_tf.core.errors import InputError
from prgf_tf.core.goal import Goal
from prgf_tf.core.threat import Threat
from prgf_tf.data.streams import is_stream
from prgf_tf.engine.local import LocalExecutor
from prgf_tf.loading.load import ModelLike
from prgf_tf.progress import audit_watcher, bar, keras_verbosity, profile_watcher
from prgf_tf.reports.saved_run import Run
from prgf_tf.runs.attacking import run_job
from prgf_tf.runs.folder import locked
from prgf_tf.runs.inputs import Images, Inputs, PathLike, is_path
from prgf_tf.runs.job import job_from
from prgf_tf.scenario import ClassLike
from prgf_tf.settings import AttackLike, Settings
from prgf_tf.training.hardening import plan_hardening, run_hardening
from prgf_tf.training.options import HardeningOptions, epsilons_by_threat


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
    **overrides: Any,
) -> Run:
    """Attacks `images` (uint8, or floats in [0, 1]); each result holds its `adversarial` array.

    A `tf.data.Dataset`, Keras's `PyDataset`, PyTorch's `Dataset` or `DataLoader`, or a list of
    pairs may bring its labels. Without any, or with `labels="predictions"`, the model's own
    predictions are the labels. `overrides` are fields of `Settings`, such as `method="prgf_ga"`.
    What the checks find is raised as a `UserWarning`.
    `progress` shows a bar; by default it does in a terminal or a notebook. `device` is "auto",
    "cpu" or "gpu", and `summary["settings"]["devices"]` says where each model ran.
    """
    chosen = replace(settings, **overrides) if settings else Settings(**overrides)
    if is_path(images):
        raise InputError("`images` must be arrays or a tf.data.Dataset; `evaluate` takes a path")
    inputs = Inputs(model, images, labels, None, surrogates, checks, first_label)
    return _warned(_run(inputs, chosen, batch_size, progress, device))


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
    **overrides: Any,
) -> Run:
    """What `prgf attack` does. With `output_dir`, images go there instead of into the results."""
    chosen = replace(settings, **overrides) if settings else Settings(**overrides)
    if not (is_path(input_dir) or is_stream(input_dir)):
        raise InputError(
            "`input_dir` must be a path, or a dataset of tf.data, Keras or PyTorch; "
            "`attack` takes arrays"
        )
    inputs = Inputs(
        model, input_dir, labels or None, number_images, surrogates, checks, first_label
    )
    folder = Path(output_dir) if output_dir else None
    return _warned(
        _run(inputs, chosen, batch_size, progress, device, output_dir=folder, overwrite=overwrite)
    )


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
    time_limit: Duration | None = None,
    labels_only: bool = False,
    sample: str | None = None,
    target_class: ClassLike | None = None,
    source_classes: Sequence[ClassLike] | None = None,
    attacks: Sequence[AttackLike] = (),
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
) -> Any:
    """What `prgf audit` does, for images as `attack` or `evaluate` takes them.

    Without `output_dir`, each example holds its `adversarial` array. What the checks find is raised
    as a `UserWarning`. `epsilons` may be text such as "8/255". `time_limit` is seconds, a
    `timedelta`, or text such as "10m". `sample` is "random" or "first"; a folder that was begun
    keeps its own. A class is a number or a name. `attacks`, `threat` and `goal` may be your own.
    `mask` is a file or an H×W array, which is white or true where the image may change.

    The `min_` arguments are gates, as `Audit.reasons_to_block` takes them. Each ε that they name is
    audited, the folder's files show their verdict, and `reasons_to_block()` returns it.

    It returns an `Audit`. With `threats`, which is a list or "all", it returns a `Profile`.
    """
    clock = Clock(time_limit)
    gate = Gate.of(
        min_robust_accuracy=min_robust_accuracy,
        min_class_accuracy=min_class_accuracy,
        min_black_box_accuracy=min_black_box_accuracy,
        min_clean_accuracy=min_clean_accuracy,
    )
    folder = Path(output_dir) if output_dir else None
    earlier = None if overwrite else folder
    asked: dict[str, Any] = {
        "norm": norm,
        "threat": threat,
        "mask": mask,
        "goal": goal,
        "epsilons": epsilons,
        "max_queries": max_queries,
        "white_box": white_box,
        "black_box": black_box,
        "attacks": attacks,
        "quantize": quantize,
        "seed": seed,
        "target_class": target_class,
        "source_classes": source_classes,
        "reject_class": reject_class,
        "labels_only": labels_only,
        "sample": usual_sample(earlier) if sample is None else sample,
    }
    options = [AuditOptions(**asked)] if threats is None else profile_options(threats, asked)
    executor = LocalExecutor(DeviceOptions(batch_size=batch_size))
    inputs = Inputs(model, images, labels, number_images, surrogates, checks, first_label)
    running: dict[str, Any] = {
        "output_dir": folder,
        "overwrite": overwrite,
        "executor": executor,
        "clock": clock,
    }
    with on_device(device):
        planner = Planner(inputs, options[0], twin)
        if threats is not None:
            plans = plan_profile(planner, options, earlier, gate)
            with profile_watcher(plans, clock, progress) as watch_each:
                return _warned(run_profile(plans, watch=watch_each, **running))
        plan = planner.plan(options[0], earlier)
        plan = with_gate(plan, gate.assigned_to([(plan.threat, plan.ladder)]))
        with audit_watcher(plan, progress) as watch:
            return _warned(run_audit(plan, watch=watch, **running))


def harden(
    model: ModelLike,
    images: PathLike | Images,
    labels: PathLike | ArrayLike | None = None,
    *,
    epsilon: Any,
    threat: str | Sequence[str] = "linf",
    time_limit: Duration | None = None,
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
    **card: Any,
) -> Any:
    """Fine-tunes a copy of a Keras model against attacks, and returns it.

    The copy is not compiled, unless it is multi-label: it then has the loss that says so.

    `model` and `images` are as for `audit`. `threat` is one or several of those of `perturb`, with
    an `epsilon` for each; a dict such as `{"spatial": 30, "patch": 5}` names both. A tenth of the
    images, up to 500, choose the weights, and the rest train. Audit the result on others.

    With `output_dir` the same call resumes, and the model is saved there. `callbacks` go to Keras's
    `fit`. Other keyword arguments are the keys of a card. What went wrong, such as a collapse to
    one class, is raised as a `UserWarning`.
    """
    clock, folder = Clock(time_limit), Path(output_dir) if output_dir else None
    options = HardeningOptions(
        epsilons=epsilons_by_threat(threat, epsilon),
        steps=steps,
        epochs=epochs,
        batch_size=batch_size,
        seed=seed,
    )
    inputs = Inputs(model, images, labels, checks=checks, first_label=first_label, card=card)
    with on_device(device):
        plan = plan_hardening(inputs, options, most_test=0)
        for finding in plan.setup.findings:
            warnings.warn(str(finding), stacklevel=2)
        with locked(folder):
            opened = plan.open_folder(folder, overwrite) if folder else None
            hardened = run_hardening(plan, clock, opened, callbacks, keras_verbosity(progress))
    return _warned(hardened).model


def _run(
    inputs: Inputs,
    settings: Settings,
    batch_size: int | None,
    progress: bool | None,
    device: str,
    **folder: Any,
) -> Run:
    executor = LocalExecutor(DeviceOptions(batch_size=batch_size))
    with on_device(device):
        job = job_from(inputs, settings)
        title = f"{job.plan.attack.name} on {len(job.images)} images"
        with bar(title, len(job.images), progress) as shown:
            return run_job(
                job,
                executor=executor,
                on_result=lambda _: shown.update(),
                on_batch=lambda: shown.update(0),
                **folder,
            )


def _warned(outcome: Any) -> Any:
    for message in outcome.summary["warnings"]:
        warnings.warn(message, stacklevel=3)
    return outcome
