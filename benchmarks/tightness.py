"""Checks that plain PGD fools no image well within the distance that an audit reports for it.

An audit's distance is only an upper bound on an image's smallest ε. Each image that PGD fools much
nearer shows that the bound was loose. The PGD here shares no code with the audit's attack, and
follows the model's own gradient.
"""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import tensorflow as tf

from benchmarks.audits import RESNET_18, RESNET_50, time_white_box_audit
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.loading.load import load_model
from prgf_tf.data.sources import find_images
from prgf_tf.results.audit.records import AuditedImage
from prgf_tf.workflows.throughput import BenchmarkRow

_IMAGES = 100
_DISTANCE_SHARE = 0.8  # PGD's radius, as a share of the distance that the audit reports
_CANDIDATE_CLASSES = 3  # PGD aims at each of this many of the highest wrong classes
_PGD_STEPS = 20
_PGD_STEP_SIZE = 0.25  # in units of the radius
_IMAGES_AT_ONCE = 2  # a batch has a row for each candidate class of each, so few are enough


def check_tightness(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Audits ResNet-18 and ResNet-50 on ImageNet in ℓ∞, and tries to beat each distance by PGD.

    The row starts with the columns of `audits.time_white_box_audit`.

    Columns:
        attacked: The number of correctly classified images for which the audit gives a distance.
        fooled by PGD: On how many of them PGD succeeds well within it. This should be 0.
        which: The names of those images.
    """
    images = reference / "data" / "imagenet"
    for name in (RESNET_18, RESNET_50):
        audit, row = time_white_box_audit(name, images, number_images or _IMAGES, device)
        attacked = [result for result in audit.results if result.distance]
        fooled = fooled_nearer(load_model(name), images, attacked)
        yield row | {
            "attacked": len(attacked),
            "fooled by PGD": len(fooled),
            "which": " ".join(fooled),
        }


def fooled_nearer(model: Classifier, images: Path, results: Sequence[AuditedImage]) -> list[str]:
    """Returns the names of the images that PGD fools well within their reported ℓ∞ distance.

    Each result must have a distance, and must be of one of the `images`.
    """
    shape = model.shape_for((0, 0, 3))
    entries = {entry.name: entry for entry in find_images(images).entries}

    @tf.function(autograph=False)
    def logits_and_gradient_signs(
        points: tf.Tensor, class_weights: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        logits = model.symbolic_logits(points)
        return logits, tf.sign(tf.gradients(logits, points, class_weights)[0])

    fooled = []
    for start in range(0, len(results), _IMAGES_AT_ONCE):
        group = results[start : start + _IMAGES_AT_ONCE]
        samples = [entries[result.image].sample(shape, model.framing) for result in group]
        is_fooled = _pgd_towards_candidates(
            model,
            logits_and_gradient_signs,
            images=np.array([sample.pixels for sample in samples]),
            labels=np.array([result.label for result in group]),
            radii=_DISTANCE_SHARE * np.array([result.distance for result in group], float),
        )
        fooled += [group[index].image for index in np.flatnonzero(is_fooled).tolist()]
    return fooled


def _pgd_towards_candidates(
    model: Classifier,
    logits_and_gradient_signs: Callable[[np.ndarray, np.ndarray], tuple[tf.Tensor, tf.Tensor]],
    images: np.ndarray,
    labels: np.ndarray,
    radii: np.ndarray,
) -> np.ndarray:
    """Returns for each image whether PGD fools the model within its radius, by any wrong class.

    Each image is attacked once for each candidate class, on that class's margin over the label.
    """
    classes_by_rank = np.argsort(-model.logits(images))
    candidates = classes_by_rank[:, 1 : 1 + _CANDIDATE_CLASSES].ravel()

    # From here on, there is a row for each pair of an image and a candidate class.
    images = images.repeat(_CANDIDATE_CLASSES, axis=0)
    labels = labels.repeat(_CANDIDATE_CLASSES)
    radii = radii.repeat(_CANDIDATE_CLASSES).astype(np.float32).reshape(-1, 1, 1, 1)
    one_hot = np.eye(model.num_classes, dtype=np.float32)
    class_weights = one_hot[candidates] - one_hot[labels]

    points = images
    is_fooled = np.zeros(len(images), bool)
    for _ in range(_PGD_STEPS):
        logits, signs = map(np.asarray, logits_and_gradient_signs(points, class_weights))
        is_fooled |= logits.argmax(axis=1) != labels
        points = points + _PGD_STEP_SIZE * radii * signs
        points = points.clip(images - radii, images + radii).clip(0, 1)
    is_fooled |= model.logits(points).argmax(axis=1) != labels
    return np.any(is_fooled.reshape(-1, _CANDIDATE_CLASSES), axis=1)
