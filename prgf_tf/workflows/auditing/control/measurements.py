"""What the control measures on one image. The engine serves each like an attack."""

from typing import Any

import numpy as np

from prgf_tf.attacks.white_box.candidates import CandidateClasses
from prgf_tf.attacks.white_box.oracle import GradientOracle, clean_class_margins
from prgf_tf.attacks.white_box.smallest_epsilon import search_roughly
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking

_STEPS, _PARTS = 8, 3


def trial(problem: Problem, enough: float) -> Asking[dict[str, Any]]:
    """How near an example the gradient leads to."""
    oracle = GradientOracle(problem)
    class_margins = yield from clean_class_margins(oracle)
    yield from search_roughly(
        oracle,
        CandidateClasses.of(oracle, class_margins, np.array([class_margins.argmax()])),
        enough,
    )
    return {}


def glance(problem: Problem) -> Asking[dict[str, Any]]:
    """The gradient at the clean image."""
    oracle = GradientOracle(problem)
    candidate_class = oracle.class_margins_in(problem.start.logits[None]).argmax(axis=1)
    sample = yield from oracle.sample(
        oracle.center[None], candidate_class, np.array(oracle.epsilons)
    )
    return {"gradient": sample.gradients[0]}


def prediction(problem: Problem) -> Asking[dict[str, Any]]:
    """For random steps of size ε, the change of a lead as the gradient predicts it, and as it is.

    The gradient is read at several points along a step, since a sound network bends within one.
    """
    oracle = GradientOracle(problem)
    (epsilon,) = oracle.epsilons
    candidate_class = int((yield from clean_class_margins(oracle)).argmax())
    places = np.array([*(np.arange(_PARTS) + 0.5) / _PARTS, 1], np.float32)[:, None]
    candidate_classes, radii = np.full(len(places), candidate_class), np.full(len(places), epsilon)
    predicted, real = [], []
    for _ in range(_STEPS):
        step = (oracle.center + _random_step(oracle, epsilon)).clip(0, 1) - oracle.center
        sample = yield from oracle.sample(oracle.center + places * step, candidate_classes, radii)
        predicted.append(float(sample.gradients[:-1].mean(axis=0) @ step))
        real.append(
            _followed_lead(oracle, sample.class_margins[-1], sample.logits[-1], candidate_class)
        )
    return {"predicted": predicted, "real": real}


def linear_prediction(problem: Problem) -> Asking[dict[str, Any]]:
    """The same by the clean image's gradient alone, which holds only where the model is linear."""
    oracle = GradientOracle(problem)
    candidate_class = int((yield from clean_class_margins(oracle)).argmax())
    sample = yield from oracle.sample(
        oracle.center[None], np.array([candidate_class]), np.array(oracle.epsilons)
    )
    steps = np.array([_random_step(oracle, *oracle.epsilons) for _ in range(_STEPS)])
    ends = (oracle.center + steps).clip(0, 1)
    real = (yield from oracle.class_margins_at(ends))[:, candidate_class]
    return {"predicted": (ends - oracle.center) @ sample.gradients[0], "real": real}


def own_step(problem: Problem) -> Asking[dict[str, Any]]:
    """The same for the gradient's own step of size ε, from the opposite point to it."""
    oracle = GradientOracle(problem)
    candidate_class = int((yield from clean_class_margins(oracle)).argmax())
    candidate_classes, radii = np.full(2, candidate_class), np.repeat(oracle.epsilons, 2)
    (gradient,) = (
        yield from oracle.sample(oracle.center[None], candidate_classes[:1], radii[:1])
    ).gradients
    ends = oracle.ball.ascend_on_host(
        np.tile(oracle.center, (2, 1)), np.stack([gradient, -gradient]), radii, radii
    )
    sample = yield from oracle.sample(ends, candidate_classes, radii)
    ahead, behind = (
        _followed_lead(oracle, *row, candidate_class)
        for row in zip(sample.class_margins, sample.logits, strict=True)
    )
    return {
        "predicted": float(gradient @ (sample.points[0] - sample.points[1])),
        "real": ahead - behind,
    }


def _followed_lead(
    oracle: GradientOracle, class_margins: np.ndarray, logits: np.ndarray, candidate_class: int
) -> float:
    """What the gradient is of; but a twin's gradient must predict the target."""
    if oracle.strategy.twin:
        return float(logits[candidate_class] - logits[oracle.correct_classes].max())
    if not oracle.strategy.ignores_top:
        return float(class_margins[candidate_class])
    others = np.logaddexp.reduce(np.delete(class_margins, candidate_class))
    return float(
        class_margins[candidate_class] - others if np.isfinite(others) else logits[candidate_class]
    )


def _random_step(oracle: GradientOracle, epsilon: float) -> np.ndarray:
    """Of unequal parts, since equal ones could keep time with a ripple in the model."""
    (step,) = oracle.random_offsets(np.array([epsilon]))
    return (step + np.float32(epsilon) * oracle.ball.steepest(step)) / 2
