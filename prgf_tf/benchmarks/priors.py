"""What a fitted surrogate and the search for large images are worth, in queries and in time."""

import itertools
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from prgf_tf.benchmarks.audits import RESNET_18, RESNET_50, VIT
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.core.goal import Goal
from prgf_tf.engine.local import LocalExecutor
from prgf_tf.engine.work import Task
from prgf_tf.loading.backbones import AUTO
from prgf_tf.reports.result import Result
from prgf_tf.reports.statistics import cost
from prgf_tf.runs.driver import results_of
from prgf_tf.runs.inputs import Inputs, Loaded
from prgf_tf.runs.job import Job, job_from, job_on
from prgf_tf.settings import Settings, resolve

_SIX_CLASSES, _ITS_BACKBONE = "six_classes.keras", "mobilenet_v2.keras"
_SMALL_BALL = Settings(norm="linf", epsilon=2 / 255, max_queries=100)
_PLUS = "prgf_plus"


class Trial(NamedTuple):
    model: str
    surrogates: list[str]
    images: range
    settings: Settings
    methods: tuple[str, ...] = (_PLUS,)  # METHOD-PART lacks a part
    is_targeted: bool = False


def _ablation(model: str, surrogate: str, settings: Settings, *parts: str) -> Trial:
    methods = _PLUS, *(f"{_PLUS}-{part}" for part in parts)
    return Trial(model, [surrogate], range(50, 70), settings, methods)


TRIALS = {
    "fitted": Trial(_SIX_CLASSES, [AUTO], range(20), replace(_SMALL_BALL, max_queries=200)),
    "fitted_paper": Trial(
        _SIX_CLASSES, [AUTO], range(20), Settings(max_queries=1000), ("prgf_ga", "rgf")
    ),
    "small_ball": Trial(RESNET_50, [RESNET_18], range(12), _SMALL_BALL),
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
    labels = Path(model).with_suffix(".labels") if trial.model == _SIX_CLASSES else None
    first = replace(trial.settings, method=trial.methods[0])
    inputs = Inputs(model, reference / "data" / "imagenet", labels, count, surrogates, False)
    guided = job_from(inputs, first)
    started = time.perf_counter()
    guided.work()
    fit = {"fit: queries": guided.fitting.evaluations, "s": time.perf_counter() - started}
    for name, seed in itertools.product(trial.methods, range(seeds)):
        method, *parts = name.split("-")
        settings = replace(trial.settings, method=method, without=parts, seed=seed)
        guides = guided.surrogates if settings.attack.surrogates != "never" else []
        job = job_on(Loaded(guided.examination, 0), guides, settings, False)
        tasks = list(_tasks(job, settings, skipped, trial.is_targeted))
        yield {"method": name, "seed": seed, **_measure(job, tasks, LocalExecutor(device)), **fit}


def _measure(job: Job, tasks: list[Task], executor: LocalExecutor) -> dict[str, Any]:
    started = time.perf_counter()
    results = [r for r in results_of(executor, job.work(), tasks) if r.attacked]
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
        yield Task(sample, resolve(replace(settings, target_class=aim), plan.shape, plan.traits))
