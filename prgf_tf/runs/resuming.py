"""Whether a job may resume from the results that a folder already has."""

import json
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from prgf_tf.checks.identity import are_same_answers
from prgf_tf.reports.saved_run import ANSWERS
from prgf_tf.runs.earlier_run import DifferentRun, EarlierRun
from prgf_tf.runs.job import Job

_CONTENT_KEYS = ("images", "fitting_images", "labels", "model_weights", "surrogate_weights")
_OF_TARGET = "model", "model_weights", "number_images", "images", "labels"


def resumed(job: Job, earlier: EarlierRun) -> Job:
    """`job` as the folder's run had it, though it may go on to more images than that.

    Raises `DifferentRun` where they are not the same.
    """
    job = with_same_settings(job, earlier)
    if earlier.answers is not None:
        for reason in _other_answers(job.with_fewer_images(earlier.began_with), earlier.answers):
            raise DifferentRun(earlier.folder, reason)
    elif not all(model.network.hashes_weights for model in (job.target, *job.surrogates)):
        reason = f"the file {ANSWERS}, by which its models are known, is missing or damaged"
        raise DifferentRun(earlier.folder, reason)
    return job


def require_same_target(job: Job, earlier: EarlierRun) -> None:
    """Raises `DifferentRun` if that run, of whatever attack, had another target or other images."""
    job = replace(job, surrogates=[])
    identity = {key: value for key, value in earlier.identity.items() if key in _OF_TARGET}
    as_then = job.with_fewer_images(identity.get("number_images"))
    today = json.loads(json.dumps(as_then.identity()))
    reasons = [
        _describe_difference(as_then, key, earlier.identity, today[key])
        for key in identity
        if key in today and identity[key] != today[key]
    ]
    if not reasons and earlier.answers is not None:
        reasons += _other_answers(job.with_fewer_images(earlier.began_with), earlier.answers[:1])
    if reasons:
        raise DifferentRun(earlier.folder, "; ".join(reasons))


def with_same_settings(job: Job, earlier: EarlierRun) -> Job:
    """Returns `job` with the earlier run's probe length, or raises `DifferentRun`.

    That length is measured, and so is not quite the same each time.
    """
    if probe := earlier.identity.get("traits", {}).get("probe"):
        traits = replace(job.traits, probe=probe)
        sigma = job.plan.settings.sigma or probe * math.sqrt(job.dim)
        job = replace(job, traits=traits, plan=replace(job.plan, traits=traits, sigma=sigma))
    as_then = job.with_fewer_images(earlier.identity.get("number_images"))
    if differences := list(_differences(as_then, earlier.identity)):
        raise DifferentRun(earlier.folder, "; ".join(differences))
    return job


def _differences(job: Job, earlier: dict[str, Any]) -> Iterator[str]:
    if not earlier:
        yield "its settings are not recorded"
    today = json.loads(json.dumps(job.identity()))
    for key, value in today.items():
        if key in earlier and earlier[key] != value:
            yield _describe_difference(job, key, earlier, value)


def _describe_difference(job: Job, key: str, earlier: dict[str, Any], value: Any) -> str:
    name = job.plan.attack.name
    if key == "method_revision" and earlier["method"] == name:
        return f"it is of an earlier {name}, which searched in another way"
    if key == "own_code":
        return "the code of its threat or goal has changed"
    if key in _CONTENT_KEYS:
        return f"other {key.replace('_', ' ')}"
    difference = f"{key} was {earlier[key]} and is now {value}"
    return f"{difference}, and a folder can only grow" if key == "number_images" else difference


def _other_answers(job: Job, answers: list[np.ndarray]) -> Iterator[str]:
    models = job.target, *job.surrogates
    for model, before, now in zip(models, answers, job.witnesses(), strict=True):
        if not are_same_answers(before, now.scores, model):
            role = "model" if model is job.target else "surrogate"
            yield f"other {role} weights: {model.name} answers differently than it did"
