"""Turns the user's inputs and options into an `AuditPlan` for each threat.

The models and images are loaded once, for all threats. Whatever cannot work is refused here, before
any attack has run or any file is written.
"""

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
    """No attack can run for a threat on this target. A profile then goes on without the threat."""


class AuditPlans(NamedTuple):
    """These are the plans of all audits that one command or call asks for.

    Attributes:
        audits: The plans, by the name of their threat.
        not_measured: The threats of a profile that no attack supports here, each with the reason.
        gate: The gate of all the audits, with a threat assigned to each of its minimums.
        is_profile: Whether the audits form a profile, which may consist of a single one.
    """

    audits: dict[str, AuditPlan]
    not_measured: dict[str, str]
    gate: Gate
    is_profile: bool

    @property
    def first(self) -> AuditPlan:
        return next(iter(self.audits.values()))

    @property
    def clock(self) -> Clock:
        """The clock of the time limit, which all the audits share."""
        return self.first.options.clock


def plan_audits(
    inputs: Inputs,
    options: Sequence[AuditOptions],
    is_profile: bool = False,
    folder: Path | None = None,
) -> AuditPlans:
    """Loads the models and images, and plans an audit for each of the `options`.

    Args:
        inputs: The models and images, as the user has named them.
        options: The options of each audit. They differ only in their threat, and there is just one
            unless `is_profile`.
        is_profile: Whether the audits form a profile.
        folder: The output folder, if an audit that was begun there is to be resumed.
    """
    # Unless the user chooses, a folder that was begun keeps its way of sampling the images.
    sample = options[0].sample or _read_record(folder).identity.get("sample")
    options = [replace(each, sample=sample) for each in options]
    first = options[0]

    setup = load_setup(inputs, first, first.sample_seed)
    surrogates = requested_surrogates(setup.target, inputs.named_surrogates)
    setup = replace(setup, surrogates=load_surrogates(surrogates, setup.shape, inputs.options))
    twin = None if first.twin is None else load_model(first.twin, options=inputs.options)

    if is_profile:
        return _plan_profile(setup, options, twin, folder)
    plan = _plan_audit(setup, first, twin, _read_record(folder))
    gate = first.gate().assigned_to([(plan.threat, plan.epsilons)])
    return AuditPlans({plan.threat.name: _with_gate(plan, gate)}, {}, gate, is_profile=False)


def foreseen_gate_failures(plans: AuditPlans) -> list[str]:
    """Returns the reasons why the gate cannot be passed, whatever the attacks find."""
    conditions = []
    reasons = []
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
    distinct_reasons = list(dict.fromkeys(reasons))
    return distinct_reasons if plans.gate else []


def _read_record(folder: Path | None) -> RunRecord:
    """Returns the record of an earlier run in the folder, or an empty one if none is ours."""
    if folder is None:
        return RunRecord(Path())
    refuse_earlier_format(folder)
    return RunRecord.read(folder) if FileManifest(folder).owns(RUN_MARKER) else RunRecord(folder)


def _plan_profile(
    setup: Setup, options: Sequence[AuditOptions], twin: Classifier | None, folder: Path | None
) -> AuditPlans:
    """Plans the audits of a profile. A threat that no attack supports is noted and left out."""
    gate = options[0].gate()
    audits = {}
    not_measured = {}
    for each in _without_unsuitable_threats(options, setup):
        subfolder = None if folder is None else folder / each.norm
        try:
            audits[each.norm] = _plan_audit(setup, each, twin, _read_record(subfolder))
        except NoAttack as error:
            not_measured[each.norm] = str(error)
    if not audits:
        first_reason = next(iter(not_measured.values()))
        raise InputError(f"--threats: {first_reason}")

    gate = gate.assigned_to([(plan.threat, plan.epsilons) for plan in audits.values()])
    for name, plan in audits.items():
        # A threat's own folder records only that threat's part of the gate.
        audits[name] = replace(_with_gate(plan, gate), gate=gate.part_for(name))
    return AuditPlans(audits, not_measured, gate, is_profile=True)


def _without_unsuitable_threats(
    options: Sequence[AuditOptions], setup: Setup
) -> Sequence[AuditOptions]:
    """Drops from a profile of `all` those of its threats that do not suit the images.

    A threat that the user has named beside `all` stays, as does every threat of another profile.
    """
    asks_for_all = set(GROUPS[ALL]) <= {each.norm for each in options}
    if not asks_for_all:
        return options
    return [
        each
        for each in options
        if each.norm not in GROUPS[ALL] or each.chosen_threat.applies_to(setup.shape)
    ]


def _plan_audit(
    setup: Setup, options: AuditOptions, twin: Classifier | None, earlier: RunRecord
) -> AuditPlan:
    """Runs the checks for one threat, and returns the plan of its audit, still without a gate."""
    setup, options = check_setup(setup, options, applicable_only=True)
    if options.attacks_for_threat(*WHITE_BOX_SEARCHES):
        if twin:
            _check_twin(twin, setup, options)
        why_black_box_only = None if twin else _why_no_white_box(setup, options)
        plan = AuditPlan(setup, options, why_black_box_only, twin)
    else:
        plan = AuditPlan(setup, options, f"{options.norm} is searched on a grid")

    if not plan.evaluations:
        cause = "--noblack_box"
        if options.black_box:
            cause = f"no built-in attack on labels supports the threat {options.norm}"
        raise NoAttack(f"{cause}: no white-box attack can run either, as {plan.why_black_box_only}")
    _prepare_black_box_attacks(plan, earlier)
    return plan


def _why_no_white_box(setup: Setup, options: AuditOptions) -> str | None:
    """Returns why the white-box attacks cannot run on the target's own gradient, if they cannot."""
    if not options.white_box:
        return "they were switched off"
    cause = why_no_gradient(setup.target, setup.shape)
    return f"the target {cause}" if cause else None


def _check_twin(twin: Classifier, setup: Setup, options: AuditOptions) -> None:
    """Raises an error unless the twin's gradient can stand in for the target's."""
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
    cause = why_no_gradient(twin, setup.shape)
    if cause:
        raise InputError(f"--twin: {twin.name} {cause}")


def _prepare_black_box_attacks(plan: AuditPlan, earlier: RunRecord) -> None:
    """Settles the plan's default surrogate, and refuses an attack that lacks what it needs."""
    stages = plan.stages_at_largest_epsilon(BLACK_BOX)
    attacks = [plan.job_for(stage).plan.attack for stage in stages]

    # Loading the backbone is put off until the white-box evaluation has ended, unless there is
    # none, or a check of the folder or of an attack depends on the backbone.
    plan.awaits_backbone = _wants_backbone(plan, earlier)
    has_begun = any(stage_folder.startswith(BLACK_BOX) for stage_folder in earlier.stages)
    needs_surrogates = any(attack.surrogates == "needed" for attack in attacks)
    if plan.why_black_box_only or has_begun or needs_surrogates:
        plan.load_backbone()

    for attack in attacks:
        if attack.sees == "scores" and plan.setup.traits.labels_only:
            raise InputError(f"--attacks: {attack.name} needs scores, and the target has none")
        if attack.surrogates == "needed" and not plan.setup.surrogates:
            raise InputError(f"--attacks: {attack.name} needs --surrogates")


def _wants_backbone(plan: AuditPlan, earlier: RunRecord) -> bool:
    """Returns whether the audit fits a surrogate of its own, from a public backbone.

    On small images that costs more than it gains. An audit that has begun without a surrogate goes
    on without one.
    """
    setup = plan.setup
    has_named_surrogates = setup.inputs.named_surrogates or setup.target.card.surrogates
    can_use_surrogates = any(name.startswith("prgf_") for name in plan.budgets(BLACK_BOX))
    began_without_surrogates = any(
        stage_folder.startswith(BLACK_BOX)
        and identity["method"].startswith("prgf_")
        and not identity["surrogate_weights"]
        for stage_folder, identity in earlier.stages.items()
    )
    return (
        plan.options.black_box
        and can_use_surrogates
        and plan.has_large_images
        and is_picture(setup.shape[2])
        and not (has_named_surrogates or began_without_surrogates)
    )


def _with_gate(plan: AuditPlan, gate: Gate) -> AuditPlan:
    """Returns the plan with the gate, and with every ε that the gate names for its threat.

    The gate's minimums must have their threats assigned. Since the list of ε is now complete, a
    user's own threat is tried out here too.
    """
    threat, setup = plan.threat, plan.setup
    findings = list(setup.findings)
    linf_epsilons = {minimum.epsilon for minimum in gate.part_for("linf").minimums}
    added: dict[str, float] = {}  # by their names, so that values that print alike count once
    for minimum in gate.missing_from(threat, plan.epsilons):
        assert minimum.epsilon is not None
        name = threat.name_epsilon(minimum.epsilon)
        if plan.quantize and not threat.allows_eight_bit_change(minimum.epsilon):
            raise InputError(
                f"--{minimum.flag}: {name} is less than one grey level (1/255), so no other 8-bit "
                "image lies within it"
            )
        # This check warns of an ε that seems to be meant for ℓ∞, which is moot if ℓ∞ gets it too.
        if name not in added and minimum.epsilon not in linf_epsilons:
            findings += epsilon_norm(threat, minimum.epsilon, setup.shape)
        added[name] = minimum.epsilon

    options = replace(plan.options, added_epsilons=sorted(added.values()))
    epsilons = options.resolve_epsilons(setup.shape, plan.quantize)
    findings += try_own_threat(threat, epsilons, setup.shape, setup.samples())
    return replace(plan, setup=replace(setup, findings=findings), options=options, gate=gate)
