"""From the attacks' records to a verdict on each image. Its examples are checked again as saved."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from prgf_tf.attacks.white_box.settings import GradientStrategy
from prgf_tf.audits.descent import Record
from prgf_tf.audits.eight_bit import candidates
from prgf_tf.audits.folder import AuditFolder
from prgf_tf.audits.options import BLACK_BOX, WHITE_BOX
from prgf_tf.audits.outcome import AuditedImage, Example
from prgf_tf.audits.plan import AuditPlan
from prgf_tf.core.ball import Ball
from prgf_tf.core.noise import Noise
from prgf_tf.core.objective import Goal
from prgf_tf.core.threat import fits_a_file
from prgf_tf.data.pixels import to_bytes
from prgf_tf.data.sample import Sample
from prgf_tf.reports.draws import are_enough

_MOSTLY_RIGHT = 0.6  # of the fresh draws; the few that confirmed such an example were luck


class Verifier:
    def __init__(self, plan: AuditPlan, folder: AuditFolder | None) -> None:
        self._plan, self._job, self._ladder, self._folder = plan, plan.job, plan.ladder, folder
        self.way: GradientStrategy | None = None  # once the control has chosen it
        self._eight_bit: dict[str, dict[float, Example]] = defaultdict(dict)  # by image and rung
        self._is_random = plan.job.plan.traits.answers_at_random
        self._closest: dict[tuple[str, str], Example | None] = {}  # by track and image
        self.rejected: list[str] = []  # images with an example that did not pass

    def verdict(self, sample: Sample, records: Mapping[str, Record]) -> AuditedImage:
        """By the tracks that are done with the image."""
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
        if not self._is_random or found.error:
            return found
        expected = self._expected(found, sample.pixels, records.get(WHITE_BOX))
        if BLACK_BOX not in records and expected["clean"] < 0.5:  # its attacks decide that too
            found = AuditedImage(image=name, label=label, status="misclassified")
        was_lucky = any(share > _MOSTLY_RIGHT for _, share in expected.get(BLACK_BOX, ()))
        return replace(found, expected=expected, black_box=None if was_lucky else found.black_box)

    def _best(
        self, track: str, record: Record, sample: Sample, label: int | None
    ) -> Example | None:
        if (track, sample.name) not in self._closest:
            passing = (e for e in reversed(record.examples) if self._passes(e, sample, label))
            self._closest[track, sample.name] = next(passing, None)
        return self._closest[track, sample.name]

    def _in_eight_bits(self, found: AuditedImage, sample: Sample) -> tuple[Example, ...]:
        made = self._eight_bit[found.image]
        for epsilon in (e for e in self._ladder if fits_a_file(e) and e not in made):
            sources = [e for e in (found.white_box, found.black_box) if e and e.epsilon <= epsilon]
            if sources and (example := self._enlarged(sources, sample, found.label, epsilon)):
                made[epsilon] = example
        return tuple(made[epsilon] for epsilon in sorted(made))

    def _enlarged(
        self, sources: list[Example], sample: Sample, label: int | None, epsilon: float
    ) -> Example | None:
        settings, shape = self._job.plan.settings, self._job.plan.shape
        ball = self._ball(sample, epsilon)
        goal = Goal(label or 0, None, "cw", None, settings.reject_class)
        images = [image for image in map(self._pixels, sources) if image is not None]
        changes = [image.ravel() - ball.center for image in images]
        self._job.target.network.reseed([Noise(settings.seed, sample.name).key])
        for point in candidates(self._plan, self.way, goal, ball, changes) if changes else ():
            image = point.reshape(shape)
            if not self._is_allowed(image, sample, epsilon):
                continue
            if (decision := self._decision(image)) is None or decision in goal.guards:
                continue
            if self._is_random and self._share(image, set(goal.guards)) > 1 - _MOSTLY_RIGHT:
                continue
            return replace(
                sources[0],
                epsilon=epsilon,
                distance=ball.distance(point),
                prediction=decision,
                file=self._folder.add_example(sample.name, epsilon, image)
                if self._folder
                else None,
                adversarial=None if self._folder else image,
            )
        return None

    def _passes(self, example: Example, sample: Sample, label: int | None) -> bool:
        image = self._pixels(example)
        passes = image is not None and self._is_allowed(image, sample, example.epsilon)
        # Against random answers, the engine has already asked for a majority of fresh draws.
        if passes and image is not None and not self._is_random:
            passes = self._decision(image) not in (
                None,
                label,
                self._job.plan.settings.reject_class,
            )
        if not passes and sample.name not in self.rejected:
            self.rejected.append(sample.name)
        return passes

    def _decision(self, image: np.ndarray) -> int | None:
        logits = self._job.target.logits(image[None])
        return int(logits.argmax()) if np.isfinite(logits).all() else None

    def _expected(
        self, found: AuditedImage, clean: np.ndarray, white_box: Record | None
    ) -> dict[str, Any]:
        """From draws that played no part in finding the examples."""
        settings = self._job.plan.settings
        self._job.target.network.reseed([Noise(settings.seed, found.image).key])
        expected: dict[str, Any] = {"clean": self._share(clean, {found.label})}
        if (example := found.black_box) and (image := self._pixels(example)) is not None:
            share = self._share(image, {found.label, settings.reject_class})
            expected[BLACK_BOX] = [[example.epsilon, share]]
        for result in white_box.results if white_box else []:
            if result.details and result.label == found.label:
                pairs = zip(self._ladder, result.details["survival"], strict=True)
                expected[WHITE_BOX] = [list(pair) for pair in pairs]
        caught = white_box and white_box.was_caught and found.white_box
        if caught and (image := self._pixels(caught)) is not None:
            share = self._share(image, {found.label, settings.reject_class})
            expected.setdefault(WHITE_BOX, []).append([caught.epsilon, share])
        return expected

    def _share(self, image: np.ndarray, right: set[int | None]) -> float:
        outcomes: list[bool] = []
        while not are_enough(outcomes):  # one by one, since a batch may share its draws
            outcomes.append(self._decision(image) in right - {None})
        return sum(outcomes) / len(outcomes)

    def _pixels(self, example: Example) -> np.ndarray | None:
        if self._folder is None:
            return example.adversarial
        try:
            return np.load(self._folder.path / f"{example.file}.npy").astype(np.float32)
        except (OSError, ValueError, EOFError):
            return None

    def _is_allowed(self, image: np.ndarray, sample: Sample, epsilon: float) -> bool:
        plan = self._job.plan
        if image.shape != plan.shape:
            return False
        if plan.quantize and not np.allclose(to_bytes(image) / 255, image, rtol=0, atol=1e-6):
            return False
        return self._ball(sample, epsilon).allows(image)

    def _ball(self, sample: Sample, epsilon: float) -> Ball:
        return Ball(np.asarray(sample.pixels), self._job.plan.threat, epsilon)
