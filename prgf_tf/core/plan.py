"""All that decides an attack's result on an image, with every open value filled in."""

import math
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal

import numpy as np

from prgf_tf.core.attack import Attack
from prgf_tf.core.goal import Goal
from prgf_tf.core.gradient_strategy import GradientStrategy
from prgf_tf.core.parameters import Parameters
from prgf_tf.core.shapes import Shape, is_large
from prgf_tf.core.threat import Threat

EIGHT_BIT_PROBE = 1 / 255  # RMS change of a pixel: one grey level survives rounding
SOFTNESS = 0.2  # of the root mean square of a layer
BRANCH_SHARE = 0.6  # of a softened gradient, that a residual branch lets through


@dataclass(frozen=True, kw_only=True)
class TargetTraits:
    """What is known about a target that changes how it must be probed."""

    eight_bit: bool = False  # it rounds its input to 8 bits
    rounded: bool = False  # its scores have too few digits for a small probe
    randomised: bool = False  # a defence that draws anew in each call
    defence: str | None = None
    noisy: bool = False  # it answers differently to the same input, by draws that we do not control
    probe: float | None = None  # the RMS change of a pixel that its rounding does not drown
    labels_only: bool = False  # the attacker gets its decision, and no score
    top_k: int | None = None  # it has scores for only so many of its classes
    multi_label: bool = False  # each score is of a tag of its own

    @property
    def answers_at_random(self) -> bool:
        return self.noisy or self.randomised


@dataclass(frozen=True, kw_only=True)
class Rules:
    """How the engine judges an attack."""

    # An image that the target gets "wrong", or only one that is "lost" without any attack.
    skips: Literal["wrong", "lost", "none"] = "wrong"
    confirms: bool = False  # a random target must be fooled in most fresh draws
    keeps_failures: bool = True  # a failed attack leaves its last image


@dataclass(frozen=True, kw_only=True)
class Plan:
    attack: Attack
    threat: Threat
    goal: Goal
    settings: Parameters
    scenario: dict[str, Any]  # the threat and the goal, as a summary records them
    traits: TargetTraits
    shape: Shape
    preset: str
    epsilon: float
    step_size: float
    sigma: float
    loss: str
    quantize: bool
    region: np.ndarray | None = field(default=None, compare=False)  # of the mask, H×W×1
    rules: Rules = Rules()
    strategy: GradientStrategy | None = None  # for an attack that sees gradients
    rungs: tuple[float, ...] = ()  # an audit's values of ε, for an attack that serves them all
    queries_a_rung: int = 0  # the budget of a grid for each of those
    steps_in_graph: bool = False  # it may ask for `Ascend`

    @property
    def dim(self) -> int:
        return math.prod(self.shape)

    @property
    def ends_by_itself(self) -> bool:
        """Whether the attack goes on past a success, and returns the details of its result."""
        return self.attack.sees == "gradients" or bool(self.rungs)

    @property
    def softness(self) -> float:
        is_used = "softness" in set(self.attack.parts) - set(self.settings.without)
        return softness_for(self.shape) if is_used else 0.0

    def can_reach_epsilon(self, steps: int) -> bool:
        return steps * self.step_size >= 0.999 * self.epsilon

    def as_dict(self) -> dict[str, Any]:
        filled = "preset", "epsilon", "step_size", "sigma", "loss", "quantize"
        return {
            "method": self.attack.name,
            **self.scenario,
            **{each.name: getattr(self.settings, each.name) for each in fields(Parameters)},
            **self.threat.as_record(self.rungs or [self.epsilon], self.shape),
            **({"rungs": self.rungs} if self.ends_by_itself else {}),
            **({"way": asdict(self.strategy)} if self.strategy else {}),
            "traits": asdict(self.traits),
            **{name: getattr(self, name) for name in filled},
            "image_shape": list(self.shape),
        }


def softness_for(shape: Shape) -> float:
    """Of ReLU's derivative in the surrogates. It gains nothing on small images."""
    return SOFTNESS if is_large(shape) else 0.0


def usual_preset(shape: Shape) -> str:
    return "imagenet" if is_large(shape) else "cifar10"
