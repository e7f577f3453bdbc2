"""Measures what surrogates are worth to the attacks on ImageNet-sized images, in queries and time.

Each entry of `TRIALS` is a case of its own. It names a target, its surrogates and the methods, and
`run_trial` measures it. The trials cover fitted heads, the search for a backbone, the choice of the
default backbone, and the parts of `prgf_plus`.
"""

import itertools
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.audits import RESNET_18, RESNET_50, VIT
from benchmarks.linear_heads import with_linear_head
from benchmarks.pairs import setup_of
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.loading.backbones import AUTO, SEARCH
from prgf_tf.core.goal import Goal
from prgf_tf.engine.executor import LocalExecutor, feed_from, run_tasks
from prgf_tf.engine.job import Job, Task, job_from_setup, plan_job
from prgf_tf.engine.options import Inputs
from prgf_tf.engine.settings import Settings, resolve_plan
from prgf_tf.results.result import Result
from prgf_tf.results.statistics import cost
from prgf_tf.workflows.throughput import BenchmarkRow

_SIX_CLASSES = "six_classes.keras"  # MobileNet-v2 with a head for six groups of ImageNet's classes
_SIX_CLASSES_BACKBONE = "mobilenet_v2.keras"
_DINOV2 = "hf://facebook/dinov2-small"
_CLASSIC_RESNET_50 = "hf://timm/resnet50.tv_in1k"  # with torchvision's first weights

_PLUS = "prgf_plus"
_SMALL_BALL = Settings(norm="linf", epsilon=2 / 255, max_queries=100)
_SMALL_BALL_LONGER = replace(_SMALL_BALL, max_queries=200)
_ABLATION_IMAGES = range(50, 70)  # no other trial attacks these

# These are the candidates for `--surrogates=auto`, and the targets that they are tried on.
_BACKBONES = {
    "resnet18": [RESNET_18],
    "classic": [_CLASSIC_RESNET_50],
    "both": [RESNET_18, _CLASSIC_RESNET_50],
}
_BACKBONE_TARGETS = {
    "resnet50": RESNET_50,
    "vit": VIT,
    "googlenet": "googlenet.keras",
    "efficientnet": "efficientnet-lite0",
    "six_classes": _SIX_CLASSES,
}


class SurrogateTrial(NamedTuple):
    """Describes the attacks of one case.

    Attributes:
        model: The target. A name that ends in `.keras` is a file of the reference folder.
        surrogates: The surrogates, which are named in the same way.
        images: The positions of the attacked images among the reference folder's ImageNet images.
        settings: The threat and the budget.
        methods: The methods to compare. `METHOD-PART` is the method with that part switched off.
        is_targeted: Whether each image must reach a random other class.
        has_new_head: Whether the target is a linear head for the six classes, over `model`.
    """

    model: str
    surrogates: list[str]
    images: range
    settings: Settings
    methods: tuple[str, ...] = (_PLUS,)
    is_targeted: bool = False
    has_new_head: bool = False


def _new_head_trials() -> dict[str, SurrogateTrial]:
    """Returns trials on a new head, whose backbone is the default, is searched for, or is named."""
    trials = {}
    backbones = {"dinov2": _DINOV2, "resnet50": RESNET_50, "classic": _CLASSIC_RESNET_50}
    for name, backbone in backbones.items():
        for way, surrogate in ((AUTO, AUTO), (SEARCH, SEARCH), ("named", backbone)):
            trials[f"{name}_{way}"] = SurrogateTrial(
                backbone, [surrogate], range(20), _SMALL_BALL_LONGER, has_new_head=True
            )
    return trials


def _backbone_trials() -> dict[str, SurrogateTrial]:
    """Returns a trial of each candidate for the default backbone on each kind of target."""
    trials = {}
    for target_name, target in _BACKBONE_TARGETS.items():
        for name, backbones in _BACKBONES.items():
            trial = SurrogateTrial(target, backbones, range(12), _SMALL_BALL)
            trials[f"{target_name}_by_{name}"] = trial
    return trials


def _ablation(model: str, surrogate: str, settings: Settings, parts: list[str]) -> SurrogateTrial:
    """Returns a trial of the whole of `prgf_plus`, and of it without each of these parts."""
    methods = (_PLUS, *(f"{_PLUS}-{part}" for part in parts))
    return SurrogateTrial(model, [surrogate], _ABLATION_IMAGES, settings, methods)


TRIALS = {
    # These targets have classes of their own, so a surrogate needs a fitted head.
    "fitted": SurrogateTrial(_SIX_CLASSES, [AUTO], range(20), _SMALL_BALL_LONGER),
    "search": SurrogateTrial(_SIX_CLASSES, [SEARCH], range(20), _SMALL_BALL_LONGER),
    **_new_head_trials(),
    "fitted_paper": SurrogateTrial(
        _SIX_CLASSES, [AUTO], range(20), Settings(max_queries=1000), methods=("prgf_ga", "rgf")
    ),
    # These show how well public models guide the attack on other models.
    "small_ball": SurrogateTrial(RESNET_50, [RESNET_18], range(12), _SMALL_BALL),
    **_backbone_trials(),
    "two_surrogates": SurrogateTrial(
        RESNET_50, [RESNET_18, "efficientnet-lite0"], range(12), _SMALL_BALL
    ),
    "transformer": SurrogateTrial(
        VIT, [AUTO], range(20), Settings(max_queries=200), methods=(_PLUS, "square")
    ),
    "targeted": SurrogateTrial(
        RESNET_50,
        [RESNET_18],
        range(20),
        Settings(max_queries=1000),
        methods=(_PLUS, "gfcs"),
        is_targeted=True,
    ),
    # These show what each part of `prgf_plus` adds. The parts are named as `--without` takes them.
    "parts": _ablation(
        RESNET_50, RESNET_18, _SMALL_BALL, ["views", "softness", "rivals", "patchwork"]
    ),
    "parts_fitted": _ablation(
        _SIX_CLASSES, AUTO, _SMALL_BALL, ["views", "rivals", "patchwork", "learning"]
    ),
    "parts_twin": _ablation(
        _SIX_CLASSES, _SIX_CLASSES_BACKBONE, replace(_SMALL_BALL, epsilon=0.5 / 255), ["twin"]
    ),
}


def run_trial(
    trial: SurrogateTrial,
    reference: Path,
    number_images: int | None,
    seeds: int,
    device: DeviceOptions,
) -> Iterator[BenchmarkRow]:
    """Attacks the trial's images, and yields a row for each method and seed.

    The surrogates' heads are fitted once, before the attacks, so all rows share the last columns.

    Columns:
        method, seed: What the row is of.
        attacked: The number of images that the target classifies correctly.
        fooled: On how many of them the attack has succeeded.
        cost, median: The mean and the median of the queries. A failure counts as the whole budget.
        logits short: The mean margin that the attack still lacks, where a success lacks 0. It tells
            attacks apart that fool the same images.
        gradients an image, s an image: The surrogates' gradients and the time, for each attack.
        fit: queries: The target's evaluations for fitting the heads.
        s: The time of that fit.
        explained: The share of the logits' variance that each kept head explains, if there is one.
    """
    inputs = _inputs_for(trial, reference, number_images)
    first_job = plan_job(inputs, replace(trial.settings, method=trial.methods[0]))
    setup = setup_of(first_job)
    fit_columns = _fit_heads(first_job)

    for name, seed in itertools.product(trial.methods, range(seeds)):
        method, *parts = name.split("-")
        settings = replace(trial.settings, method=method, without=parts, seed=seed)
        surrogates = [] if settings.attack.surrogates == "never" else setup.surrogates
        job = job_from_setup(replace(setup, surrogates=surrogates), settings)
        tasks = _tasks_for(trial, job, settings)
        yield {"method": name, "seed": seed, **_run_attacks(job, tasks, device), **fit_columns}


def _inputs_for(trial: SurrogateTrial, reference: Path, number_images: int | None) -> Inputs:
    """Returns the trial's models, and all images up to its last. `_tasks_for` skips the first."""
    models = reference / "models" / "imagenet"
    images = reference / "data" / "imagenet"
    six_class_labels = (models / _SIX_CLASSES).with_suffix(".labels")

    def locate(name: str) -> str:
        return str(models / name) if name.endswith(".keras") else name

    model = locate(trial.model)
    has_six_classes = trial.has_new_head or trial.model == _SIX_CLASSES
    return Inputs(
        model=with_linear_head(model, images, six_class_labels) if trial.has_new_head else model,
        images=images,
        labels=six_class_labels if has_six_classes else None,
        number_images=trial.images.start + (number_images or len(trial.images)),
        surrogates=[locate(name) for name in trial.surrogates],
        checks=False,
    )


def _fit_heads(job: Job) -> BenchmarkRow:
    """Fits a head to each surrogate that needs one, and returns the columns on that."""
    started = time.perf_counter()
    job.surrogates_with_heads()  # The first call fits them.
    seconds = time.perf_counter() - started
    columns: BenchmarkRow = {"fit: queries": job.fitting.evaluations, "s": seconds}

    fit = job.fit_record()
    if fit:
        columns["explained"] = ", ".join(
            f"{backbone['name']} {backbone['explained']:.0%}"
            for backbone in fit["backbones"]
            if backbone["kept"] and backbone["explained"] is not None
        )
    return columns


def _tasks_for(trial: SurrogateTrial, job: Job, settings: Settings) -> list[Task]:
    """Returns a task for each of the trial's images. In a targeted one, each has its own class."""
    classes = job.target.num_classes
    rng = np.random.default_rng(job.plan.settings.seed)
    tasks = []
    for sample in job.samples(skip=job.images[: trial.images.start]):
        target_class = None
        if trial.is_targeted:
            offset = rng.integers(1, classes)  # It is never 0, so the class is a wrong one.
            target_class = int(np.add(sample.label or 0, offset)) % classes
        image_settings = replace(settings, target_class=target_class)
        tasks.append(Task(sample, resolve_plan(image_settings, job.plan.shape, job.plan.traits)))
    return tasks


def _run_attacks(job: Job, tasks: list[Task], device: DeviceOptions) -> BenchmarkRow:
    """Runs the tasks, and returns the columns on their results."""
    executor = LocalExecutor(device)
    started = time.perf_counter()
    results = []
    for finished in run_tasks(executor, job, feed_from(tasks)):
        results += [result for result in finished if result.attacked]
    seconds = time.perf_counter() - started

    costs = [cost(result, job.plan.settings.max_queries) for result in results]
    goals = {task.sample.name: task.plan.goal for task in tasks}
    missing_margins = [_missing_margin(job, result, goals[result.image]) for result in results]
    return {
        "attacked": len(results),
        "fooled": sum(result.status == "success" for result in results),
        "cost": float(np.mean(costs)),
        "median": float(np.median(costs)),
        "logits short": float(np.mean(missing_margins)),
        "gradients an image": executor.gradients_taken / len(results),
        "s an image": seconds / len(results),
    }


def _missing_margin(job: Job, result: Result, goal: Goal) -> float:
    """Returns by how many logits the attack's last example misses the goal, or 0 if it meets it."""
    assert result.adversarial is not None and result.label is not None
    (logits,) = job.target.logits(result.adversarial[None])
    return max(0.0, -float(goal.margin(logits, result.label)))
