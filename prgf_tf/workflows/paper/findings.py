"""Tests the paper's claims on our own runs.

Each claim says that one cell needs fewer queries than another. It is judged by the 95% interval of
the difference in cost, paired by image. The *cost* of an image is its queries, or the whole budget
if the attack failed, so that a method gains nothing by failing on the hard images.
"""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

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
from prgf_tf.workflows.paper.outputs import write_in_all_formats
from prgf_tf.workflows.paper.tables import FinishedCell, FinishedCells

HEADERS = (
    "finding",
    "target",
    "method",
    "against",
    "cost",
    "difference",
    "cheaper / costlier",
    "ratio",
    "paper's ratio",
    "verdict",
    "images needed",
)
LEGEND = (
    "Cost is the mean queries over the images that both attacked; a failure counts as the budget. "
    "Our ratio is of costs, and the paper's of its means over successes. Brackets hold 95% "
    "intervals, paired by image, for each comparison on its own. A finding holds where the "
    "ratio's lies below 1, and is reversed where it lies above; a verdict needs "
    f"{FEWEST_FOR_MEAN} images. The images needed would show it four times in five, if our ratio "
    "is the true one."
)

# This is the normal quantile of a two-sided 95% interval.
_Z_OF_INTERVAL = 1.960
# This is the normal quantile of a power of 80%, so that a true gain shows four times in five.
_Z_OF_POWER = 0.842
# The search for the images needed grows their number by this factor, which is also its precision.
_SEARCH_GROWTH = 1.01


@dataclass(frozen=True, kw_only=True)
class ClaimVerdict:
    """Holds one test of a claim, which is that `method` costs less than `against`.

    The fields are the columns of the CSV files, in this order. The ends of a 95% interval (`_low`
    and `_high`) are None where there are too few images for one.

    Attributes:
        finding: The claim, as a key of `CLAIMS`.
        target: The name of the model that was attacked.
        row: The table's row for `method`, as `against_row` is that for `against`.
        images: The number of images that both cells attacked. All figures are over those.
        cost: The mean cost of `method`, as `against_cost` is that of `against`.
        difference: The first cost less the second.
        images_cheaper: The number of images on which `method` cost less.
        images_costlier: The number on which it cost more.
        ratio: The first cost over the second.
        paper_target: The paper's target in the same column.
        paper_ratio: The ratio of the paper's mean queries, or None if it lacks either row.
        verdict: "holds", "reversed", "not shown" or "too few images".
        images_needed: The number of images that would show a gain of the size that we measured.
        images_needed_at_paper_ratio: The number that would show a gain of the paper's size.
    """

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
    images_needed: int | None
    images_needed_at_paper_ratio: int | None


def write_findings(
    stem: Path, table: int, finished: FinishedCells, other_models: bool
) -> list[ClaimVerdict]:
    """Judges the claims, writes the verdicts as Markdown, LaTeX and CSV, and returns them.

    The arguments are those of `tables.write_table`.
    """
    verdicts = judge_claims(finished)
    caption = [*tables.caption(table, finished, other_models, LEGEND), *tally(verdicts)]
    records = [asdict(verdict) for verdict in verdicts]
    write_in_all_formats(stem, caption, HEADERS, rows(verdicts), records)
    return verdicts


def judge_claims(finished: FinishedCells) -> list[ClaimVerdict]:
    """Returns a verdict for each pair of cells that a claim is about, in the order of `CLAIMS`.

    A pair that has attacked no image in common gets none.
    """
    # A title only names the surrogates where they differ between the cells.
    surrogate_sets = {cell.surrogates for cell, _ in finished if cell.surrogates}
    show_surrogates = len(surrogate_sets) > 1
    verdicts = []
    for claim, is_about in CLAIMS.items():
        for winner, loser in itertools.permutations(finished, 2):
            winner_cell, winner_run = winner
            loser_cell, loser_run = loser
            if is_about(winner_cell, loser_cell) and attacked_by_both(winner_run, loser_run):
                verdicts.append(_judge_pair(claim, winner, loser, show_surrogates))
    return verdicts


def _judge_pair(
    claim: str, winner: FinishedCell, loser: FinishedCell, show_surrogates: bool
) -> ClaimVerdict:
    """Compares the cell that the claim calls the winner with the one that it calls the loser."""

    def title(cell: Cell) -> str:
        return cell.title_with_surrogates if show_surrogates else cell.title

    cell, run = winner
    against_cell, against_run = loser
    budget = min(cell.settings.max_queries, against_cell.settings.max_queries)
    cost_pairs = [
        (cost(result, budget), cost(against_result, budget))
        for result, against_result in attacked_by_both(run, against_run)
    ]
    mean_cost = sum(first for first, _ in cost_pairs) / len(cost_pairs)
    against_mean_cost = sum(second for _, second in cost_pairs) / len(cost_pairs)
    ratio = mean_cost / against_mean_cost

    difference_interval = cost_difference_interval(cost_pairs, budget)
    difference_low, difference_high = tables.interval_ends(difference_interval)
    ratio_low, ratio_high = tables.interval_ends(cost_ratio_interval(cost_pairs, budget))

    paper_ratio = None
    needed_at_paper_ratio = None
    if cell.paper and against_cell.paper:
        paper_ratio = cell.paper["mean_queries"] / against_cell.paper["mean_queries"]
        needed_at_paper_ratio = images_needed(cost_pairs, paper_ratio, budget)

    return ClaimVerdict(
        finding=claim,
        target=short_name(cell.target),
        row=cell.row,
        method=title(cell),
        against_row=against_cell.row,
        against=title(against_cell),
        images=len(cost_pairs),
        cost=mean_cost,
        against_cost=against_mean_cost,
        difference=mean_cost - against_mean_cost,
        difference_low=difference_low,
        difference_high=difference_high,
        images_cheaper=sum(first < second for first, second in cost_pairs),
        images_costlier=sum(first > second for first, second in cost_pairs),
        ratio=ratio,
        paper_target=cell.paper_target,
        paper_ratio=paper_ratio,
        verdict=_verdict_from(difference_interval),
        ratio_low=ratio_low,
        ratio_high=ratio_high,
        images_needed=images_needed(cost_pairs, ratio, budget),
        images_needed_at_paper_ratio=needed_at_paper_ratio,
    )


def _verdict_from(difference_interval: Interval) -> str:
    if not difference_interval:
        return "too few images"
    low, high = difference_interval
    if high < 0:
        return "holds"
    if low > 0:
        return "reversed"
    return "not shown"


def images_needed(cost_pairs: Sequence[tuple[int, int]], ratio: float, budget: int) -> int | None:
    """Returns how many images would show, four times in five, that the first method costs less.

    Args:
        cost_pairs: Both methods' costs for each image so far. They give the second method's mean
            cost, and the spread of the differences.
        ratio: The ratio of the first mean cost to the second that is taken to be true.
        budget: The most that an image can cost.

    Returns:
        The number of images, or None if `ratio` is no gain or there are too few pairs to tell.
    """
    if ratio >= 1 or len(cost_pairs) < FEWEST_FOR_MEAN:
        return None
    first, second = np.transpose(cost_pairs)
    differences = first - second
    gain_per_image = (1 - ratio) * second.mean()
    deviation = np.std(differences, ddof=1)
    # The interval allows for one large loss that the sample has missed, which the total gain must
    # outweigh too.
    unseen_loss = unseen_difference(differences, budget)

    def surplus(images: int) -> float:
        """Returns by how much the total gain on so many images exceeds what it takes to show."""
        standard_error = math.sqrt(images) * deviation
        expected_gain = images * gain_per_image - unseen_loss
        interval_half_width = _Z_OF_INTERVAL * math.hypot(standard_error, unseen_loss)
        return expected_gain - interval_half_width - _Z_OF_POWER * standard_error

    images = FEWEST_FOR_MEAN
    while surplus(images) < 0:
        images = math.ceil(_SEARCH_GROWTH * images)
    return images


def tally(verdicts: Sequence[ClaimVerdict]) -> list[str]:
    """Returns a line for each claim that counts its verdicts, which must come claim by claim."""
    if not verdicts:
        return ["These rows test none of the paper's findings."]
    lines = []
    for claim, group in itertools.groupby(verdicts, key=lambda verdict: verdict.finding):
        counts = Counter(verdict.verdict for verdict in group)
        listed = ", ".join(f"{outcome} in {count}" for outcome, count in counts.most_common())
        lines.append(f"{claim}: {listed} of {counts.total()}.")
    return lines


def rows(verdicts: Sequence[ClaimVerdict]) -> list[list[str]]:
    """Returns the rows of the table whose columns are `HEADERS`."""
    table = []
    for verdict in verdicts:
        texts = texts_by_header(verdict)
        table.append([texts[header] for header in HEADERS])
    return table


def texts_by_header(verdict: ClaimVerdict) -> dict[str, str]:
    """Returns the verdict's text for each of the `HEADERS`."""
    difference = _with_interval(
        _format_difference, verdict.difference, verdict.difference_low, verdict.difference_high
    )
    cheaper_and_costlier = f"{verdict.images_cheaper} / {verdict.images_costlier}"
    return {
        "finding": verdict.finding,
        "target": verdict.target,
        "method": verdict.method,
        "against": verdict.against,
        "cost": f"{_format_queries(verdict.cost)} / {_format_queries(verdict.against_cost)}",
        "difference": difference,
        "cheaper / costlier": f"{cheaper_and_costlier} of {verdict.images}",
        "ratio": _with_interval(
            _format_ratio, verdict.ratio, verdict.ratio_low, verdict.ratio_high
        ),
        "paper's ratio": _format_ratio(verdict.paper_ratio) if verdict.paper_ratio else "",
        "verdict": verdict.verdict,
        "images needed": _describe_images_needed(verdict),
    }


def _describe_images_needed(verdict: ClaimVerdict) -> str:
    """Says what it would take to show a claim that is not shown, and is empty for any other."""
    if verdict.verdict != "not shown":
        return ""
    if verdict.images_needed:
        return _format_roughly(verdict.images_needed)
    at_paper_ratio = verdict.images_needed_at_paper_ratio
    if at_paper_ratio is not None and at_paper_ratio > verdict.images:
        return f"{_format_roughly(at_paper_ratio)}, at the paper's ratio"
    return "no gain to show"


def _with_interval(
    format_value: Callable[[float], str], value: float, low: float | None, high: float | None
) -> str:
    if low is None or high is None:
        return format_value(value)
    return f"{format_value(value)} ({format_value(low)} to {format_value(high)})"


def _format_queries(queries: float) -> str:
    return format_figure("queries", queries)


def _format_difference(queries: float) -> str:
    size = _format_queries(abs(queries))
    if queries > 0:
        return f"+{size}"
    if queries < 0:
        return f"-{size}"
    return size


def _format_ratio(ratio: float) -> str:
    return f"{ratio:.2f}"


def _format_roughly(images: int) -> str:
    to_two_digits = float(f"{images:.2g}")
    return f"about {to_two_digits:,.0f}"
