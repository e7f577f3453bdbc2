"""Python as a way in."""

import json
import sys

import pytest

import prgf_tf
from tests.audits.linear import EXACT, IMAGES

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def found(target):
    return prgf_tf.audit(target, IMAGES, epsilons="2/255, 8/255", black_box=False)


@pytest.fixture(scope="module")
def run(target):
    return prgf_tf.attack(
        target, IMAGES, method="square", norm="linf", epsilon="8/255", max_queries=50
    )


def test_fractions_work_as_on_the_command_line(found, run):
    assert found.summary["settings"]["epsilons"] == [2 / 255, 8 / 255]
    assert run.summary["settings"]["epsilon"] == 8 / 255
    with pytest.raises(prgf_tf.InputError, match="--epsilon=8/0: expected a number such as"):
        prgf_tf.Settings(epsilon="8/0")


def test_they_print_as_short_tables(found, run):
    assert f"2/255     {100 * EXACT:.3g}%" in str(found)
    assert f"{run.summary['png_successes']} of {run.summary['successes']}" in repr(run)
    assert max(len(repr(found)), len(repr(run))) < 1500


def test_a_notebook_gets_the_chart_and_text_stays_text(found, run):
    for each, curve in ((found, "<polyline points"), (run, '<path d="M0')):
        settings = each.summary["settings"] | {"model": "<script>"}
        html = type(each)(each.results, each.summary | {"settings": settings})._repr_html_()
        assert curve in html
        assert "&lt;script&gt;" in html
        assert "body {" not in html  # it would restyle the notebook


def test_compare_and_report_take_objects_and_folders(found, run, target, prgf, tmp_path):
    saved = prgf_tf.audit(target, IMAGES, epsilons=["8/255"], black_box=False, output_dir="out")
    comparison = prgf_tf.compare(found, "out")
    assert [rung["robust_accuracy"]["difference"] for rung in comparison["curve"]] == [0]
    assert "not told apart" in str(comparison)
    assert prgf_tf.compare(saved, saved) == json.loads(prgf("compare", "out", "out", "--json").out)
    assert prgf_tf.report(found, saved).read_text().count("<polygon") == 2
    assert prgf_tf.report(run, output=tmp_path / "a" / "b.html").is_file()
    with pytest.raises(prgf_tf.InputError, match="audits alone, or attacks alone"):
        prgf_tf.compare(found, run)


@pytest.mark.parametrize("is_notebook", [False, True])
def test_progress_shows_in_a_notebook_and_not_in_a_log(target, capsys, monkeypatch, is_notebook):
    monkeypatch.setattr("prgf_tf.workflows.api._QUIET_SECONDS", 0)
    if is_notebook:
        monkeypatch.setitem(sys.modules, "ipykernel", None)
    prgf_tf.attack(target, IMAGES, method="square", max_queries=5)
    prgf_tf.audit(target, IMAGES, epsilons=[0.2], black_box=False)
    shown = capsys.readouterr().err
    assert ("square: 12/12 images" in shown, "white-box 12/12" in shown) == (is_notebook,) * 2


def test_dir_lists_the_api():
    assert {*prgf_tf.__all__} <= {*dir(prgf_tf)}
    assert all(getattr(prgf_tf, name).__name__ == name for name in prgf_tf.__all__)
