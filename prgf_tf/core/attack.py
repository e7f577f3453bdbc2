"""Defines `Attack`, which pairs an attack's generator with what the engine must know to run it.

The built-in attacks and the user's own are described by this same class.
"""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from operator import add
from typing import TYPE_CHECKING, Any, Literal

from prgf_tf.core.errors import InputError
from prgf_tf.core.options import set_fields
from prgf_tf.core.user_code import fingerprint

if TYPE_CHECKING:  # it imports NumPy
    from prgf_tf.core.threat import Threat

_CHOICES_BY_FIELD = {
    "sees": ("scores", "labels", "gradients"),
    "surrogates": ("never", "optional", "needed"),
}


@dataclass(frozen=True, kw_only=True)
class Steps:
    """Describes how an attack uses the step size and the probes of the PRGF paper.

    A *preset* is a named set of default settings, such as "imagenet" or "cifar10".

    Attributes:
        probes: Whether it takes finite differences of length σ.
        fewest_queries: A function from `samples_per_draw`, the number of random directions in a
            step, to the fewest queries that the step can cost. The default adds one query for the
            new point. It is a `partial` because a lambda cannot be pickled.
        fewest_samples: The smallest `samples_per_draw` that it can work with.
        takes_dataprior: Whether it can use the data-dependent prior.
        step_size: Its own step sizes in units of ε, by the names of the preset and the threat.
            Where there is no entry, the preset's value holds.
        sigma: Its own values of σ, under the same keys. Each is a probe's RMS change of a pixel, as
            a share of the change that a perturbation of size ε makes.
    """

    probes: bool = True
    fewest_queries: Callable[[int], int] = partial(add, 1)
    fewest_samples: int = 1
    takes_dataprior: bool = False
    step_size: Mapping[tuple[str, str], float] = field(default_factory=dict)
    sigma: Mapping[tuple[str, str], float] = field(default_factory=dict)


@dataclass(frozen=True)
class Attack:
    """Describes an attack: a generator function for one image, together with what it needs.

    Where the defaults below fit, you can pass the bare function wherever an attack is expected.

    Args:
        run: The generator function. It takes a `Problem`, yields requests such as `Query`, and
            receives their answers. It is closed at the first success, or when a request no longer
            fits in the budget.
        name: What results and tables call the attack. By default that is the function's name.
        sees: "scores", or "labels" for an attack that uses `QueryLabel` alone. Only built-in
            attacks see "gradients".
        threats: The threats that it supports, each by its name or by its kind, such as "ball". By
            default it supports all but the everyday changes, such as `spatial` and `blur`.
        surrogates: Whether it uses surrogate models: "never", "optional" or "needed".
        memory: How many arrays of an image's size it keeps from one request to the next, by
            default 100. The fewer it keeps, the more images share a batch.
        revision: A value that must change whenever the attack's results would. By default it is a
            hash of the code.
        title: What reports call the attack. By default that is `name`.
        parts: The names of the parts that `--without` can switch off.
        keeps_best: Whether a failed attack's result is the best point that it has met, rather than
            the last.
        loss: The loss of the attack's own paper, "ce" or "cw", where it is not the preset's.
        targeted_loss: The loss for a targeted attack, where its authors use another one there.
        steps: How a built-in attack uses the step size and the probes, if it does.

    Example:
        >>> import numpy as np
        >>> import prgf_tf
        >>> def darken(problem):
        ...     point = problem.project(problem.image - problem.epsilon)
        ...     yield prgf_tf.QueryLabel(point[None])
        >>> method = prgf_tf.Attack(darken, sees="labels", threats=["linf"])
        >>> def dark_or_bright(images):
        ...     brightness = np.mean(images, axis=(1, 2, 3))
        ...     return np.stack([0.5 - brightness, brightness - 0.5], axis=1)
        >>> images = np.full((1, 8, 8, 3), 0.55, np.float32)
        >>> run = prgf_tf.attack(
        ...     dark_or_bright, images, method=method, norm="linf", epsilon=0.1, checks=False
        ... )
        >>> run.results[0].status, run.results[0].queries
        ('success', 1)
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
    parts: tuple[str, ...] = ()
    keeps_best: bool = True
    loss: str | None = None
    targeted_loss: str | None = None
    steps: Steps | None = None

    def __post_init__(self) -> None:
        if not callable(self.run):
            raise InputError(f"a {type(self.run).__name__} is no attack; give a generator function")
        self._fill_defaults()
        self._check_fields()

    @property
    def probes(self) -> bool:
        """Tells whether the attack takes finite differences of length σ."""
        return self.steps is not None and self.steps.probes

    def supports(self, threat: "Threat") -> bool:
        """Returns whether the attack is defined for a threat, by the threat's name or its kind."""
        if self.threats is None:
            return not threat.is_everyday
        return threat.name in self.threats or threat.kind in self.threats

    def _fill_defaults(self) -> None:
        if not self.name:
            function = getattr(self.run, "func", self.run)  # unwraps a `functools.partial`
            set_fields(self, name=getattr(function, "__name__", type(function).__name__))
        if not self.title:
            set_fields(self, title=self.name)
        if not self.revision:
            set_fields(self, revision=fingerprint(self.run))

    def _check_fields(self) -> None:
        if self.memory is not None and not (isinstance(self.memory, int) and self.memory > 0):
            raise InputError(f"attack {self.name}: memory={self.memory!r}; expected 1 or more")
        for key, choices in _CHOICES_BY_FIELD.items():
            value = getattr(self, key)
            if value not in choices:
                expected = " or ".join(choices)
                raise InputError(f"attack {self.name}: {key}={value!r}; expected {expected}")
