"""Images with an example within ε that is known to exist, found by the target's decisions alone.

Between an image and one that meets the goal lies a boundary. A point just before it is the planted
image, and a point just beyond it the known example.
"""

from dataclasses import replace

import numpy as np

from prgf_tf.core.ball import Ball
from prgf_tf.core.threat import on_grey_levels
from prgf_tf.data.dataset import Sample
from prgf_tf.workflows.auditing.control.gradient_tests import GradientTests
from prgf_tf.workflows.auditing.control.lines import Lines
from prgf_tf.workflows.auditing.plan import AuditPlan

_BEFORE, _BEYOND, _PRECISION = 0.7, 0.25, 0.04  # in units of ε
_FINE = 2.0**-10  # of a line
_CHANGES, _STEPS_BACK, _BEYOND_WHITE = 6, (8, 1), 4.0


def planted_samples(tests: GradientTests, plan: AuditPlan, epsilon: float) -> list[Sample]:
    """For the threat of `plan`. That of the `tests` may be another."""
    if not (lines := tests.lines).samples:
        return []
    if plan is not tests.plan:
        return _before_a_random_change(lines, plan, epsilon)
    right, wrong = lines.boundary(_PRECISION * epsilon)
    starts, examples = lines.at(right - _BEFORE * epsilon), lines.at(wrong + _BEYOND * epsilon)
    if plan.quantize:
        starts = on_grey_levels(starts)
        pairs = zip(examples, starts.reshape(-1, *plan.setup.shape), strict=True)
        examples = np.array([Ball(s, plan.threat, epsilon).round(e) for e, s in pairs])
    return [
        replace(lines.samples[index], pixels=starts[index].reshape(plan.setup.shape))
        for index in np.flatnonzero(lines.fool(examples) & ~lines.fool(starts))
    ]


def _before_a_random_change(lines: Lines, plan: AuditPlan, epsilon: float) -> list[Sample]:
    """For a threat that does not allow the line itself. Some random change that it does allow
    crosses the boundary, and the planted image is as far back as that one still does.
    """
    rng, shape = np.random.default_rng(0), plan.setup.shape
    region = plan.options.region

    def image_at(distances: np.ndarray) -> np.ndarray:
        return on_grey_levels(lines.at(distances)) if plan.quantize else lines.at(distances)

    def is_fooled(distances: np.ndarray, noise: np.ndarray) -> np.ndarray:
        balls = [Ball(s.reshape(shape), plan.threat, epsilon, region) for s in image_at(distances)]
        pairs = [(b, b.project_on_host(b.center + n)) for b, n in zip(balls, noise, strict=True)]
        return lines.fool(np.array([b.round(p) if plan.quantize else p for b, p in pairs]))

    right, _ = lines.boundary(_FINE * lines.lengths)
    furthest, best = right, np.zeros((len(right), plan.setup.dim), np.float32)
    for _ in range(_CHANGES):
        noise = _BEYOND_WHITE * rng.standard_normal(best.shape, np.float32)
        best = np.where(is_fooled(furthest, noise)[:, None], noise, best)
        for share in _STEPS_BACK:
            back = (furthest - share * (right - furthest + _FINE * lines.lengths)).clip(0)
            furthest = np.where(is_fooled(back, best) & best.any(axis=1), back, furthest)
    starts = image_at(furthest)
    return [
        replace(lines.samples[index], pixels=starts[index].reshape(shape))
        for index in np.flatnonzero(is_fooled(furthest, best) & ~lines.fool(starts))
    ]
