"""Defines the checks on a hardening, that is, on adversarial training and its result.

None of them queries a model. The workflow passes in what the validation during the training and
the audits after it have shown, and each check words the finding and decides how grave it is.
"""

from prgf_tf.core.finding import Finding, check, note

# With fewer training images than this, the user is told to expect little robustness.
_ENOUGH_TRAINING_IMAGES = 2000
# Rejected weights are only mentioned if their robust accuracy was higher by at least this much.
_NOTABLE_ROBUSTNESS_GAP = 0.05


@check
def few_images(count: int) -> Finding | None:
    """Notes that the model was trained on too few images to become very robust."""
    if count >= _ENOUGH_TRAINING_IMAGES:
        return None
    return note(
        f"it trained on only {count:,} images. So few can harden a model against small changes, "
        "at some cost in clean accuracy; a robust model usually takes many thousands"
    )


@check
def no_gain(is_no_better: bool, steps: int, could_gain: bool) -> Finding | None:
    """Flags a training that left the model no more robust on the validation images.

    Args:
        is_no_better: Whether the chosen weights are no more robust than the given ones.
        steps: The number of training steps taken.
        could_gain: False where the validation images are too few, or had nothing left to gain.
            The finding is then only a note.
    """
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
    """Notes that clearly more robust weights were rejected for the harm that they did.

    Args:
        harm: What the rejected weights did, as a phrase that follows "they".
        chosen: The robust accuracy of the chosen weights on the validation images.
        costly: That of the rejected weights.
    """
    if costly - chosen < _NOTABLE_ROBUSTNESS_GAP:
        return None
    return note(
        f"the chosen weights have a robust accuracy of {chosen:.0%} on the validation images. "
        f"Others reached {costly:.0%}, but they {harm}. --max_clean_loss sets what may be lost"
    )


@check
def worse_than_given(reasons: list[str]) -> Finding | None:
    """Flags each regression that the audits before and after the hardening show."""
    if not reasons:
        return None
    return Finding(
        f"on the audited images, the result is worse than the given model: {'; '.join(reasons)}"
    )


@check
def collapse_in_training(has_collapsed: bool, chosen_at: float) -> Finding | None:
    """Flags a training in which the model came to predict one class for nearly every image.

    `chosen_at` is the share of the training that had passed when the chosen weights were taken.
    """
    if not has_collapsed:
        return None
    return Finding(
        "the model collapsed to one class in training, so epsilon is too large for it. The result "
        f"has the weights from {chosen_at:.0%} of the way"
    )


@check
def collapsed(only_class: str | None) -> Finding | None:
    """Flags a result that predicts `only_class` for nearly every audited image, if there is one."""
    if only_class is None:
        return None
    return Finding(
        f"the hardened model has collapsed to one class: it answers {only_class} for nearly every "
        "image, so its robust accuracy is only that class's share"
    )


@check
def hidden_gradient(threat: str, evidence: str | None) -> Finding | None:
    """Flags a result that has learnt to mask its gradient, if the audit has `evidence` of that."""
    if evidence is None:
        return None
    return Finding(
        f"in {threat}, the hardened model hides its gradient: {evidence}. It resists the "
        "training's attack, and not every attacker. Try more --steps"
    )


@check
def audit_in_doubt(side: str, checks: list[str]) -> Finding | None:
    """Flags a hardening whose audit is itself unreliable.

    Args:
        side: "before" or "after", which is also the name of that audit's folder.
        checks: The names of the checks that make it unreliable. They may repeat.
    """
    if not checks:
        return None
    distinct_checks = ", ".join(dict.fromkeys(checks))
    return Finding(
        f"the audit {side} the hardening is unreliable ({distinct_checks}), so "
        f"its figures are no evidence; {side}/report.html says why"
    )
