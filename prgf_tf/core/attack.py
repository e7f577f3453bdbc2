"""An attack, and what it needs."""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from operator import add
from typing import TYPE_CHECKING, Any, Literal

from prgf_tf.core.errors import InputError
from prgf_tf.core.user_code import fingerprint

if TYPE_CHECKING:  # it imports NumPy
    from prgf_tf.core.threat import Threat


@dataclass(frozen=True, kw_only=True)
class Steps:
    """How an attack uses the paper's step size and probes."""

    probes: bool = True  # it takes finite differences of length σ
    fewest_queries: Callable[[int], int] = partial(add, 1)  # in a step, by the samples a draw
    fewest_samples: int = 1
    takes_dataprior: bool = False
    # In units of ε, by (preset, threat). Where there is no entry, the preset's value holds.
    step_size: Mapping[tuple[str, str], float] = field(default_factory=dict)
    sigma: Mapping[tuple[str, str], float] = field(default_factory=dict)


@dataclass(frozen=True)
class Attack:
    """A generator for one image, with what it needs. Where the defaults do, the function alone
    serves too.

    `run` takes a `Problem`, yields requests such as `Query`, and receives their answers. It is
    closed at the first success, or when a request no longer fits in the budget.

    - `name` is how results and tables call it. By default that is the function's name.
    - `sees` is "scores", or "labels" for an attack that asks by `QueryLabel` alone.
    - `threats` names those that it serves. By default that is any but the everyday changes,
      such as `spatial` and `blur`.
    - `surrogates` is "never", "optional" or "needed".
    - `memory` is how many arrays of an image's size it keeps from one request to the next, by
      default 100. The fewer, the more images share its batches.
    - `revision` must change whenever its results would. By default it is a hash of the code.
    """

    run: Callable[[Any], Generator[Any, Any, Any]]
    _: KW_ONLY
    name: str = ""
    sees: Literal["scores", "labels", "gradients"] = "scores"
    threats: Sequence[str] | None = None
    surrogates: Literal["never", "optional", "needed"] = "never"
    memory: int | None = None
    revision: int | str = ""
    title: str = ""
    parts: tuple[str, ...] = ()  # what `--without` can switch off
    keeps_best: bool = True  # its result is the best point that it has met, and not the last
    loss: str | None = None  # that of its own paper, where it is not the preset's
    targeted_loss: str | None = None  # where its authors take another for a targeted attack
    steps: Steps | None = None

    def __post_init__(self) -> None:
        if not callable(self.run):
            raise InputError(f"a {type(self.run).__name__} is no attack; give a generator function")
        function = getattr(self.run, "func", self.run)
        name = self.name or getattr(function, "__name__", type(function).__name__)
        filled = {"name": name, "title": self.title or name}
        for key, value in (filled | {"revision": self.revision or fingerprint(self.run)}).items():
            object.__setattr__(self, key, value)
        if self.memory is not None and not (isinstance(self.memory, int) and self.memory > 0):
            raise InputError(f"attack {name}: memory={self.memory!r}; expected 1 or more")
        for key, choices in _CHOICES.items():
            if (value := getattr(self, key)) not in choices:
                raise InputError(f"attack {name}: {key}={value!r}; expected {' or '.join(choices)}")

    @property
    def probes(self) -> bool:
        return bool(self.steps and self.steps.probes)

    def serves(self, threat: "Threat") -> bool:
        if self.threats is None:
            return not threat.is_everyday
        return threat.name in self.threats or threat.kind in self.threats


_CHOICES = {
    "sees": ("scores", "labels", "gradients"),
    "surrogates": ("never", "optional", "needed"),
}
