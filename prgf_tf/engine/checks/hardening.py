"""What can be wrong with a hardened model."""

from prgf_tf.core.finding import Finding, check, note

_MANY_IMAGES = 2000
_WORTH_A_NOTE = 0.05  # of robust accuracy


@check
def few_images(count: int) -> Finding | None:
    if count >= _MANY_IMAGES:
        return None
    return note(
        f"it trained on only {count:,} images. So few can harden a model against small changes, "
        "at some cost in clean accuracy; a robust model usually takes many thousands"
    )


@check
def no_gain(is_no_better: bool, steps: int, could_gain: bool) -> Finding | None:
    """It is a note where the validation images are too few, or had nothing left to gain."""
    if not is_no_better:
        return None
    return Finding(
        f"after {steps:,} steps the result is no more robust on the validation images than the "
        "given model. Train anew (--overwrite) with more time, more images, another epsilon or a "
        "higher --max_clean_loss",
        undermines=could_gain,
    )


@check
def price_limit(harm: str, chosen: float, costly: float) -> Finding | None:
    if costly - chosen < _WORTH_A_NOTE:
        return None
    return note(
        f"the chosen weights have a robust accuracy of {chosen:.0%} on the validation images. "
        f"Others reached {costly:.0%}, but they {harm}. --max_clean_loss sets what may be lost"
    )


@check
def worse_than_given(reasons: list[str]) -> Finding | None:
    if not reasons:
        return None
    return Finding(
        f"on the audited images, the result is worse than the given model: {'; '.join(reasons)}"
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
