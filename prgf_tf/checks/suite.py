"""The checks before an attack, in the order in which one cause explains the next one's symptom."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from prgf_tf.checks import coverage, inputs, machine, reach, response, scores, timm_objects, wiring
from prgf_tf.checks.embeddings import embeddings, refuse_embeddings
from prgf_tf.checks.examination import Examination, remembered
from prgf_tf.checks.finding import Finding
from prgf_tf.checks.linearity import linear_response, measure_linearity
from prgf_tf.checks.normalisation import normalisation
from prgf_tf.checks.surrogates import check_surrogates
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.settings import EIGHT_BIT_PROBE, PRESET_PROBES, Plan, Settings, TargetTraits, resolve


def run_checks(
    examination: Examination, surrogates: Sequence[Classifier], settings: Settings, probe: bool
) -> tuple[Plan, list[Finding]]:
    """The plan that suits the target, and the findings. Without `probe`, it is taken on trust."""
    wiring.settle_range(examination)
    can_probe = (
        probe and len(examination.images) > 0 and np.isfinite(examination.scores).all(axis=1).any()
    )
    if can_probe:
        refuse_embeddings(examination)
        timm_objects.settle_normalisation(examination)
    if no_scores := scores.why_no_scores(examination, bool(can_probe)):
        settings.require_no_scores(no_scores)
    traits = _declared_traits(examination.target, bool(no_scores) or settings.labels_only)
    plan = resolve(settings, examination.shape, traits)
    about_surrogates = check_surrogates(examination, tuple(surrogates), plan.softness)
    findings = wiring.declared_range(examination.model) + scores.top_k(examination.model)
    findings += inputs.images_left_out(examination.dataset) + inputs.narrow_range(examination)
    findings += coverage.classes_left_out(examination.dataset, examination.target.num_classes)
    findings += coverage.partly_labelled(examination.dataset)
    findings += scores.labels_only(no_scores) + response.runs_alone(examination.model)
    findings += wiring.ambiguous_range(examination, bool(can_probe))
    if can_probe:
        findings += (_check_decisions if no_scores else _check_meaning)(examination)
        if not plan.traits.defence:
            plan, more = _check_response(examination, plan, findings)
            findings += more
        findings += response.eight_bit_input(plan.traits)
    about_settings = reach.sigma_length(plan) + reach.step_reach(plan)
    if probe:
        about_settings += reach.epsilon_norm(plan)
    return plan, findings + about_surrogates + about_settings + machine.gpu_repeatability()


def _declared_traits(target: Classifier, labels_only: bool) -> TargetTraits:
    """What the model's form and card say, without probing it."""
    model = target.inner or target
    return TargetTraits(
        eight_bit=model.rounds_input,
        labels_only=labels_only,
        top_k=None if labels_only else model.format.listed,
        randomised=target.card.defence == "random",
        defence=target.card.defence,
    )


@remembered
def _check_decisions(examination: Examination) -> list[Finding]:
    """Without scores, only the accuracy can show that a model is wired wrongly."""
    return (
        wiring.input_range(examination, by_scores=False)
        or wiring.clean_accuracy(examination)
        or wiring.one_class(examination)
    )


@remembered
def _check_meaning(examination: Examination) -> list[Finding]:
    if not response.is_noisy(examination) and (found := response.batch_dependence(examination)):
        return found
    kind = scores.decisions_only(examination)
    if not kind and (found := scores.sorted_scores(examination) or scores.multi_label(examination)):
        return found
    values = normalisation(examination) + embeddings(examination)
    values += timm_objects.declared_normalisation(examination)
    values += timm_objects.declared_size(examination)
    if not any(finding.undermines for finding in values):
        values += wiring.input_range(examination)
    if any(finding.undermines for finding in values) or kind:
        return values + kind
    return values + (wiring.clean_accuracy(examination) or wiring.one_class(examination))


def _check_response(
    examination: Examination, plan: Plan, earlier: list[Finding]
) -> tuple[Plan, list[Finding]]:
    if any(finding.name in ("batch_dependence", "decisions_only") for finding in earlier):
        return plan, []
    findings = response.random_answers(examination)
    if plan.settings.info.sees_labels or plan.traits.labels_only:
        traits = replace(plan.traits, noisy=bool(findings))
        return resolve(plan.settings, plan.shape, traits), findings
    if findings:
        traits = replace(plan.traits, noisy=True)
    else:
        found = response.coarseness(examination, PRESET_PROBES[plan.preset], plan.loss)
        if findings := response.no_response(found):
            return plan, findings
        traits = replace(plan.traits, eight_bit=found.eight_bit, rounded=found.rounded)
    plan = resolve(plan.settings, plan.shape, traits)
    probes = plan.settings.info.probes
    if not probes and (traits.noisy or traits.rounded):
        return plan, findings + response.rounded_scores(traits)
    # A method without probes is still told of a response that is noise at every length.
    usual = EIGHT_BIT_PROBE if traits.eight_bit else PRESET_PROBES[plan.preset]
    length = plan.sigma / plan.dim**0.5 if probes else usual
    linearity = measure_linearity(examination, float(f"{length:.6g}"))
    if probes and plan.settings.sigma is None and linearity.is_mended_by_lengthening:
        plan = resolve(plan.settings, plan.shape, replace(traits, probe=linearity.best_length))
    return plan, findings + response.rounded_scores(traits) + linear_response(linearity, plan)
