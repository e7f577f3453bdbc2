"""The checks before an attack, in the order in which one cause explains the next one's symptom."""

from collections.abc import Sequence
from dataclasses import replace

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.core.finding import Finding
from prgf_tf.core.parameters import PRESET_PROBES
from prgf_tf.core.plan import EIGHT_BIT_PROBE, TargetTraits, softness_for, usual_preset
from prgf_tf.data.dataset import Dataset
from prgf_tf.engine.checks import (
    coverage,
    inputs,
    machine,
    reach,
    response,
    scores,
    timm_objects,
    wiring,
)
from prgf_tf.engine.checks.embeddings import embeddings, refuse_embeddings
from prgf_tf.engine.checks.linearity import linear_response, measure_linearity
from prgf_tf.engine.checks.model_probe import ModelProbe, remembered
from prgf_tf.engine.checks.normalisation import normalisation
from prgf_tf.engine.checks.surrogates import check_surrogates
from prgf_tf.engine.scenario import Scenario
from prgf_tf.engine.settings import Settings, resolve


def run_checks(
    model_probe: ModelProbe,
    dataset: Dataset,
    surrogates: Sequence[Classifier],
    scenario: Scenario,
    probe: bool,
) -> tuple[TargetTraits, list[Finding]]:
    """What is known of the target, and the findings. Without `probe`, it is taken on trust.

    Where the scenario is one attack's `Settings`, those are checked too.
    """
    can_probe = probe and model_probe.has_answers
    if can_probe:
        refuse_embeddings(model_probe)
    shape, settings = model_probe.shape, scenario if isinstance(scenario, Settings) else None
    if (no_scores := scores.why_no_scores(model_probe, can_probe)) and settings:
        settings.require_no_scores(no_scores)
    traits = _declared_traits(model_probe.target, bool(no_scores) or scenario.labels_only)
    softness = resolve(settings, shape, traits).softness if settings else softness_for(shape)
    about_surrogates = check_surrogates(model_probe, tuple(surrogates), softness)
    findings = wiring.declared_range(model_probe.model) + scores.top_k(model_probe.model)
    findings += inputs.images_left_out(dataset) + inputs.narrow_range(model_probe)
    findings += coverage.classes_left_out(dataset, model_probe.target.num_classes)
    findings += coverage.partly_labelled(dataset)
    findings += scores.labels_only(no_scores) + response.runs_alone(model_probe.model)
    findings += wiring.ambiguous_range(model_probe, can_probe)
    if can_probe:
        findings += (_check_decisions if no_scores else _check_meaning)(model_probe)
        if not traits.defence:
            needs_scores = not scenario.chosen_threat.is_everyday
            traits, more = _check_response(model_probe, traits, settings, findings, needs_scores)
            findings += more
        findings += response.eight_bit_input(traits)
    findings += about_surrogates
    if settings:
        plan = resolve(settings, shape, traits)
        findings += reach.sigma_length(plan) + reach.step_reach(plan)
    if probe:
        findings += reach.epsilon_norm(scenario.chosen_threat, scenario.stated_epsilon, shape)
    findings += machine.gpu_unused(model_probe.target)
    return traits, findings + machine.gpu_repeatability(model_probe.target)


def _declared_traits(target: Classifier, labels_only: bool) -> TargetTraits:
    """What the model's form and card say, without probing it."""
    model = target.undefended
    return TargetTraits(
        eight_bit=model.rounds_input,
        labels_only=labels_only,
        top_k=None if labels_only else model.format.listed,
        randomised=target.card.defence == "random",
        defence=target.card.defence,
        multi_label=target.is_multi_label,
    )


@remembered
def _check_decisions(model_probe: ModelProbe) -> list[Finding]:
    """Without scores, only the accuracy can show that a model is wired wrongly."""
    return (
        wiring.input_range(model_probe, by_scores=False)
        or wiring.clean_accuracy(model_probe)
        or wiring.one_class(model_probe)
    )


@remembered
def _check_meaning(model_probe: ModelProbe) -> list[Finding]:
    if not response.is_noisy(model_probe) and (found := response.batch_dependence(model_probe)):
        return found
    kind = scores.decisions_only(model_probe)
    if not kind and (found := scores.sorted_scores(model_probe) or scores.multi_label(model_probe)):
        return found
    values = normalisation(model_probe) + embeddings(model_probe)
    values += timm_objects.declared_normalisation(model_probe)
    values += timm_objects.declared_size(model_probe)
    if not any(finding.undermines for finding in values):
        values += wiring.input_range(model_probe)
    if any(finding.undermines for finding in values) or kind:
        return values + kind
    return values + (wiring.clean_accuracy(model_probe) or wiring.one_class(model_probe))


def _check_response(
    model_probe: ModelProbe,
    traits: TargetTraits,
    settings: Settings | None,
    earlier: list[Finding],
    needs_scores: bool,
) -> tuple[TargetTraits, list[Finding]]:
    if any(finding.name in ("batch_dependence", "decisions_only") for finding in earlier):
        return traits, []
    findings, shape = response.random_answers(model_probe), model_probe.shape
    plan = settings and resolve(settings, shape, traits)
    traits = replace(traits, noisy=bool(findings))
    if traits.labels_only or not needs_scores or (plan and plan.attack.sees == "labels"):
        return traits, findings
    length, loss = (
        PRESET_PROBES[plan.preset if plan else usual_preset(shape)],
        plan.loss if plan else "ce",
    )
    if not findings:
        found = response.coarseness(model_probe, length, loss)
        if findings := response.no_response(found):
            return traits, findings
        traits = replace(traits, eight_bit=found.eight_bit, rounded=found.rounded)
    findings += response.rounded_scores(traits)
    probing = resolve(settings, shape, traits) if settings and settings.attack.probes else None
    if probing:
        length = probing.sigma / probing.dim**0.5
    elif traits.noisy or traits.rounded:
        return traits, findings
    elif traits.eight_bit:
        length = EIGHT_BIT_PROBE
    # An attack without probes is still told of a response that is noise at every length.
    linearity = measure_linearity(model_probe, float(f"{length:.6g}"))
    if probing and probing.settings.sigma is None and linearity.is_mended_by_lengthening:
        traits = replace(traits, probe=linearity.best_length)
    return traits, findings + linear_response(linearity, traits, probing)
