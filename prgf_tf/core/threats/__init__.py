"""The built-in threats, one a file."""

from typing import Any

from prgf_tf.core.threat import Threat
from prgf_tf.core.threats.blur import Blur
from prgf_tf.core.threats.brightness import Brightness
from prgf_tf.core.threats.contrast import Contrast
from prgf_tf.core.threats.jpeg import Jpeg
from prgf_tf.core.threats.l1 import L1
from prgf_tf.core.threats.l2 import L2
from prgf_tf.core.threats.linf import Linf
from prgf_tf.core.threats.noise import GaussianNoise
from prgf_tf.core.threats.patch import Patch
from prgf_tf.core.threats.pixels import Pixels
from prgf_tf.core.threats.spatial import Spatial

_ALL = Linf, L2, L1, Pixels, Patch, Spatial, Blur, GaussianNoise, Brightness, Contrast, Jpeg
THREATS: dict[str, Threat] = {threat.name: threat for threat in (kind() for kind in _ALL)}


def saved_threat(settings: dict[str, Any]) -> Threat:
    """For writing about a saved run. Of a user's own threat, only the name was kept."""
    name = settings["norm"]
    if name in THREATS:
        return THREATS[name]
    return type(name, (Threat,), dict.fromkeys(Threat.__abstractmethods__))()
