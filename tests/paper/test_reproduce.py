import csv
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import stats

from prgf_tf import Settings, compare
from prgf_tf.results.attack.run import read_run
from prgf_tf.results.blocks import Table
from prgf_tf.results.rendering import as_markdown
from prgf_tf.workflows.paper import outputs
from prgf_tf.workflows.paper.cells import paper_cells
from tests.helpers import linear_model, read_summary, write_images

OUT = Path("outputs/reproduce")


def read_csv(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(("table", "rows"), [(1, 16), (2, 20), (3, 9), (4, 15), (5, 9)])
def test_every_row_has_three_targets(table, rows):
    cells = paper_cells(table, Settings(), Path("trained"))
    assert [cell.row for cell in cells] == np.repeat(range(1, rows + 1), 3).tolist()
    assert len({(cell.target, cell.surrogates, cell.settings) for cell in cells}) == 3 * rows


def test_a_table_on_other_models_says_so_and_resumes(prgf, files):
    command = "reproduce", "--table=3", *files.flags, "--max_queries=300"
    assert prgf(*command, "--rows=rgf,9").status == 0
    finished = {path: path.stat().st_mtime_ns for path in OUT.glob("cells/*/summary.json")}
    assert prgf(*command, "--figure=queries").status == 0
    assert len(finished) == 2
    assert all(path.stat().st_mtime_ns == time for path, time in finished.items())

    rows = read_csv(OUT / "table3.csv")
    last, summary = rows[-1], read_summary(Path(rows[-1]["folder"]))
    assert (len(rows), last["method"], last["paper_mean_queries"]) == (9, "prgf_ga", "173.0")
    assert float(last["mean_queries"]) == summary["mean_queries"]
    assert last["paper_mean_queries_in_interval"] == ""  # six successes are too few
    low, high = summary["median_queries_interval"]
    is_within = low <= float(last["paper_median_queries"]) <= high
    assert last["paper_median_queries_in_interval"] == str(is_within)
    for suffix in ("md", "tex"):
        assert "other models than the paper's" in (OUT / f"table3.{suffix}").read_text()
    findings = read_csv(OUT / "findings3.csv")
    against_rgf = next(f for f in findings if (f["row"], f["against_row"]) == ("9", "5"))
    compared = compare(*(read_run(Path(rows[row]["folder"])) for row in (4, 8)))["cost"]
    assert float(against_rgf["difference"]) == pytest.approx(compared["difference"])
    assert float(against_rgf["paper_ratio"]) == 173 / 460
    assert "other models than the paper's" in (OUT / "findings3.md").read_text()
    assert len({row["curve"] for row in read_csv(OUT / "figure_queries.csv")}) == 9


def test_findings_neither_go_stale_nor_replace_a_foreign_file(prgf, files):
    command = "reproduce", "--table=3", *files.flags, "--max_queries=60", "--number_images=2"
    assert "PRGF beats RGF: too few images in 1 of 1." in prgf(*command, "--rows=rgf,9").out
    assert "test none of the paper's findings" in prgf(*command, "--rows=rgf").out
    assert read_csv(OUT / "findings3.csv") == []

    Path("mine").mkdir()
    Path("mine/findings3.md").write_text("my notes")
    assert prgf(*command, "--rows=rgf", "--output_dir=mine").status == 2
    assert [path.read_text() for path in Path("mine").iterdir()] == ["my notes"]


def test_table_2_takes_the_rows_that_the_surrogates_allow(prgf, files):
    two = f"--surrogates={files.surrogate},{files.target}"
    outcome = prgf("reproduce", "--table=2", *files.flags, two, "--number_images=2")
    assert [row["row"] for row in read_csv(OUT / "table2.csv")] == [
        "1",
        "2",
        "5",
        "6",
        "9",
        "10",
        "13",
        "14",
    ]
    assert "needs more --surrogates" in outcome.err
    assert "too small" in outcome.err


def test_a_dry_run_says_what_is_missing_and_runs_nothing(prgf):
    imagenet, cifar = (prgf("reproduce", f"--table={n}", "--dry_run") for n in (1, 3))
    for expected in (
        "48 cells",
        "prior-guided-rgf/Prior-Guided-RGF",
        "vgg-16 is missing",
        "Estimated time",
    ):
        assert expected in imagenet.out
    assert "train_cifar10 --network=wrn-34-10" in cifar.out
    assert not OUT.exists()
    assert prgf("reproduce", "--table=3").status == 2


def test_the_figures_on_a_linear_model(prgf, files):
    curves = {}
    for name in ("loss", "cosine", "norm"):
        assert (
            prgf(
                "reproduce",
                f"--figure={name}",
                *files.flags,
                f"--surrogates={files.target}",
                "--max_queries=400",
            ).status
            == 0
        )
        Image.open(OUT / f"figure_{name}.png").verify()
        for row in read_csv(OUT / f"figure_{name}.csv"):
            curves.setdefault(row["curve"], {}).setdefault(float(row["x"]), float(row["y"]))
    for alpha, loss in curves["PRGF-GA"].items():
        assert loss <= min(curves["RGF"][alpha], curves["transfer gradient"][alpha]) + 1e-9
    assert curves["fixed μ"][0] == pytest.approx((50 / 241) ** 0.5, abs=0.05)
    assert curves["fixed λ"][1] == pytest.approx(1)
    chi_error = np.sqrt(2 - 2 * stats.chi(2).mean() / 2**0.5)
    assert curves["estimate of ‖∇f‖"][2] == pytest.approx(chi_error, rel=0.15)


def test_the_cosine_figure_tells_a_wrong_alpha_from_a_wrong_formula(prgf):
    # The cross-entropy of a confident model steepens with each step, so an older norm is too low.
    for name, noise, scale in (("target", 0, 0.05), ("surrogate", 25, 0.002)):
        model = linear_model(shape=(96, 96, 3), classes=2, noise=noise)
        weights, bias = model.get_weights()
        model.set_weights([scale * weights, scale * bias + [12, 0]])
        model.save(f"{name}.keras")
    images = write_images(Path("unlabelled"), count=3, labelled=False)
    flags = "--model=target.keras", "--surrogates=surrogate.keras", f"--input_dir={images}"
    assert prgf("reproduce", "--figure=cosine", *flags, "--max_queries=300").status == 0
    curves = {}
    for row in read_csv(OUT / "figure_cosine.csv"):
        curves.setdefault(row["curve"], []).append(float(row["y"]))
    for symbol in "λμ":
        attack = curves[f"optimal {symbol}"][0]
        assert curves[f"optimal {symbol}, exact slopes"][0] == pytest.approx(attack, rel=0.05)
        ideal = curves[f"optimal {symbol}, exact slopes and true α"][0]
        assert ideal > 1.05 * attack
        # The true α of two linear models never changes, so one fixed coefficient is optimal.
        assert ideal == pytest.approx(max(curves[f"fixed {symbol}"]), rel=0.02)


def test_rank_counts_a_failure_as_the_budget(prgf, files):
    flags = "--methods=rgf,prgf_plus-views", "--seeds=2", "--max_queries=60", "--output_dir=r"
    assert prgf("rank", *files.flags, *flags, "--epsilon=0.5").status == 0
    rgf, plus = read_csv(Path("r/ranking.csv"))
    rate = float(rgf["success_rate"])
    assert 0 < rate < 1
    assert float(rgf["cost"]) == pytest.approx(51 * rate + 60 * (1 - rate))
    assert float(plus["cost"]) < float(rgf["cost"])


def test_names_stay_text_in_every_format():
    assert outputs.as_csv([{"name": "=1+1", "x": -1}]) == "name,x\n'=1+1,-1\n"
    assert r"a\|b&lt;i&gt;" in as_markdown([Table(["h"], [["a|b<i>"]])])
    assert r"\textbackslash{}input\{a\_b\}" in outputs.as_latex([], ["h"], [[r"\input{a_b}"]])
