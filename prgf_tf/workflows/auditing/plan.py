"""Defines `AuditPlan`, which holds the models, images and options of the audit of one threat.

The plan lists the stages of the white-box and of the black-box evaluation, where a stage is one
attack at one ε, and turns each stage into a job for the engine. `planning.py` makes the plans.
"""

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
from prgf_tf.classifiers.batch_sizes import WorkSizes, choose_sizes
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.loading.backbones import AUTO
from prgf_tf.classifiers.loading.load import load_surrogates
from prgf_tf.classifiers.loading.options import LoadOptions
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
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.auditing.stages import Stage

# This attack needs only decisions, so it is tried on an image whose scores do not respond.
_LAST_RESORT_ATTACK = "prgf_label"

# Of each list, the first attack that supports the threat gives the second opinion by queries.
_SECOND_OPINIONS_ON_SCORES = ("square", "prgf_sparse", "rgf")
_SECOND_OPINIONS_ON_LABELS = ("rays", "hopskipjump")
# That attack's budget for an image and ε. It is smaller for large images, whose queries cost more.
_SECOND_OPINION_QUERIES = 300
_SECOND_OPINION_QUERIES_IF_LARGE = 60

# A success against a random target must be confirmed by fresh draws. The attack goes on after one
# that was only luck, or else the image would pass for robust.
_AUDIT_RULES = Rules(skips="lost", confirms=True, keeps_failures=False)


@dataclass(eq=False)
class AuditPlan:
    """A plan says what the audit of one threat runs on, and which stages it has.

    Two things are settled only while the audit runs: `load_backbone` adds the default surrogate,
    and the control may find that the target has no gradient after all.

    Attributes:
        setup: The models and images. They are checked once, for all stages.
        options: The options, for this threat alone.
        why_black_box_only: The reason why there is no white-box evaluation, or None if there is.
        twin: A smooth model like the target, whose gradient may stand in for the target's.
        awaits_backbone: Whether the default surrogate's backbone is wanted and not yet loaded. It
            is loaded only when the black-box attacks need it.
        gate: The least accuracies that are asked of this threat.
    """

    setup: Setup
    options: AuditOptions
    why_black_box_only: str | None
    twin: Classifier | None = None
    awaits_backbone: bool = False
    gate: Gate = Gate()

    def load_backbone(self) -> None:
        """Adds the awaited surrogate to the setup, or else a finding on why it cannot be loaded."""
        if not self.awaits_backbone:
            return
        self.awaits_backbone = False
        setup = self.setup
        try:
            surrogates = _load_default_surrogates(setup.model_probe, setup.inputs.options)
            self.setup = setup.with_surrogates(surrogates)
        except InputError as error:
            self.setup = replace(setup, findings=setup.findings + no_backbone(str(error)))

    # What is measured.

    @property
    def threat(self) -> Threat:
        return self.options.chosen_threat

    @property
    def goal(self) -> Goal:
        return self.options.chosen_goal(self.setup.traits.multi_label)

    @property
    def quantize(self) -> bool:
        """Whether only 8-bit images count, by the user's choice or because the target rounds."""
        return self.options.quantize or self.setup.traits.eight_bit

    @property
    def has_large_images(self) -> bool:
        return is_large(self.setup.shape)

    @cached_property
    def epsilons(self) -> list[float]:
        """The audit's values of ε, in rising order."""
        return self.options.resolve_epsilons(self.setup.shape, self.quantize)

    @property
    def largest_epsilon(self) -> float:
        return self.epsilons[-1]

    @cached_property
    def largest_distance(self) -> float:
        """The largest distance between any two images, or the largest ε if that is more."""
        return max(self.threat.largest(self.setup.shape), self.largest_epsilon)

    def name_epsilon(self, epsilon: float) -> str:
        """Returns ε as text, in the unit that all of the audit's values of ε are shown in."""
        return self.threat.for_epsilons(self.epsilons).name_epsilon(epsilon)

    @cached_property
    def for_gradient_tests(self) -> "AuditPlan":
        """The plan under which the control tests the gradient. Mostly that is this very object.

        A gradient is judged by small steps over the whole image. So a mask is left out, and a
        threat that is sparse, or that leaves some pixels alone, is replaced by ℓ2.
        """
        options = self.options
        if not self._threat_allows_dense_steps():
            options = replace(
                options, epsilons=None, added_epsilons=(), attacks=None, black_box=True, threat="l2"
            )
        if options.mask:
            options = replace(options, mask=None)
        return self if options is self.options else replace(self, options=options)

    def _threat_allows_dense_steps(self) -> bool:
        """Returns whether the threat is a ball in which every value of an image may change."""
        if self.threat.kind != "ball":
            return False
        dense_change = np.random.default_rng(0).uniform(-1, 1, (1, *self.setup.shape))
        return bool(np.isfinite(self.threat.size(dense_change.astype(np.float32))).all())

    # Which attacks run.

    @property
    def evaluations(self) -> tuple[str, ...]:
        """The names of the audit's evaluations, in the order in which they usually run."""
        names = []
        if not self.why_black_box_only:
            names.append(WHITE_BOX)
        if self.budgets(BLACK_BOX):
            names.append(BLACK_BOX)
        return tuple(names)

    @property
    def white_box_attack(self) -> Attack:
        """The gradient attack for this threat, which also searches for an image's smallest ε."""
        return self.options.attacks_for_threat(*WHITE_BOX_SEARCHES)[0]

    def budgets(self, evaluation: str) -> dict[str, int]:
        """Returns an evaluation's attacks in their order, each with its queries an image and ε.

        An everyday change, such as blur, has only its grid. That counts as the black-box
        evaluation, and runs whatever the options say.
        """
        if evaluation == WHITE_BOX:
            return {self.white_box_attack.name: MAX_GRADIENTS}
        if isinstance(self.threat, Transformation):
            return {"grid": self._grid_budget(self.threat)}
        return self.options.black_box_budgets(self.setup.traits.labels_only)

    def _grid_budget(self, threat: Transformation) -> int:
        largest_grid = max(threat.grid_size(epsilon) for epsilon in self.epsilons)
        if self.setup.traits.answers_at_random:  # Confirming a lucky draw costs queries too.
            return self.options.max_queries
        return min(largest_grid, self.options.max_queries)

    def stages_by_epsilon(self, evaluation: str) -> list[list[Stage]]:
        """Returns a list of stages for each ε in rising order, each in the order of its attacks.

        The white-box attack and a grid handle all values of ε at once. They have a single stage,
        whose ε is infinite.
        """
        if evaluation == WHITE_BOX:
            return [[self._white_box_stage(self.white_box_attack, math.inf)]]
        if self.threat.is_everyday:
            suffix = self.options.added_epsilons_suffix
            return [[Stage(evaluation, "grid", self.threat, math.inf, folder_suffix=suffix)]]
        return [self._black_box_stages(epsilon) for epsilon in self.epsilons]

    def stages_at_largest_epsilon(self, evaluation: str) -> list[Stage]:
        """Returns the stages that an image starts with. They have all the evaluation's attacks."""
        return self.stages_by_epsilon(evaluation)[-1]

    def _black_box_stages(self, epsilon: float) -> list[Stage]:
        names = list(self.budgets(BLACK_BOX))
        last_resorts = []
        if self.options.black_box and _LAST_RESORT_ATTACK not in names:
            attacks = self.options.attacks_for_threat(_LAST_RESORT_ATTACK)
            last_resorts = [attack.name for attack in attacks]
        # The user's own attacks come after all built-in ones.
        names = sorted(names + last_resorts, key=lambda name: name not in BUILT_IN)
        return [
            Stage(BLACK_BOX, name, self.threat, epsilon, is_last_resort=name in last_resorts)
            for name in names
        ]

    def second_opinion_stages(self) -> list[list[Stage]]:
        """Returns the stages that cross-check an image that the white-box attack has not fooled.

        Each ε, in rising order, has a plain gradient attack and a short attack by queries.
        """
        traits = self.setup.traits
        attacks = self.options.attacks_for_threat(*CROSS_CHECKS)
        # A random model's noise drowns so few queries, and a lucky draw would pass for a miss of
        # the white-box attack.
        if not traits.answers_at_random:
            names = _SECOND_OPINIONS_ON_LABELS if traits.labels_only else _SECOND_OPINIONS_ON_SCORES
            attacks += self.options.attacks_for_threat(*names)[:1]
        return [
            [self._white_box_stage(attack, epsilon) for attack in attacks]
            for epsilon in self.epsilons
        ]

    def longer_search_stage(self) -> Stage | None:
        """Returns the stage for an image that a second opinion has fooled, if the threat has one.

        It runs the white-box attack again, with more patience.
        """
        attacks = self.options.attacks_for_threat(*LONGER_SEARCHES)
        return self._white_box_stage(attacks[0], math.inf) if attacks else None

    def _white_box_stage(self, attack: Attack, epsilon: float) -> Stage:
        suffix = self.options.added_epsilons_suffix
        return Stage(WHITE_BOX, attack.name, self.threat, epsilon, folder_suffix=suffix)

    # The jobs that the engine gets.

    def job_for(self, stage: Stage, strategy: GradientStrategy | None = None) -> Job:
        """Returns the job of a stage. Only the white-box evaluation's stages take a `strategy`."""
        added = {attack.name: attack for attack in self.options.added_attacks}
        attack = (BUILT_IN | added)[stage.attack]
        if strategy and attack.sees == "gradients":
            epsilons = self.epsilons if math.isinf(stage.epsilon) else [stage.epsilon]
            return self.white_box_job(attack, strategy, epsilons, max_distance=stage.epsilon)
        if self.threat.is_everyday:
            return self._grid_job(attack)
        if strategy:
            return self._second_opinion_by_queries_job(attack, stage.epsilon)
        return self._black_box_job(attack, stage.epsilon)

    def representative_job(self, evaluation: str, strategy: GradientStrategy | None = None) -> Job:
        """Returns a job with which one engine can be opened for all of an evaluation's stages.

        It has surrogates if any stage has them, and it needs them if any stage's attack does.
        """
        stages = self.stages_at_largest_epsilon(evaluation)
        jobs = [self.job_for(stage, strategy) for stage in stages]
        chosen = next((job for job in jobs if job.surrogates), jobs[0])
        if not any(job.plan.attack.surrogates == "needed" for job in jobs):
            return chosen
        attack = replace(chosen.plan.attack, surrogates="needed")
        return replace(chosen, plan=replace(chosen.plan, attack=attack))

    def batch_sizes(self, device: DeviceOptions, evaluation: str | None = None) -> WorkSizes:
        """Returns the sizes of an evaluation's batches, by default those of the first."""
        evaluation = evaluation or self.evaluations[0]
        strategy = GradientStrategy() if evaluation == WHITE_BOX else None
        job = self.representative_job(evaluation, strategy)
        return choose_sizes(job.plan, device, self.setup.target.network)

    def white_box_job(
        self,
        attack: Attack,
        strategy: GradientStrategy,
        epsilons: Sequence[float],
        without: Sequence[str] = (),
        max_distance: float = math.inf,
    ) -> Job:
        """Returns the job of a gradient attack, or of one of the control's measurements.

        Args:
            attack: An attack that sees gradients.
            strategy: How the gradient is taken.
            epsilons: The values of ε that the attack is to decide, in rising order.
            without: The parts of the attack that are switched off.
            max_distance: How far from the image an example may lie. Without a limit, the attack
                can find an image's smallest ε beyond the largest of the `epsilons`.
        """
        # The attack ends by itself, so its budget is only a generous bound.
        budget = MAX_GRADIENTS * (len(epsilons) + 1) * strategy.draws
        radius = min(max_distance, self.largest_distance)
        settings = self.options.settings_for(attack, radius, budget, without=without)

        # No image is skipped in a measurement, as the target may reject one of the control's. Nor
        # is any skipped for a random model, which may get it right now and then.
        rules = _AUDIT_RULES
        is_measurement = attack.name not in BUILT_IN
        if is_measurement or self.setup.traits.answers_at_random:
            rules = replace(rules, skips="none")

        return self._job(
            settings,
            surrogates=[self.gradient_model(strategy)] if strategy.twin else [],
            strategy=strategy,
            epsilons=tuple(epsilons),
            steps_in_graph=attack is SCOUT and self._may_step_in_graph(strategy),
            rules=rules,
        )

    def gradient_model(self, strategy: GradientStrategy) -> Classifier:
        """Returns the model whose gradient the strategy takes: the twin, or the target."""
        return self.twin if strategy.twin and self.twin else self.setup.target

    def _may_step_in_graph(self, strategy: GradientStrategy) -> bool:
        """Returns whether the white-box attack can take several steps in one call of the graph.

        For that, one pass over a batch of any size must tell all that a step needs.
        """
        model = self.setup.target.undefended
        is_single_pass = strategy.draws == 1 and not (strategy.twin or strategy.has_decisions)
        takes_any_batch = not (model.form.fixed_batch or model.runs_alone)
        has_graph_steps = bool(self.threat.graph_steps()) and isinstance(self.goal, ClassGoal)
        is_unconstrained = not (self.quantize or self.options.mask)
        return is_single_pass and takes_any_batch and has_graph_steps and is_unconstrained

    def _black_box_job(self, attack: Attack, epsilon: float) -> Job:
        # The last resort has no share of the budget, and gets a whole one.
        budget = self.budgets(BLACK_BOX).get(attack.name, self.options.max_queries)
        surrogates = [] if attack.surrogates == "never" else self.setup.surrogates
        return self._job(self.options.settings_for(attack, epsilon, budget), surrogates)

    def _second_opinion_by_queries_job(self, attack: Attack, epsilon: float) -> Job:
        budget = _SECOND_OPINION_QUERIES
        if self.has_large_images:
            budget = _SECOND_OPINION_QUERIES_IF_LARGE
        return self._job(self.options.settings_for(attack, epsilon, budget), surrogates=[])

    def _grid_job(self, attack: Attack) -> Job:
        """Returns the job for all values of ε. The grid itself keeps to the budget of each."""
        most_queries = self.options.max_queries
        if self.setup.traits.answers_at_random:
            # Each change of the last request may be a lucky draw, which fresh draws then refute.
            most_queries += MAX_CHANGES_PER_REQUEST * FRESH_DRAWS
        total_budget = most_queries * len(self.epsilons)
        return self._job(
            self.options.settings_for(attack, self.largest_epsilon, total_budget),
            surrogates=[],
            epsilons=tuple(self.epsilons),
            queries_per_epsilon=self.options.max_queries,
        )

    def _job(self, settings: Settings, surrogates: list[Classifier], **plan_fields: Any) -> Job:
        """Returns a job under the audit's rules. `plan_fields` replace fields of its `Plan`."""
        plan = replace(
            resolve_plan(settings, self.setup.shape, self.setup.traits), rules=_AUDIT_RULES
        )
        setup = replace(self.setup, surrogates=surrogates)
        return Job(**vars(setup), plan=replace(plan, **plan_fields))

    # What the output folder records.

    def identity(self) -> dict[str, Any]:
        """Returns what must be the same for an audit to resume in a folder.

        The black-box attacks are no part of that, so they can be added later.
        """
        # A gradient that the model's form rules out is a bonus, and no part of what was asked for.
        is_gradient_expected = bool(self.twin) or not self.setup.target.lacks_gradient
        twin_identity = None
        if self.twin:
            twin_identity = self.twin.network.fingerprint or self.twin.name
        return {
            "method": "audit",
            **self.options.as_record(),
            "max_queries": self.options.max_queries,
            "seed": self.options.seed,
            "sample": self.options.sample or "random",
            "epsilons": self.epsilons,
            "multi_label": self.setup.traits.multi_label or None,
            "white_box": WHITE_BOX in self.evaluations and is_gradient_expected,
            "twin": twin_identity,
            "quantize": self.quantize,
            "prgf_plus_revision": METHODS["prgf_plus"].revision,
        }

    def settings(self) -> dict[str, Any]:
        """Returns the `settings` of `audit.json`, which say what actually runs."""
        settings = {
            **self.setup.as_record(),
            "image_shape": list(self.setup.shape),
            **self.identity(),
            **self.threat.as_record(self.epsilons, self.setup.shape),
            WHITE_BOX: WHITE_BOX in self.evaluations,
            BLACK_BOX: BLACK_BOX in self.evaluations,
            "twin": self.twin.name if self.twin else None,
            "labels_only": self.setup.traits.labels_only,
            "attacks": {evaluation: self.budgets(evaluation) for evaluation in self.evaluations},
        }
        if isinstance(self.threat, Transformation):
            # Readers need it, since a grid skips none of its points only from revision 2 on.
            settings["grid_revision"] = METHODS["grid"].revision
        return settings


@cached_on_probe
def _load_default_surrogates(model_probe: ModelProbe, options: LoadOptions) -> list[Classifier]:
    """Loads the backbone of `--surrogates=auto`, once for all audits of a profile."""
    return load_surrogates([AUTO], model_probe.shape, options)
