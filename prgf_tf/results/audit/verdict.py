"""Decides whether an audit or a profile passes its gate.

`judge_audits` lists all that a pass needs. The exit status, `reasons_to_block`, `summary.md`,
`junit.xml` and the report all show its verdict, so they cannot disagree.
"""

from collections.abc import Mapping
from typing import Any

from prgf_tf.core.errors import InputError
from prgf_tf.results.audit.gates import (
    MIN_BLACK_BOX_ACCURACY,
    MIN_CLASS_ACCURACY,
    MIN_CLEAN_ACCURACY,
    MIN_ROBUST_ACCURACY,
    Gate,
    MinimumAccuracy,
)
from prgf_tf.results.audit.records import (
    AuditResults,
    has_usual_goal,
    is_black_box_only,
    is_grid,
)
from prgf_tf.results.summaries import AuditSummary
from prgf_tf.results.verdict import Condition, Requirement, Verdict, evidence_conditions, require

# This ends the message of a finding that would make the audit unreliable but for the white-box
# attack. A gate on the black-box accuracy recognises such a finding by these words.
WEAKENS_BLACK_BOX = (
    "This weakens only the black-box figures, as the white-box attack passed its control"
)

_MOST_NAMED_CLASSES = 3  # A failure names so many classes, and counts the rest.
_ROUNDING_TOLERANCE = 1e-12  # An accuracy that equals its minimum must not fail by rounding.

_FIGURE_NAMES = {
    MIN_ROBUST_ACCURACY: "robust accuracy",
    MIN_CLASS_ACCURACY: "each class's robust accuracy",
    MIN_BLACK_BOX_ACCURACY: "black-box accuracy",
}


def judge_audits(
    gate: Gate, audits: Mapping[str, AuditResults], not_measured: Mapping[str, str] | None = None
) -> Verdict:
    """Returns the verdict of a gate, with its conditions grouped by threat.

    Args:
        gate: The minimum accuracies, already assigned to the threats.
        audits: The audit of each threat, by the threat's name.
        not_measured: The reason for each threat that was asked for and has no audit.
    """
    conditions: dict[str, list[Condition]] = {threat: [] for threat in audits}
    # Under a time limit, the audits cover different numbers of the same images. The clean accuracy
    # belongs to no threat, so it is taken from the audit that covers most.
    widest = max(audits, key=lambda threat: audits[threat].summary["images"])
    for minimum in gate.minimums:
        threat = minimum.threat if minimum.threat else widest
        if threat in audits:
            condition = _judge_minimum(minimum, audits[threat])
            requirement = _requirement(minimum, audits[threat])
            conditions[threat].append(condition._replace(requirement=requirement))
    for threat, audit in audits.items():
        conditions[threat] += audit_evidence_conditions(audit)
    for threat, reason in (not_measured or {}).items():
        failure = f"{threat} was not measured"
        conditions[threat] = [Condition("it is measured", failure, found=reason)]
    return Verdict(conditions)


def recorded_verdict(audit: AuditResults) -> Verdict | None:
    """Returns the verdict of the gate that the audit was run with, or None if it had none."""
    gate = Gate.recorded_in(audit.summary)
    return judge_audits(gate, {audit.settings["norm"]: audit}) if gate else None


def gate_for(audits: Mapping[str, AuditResults], **given: Any) -> Gate:
    """Parses a gate as `Gate.of` does, and assigns it to audits that have already run.

    Raises:
        InputError: It names a threat or an ε that was not audited.
    """
    audited = [(audit.threat, audit.settings["epsilons"]) for audit in audits.values()]
    gate = Gate.of(**given).assigned_to(audited)
    for threat, epsilons in audited:
        missing = gate.missing_from(threat, epsilons)
        if missing:
            wanted = threat.name_epsilon(missing[0].epsilon or 0)
            available = ", ".join(map(threat.name_epsilon, epsilons))
            raise InputError(
                f"{missing[0].flag}: {wanted} was not audited ({threat.name}: {available}). "
                "Give the gate to prgf_tf.audit, which then adds it"
            )
    return gate


def audit_evidence_conditions(audit: AuditResults) -> list[Condition]:
    """Returns the conditions under which an audit's figures count as evidence at all."""
    summary = audit.summary
    conditions = [require("images are covered", summary["images"], "no image is covered yet")]
    outdated = summary.get("outdated")
    if outdated:
        conditions.append(Condition("the attacks are up to date", f"{outdated}; audit again"))
    return conditions + evidence_conditions(summary, audit.results)


def why_not_robust_accuracy(flag: str) -> str:
    """Returns why an audit without a white-box attack cannot pass the gate of that flag."""
    return (
        f"--{flag} needs a white-box attack, since queries alone can leave far too many images; "
        "audit the model's file, or gate this attacker with --min_black_box_accuracy"
    )


# Judging one minimum


def _judge_minimum(minimum: MinimumAccuracy, audit: AuditResults) -> Condition:
    """Returns the condition that the audit reaches the minimum, with attacks that can show it."""
    if minimum.flag == MIN_CLEAN_ACCURACY:
        return _judge_clean_accuracy(minimum.accuracy, audit.summary)

    summary = audit.summary
    epsilons = audit.settings["epsilons"]
    epsilon_name = audit.threat.name_epsilon(minimum.epsilon_in(epsilons))
    name = f"{_FIGURE_NAMES[minimum.flag]} at {epsilon_name} is at least {minimum.accuracy:g}"
    index = minimum.index_in(audit.threat, epsilons)
    if index is None:
        return Condition(name, f"there is no figure at {epsilon_name}")

    if minimum.flag == MIN_BLACK_BOX_ACCURACY:
        doubt = _doubt_about_black_box(audit)
        key = "black_box_accuracy"
        covered = summary["black_box_images"]
    else:
        doubt = _doubt_about_white_box(audit, minimum.flag)
        key = "robust_accuracy"
        covered = summary["images"]
    if doubt:
        return Condition(name, doubt)

    if minimum.flag == MIN_CLASS_ACCURACY:
        return _judge_each_class(name, summary, index, minimum.accuracy, f" at {epsilon_name}")
    where = f" at {epsilon_name}" if minimum.epsilon else " at the largest epsilon"
    point = summary["curve"][index]
    return _judge_figure(name, summary, point, key, minimum.accuracy, covered, where)


def _judge_clean_accuracy(least: float, summary: AuditSummary) -> Condition:
    name = f"clean accuracy is at least {least:g}"
    if summary["label_source"] != "user":
        return Condition(name, "--min_clean_accuracy needs your own labels")
    return _judge_figure(name, summary, summary, "clean_accuracy", least, summary["images"])


def _doubt_about_white_box(audit: AuditResults, flag: str) -> str | None:
    """Returns why the audit's figures cannot count as robust accuracy, or None if they can."""
    if is_black_box_only(audit.settings):
        return why_not_robust_accuracy(flag)
    needs_control = audit.summary["images"] and not is_grid(audit.settings)
    control = audit.summary["control"]
    if needs_control and not (control and control["passed"]):
        return "the white-box attack has not passed its control"
    return None


def _doubt_about_black_box(audit: AuditResults) -> str | None:
    """Returns why the black-box figures do not show what queries can do, or None if they do."""
    summary = audit.summary
    if is_grid(audit.settings):
        return None
    if not audit.settings.get("black_box", True):
        return "the black-box attacks did not run; leave out --noblack_box"
    if not summary["black_box_images"]:
        return "the black-box attacks have covered no image yet"
    if not _black_box_attacks_work(audit):
        return "the black-box attacks have not passed their control; raise --max_queries"
    for check in summary["checks"]:
        if check["name"] == "no_backbone":
            return "the usual surrogate could not be loaded; give --surrogates=none to go without"
        if check["message"].endswith(WEAKENS_BLACK_BOX):
            return f"the warning {check['name']} weakens the black-box attacks"
    return None


def _black_box_attacks_work(audit: AuditResults) -> bool:
    """Returns whether the black-box attacks have shown that they can fool this model."""
    if is_black_box_only(audit.settings):
        control = audit.summary["control"]
    else:
        control = audit.summary["black_box_control"]
    if not (control and control["passed"]):
        return False
    # A control that had no known examples to find proves nothing, but any real example does.
    return bool(control["planted"]) or any(result.black_box for result in audit.results)


def _judge_figure(
    name: str,
    summary: AuditSummary,
    figures: Mapping[str, Any],
    key: str,
    least: float,
    covered: int,
    where: str = "",
) -> Condition:
    """Returns the condition, called `name`, that the accuracy `figures[key]` is at least `least`.

    `covered` is the number of images that have been measured. If those are not all that were asked
    for, the lower end of the interval must pass too. `where` names the ε in a failure's message.
    """
    accuracy = figures[key]
    if accuracy is None:
        return Condition(name, "no image is covered yet")
    subject = key.replace("black_box", "black-box").replace("_", " ")
    asked_for = summary["images_asked_for"]
    is_partial = covered + summary["unreadable"] < asked_for
    lower_end, _ = figures[f"{key}_interval"]

    is_too_low = accuracy < least - _ROUNDING_TOLERANCE
    if is_too_low:
        failure = f"{subject} {accuracy:.4g}{where} is below {least:g}"
    elif is_partial and lower_end < least:
        failure = (
            f"only {covered} of {asked_for} images are covered, and the lower end of the interval "
            f"of {subject}{where}, {lower_end:.4g}, is below {least:g}"
        )
    else:
        failure = None
    return Condition(name, failure, found=f"{accuracy:.4g}", is_too_low=is_too_low)


def _judge_each_class(
    name: str, summary: AuditSummary, index: int, least: float, where: str
) -> Condition:
    """Returns the condition that every class of the input reaches `least` at the ε of `index`."""
    classes = sorted(summary["by_class"], key=lambda figures: _class_accuracy(figures, index))
    if not classes:
        return Condition(name, "no image is covered yet")

    reasons = []
    is_too_low = False
    for figures in classes:
        point = figures["curve"][index]
        own = _judge_figure(
            name, summary, point, "robust_accuracy", least, summary["images"], where
        )
        if own.is_too_low:
            is_too_low = True
        if own.failure:
            reasons.append(
                f"for {figures['name']}, with {figures['images']} of the images, {own.failure}"
            )
    unnamed = len(reasons) - _MOST_NAMED_CLASSES
    if unnamed > 0:
        reasons = [*reasons[:_MOST_NAMED_CLASSES], f"{unnamed} more of the classes fall short"]
    unmeasured = summary["classes_in_input"] - len(classes)
    if least > 0 and unmeasured > 0:
        reasons.append(f"the audit has no image of {unmeasured} of the input's classes")

    failure = "; ".join(reasons) if reasons else None
    weakest = classes[0]
    found = f"{_class_accuracy(weakest, index):.4g}, for {weakest['name']}"
    return Condition(name, failure, found, is_too_low)


def _class_accuracy(figures: Mapping[str, Any], index: int) -> float:
    """Returns the robust accuracy of one entry of `by_class`, at the ε of that index."""
    return figures["curve"][index]["robust_accuracy"]


# Presenting one minimum in a report


def _requirement(minimum: MinimumAccuracy, audit: AuditResults) -> Requirement:
    """Returns the minimum in plain words, with the figure that the audit has for it."""
    summary = audit.summary
    demand = f"is at least {_percent(minimum.accuracy)}"
    if minimum.flag == MIN_CLEAN_ACCURACY:
        words = f"Accuracy on unchanged images {demand}"
        return Requirement(words, epsilon=None, found=_percent(summary["clean_accuracy"]))

    threat = audit.threat
    flag = minimum.flag
    if flag == MIN_BLACK_BOX_ACCURACY and threat.is_everyday:
        flag = MIN_ROBUST_ACCURACY  # An everyday change has no attacker, so the two are the same.
    epsilon = minimum.epsilon_in(audit.settings["epsilons"])
    index = minimum.index_in(threat, audit.settings["epsilons"])
    words = f"{threat.title}, {threat.label_strength(epsilon)}: {_FIGURE_NAMES[flag]} {demand}"
    found = "" if index is None else _describe_found(summary, flag, index)

    # Against another goal, such as a target class, a misclassified image can be robust too.
    exceeds_clean = minimum.accuracy > (summary["clean_accuracy"] or 0) + _ROUNDING_TOLERANCE
    return Requirement(words, epsilon, found, exceeds_clean and has_usual_goal(audit.settings))


def _describe_found(summary: AuditSummary, flag: str, index: int) -> str:
    """Returns the accuracy that the flag refers to, at the ε of that index, as a percentage."""
    if flag == MIN_CLASS_ACCURACY and summary["by_class"]:
        weakest = min(summary["by_class"], key=lambda figures: _class_accuracy(figures, index))
        return f"{_percent(_class_accuracy(weakest, index))}, for {weakest['name']}"
    key = "black_box_accuracy" if flag == MIN_BLACK_BOX_ACCURACY else "robust_accuracy"
    return _percent(summary["curve"][index][key])


def _percent(share: float | None) -> str:
    return "" if share is None else f"{100 * share:.4g}%"
