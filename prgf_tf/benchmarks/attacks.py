"""Our attacks beside the floor, and a plain loop."""

import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from prgf_tf.benchmarks.floor import Floor, Setting
from prgf_tf.benchmarks.pairs import INCEPTION_QUERIES, Pair, load_pair
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.outputs import Reply
from prgf_tf.device import DeviceOptions, choose_sizes
from prgf_tf.engine.job import Job, choose_surrogates, plan_job
from prgf_tf.engine.runner import LocalExecutor, run_job
from prgf_tf.engine.scheduler import Scheduler
from prgf_tf.settings import Settings

Record = dict[str, Any]
_METHODS = ("rgf", "prgf_ga", "prgf_plus", "square")
_FLOOR_SHARE = 0.25  # of our time; long enough for the floor to meet the machine's slow spells too
_PLAIN_STRIDE = 4  # the plain loop is slow, and its time a query does not depend on the count


class Timing(NamedTuple):
    seconds: float  # with the output folder written
    passes: int
    gradients: int  # of the surrogates
    fooled: int


def time_attacks(
    name: str,
    reference: Path,
    number_images: int | None,
    max_queries: int,
    device: DeviceOptions,
    rounds: int,
) -> Iterator[Record]:
    started = time.perf_counter()
    pair = load_pair(name, reference, number_images)
    jobs = [job_on(pair, _settings(name, method, max_queries)) for method in _METHODS]
    start_up = time.perf_counter() - started
    sizes = choose_sizes(jobs[0].plan, device)
    engines = Setting(sizes.batch, sizes.batches_in_flight, sizes.xla)
    floors = (
        Floor(pair.target, False, engines),
        Floor(pair.surrogate, True, engines._replace(batch=sizes.gradient_batch, xla=False)),
    )
    plain = _plain(pair.target), _plain(pair.surrogate)
    for job in jobs:
        timings, floor_seconds = _alternate(job, device, floors, rounds)
        seconds, passes = float(np.median([each.seconds for each in timings])), timings[-1].passes
        ratios = np.divide([each.seconds for each in timings], floor_seconds)
        plain_seconds = _plain_seconds_a_pass(job, *plain)
        yield {
            "pair": name,
            "method": job.plan.settings.method,
            "start-up s": start_up,
            "passes": passes,
            "gradients": timings[-1].gradients,
            "our s": seconds,
            "floor s": float(np.median(floor_seconds)),
            "ours / floor": float(np.median(ratios)),
            "lowest": float(ratios.min()),
            "highest": float(ratios.max()),
            "floor's batches": str(floors[0].setting),
            "our ms a pass": 1000 * seconds / passes,
            "plain ms a pass": 1000 * plain_seconds,
            "plain / ours": plain_seconds * passes / seconds,
        }


def _settings(pair: str, method: str, max_queries: int) -> Settings:
    if pair == "inception":
        # Each query of prgf_plus comes with several gradients, which take most of the time.
        max_queries = min(max_queries, 4 if method == "prgf_plus" else INCEPTION_QUERIES)
    return Settings(method=method, max_queries=max_queries)


def _alternate(
    job: Job, device: DeviceOptions, floors: tuple[Floor, Floor], rounds: int
) -> tuple[list[Timing], list[float]]:
    """Each round's floor is the mean of the one before it and the one after it."""

    def time_floors(seconds: float) -> list[float]:
        forward, gradient = floors
        return [
            forward.seconds_an_image(seconds),
            gradient.seconds_an_image(0) if job.surrogates else 0,
        ]

    timings, floor_seconds, before = [], [], time_floors(0)
    for _ in range(rounds):
        timing = time_job(job, device)
        after = time_floors(_FLOOR_SHARE * timing.seconds)
        timings.append(timing)
        floor_seconds.append(np.mean([before, after], axis=0) @ [timing.passes, timing.gradients])
        before = after
    return timings, floor_seconds


def job_on(pair: Pair, settings: Settings) -> Job:
    surrogates = choose_surrogates(pair.target, [pair.surrogate], settings)
    return plan_job(pair.target, surrogates, pair.dataset, settings, checks=False)


def time_job(job: Job, device: DeviceOptions) -> Timing:
    executor, before = LocalExecutor(device), job.target.evaluations
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        run = run_job(job, output_dir=Path(folder), executor=executor)
        seconds = time.perf_counter() - started
    fooled = sum(result.status == "success" for result in run.results)
    return Timing(seconds, job.target.evaluations - before, executor.gradients_taken, fooled)


def _plain(model: Classifier) -> Classifier:
    """The Keras model as it was loaded, with its variables, in an ordinary `tf.function`."""
    function = tf.function(model.network.keras_model, reduce_retracing=True)
    network = replace(model.network, call=lambda batch: Reply(function(batch)), is_graph=False)
    return Classifier(model.name, network, model.card)


def _plain_seconds_a_pass(job: Job, target: Classifier, surrogate: Classifier) -> float:
    """The same method on one image at a time, with the authors' float64 NumPy noise."""
    plan = replace(job.plan, settings=replace(job.plan.settings, rng="numpy"))
    surrogate.prepare(surrogate.shape_for(plan.shape))
    whole_requests = DeviceOptions(batch_size=plan.settings.samples_per_draw, xla=False)
    samples = list(
        replace(job.dataset, entries=job.dataset.entries[::_PLAIN_STRIDE]).samples(plan.shape)
    )

    def attack(index: int, budget: int) -> None:
        limited = replace(plan, settings=replace(plan.settings, max_queries=budget))
        scheduler = Scheduler(target, [surrogate] * len(job.surrogates), limited, whole_requests)
        list(scheduler.run([samples[index]]))

    attack(0, 1 if plan.settings.method == "prgf_plus" else 51)  # traces the graphs
    started, before = time.perf_counter(), target.evaluations
    for index in range(len(samples)):
        attack(index, plan.settings.max_queries)
    return (time.perf_counter() - started) / (target.evaluations - before)
