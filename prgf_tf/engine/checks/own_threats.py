"""Tries out a threat that the user has written, before any attack relies on it.

A mistake in such a threat would not crash the run, but give a wrong figure. So a threat is refused
where that is certain, and gets a finding where it is likely. The target is not queried.
"""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.core.finding import Finding, check, note
from prgf_tf.core.shapes import Shape
from prgf_tf.core.threat import Threat
from prgf_tf.core.transformation import Transformation, evenly_spaced
from prgf_tf.data.dataset import Sample

# A transformation is tried on this many images.
_MIN_IMAGES = 2
# While it has changed none of them, it is tried on more, up to this many.
_MAX_IMAGES = 50
# This many of its changes are applied for each image and ε.
_CHANGES_PER_EPSILON = 3
# Its strength falls if the largest ε changes images by less than this share of the smallest's.
_FALLING_STRENGTH_RATIO = 0.5

# Any other threat is tried along this many directions, and along their opposites.
_DIRECTIONS = 8
# Rounding may enlarge a change by this factor.
_ROUNDING_FACTOR = 1.001


def try_own_threat(
    threat: Threat, epsilons: Sequence[float], shape: Shape, samples: Iterable[Sample]
) -> list[Finding]:
    """Returns the findings about a user's threat. A built-in threat has none, and is not tried.

    Args:
        threat: The threat of the run.
        epsilons: The list of ε that the run will use, in rising order.
        shape: The shape of an image.
        samples: The run's images. Only as many as needed are read.

    Raises:
        InputError: If the threat cannot be measured on these images.
    """
    if not threat.own_code:
        return []
    readable = (sample for sample in samples if sample.pixels is not None)
    if isinstance(threat, Transformation):
        change_sizes = _measure_changes(threat, epsilons, readable)
        return no_change(threat.name, change_sizes) + falling_strength(threat.name, change_sizes)
    _refuse_if_clipping_leaves_threat(threat, epsilons[-1], shape, readable)
    return []


@check
def no_change(threat: str, change_sizes: np.ndarray) -> Finding | None:
    """Flags a transformation that changed no image. `change_sizes` is [image, ε]."""
    if change_sizes.size == 0 or change_sizes.any():
        return None
    return Finding(
        f"{threat} left all {len(change_sizes)} images on which it was tried as they were, at "
        "every strength. Check that its function returns the changed image"
    )


@check
def falling_strength(threat: str, change_sizes: np.ndarray) -> Finding | None:
    """Notes a transformation that gets weaker as ε grows. `change_sizes` is [image, ε]."""
    if change_sizes.size == 0:
        return None
    at_smallest_epsilon = change_sizes[:, 0].sum()
    at_largest_epsilon = change_sizes[:, -1].sum()
    if at_largest_epsilon >= _FALLING_STRENGTH_RATIO * at_smallest_epsilon:
        return None
    return note(
        f"{threat} changes images less at its largest epsilon than at its smallest. The robust "
        "accuracy takes a larger one to be stronger; for a distance or a quality, use its inverse"
    )


def _measure_changes(
    threat: Transformation, epsilons: Sequence[float], samples: Iterable[Sample]
) -> np.ndarray:
    """Returns the mean absolute change of a pixel, as [image, ε].

    On the way, it refuses a transformation whose grid or whose changes are not repeatable.
    """
    for epsilon in epsilons:
        threat.require_repeatable_grid(epsilon)
    rng = np.random.default_rng(0)
    rows: list[list[float]] = []
    for sample in itertools.islice(samples, _MAX_IMAGES):
        image = np.asarray(sample.pixels)
        rows.append([_mean_change(threat, image, epsilon, rng) for epsilon in epsilons])
        if len(rows) >= _MIN_IMAGES and np.any(rows):
            break
    return np.array(rows)


def _mean_change(
    threat: Transformation, image: np.ndarray, epsilon: float, rng: np.random.Generator
) -> float:
    """Applies a few of the changes at `epsilon` twice each, and returns their mean size."""
    changes = threat.changes_at(epsilon, threat.draw_seeds(rng))
    sizes = []
    for change in evenly_spaced(changes, _CHANGES_PER_EPSILON):
        (changed,) = threat.changed_images(image, [change])
        threat.require_repeatable(image, change, changed)
        sizes.append(np.abs(changed - image).mean())
    return float(np.mean(sizes))


def _refuse_if_clipping_leaves_threat(
    threat: Threat, epsilon: float, shape: Shape, samples: Iterable[Sample]
) -> None:
    """Refuses a threat that forbids its own changes once the image is clipped to [0, 1].

    Adversarial examples are always clipped, so such a threat would reject real ones.
    """
    rng = np.random.default_rng(0)
    gradients = rng.standard_normal((_DIRECTIONS, *shape), np.float32)
    gradients[0] = 1  # one direction changes all pixels alike
    directions = threat.steepest(np.concatenate([gradients, -gradients]))
    changes = threat.project(np.float32(epsilon) * directions, epsilon)
    max_size = _ROUNDING_FACTOR * epsilon

    def clipping_leaves_threat(image: np.ndarray) -> bool:
        changed = image + changes
        is_allowed = threat.size(changed - image) <= max_size
        is_allowed_when_clipped = threat.size(changed.clip(0, 1) - image) <= max_size
        return bool((is_allowed & ~is_allowed_when_clipped).any())

    # Most threats pass even on an image of black and white pixels, and then no image need be read.
    black_and_white = rng.integers(2, size=shape).astype(np.float32)
    if not clipping_leaves_threat(black_and_white):
        return
    for sample in samples:
        if clipping_leaves_threat(np.asarray(sample.pixels)):
            raise InputError(
                f"--threat={threat.name}: on {sample.name}, its `size` no longer allows a change "
                f"of {epsilon:g} once the image is clipped to [0, 1], so real examples would be "
                "missed. Write the change as a prgf_tf.Transformation, which is clipped for you"
            )
