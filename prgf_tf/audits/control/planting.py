"""Images with an example within ε that is known to exist, found by the target's decisions alone.

Between an image and one that meets the goal lies a boundary. A point just before it is the planted
image, and a point just beyond it the known example.
"""

from dataclasses import replace

import numpy as np

from prgf_tf.audits.control.trials import Trials
from prgf_tf.core.ball import Ball
from prgf_tf.data.sample import Sample

_BEFORE, _BEYOND, _PRECISION = 0.7, 0.25, 0.04  # in units of ε


def planted_samples(trials: Trials, epsilon: float) -> list[Sample]:
    plan, lines = trials.plan, trials.lines
    if not lines.samples:
        return []
    right, wrong = lines.boundary(_PRECISION * epsilon)
    starts, examples = lines.at(right - _BEFORE * epsilon), lines.at(wrong + _BEYOND * epsilon)
    if plan.quantize:
        starts = np.rint(255 * starts) / np.float32(255)
        pairs = zip(examples, starts.reshape(-1, *plan.setup.shape), strict=True)
        examples = np.array([Ball(s, plan.threat, epsilon).round(e) for e, s in pairs])
    return [
        replace(lines.samples[index], pixels=starts[index].reshape(plan.setup.shape))
        for index in np.flatnonzero(lines.fool(examples) & ~lines.fool(starts))
    ]
