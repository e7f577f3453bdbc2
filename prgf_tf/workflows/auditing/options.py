"""Declares and checks the options of an audit.

The options also give what follows from them alone: the list of ε, the black-box attacks with their
budgets, and for a profile the options of each threat's audit.
"""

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

# Of each list, an audit runs the first two attacks that support its threat, in this order.
_SCORE_ATTACKS = ("prgf_plus", "prgf_sparse", "square", "sparse_rs")
_LABEL_ATTACKS = ("prgf_label", "rays")  # HopSkipJump would not finish its first step.
# This one runs where none of `_SCORE_ATTACKS` supports the threat, as for a user's own.
_GENERAL_SCORE_ATTACK = "rgf"
# The second attack gets this share of `max_queries`, and the first gets the rest.
_SECOND_ATTACK_SHARE = 0.1


@dataclass(frozen=True, kw_only=True)
class AuditOptions(Scenario):
    """These options say what an audit measures. Each field made by `option` is a flag too.

    With `threats` they describe a profile, and `for_each_threat` gives the options of its audits.
    """

    norm: str = option("linf", THREAT, "Another spelling of --threat.")
    threats: Sequence[Threat | str] | str | None = option(
        None,
        THREAT,
        "Runs a profile: one audit for each of several threats, or of `all` or `imagenet_c`, with "
        "one report. The audits share the --time_limit.",
    )
    epsilons: Sequence[float] | None = option(
        None,
        THREAT,
        "The values of epsilon, such as 2/255,8/255. The default depends on the threat and the "
        "image size.",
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
        True, ATTACK, "Attacks with the target's gradient. --nowhite_box leaves that out."
    )
    black_box: bool = option(
        True, ATTACK, "Attacks with queries alone. --noblack_box leaves that out."
    )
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
        None, GATES, "Like --min_robust_accuracy, but for the weakest class.", is_repeated=True
    )
    min_black_box_accuracy: Any = option(
        None,
        GATES,
        "Like --min_robust_accuracy, but against an attacker with --max_queries queries and no "
        "weights. It suits a server.",
        is_repeated=True,
    )
    min_clean_accuracy: Any = option(
        None, GATES, "Exits with 3 unless clean accuracy is at least this.", is_repeated=True
    )
    # The values of ε that a gate names and the audit would otherwise lack. Planning fills them in.
    added_epsilons: Sequence[float] = ()

    def __post_init__(self) -> None:
        names_a_threat = self.threat is not None or self.norm != AuditOptions.norm
        if self.threats is not None and names_a_threat:
            raise InputError(
                "--threat names one threat and --threats several; give only one of them"
            )
        super().__post_init__()
        set_fields(self, time_limit=started_clock(self.time_limit))

        # The gate, each threat's options and the attacks' settings are made here only because
        # making them refuses what is wrong.
        self.gate()
        if self.threats is not None:
            self.for_each_threat()
            return
        for attack in self.added_attacks:
            self.settings_for(attack, None, self.max_queries)

        if not (self.white_box or self.has_black_box):
            raise InputError("--noblack_box and --nowhite_box together leave no attack")
        if self.epsilons is not None:
            set_fields(self, epsilons=_parse_epsilons(self.epsilons, self.chosen_threat))
            self._usable_epsilons(self.epsilons, self.quantize)

    def gate(self) -> Gate:
        """Returns the least accuracies that the `min_...` options ask for."""
        return Gate.of(**{name: getattr(self, name) for name in GATE_FLAGS})

    @property
    def clock(self) -> Clock:
        """The clock of the time limit. It was started when these options were made."""
        return started_clock(self.time_limit)

    @cached_property
    def added_attacks(self) -> list[Attack]:
        """The black-box attacks that the user has added through `attacks`."""
        return _parse_attacks(self.attacks)

    @property
    def has_black_box(self) -> bool:
        """Whether any black-box attack is asked for. Added ones run under `--noblack_box` too."""
        return self.black_box or bool(self.added_attacks)

    @property
    def sample_seed(self) -> int | None:
        """The seed that draws the images from a larger input, or None to take the first ones."""
        return None if self.sample == "first" else self.seed

    @property
    def stated_epsilon(self) -> float | None:
        """The largest ε that the user has given, if any."""
        return self.epsilons[-1] if self.epsilons else None

    @property
    def added_epsilons_suffix(self) -> str:
        """A suffix for the name of saved work that depends on the whole list of ε.

        It is such as "+3_255" where a gate has added 3/255, and empty where none has added any ε.
        """
        names = [self.chosen_threat.name_epsilon(epsilon) for epsilon in self.added_epsilons]
        return "".join(f"+{name.replace('/', '_')}" for name in names)

    def for_each_threat(self) -> list["AuditOptions"]:
        """Returns the options of each audit of a profile, or just these if they are no profile's.

        An added attack goes to the audits whose threat it supports.
        """
        if self.threats is None:
            return [self]
        scenarios = self._scenarios_by_threat()
        share_a_unit = len(scenarios) == 1 or set(scenarios) <= set(GROUPS[IMAGENET_C])
        if self.epsilons is not None and not share_a_unit:
            raise InputError(
                "--epsilons: each threat has a unit of its own, so it takes one --threat"
            )

        options = []
        for name, scenario in scenarios.items():
            attacks = [each for each in self.added_attacks if each.supports(scenario.chosen_threat)]
            # The threat is passed on as it was given: by its address, as an object, or by name.
            threat = scenario.threat_address or scenario.threat or name
            options.append(replace(self, threats=None, threat=threat, attacks=attacks))

        for attack in self.added_attacks:
            if not any(attack in each.added_attacks for each in options):
                raise InputError(f"--attacks: {attack.name} supports none of these --threats")
        return options

    def _scenarios_by_threat(self) -> dict[str, Scenario]:
        """Returns a scenario for each of the `threats`, by name. A repeated threat counts once."""
        scenarios: dict[str, Scenario] = {}
        for threat in _expand_threats(self.threats, has_mask=bool(self.mask)):
            scenario = _scenario_of(threat)
            first_of_that_name = scenarios.setdefault(scenario.norm, scenario)
            if first_of_that_name.threat is not scenario.threat:
                raise InputError(f"--threats: two of them have the name {scenario.norm}")
        if not scenarios:
            raise InputError("--threats is empty")
        return scenarios

    def settings_for(
        self, attack: Attack, epsilon: float | None, budget: int, **more: Any
    ) -> Settings:
        """Returns the settings of one attack, with this audit's threat, goal and seed.

        `budget` is the attack's `max_queries`, and `more` are further fields of `Settings`.
        """
        scenario = {each.name: getattr(self, each.name) for each in fields(Scenario)}
        return Settings(
            method=attack, epsilon=epsilon, max_queries=budget, seed=self.seed, **scenario, **more
        )

    def attacks_for_threat(self, *names: str) -> list[Attack]:
        """Returns those of the named built-in attacks that support the audit's threat."""
        return attacks_supporting(self.chosen_threat, *names)

    def black_box_budgets(self, labels_only: bool = False) -> dict[str, int]:
        """Returns the black-box attacks in their order, each with its queries for an image and ε.

        The built-in attacks share `max_queries`, while each added attack gets all of it.
        """
        built_in = self._built_in_budgets(labels_only) if self.black_box else {}
        added = {attack.name: self.max_queries for attack in self.added_attacks}
        return built_in | added

    def _built_in_budgets(self, labels_only: bool) -> dict[str, int]:
        if labels_only:
            attacks = self.attacks_for_threat(*_LABEL_ATTACKS)
        else:
            attacks = self.attacks_for_threat(*_SCORE_ATTACKS)
            if not attacks:
                attacks = self.attacks_for_threat(_GENERAL_SCORE_ATTACK)
        second_budget = int(_SECOND_ATTACK_SHARE * self.max_queries) if len(attacks) > 1 else 0
        budgets = (self.max_queries - second_budget, second_budget)
        pairs = zip(attacks, budgets, strict=False)
        return {attack.name: budget for attack, budget in pairs if budget}

    def resolve_epsilons(self, shape: Shape, quantize: bool) -> list[float]:
        """Returns the audit's values of ε in rising order, for images of this shape.

        They are the user's, or else the threat's defaults, and those that a gate has added.
        """
        epsilons = self.epsilons or sorted(self.chosen_threat.ladder(shape))
        if not epsilons:
            raise InputError(f"--epsilons is needed, since the threat {self.norm} has no default")
        return sorted([*self._usable_epsilons(epsilons, quantize), *self.added_epsilons])

    def _usable_epsilons(self, epsilons: Sequence[float], quantize: bool) -> list[float]:
        """Returns the `epsilons`, but with `quantize` only those that allow an 8-bit change.

        A default ε that is too small is dropped, while one that the user has given is refused.
        """
        threat = self.chosen_threat
        usable = [
            float(each) for each in epsilons if not quantize or threat.allows_eight_bit_change(each)
        ]
        drops_a_given_epsilon = bool(self.epsilons) and len(usable) < len(epsilons)
        if not usable or drops_a_given_epsilon:
            raise InputError(
                f"--epsilons: {threat.name_epsilon(epsilons[0])} is less than one grey "
                "level (1/255), so no other 8-bit image lies within it"
            )
        return usable


def _parse_attacks(given: Any) -> list[Attack]:
    """Returns the attacks of `--attacks`, which may be given as a list, as one attack, or not."""
    if not isinstance(given, list | tuple):
        given = [given] if given else []
    attacks = [attack_from(each, "attacks") for each in given]
    if len({attack.name for attack in attacks}) < len(attacks):
        raise InputError("--attacks: two of them have the same name")
    if any(attack.sees == "gradients" for attack in attacks):
        raise InputError("--attacks: an attack sees scores or labels")
    return attacks


def _expand_threats(given: Any, has_mask: bool) -> list[Any]:
    """Returns the threats in a list or in text with commas, with each group spelled out.

    With a mask, the group `all` stands only for the threats that take one.
    """
    if isinstance(given, str):
        given = given.split(",")
    elif not isinstance(given, list | tuple):
        given = [given]
    threats = []
    for item in given:
        if isinstance(item, str):
            item = item.strip()
        if item == ALL and has_mask:
            threats += [name for name in GROUPS[ALL] if THREATS[name].takes_a_mask]
        elif isinstance(item, str) and item in GROUPS:
            threats += GROUPS[item]
        elif item:
            threats.append(item)
    return threats


def _scenario_of(threat: Any) -> Scenario:
    """Returns the scenario of one of several threats. A refusal names the flag `--threats`."""
    try:
        return Scenario(threat=threat)
    except InputError as error:
        raise InputError(str(error).replace("--threat", "--threats", 1)) from None


def _parse_epsilons(given: Any, threat: Threat) -> tuple[float, ...]:
    """Returns rising values of ε from a number, from several, or from text with commas.

    Values that the threat prints alike count as one, since they would share a folder.
    """
    if isinstance(given, str):
        given = given.split(",")
    elif not isinstance(given, Iterable):
        given = [given]
    epsilons = [as_positive_number("epsilons", each) for each in given]
    if not epsilons:
        raise InputError("--epsilons is empty")
    for epsilon in epsilons:
        threat.check_epsilon(epsilon, "--epsilons")
    by_name = {threat.name_epsilon(epsilon): epsilon for epsilon in epsilons}
    return tuple(sorted(by_name.values()))
