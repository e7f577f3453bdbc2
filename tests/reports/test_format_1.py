"""Folders that release 0.1.0 wrote still open, compare and resume."""

import re
import shutil
import sys
import tarfile

import numpy as np
import pytest

from tests.helpers import FIXTURES, linear_weights, read_results, read_summary

FLAGS = "--model=target.keras", "--input_dir=images", "--max_queries=60", "--samples_per_draw=10"
FUNCTION = "--method=rgf", "--model=python:released_function:scores"


@pytest.fixture(autouse=True)
def released(tmp_path, monkeypatch):
    with tarfile.open(FIXTURES / "format_1.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    shutil.copy(tmp_path / "function.txt", tmp_path / "released_function.py")
    np.save(tmp_path / "weights.npy", linear_weights())
    monkeypatch.syspath_prepend(tmp_path)
    sys.modules.pop("released_function", None)


def outcomes(folder):
    return [(r["image"], r["status"], r["queries"]) for r in read_results(folder)]


def test_a_finished_folder_opens_compares_and_is_reused(prgf, tmp_path):
    before = read_summary(tmp_path / "finished")
    for folder in ("finished", "new"):
        assert prgf("attack", *FLAGS, "--method=rgf", f"--output_dir={folder}").status == 0
    after = read_summary(tmp_path / "finished")
    assert {key: after[key] for key in before} == before
    assert outcomes(tmp_path / "new") == outcomes(tmp_path / "finished")
    assert "+0.0" in prgf("compare", "finished", "new").out
    assert prgf("report", "finished").status == 0
    assert "data:image/png" in (tmp_path / "finished" / "report.html").read_text()
    assert (
        prgf("attack", *FLAGS, "--method=nes", "--output_dir=finished", "--overwrite").status == 0
    )


@pytest.mark.parametrize(
    ("folder", "flags"),
    [
        ("half", ["--method=rgf"]),
        ("half_square", ["--method=square", "--epsilon=2"]),
        ("half_epsilon", ["--method=rgf", "--epsilon=2", "--step_size=0.25"]),
        ("half_function", FUNCTION),
    ],
)
def test_a_half_done_folder_goes_on(prgf, tmp_path, folder, flags):
    kept = read_results(tmp_path / folder)
    for output in (folder, "new"):
        assert prgf("attack", *FLAGS, *flags, f"--output_dir={output}").status == 0
    assert all(result in read_results(tmp_path / folder) for result in kept)
    assert outcomes(tmp_path / folder) == outcomes(tmp_path / "new")


def test_images_saved_just_before_a_kill_are_known_as_ours(prgf, tmp_path):
    lines = (tmp_path / "half" / "results.jsonl").read_text().splitlines(keepends=True)
    (tmp_path / "half" / "results.jsonl").write_text(lines[0])
    assert prgf("attack", *FLAGS, "--method=rgf", "--output_dir=half").status == 0


@pytest.mark.parametrize(
    ("folder", "flags", "reason"),
    [
        ("half_epsilon", ["--method=rgf", "--epsilon=2"], "--step_size=0.25 resumes it"),
        ("half_plus", ["--method=prgf_plus", "--surrogates=target.keras"], "earlier prgf_plus"),
        (
            "rescaling",
            ["--method=square", "--model=rescaling.keras", "--number_images=1"],
            "the range that it rescales",
        ),
    ],
)
def test_a_corrected_meaning_is_refused_with_the_reason(prgf, tmp_path, folder, flags, reason):
    before = read_results(tmp_path / folder)
    outcome = prgf("attack", *FLAGS, *flags, f"--output_dir={folder}")
    assert (outcome.status, reason in outcome.err) == (2, True)
    assert read_results(tmp_path / folder) == before


@pytest.mark.parametrize("noise", [0.5, 5])
def test_new_weights_behind_the_same_function(prgf, tmp_path, noise):
    np.save(tmp_path / "weights.npy", linear_weights(noise=noise))
    outcome = prgf("attack", *FLAGS, *FUNCTION, "--output_dir=half_function")
    assert (outcome.status, "weights" in outcome.err) == (2, True)


def test_todays_checks_close_the_gate_on_an_old_result(prgf, tmp_path):
    assert read_summary(tmp_path / "small_radius")["reliable"]
    flags = "--method=square", "--epsilon=8/255", "--number_images=1", "--fail_above=0.5"
    for _ in range(2):
        assert prgf("attack", *FLAGS, *flags, "--output_dir=small_radius").status == 3
    assert len(read_summary(tmp_path / "small_radius")["warnings"]) == 1


def test_a_tables_cell_is_reused(prgf, tmp_path):
    flags = "--number_images=1", "--methods=square", "--seeds=1", "--output_dir=rank"
    assert prgf("rank", *FLAGS[:3], *flags).status == 0
    assert len(list(tmp_path.glob("rank/cells/*"))) == 1


def test_a_run_with_an_earlier_default_step_goes_on_as_the_error_says(prgf, tmp_path):
    command = "attack", *FLAGS, "--method=spsa", "--preset=imagenet", "--output_dir=spsa"
    assert prgf(*command, "--step_size=0.123456789").status == 0
    before = outcomes(tmp_path / "spsa")
    refusal = prgf(*command)
    assert refusal.status == 2
    assert prgf(*command, re.search(r"--step_size=[\d.]+", refusal.err)[0]).status == 0
    assert outcomes(tmp_path / "spsa") == before
