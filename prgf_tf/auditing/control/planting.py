"""Images with an example within ε that is known to exist, found by the target's decisions alone.

Between an image and one of another class lies a boundary. A point just before it is the planted
image, and a point just beyond it the known example.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from prgf_tf.auditing.control.trials import Trials
from prgf_tf.data.sample import Sample
from prgf_tf.quantize import round_into_ball
from prgf_tf.threat import Ball

_BEFORE, _BEYOND, _PRECISION = 0.7, 0.25, 0.04  # in units of ε
_MOST_HALVINGS = 24


def planted_samples(trials: Trials, epsilon: float) -> list[Sample]:
    plan, (samples, others) = trials.plan, _with_other_classes(trials)
    if not samples:
        return []
    norm = plan.options.norm
    clean = np.array([sample.pixels for sample in samples]).reshape(len(samples), -1)
    lines = np.reshape(others, clean.shape) - clean
    lengths = np.linalg.norm(lines, 2 if norm == "l2" else np.inf, axis=1).clip(1e-30)

    def at(distances: np.ndarray) -> np.ndarray:
        shares = (distances / lengths).clip(0, 1)[:, None]
        return (clean + shares * lines).astype(np.float32).clip(0, 1)

    def fool(points: np.ndarray) -> np.ndarray:
        decisions = trials.decide(list(points.reshape(-1, *plan.job.plan.shape)))
        return np.array([_fools(trials, *pair) for pair in zip(decisions, samples, strict=True)])

    right, wrong = 0 * lengths, lengths
    for _ in range(_MOST_HALVINGS):
        if (wrong - right).max() > _PRECISION * epsilon:
            middle = (right + wrong) / 2
            right, wrong = np.where(fool(at(middle)), [right, middle], [middle, wrong])
    starts, examples = at(right - _BEFORE * epsilon), at(wrong + _BEYOND * epsilon)
    if plan.job.plan.quantize:
        starts = np.rint(255 * starts) / np.float32(255)
        pairs = zip(examples, starts, strict=True)
        examples = np.array([round_into_ball(e, Ball(s, norm, epsilon)) for e, s in pairs])
    return [
        replace(samples[index], pixels=starts[index].reshape(plan.job.plan.shape))
        for index in np.flatnonzero(fool(examples) & ~fool(starts))
    ]


def _with_other_classes(trials: Trials) -> tuple[list[Sample], list[Any]]:
    """The control's images for which one of another class is at hand, and those."""
    known = [(sample.pixels, sample.label) for sample in trials.samples]
    if len({label for _, label in known}) == 1:
        more = [*trials.plan.job.examination.images, *trials.plan.job.examination.extremes]
        known += zip(more, trials.decide(more), strict=True)
    samples, others = [], []
    for index, sample in enumerate(trials.samples):
        if fitting := [image for image, label in known if _fools(trials, label, sample)]:
            samples.append(sample)
            others.append(fitting[index % len(fitting)])
    return samples, others


def _fools(trials: Trials, decision: int | None, sample: Sample) -> bool:
    return decision not in (None, sample.label, trials.plan.options.reject_class)
