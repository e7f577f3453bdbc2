"""Compares targeted audits with plain PGD for strength, and with untargeted audits for cost."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import tensorflow as tf

from benchmarks.audits import RESNET_18, WHITE_BOX_ONLY, AuditRequest, measure_audit
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.loading.load import load_model
from prgf_tf.data.sources import find_images
from prgf_tf.workflows.throughput import BenchmarkRow

_CIFAR_IMAGES = 100
_CIFAR_CLASS = 2  # a bird
_CIFAR_EPSILON = 8 / 255  # about what the robust model was trained against
_IMAGENET_IMAGES = 20
_IMAGENET_CLASS = 207  # a golden retriever

_PGD_STEPS = 100
_PGD_STEP_SIZE = 0.25  # in units of ε


def compare_with_pgd(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Compares a targeted white-box audit with targeted PGD in ℓ∞, on a robust CIFAR-10 model.

    Columns:
        images: The number of audited images, which PGD gets too.
        we force, PGD forces: On how many of them each side makes the model give the target class.
        our gradients an image: What the audit's gradient attacks took, without the control.
        reliable: Whether the audit trusts its own figures.
    """
    model = load_model(reference / "models" / "cifar10" / "robust_a.keras")
    folder = reference / "data" / "cifar10"
    options = replace(WHITE_BOX_ONLY, epsilons=[_CIFAR_EPSILON], target_class=_CIFAR_CLASS)
    request = AuditRequest(model, folder, number_images or _CIFAR_IMAGES, options)
    measured = measure_audit(request, device)

    results = measured.audit.results
    entries = {entry.name: entry for entry in find_images(folder).entries}
    images = np.array([entries[result.image].read() for result in results]) / np.float32(255)
    is_forced_by_pgd = _targeted_pgd(model, images, _CIFAR_CLASS, _CIFAR_EPSILON)
    yield {
        "images": len(results),
        "we force": sum(not result.is_robust_at(_CIFAR_EPSILON) for result in results),
        "PGD forces": int(is_forced_by_pgd.sum()),
        "our gradients an image": measured.gradients_per_image,
        "reliable": measured.audit.summary["reliable"],
    }


def _targeted_pgd(
    model: Classifier, images: np.ndarray, target_class: int, epsilon: float
) -> np.ndarray:
    """Returns for each image whether PGD on the cross-entropy reaches the class at any step.

    It shares no code with the audit's attack.
    """

    @tf.function(autograph=False)
    def logits_and_gradient_signs(points: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        logits = model.symbolic_logits(points)
        log_probabilities = tf.nn.log_softmax(logits)[:, target_class]
        return logits, tf.sign(tf.gradients(log_probabilities, points)[0])

    points = images
    is_forced = np.zeros(len(images), bool)
    for _ in range(_PGD_STEPS + 1):  # The extra pass judges the result of the last step.
        logits, signs = map(np.asarray, logits_and_gradient_signs(points))
        is_forced |= logits.argmax(axis=1) == target_class
        points = points + _PGD_STEP_SIZE * epsilon * signs
        points = points.clip(images - epsilon, images + epsilon).clip(0, 1)
    return is_forced


def compare_with_untargeted(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Runs an untargeted and a targeted white-box audit of ResNet-18, on ImageNet in ℓ∞.

    Columns:
        target class: The class that the attacker must reach, or "any" wrong one.
        robust % at 4/255: The robust accuracy at the largest of the default values of ε.
        median in 1/255: The median of the images' smallest ε, or infinity if the audit has none.
        reliable: Whether the audit trusts its own figures.
        gradients an image: What the gradient attacks took, without the control.
        s: The time of the whole audit.
    """
    images = reference / "data" / "imagenet"
    for target_class in (None, _IMAGENET_CLASS):
        options = replace(WHITE_BOX_ONLY, target_class=target_class, sample="first")
        request = AuditRequest(RESNET_18, images, number_images or _IMAGENET_IMAGES, options)
        measured = measure_audit(request, device)
        summary = measured.audit.summary
        yield {
            "target class": "any" if target_class is None else target_class,
            "robust % at 4/255": 100 * summary["curve"][-1]["robust_accuracy"],
            "median in 1/255": 255 * (summary["median_smallest_epsilon"] or math.inf),
            "reliable": summary["reliable"],
            "gradients an image": measured.gradients_per_image,
            "s": measured.seconds,
        }
