"""From the attacks' records to a verdict on each image. Its examples are checked again as saved."""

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
from prgf_tf.workflows.auditing.descent import Record
from prgf_tf.workflows.auditing.eight_bit import candidates
from prgf_tf.workflows.auditing.folder import AuditFolder
from prgf_tf.workflows.auditing.plan import AuditPlan

_MOSTLY_RIGHT = 0.6  # of the fresh draws; the few that confirmed such an example were luck
_Condition = Callable[[np.ndarray, Any], Any]  # on an image's logits and its label


class Verifier:
    def __init__(self, plan: AuditPlan, folder: AuditFolder | None) -> None:
        self._plan, self._setup, self._ladder, self._folder = plan, plan.setup, plan.ladder, folder
        self._goal = plan.goal
        # For the other goals, an image that the model gets wrong may still withstand the attacks.
        self._is_lost_if_wrong = isinstance(plan.goal, Untargeted | FlipTags)
        self.strategy: GradientStrategy | None = None  # once the control has chosen it
        self._eight_bit: dict[str, dict[float, AdversarialExample]] = defaultdict(
            dict
        )  # by image and rung
        self._is_random = plan.setup.traits.answers_at_random
        self._closest: dict[tuple[str, str], AdversarialExample | None] = {}  # by track and image
        self.rejected: list[str] = []  # images with an example that did not pass

    def verdict(self, sample: Sample, records: Mapping[str, Record]) -> AuditedImage:
        """Returns the verdict by the tracks that are done with the image."""
        found = self._worst_case(sample, records)
        if self._plan.threat.is_everyday:
            return replace(found, accuracy=records[BLACK_BOX].grid_details.get("accuracy"))
        return found

    def _worst_case(self, sample: Sample, records: Mapping[str, Record]) -> AuditedImage:
        first = (records.get(BLACK_BOX) or records[WHITE_BOX]).results[0]
        name, label = sample.name, first.label
        if sample.pixels is None:
            return AuditedImage(image=name, label=label, status="unreadable", error=sample.error)
        results = [result for record in records.values() for result in record.results]
        # A target that answers at random may get a borderline image right only now and then.
        if any(r.status == "misclassified" or r.label not in (label, None) for r in results):
            found = AuditedImage(image=name, label=label, status="misclassified")
        else:
            closest = {t: self._best(t, record, sample, label) for t, record in records.items()}
            if (example := closest.get(WHITE_BOX)) and example.epsilon > self._ladder[-1]:
                closest["beyond_ladder"] = closest.pop(WHITE_BOX)
            found = AuditedImage(
                image=name,
                label=label,
                status="correct" if first.attacked or first.queries else "error",
                error=next((r.message for r in results if r.status == "error"), None),
                **closest,  # type: ignore[arg-type]
            )
            found = replace(found, eight_bit=self._in_eight_bits(found, sample))
            if (verified := found.black_box) and not self._plan.threat.is_everyday:
                cost = records[BLACK_BOX].queries_to_fool
                costs = [cost(e) if verified.epsilon <= e else None for e in self._ladder]
                found = replace(found, queries_to_fool=costs)
        if not self._is_lost_if_wrong and found.status != "error":
            is_right = self._shows(sample.pixels, self._goal.is_right, label)
            status: Any = "correct" if is_right else "misclassified"
            found = replace(found, status=status, attacked=found.was_attacked)
        if found.error:
            return found
        expected = (
            self._expected(found, sample.pixels, records.get(WHITE_BOX)) if self._is_random else {}
        )
        if self._plan.threat.is_random and found.was_attacked:
            shares = {BLACK_BOX: records[BLACK_BOX].grid_details["withstood"]}
            expected = expected or {"clean": found.clean, "unattacked": 1.0}
            return replace(found, expected=expected | shares)
        if not expected:
            return found
        # The black-box attacks decide that too.
        if BLACK_BOX not in records and replace(found, expected=expected).unattacked < 0.5:
            found = AuditedImage(image=name, label=label, status="misclassified")
        was_lucky = any(share > _MOSTLY_RIGHT for _, share in expected.get(BLACK_BOX, ()))
        found = replace(found, black_box=None, queries_to_fool=None) if was_lucky else found
        return replace(found, expected=expected)

    def _best(
        self, track: str, record: Record, sample: Sample, label: Label | None
    ) -> AdversarialExample | None:
        if (track, sample.name) not in self._closest:
            passing = (e for e in reversed(record.examples) if self._passes(e, sample, label))
            self._closest[track, sample.name] = next(passing, None)
        return self._closest[track, sample.name]

    def _in_eight_bits(self, found: AuditedImage, sample: Sample) -> tuple[AdversarialExample, ...]:
        if self._plan.threat.is_everyday:
            return self._rounded(found)
        made = self._eight_bit[found.image]
        for epsilon in (e for e in self._ladder if allows_eight_bit_change(e) and e not in made):
            sources = [e for e in (found.white_box, found.black_box) if e and e.epsilon <= epsilon]
            if sources and (example := self._enlarged(sources, sample, found.label, epsilon)):
                made[epsilon] = example
        return tuple(made[epsilon] for epsilon in sorted(made))

    def _rounded(self, found: AuditedImage) -> tuple[AdversarialExample, ...]:
        """Returns an everyday change's example in 8 bits, for each rung that it lies within."""
        if not (example := found.black_box) or (exact := self._pixels(example)) is None:
            return ()
        image, prediction = on_grey_levels(exact), example.prediction
        if not np.array_equal(image, exact):
            self._reseed(found.image)
            if (logits := self._fooling_logits(image, found.label)) is None:
                return ()
            prediction = view_of(self._goal, found.label).prediction(logits)
        rungs = [epsilon for epsilon in self._ladder if epsilon >= example.epsilon]
        return self._saved(replace(example, prediction=prediction), found.image, rungs, image)

    def _saved(
        self, example: AdversarialExample, name: str, rungs: list[float], image: np.ndarray
    ) -> tuple[AdversarialExample, ...]:
        """Returns the example for each of the rungs, with its file or else with its pixels."""
        if not self._folder:
            return tuple(replace(example, epsilon=e, file=None, adversarial=image) for e in rungs)
        png, add = encode_png(image), self._folder.add_example
        return tuple(
            replace(example, epsilon=e, file=add(name, e, png), adversarial=None) for e in rungs
        )

    def _fooling_logits(self, image: np.ndarray, label: Label | None) -> np.ndarray | None:
        """Returns the target's logits if the image fools it, for a random one in most draws."""
        if (logits := self._logits(image)) is None or not self._goal.is_met(logits, label):
            return None
        if self._is_random and self._share(image, self._withstands, label) > 1 - _MOSTLY_RIGHT:
            return None
        return logits

    def _enlarged(
        self, sources: list[AdversarialExample], sample: Sample, label: Label | None, epsilon: float
    ) -> AdversarialExample | None:
        ball, view = self._ball(sample, epsilon), view_of(self._goal, label)
        images = [image for image in map(self._pixels, sources) if image is not None]
        changes = [image.ravel() - ball.center for image in images]
        self._reseed(sample.name)
        for point in candidates(self._plan, self.strategy, view, ball, changes) if changes else ():
            if not self._is_allowed(image := point.reshape(ball.shape), ball):
                continue
            if (logits := self._fooling_logits(image, label)) is not None:
                distance, prediction = ball.distance(point), view.prediction(logits)
                example = replace(sources[0], distance=distance, prediction=prediction)
                return self._saved(example, sample.name, [epsilon], image)[0]
        return None

    def _passes(self, example: AdversarialExample, sample: Sample, label: Label | None) -> bool:
        image = self._pixels(example)
        ball = self._ball(sample, example.epsilon)
        if isinstance(threat := self._plan.threat, Transformation):
            change = threat.recorded_change(self._ladder, example.parameters, example.seed or 0)
            ball = replace(ball, change=change)
        passes = image is not None and self._is_allowed(image, ball)
        # Against random answers, the engine has already asked for a majority of fresh draws. An
        # everyday change that is made again exactly is the very image that the target got wrong.
        is_asked_again = not (self._is_random or self._plan.threat.is_everyday)
        if passes and image is not None and is_asked_again:
            passes = self._shows(image, self._goal.is_met, label)
        if not passes and sample.name not in self.rejected:
            self.rejected.append(sample.name)
        return passes

    def _logits(self, image: np.ndarray) -> np.ndarray | None:
        (logits,) = self._setup.target.logits(image[None])
        return logits if np.isfinite(logits).all() else None

    def _shows(self, image: np.ndarray, condition: _Condition, label: Label | None) -> bool:
        return (logits := self._logits(image)) is not None and bool(condition(logits, label))

    def _withstands(self, logits: np.ndarray, label: Label | None) -> bool:
        return not self._goal.is_met(logits, label)

    def _reseed(self, image: str) -> None:
        self._setup.target.network.reseed([RandomStream(self._plan.options.seed, image).key])

    def _expected(
        self, found: AuditedImage, clean: np.ndarray, white_box: Record | None
    ) -> dict[str, Any]:
        """From draws that played no part in finding the examples."""
        self._reseed(found.image)
        expected: dict[str, Any] = {"clean": self._share(clean, self._goal.is_right, found.label)}
        if not self._is_lost_if_wrong:
            expected["unattacked"] = self._share(clean, self._withstands, found.label)

        def at(example: AdversarialExample | None) -> list[list[float]]:
            if not example or (image := self._pixels(example)) is None:
                return []
            if self._plan.threat.is_everyday:  # the points after it were never tried
                return [[example.epsilon, 0.0]]
            return [[example.epsilon, self._share(image, self._withstands, found.label)]]

        shares = {BLACK_BOX: at(found.black_box), WHITE_BOX: []}
        for result in white_box.results if white_box else []:
            if result.details and result.label == found.label:
                pairs = zip(self._ladder, result.details["survival"], strict=True)
                shares[WHITE_BOX] = [list(pair) for pair in pairs]
        if white_box and white_box.was_caught:
            shares[WHITE_BOX] += at(found.white_box)
        return expected | {track: pairs for track, pairs in shares.items() if pairs}

    def _share(self, image: np.ndarray, condition: _Condition, label: Label | None) -> float:
        outcomes: list[bool] = []
        while not has_enough_draws(outcomes):  # one by one, since a batch may share its draws
            outcomes.append(self._shows(image, condition, label))
        return sum(outcomes) / len(outcomes)

    def _pixels(self, example: AdversarialExample) -> np.ndarray | None:
        if self._folder is None:
            return example.adversarial
        try:
            return np.load(self._folder.output.path / f"{example.file}.npy").astype(np.float32)
        except (OSError, ValueError, EOFError):
            return None

    def _is_allowed(self, image: np.ndarray, ball: Ball) -> bool:
        if image.shape != self._setup.shape:
            return False
        if self._plan.quantize and not np.allclose(to_bytes(image) / 255, image, rtol=0, atol=1e-6):
            return False
        return ball.allows(image)

    def _ball(self, sample: Sample, epsilon: float) -> Ball:
        region = self._plan.options.region
        return Ball(np.asarray(sample.pixels), self._plan.threat, epsilon, region)
