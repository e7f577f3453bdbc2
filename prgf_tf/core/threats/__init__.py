"""Holds the built-in threats, one a file, and lists them by name.

`linf.py` is the simplest of the threats that an attacker uses, and `brightness.py` the simplest of
the everyday changes. To add a threat, write its file and add it to one of the lists below.
"""

from collections.abc import Mapping
from typing import Any

from prgf_tf.core.threat import Threat
from prgf_tf.core.threats.blur import Blur
from prgf_tf.core.threats.brightness import Brightness
from prgf_tf.core.threats.contrast import Contrast
from prgf_tf.core.threats.imagenet_c import CORRUPTIONS, IMAGENET_C, Corruption
from prgf_tf.core.threats.jpeg import Jpeg
from prgf_tf.core.threats.l1 import L1
from prgf_tf.core.threats.l2 import L2
from prgf_tf.core.threats.linf import Linf
from prgf_tf.core.threats.noise import GaussianNoise
from prgf_tf.core.threats.patch import Patch
from prgf_tf.core.threats.pixels import Pixels
from prgf_tf.core.threats.spatial import Spatial
from prgf_tf.core.transformation import Transformation

_ADVERSARIAL = [Linf(), L2(), L1(), Pixels(), Patch()]
_EVERYDAY = [Spatial(), Blur(), GaussianNoise(), Brightness(), Contrast(), Jpeg()]
_CORRUPTIONS = [Corruption(name) for name in CORRUPTIONS]

THREATS: dict[str, Threat] = {
    threat.name: threat
    for threat in (*_ADVERSARIAL, *_EVERYDAY, Spatial(fills_black=True), *_CORRUPTIONS)
}

# The names by which `--threats` takes several threats at once.
ALL = "all"
GROUPS = {
    ALL: [threat.name for threat in (*_ADVERSARIAL, *_EVERYDAY)],
    IMAGENET_C: [threat.name for threat in _CORRUPTIONS],
}


def saved_threat(settings: Mapping[str, Any]) -> Threat:
    """Returns the threat of a saved run, from the settings that the run recorded.

    A folder does not hold the user's code. So for a threat of their own, the result is a stand-in
    that a report can describe, but that cannot run.
    """
    name = settings["norm"]
    record = settings.get("transformation")
    if record:
        return Transformation(name, _unavailable_apply, draws=record["draws"], unit=record["unit"])
    if name in THREATS:
        return THREATS[name].for_epsilons(settings.get("epsilons", ()))
    # A threat is named after its class. With None for each abstract method, it can be instantiated.
    stand_in_class = type(name, (Threat,), dict.fromkeys(Threat.__abstractmethods__))
    return stand_in_class()


def _unavailable_apply(*arguments: Any) -> Any:
    raise NotImplementedError("a folder does not hold the code of a user's transformation")
