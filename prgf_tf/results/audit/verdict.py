"""Whether an audit or a profile passes its gate.

`judge` lists all that a pass needs. The exit status, `reasons_to_block`, `summary.md`, `junit.xml`
and the report all show its verdict.
"""

from collections.abc import Mapping
from typing import Any

from prgf_tf.core.errors import InputError
from prgf_tf.core.threats import saved_threat
from prgf_tf.results.audit.gates import BLACK_BOX_ACCURACY, CLASS, CLEAN, ROBUST, Gate, Minimum
from prgf_tf.results.audit.records import BLACK_BOX, AuditResults
from prgf_tf.results.verdict import Condition, Requirement, Verdict, evidence, need

Summary = Mapping[str, Any]

# It ends the message of a finding that would be unreliable without the white-box attack.
WEAKENS_BLACK_BOX = (
    "This weakens only the black-box figures, as the white-box attack passed its control"
)
_NAMED_CLASSES = 3
_LAST_BITS = 1e-12


def judge(
    gate: Gate, audits: Mapping[str, AuditResults], not_measured: Mapping[str, str] | None = None
) -> Verdict:
    """Returns the verdict of an assigned `gate` on the `audits`, which are by threat.

    `not_measured` has the reason for each threat that was asked for and has no audit.
    """
    conditions: dict[str, list[Condition]] = {threat: [] for threat in audits}
    # Under a time limit, the threats cover different numbers of the same images.
    widest = max(audits, key=lambda threat: audits[threat].summary["images"])
    for minimum in gate.minimums:
        threat = minimum.threat or widest
        if threat in audits:
            condition = _condition_for(minimum, audits[threat])
            requirement = _requirement(minimum, audits[threat])
            conditions[threat].append(condition._replace(requirement=requirement))
    for threat, audit in audits.items():
        conditions[threat] += audit_evidence(audit)
    for threat, reason in (not_measured or {}).items():
        conditions[threat] = [Condition("it is measured", f"{threat} was not measured", reason)]
    return Verdict(conditions)


def verdict_of(audit: AuditResults) -> Verdict | None:
    """Returns the verdict of the gate that the audit was run with, if it had one."""
    gate = Gate.recorded_in(audit.summary)
    return judge(gate, {audit.settings["norm"]: audit}) if gate else None


def gate_for(audits: Mapping[str, AuditResults], **given: Any) -> Gate:
    """Returns the gate of the `given` values, assigned to finished audits that must serve it."""
    settings = [audit.settings for audit in audits.values()]
    ladders = [(saved_threat(each), each["epsilons"]) for each in settings]
    gate = Gate.of(**given).assigned_to(ladders)
    for threat, ladder in ladders:
        for minimum in gate.missing_from(threat, ladder):
            raise InputError(
                f"{minimum.flag}: {threat.name_epsilon(minimum.epsilon or 0)} is not on the ladder "
                f"({threat.name}: {', '.join(map(threat.name_epsilon, ladder))}). Give the gate to "
                "prgf_tf.audit, which then adds it"
            )
    return gate


def audit_evidence(audit: AuditResults) -> list[Condition]:
    """Returns what any gate needs of an audit, whatever its figures are."""
    summary = audit.summary
    conditions = [need("images are covered", summary["images"], "no image is covered yet")]
    if reason := summary.get("outdated"):
        conditions.append(Condition("the attacks are up to date", f"{reason}; audit again"))
    return conditions + evidence(summary, audit.results)


def is_grid(settings: Summary) -> bool:
    """Returns whether an audit's threat is a grid, which needs no search."""
    return "grid" in settings["attacks"].get(BLACK_BOX, ())


def rests_on_queries(settings: Summary) -> bool:
    """Returns whether the threat needs a search, and no attack with a gradient made one."""
    return not settings["white_box"] and not is_grid(settings)


def figure_name(settings: Summary) -> str:
    """Returns what an audit's main figure is called."""
    return "black-box accuracy" if rests_on_queries(settings) else "robust accuracy"


def why_not_robust_accuracy(flag: str) -> str:
    """Returns why an audit by queries alone does not pass the gate of that name."""
    return (
        f"--{flag} needs a white-box attack, since queries alone can leave far too many images; "
        "audit the model's file, or gate this attacker with --min_black_box_accuracy"
    )


def _requirement(minimum: Minimum, audit: AuditResults) -> Requirement:
    """Returns the minimum in plain words, with the figure that the audit has for it."""
    summary, threat, ladder = audit.summary, audit.threat, audit.settings["epsilons"]
    least = f"is at least {100 * minimum.accuracy:.4g}%"
    if minimum.flag == CLEAN:
        words = f"Accuracy on unchanged images {least}"
        return Requirement(words, None, _percent(summary["clean_accuracy"]))
    epsilon, rung = minimum.epsilon or ladder[-1], minimum.rung_in(threat, ladder)
    is_by_queries = minimum.flag == BLACK_BOX_ACCURACY and not threat.is_everyday
    key = "black_box_accuracy" if is_by_queries else "robust_accuracy"
    subject = "black-box accuracy" if is_by_queries else "robust accuracy"
    found = "" if rung is None else _percent(summary["curve"][rung][key])
    if minimum.flag == CLASS:
        subject = f"each class's {subject}"
        if rung is not None and summary["by_class"]:
            weakest = min(summary["by_class"], key=lambda each: each["curve"][rung][key])
            found = f"{_percent(weakest['curve'][rung][key])}, for {weakest['name']}"
    words = f"{threat.title}, {threat.label_strength(epsilon)}: {subject} {least}"
    is_out_of_reach = minimum.accuracy > (summary["clean_accuracy"] or 0) + _LAST_BITS
    is_usual_goal = audit.settings.get("target_class") is None and not audit.settings.get("goal")
    return Requirement(words, epsilon, found, is_out_of_reach and is_usual_goal)


def _percent(share: float | None) -> str:
    return "" if share is None else f"{100 * share:.4g}%"


def _condition_for(minimum: Minimum, audit: AuditResults) -> Condition:
    summary, least = audit.summary, minimum.accuracy
    if minimum.flag == CLEAN:
        name = f"clean accuracy is at least {least:g}"
        if summary["label_source"] != "user":
            return Condition(name, "--min_clean_accuracy needs your own labels")
        return _at_least(name, summary, summary, "clean_accuracy", least, "", summary["images"])

    threat, ladder = saved_threat(summary["settings"]), summary["settings"]["epsilons"]
    rung = minimum.rung_in(threat, ladder)
    epsilon = threat.name_epsilon(minimum.epsilon or ladder[-1])
    subject = {
        ROBUST: "robust accuracy",
        CLASS: "each class's robust accuracy",
        BLACK_BOX_ACCURACY: "black-box accuracy",
    }[minimum.flag]
    name = f"{subject} at {epsilon} is at least {least:g}"
    if rung is None:
        return Condition(name, f"there is no figure at {epsilon}")
    figures = summary["curve"][rung]
    at = f" at {epsilon}" if minimum.epsilon else " at the largest epsilon"

    if minimum.flag == BLACK_BOX_ACCURACY:
        if doubt := _doubt_about_black_box(audit):
            return Condition(name, doubt)
        covered = summary["black_box_images"]
        return _at_least(name, summary, figures, "black_box_accuracy", least, at, covered)
    if rests_on_queries(summary["settings"]):
        return Condition(name, why_not_robust_accuracy(minimum.flag))
    has_searched = summary["images"] and not is_grid(summary["settings"])
    if has_searched and not _has_passed(summary["control"]):
        return Condition(name, "the white-box attack has not passed its control")
    if minimum.flag == CLASS:
        return _of_each_class(name, summary, rung, least, f" at {epsilon}")
    return _at_least(name, summary, figures, "robust_accuracy", least, at, summary["images"])


def _has_passed(control: Summary | None) -> bool:
    return bool(control and control["passed"])


def _doubt_about_black_box(audit: AuditResults) -> str | None:
    """Returns why the black-box figures do not show what an attacker by queries can do."""
    summary, settings = audit.summary, audit.settings
    if is_grid(settings):
        return None
    if not settings.get("black_box", True):
        return "the black-box attacks did not run; leave out --noblack_box"
    if not summary["black_box_images"]:
        return "the black-box attacks have covered no image yet"
    control = summary["control" if rests_on_queries(settings) else "black_box_control"]
    has_example = any(result.black_box for result in audit.results)
    if not (control and control["passed"] and (control["planted"] or has_example)):
        return "the black-box attacks have not passed their control; raise --max_queries"
    for check in summary["checks"]:
        if check["name"] == "no_backbone":
            return "the usual surrogate could not be loaded; give --surrogates=none to go without"
        if check["message"].endswith(WEAKENS_BLACK_BOX):
            return f"the warning {check['name']} weakens the black-box attacks"
    return None


def _at_least(
    name: str, summary: Summary, figures: Summary, key: str, least: float, at: str, covered: int
) -> Condition:
    """Judges `figures[key]`. If too few images are `covered`, its interval's lower end counts."""
    if (accuracy := figures[key]) is None:
        return Condition(name, "no image is covered yet")
    subject = key.replace("black_box", "black-box").replace("_", " ")
    asked_for, (low, _) = summary["images_asked_for"], figures[f"{key}_interval"]
    failure, is_too_low = None, accuracy < least - _LAST_BITS
    if is_too_low:
        failure = f"{subject} {accuracy:.4g}{at} is below {least:g}"
    elif covered + summary["unreadable"] < asked_for and low < least:
        failure = (
            f"only {covered} of {asked_for} images are covered, and the lower end of the interval "
            f"of {subject}{at}, {low:.4g}, is below {least:g}"
        )
    return Condition(name, failure, f"{accuracy:.4g}", is_too_low)


def _of_each_class(name: str, summary: Summary, rung: int, least: float, at: str) -> Condition:
    classes = sorted(summary["by_class"], key=lambda c: c["curve"][rung]["robust_accuracy"])
    if not classes:
        return Condition(name, "no image is covered yet")
    reasons, is_too_low = [], False
    for each in classes:
        figures = each["curve"][rung]
        own = _at_least(name, summary, figures, "robust_accuracy", least, at, summary["images"])
        is_too_low = is_too_low or own.is_too_low
        if own.failure:
            reasons.append(
                f"for {each['name']}, with {each['images']} of the images, {own.failure}"
            )
    if (more := len(reasons) - _NAMED_CLASSES) > 0:
        reasons[_NAMED_CLASSES:] = [f"{more} more of the classes fall short"]
    if least and (missing := summary["classes_in_input"] - len(classes)) > 0:
        reasons.append(f"the audit has no image of {missing} of the input's classes")
    weakest = f"{classes[0]['curve'][rung]['robust_accuracy']:.4g}, for {classes[0]['name']}"
    return Condition(name, "; ".join(reasons) or None, weakest, is_too_low)
