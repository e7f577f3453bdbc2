"""The commands of docs/start.md run one after the other, on a few small made-up digits."""

import re
import shlex

import keras
import numpy as np
import pytest

from tests.helpers import ROOT

# The page's time limits are minutes, so these flags are added to make each command brief.
BRIEF = {
    "--threats=all": ["--number_images=1", "--noblack_box"],
    "--output_dir=released": ["--number_images=20"],
    "--output_dir=hardened": ["--epochs=20", "--steps=2", "--audit_images=20"],
    "--output_dir=gate": ["--number_images=20"],
}


def made_up_digits(count=1300):
    """Each class is a pattern of its own, so that a few steps of training are enough."""
    rng, labels = np.random.default_rng(0), np.arange(count) % 10
    patterns = np.kron(rng.integers(2, size=(10, 7, 7)), np.ones((4, 4)))
    images = np.abs(255 * patterns[labels] - rng.integers(20, size=(count, 28, 28)))
    return images.astype(np.uint8), labels


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_command_of_the_page_succeeds(prgf, tmp_path, monkeypatch):
    page = (ROOT / "docs" / "start.md").read_text()
    monkeypatch.setattr(keras.datasets.mnist, "load_data", lambda: (None, made_up_digits()))
    (script,) = re.findall(r"```python\n(.*?)```", page, re.S)
    exec(script, {})

    blocks = re.findall(r"```bash\nprgf (.*?)```", page, re.S)
    commands = [shlex.split(block.replace("\\\n", " ")) for block in blocks]
    assert [each[0] for each in commands] == [
        "audit",
        "audit",
        "harden",
        "compare",
        "audit",
        "export",
    ]
    for command in commands:
        added = [flag for argument in command for flag in BRIEF.get(argument, ())]
        outcome = prgf(*command, *added)
        assert outcome.status == 0, (command, outcome.out, outcome.err)
    assert "Gate passed" in (tmp_path / "gate" / "summary.md").read_text()
    assert (tmp_path / "serving" / "digits" / "1" / "saved_model.pb").is_file()
