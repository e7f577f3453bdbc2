"""Defines the checks that qualify an audit's figures.

None of them queries a model. The audit passes in what it has observed, and each check words the
finding and decides whether it makes the audit unreliable or is only a note.
"""

from collections.abc import Mapping, Sequence

from prgf_tf.core.finding import Finding, check, note

_ADVICE_AFTER_FAILED_CONTROL = {
    "white_box": "Name a smooth copy of the model with --twin, or audit it with --nowhite_box",
    "black_box": "Raise --max_queries, or give the audit a gradient, as with --twin",
}


@check
def black_box_only(reason: str | None) -> Finding | None:
    """Notes that no white-box attack ran. `reason` says why, and is None if one did run."""
    if reason is None:
        return None
    return note(
        f"no white-box attack ran, as {reason}, so the figures rest on queries alone. An attacker "
        "who has the weights, or more queries, may fool far more images"
    )


@check
def grid_only(grid: str | None) -> Finding | None:
    """Notes that only a fixed grid of changes was tried. `grid` describes it, if there is one."""
    if not grid:
        return None
    return note(
        "the figures are from a fixed grid of changes, and others of their kind may do more harm. "
        f"{grid.removesuffix('.')}"
    )


@check
def labels_bound(saw_labels_only: bool) -> Finding | None:
    """Notes that the black-box attacker saw no scores, which makes its bound looser."""
    if not saw_labels_only:
        return None
    return note(
        "the black-box attacker saw labels only, so its figures are a loose upper bound. One who "
        "sees scores may fool far more images"
    )


@check
def no_backbone(reason: str) -> Finding:
    """Notes that the backbone for a fitted surrogate could not be loaded, and why."""
    return note(
        "the black-box attacks go without a fitted surrogate, so their figure may be optimistic "
        f"against an attacker with a public model. The backbone could not be loaded: {reason}"
    )


@check
def unfinished(covered: Mapping[str, int], asked_for: int) -> Finding | None:
    """Notes that the audit has not covered all images, or flags it if it has covered none.

    Args:
        covered: The number of images that each evaluation ("white_box", "black_box") has finished.
        asked_for: The number of images in the whole audit.
    """
    if min(covered.values(), default=0) == asked_for:
        return None
    advice = "The same command with the same --output_dir resumes"
    if not any(covered.values()):
        return Finding(f"the audit has not finished its first image, so it has no figure. {advice}")

    (first, first_count), *others = covered.items()
    if not others:
        return note(
            f"the audit is not finished. It has covered {first_count} of the {asked_for} "
            f"images, in a random order. {advice}"
        )
    progress = f"the {_hyphenated(first)} attacks have covered {first_count}"
    for evaluation, count in others:
        progress += f" and the {_hyphenated(evaluation)} attacks {count}"
    return note(
        f"the audit is not finished. Of the {asked_for} images, in a random order, "
        f"{progress}. {advice}"
    )


@check
def masked_gradient(missed: Sequence[str], attacked: int) -> Finding | None:
    """Flags images that a black-box attack fooled at an ε where the white-box attack failed.

    Args:
        missed: The names of those images. The caller passes none if chance explains them.
        attacked: The number of images that both attacks have finished.
    """
    if not missed:
        return None
    return Finding(
        f"black-box attacks fooled {len(missed)} of {attacked} images, such as {missed[0]}, at an "
        "epsilon where the white-box attack failed. The gradient is masked there, so the true "
        "robust accuracy may be lower still"
    )


@check
def obstacle(descriptions: Sequence[str]) -> Finding | None:
    """Notes each thing in the model that hides its gradient, and what was done about it."""
    if not descriptions:
        return None
    return note("; ".join(descriptions))


@check
def control_failed(evaluation: str, failures: Sequence[str]) -> Finding | None:
    """Flags an attack that has failed its control, the test that it works on this model.

    Args:
        evaluation: "white_box" or "black_box".
        failures: A phrase for each part of the control that the attack failed.
    """
    if not failures:
        return None
    return Finding(
        f"the {_hyphenated(evaluation)} attack failed its control: {'; '.join(failures)}. So an "
        f"image that withstood it need not be robust. {_ADVICE_AFTER_FAILED_CONTROL[evaluation]}"
    )


@check
def example_rejected(images: Sequence[str]) -> Finding | None:
    """Flags the images whose saved adversarial example failed when it was verified again."""
    if not images:
        return None
    return Finding(
        f"for {len(images)} images, such as {images[0]}, a saved example is missing or no longer "
        "fools the target. It does not count, so the figures may be too high; run again with "
        "--overwrite"
    )


def _hyphenated(evaluation: str) -> str:
    return evaluation.replace("_", "-")
