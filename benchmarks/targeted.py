"""Targeted audits: beside plain targeted PGD, and beside the time of an untargeted audit."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import tensorflow as tf

from benchmarks.audits import RESNET_18, WHITE_BOX_ALONE, Record, Request, measure
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.loading.load import load_model
from prgf_tf.data.sources import find_images

_CIFAR_CLASS, _EPSILON, _IMAGENET_CLASS = 2, 8 / 255, 207  # a bird; a golden retriever
_STEPS, _STEP_SIZE = 100, 0.25  # the second is in units of ε


def beside_pgd(reference: Path, most: int | None, device: DeviceOptions) -> Iterator[Record]:
    model = load_model(reference / "models" / "cifar10" / "robust_a.keras")
    images = reference / "data" / "cifar10"
    options = replace(WHITE_BOX_ALONE, epsilons=[_EPSILON], target_class=_CIFAR_CLASS)
    found = measure(Request(model, images, most or 100, options), device)
    results = found.audit.results
    entries = {entry.name: entry for entry in find_images(images).entries}
    clean = np.array([entries[result.image].read() for result in results]) / np.float32(255)
    yield {
        "images": len(results),
        "we force": sum(not result.is_robust_at(_EPSILON) for result in results),
        "PGD forces": int(forced_by_pgd(model, clean, _CIFAR_CLASS, _EPSILON).sum()),
        "our gradients an image": found.gradients,
        "reliable": found.audit.summary["reliable"],
    }


def forced_by_pgd(model: Classifier, clean: np.ndarray, aim: int, epsilon: float) -> np.ndarray:
    """On the cross-entropy. It shares no code with the audit's attack."""

    @tf.function(autograph=False)
    def ascend(points: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        logits = model.symbolic_logits(points)
        return logits, tf.sign(tf.gradients(tf.nn.log_softmax(logits)[:, aim], points)[0])

    points, forced = clean, np.zeros(len(clean), bool)
    for _ in range(_STEPS + 1):
        logits, signs = map(np.asarray, ascend(points))
        forced |= logits.argmax(axis=1) == aim
        points = (points + _STEP_SIZE * epsilon * signs).clip(clean - epsilon, clean + epsilon)
        points = points.clip(0, 1)
    return forced


def beside_untargeted(reference: Path, most: int | None, device: DeviceOptions) -> Iterator[Record]:
    for target_class in (None, _IMAGENET_CLASS):
        options = replace(WHITE_BOX_ALONE, target_class=target_class, sample="first")
        found = measure(
            Request(RESNET_18, reference / "data" / "imagenet", most or 20, options), device
        )
        summary = found.audit.summary
        yield {
            "target class": "any" if target_class is None else target_class,
            "robust % at 4/255": 100 * summary["curve"][-1]["robust_accuracy"],
            "median in 1/255": 255 * (summary["median_smallest_epsilon"] or math.inf),
            "reliable": summary["reliable"],
            "gradients an image": found.gradients,
            "s": found.seconds,
        }
