"""What the audit's control asks of one image."""

from typing import Any

import numpy as np

from prgf_tf.attacks.white_box.nearest import find_roughly
from prgf_tf.attacks.white_box.oracle import Sight
from prgf_tf.attacks.white_box.rivals import Rivals
from prgf_tf.attacks.white_box.scout import clean_leads
from prgf_tf.core.requests import Asking, Problem

_STEPS, _PARTS = 8, 3


def trial(problem: Problem) -> Asking[dict[str, Any]]:
    """How near an example the gradient leads to."""
    sight = Sight(problem)
    leads = yield from clean_leads(sight)
    yield from find_roughly(sight, Rivals.of(sight, leads, np.array([leads.argmax()])))
    return {}


def glance(problem: Problem) -> Asking[dict[str, Any]]:
    """The gradient at the clean image."""
    sight = Sight(problem)
    rival = np.array([problem.goal.rival(problem.start.logits)])
    look = yield from sight.look(sight.center[None], rival, np.array(sight.settings.rungs))
    return {"gradient": look.gradients[0]}


def prediction(problem: Problem) -> Asking[dict[str, Any]]:
    """For random steps of size ε, the change of a lead as the gradient predicts it, and as it is.

    The gradient is read at several points along a step, since a sound network bends within one.
    """
    sight = Sight(problem)
    (epsilon,) = sight.settings.rungs
    rival = int((yield from clean_leads(sight)).argmax())
    places = np.array([*(np.arange(_PARTS) + 0.5) / _PARTS, 1], np.float32)[:, None]
    rivals, radii = np.full(len(places), rival), np.full(len(places), epsilon)
    predicted, real = [], []
    for _ in range(_STEPS):
        step = (sight.center + _random_step(sight, epsilon)).clip(0, 1) - sight.center
        look = yield from sight.look(sight.center + places * step, rivals, radii)
        predicted.append(float(look.gradients[:-1].mean(axis=0) @ step))
        real.append(_followed_lead(sight, look.leads[-1], look.logits[-1], rival))
    return {"predicted": predicted, "real": real}


def own_step(problem: Problem) -> Asking[dict[str, Any]]:
    """The same for the gradient's own step of size ε, from the opposite point to it."""
    sight = Sight(problem)
    rival = int((yield from clean_leads(sight)).argmax())
    rivals, radii = np.full(2, rival), np.repeat(sight.settings.rungs, 2)
    (gradient,) = (yield from sight.look(sight.center[None], rivals[:1], radii[:1])).gradients
    ends = sight.step(np.tile(sight.center, (2, 1)), np.stack([gradient, -gradient]), radii, radii)
    look = yield from sight.look(ends, rivals, radii)
    ahead, behind = (
        _followed_lead(sight, *row, rival) for row in zip(look.leads, look.logits, strict=True)
    )
    return {
        "predicted": float(gradient @ (look.points[0] - look.points[1])),
        "real": ahead - behind,
    }


def _followed_lead(sight: Sight, leads: np.ndarray, logits: np.ndarray, rival: int) -> float:
    """What the gradient is of; but a twin's gradient must predict the target."""
    if sight.way.twin:
        return float(logits[rival] - logits[list(sight.problem.goal.guards)].max())
    if not sight.way.ignores_top:
        return float(leads[rival])
    others = np.logaddexp.reduce(np.delete(leads, rival))
    return float(leads[rival] - others if np.isfinite(others) else logits[rival])


def _random_step(sight: Sight, epsilon: float) -> np.ndarray:
    """Of unequal parts, since equal ones could keep time with a ripple in the model."""
    (step,) = sight.offsets(np.array([epsilon]))
    return step if sight.is_l2 else (step + np.float32(epsilon) * np.sign(step)) / 2
