"""The paper's claims, each judged by the paired difference in queries on the same images."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from prgf_tf.paper import tables
from prgf_tf.paper.cells import Cell, short_name
from prgf_tf.paper.claims import CLAIMS
from prgf_tf.paper.outputs import write_formats
from prgf_tf.reports.comparison import attacked_by_both
from prgf_tf.reports.saved_run import Run
from prgf_tf.reports.statistics import bootstrap_interval, cost, format_figure

HEADERS = (
    *("finding", "target", "method", "against", "cost", "difference", "cheaper / costlier"),
    *("ratio", "paper's ratio", "verdict"),
)
FEWEST_IMAGES = 10  # below that, a bootstrap interval is far too narrow


@dataclass(frozen=True, kw_only=True)
class ClaimVerdict:
    """One comparison. The paper claims that `method` costs less than `against`."""

    finding: str
    target: str
    row: int
    method: str
    against_row: int
    against: str
    images: int
    cost: float
    against_cost: float
    difference: float
    difference_low: float
    difference_high: float
    images_cheaper: int
    images_costlier: int
    ratio: float
    paper_target: str
    paper_ratio: float
    verdict: str


def judge(finished: tables.Finished) -> list[ClaimVerdict]:
    """Every comparison that the finished cells allow."""
    names_surrogates = len({cell.surrogates for cell, _ in finished if cell.surrogates}) > 1
    return [
        _compare(claim, winner, loser, names_surrogates)
        for claim, applies in CLAIMS.items()
        for winner, loser in itertools.permutations(finished, 2)
        if applies(winner[0], loser[0]) and attacked_by_both(winner[1], loser[1])
    ]


def _compare(
    claim: str, winner: tuple[Cell, Run], loser: tuple[Cell, Run], names_surrogates: bool
) -> ClaimVerdict:
    def title(cell: Cell) -> str:
        guides = " + ".join(map(short_name, cell.surrogates))
        return f"{cell.title} ({guides})" if names_surrogates and guides else cell.title

    (cell, run), (other_cell, other_run) = winner, loser
    budget = cell.settings.max_queries
    pairs = [(cost(a, budget), cost(b, budget)) for a, b in attacked_by_both(run, other_run)]
    ours, theirs = (sum(costs) / len(pairs) for costs in zip(*pairs, strict=True))
    low, high = bootstrap_interval([a - b for a, b in pairs]) or (0, 0)
    return ClaimVerdict(
        finding=claim,
        target=short_name(cell.target),
        row=cell.row,
        method=title(cell),
        against_row=other_cell.row,
        against=title(other_cell),
        images=len(pairs),
        cost=ours,
        against_cost=theirs,
        difference=ours - theirs,
        difference_low=low,
        difference_high=high,
        images_cheaper=sum(a < b for a, b in pairs),
        images_costlier=sum(a > b for a, b in pairs),
        ratio=ours / theirs,
        paper_target=cell.paper_target,
        paper_ratio=cell.paper["mean_queries"] / other_cell.paper["mean_queries"],
        verdict=_verdict(len(pairs), low, high),
    )


def _verdict(images: int, low: float, high: float) -> str:
    if images < FEWEST_IMAGES:
        return "too few images"
    if high < 0:
        return "holds"
    return "reversed" if low > 0 else "not shown"


def tally(findings: Sequence[ClaimVerdict]) -> list[str]:
    """A line for each claim."""
    lines = []
    for claim, group in itertools.groupby(findings, lambda each: each.finding):
        verdicts = Counter(each.verdict for each in group)
        counts = (f"{verdict} in {count}" for verdict, count in verdicts.most_common())
        lines.append(f"{claim}: {', '.join(counts)} of {verdicts.total()}.")
    return lines or ["These rows test none of the paper's findings."]


def rows(findings: Sequence[ClaimVerdict]) -> list[list[str]]:
    def signed(value: float) -> str:
        return ("+" if value > 0 else "-" if value < 0 else "") + queries(abs(value))

    def queries(value: float) -> str:
        return format_figure("queries", value)

    return [
        [
            *(f.finding, f.target, f.method, f.against),
            f"{queries(f.cost)} / {queries(f.against_cost)}",
            f"{signed(f.difference)} ({signed(f.difference_low)} to {signed(f.difference_high)})",
            f"{f.images_cheaper} / {f.images_costlier} of {f.images}",
            *(f"{f.ratio:.2f}", f"{f.paper_ratio:.2f}", f.verdict),
        ]
        for f in findings
    ]


_LEGEND = (
    "Cost is the mean queries over the images that both attacked; a failure counts as the budget. "
    "Brackets hold the 95% interval of the paired difference, for each comparison on its own. A "
    "finding holds where that lies below zero, and is reversed where it lies above; a verdict "
    f"needs {FEWEST_IMAGES} images. Our ratio is of costs, and the paper's of its means over "
    "successes."
)


def write_findings(
    stem: Path, table: int, finished: tables.Finished, other_models: bool
) -> list[ClaimVerdict]:
    findings = judge(finished)
    caption = [*tables.caption(table, finished, other_models, _LEGEND), *tally(findings)]
    write_formats(stem, caption, HEADERS, rows(findings), [asdict(each) for each in findings])
    return findings
