"""What a hardening is asked to do. Importing this does not import TensorFlow."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from prgf_tf.core.clock import Clock, Duration, started_clock
from prgf_tf.core.errors import InputError
from prgf_tf.core.options import INPUTS, RUNNING, THREAT, TRAINING, Options, option
from prgf_tf.core.threats import THREATS
from prgf_tf.core.values import positive, set_fields
from prgf_tf.workflows.hardenable import TRAINABLE


@dataclass(frozen=True, kw_only=True)
class HardeningOptions(Options):
    """What a model is trained against, for how long, and on which images it is audited."""

    threat: Any = option("linf", THREAT, f"One or several of {', '.join(TRAINABLE)}.")
    epsilon: Any = option(
        None, THREAT, "The size of each threat, in the same order: 2/255, or 30,5."
    )
    steps: int = option(5, TRAINING, "Gradients in each attack of the training.", lowest=1)
    epochs: int | None = option(
        None, TRAINING, "Passes over the images. By default 30, or more for a few images.", lowest=1
    )
    batch_size: int | None = option(
        None, TRAINING, "Images in a step. By default 64, or 16 of large images.", lowest=1
    )
    seed: int = option(0, TRAINING, "The seed of the split and of the training.", lowest=0)
    time_limit: Duration | Clock | None = option(
        None, RUNNING, "Such as 90s, 10m or 2h, for the training and the audits together."
    )
    audit_images: int = option(
        0, INPUTS, "The most images kept for the audits; at most a fifth.", lowest=0
    )
    test_images: Any = option(
        None,
        INPUTS,
        "Other images for the audits, so that none need be kept back.",
        flag="test_dir",
    )
    test_labels: Any = option(None, INPUTS, "The label file of those, or `predictions`.")

    def __post_init__(self) -> None:
        super().__post_init__()
        epsilons = epsilons_by_threat(self.threat, self.epsilon)
        set_fields(self, epsilon=epsilons, time_limit=started_clock(self.time_limit))
        if self.test_labels is not None and self.test_images is None:
            raise InputError("--test_labels goes with --test_dir")
        if self.test_images is not None and not self.audit_images:
            raise InputError("--test_dir is for the audits, so --audit_images must be at least 1")

    @property
    def epsilons(self) -> dict[str, float]:
        """The size of each threat, by its name."""
        return dict(self.epsilon)

    @property
    def clock(self) -> Clock:
        """The time limit, which began when these options were made."""
        return started_clock(self.time_limit)

    def as_record(self) -> dict[str, Any]:
        """Returns the options that decide the training."""
        names = "epsilons", "steps", "epochs", "batch_size", "seed"
        return {name: getattr(self, name) for name in names}


def epsilons_by_threat(threats: Any, epsilons: Any) -> dict[str, float]:
    """Returns each threat's ε, from one or several of each, or from a mapping as `epsilons`."""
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
