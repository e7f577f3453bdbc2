"""Defines the threats that apply an everyday change to an image, such as a blur or a colour cast.

Such a threat has no ball to search. For each strength ε it has a fixed grid of parameters, which
are tried in turn. An image does not show which parameters made it, so every example is kept with
its `Change`, and is verified by making it again.
"""

import contextlib
import json
import math
import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from prgf_tf.core.errors import InputError, brief
from prgf_tf.core.options import as_positive_number, as_whole_number
from prgf_tf.core.shapes import Shape, rows
from prgf_tf.core.threat import GREY_LEVEL, Threat, on_grey_levels
from prgf_tf.core.user_code import describe_error, helpers_fingerprint, is_user_code

# The function that changes an image. It takes the image, the parameters and a random generator.
Apply = Callable[[np.ndarray, Any, np.random.Generator], Any]

# A value may differ by this much when the same change is made again, as on another device.
_REPEAT_TOLERANCE = 1e-4
# The seeds of random changes are drawn below this.
_SEED_RANGE = 2**24

# A change may overshoot [0, 1], and is then clipped. Its result is refused, as probably running
# from 0 to 255, only if its largest value is above this number...
_LARGEST_PLAUSIBLE_VALUE = 8
# ...and also above the clean image's largest value times this one.
_LARGEST_PLAUSIBLE_GAIN = 32

# The signature of a user's function tries so many of the changes at each ε.
_SIGNATURE_CHANGES = 4
# It is rounded to so many decimals, so that the last bits of the images do not matter.
_SIGNATURE_DECIMALS = 4

# Stepped strengths are rounded to so many decimals, so that 3 × 0.05 is recorded as 0.15.
_STRENGTH_DECIMALS = 9
# An ε within this share of a step above a multiple of the step is taken for that multiple.
_STEP_TOLERANCE = 1e-6


class Change(NamedTuple):
    """Holds all that is needed to make one changed image again."""

    strength: float  # in the unit of ε
    parameters: Any  # as `apply` takes them
    record: Any  # the parameters as results store them, in the types of JSON
    seed: int = 0  # of the generator that `apply` gets


class _ChangesOfEpsilon(NamedTuple):
    """Holds a transformation's two grids for one ε, without seeds."""

    exact: list[Change]  # the changes of exactly that strength
    within: list[Change]  # all that a search for the worst case tries, in its order


class Transformation(Threat):
    """Makes a threat from one function that changes an image, such as fog or a colour cast.

    It needs only the model's decisions, so it works on any target.

    Args:
        name: What results and reports call the threat. It may have letters, digits and underscores.
        apply: A function `apply(image, parameters, rng)` that takes one H×W×C float32 array in
            [0, 1], and returns another. The result is clipped to [0, 1] for you. `rng` is a seeded
            NumPy generator, and the same parameters and seed must give the same image.
        grid: A function `grid(epsilon)` that returns the parameters to try at that strength. By
            default the only parameter is ε itself.
        epsilons: The default strengths, which are positive numbers. A larger one is stronger.
        draws: How often a random change is drawn for each of the parameters.
        unit: What reports write after a strength, such as "pixels".

    Example:
        >>> import numpy as np
        >>> import prgf_tf
        >>> exposure = prgf_tf.Transformation(
        ...     "exposure",
        ...     apply=lambda image, stops, rng: image * 2.0**stops,
        ...     grid=lambda epsilon: [-epsilon, epsilon],
        ...     epsilons=[1, 2],
        ...     unit="stops",
        ... )
        >>> grey = np.full((4, 4, 3), 0.25, np.float32)
        >>> changed = exposure.changed_images(grey, exposure.changes_at(1))
        >>> changed.mean(axis=(1, 2, 3)).tolist()
        [0.125, 0.5]
    """

    name = ""
    kind = "grid"
    takes_a_mask = False
    # The largest ε for which the change is defined.
    limit = math.inf

    def __init__(
        self,
        name: str,
        apply: Apply,
        grid: Callable[[Any], Iterable[Any]] | None = None,
        epsilons: Iterable[float] = (),
        draws: int = 1,
        unit: str = "",
    ) -> None:
        _check_argument_types(name, apply, grid, epsilons)
        given_epsilons = list(epsilons)
        # The names and the order of these attributes enter the fingerprint of a user's subclass.
        try:
            self.epsilons = sorted({as_positive_number("epsilons", e) for e in given_epsilons})
            self.draws = as_whole_number("draws", draws, 1)
        except InputError as error:
            reason = str(error).removeprefix("--")  # these are arguments, and not flags
            raise InputError(f"Transformation {name}: {reason}") from None
        self.name = name
        self.apply = apply
        self.grid = grid
        self.unit = str(unit)
        self.is_random = self.draws > 1
        # A function whose strengths were all given as ints gets whole strengths as ints.
        are_ints = all(isinstance(each, int | np.integer) for each in given_epsilons)
        self._has_whole_strengths = bool(given_epsilons) and are_ints
        self._grids: dict[float, _ChangesOfEpsilon] = {}
        self._signatures: dict[tuple[float, Shape], float | None] = {}

    def __repr__(self) -> str:
        return f"Transformation({self.name!r})"

    # Which changes there are.

    def ladder(self, shape: Shape) -> Sequence[float]:
        return self.epsilons

    def epsilons_up_to(self, epsilon: float) -> list[float]:
        """Keeps a user's function to its listed strengths, since it may be undefined in between."""
        if not self.own_code:
            return super().epsilons_up_to(epsilon)
        weaker = [each for each in self.epsilons if each < epsilon]
        return [*weaker, epsilon]

    def parameters_at(self, epsilon: float) -> list[Any]:
        """Returns the parameters of the changes that have exactly this strength."""
        strength = int(epsilon) if self._has_whole_strengths and epsilon % 1 == 0 else epsilon
        if self.grid is None:
            return [strength]
        with self._explaining_errors(f"grid({strength:g})"):
            parameters = list(self.grid(strength))
        if not parameters:
            raise self._input_error(f"grid({strength:g}) is empty")
        return parameters

    def points_within(self, epsilon: float) -> list[tuple[float, Any]]:
        """Returns the strength and parameters of all that a search within ε tries, in its order.

        By default those are the changes at exactly ε. Some built-in threats add weaker ones.
        """
        return self._points_at(epsilon)

    def changes_at(self, epsilon: float, seeds: Sequence[int] = (0,)) -> list[Change]:
        """Returns the changes of exactly this strength, each with all the seeds in turn."""
        return _with_seeds(self._grids_of(epsilon).exact, seeds)

    def changes_within(self, epsilon: float, seeds: Sequence[int] = (0,)) -> list[Change]:
        """Returns the changes of `points_within`, each with all the seeds in turn."""
        return _with_seeds(self._grids_of(epsilon).within, seeds)

    def grid_size(self, epsilon: float) -> int:
        """Returns the number of queries that it takes to try the whole grid of ε on an image."""
        return len(self._grids_of(epsilon).within) * self.draws

    def draw_seeds(self, rng: np.random.Generator) -> list[int]:
        """Returns one image's seeds. All strengths use them, so that their figures are paired."""
        return rng.integers(_SEED_RANGE, size=self.draws).tolist()

    def recorded_change(self, epsilons: Sequence[float], record: Any, seed: int) -> Change | None:
        """Returns the change that a result's recorded parameters stand for, or None if none does.

        It takes the first match in the grids of `epsilons`, which is the weakest since they rise.
        """
        for epsilon in epsilons:
            for change in self._grids_of(epsilon).within:
                if change.record == record:
                    return change._replace(seed=seed)
        return None

    def _points_at(self, epsilon: float) -> list[tuple[float, Any]]:
        return [(epsilon, parameters) for parameters in self.parameters_at(epsilon)]

    def _grids_of(self, epsilon: float) -> _ChangesOfEpsilon:
        if epsilon not in self._grids:
            self._grids[epsilon] = _ChangesOfEpsilon(
                exact=_as_changes(self._points_at(epsilon)),
                within=_as_changes(self.points_within(epsilon)),
            )
        return self._grids[epsilon]

    # Making the changed images.

    def changed_images(self, image: np.ndarray, changes: Sequence[Change]) -> np.ndarray:
        """Returns N×H×W×C images in [0, 1], from one H×W×C image and N changes."""
        return np.stack([self._changed_image(image, change) for change in changes])

    def _changed_image(self, image: np.ndarray, change: Change) -> np.ndarray:
        """Calls `apply` on a copy of the image, and checks and clips its result."""
        call = f"apply, with the parameters {change.record!s:.80},"
        with self._explaining_errors(call), _global_generators_seeded(change.seed):
            rng = np.random.default_rng(change.seed)
            returned = self.apply(image.astype(np.float32), change.parameters, rng)
            result = np.asarray(returned)
        fault = _fault_of_result(result, type(returned), image)
        if fault:
            raise self._input_error(f"{call} returned {fault}")
        return result.astype(np.float32, copy=False).clip(0, 1)

    def require_repeatable(self, image: np.ndarray, change: Change, changed: np.ndarray) -> None:
        """Raises `InputError` unless making the change again gives the `changed` image."""
        if math.isinf(self.measure(changed[None], image, change)[0]):
            raise self._input_error(
                "apply gave two different images for the same parameters and seed. Draw from its "
                "`rng`, or seed the library that it calls from that"
            )

    def require_repeatable_grid(self, epsilon: float) -> None:
        """Raises `InputError` unless `grid` gives the same parameters each time."""
        grids = self._grids_of(epsilon)
        first_records = [change.record for change in grids.exact]
        second_records = [change.record for change in _as_changes(self._points_at(epsilon))]
        if second_records != first_records or len(grids.within) < len(grids.exact):
            raise self._input_error(
                f"grid({epsilon:g}) gave other parameters the second time. Draw random ones in "
                "`apply` from its `rng`, and set `draws`"
            )

    @contextlib.contextmanager
    def _explaining_errors(self, call: str) -> Iterator[None]:
        """Turns an error of the user's function into one that names the threat and the line."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            cause = describe_error(error, self.own_code)
            if cause is None:
                cause = brief(error)
            raise self._input_error(f"{call} failed: {cause}") from error

    def _input_error(self, reason: str) -> InputError:
        return InputError(f"--threat={self.name}: {reason}")

    # What the engine asks of every threat.

    def measure(self, points: np.ndarray, clean: np.ndarray, change: Any) -> np.ndarray:
        """Returns the change's strength for each point that it gives, and infinity for any other.

        A point may be the changed image itself, or that image rounded to 8 bits.
        """
        if change is None:
            return self.size(points - clean)
        errors = rows(np.abs(points - self.changed_images(clean, [change]))).max(axis=1)
        is_rounded = rows(np.abs(points - on_grey_levels(points))).max(axis=1) < _REPEAT_TOLERANCE
        tolerances = _REPEAT_TOLERANCE + np.where(is_rounded, GREY_LEVEL / 2, 0.0)
        return np.where(errors <= tolerances, change.strength, np.inf)

    # A difference of two images does not show its parameters. So to the three methods that work on
    # differences, only the clean image itself is known to be allowed.

    def size(self, changes: np.ndarray) -> np.ndarray:
        return np.where(rows(changes).any(axis=1), np.inf, 0.0)

    def project(self, changes: np.ndarray, epsilon: Any) -> np.ndarray:
        return 0 * changes

    def steepest(self, gradients: np.ndarray) -> np.ndarray:
        return 0 * gradients

    def allows_eight_bit_change(self, epsilon: float) -> bool:
        return True  # its ε is no number of grey levels

    def check_epsilon(self, epsilon: float, flag: str) -> None:
        super().check_epsilon(epsilon, flag)
        if epsilon > self.limit:
            raise InputError(f"{flag}={epsilon:g}: {self.name} takes at most {self.limit:g}")

    @property
    def own_code(self) -> list[Any]:
        return [part for part in (self, self.apply, self.grid) if part and is_user_code(part)]

    def as_record(self, epsilons: Sequence[float], shape: Shape) -> dict[str, Any]:
        """Returns what a report needs of a user's transformation, and what would show an edit."""
        if not self.own_code:
            return {}
        by_name = {self.name_epsilon(epsilon): epsilon for epsilon in epsilons}
        record = {
            "unit": self.unit,
            "draws": self.draws,
            "helpers": self._helpers,
            "points": {name: len(self.changes_at(e)) for name, e in by_name.items()},
            "signatures": {name: self._signature(e, shape) for name, e in by_name.items()},
        }
        return {"transformation": record}

    @cached_property
    def _helpers(self) -> str | None:
        """Gives a hash of the user's other modules that the functions use."""
        return helpers_fingerprint(self.own_code)

    def _signature(self, epsilon: float, shape: Shape) -> float | None:
        if (epsilon, shape) not in self._signatures:
            self._signatures[epsilon, shape] = self._compute_signature(epsilon, shape)
        return self._signatures[epsilon, shape]

    def _compute_signature(self, epsilon: float, shape: Shape) -> float | None:
        """Returns a number that sums up what some changes do to a fixed, random image.

        It shows an edit that the source of `apply` does not, such as one to a library's object. It
        is None if the function fails on that image, since it may need a real photograph.
        """
        rng = np.random.default_rng(0)
        image = rng.random(shape, np.float32)
        changes = evenly_spaced(self.changes_at(epsilon), _SIGNATURE_CHANGES)
        try:
            changed = self.changed_images(image, changes).astype(np.float64)
        except InputError:
            return None
        weights = rng.standard_normal(changed.shape) / math.sqrt(changed.size)
        return round(float((weights * changed).sum()), _SIGNATURE_DECIMALS)

    # The words that reports use.

    @property
    def symbol(self) -> str:
        return self.unit if self.unit else f"the strength of {self.name}"

    def label_strength(self, epsilon: float) -> str:
        return f"{epsilon:g} {self.unit}" if self.unit else f"strength {epsilon:g}"

    def describe(self, epsilon: float, shape: Shape) -> str:
        """Returns words that name the change at exactly ε, such as "a blur of 2 pixels"."""
        return f"{self.name} at {self.label_strength(epsilon)}"

    def describe_grid(self) -> str:
        if self.is_random:
            return f"Each change is drawn {self.draws} times for each image and strength."
        return "Each strength has a fixed list of changes, and all of them are tried."


class SteppedTransformation(Transformation):
    """Describes a built-in change whose only parameter is its signed strength.

    The search rises in even steps up to ε, and so finds the weakest step that fools the target.

    Attributes:
        step: The distance between the strengths that are tried.
        signs: The directions in which each strength is tried, in their order.
    """

    finds_smallest = True
    step: float
    signs: tuple[int, ...] = (1,)

    def parameters_at(self, epsilon: float) -> list[Any]:
        return [(sign * round(epsilon, _STRENGTH_DECIMALS),) for sign in self.signs]

    def points_within(self, epsilon: float) -> list[tuple[float, Any]]:
        """Returns the changes at each multiple of `step` below ε, and then those at ε."""
        steps_to_epsilon = math.ceil(epsilon / self.step - _STEP_TOLERANCE)
        points = []
        for count in range(1, steps_to_epsilon):
            points += self._points_at(round(float(self.step * count), _STRENGTH_DECIMALS))
        return points + self._points_at(epsilon)


def evenly_spaced(changes: Sequence[Change], most: int) -> list[Change]:
    """Returns at most so many of the changes, evenly spaced from the first to the last."""
    count = min(most, len(changes))
    indices = np.linspace(0, len(changes) - 1, count).round().astype(int)
    return [changes[index] for index in indices]


def _check_argument_types(name: Any, apply: Any, grid: Any, epsilons: Any) -> None:
    """Raises `InputError` if the arguments of `Transformation` are of the wrong kinds."""
    if not isinstance(name, str):
        raise InputError(f"Transformation: its name comes first and is text, not {name!r}")
    if not callable(apply) or not (grid is None or callable(grid)):
        raise InputError(f"Transformation {name}: `apply` and `grid` must be functions")
    if isinstance(epsilons, str) or not isinstance(epsilons, Iterable):
        raise InputError(f"Transformation {name}: `epsilons` must be a list of numbers")


def _with_seeds(changes: Sequence[Change], seeds: Sequence[int]) -> list[Change]:
    return [change._replace(seed=seed) for change in changes for seed in seeds]


def _as_changes(points: Sequence[tuple[float, Any]]) -> list[Change]:
    """Turns pairs of a strength and parameters into changes, with the records that results store.

    Parameters that JSON cannot hold, such as a function, are recorded by their place in the grid.
    """
    changes = []
    for index, (strength, parameters) in enumerate(points):
        try:
            text = json.dumps(parameters, default=lambda array: array.tolist(), allow_nan=False)
            record = json.loads(text)
        except (AttributeError, TypeError, ValueError):
            record = f"grid({strength:g})[{index}]"
        changes.append(Change(strength, parameters, record))
    return changes


def _fault_of_result(result: np.ndarray, returned_type: type, image: np.ndarray) -> str | None:
    """Returns what is wrong with a result of `apply`, as the words after "returned", or None."""
    if result.dtype.kind not in "biuf":  # booleans, integers and floats
        return f"a {returned_type.__name__}, and no array of real numbers"
    if result.shape != image.shape:
        return f"the shape {result.shape} for an image of {image.shape}; the two must be the same"
    if not np.isfinite(result).all():
        return "NaN or infinite values"
    if result.dtype.kind == "f":
        largest_plausible = max(_LARGEST_PLAUSIBLE_VALUE, _LARGEST_PLAUSIBLE_GAIN * image.max())
    else:
        largest_plausible = 1
    if result.max() > largest_plausible:
        return (
            f"{result.dtype} values up to {result.max():.3g}, where images run from 0 to 1. "
            "Divide values from 0 to 255 by 255, or clip them yourself if they are meant"
        )
    return None


@contextlib.contextmanager
def _global_generators_seeded(seed: int) -> Iterator[None]:
    """Seeds the global generators within the block, since many image libraries draw from those."""
    numpy_state = np.random.get_state()
    python_state = random.getstate()
    np.random.seed(seed)
    random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)
