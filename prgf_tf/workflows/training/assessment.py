"""Audits the given and the hardened model on the test images, and compares the two.

The validation during a training uses the training's own attacks. These audits are the independent
check, and they also catch a model that has only learnt to hide its gradient.
"""

import contextlib
from dataclasses import replace
from typing import Any, NamedTuple

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.loading.backbones import NONE
from prgf_tf.classifiers.loading.load import load_hardened_copy, load_model
from prgf_tf.core.clock import Clock
from prgf_tf.core.errors import InputError
from prgf_tf.core.files import json_text
from prgf_tf.core.finding import Finding, summary_keys
from prgf_tf.core.goal import predict
from prgf_tf.core.threat import Threat
from prgf_tf.engine.checks.hardening import (
    audit_in_doubt,
    collapsed,
    hidden_gradient,
    worse_than_given,
)
from prgf_tf.engine.options import Inputs, RunOptions
from prgf_tf.engine.run_record import DifferentRun
from prgf_tf.results.audit.audit import Audit
from prgf_tf.results.audit.ci_files import ci_files, tests_without_gate
from prgf_tf.results.audit.profile import Profile
from prgf_tf.results.blocks import Table, TextBlocks
from prgf_tf.results.comparison.audits import compare_audits, difference_rows
from prgf_tf.results.comparison.compare import hardening_regressions
from prgf_tf.results.saved_files import HARDENING
from prgf_tf.results.statistics import wilson_interval
from prgf_tf.results.verdict import Condition
from prgf_tf.results.wording import class_name
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.auditing.planning import plan_audits
from prgf_tf.workflows.auditing.workflow import run_plans
from prgf_tf.workflows.observer import Observer
from prgf_tf.workflows.training.folder import HardeningFolder
from prgf_tf.workflows.training.plan import HardeningPlan
from prgf_tf.workflows.training.train import HardenedModel, training_findings
from prgf_tf.workflows.training.validation import has_collapsed

# The black-box evaluation gets few queries, since it only has to catch a misleading gradient.
_BLACK_BOX_QUERIES = 100
# The hardened model's audit gets this share of the time, since robust images take longer.
_HARDENED_TIME_SHARE = 0.65
# The gradient counts as hidden if the confidence interval of the audit's robust accuracy lies this
# far below that of the validation's.
_SUSPICIOUS_ACCURACY_GAP = 0.15
_HIDDEN_GRADIENT_CHECKS = ("masked_gradient", "control_failed")


class Assessment(NamedTuple):
    """Holds what a hardening reports at its end."""

    summary: dict[str, Any]  # the training's summary, with the audits' figures and findings
    lines: TextBlocks  # the comparison, ready to be shown
    audits: list[Audit]  # those of the given model, and then those of the hardened one


def assess(
    plan: HardeningPlan,
    hardened: HardenedModel,
    folder: HardeningFolder,
    clock: Clock,
    observer: Observer,
    command: str | None,
) -> Assessment:
    """Audits both models against each threat, and writes the comparison to the folder.

    `command` is the command line, if there is one, which the output files record.
    """

    def audit(side: str, model: Classifier, time_share: float) -> dict[str, Audit]:
        audit_clock = clock.share(time_share)
        observer.say(f"Auditing the model {side} the training.")
        running = RunOptions(output_dir=folder.path / side, command=command)
        return _audit_each_threat(plan, model, running, audit_clock, observer)

    classifier = _load_hardened(plan, hardened, folder)
    after = audit("after", classifier, _HARDENED_TIME_SHARE)
    before = audit("before", plan.target, time_share=1)
    comparisons = {}
    for name in after:
        # The audits cannot be compared if the time limit has left them no image in common.
        with contextlib.suppress(InputError):
            comparisons[name] = compare_audits(before[name], after[name])

    findings = training_findings(hardened.summary)
    findings += collapsed(_collapsed_class_name(plan, classifier, next(iter(after.values()))))
    for threat_index, name in enumerate(after):
        evidence = _hidden_gradient_evidence(after[name], hardened.summary, threat_index)
        findings += hidden_gradient(name, evidence)
    pairs = [(before[name], after[name]) for name in comparisons]
    if pairs:
        findings += worse_than_given(hardening_regressions(pairs, plan.options.max_clean_loss))
    findings += audit_in_doubt("before", _undermining_checks(before))
    findings += audit_in_doubt("after", _undermining_checks(after))

    audits = [*before.values(), *after.values()]
    summary: dict[str, Any] = hardened.summary | {
        "finished": all(each.summary["finished"] for each in audits),
        "comparison": comparisons,
        **summary_keys(findings),
        "command": command,
    }
    lines = _describe_comparisons(comparisons, plan.options.threats)
    title = f"Hardening of {plan.target.name}"
    tests = _ci_tests(after, findings)
    folder.output.write_where_free(ci_files(title, lines, summary["warnings"], tests))
    folder.output.write(HARDENING, json_text(summary))
    return Assessment(summary, lines, audits)


def _load_hardened(
    plan: HardeningPlan, hardened: HardenedModel, folder: HardeningFolder
) -> Classifier:
    """Loads the hardened model from its saved file if it can, so that the audit is of that file."""
    if folder.model_file:
        return load_model(folder.model_file, options=plan.setup.inputs.options)
    return load_hardened_copy(hardened.model, plan.target, plan.card)


def _audit_each_threat(
    plan: HardeningPlan, model: Classifier, running: RunOptions, clock: Clock, observer: Observer
) -> dict[str, Audit]:
    """Audits one model on the test images, and returns the audits by the name of their threat."""
    checks = plan.setup.inputs.checks
    inputs = Inputs(model, plan.split.test, surrogates=NONE, checks=checks, is_labelled=True)
    all_options = []
    for threat, epsilon in plan.options.epsilon.items():
        epsilons = threat.epsilons_up_to(epsilon)
        options = AuditOptions(threat=threat, epsilons=epsilons, seed=plan.options.seed)
        if not threat.is_everyday:
            options = replace(options, max_queries=_BLACK_BOX_QUERIES)
        all_options.append(replace(options, time_limit=clock))

    plans = plan_audits(inputs, all_options, is_profile=len(all_options) > 1)
    try:
        result = run_plans(plans, running, observer=observer)
    except DifferentRun:
        # The folder holds the audit of a model that has since been trained anew.
        result = run_plans(plans, replace(running, overwrite=True), observer=observer)
    if isinstance(result, Profile):
        return result.audits
    return {result.threat.name: result}


def _collapsed_class_name(plan: HardeningPlan, classifier: Classifier, audit: Audit) -> str | None:
    """Returns the class that the model predicts for nearly every test image, if it has collapsed.

    `audit` supplies the names of the classes.
    """
    predictions = []
    labels = []
    for batch in plan.split.batches_of(plan.split.test.entries, plan.batch_size):
        logits = classifier.logits(batch.images)
        predictions += [predict(row, classifier.is_multi_label) for row in logits]
        labels += [predict(row, classifier.is_multi_label) for row in batch.label_mask]
    if not has_collapsed(predictions, labels):
        return None
    commonest = max(set(predictions), key=predictions.count)
    return class_name(audit.summary, audit.results, commonest)


def _hidden_gradient_evidence(
    audit: Audit, training_summary: dict[str, Any], threat_index: int
) -> str | None:
    """Returns a phrase that says why the hardened model seems to hide its gradient, or None.

    Either one of the audit's checks has found that, or the audit leaves far less robust accuracy
    than the validation's plain gradient steps did.
    """
    for check in audit.summary["checks"]:
        if check["name"] in _HIDDEN_GRADIENT_CHECKS:
            return check["message"]
    # Outside a ball, the audit's attack is far stronger than the training's on any model.
    if audit.threat.kind != "ball" or not audit.summary["images"]:
        return None

    validation = training_summary["validation"][training_summary["chosen"]]
    claimed = validation["robust_accuracy"][threat_index]
    interval = wilson_interval(claimed * validation["images"], validation["images"])
    lowest_claimed = interval[0] if interval else 0
    at_full_epsilon = audit.summary["curve"][-1]
    highest_audited = at_full_epsilon["robust_accuracy_interval"][1]
    if highest_audited > lowest_claimed - _SUSPICIOUS_ACCURACY_GAP:
        return None
    audited = at_full_epsilon["robust_accuracy"]
    return f"plain gradient steps leave {claimed:.0%}, and the audit {audited:.0%}"


def _undermining_checks(audits: dict[str, Audit]) -> list[str]:
    """Returns the names of the checks that make any of these audits unreliable."""
    names = []
    for audit in audits.values():
        names += [check["name"] for check in audit.summary["checks"] if check["undermines"]]
    return names


def _ci_tests(after: dict[str, Audit], findings: list[Finding]) -> dict[str, list[Condition]]:
    """Returns the tests for a CI job: those of the hardened model's audits, and one of its own."""
    tests = tests_without_gate(after)
    faults = [str(finding) for finding in findings if finding.undermines]
    failure = "; ".join(faults) if faults else None
    tests["hardening"] = [Condition("the hardening is sound", failure)]
    return tests


def _describe_comparisons(
    comparisons: dict[str, dict[str, Any]], threats: dict[str, Threat]
) -> TextBlocks:
    """Returns a table of the accuracies before and after, with a sentence above and below it."""
    if not comparisons:
        return ["The audits have no image in common yet, so there is no figure."]
    # Clean accuracy is shown once, from the comparison that has the most images.
    largest = max(comparisons, key=lambda name: comparisons[name]["images_compared"])
    rows = []
    for name, comparison in comparisons.items():
        count = comparison["images_compared"]
        clean_row, *epsilon_rows = _accuracy_rows(comparison, threats[name], "robust_accuracy")
        rows += [[name, count, *row] for row in epsilon_rows]
        if "accuracy" in comparison["curve"][-1]:
            at_full_epsilon = _accuracy_rows(comparison, threats[name], "accuracy")[-1]
            rows.append([f"{name}, plain accuracy", count, *at_full_epsilon])
        if name == largest:
            rows.insert(0, ["none", count, *clean_row])

    clean = comparisons[largest]["clean_accuracy"]
    if clean["difference"] < 0:
        change = f"lost {-100 * clean['difference']:.1f} points of"
    else:
        change = "lost no"
    return [
        "Robust accuracy on images that neither the training nor the choice of weights saw:",
        Table(["threat", "images", "epsilon", "before", "after", "change (95% interval)"], rows),
        f"The model {change} clean accuracy: from {clean['first']:.1%} to {clean['second']:.1%}.",
    ]


def _accuracy_rows(comparison: dict[str, Any], threat: Threat, key: str) -> list[list[str]]:
    """Returns the rows of `prgf compare` without their last cell, which says who is better."""
    return [row[:-1] for row in difference_rows(comparison, threat, key)]
