"""The search: transfer attacks while they pay, then steps along the belief."""

import itertools

import numpy as np

from prgf_tf.attacks.plus.belief import Belief
from prgf_tf.attacks.plus.guides import LEADING_CLASSES, Guides
from prgf_tf.attacks.plus.sphere import Sphere, unit
from prgf_tf.attacks.protocol import Asking, Gradient, Problem, Step

_TRANSFER_ROUNDS, _TRANSFER_STEPS = 8, 16
_FIRST_TRANSFER_STEP, _MOMENTUM = 0.6, 0.7
_VIEWS = 3
_SOFTNESS = 0.7  # classes a few logits behind the rival still count
_FIRST_STEP, _SHORTEST_STEP, _LONGEST_STEP = 0.35, 0.12, 0.5
_GROWTH, _SHRINKAGE = 1.05, 0.92
_EXPLORATION = 0.6
_PATIENCE = 25  # failures in a row, after which a worse point is taken to get away
_LOW_TRUST, _RARE_REFRESH = 0.35, 6


def prgf_plus(problem: Problem) -> Asking[None]:
    return _Search(problem).run()


class _Search:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._goal, self._rng = problem, problem.goal, problem.noise.host
        self._without = problem.plan.settings.without
        self._sphere = Sphere(problem.ball)
        self._guides = Guides(problem, self._sphere.pixel_radius)
        self._belief = Belief(problem.plan.shape, problem.start.logits, self._rng)
        self._position = np.zeros_like(problem.ball.center)
        self._current = problem.start

    def run(self) -> Asking[None]:
        yield from self._guides.introduce()
        if "transfer" not in self._without:
            yield from self._transfer()
        yield from self._climb()

    def _transfer(self) -> Asking[None]:
        """Attacks the surrogates, aiming at the classes that the target now ranks highest."""

        def margin(points: np.ndarray) -> Gradient:
            return Gradient.of_goal(points, self._goal, self._current.logits, sharpness=1.0)

        # Several surrogates average out what a single one needs more views for.
        steps = max(6, round(_TRANSFER_STEPS / self._guides.count**0.5))
        for _ in range(_TRANSFER_ROUNDS):
            position, momentum = self._position, np.zeros_like(self._position)
            for step in range(steps):
                gradients = yield from self._guides.gradients(
                    self._sphere.image(position), 1, margin
                )
                momentum = _MOMENTUM * momentum + unit(gradients[0].sum(axis=0))
                length = _FIRST_TRANSFER_STEP * (1 - 0.7 * step / steps)
                position = self._sphere.move(position, momentum, length)
            improved = yield from self._query(position, judge=True)
            if not improved or self._guides.trust.max() < _LOW_TRUST:
                return

    def _climb(self) -> Asking[None]:
        """Every query is both a step and a probe."""
        length, failures = _FIRST_STEP, 0
        for step in itertools.count():
            weights, trust = self._class_weights(), float(self._guides.trust.max())
            consults = trust >= _LOW_TRUST or step % _RARE_REFRESH == 0
            if consults:
                prior = yield from self._consult(weights)
            # The less the surrogates help, or the longer they fail to, the wider the search.
            breadth = 0.02 + 3 * (1 - trust) ** 4 + min(step / 150, 2) ** 2
            breadth *= "smooth" not in self._without
            mean, error = self._belief.infer(
                weights, prior, trust, breadth, "memory" not in self._without
            )
            exploration = _EXPLORATION * ((failures > 0) + (1 - trust) ** 2)
            exploration *= "exploration" not in self._without
            mean, error = (self._sphere.tangent(self._position, each) for each in (mean, error))
            position = self._sphere.move(self._position, mean + exploration * error, length)
            moved = yield from self._query(position, judge=consults, force=failures >= _PATIENCE)
            failures = 0 if moved else failures + 1
            length *= _GROWTH if moved else _SHRINKAGE
            length = min(max(length, _SHORTEST_STEP), _LONGEST_STEP)

    def _class_weights(self) -> np.ndarray:
        """The margin as a linear function of the logits, near the current point."""
        leads = _SOFTNESS * self._goal.leads(self._current.logits)
        weights = np.exp(leads - leads.max())
        weights /= weights.sum()
        weights[self._goal.anchor] = -1
        return self._goal.sign * weights

    def _consult(self, weights: np.ndarray) -> Asking[np.ndarray]:
        """Adds fresh surrogate gradients to the belief, and returns the margin's."""
        is_leading = np.argsort(np.argsort(-self._current.logits)) < LEADING_CLASSES
        random_weights = self._rng.standard_normal(len(weights)) * (abs(weights) + 0.1 * is_leading)
        rows = np.array([weights] * _VIEWS + [random_weights])
        gradients = yield from self._guides.gradients(
            self._sphere.image(self._position),
            len(rows),
            lambda points: Gradient.linear(points, rows),
        )
        self._belief.add_gradients(gradients.reshape(-1, gradients.shape[2]))
        return unit(gradients[:_VIEWS].sum(axis=(0, 1)))

    def _query(self, position: np.ndarray, judge: bool, force: bool = False) -> Asking[bool]:
        """Moves there unless it is worse; a tie moves, so that a plateau can be crossed."""
        evaluation = yield Step(self._sphere.image(position)[None])
        image = np.asarray(evaluation.point)[0]
        moved = force or evaluation.loss >= self._current.loss
        self._belief.add_query(self._sphere.offset(image), evaluation.logits, moved)
        if moved:
            self._position, self._current = position, evaluation
        if judge:
            yield from self._guides.judge(image, evaluation.logits)
        return moved
