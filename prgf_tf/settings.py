"""What the user asks for (`Settings`), and what that means for one target (`Plan`)."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass
from numbers import Integral, Real
from typing import Any, ClassVar

from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import Shape, is_large
from prgf_tf.core.threat import Threat
from prgf_tf.core.threats import THREATS
from prgf_tf.methods import AUTHORS_NAMES, LABEL_METHODS, METHODS, Method

PRESET_PROBES = {"imagenet": 1e-4, "cifar10": 1e-3}  # RMS change of a pixel
EIGHT_BIT_PROBE = 1 / 255  # RMS change of a pixel: one grey level survives rounding
SOFTNESS = 0.2  # of the root mean square of a layer
BRANCH_SHARE = 0.6  # of a softened gradient, that a residual branch lets through


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything that decides the results. Each field is the flag of the same name.

    `None` takes the value from the preset. `epsilon` and `step_size` are in the chosen norm, and
    `sigma` is the ℓ2 length of a probe, all for pixels in [0, 1].
    """

    method: str = "prgf_bs"
    norm: str = "l2"
    preset: str | None = None
    epsilon: float | None = None
    step_size: float | None = None
    sigma: float | None = None
    loss: str | None = None
    combine: str = "projection"
    dataprior: bool = False
    dataprior_size: int = 50
    gamma: float | str = 3.5
    fixed_const: float = 0.5
    samples_per_draw: int = 50
    max_queries: int = 10_000
    target_class: int | None = None
    seed: int = 0
    rng: str = "tf"
    quantize: bool = False
    trace: bool = False
    without: Sequence[str] = ()
    reject_class: int | None = None
    labels_only: bool = False

    methods: ClassVar[Mapping[str, Method]] = METHODS
    is_for_audit: ClassVar[bool] = False  # only a success that lasts counts, and leaves an image

    def __post_init__(self) -> None:
        self._set("method", AUTHORS_NAMES.get(self.method, self.method))
        self._set("norm", "linf" if self.norm == "linfty" else self.norm)
        self._set("without", tuple(self.without or ()))
        self._one_of("method", self.methods)
        self._one_of("norm", THREATS)
        self._one_of("combine", ("projection", "average"))
        self._one_of("rng", ("tf", "numpy"))
        self._one_of("preset", (*PRESET_PROBES, None))
        self._one_of("loss", ("ce", "cw", None))
        for name in ("epsilon", "step_size", "sigma"):
            if getattr(self, name) is not None:
                self._positive(name)
        if self.gamma != "estimate":
            self._positive("gamma")
        for name in ("samples_per_draw", "max_queries", "dataprior_size"):
            self._whole(name, lowest=1)
        self._whole("seed", lowest=0)
        for name in ("target_class", "reject_class"):
            if getattr(self, name) is not None:
                self._whole(name, lowest=0)
        if self.reject_class is not None and self.reject_class == self.target_class:
            raise InputError(f"--target_class={self.target_class} is the --reject_class")
        if not (isinstance(self.fixed_const, Real) and 0 <= self.fixed_const <= 1):
            raise InputError(f"--fixed_const={self.fixed_const}: expected a number from 0 to 1")
        self._check_against_method()

    @property
    def info(self) -> Method:
        return self.methods[self.method]

    def require_no_scores(self, reason: str) -> None:
        """An audit chooses its attacks by the target."""
        if not (self.info.sees_labels or self.is_for_audit):
            raise InputError(
                f"{reason}, and --method={self.method} needs them. The methods for labels alone "
                f"are {', '.join(LABEL_METHODS)}; prgf_label is the strongest"
            )

    def _check_against_method(self) -> None:
        if self.norm not in self.info.norms:
            norm = self.info.norms[0]
            raise InputError(f"--norm={self.norm}: {self.method} is defined for {norm} only")
        if self.labels_only:
            self.require_no_scores("--labels_only hides the scores")
        if unknown := set(self.without) - set(self.info.parts):
            parts = ", ".join(self.info.parts) or "none"
            raise InputError(f"--without={min(unknown)}: the parts of {self.method} are: {parts}")
        if self.dataprior and not self.info.takes_dataprior:
            raise InputError(f"--dataprior: {self.method} does not use the data-dependent prior")
        if self.method in ("nes", "spsa", "nattack") and self.samples_per_draw < 2:
            raise InputError(f"--samples_per_draw: {self.method} needs at least 2")
        if self.epsilon is not None:
            THREATS[self.norm].check_epsilon(self.epsilon, "--epsilon")

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _one_of(self, name: str, choices: Collection[str | None]) -> None:
        if (value := getattr(self, name)) not in choices:
            listed = ", ".join(filter(None, choices))
            raise InputError(f"--{name}={value}: expected one of {listed}")

    def _positive(self, name: str) -> None:
        value: Any = getattr(self, name)
        if not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise InputError(f"--{name}={value}: expected a positive number")
        self._set(name, float(value))

    def _whole(self, name: str, lowest: int) -> None:
        value = getattr(self, name)
        if not (isinstance(value, Integral) and lowest <= int(value) < 2**32):
            raise InputError(f"--{name}={value}: expected a whole number from {lowest} to 2^32 - 1")
        self._set(name, int(value))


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

    @property
    def answers_at_random(self) -> bool:
        return self.noisy or self.randomised


@dataclass(frozen=True, kw_only=True)
class Plan:
    """`settings` with every open value filled in."""

    settings: Settings
    traits: TargetTraits
    shape: Shape
    preset: str
    epsilon: float
    step_size: float
    sigma: float
    loss: str
    quantize: bool

    @property
    def threat(self) -> Threat:
        return THREATS[self.settings.norm]

    @property
    def dim(self) -> int:
        return math.prod(self.shape)

    @property
    def softness(self) -> float:
        """Of ReLU's derivative in the surrogates. It gains nothing on small images."""
        is_used = "softness" in set(self.settings.info.parts) - set(self.settings.without)
        return SOFTNESS if is_used and is_large(self.shape) else 0.0

    def can_reach_epsilon(self, steps: int) -> bool:
        return steps * self.step_size >= 0.999 * self.epsilon

    def as_dict(self) -> dict[str, Any]:
        fields = asdict(self)
        fields["image_shape"] = list(fields.pop("shape"))
        return {**fields.pop("settings"), **fields}


def resolve(settings: Settings, shape: Shape, traits: TargetTraits | None = None) -> Plan:
    """Applies the preset (paper, section 6.1), then the method's own values, then the user's."""
    traits = traits or TargetTraits()
    preset = settings.preset or ("imagenet" if is_large(shape) else "cifar10")
    root_dim = math.sqrt(math.prod(shape))
    threat, loss = THREATS[settings.norm], "ce" if preset == "imagenet" else "cw"
    epsilon, step_size = threat.preset(preset, shape) or (1.0, 0.25)
    if settings.epsilon:
        epsilon, step_size = settings.epsilon, step_size * (settings.epsilon / epsilon)
    pixel_sigma = PRESET_PROBES[preset]

    method, key = settings.info, (preset, settings.norm)
    loss = method.loss or loss
    if settings.target_class is not None:
        loss = method.targeted_loss or loss
    if key in method.step_size:
        step_size = method.step_size[key] * epsilon
    if key in method.sigma:
        pixel_sigma = method.sigma[key] * threat.pixel_change(epsilon, shape)
    elif traits.defence:
        pixel_sigma *= 10
    if traits.eight_bit:
        pixel_sigma = max(pixel_sigma, EIGHT_BIT_PROBE)

    plan = Plan(
        settings=settings,
        traits=traits,
        shape=shape,
        preset=preset,
        epsilon=epsilon,
        step_size=settings.step_size or step_size,
        sigma=settings.sigma or (traits.probe or pixel_sigma) * root_dim,
        loss=settings.loss or loss,
        # What an 8-bit target sees is the rounded image, so that is what must lie in the ball.
        quantize=settings.quantize or traits.eight_bit,
    )
    _check_feasible(plan)
    return plan


def has_room_for_subspace(shape: Shape, side: int) -> bool:
    return min(shape[:2]) >= side and max(shape[:2]) > side


def _check_feasible(plan: Plan) -> None:
    if plan.traits.top_k and plan.settings.target_class is not None:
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
    if plan.quantize and plan.epsilon * 255 < 1 - 1e-4:
        raise InputError(
            f"--epsilon={plan.epsilon:g} is less than one grey level (1/255), "
            "so no other 8-bit image lies within it"
        )
