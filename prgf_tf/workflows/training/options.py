"""Declares and checks the options of a hardening.

The command builds its flags from this module, so importing it must not import TensorFlow.
"""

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

# `max_clean_loss` is capped just below 1. `dataclasses.replace` parses it again, and would read a
# share of exactly 1 as one percentage point.
_LARGEST_CLEAN_LOSS = 0.999


@dataclass(frozen=True, kw_only=True)
class HardeningOptions(Options):
    """Says what a model is trained against, for how long, and on which images it is audited.

    Three fields accept several forms, and are normalised on construction. After that, `epsilon` is
    a dict from each `Threat` to its ε, `max_clean_loss` is a share from 0 to 1, and `time_limit`
    is a running `Clock`.
    """

    threat: Any = option(
        "linf", THREAT, "One or several threats, named as for an audit, or the group imagenet_c."
    )
    epsilon: Any = option(
        None, THREAT, "The size of each threat, in the same order: 2/255, or 30,5."
    )
    max_clean_loss: Any = option(
        0.02, TRAINING, "How much clean accuracy may be lost. 0.02, 2% and 2 all mean two points."
    )
    keep_frozen: bool = option(
        False, TRAINING, "Leaves frozen layers untrained. By default all layers train."
    )
    steps: int = option(5, TRAINING, "Gradient steps in each attack of the training.", lowest=1)
    epochs: int | None = option(
        None, TRAINING, "Passes over the images. By default 30, or more for a few images.", lowest=1
    )
    batch_size: int | None = option(
        None, TRAINING, "Images in a step. By default 64, or 16 if they are large.", lowest=1
    )
    seed: int = option(0, TRAINING, "The seed of the split and of the training.", lowest=0)
    time_limit: Duration | Clock | None = option(
        None, RUNNING, "The time for the training and the audits together, such as 90s, 10m or 2h."
    )
    audit_images: int = option(
        0, INPUTS, "How many images are held out for the audits, up to a fifth of all.", lowest=0
    )
    test_images: Any = option(
        None,
        INPUTS,
        "Separate images for the audits, so that none are held out for them.",
        flag="test_dir",
    )
    test_labels: Any = option(None, INPUTS, "The label file for --test_dir, or `predictions`.")

    def __post_init__(self) -> None:
        super().__post_init__()
        set_fields(
            self,
            epsilon=_epsilon_by_threat(self.threat, self.epsilon),
            max_clean_loss=_parse_clean_loss(self.max_clean_loss),
            time_limit=started_clock(self.time_limit),
        )
        if self.test_labels is not None and self.test_images is None:
            raise InputError("--test_labels goes with --test_dir")
        if self.test_images is not None and not self.audit_images:
            raise InputError("--test_dir is for the audits, so --audit_images must be at least 1")

    @property
    def epsilons(self) -> dict[str, float]:
        """Maps the name of each threat to its ε."""
        return {threat.name: epsilon for threat, epsilon in self.epsilon.items()}

    @property
    def threats(self) -> dict[str, Threat]:
        """Maps the name of each threat to the threat."""
        return {threat.name: threat for threat in self.epsilon}

    @property
    def clock(self) -> Clock:
        """Returns the clock of the time limit, which started when these options were made."""
        return started_clock(self.time_limit)

    def as_record(self) -> dict[str, Any]:
        """Returns the options that determine the training, as the output files record them."""
        fingerprints = [fingerprint(code) for threat in self.epsilon for code in threat.own_code]
        return {
            "epsilons": self.epsilons,
            "max_clean_loss": self.max_clean_loss,
            "keep_frozen": self.keep_frozen,
            "steps": self.steps,
            "epochs": self.epochs,
            "batch_size": self.batch_size,
            "seed": self.seed,
            "own_code": fingerprints if fingerprints else None,
        }


def parse_threat(threat: Any) -> Threat:
    """Returns the single threat for anything that an audit takes as `--threat`.

    The name of a group is refused, because its threats measure ε in different units.
    """
    is_group = isinstance(threat, str) and threat in GROUPS
    if threat is None or is_group:
        raise InputError(f"--threat={threat}: name single threats, since each has its own unit")
    return Scenario(threat=_stripped(threat)).chosen_threat


def parse_epsilon(threat: Threat, epsilon: Any) -> float:
    """Returns ε as a positive number, or raises `InputError` if the threat does not accept it."""
    number = as_positive_number("epsilon", epsilon)
    threat.check_epsilon(number, "--epsilon")
    return number


def _epsilon_by_threat(threats: Any, epsilons: Any) -> dict[Threat, float]:
    """Pairs each threat with its ε.

    Each argument is one value, a list, or comma-separated text. `epsilons` may also be a mapping
    from threats to ε, and `threats` is then ignored. The group `imagenet_c` takes one ε for all of
    its threats.
    """
    if isinstance(epsilons, Mapping):
        threats = list(epsilons.keys())
        epsilons = list(epsilons.values())
    threats = [_stripped(threat) for threat in _as_list(threats)]
    epsilons = _as_list(epsilons)
    if len(epsilons) != len(threats):
        names = ", ".join(str(getattr(threat, "name", threat)) for threat in threats)
        raise InputError(
            f"--epsilon: expected one for each threat, in the order {names}, "
            f"and not {len(epsilons)}"
        )

    pairs = []
    for threat, epsilon in zip(threats, epsilons, strict=True):
        members = GROUPS[IMAGENET_C] if threat == IMAGENET_C else [threat]
        pairs += [(parse_threat(member), epsilon) for member in members]
    distinct_names = {threat.name for threat, _ in pairs}
    if not pairs or len(distinct_names) < len(pairs):
        raise InputError("--threat: name at least one, and each only once")
    return {threat: parse_epsilon(threat, epsilon) for threat, epsilon in pairs}


def _parse_clean_loss(value: Any) -> float:
    """Returns `--max_clean_loss` as a share.

    A number of 1 or more, or one with a percent sign, is read as percentage points.
    """
    text = str(value)
    with contextlib.suppress(ValueError):
        number = parse_number(text.removesuffix("%"))
        is_in_points = number >= 1 or text.endswith("%")
        share = number / 100 if is_in_points else number
        if 0 <= share <= 1:
            return min(share, _LARGEST_CLEAN_LOSS)
    raise InputError(f"--max_clean_loss={value}: expected a share such as 0.02 for two points")


def _stripped(threat: Any) -> Any:
    return threat.strip() if isinstance(threat, str) else threat


def _as_list(value: Any) -> list[Any]:
    """Returns a list from comma-separated text, from any other iterable, or from a single value."""
    if isinstance(value, str):
        return value.split(",")
    return list(value) if isinstance(value, Iterable) else [value]
