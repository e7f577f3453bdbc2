"""Measures how our score-based attacks fare against two defences that are aimed at such attacks.

Both defences wrap an ordinary model that is easy to fool. One adds noise to the input, and the
other returns misleading scores.
"""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.pairs import job_for, load_pair
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.loading.load import load_model
from prgf_tf.data.dataset import Dataset
from prgf_tf.engine.settings import Settings
from prgf_tf.workflows.attacking import run_job
from prgf_tf.workflows.throughput import BenchmarkRow

_LogitsFunction = Callable[[np.ndarray], np.ndarray]

_IMAGES = 40
_QUERIES = 500  # for each image
_SEEDS = 3  # the figures are means over this many runs
_CIFAR_SIDE = 32

_NOISE_DEVIATION = 0.02  # on the input, as in Qin et al. 2021
_BAND_WIDTH = 6  # in logits; a wider band misleads for longer, and distorts the scores more
_REVERSED_SLOPE = 0.9  # below 1, so that a shown margin stays in its band and keeps the decision


def attack_defences(reference: Path, number_images: int | None) -> Iterator[BenchmarkRow]:
    """Attacks a defended ResNet-20 on CIFAR-10, in ℓ∞ and without a surrogate.

    Columns:
        defence, method: What the row is of. Its figures are means over the seeds.
        attacked: The number of images that the defended model classifies correctly.
        successes: On how many of them the attack has fooled it.
        held_successes: How many of those hold in fresh draws. It is empty unless the defence is
            random.
    """
    pair = load_pair("close", reference, number_images or _IMAGES)
    resnet20 = pair.surrogate
    for name, defended in _defended_versions(resnet20).items():
        for method in ("square", "prgf_plus"):
            summaries = [_attack(defended, pair.dataset, method, seed) for seed in range(_SEEDS)]
            row: BenchmarkRow = {"defence": name, "method": method}
            for key in ("attacked", "successes", "held_successes"):
                values = [summary[key] for summary in summaries]
                row[key] = "" if None in values else float(np.mean(values))
            yield row


def _attack(
    defended: _LogitsFunction, dataset: Dataset, method: str, seed: int
) -> Mapping[str, Any]:
    """Runs one attack, and returns its summary."""
    settings = Settings(method=method, norm="linf", max_queries=_QUERIES, seed=seed)
    target = load_model(defended, image_size=_CIFAR_SIDE)
    return run_job(job_for(target, [], dataset, settings)).summary


def _defended_versions(model: Classifier) -> dict[str, _LogitsFunction]:
    """Returns the model behind each defence, by the name of the defence."""
    rng = np.random.default_rng(0)

    def noisy_logits(images: np.ndarray) -> np.ndarray:
        noise = rng.standard_normal(images.shape, np.float32)
        return model.logits(images + _NOISE_DEVIATION * noise)

    def misleading_logits(images: np.ndarray) -> np.ndarray:
        return with_misleading_scores(model.logits(images))

    return {"input noise": noisy_logits, "misleading scores": misleading_logits}


def with_misleading_scores(logits: np.ndarray) -> np.ndarray:
    """Returns logits with the same decisions, whose margins send an attacker the wrong way.

    This follows Chen et al. 2022. The range of the margin between the two highest classes is cut
    into bands. Within each band, the shown margin shrinks where the true one grows.
    """
    second, highest = np.sort(logits, axis=1)[:, -2:].T
    margin = highest - second
    band_middle = _BAND_WIDTH * (margin // _BAND_WIDTH + 0.5)
    shown_highest = second + band_middle - _REVERSED_SLOPE * (margin - band_middle)
    shown = np.array(logits)
    shown[np.arange(len(shown)), logits.argmax(axis=1)] = shown_highest
    return shown
