"""Defines `Threat`, which says what an attacker may do to an image.

A threat measures changes, projects them, gives the steepest direction, and rounds to 8 bits, so
that attacks need not know the norm. Users can subclass it. The built-in threats are in `threats/`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import MIN_LENGTH, Shape, is_picture, rows
from prgf_tf.core.user_code import is_user_code

GREY_LEVEL = 1 / 255
# A value within so many grey levels of a whole level is taken for it, since float32 does not hold
# k/255 exactly.
GREY_LEVEL_TOLERANCE = 1e-4

# A distance may exceed ε by this share, which allows for the rounding of float32.
_RELATIVE_TOLERANCE = 1e-6
# It may also exceed ε by this amount, since rounding takes a value so near to a grey level for it.
_ABSOLUTE_TOLERANCE = 5e-7

# `Threat.enlarge` searches factors that span this ratio. The range is wide because rounding erases
# a small change, and keeps only the peaks of a larger one.
_ENLARGING_RANGE = 1000
# It bisects that range so many times.
_ENLARGING_BISECTIONS = 12
# An ε so large that projecting to it removes only what the threat forbids at any size.
_UNLIMITED_EPSILON = 1e30
# A single attack's default step is ε divided by this.
_STEPS_TO_EPSILON = 4


class NoEightBitImage(Exception):
    """Signals that the clean image lies between grey levels, and over ε from any 8-bit image."""

    def __init__(self) -> None:
        super().__init__("no 8-bit image lies within epsilon of this one")


class GraphSteps(NamedTuple):
    """Holds a threat's methods as TensorFlow operations on N×D matrices, with one image a row.

    Attributes:
        project: Takes changes and a radius, like `Threat.project`.
        steepest: Takes gradients, like `Threat.steepest`.
        size: Takes changes, and returns their sizes in float64.
        ascend: Works like `Threat.ascend`, but takes changes in place of points.
    """

    project: Callable[[Any, Any], Any]
    steepest: Callable[[Any], Any]
    size: Callable[[Any], Any]
    ascend: Callable[[Any, Any, Any, Any, Any], Any]


class Threat(ABC):
    """Defines the changes that an attacker may make, which are those whose size is at most ε.

    A subclass implements `size`, `project` and `steepest`. They take N×H×W×C batches, in which a
    *change* is an attacked image less the clean one. Images are kept within [0, 1] for you.

    Example:
        This attacker may change only the first channel, in ℓ∞.

        >>> import numpy as np
        >>> import prgf_tf
        >>> class RedOnly(prgf_tf.Threat):
        ...     is_red = np.array([True, False, False])
        ...
        ...     def size(self, changes):
        ...         is_forbidden = changes[..., 1:].any(axis=(1, 2, 3))
        ...         return np.where(is_forbidden, np.inf, abs(changes).max(axis=(1, 2, 3)))
        ...
        ...     def project(self, changes, epsilon):
        ...         return np.where(self.is_red, changes.clip(-epsilon, epsilon), 0)
        ...
        ...     def steepest(self, gradients):
        ...         return np.where(self.is_red, np.sign(gradients), 0)
        >>> threat = RedOnly()
        >>> changes = np.full((1, 4, 4, 3), 0.5)
        >>> threat.size(changes).tolist(), threat.size(threat.project(changes, 0.1)).tolist()
        ([inf], [0.1])
    """

    # Attacks name the threats that they support either by name or by this kind.
    kind = "ball"
    # The share of ε that points are projected to. Below 1, it leaves room for rounding errors.
    inside = 1.0
    # Whether a mask can confine the threat to a region.
    takes_a_mask = True
    # Whether it is defined only for grey and RGB images, and not for other bands.
    needs_colour = False
    # Whether each change is drawn several times, so that an image counts with a share of its draws.
    is_random = False
    # Whether its ε is a whole number.
    is_counted = False
    # Whether an attack by queries finds each image's smallest ε.
    finds_smallest = False

    @property
    def name(self) -> str:
        """Gives what results and reports call the threat, by default the name of its class."""
        return type(self).__name__

    @abstractmethod
    def size(self, changes: np.ndarray) -> np.ndarray:
        """Returns the size of each change in the unit of ε, or infinity if it is forbidden."""

    @abstractmethod
    def project(self, changes: np.ndarray, epsilon: Any) -> np.ndarray:
        """Returns the nearest changes whose size is at most `epsilon`.

        `epsilon` is a number, or an N×1×1×1 array with one for each change.
        """

    @abstractmethod
    def steepest(self, gradients: np.ndarray) -> np.ndarray:
        """Returns, for each gradient, the change of size 1 that gains most along it."""

    def ladder(self, shape: Shape) -> Sequence[float]:
        """Returns the default list of ε for images of this shape, in rising order.

        By default it is empty, and the caller must then give the values.
        """
        return ()

    def round(self, levels: np.ndarray, clean: np.ndarray, epsilon: float) -> np.ndarray:
        """Returns whole numbers near `levels` that lie within ε of `clean`.

        Both are one H×W×C image with values from 0 to 255, while ε is for values from 0 to 1. By
        default it tries to round to the nearest levels, then toward the clean image, and at last
        takes the rounded clean image itself.
        """
        rounded_clean = np.rint(clean)
        nearest = np.rint(levels)
        toward_clean = rounded_clean + np.trunc(levels - rounded_clean)
        for candidate in (nearest, toward_clean, rounded_clean):
            change = (candidate - clean)[None] / 255
            if is_within(float(self.size(change)[0]), epsilon):
                return candidate
        raise NoEightBitImage

    # All that follows has a default that works for any threat. The built-in threats override some
    # of it, to be quicker or exact.

    # Geometry. `points` are N×H×W×C attacked images, and `clean` is one H×W×C image.

    def measure(self, points: np.ndarray, clean: np.ndarray, change: Any) -> np.ndarray:
        """Returns the distance of each point from the clean image.

        Only a `Transformation` reads `change`, which is the `Change` that the points come from.
        """
        return self.size(points - clean)

    def project_around(self, points: np.ndarray, clean: np.ndarray, radii: Any) -> np.ndarray:
        """Returns the points' changes, projected to the radii.

        Unlike `project` it has the clean image, so a subclass can allow for where [0, 1] ends.
        """
        return self.project(points - clean, radii)

    def ascend(
        self, points: np.ndarray, clean: np.ndarray, gradients: np.ndarray, lengths: Any, radii: Any
    ) -> np.ndarray:
        """Returns the changes after a step of steepest ascent, projected to the radii.

        No part of the step is spent on values that would leave [0, 1].
        """
        moved = points + lengths * self.steepest(unblocked_gradients(points, gradients))
        return self.project(moved.clip(0, 1) - clean, self.inside * radii)

    def slope(self, gradients: np.ndarray) -> np.ndarray:
        """Returns what a change of size 1 can gain along each gradient, which is its dual norm."""
        return rows(gradients.astype(np.float64) * self.steepest(gradients)).sum(axis=1)

    def from_noise(self, noise: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Turns uniform noise between -1 and 1 into random changes within the N×1×1×1 radii."""
        return radii * self.project(noise, 1.0)

    def enlarge(self, change: np.ndarray, clean: np.ndarray, epsilon: float) -> np.ndarray:
        """Returns the image along one change that uses all of ε once it is rounded to 8 bits."""
        size = max(float(self.size(change[None])[0]), MIN_LENGTH)
        low = epsilon / size / 2
        high = _ENLARGING_RANGE * low
        for _ in range(_ENLARGING_BISECTIONS):
            factor = (low * high) ** 0.5
            rounded = on_grey_levels((clean + factor * change).clip(0, 1))
            if self.size((rounded - clean)[None])[0] > epsilon:
                high = factor
            else:
                low = factor
        return (clean + high * change).clip(0, 1)

    @staticmethod
    def graph_steps() -> GraphSteps | None:
        """Returns the threat's methods as TensorFlow operations, if it has them in that form.

        With these, the PRGF methods and the white-box attack keep their images on the device.
        """
        return None

    # Sizes, and the values of ε.

    def largest(self, shape: Shape) -> float:
        """Returns an ε that allows any image that the threat can reach at all."""
        largest_change = self.project(np.ones((1, *shape)), _UNLIMITED_EPSILON)
        return float(self.size(largest_change)[0])

    def pixel_change(self, size: float, shape: Shape) -> float:
        """Returns the root mean square of a change of this size that is spread over the image."""
        unit_change = self.steepest(np.ones((1, *shape)))
        return size * float(np.sqrt(np.square(unit_change).mean()))

    def l2_length(self, size: float, shape: Shape) -> float:
        """Returns the ℓ2 length of a change of this size that is spread over the image."""
        return self.pixel_change(size, shape) * math.sqrt(math.prod(shape))

    def preset(self, name: str, shape: Shape) -> tuple[float, float] | None:
        """Returns a single attack's default ε and step size in the named preset, if it has any."""
        epsilons = self.ladder(shape)
        if not epsilons:
            return None
        return epsilons[-1], epsilons[-1] / _STEPS_TO_EPSILON

    def epsilons_up_to(self, epsilon: float) -> list[float]:
        """Returns the rising values of ε at which a model that is hardened against ε is audited."""
        epsilons = [epsilon / 4, epsilon / 2, epsilon]
        if self.is_counted:
            return sorted({max(1, round(each)) for each in epsilons})
        return epsilons

    def allows_eight_bit_change(self, epsilon: float) -> bool:
        """Returns whether an 8-bit image has any other 8-bit image within ε."""
        return allows_eight_bit_change(epsilon)

    # Checks of the user's input.

    def applies_to(self, shape: Shape) -> bool:
        """Returns whether the threat is defined for images of this shape."""
        return is_picture(shape[2]) or not self.needs_colour

    def check_shape(self, shape: Shape) -> None:
        """Raises `InputError` if the threat cannot be run on images of this shape."""
        if not self.applies_to(shape):
            raise InputError(
                f"the threat {self.name} needs grey or RGB images, and these have {shape[2]} bands"
            )

    def check_epsilon(self, epsilon: float, flag: str) -> None:
        """Raises an `InputError` that names `flag` if the threat is not defined for this ε."""
        if not 0 < epsilon < math.inf:
            raise InputError(f"{flag}={epsilon:g}: expected a positive number")

    # What a run needs to know and to record.

    @property
    def is_everyday(self) -> bool:
        """Tells whether it is a change that happens without an attacker, and is tried on a grid."""
        return self.kind == "grid"

    @property
    def own_code(self) -> list[Any]:
        """Lists the parts of the threat that the user has written."""
        return [self] if is_user_code(self) else []

    def as_record(self, epsilons: Sequence[float], shape: Shape) -> dict[str, Any]:
        """Returns the settings that a run records of the threat, beside its name and its code."""
        return {}

    # The words that reports use.

    @property
    def symbol(self) -> str:
        """Names the norm or the unit of ε, such as "ℓ2" or "degrees"."""
        return self.name

    @property
    def title(self) -> str:
        """Names the threat in plain words, for a reader who has seen no documentation."""
        return self.name

    def for_epsilons(self, epsilons: Sequence[float]) -> "Threat":
        """Returns the same threat, set to write all sizes in one unit that suits these values."""
        return self

    def name_epsilon(self, epsilon: float) -> str:
        """Returns ε as short text, such as "0.5" or "8/255"."""
        return f"{epsilon:.6g}"

    def name_distance(self, distance: float) -> str:
        """Returns a measured distance as text, to three digits."""
        return f"{distance:.3g}"

    def label_strength(self, epsilon: float) -> str:
        """Returns ε with its unit, in a few words that can stand under a picture."""
        return f"size {self.name_epsilon(epsilon)}"

    def describe(self, epsilon: float, shape: Shape) -> str:
        """Returns the words that complete the sentence "An attacker may ..."."""
        return f"make any change up to a size of {epsilon:.4g} in {self.name}"

    def describe_grid(self) -> str | None:
        """Returns a sentence on what is tried, if that is a fixed set of changes."""
        return None

    def describe_rounding(self, epsilons: Sequence[float], shape: Shape) -> str | None:
        """Returns a warning about the values of ε that are too fine for an 8-bit file, if any."""
        return None


def is_within(distance: float, epsilon: float) -> bool:
    """Returns whether a distance is at most ε, apart from rounding errors."""
    return distance <= epsilon * (1 + _RELATIVE_TOLERANCE) + _ABSOLUTE_TOLERANCE


def allows_eight_bit_change(epsilon: float) -> bool:
    """Returns whether ε is at least one grey level, the smallest change that a file can hold."""
    return is_within(GREY_LEVEL, epsilon)


def on_grey_levels(images: np.ndarray) -> np.ndarray:
    """Rounds images in [0, 1] to the nearest multiples of 1/255."""
    return np.rint(255 * images) / np.float32(255)


def unblocked_gradients(points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Returns the gradients with zeros where following them would lead a value out of [0, 1]."""
    can_move = np.where(gradients > 0, points < 1, points > 0)
    return gradients * can_move
