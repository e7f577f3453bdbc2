"""A stopped or refused run keeps every finished result, and its files say what is finished."""

import numpy as np
import pytest

from prgf_tf import InputError, audit, compare, load_model
from tests.gates.models import Stopping
from tests.gates.outputs import contents, page_text, read_json, verdicts
from tests.helpers import linear_logits, random_images

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
IMAGES = random_images(60)
LABELS = linear_logits(IMAGES / 255).argmax(axis=1)
GATE = {"min_robust_accuracy": 0}


def run(model, folder, **options):
    return audit(load_model(model), IMAGES, LABELS, output_dir=folder, **options)


def test_other_weights_that_decide_alike_on_the_images_do_not_resume(tmp_path):
    rows = IMAGES.reshape(len(IMAGES), -1) / 255
    unseen = np.random.default_rng(0).normal(size=(rows.shape[1], 5))
    unseen -= np.linalg.pinv(rows) @ rows @ unseen  # so it changes no score of these images
    strength = [0]

    def decide(images):
        images = np.asarray(images)
        scores = linear_logits(images) + strength[0] * images.reshape(len(images), -1) @ unseen
        return np.eye(5)[scores.argmax(axis=1)]

    def run_on_noise():
        return run(decide, tmp_path, threat="noise", number_images=12, **GATE)

    assert run_on_noise().summary["curve"] == run_on_noise().summary["curve"]
    strength[0] = 1
    with pytest.raises(InputError, match="answers differently"):
        run_on_noise()


def test_a_stopped_extension_is_not_finished(tmp_path):
    options = {"threat": "brightness", **GATE}
    before = run(Stopping(), tmp_path, number_images=12, **options)
    after = run(Stopping(), tmp_path, number_images=60, time_limit=0.001, **options)
    saved = read_json(tmp_path / "audit.json")
    for summary in (after.summary, saved):
        assert (summary["finished"], summary["images"], summary["images_asked_for"]) == (0, 12, 60)
        assert summary["curve"] == before.summary["curve"]
        assert "unfinished" in [check["name"] for check in summary["checks"]]
    assert "The test is not finished" in page_text(tmp_path)


@pytest.mark.parametrize("threats", [{"threat": "contrast"}, {"threats": "brightness,contrast"}])
@pytest.mark.parametrize("share", [0.45, 0.9])
def test_ctrl_c_keeps_the_finished_figures_and_passes_no_gate(tmp_path, threats, share):
    counted = Stopping()
    for name in ("whole", "stopped"):
        run(Stopping(), tmp_path / name, number_images=12, **threats, **GATE)
    whole = run(counted, tmp_path / "whole", **threats, **GATE)
    assert verdicts(tmp_path / "whole") == {True}

    with pytest.raises(KeyboardInterrupt):
        run(Stopping(share * counted.images), tmp_path / "stopped", **threats, **GATE)
    saved = read_json(
        tmp_path / "stopped" / ("profile.json" if "threats" in threats else "audit.json")
    )
    audits = saved.get("threats", {"contrast": saved})
    assert list(audits) == next(iter(threats.values())).split(",")
    assert all(each["images"] >= 12 for each in audits.values())
    assert not saved["finished"] and verdicts(tmp_path / "stopped") == {False}
    assert "was stopped" in " ".join(compare(whole, tmp_path / "stopped")["reasons_to_block"])

    resumed = run(Stopping(), tmp_path / "stopped", **threats, **GATE)
    assert resumed.summary["finished"] and verdicts(tmp_path / "stopped") == {True}


@pytest.mark.parametrize(
    "changes",
    [
        {"threats": "blur,jpeg,contrast", "shift": 1},
        {"threats": "blur", "shift": 1},
        {"threats": "blur,contrast", "max_queries": 500},
        {"threats": "blur,contrast", "number_images": 5},
    ],
)
def test_a_refused_profile_changes_nothing(tmp_path, changes):
    def profile(shift=0, **options):
        model = Stopping(function=lambda images: linear_logits(images) + shift * np.arange(5))
        return run(model, tmp_path, **{"number_images": 10} | options)

    profile(threats="jpeg,contrast")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="different run"):
        profile(**changes)
    assert contents(tmp_path) == before
