"""`prgf audit --threat` runs for every threat, with each kind of target."""

import json

import pytest

THREATS = "linf l2 l1 pixels patch spatial blur noise brightness contrast jpeg".split()  # noqa: SIM905
NEED_SCORES = "l1", "pixels", "patch"


@pytest.mark.parametrize("target", ["with_gradient", "without_gradient", "labels_only"])
@pytest.mark.parametrize("threat", THREATS)
def test_it_gives_a_figure_or_says_why_not(prgf, files, tmp_path, threat, target):
    flags = f"--model=python:tests.gates.models:{target}", f"--input_dir={files.images}"
    small = "--number_images=2", "--max_queries=20", "--output_dir=out"
    outcome = prgf("audit", *flags, *small, f"--threat={threat}")
    if target == "labels_only" and threat in NEED_SCORES:
        assert (outcome.status, "no built-in attack on labels" in outcome.err) == (2, True)
        return
    assert outcome.status == 0, outcome.err
    summary = json.loads((tmp_path / "out" / "audit.json").read_text())
    assert (summary["finished"], summary["images"], summary["clean_accuracy"]) == (True, 2, 1)
    curve = [rung["robust_accuracy"] for rung in summary["curve"]]
    assert curve == sorted(curve, reverse=True)
    is_by_queries = target != "with_gradient" and threat in ("linf", "l2", *NEED_SCORES)
    assert ("robust accuracy" in outcome.out) != is_by_queries
    assert "Report: out/report.html" in outcome.out.splitlines()[-2:]
    assert ("NOT RELIABLE" in outcome.out) != summary["reliable"]
