"""The paper's claims, each judged by the paired difference in queries on the same images."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from prgf_tf.results.attack.run import Run
from prgf_tf.results.comparison.attacks import attacked_by_both
from prgf_tf.results.statistics import (
    FEWEST_FOR_MEAN,
    cost,
    cost_difference_interval,
    cost_ratio_interval,
    format_figure,
    unseen_difference,
)
from prgf_tf.results.summaries import Interval
from prgf_tf.workflows.paper import tables
from prgf_tf.workflows.paper.cells import Cell, short_name
from prgf_tf.workflows.paper.claims import CLAIMS
from prgf_tf.workflows.paper.outputs import write_formats

HEADERS = (
    *("finding", "target", "method", "against", "cost", "difference", "cheaper / costlier"),
    *("ratio", "paper's ratio", "verdict", "images needed"),
)
_Z_OF_INTERVAL, _Z_OF_POWER = 1.960, 0.842  # for a 95% interval to show a gain 4 times in 5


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
    difference_low: float | None
    difference_high: float | None
    images_cheaper: int
    images_costlier: int
    ratio: float
    paper_target: str
    paper_ratio: float | None
    verdict: str
    ratio_low: float | None
    ratio_high: float | None
    images_needed: int | None  # to show a gain of our size
    images_needed_at_paper_ratio: int | None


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
        return cell.title_with_surrogates if names_surrogates else cell.title

    (cell, run), (other_cell, other_run) = winner, loser
    budget = min(cell.settings.max_queries, other_cell.settings.max_queries)
    pairs = [(cost(a, budget), cost(b, budget)) for a, b in attacked_by_both(run, other_run)]
    ours, theirs = (sum(costs) / len(pairs) for costs in zip(*pairs, strict=True))
    difference, ratio = cost_difference_interval(pairs, budget), cost_ratio_interval(pairs, budget)
    paper_ratio = None
    if cell.paper and other_cell.paper:
        paper_ratio = cell.paper["mean_queries"] / other_cell.paper["mean_queries"]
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
        difference_low=difference[0] if difference else None,
        difference_high=difference[1] if difference else None,
        images_cheaper=sum(a < b for a, b in pairs),
        images_costlier=sum(a > b for a, b in pairs),
        ratio=ours / theirs,
        paper_target=cell.paper_target,
        paper_ratio=paper_ratio,
        verdict=_verdict(difference),
        ratio_low=ratio[0] if ratio else None,
        ratio_high=ratio[1] if ratio else None,
        images_needed=images_needed(pairs, ours / theirs, budget),
        images_needed_at_paper_ratio=images_needed(pairs, paper_ratio, budget)
        if paper_ratio
        else None,
    )


def _verdict(difference: Interval) -> str:
    if not difference:
        return "too few images"
    if difference[1] < 0:
        return "holds"
    return "reversed" if difference[0] > 0 else "not shown"


def images_needed(pairs: Sequence[tuple[int, int]], ratio: float, budget: int) -> int | None:
    """Returns how many images would show that the first costs less.

    It takes `ratio` for the truth, and the spread from `pairs`.
    """
    if ratio >= 1 or len(pairs) < FEWEST_FOR_MEAN:
        return None
    first, second = np.transpose(pairs)
    gain, spread = (1 - ratio) * second.mean(), np.std(first - second, ddof=1)
    # The interval allows for one unseen loss, which the total gain must outweigh too.
    loss = unseen_difference(first - second, budget)

    def lead(images: float) -> float:
        error = math.sqrt(images) * spread
        return images * gain - loss - _Z_OF_INTERVAL * math.hypot(error, loss) - _Z_OF_POWER * error

    images = FEWEST_FOR_MEAN
    while lead(images) < 0:
        images = math.ceil(1.01 * images)
    return images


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
            _with_interval(signed, f.difference, f.difference_low, f.difference_high),
            f"{f.images_cheaper} / {f.images_costlier} of {f.images}",
            _with_interval("{:.2f}".format, f.ratio, f.ratio_low, f.ratio_high),
            f"{f.paper_ratio:.2f}" if f.paper_ratio else "",
            *(f.verdict, _what_it_takes(f) if f.verdict == "not shown" else ""),
        ]
        for f in findings
    ]


def _with_interval(
    text: Callable[[float], str], value: float, low: float | None, high: float | None
) -> str:
    if low is None or high is None:
        return text(value)
    return f"{text(value)} ({text(low)} to {text(high)})"


def _what_it_takes(finding: ClaimVerdict) -> str:
    def about(images: int) -> str:
        return f"about {float(f'{images:.2g}'):,.0f}"

    if finding.images_needed:
        return about(finding.images_needed)
    if (images := finding.images_needed_at_paper_ratio or 0) > finding.images:
        return f"{about(images)}, at the paper's ratio"
    return "no gain to show"


LEGEND = (
    "Cost is the mean queries over the images that both attacked; a failure counts as the budget. "
    "Our ratio is of costs, and the paper's of its means over successes. Brackets hold 95% "
    "intervals, paired by image, for each comparison on its own. A finding holds where the "
    "ratio's lies below 1, and is reversed where it lies above; a verdict needs "
    f"{FEWEST_FOR_MEAN} images. The images needed would show it four times in five, if our ratio "
    "is the true one."
)


def write_findings(
    stem: Path, table: int, finished: tables.Finished, other_models: bool
) -> list[ClaimVerdict]:
    findings = judge(finished)
    caption = [*tables.caption(table, finished, other_models, LEGEND), *tally(findings)]
    write_formats(stem, caption, HEADERS, rows(findings), [asdict(each) for each in findings])
    return findings
