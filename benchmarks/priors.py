"""What a fitted surrogate and the search for large images are worth, in queries and in time."""

import itertools
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.audits import RESNET_18, RESNET_50, VIT
from benchmarks.linear_heads import linear_head_over
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.loading.backbones import AUTO, SEARCH
from prgf_tf.core.goal import Goal
from prgf_tf.engine.executor import LocalExecutor, feed_from, run_tasks
from prgf_tf.engine.job import Job, Task, job_from_setup, plan_job
from prgf_tf.engine.options import Inputs
from prgf_tf.engine.settings import Settings, resolve_plan
from prgf_tf.engine.setup import Setup
from prgf_tf.results.result import Result
from prgf_tf.results.statistics import cost

_SIX_CLASSES, _ITS_BACKBONE = "six_classes.keras", "mobilenet_v2.keras"
_DINOV2 = "hf://facebook/dinov2-small"
_SMALL_BALL = Settings(norm="linf", epsilon=2 / 255, max_queries=100)
_PLUS = "prgf_plus"
_CLASSIC_RESNET_50 = "hf://timm/resnet50.tv_in1k"
# The candidates for `--surrogates=auto`, and the targets that they are tried on.
_BACKBONES = {
    "resnet18": [RESNET_18],
    "classic": [_CLASSIC_RESNET_50],
    "both": [RESNET_18, _CLASSIC_RESNET_50],
    "vgg16": ["hf://timm/vgg16.tv_in1k"],
}
_BACKBONE_TARGETS = {
    "resnet50": RESNET_50,
    "vit": VIT,
    "googlenet": "googlenet.keras",
    "efficientnet": "efficientnet-lite0",
    "six_classes": _SIX_CLASSES,
}


class Trial(NamedTuple):
    model: str
    surrogates: list[str]
    images: range
    settings: Settings
    methods: tuple[str, ...] = (_PLUS,)  # METHOD-PART lacks a part
    is_targeted: bool = False
    has_new_head: bool = False  # for the six classes, over the features of `model`


def _ablation(model: str, surrogate: str, settings: Settings, *parts: str) -> Trial:
    methods = _PLUS, *(f"{_PLUS}-{part}" for part in parts)
    return Trial(model, [surrogate], range(50, 70), settings, methods)


def _on_new_head(backbone: str, surrogate: str) -> Trial:
    settings = replace(_SMALL_BALL, max_queries=200)
    return Trial(backbone, [surrogate], range(20), settings, has_new_head=True)


TRIALS = {
    "fitted": Trial(_SIX_CLASSES, [AUTO], range(20), replace(_SMALL_BALL, max_queries=200)),
    "search": Trial(_SIX_CLASSES, [SEARCH], range(20), replace(_SMALL_BALL, max_queries=200)),
    **{
        f"{name}_{way}": _on_new_head(backbone, backbone if way == "named" else way)
        for name, backbone in (("dinov2", _DINOV2), ("resnet50", RESNET_50))
        for way in (AUTO, SEARCH, "named")
    },
    "fitted_paper": Trial(
        _SIX_CLASSES, [AUTO], range(20), Settings(max_queries=1000), ("prgf_ga", "rgf")
    ),
    "small_ball": Trial(RESNET_50, [RESNET_18], range(12), _SMALL_BALL),
    **{
        f"{family}_by_{name}": Trial(target, backbones, range(12), _SMALL_BALL)
        for family, target in _BACKBONE_TARGETS.items()
        for name, backbones in _BACKBONES.items()
    },
    "two_surrogates": Trial(RESNET_50, [RESNET_18, "efficientnet-lite0"], range(12), _SMALL_BALL),
    "transformer": Trial(VIT, [AUTO], range(20), Settings(max_queries=200), (_PLUS, "square")),
    "targeted": Trial(
        RESNET_50, [RESNET_18], range(20), Settings(max_queries=1000), (_PLUS, "gfcs"), True
    ),
    "parts": _ablation(
        RESNET_50, RESNET_18, _SMALL_BALL, "views", "softness", "rivals", "patchwork"
    ),
    "parts_fitted": _ablation(
        _SIX_CLASSES, AUTO, _SMALL_BALL, "views", "rivals", "patchwork", "learning"
    ),
    "parts_twin": _ablation(
        _SIX_CLASSES, _ITS_BACKBONE, replace(_SMALL_BALL, epsilon=0.5 / 255), "twin"
    ),
}


def run_trial(
    trial: Trial, reference: Path, most: int | None, seeds: int, device: DeviceOptions
) -> Iterator[dict[str, Any]]:
    folder, skipped = reference / "models" / "imagenet", trial.images.start
    count = skipped + (most or len(trial.images))
    model, *surrogates = (
        str(folder / name) if name.endswith(".keras") else name
        for name in (trial.model, *trial.surrogates)
    )
    images, labels = reference / "data" / "imagenet", (folder / _SIX_CLASSES).with_suffix(".labels")
    target = linear_head_over(model, images, labels) if trial.has_new_head else model
    has_six_classes = trial.has_new_head or trial.model == _SIX_CLASSES
    first = replace(trial.settings, method=trial.methods[0])
    inputs = Inputs(target, images, labels if has_six_classes else None, count, surrogates, False)
    guided = plan_job(inputs, first)
    loaded = Setup(**{key: value for key, value in vars(guided).items() if key != "plan"})
    started = time.perf_counter()
    guided.surrogates_with_heads()
    fit: dict[str, Any] = {
        "fit: queries": guided.fitting.evaluations,
        "s": time.perf_counter() - started,
    }
    if backbones := (guided.fit_record() or {}).get("backbones"):
        kept = (each for each in backbones if each["kept"] and each["explained"] is not None)
        fit["explained"] = ", ".join(f"{each['name']} {each['explained']:.0%}" for each in kept)
    for name, seed in itertools.product(trial.methods, range(seeds)):
        method, *parts = name.split("-")
        settings = replace(trial.settings, method=method, without=parts, seed=seed)
        guides = guided.surrogates if settings.attack.surrogates != "never" else []
        job = job_from_setup(replace(loaded, surrogates=guides), settings)
        tasks = list(_tasks(job, settings, skipped, trial.is_targeted))
        yield {"method": name, "seed": seed, **_measure(job, tasks, LocalExecutor(device)), **fit}


def _measure(job: Job, tasks: list[Task], executor: LocalExecutor) -> dict[str, Any]:
    started = time.perf_counter()
    results = [
        r for batch in run_tasks(executor, job, feed_from(tasks)) for r in batch if r.attacked
    ]
    seconds = time.perf_counter() - started
    costs = [cost(result, job.plan.settings.max_queries) for result in results]
    goals = {task.sample.name: task.plan.goal for task in tasks}
    return {
        "attacked": len(results),
        "fooled": sum(result.status == "success" for result in results),
        "cost": float(np.mean(costs)),
        "median": float(np.median(costs)),
        "logits short": float(np.mean([_shortfall(job, r, goals[r.image]) for r in results])),
        "gradients an image": executor.gradients_taken / len(results),
        "s an image": seconds / len(results),
    }


def _shortfall(job: Job, result: Result, goal: Goal) -> float:
    """The margin that is still missing. It tells attacks apart that fool the same images."""
    assert result.adversarial is not None and result.label is not None
    (logits,) = job.target.logits(result.adversarial[None])
    return max(0.0, -float(goal.margin(logits, result.label)))


def _tasks(job: Job, settings: Settings, skipped: int, is_targeted: bool) -> Iterator[Task]:
    """A targeted trial draws another class for each image."""
    plan, classes = job.plan, job.target.num_classes
    rng = np.random.default_rng(plan.settings.seed)
    for sample in job.samples(skip=job.images[:skipped]):
        aim = (
            int(np.add(sample.label or 0, rng.integers(1, classes))) % classes
            if is_targeted
            else None
        )
        yield Task(
            sample, resolve_plan(replace(settings, target_class=aim), plan.shape, plan.traits)
        )
