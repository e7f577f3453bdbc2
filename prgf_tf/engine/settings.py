"""What the user asks of one attack (`Settings`), and what that means for one target (`Plan`)."""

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
from prgf_tf.core.goal import Targeted
from prgf_tf.core.options import ATTACK, option, require_one_of, set_fields
from prgf_tf.core.parameters import PRESET_PROBES, Parameters
from prgf_tf.core.plan import EIGHT_BIT_PROBE, Plan, TargetTraits, usual_preset
from prgf_tf.core.shapes import Shape
from prgf_tf.core.threats import THREATS
from prgf_tf.core.user_code import PREFIX, import_named, is_user_code
from prgf_tf.engine.scenario import Scenario

AttackLike = str | Attack | Callable[[Any], Any]


def attack_from(given: Any, flag: str = "method") -> Attack:
    """Returns the attack for a built-in name, `python:MODULE:NAME` or a generator function."""
    if isinstance(given, str) and not given.startswith(PREFIX):
        name = AUTHORS_NAMES.get(given, given)
        require_one_of(flag, name, (*METHODS, f"{PREFIX}MODULE:NAME"))
        return METHODS[name]
    given = import_named(given, f"--{flag}") if isinstance(given, str) else given
    attack = given if isinstance(given, Attack) else Attack(given)
    if is_user_code(attack.run) and (
        attack.name in BUILT_IN or not re.fullmatch(r"\w+", attack.name)
    ):
        raise InputError(
            f"--{flag}: {attack.name} is the name of a built-in attack, or no plain word; rename "
            "it, or give prgf_tf.Attack(function, name=...)"
        )
    return attack


@dataclass(frozen=True, kw_only=True)
class Settings(Parameters, Scenario):
    """Everything that decides the results of an attack. Each field is the flag of the same name.

    `None` takes the value from the preset. `epsilon` and `step_size` are in the threat's unit, and
    `sigma` is the ℓ2 length of a probe, all for pixels in [0, 1]. They may be text such as "8/255".
    `method`, `threat` and `goal` may be your own. A class is a number or a name. Without a
    `method`, it is `prgf_bs` where that serves the threat. `mask` is a file or an H×W array, which
    is white or true where the image may change.
    """

    method: AttackLike | None = option(
        None,
        ATTACK,
        f"One of {', '.join(METHODS)}; or the authors' {', '.join(AUTHORS_NAMES)}; or "
        f"{PREFIX}MODULE:NAME. By default prgf_bs, or else one that serves the threat.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.method is None:
            set_fields(self, method=attacks_supporting(self.chosen_threat, *USUAL_METHODS)[0].name)
        elif isinstance(self.method, str):
            set_fields(self, method=AUTHORS_NAMES.get(self.method, self.method))
        if not (attack := self.attack).supports(self.chosen_threat):
            served = sorted(name for name, threat in THREATS.items() if attack.supports(threat))
            able = ", ".join(each.name for each in attacks_supporting(self.chosen_threat, *METHODS))
            raise InputError(
                f"--threat={self.norm}: {attack.name} is defined for "
                f"{' and '.join(served or attack.threats or ())} only. The methods for "
                f"{self.norm} are: {able}"
            )
        if self.labels_only:
            self.require_no_scores("--labels_only hides the scores")
        if unknown := set(self.without) - set(attack.parts):
            parts = ", ".join(attack.parts) or "none"
            raise InputError(f"--without={min(unknown)}: the parts of {attack.name} are: {parts}")
        steps = attack.steps or Steps()
        if self.dataprior and not steps.takes_dataprior:
            raise InputError(f"--dataprior: {attack.name} does not use the data-dependent prior")
        if self.samples_per_draw < (fewest := steps.fewest_samples):
            raise InputError(f"--samples_per_draw: {attack.name} needs at least {fewest}")
        if self.epsilon is not None:
            self.chosen_threat.check_epsilon(self.epsilon, "--epsilon")

    @cached_property
    def attack(self) -> Attack:
        return attack_from(self.method)

    def require_no_scores(self, reason: str) -> None:
        if self.attack.sees == "scores":
            able, names = (
                attacks_supporting(self.chosen_threat, *LABEL_METHODS),
                ", ".join(LABEL_METHODS),
            )
            advice = f"The methods for labels alone are {names}; prgf_label is the strongest"
            raise InputError(
                f"{reason}, and --method={self.attack.name} needs them. "
                + (advice if able else f"No built-in method serves {self.norm} by labels alone")
            )


def resolve(settings: Settings, shape: Shape, traits: TargetTraits | None = None) -> Plan:
    """Applies the preset (paper, section 6.1), then the method's own values, then the user's."""
    traits, attack, threat = traits or TargetTraits(), settings.attack, settings.chosen_threat
    preset, goal = settings.preset or usual_preset(shape), settings.chosen_goal(traits.multi_label)
    if not ((usual := threat.preset(preset, shape)) or settings.epsilon):
        raise InputError(f"--epsilon is needed, since the threat {threat.name} has no usual one")
    epsilon, step_size = usual or (1.0, 0.25)
    if settings.epsilon:
        epsilon, step_size = settings.epsilon, step_size * (settings.epsilon / epsilon)

    loss = attack.loss or ("ce" if preset == "imagenet" else "cw")
    if isinstance(goal, Targeted):
        loss = attack.targeted_loss or loss
    steps, key, pixel_sigma = attack.steps or Steps(), (preset, threat.name), PRESET_PROBES[preset]
    if key in steps.step_size:
        step_size = steps.step_size[key] * epsilon
    if key in steps.sigma:
        pixel_sigma = steps.sigma[key] * threat.pixel_change(epsilon, shape)
    elif traits.defence:
        pixel_sigma *= 10
    if traits.eight_bit:
        pixel_sigma = max(pixel_sigma, EIGHT_BIT_PROBE)

    plan = Plan(
        attack=attack,
        threat=threat,
        goal=goal,
        settings=settings,
        scenario=settings.as_record(),
        traits=traits,
        shape=shape,
        preset=preset,
        epsilon=epsilon,
        step_size=settings.step_size or step_size,
        sigma=settings.sigma or (traits.probe or pixel_sigma) * math.sqrt(math.prod(shape)),
        loss=settings.loss or loss,
        region=settings.region,
        # What an 8-bit target sees is the rounded image, so that is what must lie in the ball.
        quantize=settings.quantize or traits.eight_bit,
    )
    _check_feasible(plan)
    return plan


def has_room_for_subspace(shape: Shape, side: int) -> bool:
    return min(shape[:2]) >= side and max(shape[:2]) > side


def _check_feasible(plan: Plan) -> None:
    if plan.traits.top_k and isinstance(plan.goal, Targeted):
        raise InputError(
            f"--target_class: the target lists only its best {plan.traits.top_k} classes, and a "
            "targeted attack needs the score of its class throughout"
        )
    (height, width, _), side = plan.shape, plan.settings.dataprior_size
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
