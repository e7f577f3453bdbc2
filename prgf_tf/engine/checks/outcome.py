"""What only the finished attacks can show."""

from collections.abc import Sequence

from prgf_tf.core.finding import Finding, check

# A result's `warning`: why its failure says nothing about robustness.
UNRESPONSIVE = "the target's scores do not respond to any change of this image"
NEVER_FOOLED = "the target's decision did not change at any distance, so the attack had no start"
NEVER_ALLOWED = "the threat allowed none of the points that the attack asked about"
NO_STEP = "the attack did not complete one step within --max_queries"
GRID_CUT = "the threat's grid has more points than --max_queries"
TOO_FEW_STEPS = "the steps that fitted in --max_queries could not reach epsilon"

Doubts = Sequence[str | None]  # one for each attacked image


@check
def nothing_attacked(doubts: Doubts) -> Finding | None:
    if doubts:
        return None
    return Finding("no image was tested; check the labels, the input range and the errors")


@check
def unresponsive_images(doubts: Doubts) -> Finding | None:
    return _counted(doubts, UNRESPONSIVE) or _counted(doubts, NEVER_FOOLED)


@check
def too_few_steps(doubts: Doubts) -> Finding | None:
    return (
        _counted(doubts, NO_STEP)
        or _counted(doubts, TOO_FEW_STEPS)
        or _counted(doubts, NEVER_ALLOWED)
        or _counted(doubts, GRID_CUT)
    )


def _counted(doubts: Doubts, doubt: str) -> Finding | None:
    count = list(doubts).count(doubt)
    return Finding(f"for {count} of {len(doubts)} tested images, {doubt}") if count else None


def check_outcome(doubts: Doubts, earlier: list[Finding]) -> list[Finding]:
    is_foreseen = any(finding.name == "step_reach" for finding in earlier)
    steps = [] if is_foreseen else too_few_steps(doubts)
    return nothing_attacked(doubts) + unresponsive_images(doubts) + steps
