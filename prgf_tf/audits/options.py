"""What an audit is asked to do, and the ladder of ε that follows from it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from prgf_tf.attacks.catalogue import serving
from prgf_tf.core.attack import Attack
from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import Shape
from prgf_tf.core.threat import Threat, fits_a_file
from prgf_tf.core.values import positive, set_fields, whole
from prgf_tf.scenario import Scenario
from prgf_tf.settings import AttackLike, Settings, attack_from

_SECOND_SHARE = 0.1  # of the black-box budget
_BY_SCORES = "prgf_plus", "prgf_sparse", "square", "sparse_rs"
_BY_LABELS = "prgf_label", "rays"  # HopSkipJump would not finish its first step
SAMPLES = "random", "first"
BLACK_BOX, WHITE_BOX = TRACKS = "black_box", "white_box"


@dataclass(frozen=True, kw_only=True)
class AuditOptions(Scenario):
    """Each field but `added_epsilons` is the flag of the same name."""

    norm: str = "linf"
    epsilons: Sequence[float] | None = None
    max_queries: int = 1000
    white_box: bool = True
    black_box: bool = True
    attacks: Sequence[AttackLike] | None = None
    seed: int = 0
    sample: str = "random"
    added_epsilons: Sequence[float] = ()  # those that a gate names, and `epsilons` lacks

    def __post_init__(self) -> None:
        super().__post_init__()
        set_fields(self, max_queries=whole("max_queries", self.max_queries, 1))
        set_fields(self, seed=whole("seed", self.seed, 0))
        if self.sample not in SAMPLES:
            raise InputError(f"--sample={self.sample}: expected {' or '.join(SAMPLES)}")
        for attack in self.added_attacks:
            self.settings_for(attack, None, self.max_queries)  # it refuses what does not fit
        if not (self.white_box or self.has_black_box):
            raise InputError("--noblack_box and --nowhite_box together leave no attack")
        if self.epsilons is not None:
            set_fields(self, epsilons=_rising(self.epsilons, self.chosen_threat))
            self._usable(self.epsilons, self.quantize)

    @cached_property
    def added_attacks(self) -> list[Attack]:
        return attacks_from(self.attacks)

    @property
    def has_black_box(self) -> bool:
        return self.black_box or bool(self.added_attacks)

    @property
    def sample_seed(self) -> int | None:
        return self.seed if self.sample == "random" else None

    @property
    def stated_epsilon(self) -> float | None:
        return self.epsilons[-1] if self.epsilons else None

    def settings_for(
        self, attack: Attack, epsilon: float | None, budget: int, **more: Any
    ) -> Settings:
        shared = {each.name: getattr(self, each.name) for each in fields(Scenario)}
        return Settings(
            method=attack, epsilon=epsilon, max_queries=budget, seed=self.seed, **shared, **more
        )

    def serving(self, *names: str) -> list[Attack]:
        return serving(self.chosen_threat, *names)

    def budgets(self, labels_only: bool = False) -> dict[str, int]:
        """The black-box attacks in their order, each with its queries for an image and ε."""
        usual = _BY_LABELS if labels_only else _BY_SCORES
        ours = self.serving(*usual) or self.serving(*["rgf"] * (not labels_only))
        rest = int(_SECOND_SHARE * self.max_queries) * (len(ours) > 1)
        shares = zip(ours * self.black_box, (self.max_queries - rest, rest), strict=False)
        added = {attack.name: self.max_queries for attack in self.added_attacks}
        return {attack.name: budget for attack, budget in shares if budget} | added

    def ladder(self, shape: Shape, quantize: bool) -> list[float]:
        """Rising."""
        if not (rungs := self.epsilons or sorted(self.chosen_threat.ladder(shape))):
            raise InputError(f"--epsilons is needed, since the threat {self.norm} has no ladder")
        return sorted([*self._usable(rungs, quantize), *self.added_epsilons])

    @property
    def variant(self) -> str:
        """A suffix for work that depends on the whole ladder. It is empty unless a gate adds ε."""
        names = (self.chosen_threat.name_epsilon(each) for each in self.added_epsilons)
        return "".join(f"+{name.replace('/', '_')}" for name in names)

    def _usable(self, rungs: Sequence[float], quantize: bool) -> list[float]:
        usable = [float(e) for e in rungs if not quantize or fits_a_file(e)]
        if not usable or (self.epsilons and len(usable) < len(rungs)):
            raise InputError(
                f"--epsilons: {self.chosen_threat.name_epsilon(rungs[0])} is less than one grey "
                "level (1/255), so no other 8-bit image lies within it"
            )
        return usable


def attacks_from(given: Any) -> list[Attack]:
    given = given if isinstance(given, list | tuple) else [given] if given else []
    attacks = [attack_from(each, "attacks") for each in given]
    if len({attack.name for attack in attacks}) < len(attacks):
        raise InputError("--attacks: two of them have the same name")
    if any(attack.sees == "gradients" for attack in attacks):
        raise InputError("--attacks: an attack sees scores or labels")
    return attacks


def _rising(epsilons: Any, threat: Threat) -> tuple[float, ...]:
    given = epsilons.split(",") if isinstance(epsilons, str) else epsilons
    values = [positive("epsilons", e) for e in (given if isinstance(given, Iterable) else [given])]
    if not values:
        raise InputError("--epsilons is empty")
    for epsilon in values:
        threat.check_epsilon(epsilon, "--epsilons")
    return tuple(sorted({threat.name_epsilon(e): e for e in values}.values()))
