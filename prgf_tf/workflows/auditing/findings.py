"""Collects what speaks for and against an audit's figures, as far as its attacks have come.

The control has tried the attacks on only a few images, so `review_control` holds it against the
results on all. `audit_findings` then makes the notes and warnings of the summary.
"""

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
from prgf_tf.workflows.auditing.control.verdict import ControlResult, is_beyond_chance
from prgf_tf.workflows.auditing.plan import AuditPlan
from prgf_tf.workflows.auditing.stages import ImageHistory

# The history of each image, by the name of the evaluation and then by that of the image.
Histories = Mapping[str, Mapping[str, ImageHistory]]

# A random model is robust on an image in some share of its draws. Two estimates of the same share
# differ by less than this, so a larger gap shows that one attack has done better than the other.
_MAX_GAP_BY_CHANCE = 0.3

# These checks warn of what hampers an attack on the scores, and not one whose gradient has passed
# the control.
_CHECKS_OF_SCORES_ALONE = {
    "decisions_only",
    "linear_response",
    "no_response",
    "random_answers",
    "step_reach",
    "too_few_steps",
    "unresponsive_images",
}
# These say that an attack may be too weak, and not that the model or the images are the wrong ones.
_CHECKS_OF_ATTACK_STRENGTH = (_CHECKS_OF_SCORES_ALONE - {"decisions_only"}) | {
    "control_failed",
    "example_rejected",
    "masked_gradient",
}


def review_control(
    plan: AuditPlan, control: ControlResult, results: Sequence[AuditedImage], histories: Histories
) -> ControlResult:
    """Returns the control with the second opinions' counts, and any failure in the results."""
    attacked = [result for result in results if result.was_attacked and not result.error]
    is_none_fooled = all(result.distance is None for result in attacked)
    if attacked and is_none_fooled and not control.planted:
        control = control.with_failures(
            "no example is known to exist, so no attack could prove itself"
        )
    if control.track == BLACK_BOX or WHITE_BOX not in histories:
        return control

    white_box = histories[WHITE_BOX]
    of_attacked = [white_box[result.image] for result in attacked]
    cross_checked = [history for history in of_attacked if history.has_second_opinion]
    control = replace(
        control,
        second_opinions=len(cross_checked),
        caught=sum(history.was_caught for history in cross_checked),
        recovered=sum(history.was_recovered for history in cross_checked),
    )
    if not control.passed:
        return control
    return control.with_failures(*_white_box_failures(plan, control, attacked, white_box))


def _white_box_failures(
    plan: AuditPlan,
    control: ControlResult,
    attacked: Sequence[AuditedImage],
    white_box: Mapping[str, ImageHistory],
) -> list[str]:
    """Returns a reason for each sign that some images are out of the white-box attack's reach."""
    failures = []
    unrecovered = control.caught - control.recovered
    if is_beyond_chance(unrecovered, control.second_opinions):
        failures.append(
            f"independent attacks fooled {unrecovered} of {control.second_opinions} images that "
            "had withstood it"
        )

    covered_by_all = [result for result in attacked if not result.tracks_left]
    missed = _missed_by_white_box(covered_by_all, plan.epsilons)
    if missed:
        failures.append(f"black-box attacks fooled {len(missed)} images that it missed")

    robust = [result for result in attacked if result.is_robust_at(plan.epsilons[0])]
    flat_count = sum(_saw_no_gradient(white_box[result.image]) for result in robust)
    if flat_count:
        failures.append(f"the gradient is zero all around {flat_count} of the images")

    unfooled_count = sum(not (result.white_box or result.beyond_ladder) for result in attacked)
    if _can_fool_any_image(plan) and is_beyond_chance(unfooled_count, len(attacked)):
        failures.append(f"{unfooled_count} images withstood it even without a limit on epsilon")
    return failures


def _missed_by_white_box(attacked: Sequence[AuditedImage], epsilons: Sequence[float]) -> list[str]:
    """Returns the images that only the black-box attacks fooled at some ε.

    The list is empty if they are so few that a sound white-box attack could have missed them.
    """
    missed = []
    for result in attacked:
        gaps = (
            result.robustness_at(epsilon, WHITE_BOX) - result.robustness_at(epsilon, BLACK_BOX)
            for epsilon in epsilons
        )
        if any(gap > _MAX_GAP_BY_CHANCE for gap in gaps):
            missed.append(result.image)
    return missed if is_beyond_chance(len(missed), len(attacked)) else []


def _saw_no_gradient(history: ImageHistory) -> bool:
    """Returns whether the main white-box attack found the gradient zero wherever it looked."""
    if not history.results:
        return False
    details = history.results[0].details or {}
    return not details.get("has_seen_slope", True)


def _can_fool_any_image(plan: AuditPlan) -> bool:
    """Returns whether every image should have an adversarial example when ε has no limit.

    A user's own threat, a mask, or a class by which the model abstains may leave an image none.
    """
    is_built_in = plan.threat.name in THREATS
    return is_built_in and not plan.options.mask and plan.options.reject_class is None


def audit_findings(
    plan: AuditPlan,
    control: ControlResult | None,
    results: Sequence[AuditedImage],
    histories: Histories,
) -> list[Finding]:
    """Returns the findings of the first checks, and those on the attacks and their control.

    A finding that the results prove harmless stays in the list, but no longer undermines them.
    """
    attacked = [result for result in results if result.was_attacked]
    findings = plan.setup.findings + _notes_on_scope(plan)
    if _is_budget_too_small_for_accuracy(plan):
        return findings + check_outcome([GRID_CUT] * len(attacked), findings)

    if results:
        doubt_about = _grid_doubt if plan.threat.is_everyday else _black_box_doubt
        doubts = [doubt_about(result, histories) for result in attacked]
        findings += check_outcome(doubts, findings)
    if control:
        findings += obstacle(control.obstacles) + control_failed(control.track, control.failures)
    if control and control.track == WHITE_BOX:
        compared = [result for result in attacked if not (result.error or result.tracks_left)]
        findings += masked_gradient(_missed_by_white_box(compared, plan.epsilons), len(compared))
        if control.passed:
            findings = _overrule(findings, _CHECKS_OF_SCORES_ALONE, WEAKENS_BLACK_BOX)
    if attacked and all(_is_wholly_fooled(result, plan.epsilons[0]) for result in attacked):
        remark = "Here every image has a verified example at each epsilon, so 0% is exact"
        findings = _overrule(findings, _CHECKS_OF_ATTACK_STRENGTH, remark)
    return findings


def _notes_on_scope(plan: AuditPlan) -> list[Finding]:
    """Returns notes on where the figures rest on a grid, on queries or on labels alone."""
    on_grid = grid_only(plan.threat.describe_grid())
    if on_grid:
        return on_grid
    attacks_labels = plan.setup.traits.labels_only and BLACK_BOX in plan.evaluations
    return black_box_only(plan.why_black_box_only) + labels_bound(attacks_labels)


def _is_budget_too_small_for_accuracy(plan: AuditPlan) -> bool:
    """Returns whether a grid cannot even try all the changes that have exactly one strength."""
    threat = plan.threat
    if not isinstance(threat, Transformation):
        return False
    most_changes = max(len(threat.changes_at(epsilon)) for epsilon in plan.epsilons)
    return most_changes * threat.draws > plan.options.max_queries


def _grid_doubt(result: AuditedImage, histories: Histories) -> str | None:
    """Returns `GRID_CUT` if the image counts as robust at an ε whose grid ran out of queries."""
    cut_epsilons = histories[BLACK_BOX][result.image].grid_details.get("cut", ())
    return GRID_CUT if any(result.robustness_at(epsilon) > 0 for epsilon in cut_epsilons) else None


def _black_box_doubt(result: AuditedImage, histories: Histories) -> str | None:
    """Returns why the black-box attacks' last failures on an image prove nothing, if that is so.

    It is so where every attack since the last success has ended with a warning. Those failures do
    not matter if the white-box attack has fooled the image at a smaller ε.
    """
    if BLACK_BOX not in histories or BLACK_BOX in result.tracks_left:
        return None
    if result.smallest_epsilon() < result.smallest_epsilon(BLACK_BOX):
        return None
    warnings: list[str | None] = []
    for stage_result in histories[BLACK_BOX][result.image].results:
        if stage_result.status == "success":
            warnings.clear()
        else:
            warnings.append(stage_result.warning)
    return warnings[0] if warnings and all(warnings) else None


def _is_wholly_fooled(result: AuditedImage, epsilon: float) -> bool:
    """Returns whether the image has an example within ε, and adds nothing to the accuracy there.

    The two differ for a random model, which may still get an example right in some draws.
    """
    return is_within(result.smallest_epsilon(), epsilon) and not result.robustness_at(epsilon)


def _overrule(findings: list[Finding], check_names: set[str], remark: str) -> list[Finding]:
    """Returns the findings, with those of these checks turned into notes that end in `remark`."""
    overruled = []
    for finding in findings:
        if finding.undermines and finding.name in check_names:
            finding = replace(finding, undermines=False, message=f"{finding.message}. {remark}")
        overruled.append(finding)
    return overruled
