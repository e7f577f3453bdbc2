"""From what the user names to an audit's plan. What cannot work is refused here."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from prgf_tf.attacks.catalogue import WHITE_BOX_SEARCHES
from prgf_tf.audits.gates import CLASS, ROBUST, Gate
from prgf_tf.audits.options import BLACK_BOX, AuditOptions
from prgf_tf.audits.plan import AuditPlan
from prgf_tf.audits.verdict import rests_on_queries, why_not_robust_accuracy
from prgf_tf.checks.audit import no_backbone
from prgf_tf.checks.reach import epsilon_norm
from prgf_tf.classifiers.backward.target_gradient import why_no_gradient
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import is_picture
from prgf_tf.core.threat import fits_a_file
from prgf_tf.core.threats import THREATS
from prgf_tf.data.bands import require_same_bands
from prgf_tf.data.sources import RUN_MARKER
from prgf_tf.loading.backbones import AUTO
from prgf_tf.loading.load import ModelLike, load_model, load_surrogates
from prgf_tf.reports.verdict import checks_have_run, labels_are_known
from prgf_tf.runs.earlier_run import EarlierRun
from prgf_tf.runs.inputs import Inputs, load_inputs, named_or_declared
from prgf_tf.runs.setup import Setup, set_up


class NoAttack(InputError):
    """None can run for this threat on this target."""


def plan_audit(
    inputs: Inputs, options: AuditOptions, twin: ModelLike | None = None, folder: Path | None = None
) -> AuditPlan:
    return Planner(inputs, options, twin).plan(options, folder)


def with_gate(plan: AuditPlan, gate: Gate) -> AuditPlan:
    """Returns the plan with an assigned gate, and with each ε of that gate on its ladder."""
    threat, added, findings = plan.threat, {}, list(plan.setup.findings)
    for_linf = {minimum.epsilon for minimum in gate.part_for("linf").minimums}
    for minimum in gate.missing_from(threat, plan.ladder):
        assert minimum.epsilon is not None
        name = threat.name_epsilon(minimum.epsilon)
        if plan.quantize and not fits_a_file(minimum.epsilon):
            raise InputError(
                f"--{minimum.flag}: {name} is less than one grey level (1/255), so no other 8-bit "
                "image lies within it"
            )
        if name not in added and minimum.epsilon not in for_linf:
            findings += epsilon_norm(threat, minimum.epsilon, plan.setup.shape)
        added[name] = minimum.epsilon
    options = replace(plan.options, added_epsilons=sorted(added.values()))
    return replace(plan, setup=replace(plan.setup, findings=findings), options=options, gate=gate)


class Planner:
    """It loads the models and images once, for audits that differ only in their threat."""

    def __init__(self, inputs: Inputs, options: AuditOptions, twin: ModelLike | None) -> None:
        self._inputs, self._loaded = inputs, load_inputs(inputs, options, options.sample_seed)
        target, self._shape = self._loaded.examination.target, self._loaded.examination.shape
        named = named_or_declared(target, inputs.named_surrogates)
        self._surrogates = load_surrogates(named, self._shape, inputs.options)
        self._takes_auto = not (inputs.named_surrogates or target.card.surrogates)
        self._twin = None if twin is None else load_model(twin, options=inputs.options)

    def applicable(self, options: list[AuditOptions]) -> list[AuditOptions]:
        """Where all threats are asked for, returns those that are defined for the images."""
        if not set(THREATS) <= {each.norm for each in options}:
            return options
        return [each for each in options if each.chosen_threat.applies_to(self._shape)]

    def plan(self, options: AuditOptions, folder: Path | None) -> AuditPlan:
        """`folder` is one to resume in."""
        setup, options = set_up(
            self._loaded, self._surrogates, options, self._inputs.checks, applicable_only=True
        )
        twin, reason = self._twin, None
        if not options.serving(*WHITE_BOX_SEARCHES):
            twin, reason = None, f"{options.norm} is searched on a grid"
        elif twin:
            _check_twin(twin, setup, options)
        elif not options.white_box:
            reason = "they were switched off"
        elif cause := why_no_gradient(setup.target, setup.shape):
            reason = f"the target {cause}"
        plan = AuditPlan(setup, options, reason, twin)
        if not plan.tracks:
            cause = "--noblack_box"
            if options.black_box:
                cause = f"no built-in attack on labels serves the threat {options.norm}"
            raise NoAttack(f"{cause}: no white-box attack can run either, as {reason}")
        attacks = [plan.job_for(stage).plan.attack for stage in plan.rungs(BLACK_BOX)[-1]]
        if self._takes_auto and _takes_backbone(plan, folder):
            plan = replace(plan, add_backbone=self._with_backbone)
            has_begun = folder and (folder / BLACK_BOX).exists()
            if reason or has_begun or any(attack.surrogates == "needed" for attack in attacks):
                plan = plan.with_backbone()
        for attack in attacks:
            if attack.sees == "scores" and setup.traits.labels_only:
                raise InputError(f"--attacks: {attack.name} needs scores, and the target has none")
            if attack.surrogates == "needed" and not plan.setup.surrogates:
                raise InputError(f"--attacks: {attack.name} needs --surrogates")
        return plan

    def _with_backbone(self, setup: Setup) -> Setup:
        try:
            return setup.with_surrogates(self._backbone)
        except InputError as error:
            return replace(setup, findings=setup.findings + no_backbone(str(error)))

    @cached_property
    def _backbone(self) -> list[Classifier]:
        return load_surrogates([AUTO], self._shape, self._inputs.options)


def foreseen_failures(plans: Iterable[AuditPlan], gate: Gate) -> list[str]:
    """Returns the reasons why an assigned gate cannot be passed, whatever the attacks find."""
    conditions, reasons = [], []
    for plan in plans:
        conditions.append(labels_are_known(plan.setup.dataset.label_source))
        conditions.append(checks_have_run(plan.setup.is_checked))
        flags = {minimum.flag for minimum in gate.part_for(plan.threat.name).minimums}
        if rests_on_queries(plan.settings()):
            reasons += [why_not_robust_accuracy(flag) for flag in (ROBUST, CLASS) if flag in flags]
    reasons += [condition.failure for condition in conditions if condition.failure]
    return list(dict.fromkeys(reasons)) if gate else []


def _takes_backbone(plan: AuditPlan, folder: Path | None) -> bool:
    """Where no surrogate is named, one is fitted. On small images that costs more than it gains."""
    is_guided = any(name.startswith("prgf_") for name in plan.budgets(BLACK_BOX))
    return (
        plan.options.black_box
        and is_guided
        and plan.has_large_images
        and is_picture(plan.setup.shape[2])
        and not (folder and _began_without(folder))
    )


def _began_without(folder: Path) -> bool:
    markers = folder.glob(f"{BLACK_BOX}/*/prgf_*/{RUN_MARKER}")
    return any(not EarlierRun.read(m.parent).identity.get("surrogate_weights") for m in markers)


def _check_twin(twin: Classifier, setup: Setup, options: AuditOptions) -> None:
    if not options.white_box:
        raise InputError("--twin is for the white-box attack, which --nowhite_box switches off")
    require_same_bands(f"--twin: {twin.name}", twin.shape_for(setup.shape), setup.shape)
    twin.prepare(twin.shape_for(setup.shape))
    setup.target.assume_classes(twin.num_classes)
    if twin.num_classes != setup.target.num_classes:
        raise InputError(
            f"--twin: {twin.name} has {twin.num_classes} classes, and the target "
            f"{setup.target.num_classes}"
        )
    if cause := why_no_gradient(twin, setup.shape):
        raise InputError(f"--twin: {twin.name} {cause}")
