"""A folder never shows the figures of one model, or of one set of attacks, as another's."""

import signal
import subprocess
import sys

import numpy as np
import pytest

import prgf_tf
from prgf_tf import InputError, audit, harden
from tests.audits.linear import IMAGES, LABELS, curve
from tests.helpers import linear_logits, linear_model, random_images

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def visible_files(folder):
    return sorted(path.name for path in folder.rglob("[!.]*") if path.is_file())


def test_an_attack_whose_examples_count_cannot_be_dropped(tmp_path):
    images = IMAGES / np.float32(255)
    images[:, 0, 0, 0] = 0.5

    def with_backdoor(batch):
        is_open = abs(np.asarray(batch)[:, 0, 0, :1] - 0.50123) < 1e-6
        return np.where(is_open, -1, 1) * linear_logits(batch)

    def backdoor(problem):
        problem.image[0, 0, 0] = 0.50123
        yield prgf_tf.Query(problem.image[None])

    options = {"epsilons": [1 / 255], "max_queries": 20, "output_dir": tmp_path, "checks": False}
    assert curve(audit(with_backdoor, images, LABELS, attacks=[backdoor], **options)) == [0]
    with pytest.raises(InputError, match="examples by backdoor, an attack that this run lacks"):
        audit(with_backdoor, images, LABELS, **options)


def test_overwriting_a_profile_removes_every_old_threat_and_nothing_else(target, tmp_path):
    audit(target, IMAGES, threats="blur,contrast", output_dir=tmp_path)
    audit(target, IMAGES, threat="jpeg", output_dir=tmp_path / "mine")
    (tmp_path / "contrast" / "notes.txt").write_text("mine")
    other = linear_model(seed=1)
    audit(other, IMAGES, threats="blur", output_dir=tmp_path, overwrite=True)
    assert visible_files(tmp_path / "contrast") == ["notes.txt"]
    assert (tmp_path / "mine" / "audit.json").is_file()
    assert audit(other, IMAGES, threats="blur,contrast", output_dir=tmp_path).summary["finished"]


def test_a_profile_with_an_audit_of_another_model_is_not_read(target, tmp_path):
    audit(target, IMAGES, threats="blur,contrast", output_dir=tmp_path)
    audit(linear_model(seed=1), IMAGES, threat="blur", output_dir=tmp_path / "blur", overwrite=True)
    with pytest.raises(InputError, match="blur holds an audit of another model"):
        prgf_tf.report(tmp_path)


def test_overwriting_a_hardening_removes_the_audits_of_the_old_model(tmp_path):
    images = random_images(30)
    options = {"threat": "spatial", "epsilon": 1, "epochs": 1, "output_dir": tmp_path}
    harden(linear_model(), images, audit_images=1, **options)
    assert "audit.json" in visible_files(tmp_path / "after")
    with pytest.raises(InputError, match="holds a hardening; its audits are"):
        prgf_tf.report(tmp_path)
    harden(linear_model(seed=1), images, overwrite=True, **options)
    assert visible_files(tmp_path / "before") == visible_files(tmp_path / "after") == []


def test_a_hardening_ends_after_ctrl_c(files, tmp_path):
    np.save(tmp_path / "images.npy", random_images(200))
    flags = f"--model={files.target}", "--input_dir=images.npy", "--epsilon=0.01", "--epochs=9999"
    with subprocess.Popen(
        [sys.executable, "-m", "prgf_tf", "harden", *flags],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            next(line for line in process.stdout if line.startswith("Epoch 5/"))
            process.send_signal(signal.SIGINT)
            process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 130
