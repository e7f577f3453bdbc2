"""States the paper's conclusions from its tables in a form that can be tested.

Each claim is a predicate on two cells. It is true if the paper claims that the first cell, the
winner, needs fewer queries than the second, the loser. `findings.py` tests every such pair.
"""

from collections.abc import Callable

from prgf_tf.workflows.paper.cells import Cell

_PRGF_WITH_OPTIMAL_COEFFICIENT = ("prgf_bs", "prgf_ga")
_BASELINES = ("nes", "spsa", "autozoom", "bandits", "nattack")


def _combination(cell: Cell) -> str | None:
    """Returns how the cell combines its surrogates, or None if it has fewer than two."""
    return cell.settings.combine if len(cell.surrogates) > 1 else None


def _factors(cell: Cell) -> dict[str, object]:
    """Returns the factors of the experiment that a fair comparison has to hold constant."""
    return {
        "target": cell.paper_target,
        "method": cell.settings.method,
        "dataprior": cell.settings.dataprior,
        "surrogates": cell.surrogates,
        "combine": _combination(cell),
    }


def _differ_only_in(first: Cell, second: Cell, *free_factors: str) -> bool:
    """Returns whether the two cells agree in all factors but the named ones."""
    first_factors = _factors(first)
    second_factors = _factors(second)
    held_constant = (name for name in first_factors if name not in free_factors)
    return all(first_factors[name] == second_factors[name] for name in held_constant)


def _is_prgf_against(methods: tuple[str, ...], winner: Cell, loser: Cell) -> bool:
    """Returns whether the winner is PRGF, and the loser one of these methods without surrogates."""
    return (
        winner.settings.method in _PRGF_WITH_OPTIMAL_COEFFICIENT
        and loser.settings.method in methods
        and _differ_only_in(winner, loser, "method", "surrogates")
    )


def _adds_data_prior(cell: Cell, plain: Cell) -> bool:
    """Returns whether `cell` is `plain` with the data-dependent prior turned on."""
    is_added = cell.settings.dataprior and not plain.settings.dataprior
    return is_added and _differ_only_in(cell, plain, "dataprior")


def _prgf_beats_rgf(winner: Cell, loser: Cell) -> bool:
    return _is_prgf_against(("rgf",), winner, loser)


def _prgf_beats_baselines(winner: Cell, loser: Cell) -> bool:
    return _is_prgf_against(_BASELINES, winner, loser)


def _optimal_beats_fixed(winner: Cell, loser: Cell) -> bool:
    is_fixed_variant = loser.settings.method == f"{winner.settings.method}_fixed"
    return is_fixed_variant and _differ_only_in(winner, loser, "method")


def _data_prior_helps(winner: Cell, loser: Cell) -> bool:
    return len(winner.surrogates) <= 1 and _adds_data_prior(winner, loser)


def _another_surrogate_helps(winner: Cell, loser: Cell) -> bool:
    return (
        _combination(winner) == "projection"
        and _combination(loser) != "average"
        and len(winner.surrogates) == len(loser.surrogates) + 1
        and _differ_only_in(winner, loser, "surrogates", "combine")
    )


def _projection_beats_averaging(winner: Cell, loser: Cell) -> bool:
    return (
        _combination(winner) == "projection"
        and _combination(loser) == "average"
        and _differ_only_in(winner, loser, "combine")
    )


def _data_prior_hinders_projection(winner: Cell, loser: Cell) -> bool:
    return _combination(winner) == "projection" and _adds_data_prior(loser, winner)


def _gradient_averaging_beats_biased_sampling(winner: Cell, loser: Cell) -> bool:
    return (
        winner.settings.method == "prgf_ga"
        and loser.settings.method == "prgf_bs"
        and _differ_only_in(winner, loser, "method")
    )


# The reports show the claims in this wording and in this order.
CLAIMS: dict[str, Callable[[Cell, Cell], bool]] = {
    "PRGF beats RGF": _prgf_beats_rgf,
    "PRGF beats the baselines": _prgf_beats_baselines,
    "Optimal coefficients beat fixed ones": _optimal_beats_fixed,
    "The data prior helps": _data_prior_helps,
    "More surrogates help": _another_surrogate_helps,
    "Projection beats averaging": _projection_beats_averaging,
    "With projection, the data prior hinders": _data_prior_hinders_projection,
    "PRGF-GA beats PRGF-BS": _gradient_averaging_beats_biased_sampling,
}
