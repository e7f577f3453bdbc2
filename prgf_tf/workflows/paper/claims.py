"""What the paper concludes from its tables, as pairs of cells of which the first is cheaper."""

from collections.abc import Callable

from prgf_tf.workflows.paper.cells import Cell

_OPTIMAL = ("prgf_bs", "prgf_ga")
_BASELINES = ("nes", "spsa", "autozoom", "bandits", "nattack")


def _traits(cell: Cell) -> dict[str, object]:
    return {
        "target": cell.paper_target,
        "method": cell.settings.method,
        "dataprior": cell.settings.dataprior,
        "surrogates": cell.surrogates,
        "combine": cell.settings.combine if len(cell.surrogates) > 1 else None,
    }


def _differ_only_in(first: Cell, second: Cell, *free: str) -> bool:
    theirs = _traits(second)
    return all(value == theirs[key] for key, value in _traits(first).items() if key not in free)


def _is_combined(cell: Cell, way: str) -> bool:
    return _traits(cell)["combine"] == way


def _beats(*methods: str) -> Callable[[Cell, Cell], bool]:
    return lambda winner, loser: (
        winner.settings.method in _OPTIMAL
        and loser.settings.method in methods
        and _differ_only_in(winner, loser, "method", "surrogates")
    )


def _optimal_beats_fixed(winner: Cell, loser: Cell) -> bool:
    is_fixed_twin = loser.settings.method == f"{winner.settings.method}_fixed"
    return is_fixed_twin and _differ_only_in(winner, loser, "method")


def _averaging_beats_biased_sampling(winner: Cell, loser: Cell) -> bool:
    methods = winner.settings.method, loser.settings.method
    return methods == ("prgf_ga", "prgf_bs") and _differ_only_in(winner, loser, "method")


def _adds_data_prior(cell: Cell, plain: Cell) -> bool:
    is_added = cell.settings.dataprior and not plain.settings.dataprior
    return is_added and _differ_only_in(cell, plain, "dataprior")


def _data_prior_helps(winner: Cell, loser: Cell) -> bool:
    return len(winner.surrogates) <= 1 and _adds_data_prior(winner, loser)


def _data_prior_hinders(winner: Cell, loser: Cell) -> bool:
    return _is_combined(winner, "projection") and _adds_data_prior(loser, winner)


def _another_surrogate_helps(winner: Cell, loser: Cell) -> bool:
    return (
        _is_combined(winner, "projection")
        and not _is_combined(loser, "average")
        and len(winner.surrogates) == len(loser.surrogates) + 1
        and _differ_only_in(winner, loser, "surrogates", "combine")
    )


def _projection_beats_averaging(winner: Cell, loser: Cell) -> bool:
    return (
        _is_combined(winner, "projection")
        and _is_combined(loser, "average")
        and _differ_only_in(winner, loser, "combine")
    )


# Each says whether the paper claims that its first cell needs fewer queries than its second.
CLAIMS: dict[str, Callable[[Cell, Cell], bool]] = {
    "PRGF beats RGF": _beats("rgf"),
    "PRGF beats the baselines": _beats(*_BASELINES),
    "Optimal coefficients beat fixed ones": _optimal_beats_fixed,
    "The data prior helps": _data_prior_helps,
    "More surrogates help": _another_surrogate_helps,
    "Projection beats averaging": _projection_beats_averaging,
    "With projection, the data prior hinders": _data_prior_hinders,
    "PRGF-GA beats PRGF-BS": _averaging_beats_biased_sampling,
}
