from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from prgf_tf import Settings
from prgf_tf.results.attack.run import Run
from prgf_tf.results.result import Result
from prgf_tf.results.statistics import summarize_attack
from prgf_tf.workflows.paper import findings, tables
from prgf_tf.workflows.paper.cells import paper_cells, select


def cells(table, *rows, targets=("resnet-50",)):
    return select(paper_cells(table, Settings(), Path("trained")), rows, targets)


def run(queries):
    """A number is a success, and a word any other status."""
    return Run(
        [
            Result(image=str(i), label=0, status=q, queries=7)
            if isinstance(q, str)
            else Result(image=str(i), label=0, status="success", queries=int(q))
            for i, q in enumerate(queries)
        ],
        {},
    )


def prgf_against_rgf(ours, theirs):
    return findings.judge_claims(
        list(zip(cells(3, "5", "9"), [run(theirs), run(ours)], strict=True))
    )


def as_in_the_paper(table, targets=("resnet-50",)):
    chosen = cells(table, targets=targets)
    return findings.judge_claims(
        [(cell, run([cell.paper["mean_queries"]] * 25)) for cell in chosen]
    )


@pytest.fixture
def exact_interval(monkeypatch):
    """All differences are equal here, so resampling would only cost time."""
    monkeypatch.setattr(
        findings, "cost_difference_interval", lambda pairs, budget: [pairs[0][0] - pairs[0][1]] * 2
    )
    monkeypatch.setattr(findings, "cost_ratio_interval", lambda pairs, budget: None)


def test_the_papers_table_1_bears_out_its_own_claims(exact_interval):
    judged = as_in_the_paper(1)
    assert Counter(each.finding for each in judged) == {
        "PRGF beats RGF": 4,
        "PRGF beats the baselines": 12,
        "Optimal coefficients beat fixed ones": 4,
        "The data prior helps": 6,
        "PRGF-GA beats PRGF-BS": 2,
    }
    # The paper says "in most cases": here PRGF-GA has 240 queries against 232.
    assert [(f.method, f.against) for f in judged if f.verdict != "holds"] == [
        ("PRGF-GA, data prior", "PRGF-BS, data prior")
    ]
    assert all(each.ratio == each.paper_ratio for each in judged)


def test_table_2_pairs_rows_that_differ_in_one_thing(exact_interval):
    pairs = {}
    for each in as_in_the_paper(2):
        pairs.setdefault(each.finding, []).append((each.row, each.against_row))
    assert pairs["Projection beats averaging"] == [(13, 9), (14, 10), (15, 11), (16, 12)]
    assert pairs["With projection, the data prior hinders"] == [
        (13, 15),
        (14, 16),
        (17, 19),
        (18, 20),
    ]
    assert pairs["The data prior helps"] == [(3, 1), (4, 2), (7, 5), (8, 6)]
    assert [pair for pair in pairs["More surrogates help"] if pair[0] in (14, 18)] == [
        (14, 2),
        (14, 6),
        (18, 14),
    ]


@pytest.mark.parametrize("table", [1, 2, 3, 4, 5])
def test_targets_are_never_mixed(exact_interval, table):
    together = as_in_the_paper(table, targets=())
    assert len(together) == 3 * len(as_in_the_paper(table))
    assert len({(f.target, f.row, f.against_row) for f in together}) == len(together)


def test_pairing_shows_a_small_gain_among_very_unequal_images():
    rng = np.random.default_rng(0)
    theirs = rng.integers(100, 5000, 200)
    ours = theirs - rng.normal(10, 20, 200).round()
    (finding,) = prgf_against_rgf(ours, theirs)
    expected = stats.ttest_rel(ours, theirs).confidence_interval()
    assert finding.verdict == "holds"
    assert [finding.difference_low, finding.difference_high] == pytest.approx(expected, abs=1.2)
    assert prgf_against_rgf(theirs, ours)[0].verdict == "reversed"
    assert prgf_against_rgf(rng.permutation(ours), theirs)[0].verdict == "not shown"
    assert prgf_against_rgf(theirs, theirs)[0].verdict == "not shown"


def test_the_ratios_interval_is_that_of_the_delta_method_and_agrees_with_the_verdict():
    rng = np.random.default_rng(0)
    theirs = rng.integers(100, 3000, 400)
    ours = (theirs * rng.uniform(0.2, 1.0, 400)).round()
    (finding,) = prgf_against_rgf(ours, theirs)
    ratio = ours.sum() / theirs.sum()
    error = stats.sem(ours - ratio * theirs) / theirs.mean()
    expected = stats.norm.interval(0.95, ratio, error)
    assert (finding.ratio_low, finding.ratio_high) == pytest.approx(expected, abs=0.012)
    for _ in range(30):
        (close,) = prgf_against_rgf(theirs[:30] * rng.uniform(0.7, 1.2, 30), theirs[:30])
        assert (close.ratio_high < 1) == (close.verdict == "holds")


def test_the_images_needed_show_the_gain_four_times_in_five():
    rng = np.random.default_rng(0)

    def costs(*shape):
        return rng.normal(950, 200, shape), rng.normal(1000, 200, shape)

    needed = findings.images_needed(list(zip(*costs(300), strict=True)), 0.95, 10_000)
    verdicts = [prgf_against_rgf(*costs(needed))[0].verdict for _ in range(40)]
    assert verdicts.count("holds") / 40 == pytest.approx(0.8, abs=0.13)


def test_a_finding_that_is_not_shown_says_what_it_would_take():
    def advice(ours):
        return findings.rows(prgf_against_rgf((ours * 13)[:26], [500] * 26))[0][-2:]

    # The differences have a deviation of 407.9, so Student's test would need 522 images.
    assert advice([50, 850]) == ["not shown", "about 560"]
    assert advice([400, 610]) == ["not shown", "no gain to show"]
    assert advice([1, 1, 1, 3000])[1].endswith(", at the paper's ratio")
    assert advice([10, 20]) == ["holds", ""]


def test_one_success_has_no_interval_and_gets_no_mark():
    results = run([173, "failure"]).results
    (cell,), single = cells(3, "9"), Run(results, summarize_attack(results))
    assert list(tables.beside_the_paper(cell, single))[2:5] == ["173", "173", "173"]


def test_a_method_gains_nothing_by_failing_on_the_hard_images():
    (finding,) = prgf_against_rgf([10, "failure"] * 13, [20, 900] * 13)
    assert (finding.cost, finding.against_cost, finding.verdict) == (5005, 460, "reversed")
    assert (finding.images_cheaper, finding.images_costlier) == (13, 13)


def test_only_images_that_both_attacked_count():
    (finding,) = prgf_against_rgf(
        ["error", "misclassified", *[1] * 9], [5, "misclassified", *[9] * 9]
    )
    assert (finding.images, finding.difference, finding.verdict) == (9, -8, "too few images")
    assert prgf_against_rgf(["error"], [5]) == []
