"""The output folder, and resuming after a run was stopped."""

import errno
import random
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from prgf_tf.engine.output_folder import open_folder
from tests import helpers
from tests.helpers import read_results, read_summary


def contents(folder):
    files = [
        *folder.glob("*.png"),
        *folder.glob("*.npy"),
        folder / "results.jsonl",
        folder / "logging",
    ]
    return {path.name: path.read_bytes() for path in files}


def test_the_files_of_the_interface(prgf, files, tmp_path):
    images = shutil.copytree(files.images, tmp_path / "in")
    (images / "sub").mkdir()
    Image.open(images / "000.png").save(images / "000.bmp")
    shutil.copy(images / "000.png", images / "sub" / "x.png")
    shutil.copy(images / "000.png", images / "wrong.png")
    (images / "broken.png").write_text("junk")
    label = int((images / "labels").read_text().split()[1])
    with (images / "labels").open("a") as file:
        file.write(
            f"000.bmp {label}\nsub/x.png {label}\nwrong.png {(label + 1) % 5}\nbroken.png 0\n"
        )

    assert (
        prgf("attack", *files.flags, "--input_dir=in", "--epsilon=2", "--output_dir=out").status
        == 1
    )
    out = tmp_path / "out"
    results, summary = {r["image"]: r for r in read_results(out)}, read_summary(out)
    assert list(results) == sorted(results)
    for result in results.values():
        assert {"label", "status", "queries", "prediction", "l2", "linf", "png_adversarial"} <= set(
            result
        )
    queries = [r["queries"] for r in results.values() if r["status"] == "success"]
    assert (summary["attacked"], summary["successes"], summary["success_rate"]) == (8, 8, 1)
    assert (summary["mean_queries"], summary["median_queries"]) == (
        np.mean(queries),
        np.median(queries),
    )
    for stem in ("000.png", "000.bmp", "001", "sub/x"):
        exact = np.load(out / f"{stem}.npy")
        np.testing.assert_array_equal(Image.open(out / f"{stem}.png"), np.rint(exact * 255))
    log = (out / "logging").read_text().splitlines()
    assert log[0] == f"000.bmp succeed; queries: {queries[0]}"
    assert log[-2:] == [
        "wrong.png original misclassified.",
        f"Success rate: 1.0, Queries on success: {np.mean(queries)}",
    ]


def test_inputs_are_never_overwritten(prgf, files, tmp_path):
    images = shutil.copytree(files.images, tmp_path / "in")
    before = {path: path.read_bytes() for path in images.iterdir()}
    (tmp_path / "link").symlink_to(images)
    for folder in ("in", "link"):
        outcome = prgf(
            "attack", *files.flags, "--input_dir=in", f"--output_dir={folder}", "--overwrite"
        )
        assert (outcome.status, "input images" in outcome.err) == (2, True)
    for _ in range(2):  # the second run must not take the first one's output for input
        assert prgf("attack", *files.flags, "--input_dir=in", "--output_dir=in/out").status == 0
    assert all(path.read_bytes() == content for path, content in before.items())


def test_another_run_is_refused_by_name_unless_overwritten(prgf, files, tmp_path):
    command = "attack", *files.flags, "--output_dir=out"
    assert prgf(*command).status == 0
    (tmp_path / "out" / "notes.txt").write_text("mine")
    changed = shutil.copytree(files.images, tmp_path / "changed")
    shutil.copy(changed / "001.png", changed / "000.png")
    for flag, message in (
        ("--seed=1", "seed was 0 and is now 1"),
        (f"--model={files.surrogate}", "other model weights"),
        (f"--surrogates={files.target}", "other surrogate weights"),
        ("--input_dir=changed", "other images"),
    ):
        outcome = prgf(*command, flag)
        assert (outcome.status, message in outcome.err) == (2, True)
    assert prgf(*command, "--number_images=2", "--overwrite").status == 0
    assert {path.name for path in (tmp_path / "out").glob("*.[nt]*")} == {
        "000.npy",
        "001.npy",
        "notes.txt",
    }


def test_two_runs_cannot_share_a_folder(prgf, files, tmp_path):
    with open_folder(tmp_path / "out", "attack", overwrite=False):
        outcome = prgf("attack", *files.flags, "--output_dir=out")
    assert (outcome.status, "another run is writing" in outcome.err) == (2, True)


def test_a_full_disk_and_a_torn_line(prgf, files, tmp_path, monkeypatch):
    write_bytes = Path.write_bytes

    def filling_up(path, content):
        if len(list(path.parent.glob("*.npy"))) >= 3:
            write_bytes(path, content[:10])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write_bytes(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", filling_up)
        outcome = prgf("attack", *files.flags, "--output_dir=out")
    assert (outcome.status, "No space left" in outcome.err) == (1, True)
    assert read_results(tmp_path / "out")
    with (tmp_path / "out" / "results.jsonl").open("a") as file:
        file.write('{"image": "00')
    for folder in ("out", "unbroken"):
        assert prgf("attack", *files.flags, f"--output_dir={folder}").status == 0
    assert contents(tmp_path / "out") == contents(tmp_path / "unbroken")


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_process_killed_at_random_moments_ends_with_the_same_results(prgf, files, tmp_path):
    images = helpers.write_images(tmp_path / "many", count=160)
    flags = [*files.flags, f"--input_dir={images}", "--epsilon=0.3", "--max_queries=70", "--trace"]
    out, rng, done = tmp_path / "out", random.Random(0), 0

    def lines():
        return (
            (out / "results.jsonl").read_bytes().count(b"\n")
            if (out / "results.jsonl").exists()
            else 0
        )

    for stop in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL):
        process = subprocess.Popen(
            [*helpers.ATTACK, *flags, f"--output_dir={out}"],
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        goal = done + rng.randint(1, 20)
        while lines() < goal and process.poll() is None:
            time.sleep(rng.uniform(0, 0.02))
        process.send_signal(stop)
        assert "Traceback" not in process.communicate()[1]
        assert process.returncode == (130 if stop == signal.SIGINT else -stop)
        assert done < (done := lines()) < 160
    for folder in ("out", "unbroken"):
        assert prgf("attack", *flags, f"--output_dir={folder}").status == 0
    assert contents(out) == contents(tmp_path / "unbroken")
