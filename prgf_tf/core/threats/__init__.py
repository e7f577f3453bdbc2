"""The built-in threats, one a file."""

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

ALL = "all"
_ATTACKS = [Linf(), L2(), L1(), Pixels(), Patch()]
_EVERYDAY = [Spatial(), Blur(), GaussianNoise(), Brightness(), Contrast(), Jpeg()]
_CORRUPTIONS = [Corruption(name) for name in CORRUPTIONS]

THREATS: dict[str, Threat] = {
    threat.name: threat
    for threat in (*_ATTACKS, *_EVERYDAY, Spatial(fills_black=True), *_CORRUPTIONS)
}
# The names that `--threats` takes for several at once.
GROUPS = {
    ALL: [threat.name for threat in (*_ATTACKS, *_EVERYDAY)],
    IMAGENET_C: [threat.name for threat in _CORRUPTIONS],
}


def saved_threat(settings: Mapping[str, Any]) -> Threat:
    """Returns the threat of a saved run, for writing about it. A user's own cannot run again."""
    name = settings["norm"]
    if own := settings.get("transformation"):
        return Transformation(name, _not_saved, draws=own["draws"], unit=own["unit"])
    if name in THREATS:
        return THREATS[name].for_ladder(settings.get("epsilons", ()))
    return type(name, (Threat,), dict.fromkeys(Threat.__abstractmethods__))()


def _not_saved(*arguments: Any) -> Any:
    raise NotImplementedError("a folder does not hold the code of a user's transformation")
