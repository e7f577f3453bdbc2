"""Small models whose right input range is known."""

import keras
import numpy as np
import pytest
import tf_keras

from prgf_tf import attack, load_model
from prgf_tf.data.dataset import Entry
from prgf_tf.engine.checks.model_probe import spread_over_classes
from tests.helpers import checked, failed, linear_logits, linear_model, random_images

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
IMAGES, layers = random_images(6), keras.layers


def greys(*levels):
    noise = np.random.default_rng(0).integers(-20, 21, (len(levels), 8, 8, 3))
    return (np.reshape(levels, (-1, 1, 1, 1)) + noise).astype(np.uint8)


def brightness(batch):
    """Takes 0 to 255. Class 1 is brighter than 128."""
    return 1 / (1 + np.exp(-0.3 * (batch.mean(axis=(1, 2, 3), dtype=float) - 128)))


@pytest.mark.parametrize(
    ("first_layers", "top"),
    [
        (lambda: [layers.Rescaling(1 / 255)], 255),
        (lambda: [layers.RandomFlip(), layers.Resizing(8, 8), layers.Rescaling(1 / 255)], 255),
        (
            lambda: [
                keras.Sequential([layers.Rescaling(1 / 127.5, -1)]),
                layers.Rescaling(0.5, 0.5),
            ],
            255,
        ),
        (
            lambda: [
                layers.Normalization(mean=[127.5] * 3, variance=[255**2] * 3),
                layers.Rescaling(1, 0.5),
            ],
            255,
        ),
        (lambda: [layers.Lambda(lambda x: x / 65535)], 65535),
        (lambda: [layers.Rescaling(255), layers.Rescaling(1 / 255)], None),
    ],
)
def test_the_range_is_read_from_the_first_layers(first_layers, top):
    model = load_model(keras.Sequential([keras.Input((8, 8, 3)), *first_layers(), linear_model()]))
    found = checked(model, IMAGES)
    assert (list(found), failed(found)) == (["declared_range"] if top else [], {})
    np.testing.assert_allclose(model.logits(IMAGES / 255), linear_logits(IMAGES / 255), atol=1e-3)


def test_keras_2_models_are_read_too():
    images = tf_keras.Input((8, 8, 3))
    scores = tf_keras.layers.Dense(3)(tf_keras.layers.Flatten()(images / 127.5 - 1))
    model = load_model(tf_keras.Model(images, scores))
    assert (model.num_classes, model.card.input_range) == (3, (0, 255))


def rescaling_model(*more):
    return keras.Sequential(
        [keras.Input((8, 8, 3)), layers.Rescaling(1 / 255), *more, linear_model()]
    )


def test_a_card_that_contradicts_the_model_is_obeyed_and_flagged():
    found = checked(load_model(rescaling_model(), input_range=(0, 1)), IMAGES)
    assert "begins by scaling values from 0 to 255" in failed(found)["input_range"]


@pytest.mark.parametrize("defence", [None, "jpeg"])
def test_a_check_that_corrects_the_range_leaves_the_given_model_as_it_is(defence):
    network = rescaling_model()
    kernel, bias = network.get_weights()
    network.set_weights([255 * kernel, bias])
    model, labels = load_model(network, defence=defence), linear_logits(IMAGES / 255).argmax(axis=1)
    before = model.logits(IMAGES / 255)
    assert "declared_range" not in checked(model, IMAGES, labels)
    np.testing.assert_array_equal(model.logits(IMAGES / 255), before)


def test_a_model_trained_on_0_to_1_in_spite_of_its_rescaling_keeps_that():
    model = rescaling_model()
    kernel, bias = model.get_weights()
    model.set_weights([255 * kernel, bias])
    labels = linear_logits(IMAGES / 255).argmax(axis=1)
    summary = attack(model, IMAGES, labels, surrogates=model, method="prgf_ga").summary
    assert (summary["successes"], summary["warnings"]) == (6, [])


@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize(("dark", "light"), [(12, 12), (6, 18), (22, 2), (3, 0), (0, 1)])
def test_two_classes_unbalanced_or_few(dark, light, labelled):
    images = greys(*[120] * dark, *[136] * light)
    labels = [0] * dark + [1] * light if labelled else None
    alarms = failed(checked(brightness, images, labels))
    assert "[0, 255]" in alarms["input_range"]
    assert "off by one" not in str(alarms)
    assert not failed(checked(load_model(brightness, input_range=(0, 255)), images, labels))


def test_swapped_labels_are_named():
    model = load_model(brightness, input_range=(0, 255))
    found = checked(model, greys(*[120] * 6, *[136] * 6), [1] * 6 + [0] * 6)
    assert "swapped" in failed(found)["clean_accuracy"]


def test_a_model_that_refuses_other_ranges_is_still_attacked():
    def strict(batch):
        assert batch.min() > -0.5 and batch.max() < 1.5
        return linear_logits(batch)

    assert checked(strict, random_images(24)) == {}


@pytest.mark.parametrize("count", [25, 47, 1000])
def test_images_come_from_all_over_the_input_and_from_rare_classes(count):
    unlabelled = [Entry(str(index), None) for index in range(count)]
    chosen = spread_over_classes(unlabelled, 24)
    assert (len(set(chosen)), chosen[0], chosen[-1]) == (24, unlabelled[0], unlabelled[-1])
    labelled = [Entry(str(index), None, int(index in (3, 4))) for index in range(count)]
    assert sorted(entry.label for entry in spread_over_classes(labelled, 24)) == [0] * 22 + [1] * 2
