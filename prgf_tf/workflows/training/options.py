"""What a hardening is asked to do. Importing this does not import TensorFlow."""

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from prgf_tf.core.clock import Clock, Duration, started_clock
from prgf_tf.core.errors import InputError
from prgf_tf.core.options import (
    INPUTS,
    RUNNING,
    THREAT,
    TRAINING,
    Options,
    as_positive_number,
    option,
    parse_number,
    set_fields,
)
from prgf_tf.core.threat import Threat
from prgf_tf.core.threats import GROUPS, IMAGENET_C
from prgf_tf.core.user_code import fingerprint
from prgf_tf.engine.scenario import Scenario

_NEARLY_ALL = 0.999  # a share of 1 would be read again as one point


@dataclass(frozen=True, kw_only=True)
class HardeningOptions(Options):
    """What a model is trained against, for how long, and on which images it is audited."""

    threat: Any = option(
        "linf", THREAT, "One or several of those that an audit takes, or imagenet_c."
    )
    epsilon: Any = option(
        None, THREAT, "The size of each threat, in the same order: 2/255, or 30,5."
    )
    max_clean_loss: Any = option(
        0.02, TRAINING, "The most clean accuracy that may go: 0.02, 2% or 2 for two points."
    )
    keep_frozen: bool = option(False, TRAINING, "Frozen layers do not train. Otherwise all do.")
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
        set_fields(
            self,
            epsilon=sized_threats(self.threat, self.epsilon),
            max_clean_loss=_share_of_accuracy(self.max_clean_loss),
            time_limit=started_clock(self.time_limit),
        )
        if self.test_labels is not None and self.test_images is None:
            raise InputError("--test_labels goes with --test_dir")
        if self.test_images is not None and not self.audit_images:
            raise InputError("--test_dir is for the audits, so --audit_images must be at least 1")

    @property
    def epsilons(self) -> dict[str, float]:
        """The size of each threat, by its name."""
        return {threat.name: size for threat, size in self.epsilon.items()}

    @property
    def threats(self) -> dict[str, Threat]:
        """The threats by their names."""
        return {threat.name: threat for threat in self.epsilon}

    @property
    def clock(self) -> Clock:
        """The time limit, which began when these options were made."""
        return started_clock(self.time_limit)

    def as_record(self) -> dict[str, Any]:
        """Returns the options that decide the training."""
        names = "epsilons", "max_clean_loss", "keep_frozen", "steps", "epochs", "batch_size", "seed"
        own = [fingerprint(code) for threat in self.epsilon for code in threat.own_code]
        return {name: getattr(self, name) for name in names} | {"own_code": own or None}


def sized_threats(threats: Any, epsilons: Any) -> dict[Threat, float]:
    """Returns each threat's ε, from one or several of each, or from a mapping as `epsilons`.

    A group such as `imagenet_c` has one ε for all of its threats.
    """
    if isinstance(epsilons, Mapping):
        threats, epsilons = list(epsilons), list(epsilons.values())
    given, sizes = [_stripped(each) for each in _listed(threats)], _listed(epsilons)
    if len(sizes) != len(given):
        names = ", ".join(str(getattr(each, "name", each)) for each in given)
        raise InputError(
            f"--epsilon: expected one for each threat, in the order {names}, and not {len(sizes)}"
        )
    pairs = [
        (trainable_threat(each), size)
        for named, size in zip(given, sizes, strict=True)
        for each in (GROUPS[IMAGENET_C] if named == IMAGENET_C else [named])
    ]
    if len({threat.name for threat, _ in pairs}) < len(pairs) or not pairs:
        raise InputError("--threat: name at least one, and each only once")
    return {threat: checked_epsilon(threat, size) for threat, size in pairs}


def trainable_threat(threat: Any) -> Threat:
    """Returns the threat for anything that an audit takes as `--threat`."""
    if threat is None or (isinstance(threat, str) and threat in GROUPS):
        raise InputError(f"--threat={threat}: name single threats, since each has its own unit")
    return Scenario(threat=_stripped(threat)).chosen_threat


def checked_epsilon(threat: Threat, epsilon: Any) -> float:
    threat.check_epsilon(size := as_positive_number("epsilon", epsilon), "--epsilon")
    return size


def _share_of_accuracy(given: Any) -> float:
    """Returns `--max_clean_loss` as a share. From 1 on, or with a percent sign, it is in points."""
    with contextlib.suppress(ValueError):
        number = parse_number(str(given).removesuffix("%"))
        share = number / 100 if number >= 1 or str(given).endswith("%") else number
        if 0 <= share <= 1:
            return min(share, _NEARLY_ALL)
    raise InputError(f"--max_clean_loss={given}: expected a share such as 0.02 for two points")


def _stripped(threat: Any) -> Any:
    return threat.strip() if isinstance(threat, str) else threat


def _listed(given: Any) -> list[Any]:
    if isinstance(given, str):
        return given.split(",")
    return list(given) if isinstance(given, Iterable) else [given]
