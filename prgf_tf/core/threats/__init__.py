"""The built-in threats, one a file."""

from typing import Any

from prgf_tf.core.threat import Threat
from prgf_tf.core.threats.l2 import L2
from prgf_tf.core.threats.linf import Linf

THREATS: dict[str, Threat] = {threat.name: threat for threat in (L2(), Linf())}


def saved_threat(settings: dict[str, Any]) -> Threat:
    """For writing about a saved run. Of a user's own threat, only the name was kept."""
    name = settings["norm"]
    if name in THREATS:
        return THREATS[name]
    return type(name, (Threat,), dict.fromkeys(Threat.__abstractmethods__))()
