"""What the methods themselves cost a query, which bounds what a GPU or a fast server can give."""

import time
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.data.arrays import dataset_from_arrays
from prgf_tf.engine.local import LocalExecutor
from prgf_tf.loading.load import load_model
from prgf_tf.runs.attacking import run_job
from prgf_tf.runs.job import plan_job
from prgf_tf.settings import Settings

_SIZES = {32: (32, 300), 299: (4, 200)}  # by side: images, and queries for each
_ROUNDS = 3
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
        target, surrogate = _nearly_free(side, 0.0), _nearly_free(side, 1.0)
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
                    plan_job(target, guides, dataset, settings, False),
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


def _nearly_free(side: int, error: float) -> Classifier:
    """A linear model of 8 by 8 of the pixels, which no attack can fool."""
    dense = keras.layers.Dense(10)
    picker = keras.layers.Resizing(8, 8, interpolation="nearest")
    model = keras.Sequential([keras.Input((side, side, 3)), picker, keras.layers.Flatten(), dense])
    shared, own = np.random.default_rng(0).normal(size=(2, 192, 10))
    dense.set_weights([0.02 * (shared + error * own), 30 * np.eye(10)[0]])
    return load_model(model)
