"""From what the user names to an audit's plan. What cannot work is refused here."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from prgf_tf.audits.options import BLACK_BOX, AuditOptions
from prgf_tf.audits.plan import AuditPlan
from prgf_tf.checks.audit import no_backbone
from prgf_tf.classifiers.backward.target_gradient import why_no_gradient
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.core.errors import InputError
from prgf_tf.data.sources import RUN_MARKER
from prgf_tf.loading.backbones import AUTO
from prgf_tf.loading.load import ModelLike, load_model
from prgf_tf.loading.options import LoadOptions
from prgf_tf.runs.earlier_run import EarlierRun
from prgf_tf.runs.inputs import Inputs, load_inputs, load_surrogates, named_or_declared
from prgf_tf.runs.setup import Setup, set_up


def plan_audit(
    inputs: Inputs, options: AuditOptions, twin: ModelLike | None = None, folder: Path | None = None
) -> AuditPlan:
    """`folder` is one to resume in."""
    loaded = load_inputs(inputs, options, options.sample_seed)
    target, shape, given = (
        loaded.examination.target,
        loaded.examination.shape,
        inputs.named_surrogates,
    )
    surrogates = load_surrogates(named_or_declared(target, given), shape, inputs.options)
    setup, options = set_up(loaded, surrogates, options, inputs.checks, applicable_only=True)
    stand_in = None if twin is None else load_model(twin, options=inputs.options)
    reason = None
    if stand_in:
        _check_twin(stand_in, setup, options)
    elif not options.white_box:
        reason = "they were switched off"
    elif cause := why_no_gradient(setup.target, setup.shape):
        reason = f"the target {cause}"
    plan = AuditPlan(setup, options, reason, stand_in)
    if not plan.tracks:
        cause = "--noblack_box"
        if options.black_box:
            cause = f"no built-in attack on labels serves the threat {options.norm}"
        raise InputError(f"{cause}: no white-box attack can run either, as {reason}")
    attacks = [plan.job_for(stage).plan.attack for stage in plan.rungs(BLACK_BOX)[-1]]
    if not (given or target.card.surrogates) and _takes_backbone(plan, folder):
        plan = replace(plan, add_backbone=partial(_with_backbone, inputs.options))
        has_begun = folder and (folder / BLACK_BOX).exists()
        if reason or has_begun or any(attack.surrogates == "needed" for attack in attacks):
            plan = plan.with_backbone()
    for attack in attacks:
        if attack.sees == "scores" and setup.traits.labels_only:
            raise InputError(f"--attacks: {attack.name} needs scores, and the target has none")
        if attack.surrogates == "needed" and not plan.setup.surrogates:
            raise InputError(f"--attacks: {attack.name} needs --surrogates")
    return plan


def _takes_backbone(plan: AuditPlan, folder: Path | None) -> bool:
    """Where no surrogate is named, one is fitted. On small images that costs more than it gains."""
    is_of_use = plan.options.black_box and plan.options.serving("prgf_plus")
    return bool(is_of_use) and plan.has_large_images and not (folder and _began_without(folder))


def _with_backbone(options: LoadOptions, setup: Setup) -> Setup:
    try:
        return setup.with_surrogates(load_surrogates([AUTO], setup.shape, options))
    except InputError as error:
        return replace(setup, findings=setup.findings + no_backbone(str(error)))


def _began_without(folder: Path) -> bool:
    markers = folder.glob(f"{BLACK_BOX}/*/prgf_*/{RUN_MARKER}")
    return any(not EarlierRun.read(m.parent).identity.get("surrogate_weights") for m in markers)


def _check_twin(twin: Classifier, setup: Setup, options: AuditOptions) -> None:
    if not options.white_box:
        raise InputError("--twin is for the white-box attack, which --nowhite_box switches off")
    twin.prepare(twin.shape_for(setup.shape))
    setup.target.assume_classes(twin.num_classes)
    if twin.num_classes != setup.target.num_classes:
        raise InputError(
            f"--twin: {twin.name} has {twin.num_classes} classes, and the target "
            f"{setup.target.num_classes}"
        )
    if cause := why_no_gradient(twin, setup.shape):
        raise InputError(f"--twin: {twin.name} {cause}")
