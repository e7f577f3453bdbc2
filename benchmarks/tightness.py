"""Whether plain PGD fools any image well within the distance that an audit reports for it."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from benchmarks.audits import RESNET_18, RESNET_50, time_ladder
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.loading.load import load_model
from prgf_tf.data.sources import find_images
from prgf_tf.results.audit.records import AuditedImage

_SHARE = 0.8  # of the audit's distance
_RIVALS, _STEPS, _STEP_SIZE = 3, 20, 0.25  # the last is in units of the radius
_IMAGES_AT_ONCE = 2


def check_tightness(
    reference: Path, most: int | None, device: DeviceOptions
) -> Iterator[dict[str, Any]]:
    images = reference / "data" / "imagenet"
    for name in (RESNET_18, RESNET_50):
        audit, record = time_ladder(name, images, most or 100, device)
        attacked = [result for result in audit.results if result.distance]
        fooled = fooled_nearer(load_model(name), images, attacked)
        yield record | {
            "attacked": len(attacked),
            "fooled by PGD": len(fooled),
            "which": " ".join(fooled),
        }


def fooled_nearer(model: Classifier, images: Path, results: Sequence[AuditedImage]) -> list[str]:
    """It shares no code with the audit's attack, and follows the model's own gradient."""
    shape, entries = model.shape_for((0, 0, 3)), {e.name: e for e in find_images(images).entries}

    @tf.function(autograph=False)
    def ascend(points: tf.Tensor, weights: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        logits = model.symbolic_logits(points)
        return logits, tf.sign(tf.gradients(logits, points, weights)[0])

    fooled = []
    for start in range(0, len(results), _IMAGES_AT_ONCE):
        group = results[start : start + _IMAGES_AT_ONCE]
        clean = np.array(
            [entries[each.image].sample(shape, model.framing).pixels for each in group]
        )
        candidate_classes = np.argsort(-model.logits(clean))[:, 1 : 1 + _RIVALS].ravel()
        labels, radii = np.repeat([[each.label, each.distance] for each in group], _RIVALS, 0).T
        classes = np.arange(model.num_classes)
        weights = (classes == candidate_classes[:, None]).astype("f") - (classes == labels[:, None])
        points = clean = clean.repeat(_RIVALS, 0)
        radii, wins = (_SHARE * radii).astype("f").reshape(-1, 1, 1, 1), np.zeros(len(clean), bool)
        for _ in range(_STEPS):
            logits, signs = map(np.asarray, ascend(points, weights))
            wins |= logits.argmax(axis=1) != labels
            points = (
                (points + _STEP_SIZE * radii * signs).clip(clean - radii, clean + radii).clip(0, 1)
            )
        wins |= model.logits(points).argmax(axis=1) != labels
        fooled += [
            each.image
            for each, won in zip(group, wins.reshape(-1, _RIVALS), strict=True)
            if won.any()
        ]
    return fooled
