"""Checks that an audit that is stopped early still gives fair figures and honest intervals.

The model is linear, so each image's true distance to the decision boundary has a closed form.
"""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.loading.load import load_model
from prgf_tf.workflows.api import audit
from prgf_tf.workflows.throughput import BenchmarkRow

_SHAPE = (16, 16, 3)
_CLASSES = 5
_IMAGES = 400
_PIXEL_RANGE = (0.25, 0.75)  # far from 0 and 1, where clipping would spoil the closed form
_EPSILONS = [levels / 255 for levels in (0.25, 0.5, 1, 2)]
_STOPS_PER_ROUND = 20
_TIME_SHARE_RANGE = (0.05, 0.25)  # a time limit is such a share of the unbroken audit's time


def check_early_stops(rounds: int, number_images: int | None) -> Iterator[BenchmarkRow]:
    """Stops many white-box audits at random times, and sets their figures beside the truth.

    The images are sorted by class, and within it from easy to hard, so an audit that took them in
    their order would be biased. Each stopped audit has its own seed. There is a row for each ε.

    Columns:
        epsilon in 1/255: The ε, in ℓ∞.
        true %, unbroken %: The robust accuracy by the closed form, and by an audit without a limit.
        stops with a figure: The number of stopped audits that had finished any images.
        their median images: How many images those had finished.
        their mean %: The mean of their robust accuracies, which should be near the truth.
        % that cover: The share of their confidence intervals that hold the truth.
    """
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(np.prod(_SHAPE), _CLASSES)).astype(np.float32)
    images = rng.uniform(*_PIXEL_RANGE, (number_images or _IMAGES, *_SHAPE)).astype(np.float32)
    labels, distances = _true_labels_and_distances(images, weights)
    order = np.lexsort((distances, labels))
    images = images[order]
    labels = labels[order]
    model = load_model(
        lambda batch: (tf.reshape(batch, [-1, len(weights)]) - 0.5) @ weights,
        image_size=_SHAPE[0],
    )

    started = time.perf_counter()
    unbroken = _audit_summary(model, images, labels, seed=0, time_limit=None)
    unbroken_seconds = time.perf_counter() - started

    time_limits = unbroken_seconds * rng.uniform(*_TIME_SHARE_RANGE, rounds * _STOPS_PER_ROUND)
    stopped = []
    for seed, time_limit in enumerate(time_limits):
        summary = _audit_summary(model, images, labels, seed, time_limit)
        if summary["images"]:
            stopped.append(summary)

    for index, epsilon in enumerate(_EPSILONS):
        truth = float(np.mean(distances > epsilon))
        points = [summary["curve"][index] for summary in stopped]
        intervals = [point["robust_accuracy_interval"] for point in points]
        yield {
            "epsilon in 1/255": 255 * epsilon,
            "true %": 100 * truth,
            "unbroken %": 100 * unbroken["curve"][index]["robust_accuracy"],
            "stops with a figure": len(stopped),
            "their median images": float(np.median([summary["images"] for summary in stopped])),
            "their mean %": 100 * float(np.mean([point["robust_accuracy"] for point in points])),
            "% that cover": 100 * float(np.mean([low <= truth <= high for low, high in intervals])),
        }


def _audit_summary(
    model: Classifier, images: np.ndarray, labels: np.ndarray, seed: int, time_limit: float | None
) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        return audit(
            model,
            images,
            labels,
            epsilons=_EPSILONS,
            black_box=False,
            number_images=len(images),
            seed=seed,
            time_limit=time_limit,
        ).summary


def _true_labels_and_distances(
    images: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the linear model's class for each image, and its ℓ∞ distance to any other class.

    The distance to a class is the gap between the two logits, divided by the ℓ1 norm of the
    difference of the two classes' weights. `weights` has the shape [values of an image, classes].
    """
    logits = (images.reshape(len(images), -1) - 0.5) @ weights.astype(np.float64)
    labels = logits.argmax(axis=1)
    gaps = logits.max(axis=1, keepdims=True) - logits
    norms_between_classes = np.abs(weights[:, :, None] - weights[:, None]).sum(axis=0)
    norms = norms_between_classes[labels]
    # The norm is 0 for the image's own class, which is no candidate.
    distances = np.divide(gaps, norms, out=np.full_like(gaps, np.inf), where=norms > 0)
    return labels, distances.min(axis=1)
