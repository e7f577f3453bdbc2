"""Defines what the control measures of a gradient, on one image at a time.

Each measurement is a generator that the engine runs like a white-box attack with a single ε, and
what it returns becomes the `details` of the image's result. All of them follow the margin of the
*candidate class*, the class that is closest to fooling the target on the clean image.
"""

from typing import Any

import numpy as np

from prgf_tf.attacks.white_box.candidates import CandidateClasses
from prgf_tf.attacks.white_box.oracle import GradientOracle, clean_class_margins
from prgf_tf.attacks.white_box.smallest_epsilon import search_roughly
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking

# An image's predicted and real changes are compared over so many random steps.
_RANDOM_STEPS = 8
# A step is cut into so many parts, each with a gradient of its own, as a network bends within it.
_PARTS_PER_STEP = 3


def nearest_example(problem: Problem, enough: float) -> Asking[dict[str, Any]]:
    """Searches briefly for a near example, by the gradient alone. One within `enough` ends it.

    There are no details, since the result itself has the example's distance.
    """
    oracle = GradientOracle(problem)
    class_margins = yield from clean_class_margins(oracle)
    candidate = CandidateClasses.of(oracle, class_margins, np.array([class_margins.argmax()]))
    yield from search_roughly(oracle, candidate, enough)
    return {}


def clean_gradient(problem: Problem) -> Asking[dict[str, Any]]:
    """Returns the flattened "gradient" of the margin at the clean image."""
    oracle = GradientOracle(problem)
    candidates = oracle.class_margins_in(problem.start.logits[None]).argmax(axis=1)
    sample = yield from oracle.sample(oracle.center[None], candidates, np.array(oracle.epsilons))
    return {"gradient": sample.gradients[0]}


def predict_random_steps(problem: Problem) -> Asking[dict[str, Any]]:
    """Takes random steps of size ε, and returns what the gradient predicts for each, and the truth.

    "predicted" has the change of the margin, by the mean of the gradients along the step. "real"
    has the margin at the step's end. The clean margin is not subtracted from that, as a constant
    does not alter the correlation of the two.
    """
    oracle = GradientOracle(problem)
    (epsilon,) = oracle.epsilons
    candidate = yield from _candidate_class(oracle)

    # A step is sampled in the middle of each part for the gradients, and at its end for the margin.
    midpoints = (np.arange(_PARTS_PER_STEP) + 0.5) / _PARTS_PER_STEP
    shares = np.array([*midpoints, 1], np.float32)[:, None]
    candidates = np.full(len(shares), candidate)
    radii = np.full(len(shares), epsilon)

    predicted, real = [], []
    for _ in range(_RANDOM_STEPS):
        step = (oracle.center + _random_step(oracle, epsilon)).clip(0, 1) - oracle.center
        sample = yield from oracle.sample(oracle.center + shares * step, candidates, radii)
        mean_gradient = sample.gradients[:-1].mean(axis=0)
        predicted.append(float(mean_gradient @ step))
        real.append(_tested_margin(oracle, sample.class_margins[-1], sample.logits[-1], candidate))
    return {"predicted": predicted, "real": real}


def predict_random_steps_linearly(problem: Problem) -> Asking[dict[str, Any]]:
    """Does what `predict_random_steps` does, but predicts by the clean image's gradient alone.

    That takes only one gradient, and holds only where the model is about linear within ε.
    """
    oracle = GradientOracle(problem)
    (epsilon,) = oracle.epsilons
    candidate = yield from _candidate_class(oracle)
    clean = yield from oracle.sample(
        oracle.center[None], np.array([candidate]), np.array([epsilon])
    )
    steps = np.array([_random_step(oracle, epsilon) for _ in range(_RANDOM_STEPS)])
    ends = (oracle.center + steps).clip(0, 1)
    class_margins = yield from oracle.class_margins_at(ends)
    return {
        "predicted": (ends - oracle.center) @ clean.gradients[0],
        "real": class_margins[:, candidate],
    }


def predict_gradient_step(problem: Problem) -> Asking[dict[str, Any]]:
    """Returns the "predicted" and the "real" gain in margin of the gradient's own step of size ε.

    The gain is measured from the end of a step against the gradient to the end of one along it.
    """
    oracle = GradientOracle(problem)
    candidate = yield from _candidate_class(oracle)
    candidates = np.full(2, candidate)
    radii = np.repeat(oracle.epsilons, 2)

    clean = yield from oracle.sample(oracle.center[None], candidates[:1], radii[:1])
    (gradient,) = clean.gradients
    starts = np.tile(oracle.center, (2, 1))
    ends = oracle.ball.ascend_on_host(starts, np.stack([gradient, -gradient]), radii, radii)

    sample = yield from oracle.sample(ends, candidates, radii)
    margin_along = _tested_margin(oracle, sample.class_margins[0], sample.logits[0], candidate)
    margin_against = _tested_margin(oracle, sample.class_margins[1], sample.logits[1], candidate)
    return {
        "predicted": float(gradient @ (sample.points[0] - sample.points[1])),
        "real": margin_along - margin_against,
    }


def _candidate_class(oracle: GradientOracle) -> Asking[int]:
    class_margins = yield from clean_class_margins(oracle)
    return int(class_margins.argmax())


def _tested_margin(
    oracle: GradientOracle, class_margins: np.ndarray, logits: np.ndarray, candidate: int
) -> float:
    """Returns the margin at one point that the gradient has to predict.

    That is the quantity which the strategy differentiates, but a twin's gradient must predict the
    target. `class_margins` are of the scores that the strategy follows, and `logits` the target's.
    """
    if oracle.strategy.twin:
        return float(logits[candidate] - logits[oracle.correct_classes].max())
    if not oracle.strategy.ignores_top:
        return float(class_margins[candidate])
    # Without the top score, the candidate competes with the other wrong classes, if there are any.
    of_others = np.logaddexp.reduce(np.delete(class_margins, candidate))
    if np.isfinite(of_others):
        return float(class_margins[candidate] - of_others)
    return float(logits[candidate])


def _random_step(oracle: GradientOracle, epsilon: float) -> np.ndarray:
    """Returns a flattened step halfway between a random offset and the longest step along it.

    The longest step alone would change all values by the same amount in ℓ∞, which could keep time
    with a ripple in the model.
    """
    (offset,) = oracle.random_offsets(np.array([epsilon]))
    return (offset + np.float32(epsilon) * oracle.ball.steepest(offset)) / 2
