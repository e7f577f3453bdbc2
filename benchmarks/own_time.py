"""Measures what the attacks' own code costs for a query or a gradient, apart from the model.

That time bounds what a GPU or a fast server can gain. The models here cost nearly nothing and
cannot be fooled, so every attack spends its whole budget.
"""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import host_time
from benchmarks.pairs import Pair, job_for
from benchmarks.processes import checkouts_to_time, environment_for
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.core.errors import RunError
from prgf_tf.data.arrays import dataset_from_arrays
from prgf_tf.engine.executor import LocalExecutor
from prgf_tf.engine.settings import Settings
from prgf_tf.workflows.attacking import run_job
from prgf_tf.workflows.throughput import BenchmarkRow


class _MethodWorkload(NamedTuple):
    """Says how much each method has to do at one size of image."""

    side: int
    images: int
    queries: int  # for each image


class _MethodVariant(NamedTuple):
    """Names a method, and confines it to one of its ways of searching."""

    method: str
    without: tuple[str, ...] = ()  # the parts that are switched off
    has_surrogate: bool = False


_WORKLOADS = (
    _MethodWorkload(side=32, images=32, queries=300),
    _MethodWorkload(side=299, images=4, queries=200),
)
# The target decides which way `prgf_plus` searches, so each way is forced in turn.
_VARIANTS = {
    "square": _MethodVariant("square"),
    "prgf_plus, gratings": _MethodVariant("prgf_plus", without=("survey",)),
    "prgf_plus, survey": _MethodVariant("prgf_plus", without=("exploration",)),
    "prgf_plus, surrogate": _MethodVariant("prgf_plus", has_surrogate=True),
}
_ROUNDS = 3  # of `time_methods`, whose median counts
_GRADIENT_IMAGES = 32  # the usual number for `time_gradients`


def time_methods(
    number_images: int | None, max_queries: int, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Times `square` and each way of `prgf_plus`, on small and large random images.

    The methods take turns, for several rounds.

    Columns:
        side, norm, method: The size of the images, the threat, and the method with its way.
        ms a query: The median over the rounds of the time a query.
        against square: The median of that time over that of `square` in the same round.
    """
    for workload in _WORKLOADS:
        pair = _nearly_free_pair(workload.side, number_images or workload.images)
        budget = min(workload.queries, max_queries)
        for norm in ("l2", "linf"):
            timings: dict[str, list[float]] = {name: [] for name in _VARIANTS}
            for _ in range(_ROUNDS):
                for name, variant in _VARIANTS.items():
                    timings[name].append(_seconds_per_query(pair, variant, norm, budget, device))
            for name, seconds in timings.items():
                yield {
                    "side": workload.side,
                    "norm": norm,
                    "method": name,
                    "ms a query": 1000 * float(np.median(seconds)),
                    "against square": float(np.median(np.divide(seconds, timings["square"]))),
                }


def _nearly_free_pair(side: int, count: int) -> Pair:
    target = host_time.nearly_free_model(side)
    surrogate = host_time.nearly_free_model(side, weight_error=1.0)
    images = np.random.default_rng(0).integers(256, size=(count, side, side, 3), dtype=np.uint8)
    return Pair(target, surrogate, dataset_from_arrays(images))


def _seconds_per_query(
    pair: Pair, variant: _MethodVariant, norm: str, budget: int, device: DeviceOptions
) -> float:
    settings = Settings(
        method=variant.method, without=variant.without, norm=norm, max_queries=budget
    )
    surrogates = [pair.surrogate] if variant.has_surrogate else []
    job = job_for(pair.target, surrogates, pair.dataset, settings, checks=False)
    started = time.perf_counter()
    results = run_job(job, executor=LocalExecutor(device)).results
    seconds = time.perf_counter() - started
    return seconds / sum(result.queries for result in results)


def time_gradients(
    number_images: int | None, rounds: int, baseline: Path | None
) -> Iterator[BenchmarkRow]:
    """Times the white-box attack's own work on large random images, by running `host_time.py`.

    The checkouts take turns, and the figures are medians over the rounds.

    Columns:
        program: "this" checkout, or the "baseline".
        host's ms a gradient: The CPU time of the thread that runs the attacks.
        with the graph's: The wall time, which includes the work of TensorFlow's threads.
    """
    command = [sys.executable, "-P", host_time.__file__, str(number_images or _GRADIENT_IMAGES)]
    checkouts = checkouts_to_time(baseline)
    timings: dict[str, list[list[float]]] = {name: [] for name in checkouts}
    for _ in range(rounds):
        for name, checkout in checkouts.items():
            environment = environment_for(checkout)
            process = subprocess.run(command, capture_output=True, text=True, env=environment)
            if process.returncode:
                last_line = process.stderr.splitlines()[-1:]
                raise RunError(f"the audit of {checkout} failed: {last_line}")
            timings[name].append(json.loads(process.stdout))
    for name, milliseconds in timings.items():
        of_thread, of_wall = np.median(milliseconds, axis=0).tolist()
        yield {"program": name, "host's ms a gradient": of_thread, "with the graph's": of_wall}
