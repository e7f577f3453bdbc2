"""The search: the surrogates lead while they pay, then the target's own answers do."""

import itertools
from collections import deque

import numpy as np

from prgf_tf.attacks.priors.guides import Guides
from prgf_tf.attacks.scores.plus.aim import Stance
from prgf_tf.attacks.scores.plus.gratings import Gratings
from prgf_tf.attacks.scores.plus.large_images import LargeImageSearch
from prgf_tf.attacks.scores.plus.small_images import SmallImageSearch
from prgf_tf.attacks.scores.plus.survey import Survey
from prgf_tf.attacks.scores.plus.walk import Walk
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking
from prgf_tf.core.shapes import is_large

_PATIENCE = {"gratings": 60, "survey": 250}  # queries
_STALL = {"gratings": 0.05, "survey": 0.03}  # of what has been gained, and of what is missing
_USEFUL_HINT, _HINT_LIFE = 0.25, 25  # its correlation with the answers; queries


def prgf_plus(problem: Problem) -> Asking[None]:
    if not problem.surrogates:
        yield from _Search(Walk(problem, queries=0), None).run()
    guided = (LargeImageSearch if is_large(problem.plan.shape) else SmallImageSearch)(problem)
    yield from guided.run()
    guides, reached, walk = guided.guides, guided.current, Walk(problem, guided.queries)
    del guided  # its memory is many images large
    walk.stand_at(np.reshape(reached.point, walk.clean.shape) - walk.clean, reached.logits)
    yield from _Search(walk, guides).run()


class _Search:
    def __init__(self, walk: Walk, guides: Guides | None) -> None:
        self._walk, self._guides = walk, guides
        self._gratings, self._survey = Gratings(walk), Survey(walk)
        self._without = walk.problem.plan.settings.without
        self._hinted_at = 0

    def run(self) -> Asking[None]:
        walk, ways = self._walk, ["survey"]
        if "exploration" not in self._without:
            is_robust = yield from self._gratings.open()
            ways = ["survey", "gratings"] if is_robust else ["gratings", "survey"]
            ways = ["gratings"] if "survey" in self._without else ways
        if self._guides:
            yield from self._take_hint()
        detour: Stance = "blind" if walk.aim.can_go_blind else "turned"
        phases: list[tuple[str, Stance]] = [
            (ways[0], "margin"),
            (ways[0], detour),
            (ways[-1], "margin"),
        ]
        for way, stance in itertools.cycle(phases):
            yield from self._climb(way, stance)

    def _climb(self, way: str, stance: Stance) -> Asking[None]:
        """Returns when it has stalled."""
        walk, aim = self._walk, self._walk.aim
        self._take(stance)
        start, history = walk.value, deque([(walk.queries, walk.value)])
        while True:
            yield from (self._survey.round if way == "survey" else self._gratings.move)()
            if aim.is_misled and aim.stance == "margin":
                self._take("blind")
                start, history = walk.value, deque([(walk.queries, walk.value)])
            if self._wants_hint:
                yield from self._take_hint()
            history.append((walk.queries, walk.value))
            patience = _PATIENCE[way] * (1 if aim.stance == "margin" or aim.is_misled else 0.3)
            if walk.queries - history[0][0] >= patience:
                gain = walk.value - history.popleft()[1]
                missing = -float(walk.problem.objective.margin(walk.logits))
                if gain <= _STALL[way] * min(walk.value - start, missing) and not walk.is_noisy:
                    return

    def _take(self, stance: Stance) -> None:
        walk = self._walk
        walk.aim.stance = "blind" if walk.aim.is_misled else stance
        walk.stand_at(walk.offset, walk.logits)

    @property
    def _wants_hint(self) -> bool:
        life = min(_HINT_LIFE, 5 * self._walk.belief.hints)
        is_old = self._walk.queries - self._hinted_at >= life
        return is_old and self._walk.belief.hint_correlation > _USEFUL_HINT

    def _take_hint(self) -> Asking[None]:
        assert self._guides
        walk, grid, anchor = self._walk, self._walk.grid, self._walk.problem.objective.anchor
        rows = np.zeros((len(walk.class_margins), walk.problem.classes))
        rows[np.arange(len(rows)), walk.aim.classes], rows[:, anchor] = 1, -1
        gradients = yield from self._guides.class_gradients(
            (walk.clean + walk.offset).ravel(), rows
        )
        pictures = (grid.shrink(each.reshape(walk.clean.shape), grid.whole) for each in gradients)
        walk.belief.take_hint(np.array([grid.spectrum(picture) for picture in pictures]))
        self._hinted_at = walk.queries
