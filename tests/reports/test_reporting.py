import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from prgf_tf import Result, Run
from prgf_tf.results.attack.report import render_report
from prgf_tf.results.attack.run import read_run
from prgf_tf.results.comparison.attacks import compare_runs
from prgf_tf.results.statistics import summarize_attack, wilson_interval

HOSTILE = "<img src=x onerror=alert(1)>"


@pytest.mark.parametrize(("successes", "count"), [(0, 10), (7, 20), (96, 96)])
def test_the_rates_interval_is_wilsons(successes, count):
    expected = stats.binomtest(successes, count).proportion_ci(method="wilson")
    assert wilson_interval(successes, count) == pytest.approx(list(expected), abs=1e-6)


def test_the_report_is_self_contained_and_escapes_names(prgf, files, tmp_path):
    (tmp_path / "in").mkdir()
    shutil.copy(files.images / "000.png", tmp_path / "in" / f"{HOSTILE}\x1b[2J\n.png")
    (tmp_path / "in" / f"{HOSTILE}[bold].png").write_text("junk")
    (tmp_path / "card.toml").write_text(f"source = '{files.target}'\nclass_names = {[HOSTILE] * 5}")
    outcome = prgf("attack", *files.flags, "--model=card.toml", "--input_dir=in", "--output_dir=a")
    assert "\x1b" not in outcome.out + outcome.err
    assert "[bold]" in outcome.out
    assert len((tmp_path / "a" / "logging").read_text().splitlines()) == 3
    page = (tmp_path / "a" / "report.html").read_text()
    assert HOSTILE not in page
    assert "&lt;img src=x" in page
    assert [source[:5] for source in re.findall('(?:src|href)="([^"#]+)"', page)] == ["data:"] * 3
    assert page.index("fooled") < page.index("Threat model") < page.index("<svg")

    prgf("attack", *files.flags, "--output_dir=b")
    assert prgf("report", "a", "b").status == 0
    assert (tmp_path / "report.html").read_text().count("<path") == 2


def test_the_report_stays_small(prgf, files, tmp_path):
    prgf("attack", *files.flags, "--output_dir=out")
    run = read_run(tmp_path / "out")
    statuses = ("success", "failure", "error")
    many = [
        Result(image=f"{i}.png", label=0, status=statuses[i % 3], queries=i) for i in range(10_000)
    ]
    page = render_report([replace(run, results=many, summary=run.summary | summarize_attack(many))])
    assert len(page) < 40_000


def made_up_run(queries):
    results = [
        Result(image=str(i), label=0, status="success" if q else "failure", queries=q or 90)
        for i, q in enumerate(queries)
    ]
    return Run(results, {"settings": {"max_queries": 100}})


def test_the_paired_interval_is_tangos():
    """12 pairs that both win, 9 and 2 that one wins, and 21 that neither does."""
    pairs = [(5, 5)] * 12 + [(0, 5)] * 9 + [(5, 0)] * 2 + [(0, 0)] * 21
    outcome = compare_runs(*map(made_up_run, zip(*pairs, strict=True)))
    for end in outcome["success_rate"]["interval"]:
        # Pearson's statistic is critical at the most likely shares that have this difference.
        lost = np.linspace(1e-6, (1 - end) / 2 - 1e-6, 100_000)
        shares = np.stack([lost + end, lost, 1 - 2 * lost - end], axis=1)
        likeliest = shares[(np.log(shares) @ [9, 2, 33]).argmax()]
        assert stats.chisquare([9, 2, 33], 44 * likeliest).statistic == pytest.approx(
            3.84, abs=0.01
        )
    assert outcome["cost"]["difference"] == pytest.approx(-95 * 7 / 44)
    assert len(outcome["changed"]) == 11


def test_compare_two_methods(prgf, files):
    for method in ("rgf", "prgf_plus"):
        prgf("attack", *files.flags, f"--method={method}", "--epsilon=2", f"--output_dir={method}")
    assert "95% interval" in prgf("compare", "rgf", "prgf_plus").out
    assert json.loads(prgf("compare", "rgf", "prgf_plus", "--json").out)["cost"]["difference"] < 0
    assert prgf("compare", "rgf", "absent").status == 2
