"""An audit vouches for its figure only where its attacks have proved themselves."""

import json

import keras
import numpy as np
import pytest
import tensorflow as tf

from prgf_tf import audit
from prgf_tf.workflows.auditing.control.verdict import is_beyond_chance
from tests import helpers
from tests.audits.linear import EPSILON, IMAGES, LABELS, RADII, curve, linear, names
from tests.helpers import SHAPE, SHARED, linear_logits, linear_weights, needs_shared

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FLAT = (IMAGES / 255).reshape(len(IMAGES), -1).astype("f")


def with_gradient_of(decoy):
    """The linear model's scores, made where no graph can follow, and the gradient of `decoy`."""

    def scores(images):
        flat = tf.reshape(images, [-1, 192])
        shown = decoy(flat)
        rest = tf.numpy_function(
            lambda x, z: (linear_logits(x.reshape(-1, *SHAPE)) - z).astype("f").ravel()[:, None],
            [flat, shown],
            tf.float32,
        )
        return shown + tf.reshape(rest[:, 0] + 0, [-1, 5])

    return keras.Sequential([keras.Input(SHAPE), keras.layers.Lambda(scores, (5,))])


DECOYS = {
    "zero": lambda x: 0 * linear(x),
    "reversed": lambda x: -linear(x),
    "of another model": lambda x: x @ linear_weights(noise=8),
    "shattered": lambda x: 1e-3 * tf.sin(1e4 * x @ linear_weights(seed=5)),
    "infinite": lambda x: tf.math.acos(1 + 0 * linear(x)),
}


@pytest.mark.parametrize("name", DECOYS)
def test_a_useless_gradient_fails_though_the_black_box_attacks_fool_nothing(name):
    ladder = [RADII.min() / 2]
    found = audit(with_gradient_of(DECOYS[name]), IMAGES, LABELS, epsilons=ladder, max_queries=1)
    assert curve(found, "black_box") == [1]
    assert curve(found, "white_box") == [None]
    assert not found.summary["reliable"]
    assert "control_failed" in names(found)
    assert found.summary["median_smallest_epsilon_interval"] is None


def test_a_failed_control_passes_no_gate_and_is_in_the_report(prgf, files, tmp_path, monkeypatch):
    monkeypatch.setattr(helpers, "net", with_gradient_of(DECOYS["zero"]), False)
    flags = *files.flags, "--model=python:tests.helpers:net", "--max_queries=30", "--epsilons=2/255"
    outcome = prgf("audit", *flags, "--output_dir=out", "--min_robust_accuracy=0")
    assert (outcome.status, "failed its control" in outcome.out) == (3, True)
    assert "white-box attack failed its control" in (tmp_path / "out/report.html").read_text()
    by_queries = "--output_dir=other", "--min_black_box_accuracy=0", "--nowhite_box"
    assert prgf("audit", *flags, *by_queries).status == 0
    compared = json.loads(prgf("compare", "out", "out", "--json").out)
    assert (compared["attacks_compared"], compared["smallest_epsilon"]) == (["black_box"], None)


def test_a_gradient_that_is_zero_around_one_image_alone_fails():
    def flat_near_one(images):
        distances = tf.reduce_max(tf.abs(tf.reshape(images, [-1, 192]) - FLAT[1]), 1)
        share = tf.clip_by_value(50 * (distances[:, None] - 0.1), 0, 1)
        return share * linear(images) + (1 - share) * linear(FLAT[1])

    found = audit(flat_near_one, IMAGES, LABELS, epsilons=[EPSILON], max_queries=20)
    assert not found.summary["reliable"]
    assert "zero all around 1 " in found.summary["control"]["failures"][0]


def test_black_box_attacks_prove_themselves_where_they_are_alone():
    sound = audit(linear_logits, IMAGES, epsilons=[1e-4], max_queries=50).summary
    assert sound["reliable"]
    assert (sound["control"]["track"], sound["control"]["found"]) == ("black_box", 6)


@pytest.mark.parametrize(
    ("missed", "attacked", "is_masking"),
    [
        (0, 1, False),
        (1, 1, False),
        (1, 100, False),
        (10, 1000, False),
        (3, 12, True),
        (9, 100, True),
    ],
)
def test_a_rare_miss_is_no_masking(missed, attacked, is_masking):
    assert is_beyond_chance(missed, attacked) == is_masking


@needs_shared
@pytest.mark.parametrize(("model", "epsilon"), [("fast_fgsm", 0.3), ("certified", 0.1)])
def test_a_trained_model_raises_no_alarm(model, epsilon):
    files = SHARED / "models" / "mnist" / f"{model}.keras", SHARED / "data" / "mnist.npz"
    found = audit(*files, number_images=10, epsilons=[epsilon], max_queries=20)
    assert found.summary["warnings"] == []
    assert np.isfinite(found.summary["median_smallest_epsilon"])
