"""The search along the surrogates' gradients: transfer attacks, then steps within their span."""

import numpy as np

from prgf_tf.attacks.scores.plus.guides import LEADING_CLASSES, Guides
from prgf_tf.attacks.scores.plus.span import SpanBelief
from prgf_tf.attacks.scores.plus.sphere import Sphere, unit
from prgf_tf.search.protocol import Asking, Gradient, Problem, Step

_TRANSFER_ROUNDS, _TRANSFER_STEPS = 8, 16
_FIRST_ROUNDS_STEP, _LATER_ROUNDS_STEP, _MOMENTUM = 0.6, 0.24, 0.3
_VIEWS = 3
_SOFTNESS = 1.5  # classes a logit or two behind the rival still count
_FIRST_STEP, _SHORTEST_STEP, _LONGEST_STEP = 0.35, 0.12, 0.5
_GROWTH, _SHRINKAGE = 1.05, 0.92
_EXPLORATION = 0.6
_LOW_TRUST = 0.35
# A stage ends when so many queries have gained less than this share of what is missing.
_TRANSFER_PACE, _PACE = (3, 0.05), (25, 0.15)
_HOPELESS = 0.05  # the same share, for all queries so far


class GuidedSearch:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._goal, self._rng = problem, problem.goal, problem.noise.host
        self._without = problem.plan.settings.without
        self._sphere = Sphere(problem.ball)
        self.guides = Guides(problem, self._sphere.pixel_radius)
        self._belief = SpanBelief(problem.plan.dim, problem.start.logits, self._rng)
        self._position = np.zeros_like(problem.ball.center)
        self.current = problem.start
        self._margins = [float(self._goal.margin(problem.start.logits))]
        self.queries = 0

    def run(self) -> Asking[None]:
        """Returns when the surrogates no longer pay."""
        yield from self.guides.introduce()
        if "transfer" not in self._without:
            yield from self._transfer()
        yield from self._climb()

    def _transfer(self) -> Asking[None]:
        """Attacks the surrogates, aiming at the classes that the target now ranks highest."""

        def margin(points: np.ndarray) -> Gradient:
            if self.queries:  # the class that is easiest for the surrogates has not transferred
                return Gradient.linear(points, self._class_weights())
            offsets = self._goal.listed(self.current.logits)
            return Gradient.of_goal(points, self._goal, offsets, sharpness=1.0)

        # Several surrogates average out what a single one needs more views for.
        steps = max(6, round(_TRANSFER_STEPS / self.guides.count**0.5))
        for _ in range(_TRANSFER_ROUNDS):
            position, momentum = self._position, np.zeros_like(self._position)
            first = _LATER_ROUNDS_STEP if self.queries else _FIRST_ROUNDS_STEP
            for step in range(steps):
                gradients = yield from self.guides.gradients(
                    self._sphere.image(position), 1, margin
                )
                momentum = _MOMENTUM * momentum + unit(gradients[0].sum(axis=0))
                length = first * (1 - 0.7 * step / steps)
                position = self._sphere.move(position, momentum, length)
            yield from self._query(position)
            if not self._pays(*_TRANSFER_PACE):
                return

    def _climb(self) -> Asking[None]:
        """Every query is both a step and a probe."""
        length, failures = _FIRST_STEP, 0
        while self._pays(*_PACE):
            weights, trust = self._class_weights(), float(self.guides.trust.max())
            prior = yield from self._consult(weights)
            mean, error = self._belief.infer(weights, prior, trust, "memory" not in self._without)
            exploration = _EXPLORATION * ((failures > 0) + (1 - trust) ** 2)
            exploration *= "exploration" not in self._without
            mean, error = (self._sphere.tangent(self._position, each) for each in (mean, error))
            position = self._sphere.move(self._position, mean + exploration * error, length)
            moved = yield from self._query(position)
            failures = 0 if moved else failures + 1
            length *= _GROWTH if moved else _SHRINKAGE
            length = min(max(length, _SHORTEST_STEP), _LONGEST_STEP)

    def _pays(self, queries: int, pace: float) -> bool:
        gained, missing = self._margins[-1] - self._margins[0], -self._margins[-1]
        is_hopeless = self.queries > 1 and gained < _HOPELESS * missing
        if is_hopeless or self.guides.trust.max() < _LOW_TRUST:
            return False
        if len(self._margins) <= queries:
            return True
        return self._margins[-1] - self._margins[-1 - queries] > pace * missing

    def _class_weights(self) -> np.ndarray:
        """The margin as a linear function of the logits, near the current point."""
        leads = _SOFTNESS * self._goal.leads(self.current.logits)
        weights = np.exp(leads - leads.max())
        weights /= weights.sum()
        weights[self._goal.anchor] = -1
        return self._goal.sign * weights

    def _consult(self, weights: np.ndarray) -> Asking[np.ndarray]:
        """Adds fresh surrogate gradients to the belief, and returns the margin's."""
        is_leading = np.argsort(np.argsort(-self.current.logits)) < LEADING_CLASSES
        random_weights = self._rng.standard_normal(len(weights)) * (abs(weights) + 0.1 * is_leading)
        rows = np.array([weights] * _VIEWS + [random_weights])
        gradients = yield from self.guides.gradients(
            self._sphere.image(self._position),
            len(rows),
            lambda points: Gradient.linear(points, rows),
        )
        self._belief.add_gradients(gradients.reshape(-1, gradients.shape[2]))
        return unit(gradients[:_VIEWS].sum(axis=(0, 1)))

    def _query(self, position: np.ndarray) -> Asking[bool]:
        """Moves there unless it is worse; a tie moves, so that a plateau can be crossed."""
        evaluation = yield Step(self._sphere.image(position)[None])
        image = np.asarray(evaluation.point)[0]
        moved = evaluation.loss >= self.current.loss
        self._belief.add_query(self._sphere.offset(image), evaluation.logits, moved)
        if moved:
            self._position, self.current = position, evaluation
        self.queries += 1
        self._margins.append(float(self._goal.margin(self.current.logits)))
        yield from self.guides.judge(image, evaluation.logits)
        return moved
