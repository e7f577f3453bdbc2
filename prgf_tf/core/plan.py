"""Defines `Plan`, which holds all that decides an attack's result on an image.

The engine makes a plan from the user's settings and from what it has learnt about the target, with
every open value filled in. The plan's smaller parts are defined here too.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal

import numpy as np

from prgf_tf.core.attack import Attack
from prgf_tf.core.goal import Goal
from prgf_tf.core.parameters import Parameters
from prgf_tf.core.shapes import Shape, is_large
from prgf_tf.core.threat import Threat

# The probe for a target that rounds its input to 8 bits, as the root mean square change of a pixel.
# A change of one grey level survives the rounding.
EIGHT_BIT_PROBE = 1 / 255
# How widely ReLU's derivative is smoothed in a surrogate, relative to the layer's root mean square.
SOFTNESS = 0.2
# The share of such a smoothed gradient that the branch of a residual block lets through.
BRANCH_SHARE = 0.6

# The accuracy of a random model on one image is taken from so many draws if all of them agree.
_DRAWS_IF_UNANIMOUS = 24
# It is taken from so many if they do not.
_DRAWS_IF_MIXED = 64
# Steps that add up to this share of ε count as reaching it, which allows for rounding.
_SHARE_THAT_REACHES_EPSILON = 0.999


@dataclass(frozen=True, kw_only=True)
class TargetTraits:
    """Holds what is known about a target that changes how it must be probed.

    The names of the fields are keys in output files.

    Attributes:
        eight_bit: Whether it rounds its input to 8 bits.
        rounded: Whether its scores have too few digits for a small probe.
        randomised: Whether it has a defence that draws anew in each call.
        defence: The name of the defence that it is wrapped in, if any.
        noisy: Whether it answers the same input differently, by draws that we do not control.
        probe: The root mean square change of a pixel that its rounding does not drown, where the
            usual probe is too short.
        labels_only: Whether the attacker gets only its decision, and no score.
        top_k: The number of classes that it gives scores for, if that is not all of them.
        multi_label: Whether each score is that of an independent tag.
    """

    eight_bit: bool = False
    rounded: bool = False
    randomised: bool = False
    defence: str | None = None
    noisy: bool = False
    probe: float | None = None
    labels_only: bool = False
    top_k: int | None = None
    multi_label: bool = False

    @property
    def answers_at_random(self) -> bool:
        """Tells whether the same input can get different answers, for either reason."""
        return self.noisy or self.randomised


@dataclass(frozen=True, kw_only=True)
class Rules:
    """Tells the engine how to judge an attack.

    Attributes:
        skips: Which images are not attacked. With "wrong" they are those that the target gets
            wrong, and with "lost" only those for which `Goal.is_lost` holds.
        confirms: Whether an example must fool a random target in most of some fresh draws.
        keeps_failures: Whether the result of a failed attack keeps its final image.
    """

    skips: Literal["wrong", "lost", "none"] = "wrong"
    confirms: bool = False
    keeps_failures: bool = True


@dataclass(frozen=True, kw_only=True)
class GradientStrategy:
    """Says how a white-box attack takes the target's gradient.

    An audit's control chooses it, by trying workarounds for a gradient that is hidden or useless.
    The names of the fields are keys in output files.

    Attributes:
        twin: Whether the gradient is that of another model, which the job has as its surrogate.
        rewritten: Whether the backward pass bridges operations that have no gradient and smooths
            ReLU, rather than being the model's own.
        shortcut: Whether the backward pass skips all that is done to the image before the first
            layer.
        layer: Which of the scores from before the model's last operations are followed, or None
            for its final ones.
        ignores_top: Whether the loss leaves out the label's own score.
        draws: The number of gradients that are averaged.
        spread: How far the points of those gradients are scattered, in units of ε.
        is_brief: Whether a short search decides, since the gradient is expensive and sound.
        has_steps: Whether the model has step functions such as rounding, so that a shorter step is
            no surer than a long one.
        has_decisions: Whether it has a vote or a gate, so that its scores may be flat until that
            flips.
        usual_limit: The largest distance to an example among the control's images.
    """

    twin: bool = False
    rewritten: bool = True
    shortcut: bool = False
    layer: int | None = None
    ignores_top: bool = False
    draws: int = 1
    spread: float = 0.0
    is_brief: bool = False
    has_steps: bool = False
    has_decisions: bool = False
    usual_limit: float | None = None


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Holds everything that decides the result of one attack on an image.

    Attributes:
        settings: The parameters as they were given. `preset`, `epsilon`, `step_size`, `sigma` and
            `loss` may be None there, so read those from the plan itself.
        scenario: The threat and the goal, as a summary records them.
        shape: The height, width and channels of the images.
        quantize: Whether an example must be an 8-bit image.
        region: H×W×1 booleans that are true where an image may change, if there is a mask.
        strategy: How the gradient is taken, for an attack that sees gradients.
        epsilons: An audit's values of ε, for an attack that covers them all in one run.
        queries_per_epsilon: The budget of a grid search for each of those values.
        steps_in_graph: Whether the attack may make `Ascend` requests.
    """

    attack: Attack
    threat: Threat
    goal: Goal
    settings: Parameters
    scenario: dict[str, Any]
    traits: TargetTraits
    shape: Shape
    preset: str
    epsilon: float
    step_size: float
    sigma: float
    loss: str
    quantize: bool
    region: np.ndarray | None = field(default=None, compare=False)
    rules: Rules = Rules()
    strategy: GradientStrategy | None = None
    epsilons: tuple[float, ...] = ()
    queries_per_epsilon: int = 0
    steps_in_graph: bool = False

    @property
    def dim(self) -> int:
        """Gives D, the number of values in an image."""
        return math.prod(self.shape)

    @property
    def ends_by_itself(self) -> bool:
        """Tells whether the attack goes on past a success, and returns its result's details."""
        return self.attack.sees == "gradients" or bool(self.epsilons)

    @property
    def softness(self) -> float:
        """Gives how much ReLU's derivative is smoothed in the surrogates for this attack."""
        if "softness" in self.attack.parts and "softness" not in self.settings.without:
            return softness_for(self.shape)
        return 0.0

    def can_reach_epsilon(self, steps: int) -> bool:
        """Returns whether so many steps in a straight line reach the edge of the ball."""
        return steps * self.step_size >= _SHARE_THAT_REACHES_EPSILON * self.epsilon

    def as_dict(self) -> dict[str, Any]:
        """Returns the settings that a run records in its files."""
        record: dict[str, Any] = {"method": self.attack.name, **self.scenario}
        for parameter in fields(Parameters):
            record[parameter.name] = getattr(self.settings, parameter.name)
        epsilons = self.epsilons if self.epsilons else [self.epsilon]
        record.update(self.threat.as_record(epsilons, self.shape))
        if self.ends_by_itself:
            record["rungs"] = self.epsilons
        if self.strategy:
            record["way"] = asdict(self.strategy)
        record["traits"] = asdict(self.traits)
        # The values that were filled in replace those that were given.
        for name in ("preset", "epsilon", "step_size", "sigma", "loss", "quantize"):
            record[name] = getattr(self, name)
        record["image_shape"] = list(self.shape)
        return record


def usual_preset(shape: Shape) -> str:
    """Returns the name of the paper's preset that suits images of this size."""
    return "imagenet" if is_large(shape) else "cifar10"


def softness_for(shape: Shape) -> float:
    """Returns how much to smooth ReLU's derivative in surrogates. Small images gain nothing."""
    return SOFTNESS if is_large(shape) else 0.0


def has_enough_draws(outcomes: Sequence[bool]) -> bool:
    """Returns whether these draws suffice to tell how often a random model gets an image right."""
    are_mixed = len(set(outcomes)) > 1
    needed = _DRAWS_IF_MIXED if are_mixed else _DRAWS_IF_UNANIMOUS
    return len(outcomes) >= needed
