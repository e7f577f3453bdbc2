"""One image's attack, from the clean evaluation to its result.

The episode stands between a method and the models. It counts queries, keeps the budget and decides
success, so that no method can get these wrong.
"""

import importlib
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np

from prgf_tf.checks.outcome import NO_STEP, TOO_FEW_STEPS, UNRESPONSIVE
from prgf_tf.core.ball import Ball
from prgf_tf.core.graphs import Array
from prgf_tf.core.noise import Noise
from prgf_tf.core.objective import Goal
from prgf_tf.core.requests import (
    Asking,
    Candidates,
    Estimate,
    Evaluation,
    LogitProbe,
    Probe,
    Problem,
    Step,
    SurrogateGradient,
    SurrogateLogits,
    TargetGradient,
)
from prgf_tf.core.threat import NoEightBitImage
from prgf_tf.data.pixels import decode_png, encode_png
from prgf_tf.data.sample import Sample
from prgf_tf.fitting.head import Head
from prgf_tf.fitting.head_updater import HeadUpdater
from prgf_tf.reports.result import FRESH_DRAWS, Result
from prgf_tf.settings import Plan


@dataclass(frozen=True)
class Score:
    """Asks the target for logits. `seed` decides the draws of a randomised defence."""

    points: Array
    seed: tuple[int, int]


@dataclass(frozen=True)
class Differentiate:
    """Passes a white-box method's request on. `seed` is as for `Score`."""

    slope: TargetGradient
    seed: tuple[int, int]


@dataclass(frozen=True)
class StepReport:
    """A completed step, for diagnostics."""

    image: str
    problem: Problem
    step: int
    queries: int
    before: Evaluation
    after: Evaluation
    estimate: Estimate | None


_Value = TypeVar("_Value")
Serving: TypeAlias = Generator[
    Score | SurrogateGradient | SurrogateLogits | Differentiate, Any, _Value
]
Observer: TypeAlias = Callable[[StepReport], None]


class _InvalidScores(Exception):
    pass


class Episode:
    def __init__(
        self, sample: Sample, plan: Plan, heads: Sequence[Head | None], observer: Observer | None
    ) -> None:
        """`heads` has an entry for each surrogate."""
        self._surrogates, self._heads = len(heads), list(filter(None, heads))
        self._sample, self._plan, self._observer = sample, plan, observer
        self._noise = Noise(plan.settings.seed, sample.name, plan.settings.rng)
        self._label = sample.label
        self._calls = self._queries = self._evaluations = self._steps = 0
        self._trace: list[list[float]] | None = [] if plan.settings.trace else None
        self._responded = False
        self._goal: Goal | None = None
        self._details: dict[str, Any] | None = None

    def run(self) -> Serving[Result]:
        if self._sample.pixels is None:
            return self._result(status="error", message=self._sample.error)
        try:
            return (yield from self._attack(self._sample.pixels.ravel()))
        except (_InvalidScores, NoEightBitImage) as error:
            return self._result(status="error", message=str(error))

    def _attack(self, clean: np.ndarray) -> Serving[Result]:
        plan, settings = self._plan, self._plan.settings
        (logits,) = yield from self._logits(clean[None])
        prediction = int(logits.argmax())
        if self._label is None:
            self._label = prediction
        goal = Goal(
            self._label, settings.target_class, plan.loss, plan.traits.top_k, settings.reject_class
        )
        if prediction == settings.reject_class and self._sample.label is None:
            return self._result(status="misclassified", message="it is rejected")
        if (yield from self._is_misclassified(goal, prediction, clean)):
            return self._result(status="misclassified", prediction=prediction)
        if prediction == settings.target_class:
            message = "it is already of the target class"
            return self._result(status="misclassified", prediction=prediction, message=message)

        logits = goal.without_rejection(logits)
        self._goal = goal = goal.usable_at(logits)
        start = Evaluation(clean[None], logits, float(goal.loss(logits)))
        problem = Problem(
            plan,
            Ball(clean.reshape(plan.shape), plan.threat, plan.epsilon),
            goal,
            start,
            self._noise,
            self._surrogates,
        )
        problem = self._as_told(problem)
        module, function = settings.info.entry_point.split(":")
        method = getattr(importlib.import_module(f"prgf_tf.attacks.{module}"), function)
        final, succeeded = yield from self._supervise(method(problem), problem)
        if settings.is_for_audit and not succeeded:
            return self._result(status="failure", prediction=self._label, warning=self._doubt())
        return (yield from self._conclude(problem, final, succeeded))

    def _as_told(self, problem: Problem) -> Problem:
        return problem

    def _is_misclassified(self, goal: Goal, prediction: int, clean: np.ndarray) -> Serving[bool]:
        return prediction != self._label and (yield from self._is_no_fluke(goal, clean))

    def _supervise(
        self, method: Asking[None], problem: Problem
    ) -> Serving[tuple[Evaluation, bool]]:
        """Answers the method until it ends. Returns the final image, and whether it succeeded."""
        goal, settings = problem.goal, self._plan.settings
        current, updater = problem.start, HeadUpdater(self._heads, problem.start)
        answer: Any = None
        while True:
            try:
                request = method.send(answer)
            except StopIteration:
                return current, False
            if isinstance(request, SurrogateGradient | SurrogateLogits):
                answer = yield from updater.serve(request)
                continue
            assert isinstance(request, Step | Probe | Candidates)  # no way to the target's gradient
            points = request.point if isinstance(request, Step) else request.points
            if self._queries + points.shape[0] > settings.max_queries:
                return current, False
            if self._plan.quantize and not isinstance(request, Probe):
                points = np.stack([problem.ball.round(p) for p in np.asarray(points)])
            self._queries += points.shape[0]
            logits = yield from self._logits(points)
            answer = losses = goal.loss(logits)
            self._responded = self._responded or bool((losses != problem.start.loss).any())

            if isinstance(request, Step):
                answer = Evaluation(points, logits[0], float(losses[0]))
                if "learning" not in settings.without:
                    updater.note(answer)
                met = goal.is_met(answer.logits) and (yield from self._is_no_fluke(goal, points))
                self._observe(problem, current, answer, request.estimate)
                if met or not settings.info.keeps_best or answer.loss > current.loss:
                    current = answer
                self._record(current)
                if met:
                    return current, True
            elif isinstance(request, LogitProbe):
                answer = logits
            elif isinstance(request, Candidates) and (hits := goal.is_met(logits)).any():
                hit = int(hits.argmax())
                current = Evaluation(points[hit : hit + 1], logits[hit], float(losses[hit]))
                self._record(current)
                return current, True

    def _conclude(self, problem: Problem, final: Evaluation, succeeded: bool) -> Serving[Result]:
        adversarial = np.array(final.point).reshape(self._plan.shape)
        png = encode_png(adversarial)
        read_back, png_logits = decode_png(png), final.logits
        if not np.array_equal(read_back, adversarial):
            (png_logits,) = yield from self._logits(read_back.reshape(1, -1))
        delta = adversarial.ravel().astype(np.float64) - problem.ball.center
        holds = None
        if succeeded and self._plan.traits.answers_at_random:
            is_confirmed = self._plan.settings.is_for_audit
            holds = is_confirmed or (yield from self._holds(problem.goal, adversarial))
        return self._result(
            status="success" if succeeded else "failure",
            prediction=int(final.logits.argmax()),
            l2=float(np.sqrt(np.square(delta).sum())),
            linf=float(np.abs(delta).max()),
            distance=problem.ball.distance(adversarial),
            png_adversarial=bool(problem.goal.is_met(png_logits)),
            holds=holds,
            warning=None if succeeded else self._doubt(),
            clean=self._sample.pixels,
            adversarial=adversarial,
            png=png,
        )

    def _is_no_fluke(self, goal: Goal, image: Array) -> Serving[bool]:
        """An audit's attack goes on after a lucky draw, or the image would pass for robust."""
        if not (self._plan.settings.is_for_audit and self._plan.traits.answers_at_random):
            return True
        before = self._calls
        holds = yield from self._holds(goal, image)
        if not holds:  # the attacker pays for these, or there would be no bound on them
            spent = self._queries + self._calls - before
            self._queries = min(spent, self._plan.settings.max_queries)
        return holds

    def _holds(self, goal: Goal, image: Array) -> Serving[bool]:
        """Whether most of some fresh draws meet the goal. It stops once that is decided."""
        votes = [0, 0]
        while max(votes) <= FRESH_DRAWS // 2:  # one by one, since a batch may share its draws
            (logits,) = yield from self._logits(np.reshape(image, (1, -1)))
            votes[int(goal.is_met(logits))] += 1
        return votes[1] > votes[0]

    def _doubt(self) -> str | None:
        if self._queries and not self._responded:
            return UNRESPONSIVE
        if not self._steps:
            return NO_STEP
        if self._plan.settings.info.takes_steps and not self._plan.can_reach_epsilon(self._steps):
            return TOO_FEW_STEPS
        return None

    def _logits(self, points: Array) -> Serving[np.ndarray]:
        self._calls += 1
        self._evaluations += points.shape[0]
        logits = yield Score(points, (self._noise.key, self._calls))
        if not np.isfinite(logits).all():
            raise _InvalidScores("the target returned NaN or infinite scores")
        return self._goal.without_rejection(logits) if self._goal else logits

    def _observe(
        self, problem: Problem, before: Evaluation, after: Evaluation, estimate: Estimate | None
    ) -> None:
        if self._observer:
            name = self._sample.name
            self._observer(
                StepReport(name, problem, self._steps, self._queries, before, after, estimate)
            )

    def _record(self, current: Evaluation) -> None:
        self._steps += 1
        if self._trace is not None:
            self._trace.append([self._queries, current.loss])

    def _result(self, **outcome: Any) -> Result:
        return Result(
            image=self._sample.name,
            label=self._label,
            queries=self._queries,
            evaluations=self._evaluations,
            trace=self._trace,
            details=self._details,
            digest=self._sample.digest,
            **outcome,
        )
