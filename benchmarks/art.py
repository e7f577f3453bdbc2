"""Our attacks beside the Adversarial Robustness Toolbox's. Both get the same frozen graph."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import numpy as np
import tensorflow as tf

from benchmarks.attacks import Record, job_on, time_job
from benchmarks.floor import Floor, Setting
from benchmarks.pairs import Pair, load_pair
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
from prgf_tf.engine.setup import Setup
from prgf_tf.results.statistics import cost
from prgf_tf.workflows.attacking import run_job
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.auditing.plan import AuditPlan

_SQUARE_ITERATIONS, _APGD_ITERATIONS = 200, 100
_LABEL_IMAGES, _LABEL_QUERIES = 50, 1000


def time_square(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[Record]:
    attacks, estimators = _art()
    pair = load_pair("close", reference, number_images)
    job = job_on(pair, Settings(method="square", norm="linf", max_queries=_SQUARE_ITERATIONS + 1))
    ours = time_job(job, device)
    classifier = estimators.BlackBoxClassifierNeuralNetwork(
        pair.target.logits,
        job.plan.shape,
        pair.target.num_classes,
        channels_first=False,
        clip_values=(0, 1),
    )
    theirs = attacks.SquareAttack(
        classifier, max_iter=_SQUARE_ITERATIONS, eps=job.plan.epsilon, p_init=0.3, verbose=False
    )
    images, labels = _arrays(job)
    started, before = time.perf_counter(), pair.target.evaluations
    theirs.generate(images, labels)
    their_seconds = time.perf_counter() - started
    yield {
        "iterations": _SQUARE_ITERATIONS,
        "our s": ours.seconds,
        "our passes": ours.work.passes,
        "ART s": their_seconds,
        "ART passes": pair.target.evaluations - before,
        "ART / ours": their_seconds / ours.seconds,
    }


def time_hopskipjump(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[Record]:
    """Each side ends an image at its first example in the ball, or when the budget is spent."""
    attacks, estimators = _art()
    pair = load_pair("close", reference, number_images or _LABEL_IMAGES)
    job = job_on(pair, Settings(method="hopskipjump", max_queries=_LABEL_QUERIES))
    started = time.perf_counter()
    results = [r for r in run_job(job, executor=LocalExecutor(device)).results if r.attacked]
    ours = [(cost(r, _LABEL_QUERIES), r.fooled_at or np.inf) for r in results]
    seconds, sizes = (
        time.perf_counter() - started,
        choose_sizes(job.plan, device, job.target.network),
    )
    seconds_per_query = Floor(
        pair.target, False, Setting(sizes.scores.largest, sizes.threads, sizes.xla)
    ).seconds_per_query()
    yield _label_record("ours", job, ours, seconds, seconds_per_query)

    np.random.seed(0)
    started, theirs, attacked = time.perf_counter(), [], {result.image for result in results}
    for sample in (each for each in job.samples() if each.name in attacked):
        referee = _Referee(job, sample)
        classifier = estimators.BlackBoxClassifier(
            referee, job.plan.shape, pair.target.num_classes, clip_values=(0, 1)
        )
        with contextlib.suppress(_Over):
            attacks.HopSkipJump(classifier, verbose=False).generate(np.array([sample.pixels]))
        theirs.append((referee.queries, referee.nearest))
    yield _label_record("ART", job, theirs, time.perf_counter() - started, seconds_per_query)


class _Over(Exception):
    pass


class _Referee:
    """The target's decisions, counted as our engine counts them: the clean image is free."""

    def __init__(self, job: Job, sample: Sample) -> None:
        self._job, self._sample, self.queries, self.nearest = job, sample, 0, np.inf

    def __call__(self, batch: np.ndarray) -> np.ndarray:
        classes = self._job.target.logits(batch).argmax(axis=1)
        distances = np.linalg.norm((batch - self._sample.pixels).reshape(len(batch), -1), axis=1)
        for decision, distance in zip(classes, distances.tolist(), strict=True):
            self.queries += distance > 0
            if decision != self._sample.label:
                self.nearest = min(self.nearest, distance)
            if self.queries >= _LABEL_QUERIES or self.nearest <= self._job.plan.epsilon:
                raise _Over
        return np.eye(self._job.target.num_classes)[classes]


def _label_record(
    side: str, job: Job, outcomes: list[tuple[int, float]], seconds: float, seconds_per_query: float
) -> Record:
    queries, distances = np.transpose(outcomes)
    return {
        "side": side,
        "attacked": len(outcomes),
        "fooled": sum(is_within(distance, job.plan.epsilon) for distance in distances.tolist()),
        "cost": float(queries.mean()),
        "median": float(np.median(queries)),
        "s": seconds,
        "s of the bare model": float(queries.sum() * seconds_per_query),
    }


def time_apgd(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[Record]:
    """Their cross-entropy run from one random start, beside the audit's attack on one rung."""
    _art()
    pair = load_pair("robust", reference, number_images)
    for norm, epsilon in (("linf", 8 / 255), ("l2", 0.5)):
        job = job_on(pair, Settings(method="square", norm=norm, epsilon=epsilon))
        setup = Setup(**{key: value for key, value in vars(job).items() if key != "plan"})
        plan = AuditPlan(setup, AuditOptions(norm=norm, epsilons=[epsilon]), None)
        rung = plan.white_box_job(SCOUT, GradientStrategy(), [epsilon], ["search"])
        ours = time_job(rung, device)
        their_seconds, their_fooled = _their_apgd(pair, job)
        yield {
            "norm": norm,
            "iterations": _APGD_ITERATIONS,
            "we fooled": ours.fooled,
            "ART fooled": their_fooled,
            "our s": ours.seconds,
            "ART s": their_seconds,
            "ART / ours": their_seconds / ours.seconds,
        }


def _their_apgd(pair: Pair, job: Job) -> tuple[float, int]:
    attacks, estimators = _art()
    (images, labels), plan = _arrays(job), job.plan
    logits = tf.function(
        pair.target.symbolic_logits, input_signature=[tf.TensorSpec([None, *plan.shape])]
    )
    classifier = estimators.TensorFlowV2Classifier(
        lambda batch, training=False: logits(batch),
        pair.target.num_classes,
        plan.shape,
        clip_values=(0, 1),
    )
    attack = attacks.AutoProjectedGradientDescent(
        classifier,
        norm=2 if plan.threat.name == "l2" else np.inf,
        eps=plan.epsilon,
        eps_step=2 * plan.epsilon,
        max_iter=_APGD_ITERATIONS,
        nb_random_init=1,
        loss_type="cross_entropy",
        verbose=False,
    )
    np.random.seed(0)
    started = time.perf_counter()
    adversarial = attack.generate(images, labels)
    seconds = time.perf_counter() - started
    before, after = (
        pair.target.logits(batch).argmax(axis=1) == labels.argmax(axis=1)
        for batch in (images, adversarial)
    )
    return seconds, int((before & ~after).sum())


def _arrays(job: Job) -> tuple[np.ndarray, np.ndarray]:
    """The images, and their labels as one-hot rows."""
    samples = list(job.samples())
    labels = np.eye(job.target.num_classes, dtype=np.float32)[[s.label or 0 for s in samples]]
    return np.array([sample.pixels for sample in samples]), labels


def _art() -> tuple[ModuleType, ModuleType]:
    try:
        from art.attacks import evasion
        from art.estimators import classification
    except ImportError as error:
        raise InputError("this case needs ART: pip install '.[benchmark]'") from error
    return evasion, classification
