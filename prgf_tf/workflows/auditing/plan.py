"""An audit's models, images and options, and the job of each of its stages."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from prgf_tf.attacks.catalogue import (
    BUILT_IN,
    CROSS_CHECKS,
    LONGER_SEARCHES,
    METHODS,
    SCOUT,
    WHITE_BOX_SEARCHES,
)
from prgf_tf.attacks.labels.grid_search import MAX_CHANGES_PER_REQUEST
from prgf_tf.attacks.white_box.fixed_epsilon import MAX_GRADIENTS
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.loading.backbones import AUTO
from prgf_tf.classifiers.loading.load import load_surrogates
from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.classifiers.sizes import Sizes, choose_sizes
from prgf_tf.core.attack import Attack
from prgf_tf.core.errors import InputError
from prgf_tf.core.goal import ClassGoal, Goal
from prgf_tf.core.plan import GradientStrategy, Rules
from prgf_tf.core.shapes import is_large
from prgf_tf.core.threat import Threat
from prgf_tf.core.transformation import Transformation
from prgf_tf.engine.checks.audit import no_backbone
from prgf_tf.engine.checks.model_probe import ModelProbe, cached_on_probe
from prgf_tf.engine.job import Job
from prgf_tf.engine.settings import Settings, resolve_plan
from prgf_tf.engine.setup import Setup
from prgf_tf.results.audit.gates import Gate
from prgf_tf.results.audit.records import BLACK_BOX, WHITE_BOX
from prgf_tf.results.result import FRESH_DRAWS
from prgf_tf.workflows.auditing.descent import Stage
from prgf_tf.workflows.auditing.options import AuditOptions

_LAST_RESORT = "prgf_label"  # for an image whose scores do not respond
_SECOND_OPINION_QUERIES = {False: 300, True: 60}  # by whether the images are large
# An attack goes on after a lucky draw, or the image would pass for robust.
_RULES = Rules(skips="lost", confirms=True, keeps_failures=False)


@cached_on_probe
def _backbone(model_probe: ModelProbe, options: LoadOptions) -> list[Classifier]:
    """Loads the usual surrogate, once for all audits of a profile."""
    return load_surrogates([AUTO], model_probe.shape, options)


@dataclass(eq=False)
class AuditPlan:
    """What an audit of one threat runs on, and which stages it has.

    Two things are settled only while it runs: `load_backbone` adds the usual surrogate, and the
    control may find that the target has no gradient after all.
    """

    setup: Setup  # checked once, for all stages
    options: AuditOptions
    why_black_box_only: str | None
    twin: Classifier | None = None
    awaits_backbone: bool = False  # it is loaded only when the black-box attacks need it
    gate: Gate = Gate()  # assigned to this threat

    def load_backbone(self) -> None:
        """Gives the setup the usual surrogate, or a finding on why that cannot be loaded."""
        if not self.awaits_backbone:
            return
        setup, self.awaits_backbone = self.setup, False
        try:
            self.setup = setup.with_surrogates(_backbone(setup.model_probe, setup.inputs.options))
        except InputError as error:
            self.setup = replace(setup, findings=setup.findings + no_backbone(str(error)))

    @property
    def threat(self) -> Threat:
        return self.options.chosen_threat

    def name_epsilon(self, epsilon: float) -> str:
        """Returns ε as text, in the unit that the whole ladder is shown in."""
        return self.threat.for_epsilons(self.ladder).name_epsilon(epsilon)

    @property
    def goal(self) -> Goal:
        return self.options.chosen_goal(self.setup.traits.multi_label)

    @property
    def quantize(self) -> bool:
        return self.options.quantize or self.setup.traits.eight_bit

    @cached_property
    def ladder(self) -> list[float]:
        return self.options.ladder(self.setup.shape, self.quantize)

    @property
    def tracks(self) -> tuple[str, ...]:
        """The audit's tracks, in the order in which they usually run."""
        white_box = () if self.why_black_box_only else (WHITE_BOX,)
        return (*white_box, BLACK_BOX) if self.budgets(BLACK_BOX) else white_box

    @property
    def search(self) -> Attack:
        """The white-box attack."""
        return self.options.serving(*WHITE_BOX_SEARCHES)[0]

    @cached_property
    def for_gradient_tests(self) -> "AuditPlan":
        """The plan under which the control tests the gradient, which is mostly this one.

        A gradient is judged by small steps over the whole image. A mask, a sparse threat or one
        that leaves some pixels alone does not allow those, so the test is then in ℓ2.
        """
        options = self.options
        anywhere = np.random.default_rng(0).uniform(-1, 1, (1, *self.setup.shape)).astype("f")
        if self.threat.kind != "ball" or not np.isfinite(self.threat.size(anywhere)).all():
            options = replace(
                options, epsilons=None, added_epsilons=(), attacks=None, black_box=True, threat="l2"
            )
        options = replace(options, mask=None) if options.mask else options
        return self if options is self.options else replace(self, options=options)

    @property
    def has_large_images(self) -> bool:
        return is_large(self.setup.shape)

    @cached_property
    def largest_distance(self) -> float:
        """The largest distance between any two images."""
        return max(self.threat.largest(self.setup.shape), self.ladder[-1])

    def budgets(self, track: str) -> dict[str, int]:
        """Returns the track's attacks in their order, each with its queries an image and ε."""
        if track == WHITE_BOX:
            return {self.search.name: MAX_GRADIENTS}
        if isinstance(self.threat, Transformation):  # it has no other, so this track always runs
            points = max(map(self.threat.grid_size, self.ladder))
            may_cost_more = self.setup.traits.answers_at_random  # a lucky draw is paid for
            most = self.options.max_queries
            return {"grid": most if may_cost_more else min(points, most)}
        return self.options.budgets(self.setup.traits.labels_only)

    def rungs(self, track: str) -> list[list[Stage]]:
        """Returns the stages for each ε, rising. A white-box search or a grid serves them all."""
        if track == WHITE_BOX:
            return [[self._white_box_stage(self.search, math.inf)]]
        if self.threat.is_everyday:
            return [[Stage(track, "grid", self.threat, math.inf, variant=self.options.variant)]]
        names = list(self.budgets(track))
        may_add = self.options.black_box and _LAST_RESORT not in names
        spare = [attack.name for attack in self.options.serving(_LAST_RESORT) if may_add]
        order = sorted([*names, *spare], key=lambda name: name not in BUILT_IN)
        return [[Stage(track, a, self.threat, e, a in spare) for a in order] for e in self.ladder]

    def second_opinions(self) -> list[list[Stage]]:
        """Returns the stages for each ε, rising, for an image that withstood the white-box one."""
        traits = self.setup.traits
        usual = ("rays", "hopskipjump") if traits.labels_only else ("square", "prgf_sparse", "rgf")
        # A random model's noise drowns so few queries, and a lucky draw would pass for a catch.
        by_queries = [] if traits.answers_at_random else self.options.serving(*usual)[:1]
        attacks = self.options.serving(*CROSS_CHECKS) + by_queries
        return [[self._white_box_stage(a, e) for a in attacks] for e in self.ladder]

    def longer_search(self) -> Stage | None:
        """Returns the stage for an image that a second opinion has fooled, if there is one."""
        attacks = self.options.serving(*LONGER_SEARCHES)
        return self._white_box_stage(attacks[0], math.inf) if attacks else None

    def _white_box_stage(self, attack: Attack, epsilon: float) -> Stage:
        return Stage(WHITE_BOX, attack.name, self.threat, epsilon, variant=self.options.variant)

    def job_for(self, stage: Stage, strategy: GradientStrategy | None = None) -> Job:
        """Returns the job of a stage. A white-box stage needs the `strategy`."""
        attack = (BUILT_IN | {a.name: a for a in self.options.added_attacks})[stage.attack]
        if strategy and attack.sees == "gradients":
            rungs = self.ladder if math.isinf(stage.epsilon) else [stage.epsilon]
            return self.white_box_job(attack, strategy, rungs, limit=stage.epsilon)
        if self.threat.is_everyday:
            return self._grid_job(attack)
        budget = self.budgets(BLACK_BOX).get(stage.attack, self.options.max_queries)
        if strategy:
            budget = _SECOND_OPINION_QUERIES[self.has_large_images]
        settings = self.options.settings_for(attack, stage.epsilon, budget)
        is_guided = attack.surrogates != "never" and not strategy
        return self._job(settings, self.setup.surrogates if is_guided else [])

    def _grid_job(self, attack: Attack) -> Job:
        """Returns the job for the whole ladder. The grid itself keeps to the budget of each ε."""
        budget = most = self.options.max_queries
        if self.setup.traits.answers_at_random:  # the last changes may each be a lucky draw
            most += MAX_CHANGES_PER_REQUEST * FRESH_DRAWS
        settings = self.options.settings_for(attack, self.ladder[-1], most * len(self.ladder))
        return self._job(settings, [], epsilons=tuple(self.ladder), queries_per_epsilon=budget)

    def first_job(self, track: str, strategy: GradientStrategy | None = None) -> Job:
        """Returns the job of one stage, whose models serve all of the track's stages."""
        jobs = [self.job_for(stage, strategy) for stage in self.rungs(track)[-1]]
        first = max(jobs, key=lambda job: bool(job.surrogates))
        if not any(job.plan.attack.surrogates == "needed" for job in jobs):
            return first
        needy = replace(first.plan.attack, surrogates="needed")
        return replace(first, plan=replace(first.plan, attack=needy))

    def sizes(self, device: DeviceOptions, track: str | None = None) -> Sizes:
        """Returns the sizes of a track's batches, by default those of the first."""
        track = track or self.tracks[0]
        job = self.first_job(track, GradientStrategy() if track == WHITE_BOX else None)
        return choose_sizes(job.plan, device, self.setup.target.network)

    def white_box_job(
        self,
        attack: Attack,
        strategy: GradientStrategy,
        rungs: Sequence[float],
        without: Sequence[str] = (),
        limit: float = math.inf,
    ) -> Job:
        budget = MAX_GRADIENTS * (len(rungs) + 1) * strategy.draws  # it ends by itself
        epsilon = min(limit, self.largest_distance)
        settings = self.options.settings_for(attack, epsilon, budget, without=without)
        # A control's image may be rejected. A random model may get any right now and then.
        skips_none = attack.name not in BUILT_IN or self.setup.traits.answers_at_random
        return self._job(
            settings,
            [self.source_of(strategy)] if strategy.twin else [],
            strategy=strategy,
            epsilons=tuple(rungs),
            steps_in_graph=attack is SCOUT and self._may_step_in_graph(strategy),
            rules=replace(_RULES, skips="none") if skips_none else _RULES,
        )

    def _may_step_in_graph(self, strategy: GradientStrategy) -> bool:
        """Returns whether one pass, of a batch of any size, tells all that a step needs."""
        model = self.setup.target.undefended
        is_plain = strategy.draws == 1 and not (strategy.twin or strategy.has_decisions)
        takes_any_batch = not (model.form.fixed_batch or model.runs_alone)
        is_free = not (self.quantize or self.options.mask)
        has_own_steps = bool(self.threat.graph_steps()) and isinstance(self.goal, ClassGoal)
        return is_plain and takes_any_batch and has_own_steps and is_free

    def source_of(self, strategy: GradientStrategy) -> Classifier:
        return self.twin if strategy.twin and self.twin else self.setup.target

    def _job(self, settings: Settings, surrogates: list[Classifier], **more: Any) -> Job:
        plan = resolve_plan(settings, self.setup.shape, self.setup.traits)
        setup = replace(self.setup, surrogates=surrogates)
        return Job(**vars(setup), plan=replace(replace(plan, rules=_RULES), **more))

    def identity(self) -> dict[str, Any]:
        """Returns what must be the same to resume. Black-box attacks can be added at any time."""
        # A gradient that the model's form rules out is a bonus, and no part of what was asked for.
        is_asked_for = bool(self.twin) or not self.setup.target.lacks_gradient
        return {
            "method": "audit",
            **self.options.as_record(),
            "max_queries": self.options.max_queries,
            "seed": self.options.seed,
            "sample": self.options.sample or "random",
            "epsilons": self.ladder,
            "multi_label": self.setup.traits.multi_label or None,
            "white_box": WHITE_BOX in self.tracks and is_asked_for,
            "twin": self.twin and (self.twin.network.fingerprint or self.twin.name),
            "quantize": self.quantize,
            "prgf_plus_revision": METHODS["prgf_plus"].revision,
        }

    def settings(self) -> dict[str, Any]:
        settings = {
            **self.setup.as_record(),
            "image_shape": list(self.setup.shape),
            **self.identity(),
            **self.threat.as_record(self.ladder, self.setup.shape),
            **{track: track in self.tracks for track in (WHITE_BOX, BLACK_BOX)},
            "twin": self.twin and self.twin.name,
            "labels_only": self.setup.traits.labels_only,
            "attacks": {track: self.budgets(track) for track in self.tracks},
        }
        if isinstance(self.threat, Transformation):  # from revision 2 on, no point is skipped
            settings["grid_revision"] = METHODS["grid"].revision
        return settings
