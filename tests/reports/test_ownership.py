"""No command replaces or removes a file that it did not write."""

import pytest

from tests.helpers import read_results

MINE = b"the user's own\n"


@pytest.mark.parametrize("overwrite", [[], ["--overwrite"]])
@pytest.mark.parametrize(
    "name",
    ["000.png", "005.npy", "report.html", "summary.json", "run.json", "results.jsonl", "logging"]
    + [".lock"],
)
def test_an_occupied_output_folder_is_refused(prgf, files, tmp_path, name, overwrite):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_bytes(MINE)
    outcome = prgf("attack", *files.flags, "--output_dir=out", *overwrite)
    assert (outcome.status, f"out/{name} would be replaced" in outcome.err) == (2, True)
    assert (tmp_path / "out" / name).read_bytes() == MINE
    assert {path.name for path in (tmp_path / "out").iterdir()} <= {name, ".lock"}


def test_overwriting_spares_what_the_user_has_put_among_our_files(prgf, files, tmp_path):
    command, out = ("attack", *files.flags, "--output_dir=out"), tmp_path / "out"
    assert prgf(*command).status == 0
    assert prgf("report", "out", "out", "--output=out/report.html").status == 0
    for name in ("005.png", ".originals/notes"):
        (out / name).write_bytes(MINE)
    assert prgf(*command, "--overwrite").status == 2
    assert len(read_results(out)) == 6
    assert prgf(*command, "--overwrite", "--number_images=2").status == 0
    assert (out / "005.png").read_bytes() == (out / ".originals/notes").read_bytes() == MINE
    assert not (out / "004.png").exists()


def test_a_link_is_not_replaced(prgf, files, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "000.png").symlink_to("elsewhere.png")
    assert prgf("attack", *files.flags, "--output_dir=out").status == 2


def test_a_report_replaces_only_a_report(prgf, files, tmp_path):
    prgf("attack", *files.flags, "--output_dir=out")
    assert [prgf("report", "out", "out").status for _ in range(2)] == [0, 0]
    (tmp_path / "report.html").write_bytes(MINE)
    assert prgf("report", "out", "out").status == 2
    assert (tmp_path / "report.html").read_bytes() == MINE


@pytest.mark.parametrize(
    ("command", "name"),
    [
        (["rank", "--methods=square", "--seeds=1", "--output_dir=."], "ranking.csv"),
        (["reproduce", "--table=3", "--rows=rgf", "--output_dir=."], "table3.tex"),
        (["reproduce", "--figure=loss", "--output_dir=."], "figure_loss.png"),
    ],
)
def test_tables_and_figures_replace_only_their_own(prgf, files, tmp_path, command, name):
    assert [prgf(*command, *files.flags).status for _ in range(2)] == [0, 0]
    (tmp_path / name).write_bytes(MINE)
    outcome = prgf(*command, *files.flags, "--overwrite")
    assert (outcome.status, name in outcome.err) == (2, True)
    assert (tmp_path / name).read_bytes() == MINE


def test_the_benchmark_does_not_replace_another_file(prgf, tmp_path):
    (tmp_path / "package.json").write_text('{"name": "mine"}')
    assert prgf("benchmark", "--cases=machine", "--output=package.json").status == 2
