"""The methods by name, and what each needs. Importing this does not import TensorFlow."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Method:
    """One entry of `--method`."""

    title: str
    entry_point: str  # MODULE:FUNCTION within `attacks`
    needs_surrogate: bool = False
    may_use_surrogate: bool = False
    takes_dataprior: bool = False
    is_white_box: bool = False
    sees_labels: bool = False  # and no scores
    norms: tuple[str, ...] = ("l2", "linf")
    loss: str | None = None  # the loss of the method's own paper, where it is not the preset's
    targeted_loss: str | None = None  # where its authors take another for a targeted attack
    keeps_best: bool = False  # it rejects steps that do not raise the loss
    probes: bool = True  # it takes finite differences of length σ
    takes_steps: bool = True  # of the plan's step size
    fewest_queries: Callable[[int], int] = lambda q: q + 1  # in a step, with q samples a draw
    revision: int = 1  # rises where the same settings come to give other results
    parts: tuple[str, ...] = ()  # what `--without` can switch off
    # In units of ε, by (preset, norm). Where there is no entry, the preset's value holds.
    step_size: Mapping[tuple[str, str], float] = field(default_factory=dict)
    sigma: Mapping[tuple[str, str], float] = field(default_factory=dict)

    @property
    def takes_surrogate(self) -> bool:
        return self.needs_surrogate or self.may_use_surrogate


def _by_norm(l2: float, linf: float) -> dict[tuple[str, str], float]:
    return _by_preset(imagenet=(l2, linf), cifar10=(l2, linf))


def _by_preset(**presets: tuple[float, float]) -> dict[tuple[str, str], float]:
    return {
        (preset, norm): value
        for preset, values in presets.items()
        for norm, value in zip(("l2", "linf"), values, strict=True)
    }


def _prgf(title: str, entry_point: str, fewest_queries: Callable[[int], int]) -> Method:
    return Method(
        title,
        entry_point,
        needs_surrogate=True,
        takes_dataprior=True,
        fewest_queries=fewest_queries,
    )


def _on_labels(title: str, name: str, **traits: Any) -> Method:
    entry_point = f"labels.{name}:{name}"
    return Method(title, entry_point, sees_labels=True, probes=False, takes_steps=False, **traits)


METHODS: dict[str, Method] = {
    "rgf": Method("RGF", "scores.rgf:rgf", takes_dataprior=True),
    "prgf_bs": _prgf("PRGF-BS", "scores.prgf_bs:prgf_bs", lambda q: 2),
    "prgf_ga": _prgf("PRGF-GA", "scores.prgf_ga:prgf_ga", lambda q: 2),
    "prgf_bs_fixed": _prgf("PRGF-BS, fixed λ", "scores.prgf_bs:prgf_bs_fixed", lambda q: q + 1),
    "prgf_ga_fixed": _prgf("PRGF-GA, fixed μ", "scores.prgf_ga:prgf_ga_fixed", lambda q: q + 2),
    "nes": Method(
        "NES",
        "scores.nes:nes",
        takes_dataprior=True,
        fewest_queries=lambda q: q | 1,
        step_size={("imagenet", "l2"): 0.3},
    ),
    "spsa": Method(
        "SPSA",
        "scores.spsa:spsa",
        fewest_queries=lambda q: q | 1,
        loss="cw",
        step_size=_by_preset(imagenet=(0.5, 0.8), cifar10=(0.5, 0.5)),
    ),
    "bandits": Method(
        "Bandits",
        "scores.bandits:bandits",
        fewest_queries=lambda q: 3,
        takes_dataprior=True,
        step_size=_by_preset(imagenet=(0.1, 0.2), cifar10=(0.2, 0.25)),
    ),
    "nattack": Method(
        "N-ATTACK",
        "scores.nattack:nattack",
        probes=False,
        loss="cw",
        step_size=_by_preset(imagenet=(0.7, 0.7), cifar10=(0.6, 0.6)),
        sigma=_by_norm(0.3, 0.6),
    ),
    "autozoom": Method(
        "AutoZOOM",
        "scores.autozoom:autozoom",
        fewest_queries=lambda q: 2,
        norms=("l2",),
        loss="cw",
        step_size={("imagenet", "l2"): 0.12, ("cifar10", "l2"): 0.15},
    ),
    "square": Method(
        "Square",
        "scores.square:square",
        loss="cw",
        targeted_loss="ce",
        keeps_best=True,
        probes=False,
        takes_steps=False,
    ),
    "gfcs": Method(
        "GFCS",
        "scores.gfcs:gfcs",
        probes=False,
        fewest_queries=lambda q: 1,
        needs_surrogate=True,
        loss="cw",
        targeted_loss="ce",
        keeps_best=True,
        step_size=_by_norm(1 / 3, 1 / 3),
    ),
    "prgf_plus": Method(
        "prgf_plus",
        "scores.plus.search:prgf_plus",
        probes=False,
        takes_steps=False,
        may_use_surrogate=True,
        revision=2,
        loss="ce",
        keeps_best=True,
        parts=(
            *("transfer", "views", "trust", "softness", "twin", "rivals", "patchwork", "learning"),
            *("memory", "exploration", "spots", "survey", "smooth"),
        ),
    ),
    "rays": _on_labels("RayS", "rays", norms=("linf",)),
    "hopskipjump": _on_labels("HopSkipJump", "hopskipjump"),
    "prgf_label": _on_labels(
        "prgf_label",
        "prgf_label",
        may_use_surrogate=True,
        parts=("transfer", "views", "softness", "guidance"),
    ),
}
LABEL_METHODS = tuple(name for name, method in METHODS.items() if method.sees_labels)


def _white_box(title: str, entry_point: str, *parts: str) -> Method:
    return Method(
        title,
        f"white_box.{entry_point}",
        is_white_box=True,
        loss="cw",
        probes=False,
        takes_steps=False,
        parts=parts,
    )


# Only an audit runs these. They are no `--method`, since they see more than the scores.
WHITE_BOX_METHODS = {
    "scout": _white_box("Scout and focus", "scout:scout", "search"),
    "pgd": _white_box("PGD", "pgd:pgd"),
    **{
        name: _white_box(name, f"trials:{name}")
        for name in ("trial", "glance", "prediction", "own_step")
    },
}

AUTHORS_NAMES = {
    "uniform": "rgf",
    "biased": "prgf_bs",
    "average": "prgf_ga",
    "fixed_biased": "prgf_bs_fixed",
    "fixed_average": "prgf_ga_fixed",
}
