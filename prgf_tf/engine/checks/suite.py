"""Runs the checks that precede an attack or an audit.

One fault often causes the symptoms of others: a wrong input range lowers the accuracy, for example.
So the checks run from causes to symptoms, and a later one is skipped where an earlier one has
explained what it would find. They also establish the target's traits, to which the attacks adapt.
"""

from collections.abc import Sequence
from dataclasses import replace

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.core.finding import Finding
from prgf_tf.core.parameters import PRESET_PROBES
from prgf_tf.core.plan import EIGHT_BIT_PROBE, Plan, TargetTraits, softness_for, usual_preset
from prgf_tf.data.dataset import Dataset
from prgf_tf.engine.checks import (
    accuracy,
    attack_settings,
    images,
    input_ranges,
    machine,
    response,
    scores,
    timm_models,
)
from prgf_tf.engine.checks.linearity import linear_response, measure_linearity
from prgf_tf.engine.checks.model_probe import ModelProbe, cached_on_probe
from prgf_tf.engine.checks.normalisation import normalisation
from prgf_tf.engine.checks.surrogates import check_surrogates
from prgf_tf.engine.scenario import Scenario
from prgf_tf.engine.settings import Settings, resolve_plan

# After any of these findings, two queries cannot be compared, so the response is not measured.
_PRECLUDE_RESPONSE_CHECKS = ("batch_dependence", "decisions_only")
# A probe's length is rounded to this many digits, so that lengths that differ only in their last
# bits share one cached measurement.
_LENGTH_DIGITS = 6


def run_checks(
    model_probe: ModelProbe,
    dataset: Dataset,
    surrogates: Sequence[Classifier],
    scenario: Scenario,
    may_query: bool,
) -> tuple[TargetTraits, list[Finding]]:
    """Checks the target, the images, the surrogates and the settings against each other.

    Args:
        model_probe: The target, and the images to try it on.
        dataset: The images that will be attacked.
        surrogates: The surrogates of the run.
        scenario: The threat and the goal. If it is one attack's `Settings`, those are checked too.
        may_query: False under `--nochecks`. The target is then taken on trust.

    Returns:
        What is known of the target, and the findings in the order in which they are shown.

    Raises:
        InputError: If the run could not mean anything, as on a model that returns embeddings.
    """
    target = model_probe.target
    shape = model_probe.shape
    settings = scenario if isinstance(scenario, Settings) else None
    can_query = may_query and model_probe.has_finite_scores

    # Whatever can refuse the run comes first.
    if can_query:
        scores.refuse_unit_embeddings(model_probe)
    no_scores_reason = scores.why_no_scores(model_probe, can_query)
    if no_scores_reason and settings:
        settings.require_no_scores(no_scores_reason)
    traits = _declared_traits(target, labels_only=bool(no_scores_reason) or scenario.labels_only)
    softness = resolve_plan(settings, shape, traits).softness if settings else softness_for(shape)
    surrogate_findings = check_surrogates(model_probe, tuple(surrogates), softness)

    findings = [
        *input_ranges.declared_range(model_probe.model),
        *scores.top_k(model_probe.model),
        *images.images_left_out(dataset),
        *images.narrow_range(model_probe),
        *images.classes_left_out(dataset, target.num_classes),
        *images.partly_labelled(dataset),
        *scores.labels_only(no_scores_reason),
        *response.runs_alone(model_probe.model),
        *input_ranges.ambiguous_range(model_probe, can_query),
    ]
    if can_query:
        if no_scores_reason:
            findings += _check_target_without_scores(model_probe)
        else:
            findings += _check_target_with_scores(model_probe)
        is_precluded = any(finding.name in _PRECLUDE_RESPONSE_CHECKS for finding in findings)
        if not traits.defence and not is_precluded:
            traits, response_findings = _check_response(model_probe, traits, scenario, settings)
            findings += response_findings
        findings += response.eight_bit_input(traits)
    findings += surrogate_findings

    if settings:
        plan = resolve_plan(settings, shape, traits)
        findings += attack_settings.sigma_length(plan)
        findings += attack_settings.step_reach(plan)
    if may_query:
        threat = scenario.chosen_threat
        findings += attack_settings.epsilon_norm(threat, scenario.stated_epsilon, shape)
    findings += machine.gpu_unused(target)
    findings += machine.gpu_repeatability(target)
    return traits, findings


def _declared_traits(target: Classifier, labels_only: bool) -> TargetTraits:
    """Returns the traits that follow from the model's form and card, without any query."""
    model = target.undefended
    return TargetTraits(
        eight_bit=model.rounds_input,
        labels_only=labels_only,
        top_k=None if labels_only else model.format.listed,
        randomised=target.card.defence == "random",
        defence=target.card.defence,
        multi_label=target.is_multi_label,
    )


@cached_on_probe
def _check_target_without_scores(model_probe: ModelProbe) -> list[Finding]:
    """Checks the input and labels of a target that gives only decisions, by its accuracy alone."""
    if findings := input_ranges.input_range(model_probe, has_scores=False):
        return findings
    return _check_accuracy(model_probe)


@cached_on_probe
def _check_target_with_scores(model_probe: ModelProbe) -> list[Finding]:
    """Checks what the scores are, then the preprocessing, and then the accuracy."""
    # Random outputs would look like an effect of the batch, and have a check of their own.
    if not response.has_random_outputs(model_probe):
        batch_findings = response.batch_dependence(model_probe)
        if batch_findings:
            return batch_findings

    class_number_findings = scores.decisions_only(model_probe)
    if not class_number_findings:
        if findings := scores.sorted_scores(model_probe):
            return findings
        if findings := scores.multi_label(model_probe):
            return findings

    findings = [
        *normalisation(model_probe),
        *scores.embeddings(model_probe),
        *timm_models.declared_normalisation(model_probe),
        *timm_models.declared_size(model_probe),
    ]
    if not _any_undermines(findings):
        findings += input_ranges.input_range(model_probe)
    if class_number_findings or _any_undermines(findings):
        return findings + class_number_findings
    return findings + _check_accuracy(model_probe)


def _check_accuracy(model_probe: ModelProbe) -> list[Finding]:
    if findings := accuracy.clean_accuracy(model_probe):
        return findings
    return accuracy.one_class(model_probe)


def _any_undermines(findings: list[Finding]) -> bool:
    return any(finding.undermines for finding in findings)


def _check_response(
    model_probe: ModelProbe, traits: TargetTraits, scenario: Scenario, settings: Settings | None
) -> tuple[TargetTraits, list[Finding]]:
    """Measures the target's randomness, rounding and linearity, as far as the run depends on them.

    Returns:
        The traits with what has been measured, and the findings.
    """
    findings = response.random_answers(model_probe)
    plan = resolve_plan(settings, model_probe.shape, traits) if settings else None
    traits = replace(traits, noisy=bool(findings))

    # Attacks on labels and grids of everyday changes do not compare the scores of nearby images.
    attacks_labels = traits.labels_only or (plan is not None and plan.attack.sees == "labels")
    if attacks_labels or scenario.chosen_threat.is_everyday:
        return traits, findings

    preset = plan.preset if plan else usual_preset(model_probe.shape)
    preset_length = PRESET_PROBES[preset]
    if not traits.noisy:
        loss = plan.loss if plan else "ce"
        rounding = response.measure_rounding(model_probe, preset_length, loss)
        if unresponsive := response.no_response(rounding):
            return traits, unresponsive
        traits = replace(traits, eight_bit=rounding.rounds_input, rounded=rounding.rounds_scores)
    findings += response.rounded_scores(traits)

    probing_plan = None
    if settings and settings.attack.probes:
        # The plan is made again, since the length of its probes depends on the new traits.
        probing_plan = resolve_plan(settings, model_probe.shape, traits)
    traits, linearity_findings = _check_linearity(model_probe, traits, probing_plan, preset_length)
    return traits, findings + linearity_findings


def _check_linearity(
    model_probe: ModelProbe, traits: TargetTraits, probing_plan: Plan | None, preset_length: float
) -> tuple[TargetTraits, list[Finding]]:
    """Measures the noise in finite differences, and lengthens the attack's probes if that helps.

    `probing_plan` is None unless the attack uses finite differences. Other attacks are still told
    of a response that is noise at every length, unless randomness or rounding explains that.
    """
    if probing_plan:
        length = probing_plan.sigma / probing_plan.dim**0.5
    elif traits.noisy or traits.rounded:
        return traits, []
    elif traits.eight_bit:
        length = EIGHT_BIT_PROBE
    else:
        length = preset_length
    linearity = measure_linearity(model_probe, float(f"{length:.{_LENGTH_DIGITS}g}"))
    if probing_plan and probing_plan.settings.sigma is None and linearity.needs_longer_probes:
        traits = replace(traits, probe=linearity.best_length)
    return traits, linear_response(linearity, traits, probing_plan)
