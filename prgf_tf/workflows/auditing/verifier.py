"""Turns the attacks' results on one image into the audit's verdict on that image.

No attack is taken at its word: each adversarial example is read back as it was saved, and checked
against the threat and the target. The verifier also makes the image's 8-bit examples, and measures
how often a model that answers at random is really fooled.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from prgf_tf.core.ball import Ball
from prgf_tf.core.class_view import view_of
from prgf_tf.core.goal import FlipTags, Label, Untargeted
from prgf_tf.core.plan import GradientStrategy, has_enough_draws
from prgf_tf.core.random_stream import RandomStream
from prgf_tf.core.threat import allows_eight_bit_change, on_grey_levels
from prgf_tf.core.transformation import Transformation
from prgf_tf.data.dataset import Sample
from prgf_tf.data.pixels import encode_png, to_bytes
from prgf_tf.results.audit.records import BLACK_BOX, WHITE_BOX, AdversarialExample, AuditedImage
from prgf_tf.workflows.auditing.eight_bit import eight_bit_candidates
from prgf_tf.workflows.auditing.folder import AuditFolder
from prgf_tf.workflows.auditing.plan import AuditPlan
from prgf_tf.workflows.auditing.stages import ImageHistory

# This share of a random model's fresh draws is a clear majority. An attack's example is dropped if
# more than these are not fooled, since the few draws that confirmed it were then luck. An 8-bit
# example is kept only if at least these are fooled.
_CLEAR_MAJORITY = 0.6
# An 8-bit image may be off its grey levels by so much, since float32 does not hold k/255 exactly.
_EIGHT_BIT_TOLERANCE = 1e-6

# A condition takes the logits for an image and the image's label, as `Goal.is_met` does.
_Condition = Callable[[np.ndarray, Any], Any]
# These are one image's histories, by the names of the evaluations that are done with it.
_ImageHistories = Mapping[str, ImageHistory]
# These are [ε, share] pairs, each with the share of a random model's draws that are not fooled.
_RobustShares = list[list[float]]


class Verifier:
    """Makes the verdicts of one audit.

    An image is judged again when a second evaluation is done with it. Its verified examples and its
    8-bit examples are kept, so that they are not checked or made twice.

    Attributes:
        strategy: How to take the gradient for 8-bit examples, once the control has chosen that.
        rejected: The images that have an example which failed its verification.
    """

    def __init__(self, plan: AuditPlan, folder: AuditFolder | None) -> None:
        self.strategy: GradientStrategy | None = None
        self.rejected: list[str] = []
        self._plan = plan
        self._folder = folder
        self._setup = plan.setup
        self._goal = plan.goal
        self._answers_at_random = plan.setup.traits.answers_at_random
        # Under the other goals, an image that the model gets wrong may still be robust.
        self._is_goal_met_if_wrong = isinstance(plan.goal, Untargeted | FlipTags)
        self._closest: dict[
            tuple[str, str], AdversarialExample | None
        ] = {}  # by evaluation and image
        self._eight_bit: dict[str, dict[float, AdversarialExample]] = defaultdict(
            dict
        )  # by image and ε

    def verdict(self, sample: Sample, histories: _ImageHistories) -> AuditedImage:
        """Returns the verdict on an image, by the evaluations that are done with it."""
        verdict = self._worst_case(sample, histories)
        if self._plan.threat.is_everyday:
            return replace(verdict, accuracy=histories[BLACK_BOX].grid_details.get("accuracy"))
        return verdict

    def _worst_case(self, sample: Sample, histories: _ImageHistories) -> AuditedImage:
        """Returns the verdict with all that the robust accuracy needs."""
        first_result = histories[BLACK_BOX if BLACK_BOX in histories else WHITE_BOX].results[0]
        label = first_result.label
        if sample.pixels is None:
            return AuditedImage(
                image=sample.name, label=label, status="unreadable", error=sample.error
            )

        results = [result for history in histories.values() for result in history.results]
        # A target that answers at random may get a borderline image right only now and then, or
        # label it differently from stage to stage.
        is_misclassified = any(
            result.status == "misclassified" or result.label not in (label, None)
            for result in results
        )
        if is_misclassified:
            verdict = AuditedImage(image=sample.name, label=label, status="misclassified")
        else:
            errors = (result.message for result in results if result.status == "error")
            verdict = AuditedImage(
                image=sample.name,
                label=label,
                status="correct" if first_result.attacked or first_result.queries else "error",
                error=next(errors, None),
            )
            verdict = self._with_examples(verdict, sample, histories)

        if not self._is_goal_met_if_wrong and verdict.status != "error":
            verdict = self._with_clean_status(verdict, sample.pixels)
        if verdict.error:
            return verdict
        return self._with_expected_shares(verdict, sample.pixels, histories)

    def _with_examples(
        self, verdict: AuditedImage, sample: Sample, histories: _ImageHistories
    ) -> AuditedImage:
        """Adds each evaluation's closest example, the 8-bit ones, and what they cost in queries."""
        closest = {
            evaluation: self._closest_verified(evaluation, history, sample, verdict.label)
            for evaluation, history in histories.items()
        }
        black_box = closest.get(BLACK_BOX)
        white_box = closest.get(WHITE_BOX)
        if white_box and white_box.epsilon > self._plan.largest_epsilon:
            verdict = replace(verdict, black_box=black_box, beyond_ladder=white_box)
        else:
            verdict = replace(verdict, black_box=black_box, white_box=white_box)

        if self._plan.threat.is_everyday:  # It has no attacker, and so no cost.
            return replace(verdict, eight_bit=self._rounded_examples(verdict))
        verdict = replace(verdict, eight_bit=self._enlarged_examples(verdict, sample))
        if not black_box:
            return verdict
        costs = [
            histories[BLACK_BOX].queries_to_fool(epsilon) if black_box.epsilon <= epsilon else None
            for epsilon in self._plan.epsilons
        ]
        return replace(verdict, queries_to_fool=costs)

    def _with_clean_status(self, verdict: AuditedImage, clean: np.ndarray) -> AuditedImage:
        """Asks whether the clean image is classified right, for a goal that attacks wrong ones too.

        So far, the verdict's status has said only whether the image was attacked.
        """
        is_right = self._holds(self._goal.is_right, clean, verdict.label)
        return replace(
            verdict,
            status="correct" if is_right else "misclassified",
            attacked=verdict.was_attacked,
        )

    # Verifying the attacks' examples.

    def _closest_verified(
        self, evaluation: str, history: ImageHistory, sample: Sample, label: Label | None
    ) -> AdversarialExample | None:
        """Returns the closest of an evaluation's examples that passes its verification."""
        key = evaluation, sample.name
        if key not in self._closest:
            self._closest[key] = self._verify_closest_first(history, sample, label)
        return self._closest[key]

    def _verify_closest_first(
        self, history: ImageHistory, sample: Sample, label: Label | None
    ) -> AdversarialExample | None:
        for example in reversed(history.examples):
            if self._is_valid(example, sample, label):
                return example
            if sample.name not in self.rejected:
                self.rejected.append(sample.name)
        return None

    def _is_valid(self, example: AdversarialExample, sample: Sample, label: Label | None) -> bool:
        """Returns whether the example, as it was saved, is allowed and fools the target."""
        threat = self._plan.threat
        image = self._load_pixels(example)
        ball = self._ball(sample, example.epsilon)
        if isinstance(threat, Transformation):
            seed = example.seed or 0
            change = threat.recorded_change(self._plan.epsilons, example.parameters, seed)
            ball = replace(ball, change=change)
        if image is None or not self._is_allowed(image, ball):
            return False
        # Against random answers, the engine has already asked for a majority of fresh draws. An
        # everyday change that is made again exactly is the very image that the target got wrong.
        if self._answers_at_random or threat.is_everyday:
            return True
        return self._holds(self._goal.is_met, image, label)

    def _load_pixels(self, example: AdversarialExample) -> np.ndarray | None:
        """Returns an example's H×W×C image, or None if its file is missing or damaged."""
        if self._folder is None:
            return example.adversarial
        try:
            return np.load(self._folder.output.path / f"{example.file}.npy").astype(np.float32)
        except (OSError, ValueError, EOFError):
            return None

    def _ball(self, sample: Sample, epsilon: float) -> Ball:
        region = self._plan.options.region
        return Ball(np.asarray(sample.pixels), self._plan.threat, epsilon, region)

    def _is_allowed(self, image: np.ndarray, ball: Ball) -> bool:
        """Returns whether the image lies in the ball, and has 8 bits if the audit demands that."""
        if image.shape != self._setup.shape:
            return False
        if self._plan.quantize:
            rounded = to_bytes(image) / 255
            if not np.allclose(rounded, image, rtol=0, atol=_EIGHT_BIT_TOLERANCE):
                return False
        return ball.allows(image)

    # Making 8-bit examples, which an image file can carry.

    def _enlarged_examples(
        self, verdict: AuditedImage, sample: Sample
    ) -> tuple[AdversarialExample, ...]:
        """Returns an 8-bit example for each ε at which one can be made, in rising order of ε."""
        by_epsilon = self._eight_bit[verdict.image]
        exact_examples = [each for each in (verdict.white_box, verdict.black_box) if each]
        for epsilon in self._plan.epsilons:
            sources = [example for example in exact_examples if example.epsilon <= epsilon]
            if sources and allows_eight_bit_change(epsilon) and epsilon not in by_epsilon:
                example = self._enlarge(sources, sample, verdict.label, epsilon)
                if example:
                    by_epsilon[epsilon] = example
        return tuple(by_epsilon[epsilon] for epsilon in sorted(by_epsilon))

    def _enlarge(
        self, sources: list[AdversarialExample], sample: Sample, label: Label | None, epsilon: float
    ) -> AdversarialExample | None:
        """Makes and saves an 8-bit example that uses the whole ε, starting from the `sources`."""
        ball = self._ball(sample, epsilon)
        view = view_of(self._goal, label)
        images = [self._load_pixels(source) for source in sources]
        changes = [image.ravel() - ball.center for image in images if image is not None]
        self._reseed_target(sample.name)
        if not changes:
            return None
        for point in eight_bit_candidates(self._plan, self.strategy, view, ball, changes):
            image = point.reshape(ball.shape)
            if not self._is_allowed(image, ball):
                continue
            logits = self._logits_if_fooled(image, label)
            if logits is not None:
                example = replace(
                    sources[0], distance=ball.distance(point), prediction=view.prediction(logits)
                )
                return self._save(example, sample.name, image, [epsilon])[0]
        return None

    def _rounded_examples(self, verdict: AuditedImage) -> tuple[AdversarialExample, ...]:
        """Returns an everyday change's example in 8 bits, for each ε that it lies within.

        There is none if the rounded image no longer fools the target.
        """
        example = verdict.black_box
        if example is None:
            return ()
        exact = self._load_pixels(example)
        if exact is None:
            return ()
        rounded = on_grey_levels(exact)
        if not np.array_equal(rounded, exact):
            self._reseed_target(verdict.image)
            logits = self._logits_if_fooled(rounded, verdict.label)
            if logits is None:
                return ()
            prediction = view_of(self._goal, verdict.label).prediction(logits)
            example = replace(example, prediction=prediction)
        epsilons = [epsilon for epsilon in self._plan.epsilons if epsilon >= example.epsilon]
        return self._save(example, verdict.image, rounded, epsilons)

    def _save(
        self, example: AdversarialExample, image_name: str, image: np.ndarray, epsilons: list[float]
    ) -> tuple[AdversarialExample, ...]:
        """Returns a copy of the example for each ε, with the 8-bit `image` in a file of its own.

        Without an output folder, each copy holds the pixels themselves.
        """
        if not self._folder:
            return tuple(
                replace(example, epsilon=epsilon, file=None, adversarial=image)
                for epsilon in epsilons
            )
        png = encode_png(image)
        saved = []
        for epsilon in epsilons:
            file = self._folder.add_example(image_name, epsilon, png)
            saved.append(replace(example, epsilon=epsilon, file=file, adversarial=None))
        return tuple(saved)

    # Measuring the expected accuracy, where the model or the threat is random.

    def _with_expected_shares(
        self, verdict: AuditedImage, clean: np.ndarray, histories: _ImageHistories
    ) -> AuditedImage:
        """Adds the shares of draws that are right, which then count in place of a 0 or a 1."""
        expected: dict[str, Any] = {}
        if self._answers_at_random:
            expected = self._measure_shares(verdict, clean, histories.get(WHITE_BOX))

        if self._plan.threat.is_random and verdict.was_attacked:
            # The grid has measured the shares itself, over the draws of its changes.
            grid_shares = histories[BLACK_BOX].grid_details["withstood"]
            if not self._answers_at_random:
                expected = {"clean": verdict.clean, "unattacked": 1.0}
            return replace(verdict, expected=expected | {BLACK_BOX: grid_shares})
        if not self._answers_at_random:
            return verdict

        # The white-box attack skips no image of a random model. So unless the black-box attacks
        # have decided it, the majority of the fresh draws says whether the image is misclassified.
        if BLACK_BOX not in histories and replace(verdict, expected=expected).unattacked < 0.5:
            verdict = AuditedImage(image=verdict.image, label=verdict.label, status="misclassified")
        was_lucky = any(share > _CLEAR_MAJORITY for _, share in expected.get(BLACK_BOX, ()))
        if was_lucky:
            verdict = replace(verdict, black_box=None, queries_to_fool=None)
        return replace(verdict, expected=expected)

    def _measure_shares(
        self, verdict: AuditedImage, clean: np.ndarray, white_box: ImageHistory | None
    ) -> dict[str, Any]:
        """Returns a random model's `expected`, from draws that had no part in finding the examples.

        It has the share of right answers for the "clean" image, and each evaluation's pairs of an ε
        and a share. Where a wrong answer need not meet the goal, "unattacked" is the share of draws
        in which the clean image does not meet it.
        """
        label = verdict.label
        self._reseed_target(verdict.image)
        expected: dict[str, Any] = {
            "clean": self._share_of_draws(self._goal.is_right, clean, label)
        }
        if not self._is_goal_met_if_wrong:
            expected["unattacked"] = self._share_of_draws(self._is_not_fooled, clean, label)

        black_box_shares = self._robust_share_at(verdict.black_box, label)
        if black_box_shares:
            expected[BLACK_BOX] = black_box_shares
        white_box_shares = self._white_box_shares(verdict, white_box) if white_box else []
        if white_box_shares:
            expected[WHITE_BOX] = white_box_shares
        return expected

    def _white_box_shares(self, verdict: AuditedImage, history: ImageHistory) -> _RobustShares:
        """Returns the shares that the white-box attack has measured, and a second opinion's."""
        shares: _RobustShares = []
        for result in history.results:
            if result.details and result.label == verdict.label:
                pairs = zip(self._plan.epsilons, result.details["survival"], strict=True)
                shares = [list(pair) for pair in pairs]
        if history.was_caught:
            shares += self._robust_share_at(verdict.white_box, verdict.label)
        return shares

    def _robust_share_at(
        self, example: AdversarialExample | None, label: Label | None
    ) -> _RobustShares:
        """Returns the one pair for an example, or none if there is no example to measure."""
        if example is None:
            return []
        image = self._load_pixels(example)
        if image is None:
            return []
        if self._plan.threat.is_everyday:
            # The grid's points after this one were never tried, and might have fooled every draw.
            return [[example.epsilon, 0.0]]
        return [[example.epsilon, self._share_of_draws(self._is_not_fooled, image, label)]]

    # Asking the target.

    def _reseed_target(self, image_name: str) -> None:
        """Makes a random target's next draws depend only on the seed and the image's name."""
        self._setup.target.network.reseed([RandomStream(self._plan.options.seed, image_name).key])

    def _finite_logits(self, image: np.ndarray) -> np.ndarray | None:
        """Returns the target's logits for one H×W×C image, or None if any is not finite."""
        (logits,) = self._setup.target.logits(image[None])
        return logits if np.isfinite(logits).all() else None

    def _holds(self, condition: _Condition, image: np.ndarray, label: Label | None) -> bool:
        """Asks the target once, and returns whether it gives logits that satisfy the condition."""
        logits = self._finite_logits(image)
        return logits is not None and bool(condition(logits, label))

    def _share_of_draws(
        self, condition: _Condition, image: np.ndarray, label: Label | None
    ) -> float:
        """Returns the share of a random target's draws in which the condition holds."""
        outcomes: list[bool] = []
        while not has_enough_draws(
            outcomes
        ):  # They are asked one by one, as a batch may share a draw.
            outcomes.append(self._holds(condition, image, label))
        return sum(outcomes) / len(outcomes)

    def _is_not_fooled(self, logits: np.ndarray, label: Label | None) -> bool:
        return not self._goal.is_met(logits, label)

    def _logits_if_fooled(self, image: np.ndarray, label: Label | None) -> np.ndarray | None:
        """Returns the target's logits if the image fools it, and a random one in most draws too."""
        logits = self._finite_logits(image)
        if logits is None or not self._goal.is_met(logits, label):
            return None
        if self._answers_at_random:
            robust_share = self._share_of_draws(self._is_not_fooled, image, label)
            if robust_share > 1 - _CLEAR_MAJORITY:
                return None
        return logits
