"""What can be wrong with a hardened model."""

from prgf_tf.core.finding import Finding, check, note

_MANY_IMAGES = 2000


@check
def few_images(count: int) -> Finding | None:
    if count >= _MANY_IMAGES:
        return None
    return note(
        f"it trained on only {count:,} images. So few can harden a model against small changes, "
        "at some cost in clean accuracy; a robust model usually takes many thousands"
    )


@check
def no_gain(is_no_better: bool, steps: int) -> Finding | None:
    if not is_no_better:
        return None
    return Finding(
        f"after {steps:,} steps no weights did better on the validation images than the given "
        "ones. Try more time, more images or a smaller epsilon"
    )


@check
def collapse_in_training(has_collapsed: bool, chosen_at: float) -> Finding | None:
    if not has_collapsed:
        return None
    return Finding(
        "the model collapsed to one class in training, so epsilon is too large for it. The result "
        f"has the weights from {chosen_at:.0%} of the way"
    )


@check
def collapsed(answer: str | None) -> Finding | None:
    if answer is None:
        return None
    return Finding(
        f"the hardened model has collapsed to one class: it answers {answer} for nearly every "
        "image, so its robust accuracy is only that class's share"
    )


@check
def hidden_gradient(threat: str, evidence: str | None) -> Finding | None:
    if evidence is None:
        return None
    return Finding(
        f"in {threat}, the hardened model hides its gradient: {evidence}. It resists the "
        "training's attack, and not every attacker. Try more --steps"
    )


@check
def audit_in_doubt(side: str, checks: list[str]) -> Finding | None:
    if not checks:
        return None
    return Finding(
        f"the audit {side} the hardening is unreliable ({', '.join(dict.fromkeys(checks))}), so "
        f"its figures are no evidence; {side}/report.html says why"
    )
