"""Auto-PGD (Croce and Hein 2020, algorithm 1): the audit's attacks with the target's gradient."""

import itertools
import math

import numpy as np

from prgf_tf.graphs import Array
from prgf_tf.methods import APGD_ITERATIONS, APGD_TARGETS
from prgf_tf.search.protocol import Ascended, Ascent, Asking, Problem, Step

_INERTIA = 0.25  # 1 - α
_RISING_SHARE = 0.75  # ρ


def apgd_ce(problem: Problem) -> Asking[None]:
    yield from _climb(problem, rival=Ascent.ANY_CLASS)


def apgd_targeted(problem: Problem) -> Asking[None]:
    """One run toward each of the classes that score highest on the clean image."""
    rivals = np.argsort(-problem.goal.leads(problem.start.logits), kind="stable")[:-1]
    for rank, rival in enumerate(rivals[:APGD_TARGETS].tolist()):
        yield from _climb(problem, rival, may_give_up=rank > 0)


def checkpoints(iterations: int) -> list[int]:
    """The iterations after which the step may be halved, and the last one."""
    percents, gap = [0], 22
    while percents[-1] + gap < 100:
        percents.append(percents[-1] + gap)
        gap = max(gap - 3, 6)
    return sorted({math.ceil(percent * iterations / 100) for percent in [*percents, 100]})


def _climb(problem: Problem, rival: int, may_give_up: bool = False) -> Asking[None]:
    """Most of the gain comes early, so a class that is not halfway at a checkpoint is too far."""
    step_size, was_halved = 2 * problem.ball.epsilon, False
    leads = [problem.goal.leads(problem.start.logits)[rival]]

    def evaluate(point: Array, previous: Array, inertia: float) -> Asking[Ascended]:
        answer = yield Ascent.of(problem, rival, point, previous, step_size, inertia)
        if may_give_up:
            leads.append(problem.goal.leads(answer.logits)[rival])
        if problem.goal.is_met(answer.logits):
            yield Step(point)  # the engine has the last word, since it may round the image
        return answer

    point = _random_start(problem)
    here = yield from evaluate(point, point, inertia=0)
    best, best_loss = point, here.loss
    for start, stop in itertools.pairwise(checkpoints(APGD_ITERATIONS)):
        rises, earlier_best = 0, best_loss
        for _ in range(start, stop):
            if here.is_flat:
                return
            previous, point, last_loss = point, here.following, here.loss
            here = yield from evaluate(point, previous, _INERTIA)
            rises += here.loss > last_loss
            if here.loss > best_loss:
                best, best_loss = point, here.loss
        if may_give_up and max(leads) < leads[0] / 2:
            return
        is_stuck = not was_halved and best_loss == earlier_best
        was_halved = rises < _RISING_SHARE * (stop - start) or is_stuck
        if was_halved and stop < APGD_ITERATIONS:
            step_size, point = step_size / 2, best
            here = yield from evaluate(point, point, _INERTIA)


def _random_start(problem: Problem) -> np.ndarray:
    ball, rng = problem.ball, problem.noise.host
    if ball.is_l2:
        offset = rng.standard_normal(ball.center.size, np.float32)
        offset /= np.linalg.norm(offset)
    else:
        offset = 2 * rng.random(ball.center.size, np.float32) - 1
    return ball.project_on_host(ball.center + ball.epsilon * offset)[None]
