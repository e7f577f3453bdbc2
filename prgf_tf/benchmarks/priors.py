"""What a fitted surrogate and the search for large images are worth, in queries and in time."""

import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from prgf_tf.benchmarks.audits import RESNET_18, RESNET_50, VIT
from prgf_tf.device import DeviceOptions
from prgf_tf.engine.feeding import Task, feed_of
from prgf_tf.engine.inputs import job_from
from prgf_tf.engine.job import Job, plan_job
from prgf_tf.engine.runner import LocalExecutor
from prgf_tf.results.statistics import cost
from prgf_tf.settings import Settings, resolve

_SIX_CLASSES = "models/imagenet/six_classes"
_SMALL_BALL = Settings(norm="linf", epsilon=2 / 255)


class Trial(NamedTuple):
    model: str
    surrogate: str
    images: int
    settings: Settings
    methods: tuple[str, ...]
    is_targeted: bool = False


TRIALS = {
    "fitted": Trial(
        _SIX_CLASSES, "auto", 20, replace(_SMALL_BALL, max_queries=200), ("prgf_plus",)
    ),
    "fitted_paper": Trial(_SIX_CLASSES, "auto", 20, Settings(max_queries=1000), ("prgf_ga", "rgf")),
    "small_ball": Trial(
        RESNET_50, RESNET_18, 12, replace(_SMALL_BALL, max_queries=100), ("prgf_plus",)
    ),
    "transformer": Trial(VIT, "auto", 20, Settings(max_queries=200), ("prgf_plus", "square")),
    "targeted": Trial(
        RESNET_50, RESNET_18, 20, Settings(max_queries=1000), ("prgf_plus", "gfcs"), True
    ),
}


def run_trial(
    trial: Trial, reference: Path, most: int | None, seeds: int, device: DeviceOptions
) -> Iterator[dict[str, Any]]:
    model, labels = trial.model, None
    if model == _SIX_CLASSES:
        model, labels = f"{reference / model}.keras", f"{reference / model}.labels"
    first = replace(trial.settings, method=trial.methods[0])
    images, count = reference / "data" / "imagenet", most or trial.images
    guided, _ = job_from(model, images, labels, count, [trial.surrogate], first, False)
    started = time.perf_counter()
    guided.heads()
    fit = {"fit: queries": guided.fitting.evaluations, "s": time.perf_counter() - started}
    for method in trial.methods:
        for seed in range(seeds):
            settings = replace(trial.settings, method=method, seed=seed)
            surrogates = guided.surrogates if settings.info.takes_surrogate else []
            job = plan_job(
                guided.target, surrogates, guided.dataset, settings, False, guided.examination
            )
            measured = _measure(job, trial.is_targeted, LocalExecutor(device))
            yield {"method": method, "seed": seed, **measured, **fit}


def _measure(job: Job, is_targeted: bool, executor: LocalExecutor) -> dict[str, Any]:
    tasks, started = _tasks(job, is_targeted), time.perf_counter()
    results = [r for r in executor.run(job, feed_of(tasks)) if r.attacked]
    costs = [cost(result, job.plan.settings.max_queries) for result in results]
    return {
        "attacked": len(results),
        "fooled": sum(result.status == "success" for result in results),
        "cost": float(np.mean(costs)),
        "median": float(np.median(costs)),
        "gradients an image": executor.gradients_taken / len(results),
        "s an image": (time.perf_counter() - started) / len(results),
    }


def _tasks(job: Job, is_targeted: bool) -> Iterator[Task]:
    """A targeted trial draws another class for each image."""
    plan, classes = job.plan, job.target.num_classes
    rng = np.random.default_rng(plan.settings.seed)
    for sample in job.samples():
        aim = int((sample.label or 0) + rng.integers(1, classes)) % classes if is_targeted else None
        yield Task(
            sample, resolve(replace(plan.settings, target_class=aim), plan.shape, plan.traits)
        )
