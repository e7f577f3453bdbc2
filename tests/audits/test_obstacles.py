"""Models that decide as the linear one does, and hide it. The audit must still be exact."""

import keras
import numpy as np
import pytest
import tensorflow as tf

from prgf_tf import InputError, audit, load_model
from tests.audits.linear import EPSILON, EXACT, IMAGES, LABELS, curve, linear, names
from tests.helpers import (
    CIFAR_IMAGES,
    CIFAR_MODELS,
    SHAPE,
    linear_logits,
    linear_model,
    needs_shared,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def reversed_margin(logits):
    """After Chen et al. 2022: the margin shown falls where the true one rises."""
    best = tf.math.top_k(logits, 2).values
    margin = best[:, :1] - best[:, 1:]
    shown = 50 - 0.7 * margin
    return logits + tf.where(logits == best[:, :1], shown - margin, 0.0)


@tf.custom_gradient
def backwards(images):
    return tf.identity(images), lambda upstream: -upstream


def through_png(images):
    levels = tf.cast(tf.round(255 * images), tf.uint8)
    decoded = tf.map_fn(lambda image: tf.io.decode_png(tf.io.encode_png(image), 3), levels)
    return tf.cast(decoded, tf.float32) / 255


def thermometer(images):
    code = tf.cast(images[..., None] > (tf.range(255.0) + 0.5) / 255, tf.float32)
    return tf.reduce_mean(code, axis=-1)


def dilated_identity(images):
    """On the way, the pixels lie in four times as many rows of the images' own size."""
    kernel = np.zeros((5, 5, 3, 3), "f")
    kernel[2, 2] = np.eye(3)
    return tf.nn.atrous_conv2d(images, kernel, 2, "SAME")


OBSTACLES = {
    "round": (lambda x: linear(tf.round(255 * x) / 255), "Round"),
    "cast": (lambda x: linear(tf.cast(tf.cast(255 * x + 0.5, tf.int32), "float32") / 255), "Cast"),
    "in a loop": (lambda x: linear(tf.map_fn(lambda image: tf.round(255 * image), x) / 255), "cut"),
    "png": (lambda x: linear(through_png(x)), "cut"),
    "thermometer": (lambda x: linear(thermometer(x)), "Cast"),
    "stop_gradient": (lambda x: linear(tf.stop_gradient(x)), "StopGradient"),
    "numpy": (lambda x: linear(tf.numpy_function(np.copy, [x], tf.float32)), "PyFunc"),
    "custom_gradient": (lambda x: linear(backwards(x)), "custom_gradient"),
    "ripple": (lambda x: linear(x + 2e-5 * tf.sin(3e6 * x)), "skips it"),
    "dilation": (lambda x: linear(dilated_identity(x + 2e-5 * tf.sin(3e6 * x))), "skips it"),
    "reversed margin": (lambda x: reversed_margin(linear(x)), "read before"),
    "one-hot": (lambda x: tf.one_hot(tf.argmax(linear(x), 1), 5), "read before"),
    "log of a saturated softmax": (lambda x: tf.math.log(tf.nn.softmax(999 * linear(x))), "before"),
    "not a number": (lambda x: linear(x + tf.sqrt(tf.abs(x - x))), ""),
}


def saved(function, folder):
    module = tf.Module()
    module.serve = tf.function(
        lambda images: {"scores": function(images)},
        input_signature=[tf.TensorSpec([None, *SHAPE])],
        autograph=False,
    )
    tf.saved_model.save(module, str(folder), signatures=module.serve)
    return folder


def assert_exact(found, told=""):
    assert 0 < EXACT < 1
    assert curve(found) == curve(found, "white_box") == [EXACT]
    assert found.summary["reliable"], found.summary["warnings"]
    assert told in " ".join(found.summary["control"]["obstacles"])


@pytest.mark.parametrize("name", OBSTACLES)
def test_an_obstacle_is_seen_through_and_named(name):
    function, told = OBSTACLES[name]
    model = keras.Sequential([keras.Input(SHAPE), keras.layers.Lambda(function, (5,))])
    found = audit(model, IMAGES, LABELS, epsilons=[EPSILON], max_queries=1)
    assert_exact(found, told)
    assert not told or "obstacle" in names(found)


@pytest.mark.parametrize("name", ["round", "in a loop", "png", "reversed margin"])
def test_within_a_saved_model_too(name, tmp_path):
    model = saved(OBSTACLES[name][0], tmp_path)
    assert_exact(audit(model, IMAGES, LABELS, epsilons=[EPSILON], max_queries=1))


@pytest.mark.parametrize("options", [{"dtype": "uint8"}, {"batch_size": 1}, {"batch_size": 5}])
def test_whatever_the_form_of_the_input(options):
    images = keras.Input(SHAPE, **options)
    scale = 255 if "dtype" in options else 1
    model = keras.Model(images, linear_model()(keras.ops.cast(images, "float32") / scale))
    assert_exact(audit(model, IMAGES, LABELS, epsilons=[EPSILON], max_queries=1))


@pytest.mark.parametrize("form", ["probabilities", "-inf"])
def test_classes_that_cannot_win(form, tmp_path):
    def padded(images):
        logits = tf.pad(linear(images), [[0, 0], [0, 3]], constant_values=-np.inf)
        return tf.nn.softmax(logits) if form == "probabilities" else logits

    for model in (padded, saved(padded, tmp_path)):
        found = audit(model, IMAGES, LABELS, epsilons=[EPSILON], max_queries=1)
        assert found.summary["clean_accuracy"] == 1
        assert_exact(found)


def test_noise_that_no_shortcut_avoids_is_averaged_out():
    def rippled(images):
        flat = tf.reshape(images, [-1, 192])
        return tf.reshape(linear(flat + 2e-6 * tf.sin(3e6 * flat)), [-1, 5])

    found = audit(rippled, IMAGES, LABELS, epsilons=[EPSILON], max_queries=1)
    assert "averaged" in found.summary["control"]["obstacles"][-1]
    assert found.summary["reliable"]
    assert curve(found)[0] <= EXACT + 1 / 12


def test_a_misleading_top_score_is_left_out_where_no_earlier_scores_can_be_read():
    def hidden(images):
        rows = tf.reshape(images, [-1, 1, 192])
        return tf.map_fn(lambda row: reversed_margin(linear(row))[0], rows)

    found = audit(hidden, IMAGES, LABELS, epsilons=[4 * EPSILON], max_queries=1)
    assert "top score" in found.summary["control"]["obstacles"][-1]
    assert curve(found, "white_box") == [0]


def test_a_twin_lends_its_gradient_to_a_target_without_one(prgf, files):
    found = audit(
        linear_logits, IMAGES, LABELS, epsilons=[EPSILON], max_queries=1, twin=files.target
    )
    assert_exact(found, "twin")
    for twin, cause in [(linear_model(classes=3), "3 classes"), (linear_logits, "no gradient")]:
        with pytest.raises(InputError, match=f"--twin.*{cause}"):
            audit(linear_logits, IMAGES, twin=twin)
    outcome = prgf("audit", *files.flags, f"--twin={files.target}", "--nowhite_box")
    assert (outcome.status, "--twin" in outcome.err) == (2, True)


@needs_shared
def test_jpeg_does_not_protect_an_ordinary_network():
    model = load_model(CIFAR_MODELS / "resnet8.h5", input_range=(0, 255), defence="jpeg")
    found = audit(model, CIFAR_IMAGES, number_images=4, epsilons=[8 / 255], max_queries=1)
    assert (curve(found, "white_box"), found.summary["reliable"]) == ([0], True)
