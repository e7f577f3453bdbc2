"""Whether a job may resume from the results that a folder already has."""

import json
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from prgf_tf.checks.identity import are_same_answers
from prgf_tf.core.errors import InputError
from prgf_tf.engine.local import LocalExecutor
from prgf_tf.reports.result import Result
from prgf_tf.runs.diagnostics import cosine
from prgf_tf.runs.driver import results_of
from prgf_tf.runs.earlier_run import EarlierRun
from prgf_tf.runs.job import Job
from prgf_tf.runs.migration import upgraded

_CONTENT_KEYS = ("images", "fitting_images", "labels", "model_weights", "surrogate_weights")
_OF_TARGET = "model", "model_weights", "number_images", "images", "labels"
_SAME_PATH = 0.9  # cosine of two perturbations; last bits keep a path closer than this


class DifferentRun(InputError):
    def __init__(self, folder: Path, reason: str) -> None:
        super().__init__(
            f"--output_dir: {folder} holds a different run ({reason}). "
            "Choose another folder, or add --overwrite"
        )
        self.reason = reason


def resumed(job: Job, earlier: EarlierRun) -> Job:
    """`job` as the folder's run had it, though it may go on to more images than that.

    Raises `DifferentRun` where they are not the same.
    """
    job = with_same_settings(job, earlier)
    if earlier.answers is None:
        reason = _doubt_without_answers(job, earlier)
    else:
        reason = next(
            _other_answers(job.with_fewer_images(earlier.began_with), earlier.answers), None
        )
    if reason:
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
    if probe := earlier.identity.get("traits", {}).get(
        "probe"
    ):  # measured, and so not quite the same each time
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
    earlier = upgraded(earlier, today, job)
    for key, value in today.items():
        if key in earlier and earlier[key] != value:
            yield _describe_difference(job, key, earlier, value)


def _describe_difference(job: Job, key: str, earlier: dict[str, Any], value: Any) -> str:
    if correction := _correction(job, key, earlier, value):
        return correction
    if key in _CONTENT_KEYS:
        return f"other {key.replace('_', ' ')}"
    return f"{key} was {earlier[key]} and is now {value}"


def _correction(job: Job, key: str, earlier: dict[str, Any], value: Any) -> str | None:
    """The reason, where the same command has come to mean something else."""
    plan, old = job.plan, earlier[key]
    settings, name = plan.settings, plan.attack.name
    if key == "method_revision" and earlier.get("method") == name:
        if name == "grid":
            return "it is of an earlier grid search, which skipped points that may fool the model"
        return f"it is of an earlier {name}, which searched in another way"
    if key == "number_images":
        return f"number_images was {old} and is now {value}, and a folder can only grow"
    if key == "own_code":
        return "the code of its threat or goal has changed"
    is_alike = (earlier.get("method"), earlier.get("epsilon")) == (name, plan.epsilon)
    if key == "step_size" and is_alike and not settings.step_size:
        return (
            f"its step was {old:.4g}, and the default of {name}, which keeps the "
            f"preset's ratio to --epsilon, is {value:.4g}; --step_size={old} resumes it"
        )
    if key == "loss" and is_alike and not settings.loss:
        return f"its loss was {old}, and the default is {value}; --loss={old} resumes it"
    if key == "sigma" and plan.traits.probe:
        return f"its probes had sigma {old:.4g}, which this target drowns; now it is {value:.4g}"
    if key.endswith("_weights"):
        models = [job.target] if key == "model_weights" else job.surrogates
        before, now = ([each] if key == "model_weights" else each for each in (old, value))
        for model, (weights, card), (new_weights, _) in zip(models, before, now, strict=False):
            inner, was_assumed = model.inner or model, "input_range" not in card
            says_so = inner.range_is_inferred or inner.network.is_declared
            if says_so and was_assumed and weights == new_weights:
                return f"{model.name} now gets the range that it rescales or declares, not [0, 1]"
    return None


def _other_answers(job: Job, answers: list[np.ndarray]) -> Iterator[str]:
    models = job.target, *job.surrogates
    for model, before, now in zip(models, answers, job.witnesses(), strict=True):
        answered = now.scores[:, : before.shape[1]]  # the folder may have kept fewer images
        forms = [answered]
        if (model.inner or model).network.gives_logits:  # it may have been read as probabilities
            forms.append(softmax(answered, -1) if answered.shape[-1] > 1 else expit(answered))
        if not any(are_same_answers(before, scores, model) for scores in forms):
            role = "model" if model is job.target else "surrogate"
            yield f"other {role} weights: {model.name} answers differently than it did"


def _doubt_without_answers(job: Job, earlier: EarlierRun) -> str | None:
    """A folder without recorded answers: its own results must come out again."""
    if all(model.network.hashes_weights for model in (job.target, *job.surrogates)):
        return None
    pairs = list(_saved_images(earlier))
    if not pairs:
        return None
    job.target.network.reseed([0])
    changed = [job.target.logits(image[None]).argmax() != r.prediction for r, image in pairs]
    if np.mean(changed) > (0.75 if job.plan.traits.answers_at_random else 0):
        return f"other model weights: {job.target.name} classifies its saved images differently"
    # A failure says most about the model, and of the successes, a long one.
    result, image = max(pairs, key=lambda pair: pair[0].queries)
    if job.plan.traits.noisy or _comes_out_again(job, result, image):
        return None
    return f"other weights, it seems: the attack on {result.image} takes another path now"


def _saved_images(earlier: EarlierRun) -> Iterator[tuple[Result, np.ndarray]]:
    for result in (result for result in earlier.results if result.attacked):
        try:
            yield result, np.load(earlier.folder / f"{result.output}.npy", mmap_mode="r")
        except (OSError, ValueError):
            continue


def _comes_out_again(job: Job, result: Result, image: np.ndarray) -> bool:
    tasks = map(job.task, job.samples(skip=set(job.images) - {result.image}))
    (again,) = results_of(LocalExecutor(), job.work(), tasks)
    if again.status != result.status or again.adversarial is None or again.clean is None:
        return False
    return np.array_equal(again.adversarial, image) or (
        cosine(again.adversarial - again.clean, image - again.clean) > _SAME_PATH
    )
