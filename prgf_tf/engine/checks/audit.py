"""What only an audit can show."""

from collections.abc import Mapping, Sequence

from prgf_tf.core.finding import Finding, check, note


@check
def black_box_only(reason: str | None) -> Finding | None:
    if reason is None:
        return None
    return note(
        f"no white-box attack ran, as {reason}, so the figures rest on queries alone. An attacker "
        "who has the weights, or more queries, may fool far more images"
    )


@check
def grid_only(grid: str | None) -> Finding | None:
    said = "the figures are from a fixed grid of changes, and others of their kind may do more harm"
    return note(f"{said}. {grid.removesuffix('.')}") if grid else None


@check
def labels_bound(is_so: bool) -> Finding | None:
    if not is_so:
        return None
    return note(
        "the black-box attacker saw labels only, so its figures are a loose upper bound. One who "
        "sees scores may fool far more images"
    )


@check
def no_backbone(reason: str) -> Finding:
    return note(
        "the black-box attacks go without a fitted surrogate, so their figure may be optimistic "
        f"against an attacker with a public model. The backbone could not be loaded: {reason}"
    )


@check
def unfinished(covered: Mapping[str, int], asked_for: int) -> Finding | None:
    """`covered` has each track's number of images."""
    if min(covered.values(), default=0) == asked_for:
        return None
    advice = "The same command with the same --output_dir resumes"
    if not any(covered.values()):
        return Finding(f"the audit has not finished its first image, so it has no figure. {advice}")
    if len(covered) == 1:
        return note(
            f"the audit is not finished. It has covered {max(covered.values())} of the {asked_for} "
            f"images, in a random order. {advice}"
        )
    parts = (f"the {track.replace('_', '-')} attacks {n}" for track, n in covered.items())
    return note(
        f"the audit is not finished. Of the {asked_for} images, in a random order, "
        f"{' and '.join(parts).replace('attacks', 'attacks have covered', 1)}. {advice}"
    )


@check
def masked_gradient(missed: Sequence[str], attacked: int) -> Finding | None:
    if not missed:
        return None
    return Finding(
        f"black-box attacks fooled {len(missed)} of {attacked} images, such as {missed[0]}, at an "
        "epsilon where the white-box attack failed. The gradient is masked there, so the true "
        "robust accuracy may be lower still"
    )


@check
def obstacle(met: Sequence[str]) -> Finding | None:
    return note("; ".join(met)) if met else None


@check
def control_failed(track: str, failures: Sequence[str]) -> Finding | None:
    if not failures:
        return None
    advice = {
        "white_box": "Name a smooth copy of the model with --twin, or audit it with --nowhite_box",
        "black_box": "Raise --max_queries, or give the audit a gradient, as with --twin",
    }
    return Finding(
        f"the {track.replace('_', '-')} attack failed its control: {'; '.join(failures)}. So an "
        f"image that withstood it need not be robust. {advice[track]}"
    )


@check
def example_rejected(images: Sequence[str]) -> Finding | None:
    if not images:
        return None
    return Finding(
        f"for {len(images)} images, such as {images[0]}, a saved example is missing or no longer "
        "fools the target. It does not count, so the figures may be too high; run again with "
        "--overwrite"
    )
