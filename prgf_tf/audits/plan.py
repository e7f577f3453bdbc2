"""An audit's models, images and options, and the job of each of its stages."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from prgf_tf.attacks.white_box.rung import MOST_GRADIENTS
from prgf_tf.attacks.white_box.settings import WHITE_BOX_ATTACK, GradientStrategy, WhiteBoxSettings
from prgf_tf.audits.descent import Stage
from prgf_tf.audits.options import BLACK_BOX, LAST_RESORT, WHITE_BOX, AuditOptions
from prgf_tf.classifiers.backward.target_gradient import why_no_gradient
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.core.errors import InputError
from prgf_tf.methods import METHODS, WHITE_BOX_METHODS
from prgf_tf.runs.job import Job
from prgf_tf.settings import Settings, resolve

_SECOND_OPINION_QUERIES = {False: 300, True: 60}  # by whether the images are large
_SETTINGS_KEPT = ("model", "model_version", "surrogates", "input_dir", "labels", "image_shape")


@dataclass(frozen=True)
class AuditPlan:
    job: Job  # checked once, for all stages
    options: AuditOptions
    ladder: list[float]
    why_black_box_only: str | None
    twin: Classifier | None = None

    @classmethod
    def of(cls, job: Job, options: AuditOptions, twin: Classifier | None = None) -> "AuditPlan":
        reason: str | None = None
        if twin:
            _check_twin(twin, job, options)
        elif not options.white_box:
            reason = "they were switched off"
        elif cause := why_no_gradient(job.target, job.plan.shape):
            reason = f"the target {cause}"
        if reason and not options.black_box:
            raise InputError(f"--noblack_box: no white-box attack can run either, as {reason}")
        return cls(job, options, options.ladder(job.plan), reason, twin)

    @property
    def tracks(self) -> tuple[str, ...]:
        """In the order in which they usually run."""
        white_box = () if self.why_black_box_only else (WHITE_BOX,)
        return white_box + (BLACK_BOX,) * self.options.black_box

    @property
    def has_large_images(self) -> bool:
        return self.job.plan.preset == "imagenet"

    @property
    def largest_distance(self) -> float:
        """Between any two images."""
        return max(self.options.threat.largest(self.job.plan.shape), self.ladder[-1])

    def budgets(self, track: str) -> dict[str, int]:
        """The track's attacks in their order, each with its most queries for an image and ε."""
        if track == WHITE_BOX:
            return {WHITE_BOX_ATTACK: MOST_GRADIENTS}
        return self.options.budgets(self.job.plan.traits.labels_only)

    def rungs(self, track: str) -> list[list[Stage]]:
        """The stages for each ε, rising. One white-box stage serves the whole ladder."""
        ladder = self.ladder if track == BLACK_BOX else [math.inf]
        attacks, threat = self.budgets(track), self.options.threat
        spare = [LAST_RESORT] * (track == BLACK_BOX and LAST_RESORT not in attacks)
        return [
            [
                Stage(track, attack, threat, epsilon, attack in spare)
                for attack in (*attacks, *spare)
            ]
            for epsilon in ladder
        ]

    def second_opinions(self) -> list[list[Stage]]:
        """The stages for each ε, rising, for an image that has withstood the white-box attack."""
        threat, by_queries = self.options.threat, "square"
        if self.job.plan.traits.labels_only:
            by_queries = "rays" if threat.name in METHODS["rays"].norms else "hopskipjump"
        # A random model's noise drowns so few queries, and a lucky draw would pass for a catch.
        attacks = ["pgd", *[by_queries] * (not self.job.plan.traits.answers_at_random)]
        return [[Stage(WHITE_BOX, a, threat, e) for a in attacks] for e in self.ladder]

    def job_for(self, stage: Stage, way: GradientStrategy | None = None) -> Job:
        """A white-box stage needs the `way`."""
        if way and stage.attack in WHITE_BOX_METHODS:
            rungs = self.ladder if stage.attack == WHITE_BOX_ATTACK else [stage.epsilon]
            return self.white_box_job(stage.attack, way, rungs, limit=stage.epsilon)
        budget = self.budgets(BLACK_BOX).get(stage.attack, self.options.max_queries)
        if way:
            budget = _SECOND_OPINION_QUERIES[self.has_large_images]
        settings = self.options.stage(stage.attack, stage.epsilon, budget)
        surrogates = self.job.surrogates if settings.info.may_use_surrogate else []
        return self._job_with(settings, surrogates)

    def white_box_job(
        self,
        method: str,
        way: GradientStrategy,
        rungs: Sequence[float],
        without: Sequence[str] = (),
        limit: float = math.inf,
    ) -> Job:
        settings = WhiteBoxSettings(
            method=method,
            epsilon=min(limit, self.largest_distance),
            rungs=tuple(rungs),
            way=way,
            without=without,
            max_queries=MOST_GRADIENTS * (len(rungs) + 1) * way.draws,  # it ends by itself
            **self.options.for_every_stage(),
        )
        return self._job_with(settings, [self.source_of(way)] * way.twin)

    def source_of(self, way: GradientStrategy) -> Classifier:
        return self.twin if way.twin and self.twin else self.job.target

    def _job_with(self, settings: Settings, surrogates: list[Classifier]) -> Job:
        plan = resolve(settings, self.job.plan.shape, self.job.plan.traits)
        return replace(self.job, plan=plan, surrogates=surrogates)

    def identity(self) -> dict[str, Any]:
        # A gradient that the model's form rules out is a bonus, and no part of what was asked for.
        is_asked_for = bool(self.twin) or not self.job.target.lacks_gradient
        return {
            "method": "audit",
            # The black-box track can be added to a folder at any time.
            **{key: value for key, value in asdict(self.options).items() if key != BLACK_BOX},
            "epsilons": self.ladder,
            "labels_only": self.options.labels_only or None,  # as earlier releases lack it
            "white_box": WHITE_BOX in self.tracks and is_asked_for,
            "twin": self.twin and (self.twin.network.fingerprint or self.twin.name),
            "quantize": self.job.plan.quantize,
            "prgf_plus_revision": METHODS["prgf_plus"].revision,
        }

    def settings(self) -> dict[str, Any]:
        kept = {key: value for key, value in self.job.settings().items() if key in _SETTINGS_KEPT}
        return {
            **kept,
            **self.job.provenance(),
            **self.identity(),
            **{track: track in self.tracks for track in (WHITE_BOX, BLACK_BOX)},
            "twin": self.twin and self.twin.name,
            "labels_only": self.job.plan.traits.labels_only,
            "attacks": {track: self.budgets(track) for track in self.tracks},
        }


def _check_twin(twin: Classifier, job: Job, options: AuditOptions) -> None:
    if not options.white_box:
        raise InputError("--twin is for the white-box attack, which --nowhite_box switches off")
    twin.prepare(twin.shape_for(job.plan.shape))
    job.target.assume_classes(twin.num_classes)
    if twin.num_classes != job.target.num_classes:
        raise InputError(
            f"--twin: {twin.name} has {twin.num_classes} classes, and the target "
            f"{job.target.num_classes}"
        )
    if cause := why_no_gradient(twin, job.plan.shape):
        raise InputError(f"--twin: {twin.name} {cause}")
