"""Plans the audits for what the user names. What cannot work is refused here."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from prgf_tf.attacks.catalogue import WHITE_BOX_SEARCHES
from prgf_tf.classifiers.backward.target_gradient import why_no_gradient
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.loading.load import load_model, load_surrogates
from prgf_tf.core.clock import Clock
from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import is_picture
from prgf_tf.core.threats import ALL, GROUPS
from prgf_tf.data.bands import require_same_bands
from prgf_tf.data.sources import RUN_MARKER
from prgf_tf.engine.checks.attack_settings import epsilon_norm
from prgf_tf.engine.checks.own_threats import try_own_threat
from prgf_tf.engine.file_manifest import FileManifest
from prgf_tf.engine.inputs import requested_surrogates
from prgf_tf.engine.options import Inputs
from prgf_tf.engine.run_record import RunRecord, refuse_earlier_format
from prgf_tf.engine.setup import Setup, check_setup, load_setup
from prgf_tf.results.audit.gates import MIN_CLASS_ACCURACY, MIN_ROBUST_ACCURACY, Gate
from prgf_tf.results.audit.records import BLACK_BOX, is_black_box_only
from prgf_tf.results.audit.verdict import why_not_robust_accuracy
from prgf_tf.results.verdict import checks_have_run, labels_are_known
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.auditing.plan import AuditPlan


class NoAttack(InputError):
    """No attack can run for this threat on this target."""


class Plans(NamedTuple):
    """The audits that one command or call asks for."""

    audits: dict[str, AuditPlan]  # by threat
    not_measured: dict[str, str]  # the threats that no attack supports here, and why
    gate: Gate  # with a threat assigned to each of its minimums
    is_profile: bool

    @property
    def clock(self) -> Clock:
        return self.first.options.clock

    @property
    def first(self) -> AuditPlan:
        return next(iter(self.audits.values()))


def plan_audits(
    inputs: Inputs,
    options: Sequence[AuditOptions],
    is_profile: bool = False,
    folder: Path | None = None,
) -> Plans:
    """Loads the models and images once, and plans an audit for each of the `options`.

    Those differ only in their threat. `folder` is one to resume in.
    """
    sample = options[0].sample or _recorded_in(folder).identity.get("sample")
    options = [replace(each, sample=sample) for each in options]
    setup = load_setup(inputs, options[0], options[0].sample_seed)
    named = requested_surrogates(setup.target, inputs.named_surrogates)
    setup = replace(setup, surrogates=load_surrogates(named, setup.shape, inputs.options))
    twin = None if options[0].twin is None else load_model(options[0].twin, options=inputs.options)
    gate = options[0].gate()
    if not is_profile:
        plan = _plan(setup, options[0], twin, _recorded_in(folder))
        gate = gate.assigned_to([(plan.threat, plan.ladder)])
        return Plans({plan.threat.name: _with_gate(plan, gate)}, {}, gate, is_profile)

    if set(GROUPS[ALL]) <= {each.norm for each in options}:  # `all` are those that suit the images
        options = [each for each in options if _suits(each, setup)]
    audits, not_measured = {}, {}
    for each in options:
        try:
            audits[each.norm] = _plan(
                setup, each, twin, _recorded_in(folder and folder / each.norm)
            )
        except NoAttack as error:
            not_measured[each.norm] = str(error)
    if not audits:
        raise InputError(f"--threats: {next(iter(not_measured.values()))}")
    gate = gate.assigned_to([(plan.threat, plan.ladder) for plan in audits.values()])
    for name, plan in audits.items():  # a threat's own folder has that threat's part of the gate
        audits[name] = replace(_with_gate(plan, gate), gate=gate.part_for(name))
    return Plans(audits, not_measured, gate, is_profile)


def _suits(options: AuditOptions, setup: Setup) -> bool:
    """Returns whether a threat stays in a profile of `all`. One that was added to it does."""
    return options.norm not in GROUPS[ALL] or options.chosen_threat.applies_to(setup.shape)


def _recorded_in(folder: Path | None) -> RunRecord:
    """Returns the folder's record, or an empty one if it has none of ours."""
    if folder is None:
        return RunRecord(Path())
    refuse_earlier_format(folder)
    return RunRecord.read(folder) if FileManifest(folder).owns(RUN_MARKER) else RunRecord(folder)


def _plan(
    setup: Setup, options: AuditOptions, twin: Classifier | None, earlier: RunRecord
) -> AuditPlan:
    setup, options = check_setup(setup, options, applicable_only=True)
    reason = None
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
    plan.awaits_backbone = _takes_backbone(plan, earlier)
    has_begun = any(stage.startswith(BLACK_BOX) for stage in earlier.stages)
    if reason or has_begun or any(attack.surrogates == "needed" for attack in attacks):
        plan.load_backbone()
    for attack in attacks:
        if attack.sees == "scores" and setup.traits.labels_only:
            raise InputError(f"--attacks: {attack.name} needs scores, and the target has none")
        if attack.surrogates == "needed" and not plan.setup.surrogates:
            raise InputError(f"--attacks: {attack.name} needs --surrogates")
    return plan


def _with_gate(plan: AuditPlan, gate: Gate) -> AuditPlan:
    """Returns the plan with an assigned gate, and with each ε of that gate on its ladder."""
    threat, added, findings = plan.threat, {}, list(plan.setup.findings)
    for_linf = {minimum.epsilon for minimum in gate.part_for("linf").minimums}
    for minimum in gate.missing_from(threat, plan.ladder):
        assert minimum.epsilon is not None
        name = threat.name_epsilon(minimum.epsilon)
        if plan.quantize and not threat.allows_eight_bit_change(minimum.epsilon):
            raise InputError(
                f"--{minimum.flag}: {name} is less than one grey level (1/255), so no other 8-bit "
                "image lies within it"
            )
        if name not in added and minimum.epsilon not in for_linf:
            findings += epsilon_norm(threat, minimum.epsilon, plan.setup.shape)
        added[name] = minimum.epsilon
    options = replace(plan.options, added_epsilons=sorted(added.values()))
    ladder = options.ladder(plan.setup.shape, plan.quantize)
    findings += try_own_threat(threat, ladder, plan.setup.shape, plan.setup.samples())
    return replace(plan, setup=replace(plan.setup, findings=findings), options=options, gate=gate)


def foreseen_failures(plans: Plans) -> list[str]:
    """Returns the reasons why the gate cannot be passed, whatever the attacks find."""
    conditions, reasons = [], []
    for plan in plans.audits.values():
        conditions.append(labels_are_known(plan.setup.dataset.label_source))
        conditions.append(checks_have_run(plan.setup.is_checked))
        flags = {minimum.flag for minimum in plans.gate.part_for(plan.threat.name).minimums}
        if is_black_box_only(plan.settings()):
            reasons += [
                why_not_robust_accuracy(flag)
                for flag in (MIN_ROBUST_ACCURACY, MIN_CLASS_ACCURACY)
                if flag in flags
            ]
    reasons += [condition.failure for condition in conditions if condition.failure]
    return list(dict.fromkeys(reasons)) if plans.gate else []


def _takes_backbone(plan: AuditPlan, earlier: RunRecord) -> bool:
    """Returns whether a surrogate is fitted. On small images that costs more than it gains."""
    setup = plan.setup
    names_surrogates = setup.inputs.named_surrogates or setup.target.card.surrogates
    is_guided = any(name.startswith("prgf_") for name in plan.budgets(BLACK_BOX))
    began_without = any(
        stage.startswith(BLACK_BOX)
        and identity["method"].startswith("prgf_")
        and not identity["surrogate_weights"]
        for stage, identity in earlier.stages.items()
    )
    return (
        plan.options.black_box
        and is_guided
        and plan.has_large_images
        and is_picture(setup.shape[2])
        and not (names_surrogates or began_without)
    )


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
