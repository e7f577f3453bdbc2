"""How the target's gradient is taken."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class GradientStrategy:
    twin: bool = False  # through another model, which the job has as its surrogate
    rewritten: bool = True  # with gaps bridged and ReLU smoothed, rather than the model's own
    shortcut: bool = False  # past all that is done to the image before the first layer
    layer: int | None = None  # of scores from before the model's last operations
    ignores_top: bool = False  # the loss leaves the label's own score out
    draws: int = 1  # gradients that are averaged
    spread: float = 0.0  # of the points that they are taken at, in units of ε
    is_brief: bool = False  # the gradient is expensive and sound, so a short search decides
    has_steps: bool = False  # as in rounding, so a shorter step is no surer than a long one
    has_decisions: bool = False  # so its scores may be flat until a vote or a gate flips
    usual_limit: float | None = None  # the largest distance among the control's images
