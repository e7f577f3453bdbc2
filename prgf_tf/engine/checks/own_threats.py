"""Tries a user's own threat before it is used, and refuses one that would give a wrong figure."""

from collections.abc import Iterable, Sequence

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.core.finding import Finding, check, note
from prgf_tf.core.shapes import Shape
from prgf_tf.core.threat import Threat
from prgf_tf.core.transformation import Transformation, spread_over
from prgf_tf.data.sample import Sample

_TRIED_IMAGES, _TRIED_CHANGES = 2, 2  # of a transformation, the second for each image and ε
_TRIED_DIRECTIONS = 8
_SLACK = 1.001  # by which rounding may enlarge a change


def try_own_threat(
    threat: Threat, ladder: Sequence[float], shape: Shape, samples: Iterable[Sample]
) -> list[Finding]:
    """Raises an error if the threat cannot be measured on these images, or returns any findings."""
    if not threat.own_code:
        return []
    readable = (sample for sample in samples if sample.pixels is not None)
    if isinstance(threat, Transformation):
        images = [
            np.asarray(s.pixels) for _, s in zip(range(_TRIED_IMAGES), readable, strict=False)
        ]
        return no_change(threat.name, _try_transformation(threat, ladder, images))
    _refuse_if_clipping_spoils(threat, ladder[-1], shape, readable)
    return []


@check
def no_change(threat: str, has_changed: bool) -> Finding | None:
    if has_changed:
        return None
    return note(
        f"{threat} left the images on which it was tried as they were, at every strength. Check "
        "that its function returns the changed image"
    )


def _try_transformation(
    threat: Transformation, ladder: Sequence[float], images: Sequence[np.ndarray]
) -> bool:
    """Makes some changes twice. Returns whether any of them changed an image."""
    has_changed, rng = not images, np.random.default_rng(0)
    for epsilon in ladder:
        threat.require_repeatable_grid(epsilon)
        for image in images:
            changes = threat.changes_at(epsilon, threat.draw_seeds(rng))
            for change in spread_over(changes, _TRIED_CHANGES):
                (changed,) = threat.changed_images(image, [change])
                threat.require_repeatable(image, change, changed)
                has_changed = has_changed or not np.array_equal(changed, image)
    return has_changed


def _refuse_if_clipping_spoils(
    threat: Threat, epsilon: float, shape: Shape, samples: Iterable[Sample]
) -> None:
    """Refuses a threat that forbids its own changes once an image is clipped to [0, 1]."""
    rng = np.random.default_rng(0)
    gradients = rng.standard_normal((_TRIED_DIRECTIONS, *shape), np.float32)
    gradients[0] = 1
    steepest = threat.steepest(np.concatenate([gradients, -gradients]))
    changes = threat.project(np.float32(epsilon) * steepest, epsilon)

    def is_spoiled(image: np.ndarray) -> bool:
        were_allowed = threat.size((image + changes) - image) <= _SLACK * epsilon
        are_allowed = threat.size((image + changes).clip(0, 1) - image) <= _SLACK * epsilon
        return bool((were_allowed & ~are_allowed).any())

    # Most threats pass on an image of black and white, and then no other need be read.
    if not is_spoiled(rng.integers(2, size=shape).astype(np.float32)):
        return
    for sample in samples:
        if is_spoiled(np.asarray(sample.pixels)):
            raise InputError(
                f"--threat={threat.name}: on {sample.name}, its `size` no longer allows a change "
                f"of {epsilon:g} once the image is clipped to [0, 1], so real examples would be "
                "missed. Write the change as a prgf_tf.Transformation, which is clipped for you"
            )
