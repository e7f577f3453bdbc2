"""`prgf audit`, its folder, and `compare` and `report` on it."""

import json
import shutil
import time

import numpy as np
import pytest

from prgf_tf import load_model
from prgf_tf.engine.recording import Recording
from tests.helpers import linear_logits, linear_model, read_summary, write_images
from tests.loading.serving.servers import serving

QUICK = "--epsilons=2/255, 8/255", "--max_queries=30"


def read_audit(folder):
    return json.loads((folder / "audit.json").read_text())


def read_images(folder):
    return [json.loads(line) for line in (folder / "images.jsonl").read_text().splitlines()]


@pytest.fixture
def run_audit(prgf, files):
    return lambda *flags: prgf("audit", *files.flags, *QUICK, "--output_dir=out", *flags)


def test_the_folder_holds_the_answer_and_its_evidence(run_audit, tmp_path):
    outcome, folder = run_audit(), tmp_path / "out"
    assert outcome.status == 0
    assert outcome.out.index("Cost: about 180 queries") < outcome.out.index("Clean accuracy: 100%")
    summary, images = read_audit(folder), read_images(folder)
    assert (summary["format_version"], summary["images"], summary["reliable"]) == (2, 6, True)
    assert [rung["epsilon"] for rung in summary["curve"]] == [2 / 255, 8 / 255]
    for rung in summary["curve"]:
        for track in ("black_box", "white_box"):
            fooled = [i for i in images if i[track] and i[track]["epsilon"] <= rung["epsilon"]]
            low, high = rung[f"{track}_accuracy_interval"]
            assert low <= rung[f"{track}_accuracy"] == (6 - len(fooled)) / 6 <= high
            for image in fooled:
                example = np.load(folder / f"{image[track]['file']}.npy")
                assert linear_logits([example]).argmax() != image["label"]
    assert summary["curve"][-1]["robust_accuracy"] < 1
    assert "data:image/png" in (folder / "report.html").read_text()


def test_the_gate(run_audit, tmp_path):
    run_audit("--epsilons=1/255")
    accuracy = read_audit(tmp_path / "out")["curve"][-1]["robust_accuracy"]
    assert 0 < accuracy < 1
    for lowest, status in [(accuracy, 0), (accuracy + 0.01, 3), (31, 2)]:
        assert run_audit("--epsilons=1/255", f"--min_robust_accuracy={lowest}").status == status
    assert run_audit("--norm=l2", "--min_robust_accuracy=0", "--overwrite").status == 3
    assert "epsilon_norm" in read_audit(tmp_path / "out")["warnings"][0]


@pytest.mark.parametrize("stop_after", [2, 11, 16])
def test_it_resumes_after_a_stop(run_audit, tmp_path, monkeypatch, stop_after):
    run_audit("--output_dir=unbroken")
    add, added = Recording.add, []

    def add_or_stop(recording, result):
        added.append(result)
        if len(added) == stop_after:
            raise KeyboardInterrupt
        return add(recording, result)

    monkeypatch.setattr(Recording, "add", add_or_stop)
    assert [run_audit().status for _ in range(2)] == [130, 0]
    assert read_images(tmp_path / "out") == read_images(tmp_path / "unbroken")
    lines = [f.read_text().count("\n") for f in (tmp_path / "out").rglob("results.jsonl")]
    assert len(added) == sum(lines) + 1


def test_another_audit_or_model_needs_overwrite(run_audit, prgf, files, tmp_path):
    linear_model(noise=0.5).save(tmp_path / "new.keras")
    run_audit()
    before = read_audit(tmp_path / "out")
    for flag in ("--epsilons=4/255", "--nowhite_box", "--model=new.keras", "--number_images=3"):
        outcome = run_audit(flag)
        assert (outcome.status, "different run" in outcome.err) == (2, True)
    assert prgf("attack", *files.flags, "--output_dir=out").status == 2
    assert read_audit(tmp_path / "out") == before
    (tmp_path / "out" / "black_box" / "notes.txt").write_text("mine")
    assert run_audit("--epsilons=4/255", "--overwrite").status == 0
    assert not list(tmp_path.glob("out/*/8_255/*/*.npy"))
    assert (tmp_path / "out" / "black_box" / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("name", ["audit.json", "report.html", "images.jsonl", "run.json"])
def test_a_users_file_is_never_replaced(run_audit, tmp_path, name):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text("mine")
    assert run_audit("--overwrite").status == 2
    assert (tmp_path / "out" / name).read_text() == "mine"


def test_an_example_that_does_not_pass_again_does_not_count(run_audit, tmp_path):
    run_audit()
    for index, file in enumerate((tmp_path / "out").rglob("*.npy")):
        np.save(file, 1 - np.load(file)) if index % 2 else file.unlink()
    assert run_audit("--min_robust_accuracy=0").status == 3
    assert not any(i["black_box"] or i["white_box"] for i in read_images(tmp_path / "out"))


def test_an_unreadable_image_is_left_out_and_tried_again(run_audit, tmp_path):
    images = write_images(tmp_path / "images")
    (images / "002.png").write_bytes(b"torn")
    assert [run_audit("--input_dir=images").status for _ in range(2)] == [1, 1]
    summary = read_audit(tmp_path / "out")
    assert (summary["images"], summary["unreadable"], summary["clean_accuracy"]) == (5, 1, 1)


def test_audits_compare_and_share_a_plot(run_audit, prgf, files, tmp_path):
    run_audit("--output_dir=<a>")
    run_audit("--nowhite_box", "--epsilons=8/255,16/255")
    found = json.loads(prgf("compare", "<a>", "out", "--json").out)
    assert (found["images_compared"], found["attacks_compared"]) == (6, ["black_box"])
    (rung,) = found["curve"]
    low, high = rung["robust_accuracy"]["interval"]
    assert low < rung["robust_accuracy"]["difference"] == 0 < high
    assert "not told apart" in prgf("compare", "<a>", "out").out
    assert prgf("report", "<a>", "out").status == 0
    page = (tmp_path / "report.html").read_text()
    shared = page.count('aria-label="Accuracy against the size')
    assert (shared, page.count("<polygon"), "<a>" in page) == (1, 2, False)

    prgf("attack", *files.flags, "--output_dir=attack")
    shutil.copytree(tmp_path / "out", tmp_path / "half", ignore=shutil.ignore_patterns("audit.*"))
    for other, cause in [("attack", "audits alone"), ("half", "unfinished")]:
        outcome = prgf("compare", "out", other)
        assert (outcome.status, cause in outcome.err) == (2, True)


def test_releases_that_all_fall_below_the_ladder_are_still_told_apart(run_audit, prgf, tmp_path):
    sturdier = linear_model()
    kernel, bias = sturdier.get_weights()
    bias[0] += 100  # class 0 always wins, by a margin that takes a long step
    sturdier.set_weights([kernel, bias])
    sturdier.save(tmp_path / "sturdier.keras")
    bias[0] -= 50
    sturdier.set_weights([kernel, bias])
    sturdier.save(tmp_path / "weaker.keras")
    write_images(tmp_path / "unlabelled", labelled=False)
    for name in ("weaker", "sturdier"):
        flags = f"--model={name}.keras", f"--output_dir={name}", "--input_dir=unlabelled"
        run_audit(*flags, "--epsilons=1", "--max_queries=1")
    found = json.loads(prgf("compare", "weaker", "sturdier", "--json").out)
    assert found["curve"][0]["robust_accuracy"]["difference"] == 0
    assert 1.5 < found["smallest_epsilon"]["interval"][0] < found["smallest_epsilon"]["ratio"] < 5
    assert "times A's" in prgf("compare", "weaker", "sturdier").out
    page = (tmp_path / "weaker" / "report.html").read_text()
    assert "the median smallest ε that fooled one is" in page
    assert "0% against an attacker who may change" in page
    heights = {
        point.split(",")[1] for point in page.split('<polyline points="')[1].split('"')[0].split()
    }
    assert len(heights) > 3  # between the clean accuracy and the only rung


def test_an_attack_gives_accuracies_and_names_the_audit(prgf, files, tmp_path):
    labels = (files.images / "labels").read_text().split()
    labels[1] = str((int(labels[1]) + 1) % 5)
    (tmp_path / "labels").write_text(
        "".join(f"{n} {y}\n" for n, y in zip(labels[::2], labels[1::2], strict=True))
    )
    flags = "--method=square", "--max_queries=5", "--labels=labels", "--output_dir=out"
    outcome, summary = prgf("attack", *files.flags, *flags), read_summary(tmp_path / "out")
    assert (summary["clean_accuracy"], summary["robust_accuracy"]) == (
        5 / 6,
        summary["failures"] / 6,
    )
    assert "prgf audit" in outcome.out
    assert "prgf audit" in (tmp_path / "out" / "report.html").read_text()


def test_a_served_model_gets_the_black_box_attacks_within_its_limit(run_audit, files, tmp_path):
    run_audit("--output_dir=local", "--nowhite_box")
    with serving("rest", load_model(files.target), tmp_path) as server:
        started = time.monotonic()
        outcome = run_audit(f"--model={server.address}", "--max_qps=200")
        assert 200 < server.images <= 200 * (time.monotonic() - started + 1)
    assert (outcome.status, "it is served" in outcome.out) == (0, True)
    served, local = (read_audit(tmp_path / name) for name in ("out", "local"))
    assert served["curve"] == local["curve"]
    assert served["total_queries"] == server.images
