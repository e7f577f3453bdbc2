"""What an audit is asked to do, and the ladder of ε that follows from it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

from prgf_tf.core.errors import InputError
from prgf_tf.core.threat import Threat, fits_a_file
from prgf_tf.core.threats import THREATS
from prgf_tf.methods import METHODS
from prgf_tf.settings import Plan, Settings

_SECOND_SHARE = 0.1  # of the black-box budget
LAST_RESORT = "prgf_label"  # for an image whose scores do not respond
SAMPLES = "random", "first"
BLACK_BOX, WHITE_BOX = TRACKS = "black_box", "white_box"


@dataclass(frozen=True, kw_only=True)
class StageSettings(Settings):
    """One black-box attack at one ε."""

    is_for_audit: ClassVar[bool] = True


@dataclass(frozen=True, kw_only=True)
class AuditOptions:
    """Each field is the flag of the same name."""

    norm: str = "linf"
    epsilons: Sequence[float] | None = None
    max_queries: int = 1000
    white_box: bool = True
    black_box: bool = True
    quantize: bool = False
    seed: int = 0
    reject_class: int | None = None
    labels_only: bool = False
    sample: str = "random"

    def __post_init__(self) -> None:
        object.__setattr__(self, "norm", self.stage("square", None, self.max_queries).norm)
        if self.sample not in SAMPLES:
            raise InputError(f"--sample={self.sample}: expected {' or '.join(SAMPLES)}")
        if not (self.white_box or self.black_box):
            raise InputError("--noblack_box and --nowhite_box together leave no attack")
        if self.epsilons is not None:
            object.__setattr__(self, "epsilons", _rising(self.epsilons, self.threat))
            self._usable(self.epsilons, self.quantize)

    @property
    def threat(self) -> Threat:
        return THREATS[self.norm]

    @property
    def sample_seed(self) -> int | None:
        return self.seed if self.sample == "random" else None

    def stage(self, method: str, epsilon: float | None, budget: int) -> StageSettings:
        return StageSettings(
            method=method, epsilon=epsilon, max_queries=budget, **self.for_every_stage()
        )

    def for_every_stage(self) -> dict[str, Any]:
        keys = "norm", "quantize", "seed", "reject_class", "labels_only"
        return {key: getattr(self, key) for key in keys}

    def budgets(self, labels_only: bool = False) -> dict[str, int]:
        """The black-box attacks in their order, each with its queries for an image and ε."""
        first, second = ("prgf_label", "rays") if labels_only else ("prgf_plus", "square")
        # HopSkipJump would not finish its first step.
        rest = int(_SECOND_SHARE * self.max_queries) * (self.norm in METHODS[second].norms)
        return {first: self.max_queries - rest} | ({second: rest} if rest else {})

    def for_checks(self) -> StageSettings:
        largest = self.epsilons[-1] if self.epsilons else None
        return self.stage("prgf_plus", largest, self.max_queries)

    def ladder(self, plan: Plan) -> list[float]:
        """Rising."""
        return self._usable(self.epsilons or self.threat.ladder(plan.shape), plan.quantize)

    def _usable(self, rungs: Sequence[float], quantize: bool) -> list[float]:
        usable = [e for e in rungs if not quantize or fits_a_file(e)]
        if self.epsilons and len(usable) < len(rungs):
            raise InputError(
                f"--epsilons: {self.threat.name_epsilon(rungs[0])} is less than one grey level "
                "(1/255), so no other 8-bit image lies within it"
            )
        return usable


def _rising(epsilons: Any, threat: Threat) -> tuple[float, ...]:
    given: list[Any] = list(epsilons) if isinstance(epsilons, Iterable) else [epsilons]
    if not given:
        raise InputError("--epsilons is empty")
    for epsilon in given:
        if not (isinstance(epsilon, Real) and 0 < float(epsilon) < math.inf):
            raise InputError(f"--epsilons={epsilons}: expected positive numbers")
        threat.check_epsilon(float(epsilon), "--epsilons")
    return tuple(sorted({threat.name_epsilon(e): float(e) for e in given}.values()))
