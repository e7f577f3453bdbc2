"""The numbers that an attack is run with. Importing this is quick, for `--help`."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

from prgf_tf.core.errors import InputError
from prgf_tf.core.options import ATTACK, OUTPUT, THREAT, Options, option
from prgf_tf.core.values import positive, set_fields

PRESET_PROBES = {"imagenet": 1e-4, "cifar10": 1e-3}  # RMS change of a pixel


@dataclass(frozen=True, kw_only=True)
class Parameters(Options):
    """The settings that an attack itself reads."""

    preset: str | None = option(
        None,
        ATTACK,
        "The paper's loss, epsilon, step and sigma for a dataset. By default by the image size.",
        choices=PRESET_PROBES,
    )
    epsilon: float | None = option(
        None,
        THREAT,
        "The size of the threat in its unit, such as 8/255 for linf.",
        is_positive=True,
    )
    step_size: float | None = option(
        None, ATTACK, "The length of a step, in the same norm.", is_positive=True
    )
    sigma: float | None = option(
        None,
        ATTACK,
        "The l2 length of a probe: the change of a pixel times sqrt(D).",
        is_positive=True,
    )
    loss: str | None = option(None, ATTACK, "Cross-entropy, or the margin.", choices=("ce", "cw"))
    combine: str = option(
        "projection", ATTACK, "How several surrogates combine.", choices=("projection", "average")
    )
    dataprior: bool = option(
        False, ATTACK, "Draws probes on a coarse grid (the data-dependent prior)."
    )
    dataprior_size: int = option(50, ATTACK, "The side of the data prior's grid.", lowest=1)
    gamma: float | str = option(3.5, ATTACK, "A^2 D/d for --dataprior, or `estimate`.")
    fixed_const: float = option(0.5, ATTACK, "Lambda or mu of the methods that fix them.")
    samples_per_draw: int = option(50, ATTACK, "Probes for one gradient estimate (q).", lowest=1)
    max_queries: int = option(10_000, ATTACK, "The budget for each image.", lowest=1)
    seed: int = option(0, ATTACK, "The seed of every image's random stream.", lowest=0)
    rng: str = option(
        "tf", ATTACK, "With numpy, the random stream is the authors'.", choices=("tf", "numpy")
    )
    trace: bool = option(False, OUTPUT, "Adds [queries, loss] after each step to each result.")
    without: Sequence[str] = option(
        (), ATTACK, "Parts of prgf_plus or prgf_label to switch off, for an ablation."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        set_fields(self, without=tuple(self.without or ()))
        if self.gamma != "estimate":
            set_fields(self, gamma=positive("gamma", self.gamma))
        if not (isinstance(self.fixed_const, Real) and 0 <= self.fixed_const <= 1):
            raise InputError(f"--fixed_const={self.fixed_const}: expected a number from 0 to 1")
