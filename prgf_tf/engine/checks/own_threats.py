"""Tries a user's own threat before it is used, and refuses one that would give a wrong figure."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.core.finding import Finding, check, note
from prgf_tf.core.shapes import Shape
from prgf_tf.core.threat import Threat
from prgf_tf.core.transformation import Transformation, evenly_spaced
from prgf_tf.data.sample import Sample

_TRIED_IMAGES, _MOST_TRIED_IMAGES = 2, 50  # the second while a transformation has changed none
_TRIED_CHANGES = 3  # for each image and ε
_FALLING = 0.5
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
        sizes = _sizes_of_changes(threat, ladder, readable)
        return no_change(threat.name, sizes) + falling_strength(threat.name, sizes)
    _refuse_if_clipping_spoils(threat, ladder[-1], shape, readable)
    return []


@check
def no_change(threat: str, sizes: np.ndarray) -> Finding | None:
    if sizes.any() or not sizes.size:
        return None
    return Finding(
        f"{threat} left all {len(sizes)} images on which it was tried as they were, at every "
        "strength. Check that its function returns the changed image"
    )


@check
def falling_strength(threat: str, sizes: np.ndarray) -> Finding | None:
    if not sizes.size or sizes[:, -1].sum() >= _FALLING * sizes[:, 0].sum():
        return None
    return note(
        f"{threat} changes images less at its largest epsilon than at its smallest. The robust "
        "accuracy takes a larger one to be stronger; for a distance or a quality, use its inverse"
    )


def _sizes_of_changes(
    threat: Transformation, ladder: Sequence[float], samples: Iterable[Sample]
) -> np.ndarray:
    """Makes some changes twice. Returns their mean sizes, with a row an image and a column an ε."""
    for epsilon in ladder:
        threat.require_repeatable_grid(epsilon)
    rng, rows = np.random.default_rng(0), list[list[float]]()
    for sample in itertools.islice(samples, _MOST_TRIED_IMAGES):
        image, row = np.asarray(sample.pixels), []
        for epsilon in ladder:
            changes, sizes = threat.changes_at(epsilon, threat.draw_seeds(rng)), []
            for change in evenly_spaced(changes, _TRIED_CHANGES):
                (changed,) = threat.changed_images(image, [change])
                threat.require_repeatable(image, change, changed)
                sizes.append(np.abs(changed - image).mean())
            row.append(float(np.mean(sizes)))
        rows.append(row)
        if len(rows) >= _TRIED_IMAGES and np.any(rows):
            break
    return np.array(rows)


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
