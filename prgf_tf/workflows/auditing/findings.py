"""What speaks for and against an audit's figures, as far as its attacks have come."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from prgf_tf.core.finding import Finding
from prgf_tf.core.threat import is_within
from prgf_tf.core.threats import THREATS
from prgf_tf.core.transformation import Transformation
from prgf_tf.engine.checks.audit import (
    black_box_only,
    control_failed,
    grid_only,
    labels_bound,
    masked_gradient,
    obstacle,
)
from prgf_tf.engine.checks.outcome import GRID_CUT, check_outcome
from prgf_tf.results.audit.records import BLACK_BOX, WHITE_BOX, AuditedImage
from prgf_tf.results.audit.verdict import WEAKENS_BLACK_BOX
from prgf_tf.workflows.auditing.control.verdict import Control, is_beyond_chance
from prgf_tf.workflows.auditing.descent import Record
from prgf_tf.workflows.auditing.plan import AuditPlan

Records = Mapping[str, Mapping[str, Record]]  # by track and image

_MANY_DRAWS = 0.3  # of a random model's; two estimates of one share differ by less
# These hamper an attack on the scores, and not one whose gradient has passed the control.
_OF_SCORES_ALONE = {
    *("random_answers", "linear_response", "no_response", "decisions_only"),
    *("unresponsive_images", "too_few_steps", "step_reach"),
}
# These say that an attack may be too weak, and not that the model or the images are the wrong ones.
_OF_STRENGTH = {
    *_OF_SCORES_ALONE - {"decisions_only"},
    "control_failed",
    "masked_gradient",
    "example_rejected",
}


def judge_control(
    plan: AuditPlan, control: Control, results: Sequence[AuditedImage], records: Records
) -> Control:
    """The control saw a few images. The audit's own can still speak against it."""
    attacked = [result for result in results if result.was_attacked and not result.error]
    if attacked and not control.planted and all(result.distance is None for result in attacked):
        control = control.failing("no example is known to exist, so no attack could prove itself")
    if control.track == BLACK_BOX or WHITE_BOX not in records:
        return control
    doubted = [each for r in attacked if (each := records[WHITE_BOX][r.image]).has_second_opinion]
    caught = sum(record.was_caught for record in doubted)
    recovered = sum(record.was_recovered for record in doubted)
    control = replace(control, second_opinions=len(doubted), caught=caught, recovered=recovered)
    if not control.passed:
        return control
    if is_beyond_chance(lost := caught - recovered, len(doubted)):
        control = control.failing(
            f"independent attacks fooled {lost} of {len(doubted)} images that had withstood it"
        )
    if missed := _missed([result for result in attacked if not result.tracks_left], plan.ladder):
        control = control.failing(f"black-box attacks fooled {len(missed)} images that it missed")
    standing = [result for result in attacked if result.is_robust_at(plan.ladder[0])]
    firsts = (records[WHITE_BOX][result.image].results[:1] for result in standing)
    details = [first.details or {} for each in firsts for first in each]
    if flat := sum(not each.get("has_seen_slope", True) for each in details):
        control = control.failing(f"the gradient is zero all around {flat} of the images")
    unbroken = sum(not (result.white_box or result.beyond_ladder) for result in attacked)
    allows_all = plan.threat.name in THREATS and not plan.options.mask
    allows_all = allows_all and plan.options.reject_class is None
    if allows_all and is_beyond_chance(unbroken, len(attacked)):
        control = control.failing(f"{unbroken} images withstood it even without a limit on epsilon")
    return control


def _missed(attacked: Sequence[AuditedImage], ladder: Sequence[float]) -> list[str]:
    """Images that only the black-box track fooled at some rung, if they are more than a few."""
    missed = [
        result.image
        for result in attacked
        if any(
            result.robustness_at(e, WHITE_BOX) - result.robustness_at(e, BLACK_BOX) > _MANY_DRAWS
            for e in ladder
        )
    ]
    return missed if is_beyond_chance(len(missed), len(attacked)) else []


def audit_findings(
    plan: AuditPlan, control: Control | None, results: Sequence[AuditedImage], records: Records
) -> list[Finding]:
    attacked = [result for result in results if result.was_attacked]
    labels_only = plan.setup.traits.labels_only
    findings = plan.setup.findings + (
        grid_only(plan.threat.describe_grid())
        or [
            *black_box_only(plan.why_black_box_only),
            *labels_bound(labels_only and BLACK_BOX in plan.tracks),
        ]
    )
    doubts: list[str | None]
    if _cuts_accuracy(plan):
        return findings + check_outcome([GRID_CUT] * len(attacked), findings)
    if plan.threat.is_everyday:
        doubts = [_grid_doubt(result, records) for result in attacked]
    else:
        doubts = [_doubt(result, records) for result in attacked]
    findings += check_outcome(doubts, findings) if results else []
    if control:
        findings += obstacle(control.obstacles) + control_failed(control.track, control.failures)
    if control and control.track == WHITE_BOX:
        judged = [result for result in attacked if not (result.error or result.tracks_left)]
        findings += masked_gradient(_missed(judged, plan.ladder), len(judged))
        if control.passed:
            findings = _overruled(findings, _OF_SCORES_ALONE, WEAKENS_BLACK_BOX)
    if attacked and all(_has_fallen(result, plan.ladder[0]) for result in attacked):
        remark = "Here every image has a verified example at each epsilon, so 0% is exact"
        findings = _overruled(findings, _OF_STRENGTH, remark)
    return findings


def _has_fallen(result: AuditedImage, epsilon: float) -> bool:
    return is_within(result.smallest_epsilon(), epsilon) and not result.robustness_at(epsilon)


def _overruled(findings: list[Finding], names: set[str], remark: str) -> list[Finding]:
    return [
        replace(each, undermines=False, message=f"{each.message}. {remark}")
        if each.undermines and each.name in names
        else each
        for each in findings
    ]


def _grid_doubt(result: AuditedImage, records: Records) -> str | None:
    """Returns GRID_CUT if the image adds to the worst case at an ε whose grid was cut short."""
    cut = records[BLACK_BOX][result.image].grid_details.get("cut", ())
    return GRID_CUT if any(result.robustness_at(epsilon) > 0 for epsilon in cut) else None


def _cuts_accuracy(plan: AuditPlan) -> bool:
    """Returns whether the budget is too small even for the changes at exactly one ε."""
    if not isinstance(threat := plan.threat, Transformation):
        return False
    most = max(len(threat.changes_at(epsilon)) for epsilon in plan.ladder)
    return most * threat.draws > plan.options.max_queries


def _doubt(result: AuditedImage, records: Records) -> str | None:
    """Why an image's last failures prove nothing, unless a white-box example has overruled them."""
    if BLACK_BOX not in records or BLACK_BOX in result.tracks_left:
        return None
    if result.smallest_epsilon() < result.smallest_epsilon(BLACK_BOX):
        return None
    black_box = records[BLACK_BOX][result.image]
    statuses = [each.status for each in black_box.results]
    since_success = black_box.results[
        len(statuses) - [*statuses[::-1], "success"].index("success") :
    ]
    warnings = [each.warning for each in since_success]
    return warnings[0] if warnings and all(warnings) else None
