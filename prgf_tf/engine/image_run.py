"""One image's attack, from the clean evaluation to its result."""

import contextlib
import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from prgf_tf.classifiers.fitting.head import Head
from prgf_tf.core.ball import Ball
from prgf_tf.core.errors import InputError, RunError
from prgf_tf.core.goal import Label, predict, tag_signs
from prgf_tf.core.plan import Plan
from prgf_tf.core.problem import Problem
from prgf_tf.core.random_stream import RandomStream
from prgf_tf.core.threat import NoEightBitImage
from prgf_tf.core.user_code import describe_error
from prgf_tf.data.dataset import Sample
from prgf_tf.data.pixels import decode_png, encode_png
from prgf_tf.engine.counted_target import CountedTarget, InvalidScores, OutOfQueries, Serving
from prgf_tf.engine.permissions import BadRequest, checked
from prgf_tf.engine.request_handler import RequestHandler, StepListener
from prgf_tf.results.result import Result


class ImageRun:
    def __init__(
        self,
        sample: Sample,
        plan: Plan,
        heads: Sequence[Head | None],
        listener: StepListener | None,
        clean_logits: dict[str, np.ndarray],
    ) -> None:
        """`heads` has an entry for each surrogate. `clean_logits` is shared, and by digest."""
        self._clean_logits = clean_logits
        self._sample, self._plan, self._heads, self._listener = sample, plan, heads, listener
        self._noise = RandomStream(plan.settings.seed, sample.name, plan.settings.rng)
        self._target = CountedTarget(plan, self._noise.key)
        self._label = sample.label
        self._known: dict[str, Any] = {"trace": [] if plan.settings.trace else None}

    def run(self) -> Serving[Result]:
        if self._sample.pixels is None:
            return self._result(status="error", message=self._sample.error)
        plan = self._plan
        try:
            return (yield from self._attack(self._sample.pixels))
        except (InvalidScores, NoEightBitImage) as error:
            return self._result(status="error", message=str(error))
        except InputError as error:
            raise InputError(f"{error} (on {self._sample.name})") from error
        except Exception as error:
            if not (cause := describe_error(error, [plan.attack.run, plan.threat, plan.goal])):
                raise
            raise RunError(f"{plan.attack.name} failed on {self._sample.name}: {cause}") from error

    def _attack(self, clean: np.ndarray) -> Serving[Result]:
        plan = self._plan
        logits = yield from self._logits_of_clean(clean)
        prediction = predict(logits, plan.traits.multi_label)
        self._label = label = prediction if self._label is None else self._label
        skipped = yield from self._skipped(clean, logits, prediction)
        # An audit gives the accuracy under an everyday change, whatever the clean image's answer.
        if skipped and not (plan.threat.is_everyday and plan.epsilons):
            return self._result(status="misclassified", **skipped)
        problem = self._problem(clean, label, logits, prediction)
        heads = list(filter(None, self._heads))
        answers = RequestHandler(self._sample.name, problem, self._target, heads, self._listener)
        self._known["trace"] = answers.trace if plan.settings.trace else None
        with contextlib.suppress(OutOfQueries):
            yield from self._serve(problem, answers)
        if skipped:
            return self._result(status="misclassified", **skipped)
        if plan.attack.sees == "labels" and math.isfinite(answers.nearest):
            self._known["fooled_at"] = answers.nearest
        if answers.details:
            self._known["details"] = answers.details | (self._known.get("details") or {})
        if answers.has_succeeded or plan.rules.keeps_failures:
            return (yield from self._conclude(problem, answers))
        usual = label if plan.traits.answers_at_random else problem.view.prediction(logits)
        return self._result(status="failure", prediction=usual, warning=answers.doubt())

    def _logits_of_clean(self, clean: np.ndarray) -> Serving[np.ndarray]:
        """A profile's everyday changes share this query, since some take only five others."""
        plan, digest = self._plan, self._sample.digest
        is_shared = plan.threat.is_everyday and plan.epsilons and not plan.traits.answers_at_random
        if is_shared and digest in self._clean_logits:
            return self._clean_logits[digest]
        (logits,) = yield from self._target.logits(clean.reshape(1, -1))
        if is_shared and digest:
            self._clean_logits[digest] = logits.copy()
        return logits

    def _skipped(
        self, clean: np.ndarray, logits: np.ndarray, prediction: Label
    ) -> Serving[dict[str, Any] | None]:
        goal, label, skips = self._plan.goal, self._label, self._plan.rules.skips
        if self._sample.label is None and prediction == self._plan.scenario["reject_class"]:
            return {"message": "it is rejected"}
        if skips == "wrong" and not goal.is_right(logits, label):
            return {"prediction": prediction}
        is_lost = partial(goal.is_lost, label=label)
        if skips == "none" or not is_lost(logits):
            return None
        if not (yield from self._target.confirms(is_lost, clean)):
            return None
        if not goal.is_right(logits, label):
            return {"prediction": prediction}
        is_targeted = self._plan.scenario["target_class"] is not None
        message = (
            "it is already of the target class" if is_targeted else "it meets the goal as it is"
        )
        return {"prediction": prediction, "message": message}

    def _problem(
        self, clean: np.ndarray, label: Label, logits: np.ndarray, prediction: Label
    ) -> Problem:
        plan, image = self._plan, clean.view()
        image.flags.writeable = False  # or an attack could move the ball
        examples = [p.ravel() for seen, p in self._sample.examples if plan.goal.is_met(seen, label)]
        if plan.attack.sees == "labels":  # nothing is left of the scores but the decision
            signs = tag_signs(prediction, len(logits))
            logits = signs if plan.traits.multi_label else signs.clip(0)
        ball = Ball(image, plan.threat, plan.epsilon, plan.region)
        return Problem(plan, ball, label, logits, self._noise, len(self._heads), examples)

    def _serve(self, problem: Problem, answers: RequestHandler) -> Serving[None]:
        """Answers the attack until it ends. Most are closed at their first success."""
        plan = self._plan
        if not inspect.isgenerator(attack := plan.attack.run(problem)):
            raise RunError(
                f"{plan.attack.name} never yields; an attack yields prgf_tf.Query(points)"
            )
        resume: Callable[[], Any] = partial(next, attack)
        with contextlib.closing(attack):
            while plan.ends_by_itself or not answers.has_succeeded:
                try:
                    request = resume()
                except StopIteration as stop:
                    if plan.ends_by_itself:
                        self._known["details"] = stop.value
                    return
                try:
                    resume = partial(
                        attack.send, (yield from answers.to(checked(request, problem)))
                    )
                except BadRequest as error:
                    resume = partial(attack.throw, error)

    def _conclude(self, problem: Problem, answers: RequestHandler) -> Serving[Result]:
        plan, final, has_succeeded = self._plan, answers.best, answers.has_succeeded
        adversarial = np.array(final.point).reshape(plan.shape)
        png = encode_png(adversarial)
        read_back, png_logits = decode_png(png), final.logits
        if not np.array_equal(read_back, adversarial):
            (png_logits,) = yield from self._target.logits(read_back.reshape(1, -1))
        delta = adversarial.ravel().astype(np.float64) - problem.ball.center
        holds = None
        if has_succeeded and plan.traits.answers_at_random:
            holds = plan.rules.confirms or (
                yield from self._target.mostly(answers.is_met, adversarial)
            )
        return self._result(
            status="success" if has_succeeded else "failure",
            prediction=problem.view.prediction(final.logits),
            l2=float(np.sqrt(np.square(delta).sum())),
            linf=float(np.abs(delta).max()),
            distance=answers.distance,
            png_adversarial=bool(answers.is_met(png_logits)),
            holds=holds,
            warning=None if has_succeeded else answers.doubt(),
            clean=self._sample.pixels,
            adversarial=adversarial,
            png=png,
        )

    def _result(self, **outcome: Any) -> Result:
        return Result(
            image=self._sample.name,
            label=self._label,
            queries=self._target.queries,
            evaluations=self._target.evaluations,
            digest=self._sample.digest,
            **self._known,
            **outcome,
        )
