import re
import sys

import pytest

from prgf_tf.cli import attack
from tests import helpers
from tests.helpers import ATTACK, read_results, read_summary, run_process


@pytest.mark.parametrize(
    "flag",
    [
        *("--method=fgsm", "--norm=l3", "--preset=mnist", "--loss=mse", "--combine=sum", "--rng=x"),
        *(
            "--epsilon=-1",
            "--epsilon=1/0",
            "--epsilon=nan",
            "--sigma=big",
            "--gamma=0",
            "--seed=-1",
        ),
        *("--max_queries=0", "--max_queries=ten", "--fixed_const=2", "--number_images=0"),
        *("--fail_above=50", "--workers=0", "--batch_size=0", "--max_qps=0", "--target_class=5"),
        *("--input_dir=absent", "--labels=absent", "--dataprior", "--without=x", "--nonsense=1"),
    ],
)
def test_a_wrong_flag_exits_with_2_and_one_line(prgf, files, flag, tmp_path):
    outcome = prgf("attack", *files.flags, flag)
    assert outcome.status == 2
    (line,) = outcome.err.splitlines()
    assert flag[2:].partition("=")[0] in line
    assert not (tmp_path / "outputs").exists()


def test_help_does_not_import_tensorflow():
    process = run_process([sys.executable, "-X", "importtime", ATTACK[1], "--help"])
    assert process.returncode == 0
    assert "--max_queries" in process.stdout
    assert not re.search(r"\| +(tensorflow|keras|scipy)$", process.stderr, re.MULTILINE)


def test_the_authors_flags_from_a_flagfile(prgf, files, tmp_path):
    (tmp_path / "flags").write_text("--norm=linfty\n--epsilon=16/255\n")
    outcome = prgf("attack", *files.flags, "--flagfile=flags", "--method", "average")
    (folder,) = (tmp_path / "outputs").iterdir()
    settings = read_summary(folder)["settings"]
    assert [settings[key] for key in ("method", "norm", "epsilon")] == ["prgf_ga", "linf", 16 / 255]
    assert "Preset cifar10" in outcome.out


def test_diagnostics_are_printed_and_not_counted(prgf, files, tmp_path):
    command = "attack", *files.flags, f"--surrogates={files.target}"
    prgf(*command, "--output_dir=plain")
    outcome = prgf(*command, "--show_true", "--show_loss", "--output_dir=shown")
    assert read_results(tmp_path / "plain") == read_results(tmp_path / "shown")
    alphas = [float(alpha) for alpha in re.findall(r"true alpha ([\d.]+)", outcome.out)]
    assert set(alphas) == {1.0}
    assert "loss at 0.5 steps" in outcome.out


@pytest.mark.parametrize(
    ("flags", "status"),
    [
        (["--epsilon=2"], 3),
        (["--epsilon=2", "--fail_above=1"], 0),
        (["--epsilon=0.001", "--max_queries=300"], 0),
        (["--epsilon=0.001", "--max_queries=100"], 3),  # too few steps fit to reach epsilon
        (["--max_queries=5"], 3),  # no step fits, so the run proves nothing
        (["--number_images=1", "--labels=wrong", "--fail_above=1"], 3),
    ],
)
def test_the_gate(prgf, files, flags, status, tmp_path):
    label = int((files.images / "labels").read_text().split()[1])
    (tmp_path / "wrong").write_text(f"000.png {(label + 1) % 5}")
    gate = [] if "--fail_above=1" in flags else ["--fail_above=0.5"]
    assert prgf("attack", *files.flags, *gate, *flags).status == status


def test_without_the_extra_the_demo_says_what_to_install(prgf, monkeypatch):
    monkeypatch.setattr(attack, "package_folder", lambda name: None)
    outcome = prgf("attack")
    assert (outcome.status, "[demo]" in outcome.err) == (2, True)


def test_models_are_listed_with_what_is_on_disk(prgf):
    listing = prgf("models").out
    assert re.search(r"efficientnet-lite0 +yes", listing)
    assert re.search(r"inception-v3 +no .*tfhub.dev", listing)


def test_export_numbers_its_versions(prgf, files, tmp_path):
    command = "export", f"--model={files.target}", "--output_dir=served"
    assert [prgf(*command, *extra).status for extra in ([], [], ["--version=2"])] == [0, 0, 2]
    assert sorted(path.name for path in (tmp_path / "served").iterdir()) == ["1", "2"]


def test_the_python_example_of_the_manual(hub, tmp_path, monkeypatch, capsys):
    page = (helpers.ROOT / "docs" / "methods.md").read_text()
    (example,) = re.findall("```python\n(.*?)```", page, re.S)
    monkeypatch.chdir(tmp_path)
    exec(example, {})
    assert capsys.readouterr().out.startswith("success")
    assert len(example.splitlines()) <= 10


@pytest.mark.parametrize("command", ["attack", "audit"])
def test_an_unreliable_run_says_so_in_its_last_line(prgf, files, tmp_path, command):
    lines = [line.split() for line in (files.images / "labels").read_text().splitlines()]
    wrong = tmp_path / "wrong_labels"
    wrong.write_text("".join(f"{name} {(int(label) + 1) % 5}\n" for name, label in lines))
    flags = command, *files.flags, "--max_queries=300"
    assert "NOT RELIABLE" in prgf(*flags, f"--labels={wrong}").out.splitlines()[-1]
    assert "NOT RELIABLE" not in prgf(*flags).out
