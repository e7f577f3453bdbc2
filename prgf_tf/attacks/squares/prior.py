"""What the surrogates propose for pixels and patches.

As in the paper, the prior counts as much as it proves to be worth. Each query shows the cosine
between the change of the target's scores and the change that a surrogate foretold.
"""

from collections import deque
from functools import partial

import numpy as np
from scipy.special import softmax

from prgf_tf.attacks.squares.painter import Squares
from prgf_tf.attacks.squares.random_search import Candidate, RandomSearch, earliness
from prgf_tf.attacks.squares.screening import screen, sensitivity
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, SurrogateGradient, SurrogateLogits
from prgf_tf.core.shapes import is_large, unit_rows

_LEADING_CLASSES = 10
_USELESS, _TRUSTED, _FIRST_WEIGHT = 0.1, 0.4, 2  # mean cosines; it begins trusted, by two queries
_LEAST_SHARE, _MOST_SHARE = 0.03, 0.9  # of the queries, that it proposes
# By whether the images are large, where the surrogates take much longer.
_FULL_QUERIES, _RANKED = {False: 150, True: 40}, {False: 5, True: 2}
_SCREENED, _TAKEN, _STEPPED = 0.4, 4, 0.3  # shares of its proposals, and those of one screening
_STEP, _SOFT_MAXIMUM = 0.8, 0.5


class Prior:
    def __init__(self, problem: Problem, search: RandomSearch) -> None:
        self._problem, self._search, self._painter = problem, search, search.painter
        self._rng, self._is_large = problem.rng, is_large(problem.plan.shape)
        self._leading = np.argsort(-self._target)[: problem.objective.top_k][:_LEADING_CLASSES]
        self._cosines = np.full(problem.surrogates, _FIRST_WEIGHT * _TRUSTED)
        self._evidence = _FIRST_WEIGHT
        self._weights = self._painter.evenly
        self._gradient: tuple[Candidate, np.ndarray] | None = None  # the last one, and where
        self._screened: deque[tuple[np.ndarray, Squares]] = deque()

    @classmethod
    def of(cls, problem: Problem, search: RandomSearch) -> Asking["Prior"]:
        clean, prior = problem.ball.center[None], cls(problem, search)
        prior._weights = sensitivity(search.painter, (yield from prior._gradients(clean)))
        return prior

    @property
    def _target(self) -> np.ndarray:
        return self._search.current.logits

    @property
    def trust(self) -> np.ndarray:
        """From 0 to 1 for each surrogate."""
        return np.interp(self._cosines / self._evidence, [_USELESS, _TRUSTED], [0, 1])

    def share(self, query: int) -> float:
        """The chance that it makes this proposal. Late ones seldom repay the surrogates' time."""
        share = max(_LEAST_SHARE, _MOST_SHARE * self.trust.max())
        return share * min(1, _FULL_QUERIES[self._is_large] / query) if query else 1

    def propose(self, query: int) -> Asking[tuple[Squares, np.ndarray]]:
        """Also the surrogates' logits there."""
        search, current, paint = self._search, self._search.current, self._painter.allowed
        if current.foretold is None:
            current.foretold = (yield SurrogateLogits(paint(search.best)[None])).logits[0]
        one = yield from (self._next_screened if self._screens(query) else self._stepped)(query)
        count = _RANKED[self._is_large]
        choices = [one] if one else [search.propose(query, self._weights) for _ in range(count)]
        logits = (yield SurrogateLogits(np.array(list(map(paint, choices))))).logits
        losses = self._problem.objective.loss(self._target + self._mean(logits - current.foretold))
        return choices[losses.argmax()], logits[losses.argmax()]

    def learn(self, new: Candidate) -> None:
        """From the answer to its own proposal, before the search has it."""
        if "trust" in self._problem.plan.settings.without:
            return
        old = self._search.current
        assert new.foretold is not None and old.foretold is not None
        changes = np.vstack([new.logits - old.logits, new.foretold - old.foretold])
        changes = changes[:, self._leading]
        real, *expected = unit_rows(changes - changes.mean(axis=1, keepdims=True))
        self._cosines, self._evidence = self._cosines + expected @ real, self._evidence + 1

    def _screens(self, query: int) -> bool:
        share = _SCREENED * (1 if self._painter.side == 1 else earliness(query))
        return not query or self._rng.random() < share

    def _next_screened(self, query: int) -> Asking[Squares | None]:
        search, painter = self._search, self._painter
        if not query:
            found = yield from screen(painter, self._gradients, painter.none, self._weights)
            return (
                found.only(np.arange(painter.count)) if len(found.places) >= painter.count else None
            )
        if not self._screened:
            weakest = search.weakest(count := search.swaps(query))
            kept = search.best.only(np.setdiff1d(np.arange(painter.count), weakest))
            gradients = partial(self._gradients, luck=self._rng.gumbel(size=len(self._target)))
            found = yield from screen(painter, gradients, kept, self._weights)
            taken = np.arange(min(_TAKEN, len(found.places) // count) * count).reshape(-1, count)
            self._screened.extend((weakest, found.only(each)) for each in taken)
        while self._screened:
            squares = search.replaced(*self._screened.popleft())
            if painter.are_apart(squares.places).all():
                return squares
        return None

    def _stepped(self, query: int) -> Asking[Squares | None]:
        """Now and then, some of the best colours follow the gradient."""
        best, rng = self._search.best, self._rng
        if rng.random() > _STEPPED:
            return None
        if not self._gradient or self._gradient[0] is not self._search.current:
            (gradient,) = yield from self._gradients(self._painter.allowed(best)[None])
            self._gradient = self._search.current, gradient
        some = rng.random(self._gradient[1].shape, np.float32) < rng.uniform(0.1, 0.7)
        squares = self._painter.stepped(best, some * self._gradient[1], _STEP)
        return None if np.array_equal(squares.colours, best.colours) else squares

    def _gradients(self, points: np.ndarray, luck: np.ndarray | float = 0.0) -> Asking[np.ndarray]:
        """Of the margin as it stands on the target. With `luck`, other rivals get their turn."""
        objective = self._problem.objective
        weights = softmax(_SOFT_MAXIMUM * objective.class_margins(self._target) + luck)
        weights[objective.anchor] = -1
        rows = np.tile(objective.sign * weights, (len(points), 1))
        return self._mean(np.asarray((yield SurrogateGradient.linear(points, rows)).values))

    def _mean(self, values: np.ndarray) -> np.ndarray:
        """Over the surrogates, which are the second axis, by their trust."""
        weights = (self.trust + 0.01).astype(np.float32)
        return np.einsum("psv,s->pv", values, weights / weights.sum())
