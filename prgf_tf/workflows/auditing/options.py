"""What an audit is asked to do, and the ladder of ε that follows from it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

from prgf_tf.attacks.catalogue import attacks_supporting
from prgf_tf.core.attack import Attack
from prgf_tf.core.clock import Clock, Duration, started_clock
from prgf_tf.core.errors import InputError
from prgf_tf.core.options import (
    ATTACK,
    GATES,
    INPUTS,
    RUNNING,
    THREAT,
    as_positive_number,
    option,
    set_fields,
)
from prgf_tf.core.shapes import Shape
from prgf_tf.core.threat import Threat
from prgf_tf.core.threats import ALL, GROUPS, IMAGENET_C, THREATS
from prgf_tf.engine.scenario import Scenario
from prgf_tf.engine.settings import AttackLike, Settings, attack_from
from prgf_tf.results.audit.gates import GATE_FLAGS, Gate

_SECOND_SHARE = 0.1  # of the black-box budget
_BY_SCORES = "prgf_plus", "prgf_sparse", "square", "sparse_rs"
_BY_LABELS = "prgf_label", "rays"  # HopSkipJump would not finish its first step


@dataclass(frozen=True, kw_only=True)
class AuditOptions(Scenario):
    """What an audit measures. With `threats`, `for_each_threat` gives the options of each audit."""

    norm: str = option("linf", THREAT, "Another spelling of --threat.")
    threats: Sequence[Threat | str] | str | None = option(
        None,
        THREAT,
        "A profile: `all`, `imagenet_c` or several threats, with an audit each and one report. "
        "They share the --time_limit.",
    )
    epsilons: Sequence[float] | None = option(
        None, THREAT, "The ladder, such as 2/255,8/255. By the threat and the image size."
    )
    sample: str | None = option(
        None,
        INPUTS,
        "Which images of a larger input are taken: by default random ones with the classes in "
        "proportion, or the first in sorted order. A folder that was begun keeps its own.",
        choices=("random", "first"),
    )
    max_queries: int = option(
        1000, ATTACK, "The black-box budget for each image and epsilon.", lowest=1
    )
    white_box: bool = option(
        True, ATTACK, "Also attacks with the target's gradient (--nowhite_box)."
    )
    black_box: bool = option(True, ATTACK, "Also attacks by the scores alone (--noblack_box).")
    twin: Any = option(
        None, ATTACK, "A smooth model like the target, whose gradient can stand in for it."
    )
    attacks: Sequence[AttackLike] | None = option(
        None, ATTACK, "More black-box attacks: names, or python:MODULE:NAME for your own."
    )
    seed: int = option(0, ATTACK, "The seed of every image's random stream.", lowest=0)
    time_limit: Duration | Clock | None = option(
        None,
        RUNNING,
        "Ends the audit after such a time as 90s, 10m or 2h, with figures on the images that are "
        "done. The same command with the same --output_dir resumes.",
    )
    min_robust_accuracy: Any = option(
        None,
        GATES,
        "Exits with 3 unless the audit shows that robust accuracy (0 to 1) at the largest epsilon "
        "is at least this. Or one for each epsilon: 1/255:0.6,4/255:0.3, and in a profile "
        "patch:5:0.4. It needs labels, and a white-box attack or a grid.",
        is_repeated=True,
    )
    min_class_accuracy: Any = option(
        None, GATES, "The same, for the weakest class.", is_repeated=True
    )
    min_black_box_accuracy: Any = option(
        None,
        GATES,
        "The same, for an attacker with --max_queries queries and no weights. It suits a server.",
        is_repeated=True,
    )
    min_clean_accuracy: Any = option(
        None, GATES, "Exits with 3 unless clean accuracy is at least this.", is_repeated=True
    )
    added_epsilons: Sequence[float] = ()  # those that a gate names, and `epsilons` lacks

    def __post_init__(self) -> None:
        names_a_threat = self.threat is not None or self.norm != AuditOptions.norm
        if self.threats is not None and names_a_threat:
            raise InputError(
                "--threat names one threat and --threats several; give only one of them"
            )
        super().__post_init__()
        set_fields(self, time_limit=started_clock(self.time_limit))
        self.gate()  # it refuses a wrong value
        if self.threats is not None:
            self.for_each_threat()  # it refuses what does not fit
            return
        for attack in self.added_attacks:
            self.settings_for(attack, None, self.max_queries)  # it refuses what does not fit
        if not (self.white_box or self.has_black_box):
            raise InputError("--noblack_box and --nowhite_box together leave no attack")
        if self.epsilons is not None:
            set_fields(self, epsilons=_rising(self.epsilons, self.chosen_threat))
            self._usable(self.epsilons, self.quantize)

    def gate(self) -> Gate:
        return Gate.of(**{name: getattr(self, name) for name in GATE_FLAGS})

    @property
    def clock(self) -> Clock:
        """The time limit, which began when these options were made."""
        return started_clock(self.time_limit)

    def for_each_threat(self) -> list["AuditOptions"]:
        """Returns the options of each audit. With a mask, `all` are the threats that take one."""
        if self.threats is None:
            return [self]
        scenarios: dict[str, Scenario] = {}
        for scenario in map(_scenario, _listed(self.threats, has_mask=bool(self.mask))):
            if scenarios.setdefault(scenario.norm, scenario).threat is not scenario.threat:
                raise InputError(f"--threats: two of them have the name {scenario.norm}")
        if not scenarios:
            raise InputError("--threats is empty")
        share_a_unit = len(scenarios) == 1 or set(scenarios) <= set(GROUPS[IMAGENET_C])
        if self.epsilons is not None and not share_a_unit:
            raise InputError(
                "--epsilons: each threat has a unit of its own, so it takes one --threat"
            )
        options = []
        for name, scenario in scenarios.items():
            attacks = [each for each in self.added_attacks if each.supports(scenario.chosen_threat)]
            threat = scenario.threat_address or scenario.threat or name
            options.append(replace(self, threats=None, threat=threat, attacks=attacks))
        for attack in self.added_attacks:
            if not any(attack in each.added_attacks for each in options):
                raise InputError(f"--attacks: {attack.name} serves none of these --threats")
        return options

    @cached_property
    def added_attacks(self) -> list[Attack]:
        return attacks_from(self.attacks)

    @property
    def has_black_box(self) -> bool:
        return self.black_box or bool(self.added_attacks)

    @property
    def sample_seed(self) -> int | None:
        return None if self.sample == "first" else self.seed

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
        return attacks_supporting(self.chosen_threat, *names)

    def budgets(self, labels_only: bool = False) -> dict[str, int]:
        """Returns the black-box attacks in their order, each with its queries an image and ε."""
        usual = _BY_LABELS if labels_only else _BY_SCORES
        ours = self.serving(*usual)
        if not ours and not labels_only:
            ours = self.serving("rgf")
        second = int(_SECOND_SHARE * self.max_queries) if len(ours) > 1 else 0
        shares = zip(
            ours if self.black_box else [], (self.max_queries - second, second), strict=False
        )
        added = {attack.name: self.max_queries for attack in self.added_attacks}
        return {attack.name: budget for attack, budget in shares if budget} | added

    def ladder(self, shape: Shape, quantize: bool) -> list[float]:
        """Returns the values of ε, rising."""
        if not (rungs := self.epsilons or sorted(self.chosen_threat.ladder(shape))):
            raise InputError(f"--epsilons is needed, since the threat {self.norm} has no ladder")
        return sorted([*self._usable(rungs, quantize), *self.added_epsilons])

    @property
    def variant(self) -> str:
        """A suffix for work that depends on the whole ladder. It is empty unless a gate adds ε."""
        names = (self.chosen_threat.name_epsilon(each) for each in self.added_epsilons)
        return "".join(f"+{name.replace('/', '_')}" for name in names)

    def _usable(self, rungs: Sequence[float], quantize: bool) -> list[float]:
        usable = [
            float(e) for e in rungs if not quantize or self.chosen_threat.allows_eight_bit_change(e)
        ]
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


def _listed(threats: Any, has_mask: bool) -> list[Any]:
    """Returns the threats of a list or of text with commas, with those of each group."""
    given = threats.split(",") if isinstance(threats, str) else threats
    listed = []
    for each in given if isinstance(given, list | tuple) else [given]:
        each = each.strip() if isinstance(each, str) else each
        if each == ALL and has_mask:
            listed += [name for name in GROUPS[ALL] if THREATS[name].takes_a_mask]
        elif isinstance(each, str) and each in GROUPS:
            listed += GROUPS[each]
        elif each:
            listed.append(each)
    return listed


def _scenario(threat: Any) -> Scenario:
    try:
        return Scenario(threat=threat)
    except InputError as error:
        raise InputError(str(error).replace("--threat", "--threats", 1)) from None


def _rising(epsilons: Any, threat: Threat) -> tuple[float, ...]:
    given = epsilons.split(",") if isinstance(epsilons, str) else epsilons
    values = [
        as_positive_number("epsilons", e)
        for e in (given if isinstance(given, Iterable) else [given])
    ]
    if not values:
        raise InputError("--epsilons is empty")
    for epsilon in values:
        threat.check_epsilon(epsilon, "--epsilons")
    return tuple(sorted({threat.name_epsilon(e): e for e in values}.values()))
