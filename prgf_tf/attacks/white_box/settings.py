"""What a white-box attack is told besides its image. Importing this does not import TensorFlow."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from prgf_tf.methods import WHITE_BOX_METHODS, Method
from prgf_tf.settings import Settings

WHITE_BOX_ATTACK = "scout"  # the other methods are the control's


@dataclass(frozen=True, kw_only=True)
class GradientStrategy:
    """How the gradient is taken. The audit's control chooses it."""

    twin: bool = False  # through another model, which the job has as its surrogate
    rewritten: bool = True  # with gaps bridged and ReLU smoothed, rather than the model's own
    shortcut: bool = False  # past all that is done to the image before the first layer
    layer: int | None = None  # of scores from before the model's last operations
    ignores_top: bool = False  # the loss leaves the label's own score out
    draws: int = 1  # gradients that are averaged
    spread: float = 0.0  # of the points that they are taken at, in units of ε
    is_brief: bool = False  # the gradient is dear and sound, so a short search decides the rungs
    has_steps: bool = False  # as in rounding, so a shorter step is no surer than a long one
    has_decisions: bool = False  # so its scores may be flat until a vote or a gate flips
    usual_limit: float | None = None  # the largest distance among the control's images


@dataclass(frozen=True, kw_only=True)
class WhiteBoxSettings(Settings):
    """`epsilon` is how far an example may lie, and `rungs` are the radii that matter most."""

    rungs: tuple[float, ...] = ()
    way: GradientStrategy = GradientStrategy()

    methods: ClassVar[Mapping[str, Method]] = WHITE_BOX_METHODS
    is_for_audit: ClassVar[bool] = True
