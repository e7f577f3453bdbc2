"""What an attacker may do to an image."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import Shape, is_picture, rows
from prgf_tf.core.user_code import is_users

GREY_LEVEL = 1 / 255
_SAME_RADIUS = 5e-7  # a value this near to a grey level is taken for it when images are rounded
_HALVINGS = 12


class NoEightBitImage(Exception):
    """The clean image lies between grey levels, and further than ε from all of them."""

    def __init__(self) -> None:
        super().__init__("no 8-bit image lies within epsilon of this one")


class GraphSteps(NamedTuple):
    """A threat's methods as TensorFlow operations, with one image a row."""

    project: Callable[[Any, Any], Any]
    steepest: Callable[[Any], Any]
    size: Callable[[Any], Any]  # in float64
    ascend: Callable[[Any, Any, Any, Any, Any], Any]  # it takes changes in place of points


def is_within(distance: float, epsilon: float) -> bool:
    return distance <= epsilon * (1 + 1e-6) + _SAME_RADIUS


def fits_a_file(epsilon: float) -> bool:
    return is_within(GREY_LEVEL, epsilon)


def on_grey_levels(images: np.ndarray) -> np.ndarray:
    return np.rint(255 * images) / np.float32(255)


class Threat(ABC):
    """The changes that an attacker may make: those whose size is at most ε.

    A subclass defines `size`, `project` and `steepest`. They take batches of N×H×W×C, in which a
    change is an attacked image less the clean one. Images are kept within [0, 1] for you.
    """

    @property
    def name(self) -> str:
        """How results and reports call it. By default that is the name of its class."""
        return type(self).__name__

    @abstractmethod
    def size(self, changes: np.ndarray) -> np.ndarray:
        """One number for each change, in the unit of ε. It is infinite for a forbidden one."""

    @abstractmethod
    def project(self, changes: np.ndarray, epsilon: Any) -> np.ndarray:
        """The nearest changes of at most that size. `epsilon` is a number, or N×1×1×1."""

    @abstractmethod
    def steepest(self, gradients: np.ndarray) -> np.ndarray:
        """For each gradient, the change of size 1 that gains most along it."""

    def ladder(self, shape: Shape) -> Sequence[float]:
        """The usual values of ε, rising. Without any, the caller must give them."""
        return ()

    def round(self, levels: np.ndarray, clean: np.ndarray, epsilon: float) -> np.ndarray:
        """The whole numbers near `levels` that lie within ε. Both are one image, from 0 to 255."""
        start = np.rint(clean)
        for whole in (np.rint(levels), start + np.trunc(levels - start), start):
            if is_within(float(self.size((whole - clean)[None] / 255)[0]), epsilon):
                return whole
        raise NoEightBitImage

    # What follows has a default for any threat. Ours replace some, to be quicker or exact.

    kind = "ball"  # attacks serve a threat by its name, or by its kind
    inside = 1.0  # the share of ε that points are projected to
    takes_a_mask = True
    needs_colour = False  # it is defined for grey and RGB images, and for no other bands
    is_random = False  # each change is drawn several times, so an image counts with a share
    is_counted = False  # its ε is a whole number
    finds_smallest = False  # an attack by queries finds each image's smallest ε

    @property
    def is_everyday(self) -> bool:
        """Whether it is a change that happens without an attacker, and is tried on a grid."""
        return self.kind == "grid"

    @property
    def own_code(self) -> list[Any]:
        """The parts of it that the user has written."""
        return [self] if is_users(self) else []

    def as_record(self, epsilons: Sequence[float], shape: Shape) -> dict[str, Any]:
        """Returns the settings that a run records of it, beside its name and its code."""
        return {}

    def rungs_up_to(self, epsilon: float) -> list[float]:
        """Returns the rising values of ε at which a hardening against ε is audited."""
        rungs = [epsilon / 4, epsilon / 2, epsilon]
        return sorted({max(1, round(each)) for each in rungs}) if self.is_counted else rungs

    def fits_a_file(self, epsilon: float) -> bool:
        """Returns whether an 8-bit image has any other within ε."""
        return fits_a_file(epsilon)

    def measure(self, points: np.ndarray, clean: np.ndarray, change: Any) -> np.ndarray:
        """The sizes of attacked images. Those of a transformation come with their `change`."""
        return self.size(points - clean)

    def project_around(self, points: np.ndarray, clean: np.ndarray, radii: Any) -> np.ndarray:
        """`project` for a threat that gains by knowing where [0, 1] ends. It gives changes."""
        return self.project(points - clean, radii)

    def ascend(
        self, points: np.ndarray, clean: np.ndarray, gradients: np.ndarray, lengths: Any, radii: Any
    ) -> np.ndarray:
        """The changes after a step of steepest ascent. None of it is spent on leaving [0, 1]."""
        moved = points + lengths * self.steepest(unblocked(points, gradients))
        return self.project(moved.clip(0, 1) - clean, self.inside * radii)

    def slope(self, gradients: np.ndarray) -> np.ndarray:
        """What a change of size 1 can gain along each gradient: its dual norm."""
        return rows(gradients.astype(np.float64) * self.steepest(gradients)).sum(axis=1)

    def from_noise(self, noise: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Random changes within the radii, from uniform noise between -1 and 1."""
        return radii * self.project(noise, 1.0)

    def enlarge(self, change: np.ndarray, clean: np.ndarray, epsilon: float) -> np.ndarray:
        """The image along `change` that uses the whole ε once it is rounded."""
        low = epsilon / max(float(self.size(change[None])[0]), 1e-30) / 2
        high = 1000 * low  # rounding erases a small change, and keeps only the peaks of a larger
        for _ in range(_HALVINGS):
            middle = (low * high) ** 0.5
            rounded = on_grey_levels((clean + middle * change).clip(0, 1))
            is_outside = self.size((rounded - clean)[None])[0] > epsilon
            low, high = (low, middle) if is_outside else (middle, high)
        return (clean + high * change).clip(0, 1)

    @staticmethod
    def graph_steps() -> GraphSteps | None:
        """With these, the paper's methods and the white-box attack keep to the device."""
        return None

    def largest(self, shape: Shape) -> float:
        """A size that allows any image."""
        return float(self.size(self.project(np.ones((1, *shape)), 1e30))[0])

    def pixel_change(self, size: float, shape: Shape) -> float:
        """The root mean square of a change of this size that is spread over the image."""
        return size * float(np.sqrt(np.square(self.steepest(np.ones((1, *shape)))).mean()))

    def l2_length(self, size: float, shape: Shape) -> float:
        """The ℓ2 length of that change."""
        return self.pixel_change(size, shape) * math.sqrt(math.prod(shape))

    def preset(self, name: str, shape: Shape) -> tuple[float, float] | None:
        """A single attack's usual ε and step."""
        return (ladder[-1], ladder[-1] / 4) if (ladder := self.ladder(shape)) else None

    def applies_to(self, shape: Shape) -> bool:
        """Returns whether the threat is defined for images of this shape."""
        return is_picture(shape[2]) or not self.needs_colour

    def check_shape(self, shape: Shape) -> None:
        if not self.applies_to(shape):
            raise InputError(
                f"the threat {self.name} needs grey or RGB images, and these have {shape[2]} bands"
            )

    def check_epsilon(self, epsilon: float, flag: str) -> None:
        if not 0 < epsilon < math.inf:
            raise InputError(f"{flag}={epsilon:g}: expected a positive number")

    @property
    def symbol(self) -> str:
        return self.name

    @property
    def title(self) -> str:
        """What a report calls it for a reader who has seen no docs."""
        return self.name

    def for_ladder(self, epsilons: Sequence[float]) -> "Threat":
        """Returns the same threat, which names all sizes in one unit that suits these."""
        return self

    def name_epsilon(self, epsilon: float) -> str:
        return f"{epsilon:.6g}"

    def label_strength(self, epsilon: float) -> str:
        """Returns ε with its unit, in a few words that can stand under a picture."""
        return f"size {self.name_epsilon(epsilon)}"

    def name_distance(self, distance: float) -> str:
        """A measured one, to three digits."""
        return f"{distance:.3g}"

    def describe(self, epsilon: float, shape: Shape) -> str:
        """The end of "An attacker may"."""
        return f"make any change up to a size of {epsilon:.4g} in {self.name}"

    def describe_grid(self) -> str | None:
        """A sentence on what is tried, where that is a fixed set of changes."""
        return None

    def describe_rounding(self, ladder: Sequence[float], shape: Shape) -> str | None:
        """A sentence on the values of ε that are finer than an image file."""
        return None


def unblocked(points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Without the parts that lead out of [0, 1]."""
    return gradients * np.where(gradients > 0, points < 1, points > 0)
