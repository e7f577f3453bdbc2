"""Times our attacks beside the same ones in the Adversarial Robustness Toolbox (ART).

Both sides call the same frozen graph of the target, so only the attacks' own code differs.
"""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from benchmarks.attacks import time_job
from benchmarks.floor import Floor, FloorSetting
from benchmarks.pairs import job_on_pair, load_pair, setup_of
from prgf_tf.attacks.catalogue import SCOUT
from prgf_tf.classifiers.batch_sizes import choose_sizes
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.core.errors import InputError
from prgf_tf.core.plan import GradientStrategy
from prgf_tf.core.threat import is_within
from prgf_tf.data.dataset import Sample
from prgf_tf.engine.executor import LocalExecutor
from prgf_tf.engine.job import Job
from prgf_tf.engine.settings import Settings
from prgf_tf.results.statistics import cost
from prgf_tf.workflows.attacking import run_job
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.auditing.plan import AuditPlan
from prgf_tf.workflows.throughput import BenchmarkRow

_SQUARE_ITERATIONS = 200  # each side also has one query for its starting point
_SQUARE_FIRST_SHARE = 0.3  # of the pixels, which ART's first squares cover
_HOPSKIPJUMP_IMAGES = 50
_HOPSKIPJUMP_QUERIES = 1000  # for each image
_APGD_ITERATIONS = 100
_APGD_EPSILONS = {"linf": 8 / 255, "l2": 0.5}  # the usual ones for CIFAR-10


def time_square(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Times our Square Attack and ART's in ℓ∞, on ResNet-56 and CIFAR-10.

    Columns:
        iterations: The most that each side may take on an image.
        our s, ART s: Each side's time for all images.
        our passes, ART passes: The images that each side has sent through the target.
        ART / ours: The ratio of the times.
    """
    attacks, estimators = _import_art()
    pair = load_pair("close", reference, number_images)
    settings = Settings(method="square", norm="linf", max_queries=_SQUARE_ITERATIONS + 1)
    job = job_on_pair(pair, settings)
    ours = time_job(job, device)

    classifier = estimators.BlackBoxClassifierNeuralNetwork(
        pair.target.logits,
        job.plan.shape,
        pair.target.num_classes,
        channels_first=False,
        clip_values=(0, 1),
    )
    attack = attacks.SquareAttack(
        classifier,
        max_iter=_SQUARE_ITERATIONS,
        eps=job.plan.epsilon,
        p_init=_SQUARE_FIRST_SHARE,
        verbose=False,
    )
    images, labels = _images_and_one_hot_labels(job)
    passes_before = pair.target.evaluations
    started = time.perf_counter()
    attack.generate(images, labels)
    art_seconds = time.perf_counter() - started
    yield {
        "iterations": _SQUARE_ITERATIONS,
        "our s": ours.seconds,
        "our passes": ours.work.passes,
        "ART s": art_seconds,
        "ART passes": pair.target.evaluations - passes_before,
        "ART / ours": art_seconds / ours.seconds,
    }


class _HopSkipJumpOutcome(NamedTuple):
    """Holds what one side has achieved on one image."""

    queries: int
    distance: float  # of the nearest adversarial example in ℓ2, or infinity without one


def time_hopskipjump(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Times our HopSkipJump and ART's in ℓ2, on ResNet-56 and CIFAR-10, with a row for each.

    Each side ends an image at its first example within ε, or when the budget is spent.

    Columns:
        side: "ours" or "ART".
        attacked: The number of images that the target classifies correctly.
        fooled: On how many of them the side has found an example within ε.
        cost, median: The mean and the median of the queries. A failure counts as the whole budget.
        s: The side's time for all images.
        s of the bare model: The least time that the target alone needs for that many queries.
    """
    _import_art()  # If it is missing, the case fails before our side has run.
    pair = load_pair("close", reference, number_images or _HOPSKIPJUMP_IMAGES)
    job = job_on_pair(pair, Settings(method="hopskipjump", max_queries=_HOPSKIPJUMP_QUERIES))

    started = time.perf_counter()
    run = run_job(job, executor=LocalExecutor(device))
    results = [result for result in run.results if result.attacked]
    ours = [
        _HopSkipJumpOutcome(cost(result, _HOPSKIPJUMP_QUERIES), result.fooled_at or np.inf)
        for result in results
    ]
    our_seconds = time.perf_counter() - started

    sizes = choose_sizes(job.plan, device, job.target.network)
    floor = Floor(pair.target, gradient=False, engine_setting=FloorSetting.of_engine(sizes))
    seconds_per_query = floor.measure_seconds_per_image()
    yield _hopskipjump_row("ours", job, ours, our_seconds, seconds_per_query)

    attacked = {result.image for result in results}
    np.random.seed(0)  # ART draws from NumPy's global generator.
    started = time.perf_counter()
    arts = [_art_hopskipjump(job, sample) for sample in job.samples() if sample.name in attacked]
    art_seconds = time.perf_counter() - started
    yield _hopskipjump_row("ART", job, arts, art_seconds, seconds_per_query)


def _art_hopskipjump(job: Job, sample: Sample) -> _HopSkipJumpOutcome:
    attacks, estimators = _import_art()
    decisions = _CountedDecisions(job, sample)
    classifier = estimators.BlackBoxClassifier(
        decisions, job.plan.shape, job.target.num_classes, clip_values=(0, 1)
    )
    with contextlib.suppress(_StopArtAttack):
        attacks.HopSkipJump(classifier, verbose=False).generate(np.array([sample.pixels]))
    return _HopSkipJumpOutcome(decisions.queries, decisions.nearest_distance)


class _StopArtAttack(Exception):
    """Ends ART's attack from within a query, at the point where ours would end."""


class _CountedDecisions:
    """Gives ART the target's decisions for one image, and counts them as our engine would.

    A query of the clean image is free. The attack is stopped at its first example within ε, or when
    the budget is spent.
    """

    def __init__(self, job: Job, sample: Sample) -> None:
        self._job = job
        self._sample = sample
        self.queries = 0
        self.nearest_distance = np.inf

    def __call__(self, batch: np.ndarray) -> np.ndarray:
        """Returns a one-hot row for each image of the batch."""
        decisions = self._job.target.logits(batch).argmax(axis=1)
        changes = (batch - self._sample.pixels).reshape(len(batch), -1)
        distances = np.linalg.norm(changes, axis=1).tolist()
        for decision, distance in zip(decisions, distances, strict=True):
            if distance > 0:
                self.queries += 1
            if decision != self._sample.label:
                self.nearest_distance = min(self.nearest_distance, distance)
            is_fooled = self.nearest_distance <= self._job.plan.epsilon
            if is_fooled or self.queries >= _HOPSKIPJUMP_QUERIES:
                raise _StopArtAttack
        return np.eye(self._job.target.num_classes)[decisions]


def _hopskipjump_row(
    side: str,
    job: Job,
    outcomes: list[_HopSkipJumpOutcome],
    seconds: float,
    seconds_per_query: float,
) -> BenchmarkRow:
    queries = np.array([outcome.queries for outcome in outcomes])
    return {
        "side": side,
        "attacked": len(outcomes),
        "fooled": sum(is_within(outcome.distance, job.plan.epsilon) for outcome in outcomes),
        "cost": float(queries.mean()),
        "median": float(np.median(queries)),
        "s": seconds,
        "s of the bare model": float(queries.sum() * seconds_per_query),
    }


def time_apgd(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Times the audit's white-box attack at one ε beside ART's APGD, on a robust ResNet-20.

    APGD runs on the cross-entropy from one random start. Our attack does not search for the
    smallest ε. There is a row for ℓ∞ and one for ℓ2.

    Columns:
        norm: The threat.
        iterations: The number of APGD's steps.
        we fooled, ART fooled: On how many correctly classified images each side has succeeded.
        our s, ART s: Each side's time for all images.
        ART / ours: The ratio of the times.
    """
    _import_art()  # If it is missing, the case fails before our side has run.
    pair = load_pair("robust", reference, number_images)
    for norm, epsilon in _APGD_EPSILONS.items():
        # This job never runs. It only supplies the model, the images and the threat.
        job = job_on_pair(pair, Settings(method="square", norm=norm, epsilon=epsilon))
        options = AuditOptions(norm=norm, epsilons=[epsilon])
        plan = AuditPlan(setup_of(job), options, why_black_box_only=None)
        white_box_job = plan.white_box_job(SCOUT, GradientStrategy(), [epsilon], without=["search"])
        ours = time_job(white_box_job, device)
        art_seconds, art_fooled = _art_apgd(job)
        yield {
            "norm": norm,
            "iterations": _APGD_ITERATIONS,
            "we fooled": ours.fooled,
            "ART fooled": art_fooled,
            "our s": ours.seconds,
            "ART s": art_seconds,
            "ART / ours": art_seconds / ours.seconds,
        }


def _art_apgd(job: Job) -> tuple[float, int]:
    """Returns the seconds that ART's APGD takes on the job's images, and how many it fools."""
    attacks, estimators = _import_art()
    target = job.target
    plan = job.plan
    images, one_hot_labels = _images_and_one_hot_labels(job)
    logits = tf.function(
        target.symbolic_logits, input_signature=[tf.TensorSpec([None, *plan.shape])]
    )
    classifier = estimators.TensorFlowV2Classifier(
        lambda batch, training=False: logits(batch),
        target.num_classes,
        plan.shape,
        clip_values=(0, 1),
    )
    attack = attacks.AutoProjectedGradientDescent(
        classifier,
        norm=2 if plan.threat.name == "l2" else np.inf,
        eps=plan.epsilon,
        eps_step=2 * plan.epsilon,  # APGD starts with steps as long as the ball is wide.
        max_iter=_APGD_ITERATIONS,
        nb_random_init=1,
        loss_type="cross_entropy",
        verbose=False,
    )
    np.random.seed(0)  # ART draws from NumPy's global generator.
    started = time.perf_counter()
    adversarial = attack.generate(images, one_hot_labels)
    seconds = time.perf_counter() - started

    labels = one_hot_labels.argmax(axis=1)
    was_correct = target.logits(images).argmax(axis=1) == labels
    is_correct = target.logits(adversarial).argmax(axis=1) == labels
    return seconds, int((was_correct & ~is_correct).sum())


def _images_and_one_hot_labels(job: Job) -> tuple[np.ndarray, np.ndarray]:
    """Returns arrays of the shapes [images, H, W, C] and [images, classes]."""
    samples = list(job.samples())
    images = np.array([sample.pixels for sample in samples])
    labels = [sample.label or 0 for sample in samples]
    return images, np.eye(job.target.num_classes, dtype=np.float32)[labels]


def _import_art() -> tuple[ModuleType, ModuleType]:
    """Returns ART's modules of attacks and of classifiers."""
    try:
        from art.attacks import evasion
        from art.estimators import classification
    except ImportError as error:
        raise InputError("this case needs ART: pip install '.[benchmark]'") from error
    return evasion, classification
