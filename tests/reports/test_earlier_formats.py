"""Folders of format version 1 open, report and compare whole, and are never resumed or changed.

Commit fc8eef7 wrote `format_1`, a5e3dea `audit_format_1`, af971c1 `release_0_1`, and f15bb13
`release_0_2`.
"""

import json
import tarfile
from pathlib import Path

import pytest

import prgf_tf
from tests.helpers import FIXTURES, read_results

INPUTS = "--model=target.keras --input_dir=images --max_queries=30"
CARD = "--model=card.toml --input_dir=images --max_queries=30"
GUIDED = f"{INPUTS} --surrogates=surrogate.keras"
RGF = "attack --model=target.keras --input_dir=images --max_queries=60 --samples_per_draw=10"
HARDEN = "harden --model=target.keras --input_dir=training --epsilon=2/255 --epochs=1"
COMMANDS = {
    ("format_1", "finished"): f"{RGF} --method=rgf",
    ("format_1", "half"): f"{RGF} --method=rgf",
    ("audit_format_1", "released"): f"audit {INPUTS} --epsilons=2/255,8/255",
    ("release_0_1", "audit_stopped"): f"audit {GUIDED} --epsilons=2/255,8/255",
    ("release_0_1", "plus_stopped"): f"attack {GUIDED} --method=prgf_plus --epsilon=0.3",
    ("release_0_2", "attack"): f"attack {CARD} --method=square",
    ("release_0_2", "audit"): f"audit {CARD} --epsilons=2/255,8/255",
    ("release_0_2", "profile"): f"audit {CARD} --threats=l2,spatial --max_queries=800",
    ("release_0_2", "hardened"): HARDEN,
}
FINISHED = {
    "format_1": ["finished", "rescaling", "small_radius"],
    "audit_format_1": ["released", "released/white_box/8_255/apgd_ce"],
    "release_0_1": ["aimed", "audit", "plus"],
    "release_0_2": ["attack", "audit", "from_python", "patch", "profile", "hardened/after"],
}


@pytest.fixture
def unpack(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def unpack_archive(name):
        with tarfile.open(FIXTURES / f"{name}.tar.gz") as archive:
            archive.extractall(tmp_path, filter="data")

    return unpack_archive


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in files}


@pytest.mark.parametrize(
    ("archive", "folder"), [(name, each) for name in FINISHED for each in FINISHED[name]]
)
def test_a_finished_folder_reports_and_compares_unchanged(prgf, unpack, archive, folder):
    unpack(archive)
    before = contents(folder)
    assert prgf("report", folder, "--output=page.html").status == 0
    assert "<svg" in Path("page.html").read_text()
    assert "+0.0" in prgf("compare", folder, folder).out
    assert contents(folder) == before


@pytest.mark.parametrize(("archive", "folder"), COMMANDS)
def test_its_command_is_refused_and_changes_nothing(prgf, unpack, archive, folder):
    unpack(archive)
    command, before = COMMANDS[archive, folder].split(), contents(folder)
    outcome = prgf(*command, f"--output_dir={folder}")
    assert outcome.status == 2
    assert "an earlier release" in outcome.err
    assert "Choose another folder" in outcome.err
    assert contents(folder) == before


@pytest.mark.parametrize("folder", ["attack", "audit", "hardened"])
def test_overwrite_replaces_it(prgf, unpack, folder):
    unpack("release_0_2")
    command = COMMANDS["release_0_2", folder].split()
    assert prgf(*command, f"--output_dir={folder}", "--overwrite").status == 0
    markers = Path(folder).rglob("run.json")
    assert {json.loads(path.read_text())["format_version"] for path in markers} == {2}


@pytest.mark.parametrize(
    ("archive", "folder"), [("format_1", "finished"), ("release_0_2", "attack")]
)
def test_todays_attack_gives_the_stored_results(prgf, unpack, archive, folder):
    unpack(archive)
    assert prgf(*COMMANDS[archive, folder].split(), "--output_dir=new").status == 0
    old, new = (
        [(each["image"], each["status"], each["queries"]) for each in read_results(Path(name))]
        for name in (folder, "new")
    )
    assert old == new
    assert prgf("report", folder).status == 0
    assert "data:image/png" in Path(folder, "report.html").read_text()


@pytest.mark.parametrize(
    ("archive", "folder"), [("audit_format_1", "released"), ("release_0_2", "audit")]
)
def test_an_audit_compares_with_todays(prgf, unpack, archive, folder):
    unpack(archive)
    assert prgf(*COMMANDS[archive, folder].split(), "--output_dir=new").status == 0
    found = json.loads(prgf("compare", folder, "new", "--json").out)
    stored = json.loads(Path(folder, "audit.json").read_text())
    assert found["attacks_compared"] == ["black_box", "white_box"]
    assert found["images_compared"] == stored["images"]
    for compared, saved in zip(found["curve"], stored["curve"], strict=True):
        figure = compared["robust_accuracy"]
        assert figure["first"] == figure["second"] == pytest.approx(saved["robust_accuracy"])
    assert prgf("report", folder, "new").status == 0


@pytest.mark.parametrize(
    ("folder", "reason"),
    [
        ("patch", "its search was too brief"),
        ("profile/spatial", "skipped points of the grid"),
        ("from_python", "checks"),
    ],
)
def test_an_earlier_audit_that_may_be_wrong_passes_no_gate(unpack, folder, reason):
    unpack("release_0_2")
    assert reason in " ".join(prgf_tf.compare(folder, folder)["reasons_to_block"])
    (of_a_sound_one,) = prgf_tf.compare("audit", "audit")["reasons_to_block"]
    assert "only 3 images are compared" in of_a_sound_one


def test_saved_intervals_of_too_few_successes_are_not_shown(prgf, unpack):
    unpack("release_0_2")
    low, high = json.loads(Path("attack/summary.json").read_text())["mean_queries_interval"]
    assert prgf("report", "attack").status == 0
    assert f"({low:g} to {high:g})" not in Path("attack/report.html").read_text()


def test_outcomes_give_their_table_and_are_not_extended(prgf, unpack):
    unpack("release_0_2")
    before = contents("outcomes")
    assert prgf("reproduce", "--outcomes=outcomes", "--output_dir=page").status == 0
    assert "| RGF | 3 |" in Path("page/verdicts.md").read_text()
    flags = *CARD.split(), "--max_queries=120", "--table=3", "--rows=rgf", "--outcomes=outcomes"
    outcome = prgf("reproduce", *flags)
    assert (outcome.status, "earlier release" in outcome.err) == (2, True)
    assert contents("outcomes") == before
