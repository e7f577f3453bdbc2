"""Threats that apply an everyday change to an image, with parameters from a grid."""

import contextlib
import json
import math
import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from prgf_tf.core.errors import InputError, brief
from prgf_tf.core.shapes import Shape, rows
from prgf_tf.core.threat import GREY_LEVEL, Threat, on_grey_levels
from prgf_tf.core.user_code import describe_error, helpers_fingerprint, is_users
from prgf_tf.core.values import positive, whole

Apply = Callable[[np.ndarray, Any, np.random.Generator], Any]

_SAME = 1e-4  # by how much a value may differ on another device
_SEEDS = 2**24
# A change may overshoot [0, 1] and is then clipped. A result is taken to run from 0 to 255 if its
# largest value is above the first number, and above the clean image's times the second.
_LARGEST_VALUE, _LARGEST_GAIN = 8, 32
_SIGNATURE_CHANGES = 4


class Change(NamedTuple):
    """All that is needed to make one changed image again."""

    strength: float  # in the unit of ε
    parameters: Any  # as `apply` takes them
    record: Any  # the parameters as results hold them, in the types of JSON
    seed: int = 0


class Transformation(Threat):
    """A threat made from one function that changes an image, such as fog or a colour cast.

    - `name` is how results and reports call it. It may have letters, digits and underscores.
    - `apply(image, parameters, rng)` takes one H×W×C float32 array in [0, 1], and returns another.
      The result is clipped to [0, 1] for you. `rng` is a seeded NumPy generator, and the same
      parameters and seed must give the same image.
    - `grid(epsilon)` returns the parameters to try at that strength. By default that is ε alone.
    - `epsilons` are the usual strengths, which are positive numbers. A larger one is stronger.
    - `draws` is how often a random change is drawn for each of the parameters.
    - `unit` is what reports write after a strength, such as "pixels".

    It needs only the model's decisions, so it works on any target.
    """

    name = ""
    kind, takes_a_mask = "grid", False
    limit = math.inf  # of ε

    def __init__(
        self,
        name: str,
        apply: Apply,
        grid: Callable[[Any], Iterable[Any]] | None = None,
        epsilons: Iterable[float] = (),
        draws: int = 1,
        unit: str = "",
    ) -> None:
        if not isinstance(name, str):
            raise InputError(f"Transformation: its name comes first and is text, not {name!r}")
        if not callable(apply) or not (grid is None or callable(grid)):
            raise InputError(f"Transformation {name}: `apply` and `grid` must be functions")
        if isinstance(epsilons, str) or not isinstance(epsilons, Iterable):
            raise InputError(f"Transformation {name}: `epsilons` must be a list of numbers")
        given = list(epsilons)
        try:
            self.epsilons = sorted({positive("epsilons", each) for each in given})
            self.draws = whole("draws", draws, 1)
        except InputError as error:
            raise InputError(f"Transformation {name}: {str(error).removeprefix('--')}") from None
        self.name, self.apply, self.grid, self.unit = name, apply, grid, str(unit)
        self.is_random = self.draws > 1
        self._has_whole_strengths = bool(given) and all(
            isinstance(each, int | np.integer) for each in given
        )
        self._grids: dict[float, tuple[list[Change], list[Change]]] = {}
        self._signatures: dict[tuple[float, Shape], float | None] = {}

    def __repr__(self) -> str:
        return f"Transformation({self.name!r})"

    # Which changes there are.

    def ladder(self, shape: Shape) -> Sequence[float]:
        return self.epsilons

    def rungs_up_to(self, epsilon: float) -> list[float]:
        """A function that lists its strengths may not be defined between them."""
        if not self.own_code:
            return super().rungs_up_to(epsilon)
        return [*(each for each in self.epsilons if each < epsilon), epsilon]

    def parameters_at(self, epsilon: float) -> list[Any]:
        """Returns the parameters of the changes that have exactly this strength."""
        strength = int(epsilon) if self._has_whole_strengths and epsilon % 1 == 0 else epsilon
        if self.grid is None:
            return [strength]
        with self._explaining(f"grid({strength:g})"):
            parameters = list(self.grid(strength))
        if not parameters:
            raise self._refusal(f"grid({strength:g}) is empty")
        return parameters

    def points_within(self, epsilon: float) -> list[tuple[float, Any]]:
        """Returns the strength and parameters of all that a search within ε tries, in its order.

        A built-in threat adds weaker changes to those at exactly ε.
        """
        return [(epsilon, parameters) for parameters in self.parameters_at(epsilon)]

    def changes_at(self, epsilon: float, seeds: Sequence[int] = (0,)) -> list[Change]:
        """Returns the changes of exactly this strength, each with all the seeds in turn."""
        return _seeded(self._grids_of(epsilon)[0], seeds)

    def changes_within(self, epsilon: float, seeds: Sequence[int] = (0,)) -> list[Change]:
        """Returns the changes of `points_within`, each with all the seeds in turn."""
        return _seeded(self._grids_of(epsilon)[1], seeds)

    def grid_size(self, epsilon: float) -> int:
        """Returns the number of queries that an image needs to withstand the grid of ε."""
        return len(self._grids_of(epsilon)[1]) * self.draws

    def draw_seeds(self, rng: np.random.Generator) -> list[int]:
        """Returns one image's seeds. They serve every strength, so that its figures are paired."""
        return rng.integers(_SEEDS, size=self.draws).tolist()

    def recorded_change(self, ladder: Sequence[float], record: Any, seed: int) -> Change | None:
        """Returns the weakest change of the ladder's grids that a result's parameters stand for."""
        known = (change for epsilon in ladder for change in self._grids_of(epsilon)[1])
        return next((each._replace(seed=seed) for each in known if each.record == record), None)

    def _grids_of(self, epsilon: float) -> tuple[list[Change], list[Change]]:
        if epsilon not in self._grids:
            exact = [(epsilon, parameters) for parameters in self.parameters_at(epsilon)]
            self._grids[epsilon] = _as_changes(exact), _as_changes(self.points_within(epsilon))
        return self._grids[epsilon]

    # Making the changed images.

    def changed_images(self, image: np.ndarray, changes: Sequence[Change]) -> np.ndarray:
        """Returns N×H×W×C images in [0, 1], from one H×W×C image and N changes."""
        return np.stack([self._changed_image(image, change) for change in changes])

    def _changed_image(self, image: np.ndarray, change: Change) -> np.ndarray:
        call = f"apply, with the parameters {change.record!s:.80},"
        with self._explaining(call), _global_generators_seeded(change.seed):
            rng = np.random.default_rng(change.seed)
            returned = self.apply(image.astype(np.float32), change.parameters, rng)
            result = np.asarray(returned)
        if fault := _fault_of(result, type(returned), image):
            raise self._refusal(f"{call} returned {fault}")
        return result.astype(np.float32, copy=False).clip(0, 1)

    def require_repeatable(self, image: np.ndarray, change: Change, changed: np.ndarray) -> None:
        """Raises an error unless making the change again gives the `changed` image."""
        if math.isinf(self.measure(changed[None], image, change)[0]):
            raise self._refusal(
                "apply gave two different images for the same parameters and seed. Draw from its "
                "`rng`, or seed the library that it calls from that"
            )

    def require_repeatable_grid(self, epsilon: float) -> None:
        """Raises an error unless `grid` gives the same parameters each time."""
        exact, within = self._grids_of(epsilon)
        again = _as_changes([(epsilon, each) for each in self.parameters_at(epsilon)])
        has_same_exact = [each.record for each in again] == [each.record for each in exact]
        if not has_same_exact or len(within) < len(exact):
            raise self._refusal(
                f"grid({epsilon:g}) gave other parameters the second time. Draw random ones in "
                "`apply` from its `rng`, and set `draws`"
            )

    @contextlib.contextmanager
    def _explaining(self, call: str) -> Iterator[None]:
        """Turns an error of the user's function into one that names the threat and the line."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            cause = describe_error(error, self.own_code) or brief(error)
            raise self._refusal(f"{call} failed: {cause}") from error

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"--threat={self.name}: {reason}")

    # What the engine asks of every threat.

    def measure(self, points: np.ndarray, clean: np.ndarray, change: Any) -> np.ndarray:
        """Returns the change's strength for a point that it gives, also rounded to 8 bits."""
        if change is None:
            return self.size(points - clean)
        errors = rows(np.abs(points - self.changed_images(clean, [change]))).max(axis=1)
        is_rounded = rows(np.abs(points - on_grey_levels(points))).max(axis=1) < _SAME
        is_same = errors <= _SAME + is_rounded * GREY_LEVEL / 2
        return np.where(is_same, change.strength, np.inf)

    def size(self, changes: np.ndarray) -> np.ndarray:
        """Without its parameters, no change is known to be allowed."""
        return np.where(rows(changes).any(axis=1), np.inf, 0.0)

    def project(self, changes: np.ndarray, epsilon: Any) -> np.ndarray:
        return 0 * changes

    def steepest(self, gradients: np.ndarray) -> np.ndarray:
        return 0 * gradients

    def fits_a_file(self, epsilon: float) -> bool:
        return True  # its ε is no number of grey levels

    def check_epsilon(self, epsilon: float, flag: str) -> None:
        super().check_epsilon(epsilon, flag)
        if epsilon > self.limit:
            raise InputError(f"{flag}={epsilon:g}: {self.name} takes at most {self.limit:g}")

    @property
    def own_code(self) -> list[Any]:
        return [each for each in (self, self.apply, self.grid) if each and is_users(each)]

    def as_record(self, epsilons: Sequence[float], shape: Shape) -> dict[str, Any]:
        if not self.own_code:
            return {}
        by_epsilon = {self.name_epsilon(epsilon): epsilon for epsilon in epsilons}
        record = {
            "unit": self.unit,
            "draws": self.draws,
            "helpers": self._helpers,
            "points": {name: len(self.changes_at(e)) for name, e in by_epsilon.items()},
            "signatures": {name: self._signature(e, shape) for name, e in by_epsilon.items()},
        }
        return {"transformation": record}

    @cached_property
    def _helpers(self) -> str | None:
        return helpers_fingerprint(self.own_code)

    def _signature(self, epsilon: float, shape: Shape) -> float | None:
        """Returns a number that sums up what some changes do to a fixed, artificial image.

        It shows an edit that the source of `apply` does not, as to an object of a library.
        """
        if (epsilon, shape) not in self._signatures:
            rng, signature = np.random.default_rng(0), None
            image = rng.random(shape, np.float32)
            changes = spread_over(self.changes_at(epsilon), _SIGNATURE_CHANGES)
            with contextlib.suppress(InputError):  # a function may need a real photograph
                changed = self.changed_images(image, changes).astype(np.float64)
                weights = rng.standard_normal(changed.shape) / math.sqrt(changed.size)
                signature = round(float((weights * changed).sum()), 4)
            self._signatures[epsilon, shape] = signature
        return self._signatures[epsilon, shape]

    # How reports speak of it.

    @property
    def symbol(self) -> str:
        return self.unit or f"the strength of {self.name}"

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
    """A built-in change with one number, whose search rises in steps up to ε."""

    finds_smallest = True
    step: float
    signs: tuple[int, ...] = (1,)

    def parameters_at(self, epsilon: float) -> list[Any]:
        return [(sign * round(epsilon, 9),) for sign in self.signs]

    def points_within(self, epsilon: float) -> list[tuple[float, Any]]:
        steps = range(1, math.ceil(epsilon / self.step - 1e-6))
        strengths = [*(round(float(self.step * count), 9) for count in steps), epsilon]
        return [(each, parameters) for each in strengths for parameters in self.parameters_at(each)]


def spread_over(changes: Sequence[Change], most: int) -> list[Change]:
    """Returns at most so many of the changes, evenly spaced from the first to the last."""
    places = np.linspace(0, len(changes) - 1, min(most, len(changes))).round().astype(int)
    return [changes[place] for place in places]


def _seeded(changes: Sequence[Change], seeds: Sequence[int]) -> list[Change]:
    return [change._replace(seed=seed) for change in changes for seed in seeds]


def _as_changes(points: Sequence[tuple[float, Any]]) -> list[Change]:
    changes = []
    for number, (strength, parameters) in enumerate(points):
        try:
            text = json.dumps(parameters, default=lambda array: array.tolist(), allow_nan=False)
            record = json.loads(text)
        except (AttributeError, TypeError, ValueError):  # such as a function or a library's object
            record = f"grid({strength:g})[{number}]"
        changes.append(Change(strength, parameters, record))
    return changes


def _fault_of(result: np.ndarray, returned: type, image: np.ndarray) -> str | None:
    """Returns what is wrong with the result of `apply`, as the end of "It returned"."""
    if result.dtype.kind not in "biuf":
        return f"a {returned.__name__}, and no array of real numbers"
    if result.shape != image.shape:
        return f"the shape {result.shape} for an image of {image.shape}; the two must be the same"
    if not np.isfinite(result).all():
        return "NaN or infinite values"
    largest = max(_LARGEST_VALUE, _LARGEST_GAIN * image.max()) if result.dtype.kind == "f" else 1
    if result.max() > largest:
        return (
            f"{result.dtype} values up to {result.max():.3g}, where images run from 0 to 1. "
            "Divide values from 0 to 255 by 255, or clip them yourself if they are meant"
        )
    return None


@contextlib.contextmanager
def _global_generators_seeded(seed: int) -> Iterator[None]:
    """Seeds the global generators for a while, since many image libraries draw from those."""
    of_numpy, of_python = np.random.get_state(), random.getstate()
    np.random.seed(seed)
    random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(of_numpy)
        random.setstate(of_python)
