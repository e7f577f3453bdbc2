"""Checks, once the attacks have ended, whether their failures say anything about robustness.

The engine attaches one of the warnings below to the result of an image on which the attack had no
fair chance. The checks here count those warnings over the whole run.
"""

from collections.abc import Sequence

from prgf_tf.core.finding import Finding, check

# These are the values of a result's `warning`.
UNRESPONSIVE = "the target's scores do not respond to any change of this image"
NEVER_FOOLED = "the target's decision did not change at any distance, so the attack had no start"
NEVER_ALLOWED = "the threat allowed none of the points that the attack asked about"
NO_STEP = "the attack did not complete one step within --max_queries"
GRID_CUT = "the threat's grid has more points than --max_queries"
TOO_FEW_STEPS = "the steps that fitted in --max_queries could not reach epsilon"

# This has an entry for each attacked image: its warning, or None.
ImageWarnings = Sequence[str | None]


def check_outcome(warnings: ImageWarnings, earlier: list[Finding]) -> list[Finding]:
    """Runs the checks of this module, without repeating what an `earlier` finding has said."""
    findings = nothing_attacked(warnings) + unresponsive_images(warnings)
    # `step_reach` tells before the attack that too few steps fit in the budget.
    if not any(finding.name == "step_reach" for finding in earlier):
        findings += too_few_steps(warnings)
    return findings


@check
def nothing_attacked(warnings: ImageWarnings) -> Finding | None:
    """Flags a run in which every image was misclassified or ended in an error."""
    if warnings:
        return None
    return Finding("no image was tested; check the labels, the input range and the errors")


@check
def unresponsive_images(warnings: ImageWarnings) -> Finding | None:
    """Flags images for which no query changed the target's scores or its decision."""
    return _flag_first_present(warnings, [UNRESPONSIVE, NEVER_FOOLED])


@check
def too_few_steps(warnings: ImageWarnings) -> Finding | None:
    """Flags images whose attack ended before it could make full use of ε."""
    return _flag_first_present(warnings, [NO_STEP, TOO_FEW_STEPS, NEVER_ALLOWED, GRID_CUT])


def _flag_first_present(warnings: ImageWarnings, wanted: Sequence[str]) -> Finding | None:
    """Returns a finding that counts the first of the `wanted` warnings that any image has."""
    for warning in wanted:
        count = list(warnings).count(warning)
        if count:
            return Finding(f"for {count} of {len(warnings)} tested images, {warning}")
    return None
