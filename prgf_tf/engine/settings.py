"""Defines `Settings`, which is what the user asks of one attack, and resolves them into a `Plan`.

Settings may leave values open, and know nothing of the model. `resolve_plan` fills them in for one
target and one size of image. This module must not import TensorFlow, so that `--help` stays quick.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from prgf_tf.attacks.catalogue import (
    AUTHORS_NAMES,
    BUILT_IN,
    LABEL_METHODS,
    METHODS,
    USUAL_METHODS,
    attacks_supporting,
)
from prgf_tf.core.attack import Attack, Steps
from prgf_tf.core.errors import InputError
from prgf_tf.core.goal import Goal, Targeted
from prgf_tf.core.options import ATTACK, option, require_one_of, set_fields
from prgf_tf.core.parameters import PRESET_PROBES, Parameters
from prgf_tf.core.plan import EIGHT_BIT_PROBE, Plan, TargetTraits, usual_preset
from prgf_tf.core.shapes import Shape
from prgf_tf.core.threats import THREATS
from prgf_tf.core.user_code import PREFIX, import_named, is_user_code
from prgf_tf.engine.scenario import Scenario

AttackLike = str | Attack | Callable[[Any], Any]  # a name, an `Attack`, or a generator function

# The step as a share of ε, for a threat that has no preset. It is the CIFAR-10 preset's ratio.
_FALLBACK_STEP_SHARE = 0.25
# A defence such as JPEG would drown the preset's probes, so they are this many times as long.
_PROBE_FACTOR_FOR_DEFENCE = 10


@dataclass(frozen=True, kw_only=True)
class Settings(Parameters, Scenario):
    """Holds everything that decides the results of one attack, for `attack` and `evaluate`.

    Each argument is the flag of the same name of `prgf attack`. One that is None takes its value
    from the preset or the method. Sizes are for pixels in [0, 1], and may be text such as "8/255".
    A class may be given by its number or its name. A wrong value raises `InputError` at once.

    Args:
        method: The attack: a built-in name such as "prgf_ga" or "square", an `Attack`, a generator
            function, or "python:MODULE:NAME". The default is "prgf_bs", or else one that supports
            the threat.
        threat: What the attacker may change: a built-in name such as "linf", "l2" or "patch", a
            `Threat`, or "python:MODULE:NAME".
        norm: Another way to name a built-in threat. It counts only if `threat` is None.
        epsilon: The size of the threat, in its own unit.
        mask: A file or an H×W array that is white or true where the image may change.
        quantize: Whether a success must be an 8-bit image within ε.
        goal: A `Goal` of your own, or "python:MODULE:NAME". It excludes `target_class` and
            `reject_class`. By default any wrong prediction is a success.
        target_class: The class that the attacker must reach, or the tag to flip.
        source_classes: The classes whose images are attacked. By default all are.
        reject_class: The class by which the model abstains. Reaching it is no success.
        labels_only: Whether the attacker sees only the predicted class, and no scores.
        max_queries: The budget for each image.
        seed: The seed from which, with its name, each image gets its random stream.
        rng: "tf", or "numpy" for the random stream of the PRGF authors' program.
        preset: "imagenet" or "cifar10", for the PRGF paper's loss, ε, step and σ on that dataset.
            By default the size of the images decides.
        step_size: The length of a step, in the threat's unit. By default it scales with `epsilon`.
        sigma: The ℓ2 length of a finite-difference probe.
        loss: "ce" for the cross-entropy, or "cw" for the margin.
        samples_per_draw: The number of probes for one gradient estimate, which is the paper's q.
        combine: How the gradients of several surrogates combine: "projection" or "average".
        dataprior: Whether probes are drawn on a coarse grid, the paper's data-dependent prior.
        dataprior_size: The side of that grid.
        gamma: The paper's A²·D/d for `dataprior`, or "estimate" to measure it by queries.
        fixed_const: The paper's λ or μ, for the methods that hold it fixed.
        without: The parts of "prgf_plus" or "prgf_label" to switch off, for an ablation.
        trace: Whether each result lists `[queries, loss]` after each step.
        threat_address: Leave it out. It records the "python:MODULE:NAME" given as `threat`.

    Example:
        >>> import prgf_tf
        >>> settings = prgf_tf.Settings(method="square", threat="linf", epsilon="8/255")
        >>> settings.norm, round(settings.epsilon, 4), settings.max_queries
        ('linf', 0.0314, 10000)
    """

    method: AttackLike | None = option(
        None,
        ATTACK,
        f"One of {', '.join(METHODS)}; or the authors' {', '.join(AUTHORS_NAMES)}; or "
        f"{PREFIX}MODULE:NAME. The default is prgf_bs, or else one that supports the threat.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.method is None:
            supporting = attacks_supporting(self.chosen_threat, *USUAL_METHODS)
            set_fields(self, method=supporting[0].name)
        elif isinstance(self.method, str):
            set_fields(self, method=AUTHORS_NAMES.get(self.method, self.method))

        self._require_supported_threat()
        if self.labels_only:
            self.require_no_scores("--labels_only hides the scores")
        self._check_method_options()
        if self.epsilon is not None:
            self.chosen_threat.check_epsilon(self.epsilon, "--epsilon")

    @cached_property
    def attack(self) -> Attack:
        """Returns the attack that `method` names."""
        return attack_from(self.method)

    def require_no_scores(self, reason: str) -> None:
        """Raises an error if the attack needs scores. `reason` says why there are none."""
        if self.attack.sees != "scores":
            return
        if attacks_supporting(self.chosen_threat, *LABEL_METHODS):
            names = ", ".join(LABEL_METHODS)
            advice = f"The methods for labels alone are {names}; prgf_label is the strongest"
        else:
            advice = f"No built-in method supports {self.norm} by labels alone"
        raise InputError(f"{reason}, and --method={self.attack.name} needs them. {advice}")

    def _require_supported_threat(self) -> None:
        """Raises an error, which names the alternatives, unless the attack supports the threat."""
        attack = self.attack
        if attack.supports(self.chosen_threat):
            return
        built_in_threats = sorted(
            name for name, threat in THREATS.items() if attack.supports(threat)
        )
        its_threats = " and ".join(built_in_threats or attack.threats or ())
        other_methods = ", ".join(
            each.name for each in attacks_supporting(self.chosen_threat, *METHODS)
        )
        raise InputError(
            f"--threat={self.norm}: {attack.name} is defined for {its_threats} only. "
            f"The methods for {self.norm} are: {other_methods}"
        )

    def _check_method_options(self) -> None:
        """Raises an error for an option that does not fit the chosen attack."""
        attack = self.attack
        unknown_parts = set(self.without) - set(attack.parts)
        if unknown_parts:
            parts = ", ".join(attack.parts) or "none"
            raise InputError(
                f"--without={min(unknown_parts)}: the parts of {attack.name} are: {parts}"
            )
        steps = attack.steps or Steps()
        if self.dataprior and not steps.takes_dataprior:
            raise InputError(f"--dataprior: {attack.name} does not use the data-dependent prior")
        if self.samples_per_draw < steps.fewest_samples:
            raise InputError(
                f"--samples_per_draw: {attack.name} needs at least {steps.fewest_samples}"
            )


def attack_from(given: Any, flag: str = "method") -> Attack:
    """Returns the attack for a built-in name, `python:MODULE:NAME`, a function or an `Attack`.

    `flag` is the option that an error message blames.
    """
    if isinstance(given, str):
        if not given.startswith(PREFIX):
            name = AUTHORS_NAMES.get(given, given)
            require_one_of(flag, name, (*METHODS, f"{PREFIX}MODULE:NAME"))
            return METHODS[name]
        given = import_named(given, f"--{flag}")

    attack = given if isinstance(given, Attack) else Attack(given)
    # Results and folders go by the attack's name.
    if is_user_code(attack.run) and (
        attack.name in BUILT_IN or not re.fullmatch(r"\w+", attack.name)
    ):
        raise InputError(
            f"--{flag}: {attack.name} is the name of a built-in attack, or no plain word; rename "
            "it, or give prgf_tf.Attack(function, name=...)"
        )
    return attack


def resolve_plan(settings: Settings, shape: Shape, traits: TargetTraits | None = None) -> Plan:
    """Returns the plan for images of this H×W×C shape, and a target with these traits.

    Each value starts as the preset's (PRGF paper, section 6.1). The method's own value overrides
    that, and the user's overrides both.
    """
    traits = traits or TargetTraits()
    preset = settings.preset or usual_preset(shape)
    goal = settings.chosen_goal(traits.multi_label)
    epsilon, step_size = _resolve_epsilon_and_step(settings, preset, shape)
    sigma = _resolve_sigma(settings, preset, shape, traits, epsilon)
    plan = Plan(
        attack=settings.attack,
        threat=settings.chosen_threat,
        goal=goal,
        settings=settings,
        scenario=settings.as_record(),
        traits=traits,
        shape=shape,
        preset=preset,
        epsilon=epsilon,
        step_size=step_size,
        sigma=sigma,
        loss=_resolve_loss(settings, preset, goal),
        region=settings.region,
        # What an 8-bit target sees is the rounded image, so that is what must lie in the ball.
        quantize=settings.quantize or traits.eight_bit,
    )
    _check_feasible(plan)
    return plan


def _resolve_epsilon_and_step(settings: Settings, preset: str, shape: Shape) -> tuple[float, float]:
    """Returns ε and the step size, both in the threat's unit."""
    threat = settings.chosen_threat
    preset_values = threat.preset(preset, shape)
    if not preset_values and not settings.epsilon:
        raise InputError(f"--epsilon is needed, since the threat {threat.name} has no usual one")
    epsilon, step_size = preset_values or (1.0, _FALLBACK_STEP_SHARE)

    if settings.epsilon:
        # The step keeps its ratio to ε. A fixed one could not reach a larger ε, and would jump
        # across a smaller one.
        step_size = step_size * (settings.epsilon / epsilon)
        epsilon = settings.epsilon
    steps = settings.attack.steps or Steps()
    if (preset, threat.name) in steps.step_size:
        step_size = steps.step_size[preset, threat.name] * epsilon
    return epsilon, settings.step_size or step_size


def _resolve_sigma(
    settings: Settings, preset: str, shape: Shape, traits: TargetTraits, epsilon: float
) -> float:
    """Returns σ, the ℓ2 length of a probe, which is √D times its RMS change of a pixel."""
    if settings.sigma:
        return settings.sigma
    threat = settings.chosen_threat
    steps = settings.attack.steps or Steps()

    pixel_sigma = PRESET_PROBES[preset]
    if (preset, threat.name) in steps.sigma:
        pixel_sigma = steps.sigma[preset, threat.name] * threat.pixel_change(epsilon, shape)
    elif traits.defence:
        pixel_sigma *= _PROBE_FACTOR_FOR_DEFENCE
    if traits.eight_bit:
        pixel_sigma = max(pixel_sigma, EIGHT_BIT_PROBE)
    if traits.probe:  # the checks have measured a length that the target's rounding does not drown
        pixel_sigma = traits.probe
    return pixel_sigma * math.sqrt(math.prod(shape))


def _resolve_loss(settings: Settings, preset: str, goal: Goal) -> str:
    """Returns "ce" for the cross-entropy, or "cw" for the margin."""
    attack = settings.attack
    if settings.loss:
        return settings.loss
    if isinstance(goal, Targeted) and attack.targeted_loss:
        return attack.targeted_loss
    if attack.loss:
        return attack.loss
    return "ce" if preset == "imagenet" else "cw"


def _check_feasible(plan: Plan) -> None:
    """Raises an error if the plan cannot work on this target, or with images of this size."""
    if plan.traits.top_k and isinstance(plan.goal, Targeted):
        raise InputError(
            f"--target_class: the target lists only its best {plan.traits.top_k} classes, and a "
            "targeted attack needs the score of its class throughout"
        )
    height, width, _ = plan.shape
    side = plan.settings.dataprior_size
    if plan.settings.dataprior and not has_room_for_subspace(plan.shape, side):
        raise InputError(
            f"--dataprior: {height}x{width} images are too small for a {side}x{side} subspace; "
            "leave it out, or lower --dataprior_size"
        )
    if plan.quantize and not plan.threat.allows_eight_bit_change(plan.epsilon):
        raise InputError(
            f"--epsilon={plan.epsilon:g} is less than one grey level (1/255), "
            "so no other 8-bit image lies within it"
        )


def has_room_for_subspace(shape: Shape, side: int) -> bool:
    """Returns whether the data prior's `side`×`side` grid fits, and is coarser than the image."""
    height, width = shape[:2]
    return min(height, width) >= side and max(height, width) > side
