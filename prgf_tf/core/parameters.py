"""The numbers that an attack is run with. Importing this is quick, for `--help`."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

from prgf_tf.core.errors import InputError
from prgf_tf.core.values import one_of, positive, set_fields, whole

PRESET_PROBES = {"imagenet": 1e-4, "cifar10": 1e-3}  # RMS change of a pixel


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """The settings that an attack itself reads."""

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
    seed: int = 0
    rng: str = "tf"
    trace: bool = False
    without: Sequence[str] = ()

    def __post_init__(self) -> None:
        one_of("combine", self.combine, ("projection", "average"))
        one_of("rng", self.rng, ("tf", "numpy"))
        one_of("preset", self.preset, (*PRESET_PROBES, None))
        one_of("loss", self.loss, ("ce", "cw", None))
        set_fields(self, without=tuple(self.without or ()), seed=whole("seed", self.seed, 0))
        for name in ("epsilon", "step_size", "sigma"):
            if (value := getattr(self, name)) is not None:
                set_fields(self, **{name: positive(name, value)})
        if self.gamma != "estimate":
            set_fields(self, gamma=positive("gamma", self.gamma))
        for name in ("samples_per_draw", "max_queries", "dataprior_size"):
            set_fields(self, **{name: whole(name, getattr(self, name), 1)})
        if not (isinstance(self.fixed_const, Real) and 0 <= self.fixed_const <= 1):
            raise InputError(f"--fixed_const={self.fixed_const}: expected a number from 0 to 1")
