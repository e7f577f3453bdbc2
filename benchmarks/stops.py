"""Audits that the clock stops early, on a linear model whose true curve has a closed form."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.loading.load import load_model
from prgf_tf.workflows.api import audit

_SHAPE, _CLASSES, _IMAGES = (16, 16, 3), 5, 400
_LADDER = [k / 255 for k in (0.25, 0.5, 1, 2)]
_STOPS_A_ROUND, _SHARES_OF_TIME = 20, (0.05, 0.25)


def check_stops(rounds: int, most: int | None) -> Iterator[dict[str, Any]]:
    """The images are sorted by class, and within it from easy to hard. Each stop has a seed."""
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(np.prod(_SHAPE), _CLASSES)).astype(np.float32)
    images = rng.uniform(0.25, 0.75, (most or _IMAGES, *_SHAPE)).astype(np.float32)
    labels, radii = _labels_and_radii(images, weights)
    order = np.lexsort((radii, labels))
    model = load_model(
        lambda batch: (tf.reshape(batch, [-1, len(weights)]) - 0.5) @ weights,
        image_size=_SHAPE[0],
    )

    def summary(seed: int, limit: float | None) -> dict[str, Any]:
        with warnings.catch_warnings(action="ignore"):
            return audit(
                model,
                images[order],
                labels[order],
                epsilons=_LADDER,
                black_box=False,
                number_images=len(images),
                seed=seed,
                time_limit=limit,
            ).summary

    started = time.perf_counter()
    whole = summary(0, None)
    limits = (time.perf_counter() - started) * rng.uniform(
        *_SHARES_OF_TIME, rounds * _STOPS_A_ROUND
    )
    stops = [each for each in map(summary, range(len(limits)), limits) if each["images"]]
    for index, epsilon in enumerate(_LADDER):
        truth = float(np.mean(radii > epsilon))
        rungs = [stop["curve"][index] for stop in stops]
        intervals = [rung["robust_accuracy_interval"] for rung in rungs]
        yield {
            "epsilon in 1/255": 255 * epsilon,
            "true %": 100 * truth,
            "unbroken %": 100 * whole["curve"][index]["robust_accuracy"],
            "stops with a figure": len(stops),
            "their median images": float(np.median([stop["images"] for stop in stops])),
            "their mean %": 100 * float(np.mean([rung["robust_accuracy"] for rung in rungs])),
            "% that cover": 100 * float(np.mean([low <= truth <= high for low, high in intervals])),
        }


def _labels_and_radii(images: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A class's gap, over the ℓ1 length of its boundary's normal, is its distance in ℓ∞."""
    logits = (images.reshape(len(images), -1) - 0.5) @ weights.astype(np.float64)
    labels = logits.argmax(axis=1)
    lengths = np.abs(weights[:, :, None] - weights[:, None]).sum(axis=0)[labels]
    gaps = logits.max(axis=1, keepdims=True) - logits
    return labels, np.where(lengths > 0, gaps / np.maximum(lengths, 1e-30), np.inf).min(axis=1)
