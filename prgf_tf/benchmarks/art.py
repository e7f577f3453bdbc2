"""Our attacks beside the Adversarial Robustness Toolbox's. Both get the same frozen graph."""

import time
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import numpy as np
import tensorflow as tf

from prgf_tf.attacks.white_box.settings import Way
from prgf_tf.auditing.options import AuditOptions
from prgf_tf.auditing.plan import AuditPlan
from prgf_tf.benchmarks.attacks import Record, job_on, time_job
from prgf_tf.benchmarks.pairs import Pair, load_pair
from prgf_tf.device import DeviceOptions
from prgf_tf.engine.job import Job
from prgf_tf.errors import InputError
from prgf_tf.settings import Settings

_SQUARE_ITERATIONS, _APGD_ITERATIONS = 200, 100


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


def time_apgd(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[Record]:
    """Their cross-entropy run from one random start, beside the audit's attack on one rung."""
    _art()
    pair = load_pair("robust", reference, number_images)
    for norm, epsilon in (("linf", 8 / 255), ("l2", 0.5)):
        options = AuditOptions(norm=norm, epsilons=[epsilon])
        job = job_on(pair, options.for_checks())
        rung = AuditPlan.of(job, options).white_box_job("scout", Way(), [epsilon], ["search"])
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
        norm=2 if plan.settings.norm == "l2" else np.inf,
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
        raise InputError(
            "the square and apgd cases need ART: pip install '.[benchmark]'"
        ) from error
    return evasion, classification
