"""The release gate."""

from typing import Any


def reasons_to_block(summary: dict[str, Any], highest_rate: float) -> list[str]:
    """Why the model may not ship; empty if it may. A run that proves nothing does not pass."""
    reasons = []
    if not summary["attacked"]:
        reasons.append("no image was attacked")
    elif summary["success_rate"] > highest_rate:
        reasons.append(f"the success rate {summary['success_rate']:.4g} is above {highest_rate:g}")
    if summary["errors"]:
        reasons.append(f"{summary['errors']} of the images ended in an error")
    if not summary["reliable"] and highest_rate < 1:
        reasons.append("the warnings mean that the attack may have failed for other reasons")
    return reasons
