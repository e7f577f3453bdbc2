"""Declares the options that an attack itself reads, such as ε, the step size and the budget.

The symbols are those of the PRGF paper. This module imports nothing slow, since `--help` needs it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

from prgf_tf.core.errors import InputError
from prgf_tf.core.options import (
    ATTACK,
    OUTPUT,
    THREAT,
    Options,
    as_positive_number,
    option,
    set_fields,
)

# The length of a probe in each of the paper's presets, as the root mean square change of a pixel.
PRESET_PROBES = {"imagenet": 1e-4, "cifar10": 1e-3}


@dataclass(frozen=True, kw_only=True)
class Parameters(Options):
    """Holds the settings that an attack itself reads.

    A value that is None is filled in from the preset when the `Plan` is made.
    """

    preset: str | None = option(
        None,
        ATTACK,
        "Takes the paper's loss, epsilon, step size and sigma for this dataset. By default the "
        "image size decides.",
        choices=PRESET_PROBES,
    )
    epsilon: float | None = option(
        None,
        THREAT,
        "The largest change that is allowed, in the threat's unit, such as 8/255 for linf.",
        is_positive=True,
    )
    step_size: float | None = option(
        None, ATTACK, "The length of a step, in the same unit as epsilon.", is_positive=True
    )
    sigma: float | None = option(
        None,
        ATTACK,
        "The l2 length of a probe. That is the change of a pixel times sqrt(D), for an image of D "
        "values.",
        is_positive=True,
    )
    loss: str | None = option(
        None,
        ATTACK,
        "The loss to maximise: the cross-entropy (ce), or the margin (cw).",
        choices=("ce", "cw"),
    )
    combine: str = option(
        "projection",
        ATTACK,
        "How the gradients of several surrogates are combined into one prior.",
        choices=("projection", "average"),
    )
    dataprior: bool = option(
        False, ATTACK, "Draws probes on a coarse grid (the data-dependent prior)."
    )
    dataprior_size: int = option(50, ATTACK, "The side of the grid of --dataprior.", lowest=1)
    gamma: float | str = option(
        3.5,
        ATTACK,
        "The paper's A^2 D/d for --dataprior, which says how much of the gradient lies on the "
        "grid. With `estimate`, it is measured by queries.",
    )
    fixed_const: float = option(
        0.5, ATTACK, "The prior's weight: lambda in prgf_bs_fixed, and mu in prgf_ga_fixed."
    )
    samples_per_draw: int = option(
        50, ATTACK, "The number of probes for one gradient estimate (q).", lowest=1
    )
    max_queries: int = option(10_000, ATTACK, "The budget of queries for each image.", lowest=1)
    seed: int = option(0, ATTACK, "The seed of every image's random stream.", lowest=0)
    rng: str = option(
        "tf",
        ATTACK,
        "The source of the random probes. With numpy, they are those of the authors' program.",
        choices=("tf", "numpy"),
    )
    trace: bool = option(False, OUTPUT, "Records [queries, loss] after each step in each result.")
    without: Sequence[str] = option(
        (), ATTACK, "The parts of prgf_plus or prgf_label to switch off, for an ablation."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        set_fields(self, without=tuple(self.without) if self.without else ())
        if self.gamma != "estimate":
            set_fields(self, gamma=as_positive_number("gamma", self.gamma))
        if not (isinstance(self.fixed_const, Real) and 0 <= self.fixed_const <= 1):
            raise InputError(f"--fixed_const={self.fixed_const}: expected a number from 0 to 1")
