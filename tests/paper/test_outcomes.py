"""A cell's outcomes outlast its folder, and its tables and verdicts come from them alone."""

import json
import shutil
import sys
from pathlib import Path

import pytest

from prgf_tf.workflows.paper.outcome_recorder import OutcomeRecorder
from tests.helpers import run_process
from tests.paper.test_reproduce import OUT, read_csv

KEPT = Path("kept")


@pytest.fixture
def reproduce(prgf, files):
    return lambda *flags: prgf(
        "reproduce", "--table=3", "--rows=rgf", *files.flags, "--max_queries=120", *flags
    )


def kept_rows(row=5):
    (path,) = KEPT.glob(f"*_row{row}.json")
    return json.loads(path.read_text())["rows"]


def attacked_in(folder):
    return sorted(path.stem for path in Path(folder).glob("cells/*/*.npy"))


def test_a_cell_grows_from_its_outcomes_when_its_folder_is_lost(reproduce):
    assert reproduce("--outcomes=kept", "--number_images=2", "--output_dir=lost").status == 0
    assert reproduce("--outcomes=kept", "--output_dir=grown").status == 0
    assert reproduce("--output_dir=at_once").status == 0
    assert attacked_in("grown") == attacked_in("at_once")[2:]
    (grown,), (at_once,) = (read_csv(Path(f, "table3.csv")) for f in ("grown", "at_once"))
    assert grown | {"folder": ""} == at_once | {"folder": ""}

    whole = kept_rows()
    assert reproduce("--outcomes=kept", "--number_images=3", "--output_dir=fewer").status == 0
    assert (attacked_in("fewer"), kept_rows()) == ([], whole)
    assert read_csv(Path("fewer/table3.csv"))[0]["attacked"] == "3"


def test_a_cell_grows_in_its_folder(reproduce):
    for count in (2, 4):
        assert reproduce(f"--number_images={count}").status == 0
    assert (len(list(OUT.glob("cells/*"))), len(attacked_in(OUT))) == (1, 4)


def test_another_run_never_mixes_with_them(reproduce, files):
    assert reproduce("--outcomes=kept", "--number_images=3").status == 0
    before, changed = kept_rows(), shutil.copytree(files.images, "changed")
    shutil.copy(Path(changed, "001.png"), Path(changed, "000.png"))
    Path("labels").write_text("".join(f"00{index}.png 0\n" for index in range(6)))
    for flag, reason in (
        ("--seed=1", "seed was 0 and is now 1"),
        ("--input_dir=changed", "000.png is another image"),
        ("--labels=labels", "has another label"),
    ):
        outcome = reproduce("--outcomes=kept", flag)
        assert (outcome.status, reason in outcome.err, kept_rows()) == (2, True, before)
    assert reproduce("--outcomes=kept", "--seed=1", "--overwrite").status == 0
    assert len(kept_rows()) == 6


def test_a_function_is_attacked_again_since_its_weights_cannot_be_seen(reproduce):
    Path("own.toml").write_text('source = "python:tests.helpers:linear_logits"')
    for folder in ("first", "second"):
        flags = "--model=own.toml", "--number_images=2", f"--output_dir={folder}"
        assert reproduce("--outcomes=kept", *flags).status == 0
        assert len(attacked_in(folder)) == 2


def test_a_stopped_run_keeps_its_images_and_changes_no_figure(prgf, reproduce, monkeypatch):
    assert reproduce("--outcomes=kept", "--number_images=2").status == 0
    add = OutcomeRecorder.add

    def stopping(keeper, results):
        for result in results:
            add(keeper, [result])
            if len(keeper.known) == 4:
                raise KeyboardInterrupt

    monkeypatch.setattr(OutcomeRecorder, "add", stopping)
    assert reproduce("--outcomes=kept").status == 130
    assert len(kept_rows()) == 4
    assert "2 images are left out" in prgf("reproduce", "--outcomes=kept").err
    assert "| 5 |  | RGF | 2 |" in (OUT / "verdicts.md").read_text()


def test_the_verdicts_come_from_the_outcomes_alone_without_tensorflow(prgf, files):
    flags = *files.flags, f"--surrogates={files.surrogate},{files.target},{files.surrogate}"
    common = "reproduce", *flags, "--max_queries=120", "--outcomes=kept"
    assert prgf(*common, "--table=2", "--rows=18,22").status == 0
    (ran,) = read_csv(OUT / "findings2.csv")
    assert (ran["finding"], ran["paper_ratio"]) == ("Projection beats averaging", "")
    shutil.rmtree(OUT)
    script = (
        "import sys; from prgf_tf.cli.main import main; main(['reproduce', '--outcomes=kept']); "
        "sys.exit('tensorflow' in sys.modules)"
    )
    assert run_process([sys.executable, "-c", script]).returncode == 0
    assert read_csv(OUT / "verdicts.csv") == [{"table": "2", **ran}]
    page = (OUT / "verdicts.md").read_text()
    assert "--table=2 --rows=18,22\n```" in page
    assert f"- Projection beats averaging: {ran['verdict']} in 1 of 1.\n" in page


def test_a_curve_of_fewer_images_says_so(prgf, reproduce):
    assert reproduce("--outcomes=kept", "--number_images=4").status == 0
    assert reproduce("--outcomes=kept", "--number_images=3", "--rows=nes").status == 0
    assert prgf("reproduce", "--outcomes=kept").status == 0
    curves = {row["curve"] for row in read_csv(OUT / "figure_queries.csv")}
    assert curves == {"RGF", "NES, 3 of 4 images"}


def test_damaged_outcomes_are_named(prgf, reproduce):
    assert prgf("reproduce", "--outcomes=kept").status == 2
    assert reproduce("--outcomes=kept", "--number_images=2").status == 0
    (path,) = KEPT.iterdir()
    text = path.read_text()
    for old, new in (
        ("]\n}", ""),
        ('"row": 5', '"row": 50'),
        ('"finished": 2', '"finished": 3'),
        ('"001.png"', '"000.png"'),
        ('"status"', '"state"'),
        ('"max_queries"', '"most"'),
    ):
        path.write_text(text.replace(old, new))
        outcome = prgf("reproduce", "--outcomes=kept")
        assert (outcome.status, str(path) in outcome.err) == (2, True)
