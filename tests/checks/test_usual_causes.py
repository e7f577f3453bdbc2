"""Each usual cause of a false "robust" gets a message that names it."""

import keras
import numpy as np
import pytest
import tensorflow as tf

from prgf_tf import InputError, attack
from tests.helpers import linear_logits, linear_model, random_images

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
IMAGES = random_images(24)


def warnings_of(model, labels=None, **options):
    summary = attack(
        model, IMAGES, labels, **{"method": "square", "max_queries": 5, **options}
    ).summary
    assert summary["reliable"] == (not summary["warnings"])
    return " ".join(summary["warnings"])


def twenty_classes(batch):
    return linear_logits(batch, classes=20)


LABELS = twenty_classes(IMAGES / 255).argmax(axis=1)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (lambda x: twenty_classes(x / 255), r"input_range = [0, 255]"),
        (lambda x: twenty_classes(x[..., ::-1]), "another channel order"),
        (
            lambda x: np.pad(twenty_classes(x), [(0, 0), (1, 0)]),
            "Most likely the labels are off by one",
        ),
    ],
)
def test_accuracy_near_chance(model, cause):
    message = warnings_of(model, LABELS)
    assert "near chance" in message
    assert cause in message


def test_a_sound_model_gets_no_warning():
    assert warnings_of(twenty_classes, LABELS) == ""


def test_one_hot_scores():
    with pytest.raises(InputError, match="one-hot.*wrong input range"):
        warnings_of(lambda x: np.eye(5)[linear_logits(x).argmax(axis=1)])


def test_a_target_that_answers_differently():
    rng = np.random.default_rng(0)
    noisy = lambda x: linear_logits(x) + rng.normal(0, 0.01, (len(x), 5))  # noqa: E731
    assert "answers differently to the same input" in warnings_of(noisy)


def test_a_sigma_meant_for_each_pixel(target):
    assert "length of a whole probe" in warnings_of(target, sigma=1e-4)


def test_a_budget_too_small_for_one_step(target):
    assert "did not complete one step" in warnings_of(target, method="rgf")


def rounding_model():
    return keras.Sequential([keras.Input((8, 8, 3)), keras.layers.Lambda(tf.round), linear_model()])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: linear_logits, "no gradient"),
        (rounding_model, "no gradient"),
        (lambda: (), "needs --surrogates"),
    ],
)
def test_a_surrogate_that_cannot_serve_is_refused(target, make, message):
    with pytest.raises(InputError, match=message):
        attack(target, IMAGES, surrogates=make())
