"""What a hardening is asked to do. Importing this does not import TensorFlow."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from prgf_tf.core.errors import InputError
from prgf_tf.core.threats import THREATS
from prgf_tf.core.values import positive, set_fields, whole

TRAINABLE = "linf", "l2", "l1", "patch", "spatial"


@dataclass(frozen=True, kw_only=True)
class HardeningOptions:
    """Each field is the flag of the same name."""

    epsilons: dict[str, float]  # by threat
    steps: int = 5
    epochs: int | None = None
    batch_size: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for name, lowest in (("steps", 1), ("epochs", 1), ("batch_size", 1), ("seed", 0)):
            if (value := getattr(self, name)) is not None:
                set_fields(self, **{name: whole(name, value, lowest)})


def epsilons_by_threat(threats: Any, epsilons: Any) -> dict[str, float]:
    """From one or several of each, in the same order, or from a mapping as `epsilons`."""
    if isinstance(epsilons, Mapping):
        threats, epsilons = list(epsilons), list(epsilons.values())
    names, sizes = [trainable_threat(each) for each in _listed(threats)], _listed(epsilons)
    if len(set(names)) < len(names) or not names:
        raise InputError("--threat: name at least one, and each only once")
    if len(sizes) != len(names):
        raise InputError(
            f"--epsilon: expected one for each threat, in the order {', '.join(names)}, "
            f"and not {len(sizes)}"
        )
    return {name: checked_epsilon(name, size) for name, size in zip(names, sizes, strict=True)}


def trainable_threat(threat: Any) -> str:
    name = threat.strip().replace("linfty", "linf") if isinstance(threat, str) else None
    if name not in TRAINABLE:
        raise InputError(f"--threat={threat}: training serves {', '.join(TRAINABLE)}")
    return name


def checked_epsilon(threat: str, epsilon: Any) -> float:
    THREATS[threat].check_epsilon(size := positive("epsilon", epsilon), "--epsilon")
    return size


def _listed(given: Any) -> list[Any]:
    if isinstance(given, str):
        return given.split(",")
    return list(given) if isinstance(given, Iterable) else [given]
