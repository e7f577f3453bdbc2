"""Lists the built-in attacks by name, with the threats, surrogates and settings that each needs.

An attack's module is imported only when the attack runs, so that `--help` and the readers of
results can use this list without importing TensorFlow.
"""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from prgf_tf.core.attack import Attack, Steps

if TYPE_CHECKING:
    from prgf_tf.core.threat import Threat

_L2_AND_LINF = ("l2", "linf")


@dataclass(frozen=True)
class _LazyAttackFunction:
    """Stands in for an attack's generator function, and imports it when it is first called."""

    module: str  # relative to this package
    name: str

    def __call__(self, problem: Any) -> Any:
        module = importlib.import_module(f"{__package__}.{self.module}")
        return getattr(module, self.name)(problem)


def _attack(location: str, title: str, revision: int = 1, **fields: Any) -> Attack:
    """Describes a built-in attack, which takes the name of its function.

    Args:
        location: "MODULE:FUNCTION", or the module alone if the function is named like it.
        title: What reports call the attack.
        revision: A number that must be raised whenever the attack's results change.
        **fields: Further fields of `Attack`.
    """
    module, _, name = location.partition(":")
    if not name:
        name = module.rpartition(".")[2]
    function = _LazyAttackFunction(module, name)
    return Attack(function, name=name, title=title, revision=revision, **fields)


def _gradient_estimator(
    location: str, title: str, steps: Steps, threats: tuple[str, ...] = ("ball",), **fields: Any
) -> Attack:
    """Describes an attack that steps along estimated gradients, and reports its last iterate."""
    return _attack(
        location, title, steps=steps, threats=threats, keeps_best=False, memory=24, **fields
    )


def _prgf_variant(location: str, title: str, fewest_queries: Callable[[int], int]) -> Attack:
    """Describes one of the paper's four methods that follow a surrogate's gradient."""
    steps = Steps(takes_dataprior=True, fewest_queries=fewest_queries)
    return _gradient_estimator(location, title, steps, surrogates="needed")


def _white_box_search(location: str, title: str, **fields: Any) -> Attack:
    """Describes an attack that follows the target's gradient to the smallest ε that fools it."""
    return _attack(
        location, title, sees="gradients", loss="cw", parts=("search",), memory=40, **fields
    )


def _white_box_cross_check(location: str, title: str, threats: tuple[str, ...]) -> Attack:
    """Describes an attack that follows the target's gradient at one given ε."""
    return _attack(location, title, sees="gradients", loss="cw", memory=12, threats=threats)


@dataclass(frozen=True)
class _QueriesPerStep:
    """Gives the fewest queries that a step takes, as a function of `--samples_per_draw`.

    This is a class and not a lambda, since settings must pickle.
    """

    fixed: int
    plus_samples: bool = False

    def __call__(self, samples: int) -> int:
        return self.fixed + samples if self.plus_samples else self.fixed


def _queries_per_antithetic_step(samples: int) -> int:
    """Returns the queries for as many whole pairs as fit in `samples`, and one for the step."""
    return 2 * (samples // 2) + 1


def _for_both_presets(l2: float, linf: float) -> dict[tuple[str, str], float]:
    """Returns a table by preset and norm whose values depend on the norm alone."""
    return {
        ("imagenet", "l2"): l2,
        ("imagenet", "linf"): linf,
        ("cifar10", "l2"): l2,
        ("cifar10", "linf"): linf,
    }


def _by_name(*attacks: Attack) -> dict[str, Attack]:
    return {attack.name: attack for attack in attacks}


_PAPER_METHODS = (
    _gradient_estimator("scores.rgf", "RGF", Steps(takes_dataprior=True)),
    _prgf_variant("scores.prgf_bs", "PRGF-BS", _QueriesPerStep(2)),
    _prgf_variant("scores.prgf_ga", "PRGF-GA", _QueriesPerStep(2)),
    _prgf_variant(
        "scores.prgf_bs:prgf_bs_fixed", "PRGF-BS, fixed λ", _QueriesPerStep(1, plus_samples=True)
    ),
    _prgf_variant(
        "scores.prgf_ga:prgf_ga_fixed", "PRGF-GA, fixed μ", _QueriesPerStep(2, plus_samples=True)
    ),
)

# The paper does not give its baselines' settings, so these step sizes and values of σ are ours.
# They are in units of ε. A longer step gains on easy images, and loses hard ones.
_PAPER_BASELINES = (
    _gradient_estimator(
        "scores.nes",
        "NES",
        Steps(
            takes_dataprior=True,
            fewest_queries=_queries_per_antithetic_step,
            fewest_samples=2,
            step_size={("imagenet", "l2"): 0.3},
        ),
    ),
    _gradient_estimator(
        "scores.spsa",
        "SPSA",
        Steps(
            fewest_queries=_queries_per_antithetic_step,
            fewest_samples=2,
            step_size={
                ("imagenet", "l2"): 0.5,
                ("imagenet", "linf"): 0.8,
                ("cifar10", "l2"): 0.5,
                ("cifar10", "linf"): 0.5,
            },
        ),
        loss="cw",
    ),
    _gradient_estimator(
        "scores.bandits",
        "Bandits",
        Steps(
            fewest_queries=_QueriesPerStep(3),
            takes_dataprior=True,
            step_size={
                ("imagenet", "l2"): 0.1,
                ("imagenet", "linf"): 0.2,
                ("cifar10", "l2"): 0.2,
                ("cifar10", "linf"): 0.25,
            },
        ),
        threats=_L2_AND_LINF,
    ),
    _gradient_estimator(
        "scores.nattack",
        "N-ATTACK",
        Steps(
            probes=False,
            fewest_samples=2,
            step_size={
                ("imagenet", "l2"): 0.7,
                ("imagenet", "linf"): 0.7,
                ("cifar10", "l2"): 0.6,
                ("cifar10", "linf"): 0.6,
            },
            sigma=_for_both_presets(l2=0.3, linf=0.6),
        ),
        threats=_L2_AND_LINF,
        loss="cw",
    ),
    _gradient_estimator(
        "scores.autozoom",
        "AutoZOOM",
        Steps(
            fewest_queries=_QueriesPerStep(2),
            step_size={("imagenet", "l2"): 0.12, ("cifar10", "l2"): 0.15},
        ),
        threats=("l2",),
        loss="cw",
    ),
)

_LATER_SCORE_ATTACKS = (
    _attack(
        "scores.square", "Square", threats=_L2_AND_LINF, loss="cw", targeted_loss="ce", memory=8
    ),
    _attack(
        "scores.gfcs",
        "GFCS",
        threats=_L2_AND_LINF,
        surrogates="needed",
        memory=16,
        loss="cw",
        targeted_loss="ce",
        steps=Steps(
            probes=False,
            fewest_queries=_QueriesPerStep(1),
            step_size=_for_both_presets(l2=1 / 3, linf=1 / 3),
        ),
    ),
    _attack(
        "scores.prgf_plus.search:prgf_plus",
        "prgf_plus",
        revision=2,
        threats=_L2_AND_LINF,
        surrogates="optional",
        loss="ce",
        parts=(
            # These parts belong to the stage that follows the surrogates.
            "transfer",
            "views",
            "trust",
            "softness",
            "twin",
            "rivals",
            "patchwork",
            "learning",
            # These learn from the target's own replies.
            "memory",
            "exploration",
            "spots",
            "survey",
            "smooth",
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
)

_LABEL_ATTACKS = (
    _attack(
        "labels.grid_search:grid",
        "Grid search",
        revision=2,
        sees="labels",
        threats=("grid",),
        memory=16,
    ),
    _attack("labels.rays", "RayS", sees="labels", threats=("linf",), memory=12),
    _attack("labels.hopskipjump", "HopSkipJump", sees="labels", threats=_L2_AND_LINF),
    _attack(
        "labels.prgf_label.search:prgf_label",
        "prgf_label",
        sees="labels",
        threats=_L2_AND_LINF,
        surrogates="optional",
        parts=("transfer", "views", "softness", "guidance"),
    ),
)

# These are the attacks that `--method` can name.
METHODS = _by_name(*_PAPER_METHODS, *_PAPER_BASELINES, *_LATER_SCORE_ATTACKS, *_LABEL_ATTACKS)

# The default is the first of these that supports the threat. The authors' program takes prgf_bs.
USUAL_METHODS = ("prgf_bs", "prgf_sparse", "grid")

# These methods search for the decision boundary from labels alone.
LABEL_METHODS = ("rays", "hopskipjump", "prgf_label")

# `--method` also accepts the names that the paper's methods have in the authors' program.
AUTHORS_NAMES = {
    "uniform": "rgf",
    "biased": "prgf_bs",
    "average": "prgf_ga",
    "fixed_biased": "prgf_bs_fixed",
    "fixed_average": "prgf_ga_fixed",
}

# `--method` cannot name the white-box attacks below. They need a gradient that has passed an
# audit's control.
SCOUT = _white_box_search("white_box.scout", "Scout and focus", threats=("ball",))
_SPARSE_ASCENT_FIELDS = {"revision": 2, "threats": ("l1",)}
_SCREEN_AND_REFINE_FIELDS = {"revision": 3, "threats": ("squares",)}

# One run of such a search covers an audit's whole list of ε. An audit takes the one for its threat.
WHITE_BOX_SEARCHES = _by_name(
    SCOUT,
    _white_box_search("white_box.sparse_ascent", "Sparse ascent", **_SPARSE_ASCENT_FIELDS),
    _white_box_search(
        "white_box.screen_and_refine", "Screen and refine", **_SCREEN_AND_REFINE_FIELDS
    ),
)

# These are the same searches with more patience, for an image that a cross-check has fooled.
LONGER_SEARCHES = _by_name(
    _white_box_search(
        "white_box.sparse_ascent:longer_sparse_ascent",
        "Longer sparse ascent",
        **_SPARSE_ASCENT_FIELDS,
    ),
    _white_box_search(
        "white_box.screen_and_refine:longer_screen_and_refine",
        "Longer screen and refine",
        **_SCREEN_AND_REFINE_FIELDS,
    ),
)

# These share no step with the searches, and check them on the images that they found robust.
CROSS_CHECKS = _by_name(
    _white_box_cross_check("white_box.pgd", "PGD", threats=("ball",)),
    _white_box_cross_check("white_box.sparse_pgd", "Sparse PGD", threats=("l1", "squares")),
)

BUILT_IN = METHODS | WHITE_BOX_SEARCHES | LONGER_SEARCHES | CROSS_CHECKS


def attacks_supporting(threat: "Threat", *names: str) -> list[Attack]:
    """Returns those of the named built-in attacks that support the threat, in the given order."""
    return [BUILT_IN[name] for name in names if BUILT_IN[name].supports(threat)]
