"""The search along the surrogates' gradients: transfer attacks, then steps within their span."""

from collections.abc import Callable
from functools import partial

import numpy as np

from prgf_tf.attacks.scores.plus.span import SpanBelief
from prgf_tf.priors.guides import Guides
from prgf_tf.search.protocol import Asking, Evaluation, Gradient, Problem, Step
from prgf_tf.search.sphere import Sphere, unit
from prgf_tf.settings import is_large

_TRANSFER_ROUNDS, _TRANSFER_STEPS = 8, 16
_FIRST_ROUNDS_STEP, _LATER_ROUNDS_STEP = 0.6, 0.24
_LARGE_STEPS = 12, 6  # in the first round and in later ones; more gain too little for their time
_RIVALS, _RIVAL_STEPS = 16, 6
_VIEWS = 3
_FIRST_STEP, _SHORTEST_STEP, _LONGEST_STEP = 0.35, 0.12, 0.5
_GROWTH, _SHRINKAGE = 1.05, 0.92
_EXPLORATION = 0.6
_LOW_TRUST = 0.35
# A stage ends when so many queries have gained less than this share of what is missing.
_TRANSFER_PACE, _PACE = (3, 0.05), (25, 0.15)
_HOPELESS = 0.05  # the same share, for all queries so far

_Attempt = tuple[np.ndarray, Evaluation]  # a position, and the target's answer there


class GuidedSearch:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._goal, self._rng = problem, problem.goal, problem.noise.host
        self._without, self._is_large = problem.plan.settings.without, is_large(problem.plan.shape)
        self._sphere = Sphere(problem.ball)
        self.guides = Guides(problem)
        self._belief = SpanBelief(problem.plan.dim, problem.start.logits, self._rng)
        self.position = np.zeros_like(problem.ball.center)
        self.current = problem.start
        self._margins = [float(self._goal.margin(problem.start.logits))]
        self.queries = 0

    def run(self) -> Asking[None]:
        """Returns when the surrogates no longer pay."""
        yield from self.guides.introduce()
        if "transfer" not in self._without:
            yield from self._transfer()
        if not self._is_large:  # on a large one, four gradients a query take too long
            yield from self._climb()
            return
        if self.guides.uses_views and "twin" not in self._without:
            yield from self._try_as_twin()
        if self._goal.sign > 0 and not (self.is_hopeless or "rivals" in self._without):
            yield from self._try_rivals()

    def _transfer(self) -> Asking[None]:
        """Attacks the surrogates, aiming at the classes that the target now ranks highest."""
        # Several surrogates average out what a single one needs more views for.
        steps = max(6, round(_TRANSFER_STEPS / self.guides.count**0.5))
        for _ in range(_TRANSFER_ROUNDS):
            length = _LATER_ROUNDS_STEP if self.queries else _FIRST_ROUNDS_STEP
            count = _LARGE_STEPS[bool(self.queries)] if self._is_large else steps
            position = yield from self.guides.ascend(
                self._sphere, self.position, self._aim, count, length
            )
            yield from self._query(position)
            if not self._pays(*_TRANSFER_PACE):
                return

    def _aim(self, points: np.ndarray) -> Gradient:
        if self.queries:  # the class that is easiest for the surrogates has not transferred
            return Gradient.linear(points, self.guides.margin_weights(self.current.logits))
        offsets = self._goal.listed(self.current.logits)
        return Gradient.of_goal(points, self._goal, offsets, sharpness=1.0)

    def _try_as_twin(self) -> Asking[None]:
        """Views blur the gradient of a surrogate that is all but the target, and then they go."""
        self.guides.uses_views = False
        position, evaluation = yield from self._attempt(self._aim, _LARGE_STEPS[0])
        self.guides.uses_views = self._value(evaluation) <= self._value(self.current)
        if not self.guides.uses_views:
            self._go_on_from([(position, evaluation)])
            yield from self._transfer()

    def _try_rivals(self) -> Asking[None]:
        """Which class transfers best shows in no logit, so each likely one gets an attempt.

        Two in three have come nearest in the target's answers, and the third is the surrogates'.
        """
        goal, reached, attempts = self._goal, (self.position, self.current), []
        nearest = np.maximum(goal.leads(self._problem.start.logits), goal.leads(reached[1].logits))
        is_untried = np.ones(self._problem.classes, bool)
        is_untried[[*goal.guards, goal.rival(self.current.logits)]] = False
        for turn in range(min(_RIVALS, is_untried.sum(), goal.top_k or _RIVALS)):
            ranks = self.guides.clean_logits.mean(axis=0) if turn % 3 == 1 else nearest
            rival = int(np.where(is_untried, ranks, -np.inf).argmax())
            is_untried[rival] = False
            weights = np.zeros(self._problem.classes)
            weights[[rival, goal.anchor]] = 1, -1
            request = partial(Gradient.linear, weights=weights)
            position, evaluation = yield from self._attempt(request, _RIVAL_STEPS)
            attempts.append((position, evaluation))
            nearest = np.maximum(nearest, goal.leads(evaluation.logits))
        if attempts:
            self._go_on_from(attempts)
            yield from self._transfer()
            self._go_on_from([reached, (self.position, self.current)])

    def _attempt(self, request: Callable[[np.ndarray], Gradient], steps: int) -> Asking[_Attempt]:
        """A transfer attack from the clean image, for one query."""
        position = yield from self.guides.ascend(
            self._sphere, 0 * self.position, request, steps, _FIRST_ROUNDS_STEP
        )
        self.queries += 1
        return position, (yield Step(self._sphere.image(position)[None]))

    def _go_on_from(self, attempts: list[_Attempt]) -> None:
        self.position, self.current = max(attempts, key=lambda each: self._value(each[1]))
        self._margins[1:] = [float(self._goal.margin(self.current.logits))]

    def _value(self, evaluation: Evaluation) -> float:
        if self._is_large:
            return float(self._goal.soft_margin(evaluation.logits))
        return evaluation.loss

    def _climb(self) -> Asking[None]:
        """Every query is both a step and a probe."""
        length, failures = _FIRST_STEP, 0
        while self._pays(*_PACE):
            weights = self.guides.margin_weights(self.current.logits)
            trust = float(self.guides.trust.max())
            prior = yield from self._consult(weights)
            mean, error = self._belief.infer(weights, prior, trust, "memory" not in self._without)
            exploration = _EXPLORATION * ((failures > 0) + (1 - trust) ** 2)
            exploration *= "exploration" not in self._without
            mean, error = (self._sphere.tangent(self.position, each) for each in (mean, error))
            position = self._sphere.move(self.position, mean + exploration * error, length)
            moved = yield from self._query(position)
            failures = 0 if moved else failures + 1
            length *= _GROWTH if moved else _SHRINKAGE
            length = min(max(length, _SHORTEST_STEP), _LONGEST_STEP)

    @property
    def is_hopeless(self) -> bool:
        gained, missing = self._margins[-1] - self._margins[0], -self._margins[-1]
        return self.queries > 1 and gained < _HOPELESS * missing

    def _pays(self, queries: int, pace: float) -> bool:
        if self.is_hopeless or self.guides.trust.max() < _LOW_TRUST:
            return False
        if len(self._margins) <= queries:
            return True
        return self._margins[-1] - self._margins[-1 - queries] > -pace * self._margins[-1]

    def _consult(self, weights: np.ndarray) -> Asking[np.ndarray]:
        """Adds fresh surrogate gradients to the belief, and returns the margin's."""
        rows = np.array([weights] * _VIEWS + [self.guides.random_weights(self.current.logits)])
        gradients = yield from self.guides.gradients(
            self._sphere.image(self.position),
            len(rows),
            lambda points: Gradient.linear(points, rows),
        )
        self._belief.add_gradients(gradients.reshape(-1, gradients.shape[2]))
        return unit(gradients[:_VIEWS].sum(axis=(0, 1)))

    def _query(self, position: np.ndarray) -> Asking[bool]:
        """Moves there unless it is worse; a tie moves, so that a plateau can be crossed."""
        evaluation = yield Step(self._sphere.image(position)[None])
        image = np.asarray(evaluation.point)[0]
        moved = self._value(evaluation) >= self._value(self.current)
        if not self._is_large:
            self._belief.add_query(self._sphere.offset(image), evaluation.logits, moved)
        if moved:
            self.position, self.current = position, evaluation
        self.queries += 1
        self._margins.append(float(self._goal.margin(self.current.logits)))
        yield from self.guides.judge(image, evaluation.logits)
        return moved
