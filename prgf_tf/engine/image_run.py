"""Takes one image through its attack, from the evaluation of the clean image to the `Result`.

The `Scheduler` advances many of these runs side by side. Each is a generator that yields whenever
it needs a model.
"""

import contextlib
import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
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
from prgf_tf.engine.counted_target import CountedTarget, InvalidScores, OutOfQueries, Scheduled
from prgf_tf.engine.request_handler import RequestHandler, StepListener
from prgf_tf.engine.request_validation import BadRequest, validate_request
from prgf_tf.results.result import Result


@dataclass(frozen=True)
class _SkipReason:
    """Says why an image needs no attack. The fields go into its "misclassified" result."""

    prediction: Label | None = None
    message: str | None = None


class ImageRun:
    """Runs one attack on one image."""

    def __init__(
        self,
        sample: Sample,
        plan: Plan,
        heads: Sequence[Head | None],
        listener: StepListener | None,
        clean_logits: dict[str, np.ndarray],
    ) -> None:
        """Prepares the run, which `run` then carries out.

        Args:
            sample: The image. Without a label, the target's prediction takes its place.
            plan: The attack, the threat, the goal and all their settings.
            heads: The fitted head of each surrogate, or None for one that needs no head.
            listener: A function that is told of each `Step`, for diagnostics.
            clean_logits: The target's logits for clean images, by their digests. Runs share it.
        """
        self._sample = sample
        self._plan = plan
        self._heads = heads
        self._listener = listener
        self._clean_logits = clean_logits
        self._noise = RandomStream(plan.settings.seed, sample.name, plan.settings.rng)
        self._target = CountedTarget(plan, self._noise.key)

        # These fields of the result are filled in as they become known, however the run ends.
        self._label = sample.label
        self._trace: list[list[float]] | None = [] if plan.settings.trace else None
        self._details: dict[str, Any] | None = None
        self._fooled_at: float | None = None

    def run(self) -> Scheduled[Result]:
        """Returns the image's result.

        A fault of this image alone, such as an unreadable file or NaN scores, gives a result with
        the status "error". Any other is raised, with the user's own line if their code caused it.
        """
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
            cause = describe_error(error, [plan.attack.run, plan.threat, plan.goal])
            if not cause:
                raise
            raise RunError(f"{plan.attack.name} failed on {self._sample.name}: {cause}") from error

    @property
    def _audits_everyday_change(self) -> bool:
        """Returns whether this run tries an audit's grid of a change such as blur or noise."""
        return self._plan.threat.is_everyday and bool(self._plan.epsilons)

    def _attack(self, clean: np.ndarray) -> Scheduled[Result]:
        """Evaluates the clean H×W×C image, attacks it unless it is skipped, and gives a result."""
        plan = self._plan
        logits = yield from self._evaluate_clean(clean)
        prediction = predict(logits, plan.traits.multi_label)
        if self._label is None:
            self._label = prediction
        label = self._label

        skip = yield from self._reason_to_skip(clean, logits, prediction)
        # An audit gives the accuracy under an everyday change over all images, so it tries the grid
        # even on one that the target gets wrong when it is clean.
        if skip and not self._audits_everyday_change:
            return self._skipped_result(skip)

        problem = self._make_problem(clean, label, logits, prediction)
        heads = [head for head in self._heads if head is not None]
        handler = RequestHandler(self._sample.name, problem, self._target, heads, self._listener)
        if plan.settings.trace:
            self._trace = handler.trace
        with contextlib.suppress(OutOfQueries):
            yield from self._answer_requests(problem, handler)
        if skip:
            return self._skipped_result(skip)

        if plan.attack.sees == "labels" and math.isfinite(handler.nearest_distance):
            self._fooled_at = handler.nearest_distance
        if handler.details:
            self._details = handler.details | (self._details or {})
        if handler.has_succeeded or plan.rules.keeps_failures:
            return (yield from self._result_with_images(problem, handler))

        # One draw of a random target may be untypical, so the label is recorded in its place.
        prediction = label if plan.traits.answers_at_random else problem.view.prediction(logits)
        return self._result(
            status="failure", prediction=prediction, warning=handler.why_inconclusive()
        )

    def _evaluate_clean(self, clean: np.ndarray) -> Scheduled[np.ndarray]:
        """Returns the target's logits for the clean image, which cost the attacker nothing.

        The everyday changes of a profile share this evaluation, since some need only five others.
        """
        digest = self._sample.digest
        is_shared = self._audits_everyday_change and not self._plan.traits.answers_at_random
        if is_shared and digest in self._clean_logits:
            return self._clean_logits[digest]
        (logits,) = yield from self._target.logits(clean.reshape(1, -1))
        if is_shared and digest:
            self._clean_logits[digest] = logits.copy()
        return logits

    def _reason_to_skip(
        self, clean: np.ndarray, logits: np.ndarray, prediction: Label
    ) -> Scheduled[_SkipReason | None]:
        """Returns why the plan's rules leave this image unattacked, or None if they do not."""
        plan = self._plan
        goal = plan.goal
        if self._sample.label is None and prediction == plan.scenario["reject_class"]:
            return _SkipReason(message="it is rejected")
        if plan.rules.skips == "none":
            return None
        if plan.rules.skips == "wrong" and not goal.is_right(logits, self._label):
            return _SkipReason(prediction)

        # An image is lost if it is not robust even without an attack.
        is_lost = partial(goal.is_lost, label=self._label)
        if not is_lost(logits):
            return None
        is_confirmed = yield from self._target.confirm(is_lost, clean)
        if not is_confirmed:
            return None
        if not goal.is_right(logits, self._label):
            return _SkipReason(prediction)
        if plan.scenario["target_class"] is not None:
            return _SkipReason(prediction, "it is already of the target class")
        return _SkipReason(prediction, "it meets the goal as it is")

    def _make_problem(
        self, clean: np.ndarray, label: Label, logits: np.ndarray, prediction: Label
    ) -> Problem:
        """Returns all that the attack is told about its image."""
        plan = self._plan
        image = clean.view()
        image.flags.writeable = False  # or an attack could move the centre of its ball
        starting_points = [
            pixels.ravel()
            for their_logits, pixels in self._sample.examples
            if plan.goal.is_met(their_logits, label)
        ]
        if plan.attack.sees == "labels":
            # Only the decision is passed on: as ±1 for each tag, or as a one-hot vector.
            signs = tag_signs(prediction, len(logits))
            logits = signs if plan.traits.multi_label else signs.clip(0)
        ball = Ball(image, plan.threat, plan.epsilon, plan.region)
        return Problem(plan, ball, label, logits, self._noise, len(self._heads), starting_points)

    def _answer_requests(self, problem: Problem, handler: RequestHandler) -> Scheduled[None]:
        """Starts the attack, and answers its requests until it ends.

        Most attacks are closed at their first success. One that ends by itself goes on, and returns
        the details of its result.
        """
        plan = self._plan
        attack = plan.attack.run(problem)
        if not inspect.isgenerator(attack):
            raise RunError(
                f"{plan.attack.name} never yields; an attack yields prgf_tf.Query(points)"
            )
        resume_attack: Callable[[], Any] = partial(next, attack)
        with contextlib.closing(attack):
            while plan.ends_by_itself or not handler.has_succeeded:
                try:
                    request = resume_attack()
                except StopIteration as stop:
                    if plan.ends_by_itself:
                        self._details = stop.value
                    return
                try:
                    reply = yield from handler.answer(validate_request(request, problem))
                except BadRequest as error:
                    # Raised inside the attack, the error points to the line that made the request.
                    resume_attack = partial(attack.throw, error)
                else:
                    resume_attack = partial(attack.send, reply)

    def _result_with_images(self, problem: Problem, handler: RequestHandler) -> Scheduled[Result]:
        """Returns the result for the attack's best point, with its pixels, its PNG and its norms.

        The evaluations that it takes to check the point cost the attacker nothing.
        """
        plan = self._plan
        best = handler.best
        adversarial = np.array(best.point).reshape(plan.shape)
        perturbation = adversarial.ravel().astype(np.float64) - problem.ball.center

        # Rounding to 8 bits can undo an attack, so the PNG is evaluated too where it differs.
        png = encode_png(adversarial)
        png_pixels = decode_png(png)
        png_logits = best.logits
        if not np.array_equal(png_pixels, adversarial):
            (png_logits,) = yield from self._target.logits(png_pixels.reshape(1, -1))

        holds: bool | None = None
        if handler.has_succeeded and plan.traits.answers_at_random:
            if plan.rules.confirms:
                holds = True  # it would not have counted as a success otherwise
            else:
                holds = yield from self._target.holds_in_most_draws(handler.meets_goal, adversarial)

        return self._result(
            status="success" if handler.has_succeeded else "failure",
            prediction=problem.view.prediction(best.logits),
            l2=float(np.sqrt(np.square(perturbation).sum())),
            linf=float(np.abs(perturbation).max()),
            distance=handler.best_distance,
            png_adversarial=bool(handler.meets_goal(png_logits)),
            holds=holds,
            warning=None if handler.has_succeeded else handler.why_inconclusive(),
            clean=self._sample.pixels,
            adversarial=adversarial,
            png=png,
        )

    def _skipped_result(self, skip: _SkipReason) -> Result:
        return self._result(
            status="misclassified", prediction=skip.prediction, message=skip.message
        )

    def _result(self, **outcome: Any) -> Result:
        """Returns a result with the fields of `outcome`, and with all that the run has recorded."""
        return Result(
            image=self._sample.name,
            label=self._label,
            queries=self._target.queries,
            evaluations=self._target.evaluations,
            digest=self._sample.digest,
            trace=self._trace,
            details=self._details,
            fooled_at=self._fooled_at,
            **outcome,
        )
