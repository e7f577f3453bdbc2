"""What speaks for and against an audit's figures, as far as its attacks have come."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from prgf_tf.auditing.control.verdict import Control, is_beyond_chance
from prgf_tf.auditing.descent import Record
from prgf_tf.auditing.options import BLACK_BOX, WHITE_BOX
from prgf_tf.auditing.outcome import AuditedImage
from prgf_tf.auditing.plan import AuditPlan
from prgf_tf.checks.audit import (
    black_box_only,
    control_failed,
    labels_bound,
    masked_gradient,
    obstacle,
)
from prgf_tf.checks.finding import Finding
from prgf_tf.checks.outcome import check_outcome

Records = Mapping[str, Mapping[str, Record]]  # by track and image

_MANY_DRAWS = 0.3  # of a random model's; two estimates of one share differ by less
# These hamper an attack on the scores, and not one whose gradient has passed the control.
_OF_SCORES_ALONE = {
    *("random_answers", "linear_response", "no_response", "decisions_only"),
    *("unresponsive_images", "too_few_steps", "step_reach"),
}


def judge_control(
    plan: AuditPlan, control: Control, results: Sequence[AuditedImage], records: Records
) -> Control:
    """The control saw a few images. The audit's own can still speak against it."""
    correct = [result for result in results if result.status == "correct" and not result.error]
    if correct and not control.planted and all(result.distance is None for result in correct):
        control = control.failing("no example is known to exist, so no attack could prove itself")
    if control.track == BLACK_BOX or not control.passed:
        return control
    if missed := _missed([result for result in correct if not result.tracks_left], plan.ladder):
        control = control.failing(f"black-box attacks fooled {len(missed)} images that it missed")
    standing = [result for result in correct if result.withstands(plan.ladder[0])]
    details = [records[WHITE_BOX][result.image].results[0].details or {} for result in standing]
    if flat := sum(not each.get("has_seen_slope", True) for each in details):
        control = control.failing(f"the gradient is zero all around {flat} of the images")
    unbroken = sum(not (result.white_box or result.beyond_ladder) for result in correct)
    if plan.options.reject_class is None and is_beyond_chance(unbroken, len(correct)):
        control = control.failing(f"{unbroken} images withstood it even without a limit on epsilon")
    return control


def _missed(correct: Sequence[AuditedImage], ladder: Sequence[float]) -> list[str]:
    """Images that only the black-box track fooled at some rung, if they are more than a few."""
    missed = [
        result.image
        for result in correct
        if any(
            result.standing(e, WHITE_BOX) - result.standing(e, BLACK_BOX) > _MANY_DRAWS
            for e in ladder
        )
    ]
    return missed if is_beyond_chance(len(missed), len(correct)) else []


def audit_findings(
    plan: AuditPlan, control: Control | None, results: Sequence[AuditedImage], records: Records
) -> list[Finding]:
    correct = [result for result in results if result.status == "correct"]
    labels_only = plan.job.plan.traits.labels_only
    findings = plan.job.findings + black_box_only(plan.why_black_box_only, labels_only)
    findings += labels_bound(labels_only and BLACK_BOX in plan.tracks)
    doubts = [_doubt(result, records) for result in correct]
    findings += check_outcome(doubts, findings) if results else []
    if control is None:
        return findings
    findings += obstacle(control.obstacles) + control_failed(control.track, control.failures)
    if control.track == BLACK_BOX:
        return findings
    judged = [result for result in correct if not (result.error or result.tracks_left)]
    findings += masked_gradient(_missed(judged, plan.ladder), len(judged))
    return [_overruled(finding) for finding in findings] if control.passed else findings


def _overruled(finding: Finding) -> Finding:
    if not (finding.undermines and finding.name in _OF_SCORES_ALONE):
        return finding
    remark = "This weakens only the black-box figures, as the white-box attack passed its control"
    return replace(finding, undermines=False, message=f"{finding.message}. {remark}")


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
