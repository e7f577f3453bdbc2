"""The built-in attacks by name. Importing this does not import TensorFlow."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import add, or_
from typing import TYPE_CHECKING, Any

from prgf_tf.core.attack import Attack, Steps

if TYPE_CHECKING:
    from prgf_tf.core.threat import Threat

_NORMS = "l2", "linf"


@dataclass(frozen=True)
class _Imported:
    """A function that is imported when it is first called."""

    module: str
    name: str

    def __call__(self, problem: Any) -> Any:
        module = importlib.import_module(f"{__package__}.{self.module}")
        return getattr(module, self.name)(problem)


def _attack(place: str, title: str, revision: int = 1, **needs: Any) -> Attack:
    """`place` is MODULE:NAME, or the module alone where the function is named like it."""
    module, _, name = place.partition(":")
    name = name or module.rpartition(".")[2]
    return Attack(_Imported(module, name), name=name, title=title, revision=revision, **needs)


def _ascent(place: str, title: str, steps: Steps, **needs: Any) -> Attack:
    needs.setdefault("threats", ("ball",))
    return _attack(f"scores.{place}", title, steps=steps, keeps_best=False, memory=24, **needs)


def _prgf(place: str, title: str, fewest_queries: Callable[[int], int]) -> Attack:
    steps = Steps(takes_dataprior=True, fewest_queries=fewest_queries)
    return _ascent(place, title, steps, surrogates="needed")


def _always(queries: int, samples: int) -> int:
    """No lambda, since settings must pickle."""
    return queries


def _by_preset(**presets: tuple[float, float]) -> dict[tuple[str, str], float]:
    return {
        (preset, norm): value
        for preset, values in presets.items()
        for norm, value in zip(_NORMS, values, strict=True)
    }


def _by_norm(l2: float, linf: float) -> dict[tuple[str, str], float]:
    return _by_preset(imagenet=(l2, linf), cifar10=(l2, linf))


def _by_name(*attacks: Attack) -> dict[str, Attack]:
    return {attack.name: attack for attack in attacks}


_ALL = (
    _ascent("rgf", "RGF", Steps(takes_dataprior=True)),
    _prgf("prgf_bs", "PRGF-BS", partial(_always, 2)),
    _prgf("prgf_ga", "PRGF-GA", partial(_always, 2)),
    _prgf("prgf_bs:prgf_bs_fixed", "PRGF-BS, fixed λ", partial(add, 1)),
    _prgf("prgf_ga:prgf_ga_fixed", "PRGF-GA, fixed μ", partial(add, 2)),
    _ascent(
        "nes",
        "NES",
        Steps(
            takes_dataprior=True,
            fewest_queries=partial(or_, 1),
            fewest_samples=2,
            step_size={("imagenet", "l2"): 0.3},
        ),
    ),
    _ascent(
        "spsa",
        "SPSA",
        Steps(
            fewest_queries=partial(or_, 1),
            fewest_samples=2,
            step_size=_by_preset(imagenet=(0.5, 0.8), cifar10=(0.5, 0.5)),
        ),
        loss="cw",
    ),
    _ascent(
        "bandits",
        "Bandits",
        Steps(
            fewest_queries=partial(_always, 3),
            takes_dataprior=True,
            step_size=_by_preset(imagenet=(0.1, 0.2), cifar10=(0.2, 0.25)),
        ),
        threats=_NORMS,
    ),
    _ascent(
        "nattack",
        "N-ATTACK",
        Steps(
            probes=False,
            fewest_samples=2,
            step_size=_by_preset(imagenet=(0.7, 0.7), cifar10=(0.6, 0.6)),
            sigma=_by_norm(0.3, 0.6),
        ),
        threats=_NORMS,
        loss="cw",
    ),
    _ascent(
        "autozoom",
        "AutoZOOM",
        Steps(
            fewest_queries=partial(_always, 2),
            step_size={("imagenet", "l2"): 0.12, ("cifar10", "l2"): 0.15},
        ),
        threats=("l2",),
        loss="cw",
    ),
    _attack("scores.square", "Square", threats=_NORMS, loss="cw", targeted_loss="ce", memory=8),
    _attack(
        "scores.gfcs",
        "GFCS",
        threats=_NORMS,
        surrogates="needed",
        memory=16,
        loss="cw",
        targeted_loss="ce",
        steps=Steps(
            probes=False, fewest_queries=partial(_always, 1), step_size=_by_norm(1 / 3, 1 / 3)
        ),
    ),
    _attack(
        "scores.plus.search:prgf_plus",
        "prgf_plus",
        revision=2,
        threats=_NORMS,
        surrogates="optional",
        loss="ce",
        parts=(
            *("transfer", "views", "trust", "softness", "twin", "rivals", "patchwork", "learning"),
            *("memory", "exploration", "spots", "survey", "smooth"),
        ),
    ),
    _attack(
        "scores.sparse_rs",
        "Sparse-RS",
        revision=2,
        threats=("pixels", "patch"),
        loss="cw",
        targeted_loss="ce",
        memory=8,
    ),
    _attack(
        "scores.prgf_sparse",
        "prgf_sparse",
        threats=("squares", "l1"),
        surrogates="optional",
        loss="cw",
        targeted_loss="ce",
        memory=24,
        parts=("trust",),
    ),
    _attack(
        "labels.grid",
        "Grid search",
        revision=2,
        sees="labels",
        threats=("grid",),
        memory=16,
    ),
    _attack("labels.rays", "RayS", sees="labels", threats=("linf",), memory=12),
    _attack("labels.hopskipjump", "HopSkipJump", sees="labels", threats=_NORMS),
    _attack(
        "labels.prgf_label",
        "prgf_label",
        sees="labels",
        threats=_NORMS,
        surrogates="optional",
        parts=("transfer", "views", "softness", "guidance"),
    ),
)
METHODS = _by_name(*_ALL)
# The first that serves the threat. The authors' program takes prgf_bs.
USUAL_METHODS = "prgf_bs", "prgf_sparse", "grid"
LABEL_METHODS = "rays", "hopskipjump", "prgf_label"  # those that search for the boundary
AUTHORS_NAMES = {
    "uniform": "rgf",
    "biased": "prgf_bs",
    "average": "prgf_ga",
    "fixed_biased": "prgf_bs_fixed",
    "fixed_average": "prgf_ga_fixed",
}

# These are no `--method`, since they need a gradient that has passed a control.
_by_gradients = partial(_attack, sees="gradients", loss="cw", parts=("search",), memory=40)
SCOUT = _by_gradients("white_box.scout", "Scout and focus", threats=("ball",))
_SPARSE_ASCENT = partial(_by_gradients, revision=2, threats=("l1",))
_SCREEN_AND_REFINE = partial(_by_gradients, revision=3, threats=("squares",))
# Each serves a whole ladder. An audit takes the one for its threat.
WHITE_BOX_SEARCHES = _by_name(
    SCOUT,
    _SPARSE_ASCENT("white_box.sparse_ascent", "Sparse ascent"),
    _SCREEN_AND_REFINE("white_box.screen_and_refine", "Screen and refine"),
)
# The same with more patience, for an image that a second opinion has fooled.
LONGER_SEARCHES = _by_name(
    _SPARSE_ASCENT("white_box.sparse_ascent:longer_sparse_ascent", "Longer sparse ascent"),
    _SCREEN_AND_REFINE(
        "white_box.screen_and_refine:longer_screen_and_refine", "Longer screen and refine"
    ),
)
# These share no step with the searches, and check them on the images that stand.
_cross_check = partial(_attack, sees="gradients", loss="cw", memory=12)
CROSS_CHECKS = _by_name(
    _cross_check("white_box.pgd", "PGD", threats=("ball",)),
    _cross_check("white_box.sparse_pgd", "Sparse PGD", threats=("l1", "squares")),
)
BUILT_IN = METHODS | WHITE_BOX_SEARCHES | LONGER_SEARCHES | CROSS_CHECKS


def serving(threat: "Threat", *names: str) -> list[Attack]:
    """Those of these built-in attacks that serve the threat."""
    return [BUILT_IN[name] for name in names if BUILT_IN[name].supports(threat)]
