"""What the methods themselves cost a query, which bounds what a GPU or a fast server can give."""

import json
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import host_time
from benchmarks.pairs import job_for
from benchmarks.processes import checkouts, importing_from
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.core.errors import RunError
from prgf_tf.data.arrays import dataset_from_arrays
from prgf_tf.engine.executor import LocalExecutor
from prgf_tf.engine.settings import Settings
from prgf_tf.workflows.attacking import run_job

_SIZES = {32: (32, 300), 299: (4, 200)}  # by side: images, and queries for each
_ROUNDS, _GRADIENT_IMAGES = 3, 32
# The target decides which way `prgf_plus` goes, so each way is timed.
_VARIANTS: dict[str, dict[str, Any]] = {
    "square": {"method": "square"},
    "prgf_plus, gratings": {"method": "prgf_plus", "without": ["survey"]},
    "prgf_plus, survey": {"method": "prgf_plus", "without": ["exploration"]},
    "prgf_plus, surrogate": {"method": "prgf_plus"},
}


def time_methods(
    number_images: int | None, max_queries: int, device: DeviceOptions
) -> Iterator[dict[str, Any]]:
    for side, (count, budget) in _SIZES.items():
        target, surrogate = host_time.nearly_free(side, 0.0), host_time.nearly_free(side, 1.0)
        shape = number_images or count, side, side, 3
        dataset = dataset_from_arrays(
            np.random.default_rng(0).integers(256, size=shape, dtype="u1")
        )
        for norm in ("l2", "linf"):
            times: dict[str, list[float]] = {name: [] for name in _VARIANTS}
            for name in [*_VARIANTS] * _ROUNDS:
                settings = Settings(
                    norm=norm, max_queries=min(budget, max_queries), **_VARIANTS[name]
                )
                guides = [surrogate] if name.endswith("surrogate") else []
                job, started = (
                    job_for(target, guides, dataset, settings, False),
                    time.perf_counter(),
                )
                results = run_job(job, executor=LocalExecutor(device)).results
                times[name].append(
                    (time.perf_counter() - started) / sum(r.queries for r in results)
                )
            for name, seconds in times.items():
                yield {
                    "side": side,
                    "norm": norm,
                    "method": name,
                    "ms a query": 1000 * float(np.median(seconds)),
                    "against square": float(np.median(np.divide(seconds, times["square"]))),
                }


def time_gradients(
    number_images: int | None, rounds: int, baseline: Path | None
) -> Iterator[dict[str, Any]]:
    """The checkouts take turns."""
    command = [sys.executable, "-P", host_time.__file__, str(number_images or _GRADIENT_IMAGES)]
    times: dict[str, list[list[float]]] = defaultdict(list)
    for name, checkout in [*checkouts(baseline).items()] * rounds:
        done = subprocess.run(command, capture_output=True, text=True, env=importing_from(checkout))
        if done.returncode:
            raise RunError(f"the audit of {checkout} failed: {done.stderr.splitlines()[-1:]}")
        times[name].append(json.loads(done.stdout))
    for name, each in times.items():
        own, whole = np.median(each, axis=0).tolist()
        yield {"program": name, "host's ms a gradient": own, "with the graph's": whole}
