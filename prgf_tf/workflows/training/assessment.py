"""The audits before and after a hardening, on the images that were kept for them."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from prgf_tf.classifiers.loading.backbones import NONE
from prgf_tf.classifiers.loading.load import ModelLike, load_hardened_copy, load_model
from prgf_tf.core.clock import Clock
from prgf_tf.core.errors import InputError
from prgf_tf.core.files import json_text
from prgf_tf.core.finding import summary_keys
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
from prgf_tf.workflows.training.hardening import Hardened, findings_of
from prgf_tf.workflows.training.plan import HardeningPlan
from prgf_tf.workflows.training.validation import has_collapsed

_QUERIES = 100  # the black-box track is only to catch a gradient that misleads
_SHARE_FOR_AFTER = 0.65  # of the time, since images that stand take longer
_FAR_BELOW = 0.15  # beyond both intervals
_OF_A_HIDDEN_GRADIENT = "masked_gradient", "control_failed"


class Assessment(NamedTuple):
    summary: dict[str, Any]  # the training's, with the audits' figures and findings
    lines: TextBlocks
    audits: list[Audit]


def assess(
    plan: HardeningPlan,
    result: Hardened,
    folder: HardeningFolder,
    clock: Clock,
    observer: Observer,
    command: str | None,
) -> Assessment:
    """Audits the given and the hardened model. The latter is read from its file, if one loads."""
    given, trained = plan.setup.inputs, result.summary

    def audited(side: str, model: ModelLike, turn: Clock) -> dict[str, Audit]:
        observer.say(f"Auditing the model {side} the training.")
        test = plan.split.test
        inputs = Inputs(model, test, surrogates=NONE, checks=given.checks, is_labelled=True)
        options = [replace(each, time_limit=turn) for each in _audit_options(plan)]
        plans = plan_audits(inputs, options, is_profile=len(options) > 1)
        running = RunOptions(output_dir=folder.path / side, command=command)
        try:
            found = run_plans(plans, running, observer=observer)
        except DifferentRun:  # of a model that has been trained anew since
            running = replace(running, overwrite=True)
            found = run_plans(plans, running, observer=observer)
        return found.audits if isinstance(found, Profile) else {found.threat.name: found}

    if folder.model_file:
        hardened = load_model(folder.model_file, options=given.options)
    else:
        hardened = load_hardened_copy(result.model, plan.target, plan.card)
    after = audited("after", hardened, clock.share(_SHARE_FOR_AFTER))
    before = audited("before", plan.target, clock.share(1))
    compared = {}
    for threat in after:
        with contextlib.suppress(InputError):  # the time has allowed no image
            compared[threat] = compare_audits(before[threat], after[threat])
    findings = findings_of(trained)
    findings += collapsed(_only_answer(plan, hardened, next(iter(after.values()))))
    for place, (threat, audit) in enumerate(after.items()):
        findings += hidden_gradient(threat, _why_hidden(audit, trained, place))
    pairs = [(before[threat], after[threat]) for threat in compared]
    findings += worse_than_given(
        hardening_regressions(pairs, plan.options.max_clean_loss) if pairs else []
    )
    for side, audits in (("before", before), ("after", after)):
        findings += audit_in_doubt(side, [w for a in audits.values() for w in _doubts(a)])
    every = [*before.values(), *after.values()]
    summary: dict[str, Any] = trained | {
        "finished": all(audit.summary["finished"] for audit in every),
        "comparison": compared,
        **summary_keys(findings),
        "command": command,
    }
    lines = _describe(compared, plan.options.threats)
    tests = tests_without_gate(after)
    faults = "; ".join(str(each) for each in findings if each.undermines)
    tests["hardening"] = [Condition("the hardening is sound", faults or None)]
    title = f"Hardening of {plan.target.name}"
    folder.output.write_where_free(ci_files(title, lines, summary["warnings"], tests))
    folder.output.write(HARDENING, json_text(summary))
    return Assessment(summary, lines, every)


def _audit_options(plan: HardeningPlan) -> Iterator[AuditOptions]:
    for threat, epsilon in plan.options.epsilon.items():
        rungs = threat.epsilons_up_to(epsilon)
        options = AuditOptions(threat=threat, epsilons=rungs, seed=plan.options.seed)
        yield options if threat.is_everyday else replace(options, max_queries=_QUERIES)


def _only_answer(plan: HardeningPlan, hardened: Any, audit: Audit) -> str | None:
    answers, labels = [], []
    for batch in plan.split.batches_of(plan.split.test.entries, plan.batch_size):
        answers += [predict(row, hardened.is_multi_label) for row in hardened.logits(batch.images)]
        labels += [predict(row, hardened.is_multi_label) for row in batch.truths]
    if not has_collapsed(answers, labels):
        return None
    return class_name(audit.summary, audit.results, max(set(answers), key=answers.count))


def _why_hidden(audit: Audit, trained: dict[str, Any], place: int) -> str | None:
    summary = audit.summary
    if signs := [c["message"] for c in summary["checks"] if c["name"] in _OF_A_HIDDEN_GRADIENT]:
        return signs[0]
    # Elsewhere the audit's attack is far stronger than the training's on any model.
    if audit.threat.kind != "ball" or not summary["images"]:
        return None
    chosen, found = trained["validation"][trained["chosen"]], summary["curve"][-1]
    claimed, count = chosen["robust_accuracy"][place], chosen["images"]
    least, _ = wilson_interval(claimed * count, count) or (0, 1)
    if found["robust_accuracy_interval"][1] > least - _FAR_BELOW:
        return None
    return f"plain gradient steps leave {claimed:.0%}, and the audit {found['robust_accuracy']:.0%}"


def _doubts(audit: Audit) -> list[str]:
    return [check["name"] for check in audit.summary["checks"] if check["undermines"]]


def _describe(compared: dict[str, dict[str, Any]], threats: dict[str, Threat]) -> TextBlocks:
    if not compared:
        return ["The audits have no image in common yet, so there is no figure."]
    widest = max(compared, key=lambda threat: compared[threat]["images_compared"])
    rows = []
    for threat, figures in compared.items():
        clean, *rungs = (row[:-1] for row in difference_rows(figures, threats[threat]))
        rows += [[threat, figures["images_compared"], *row] for row in rungs]
        if "accuracy" in figures["curve"][-1]:
            plain = difference_rows(figures, threats[threat], "accuracy")[-1][:-1]
            rows.append([f"{threat}, plain accuracy", figures["images_compared"], *plain])
        if threat == widest:
            rows.insert(0, ["none", figures["images_compared"], *clean])
    clean = compared[widest]["clean_accuracy"]
    change = (
        f"lost {-100 * clean['difference']:.1f} points of" if clean["difference"] < 0 else "lost no"
    )
    return [
        "Robust accuracy on images that neither the training nor the choice of weights saw:",
        Table(["threat", "images", "epsilon", "before", "after", "change (95% interval)"], rows),
        f"The model {change} clean accuracy: from {clean['first']:.1%} to {clean['second']:.1%}.",
    ]
