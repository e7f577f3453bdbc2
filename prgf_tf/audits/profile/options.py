"""From the threats that the user names to the options of each audit."""

from typing import Any

from prgf_tf.audits.options import AuditOptions, attacks_from
from prgf_tf.core.errors import InputError
from prgf_tf.core.threats import THREATS
from prgf_tf.data.masks import read_mask
from prgf_tf.scenario import Scenario

ALL = "all"


def profile_options(threats: Any, shared: dict[str, Any]) -> list[AuditOptions]:
    """`shared` has fields of `AuditOptions`. With a mask, `all` are those that it can confine."""
    given = threats.split(",") if isinstance(threats, str) else threats
    given = list(given) if isinstance(given, list | tuple) else [given]
    given = [each.strip() if isinstance(each, str) else each for each in given]
    if shared.get("threat") is not None:
        raise InputError("--threat names one threat and --threats several; give only one of them")
    mask = None if shared.get("mask") is None else read_mask(shared["mask"])
    usual = [name for name, threat in THREATS.items() if not mask or threat.takes_a_mask]
    named = [
        threat for each in filter(None, given) for threat in (usual if each == ALL else [each])
    ]
    scenarios = {each.norm: each for each in map(_scenario, named)}
    if not scenarios:
        raise InputError("--threats is empty")
    if len(scenarios) > 1 and shared.get("epsilons") is not None:
        raise InputError("--epsilons: each threat has a unit of its own, so it takes one --threat")
    attacks, options = attacks_from(shared.get("attacks")), []
    for name, scenario in scenarios.items():
        serving = [attack for attack in attacks if attack.serves(scenario.chosen_threat)]
        own: dict[str, Any] = {"threat": scenario.threat or name, "mask": mask, "attacks": serving}
        options.append(AuditOptions(**shared | own))
    for attack in attacks:
        if not any(attack in each.added_attacks for each in options):
            raise InputError(f"--attacks: {attack.name} serves none of these --threats")
    return options


def _scenario(threat: Any) -> Scenario:
    try:
        return Scenario(threat=threat)
    except InputError as error:
        raise InputError(str(error).replace("--threat", "--threats", 1)) from None
