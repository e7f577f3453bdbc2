"""Two defences that are aimed at score-based attacks, around a model that is easy to fool."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.pairs import job_for, load_pair
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.loading.load import load_model
from prgf_tf.engine.settings import Settings
from prgf_tf.workflows.attacking import run_job

_IMAGES, _QUERIES, _SEEDS = 40, 500, 3
_NOISE = 0.02  # on the input (Qin et al. 2021)
_BAND, _SLOPE = 6, 0.9


def with_misleading_scores(logits: np.ndarray) -> np.ndarray:
    """After Chen et al. 2022: within each band, the margin shown falls where the true one rises."""
    second, first = np.sort(logits, axis=1)[:, -2:].T
    middle = _BAND * ((first - second) // _BAND + 0.5)
    shown = np.array(logits)
    shown[np.arange(len(shown)), logits.argmax(axis=1)] = (
        second + middle - _SLOPE * (first - second - middle)
    )
    return shown


def attack_defences(reference: Path, number_images: int | None) -> Iterator[dict[str, Any]]:
    pair = load_pair("close", reference, number_images or _IMAGES)
    for name, defended in _defended(pair.surrogate).items():
        for method in ("square", "prgf_plus"):
            summaries: list[Any] = []
            for seed in range(_SEEDS):
                settings = Settings(method=method, norm="linf", max_queries=_QUERIES, seed=seed)
                target = load_model(defended, image_size=32)
                summaries.append(run_job(job_for(target, [], pair.dataset, settings)).summary)
            record: dict[str, Any] = {"defence": name, "method": method}
            for key in ("attacked", "successes", "held_successes"):
                values = [summary[key] for summary in summaries]
                record[key] = "" if None in values else float(np.mean(values))
            yield record


def _defended(model: Classifier) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    rng = np.random.default_rng(0)
    return {
        "input noise": lambda x: model.logits(
            x + _NOISE * rng.standard_normal(x.shape, np.float32)
        ),
        "misleading scores": lambda x: with_misleading_scores(model.logits(x)),
    }
