"""A rebuilt graph gives the model's scores, and its gradient where nothing is in the way."""

import keras
import numpy as np
import pytest
import tensorflow as tf

from prgf_tf import load_model
from prgf_tf.classifiers.backward.target_gradient import target_gradient_graph
from prgf_tf.core.requests import TargetGradient
from tests.classifiers.residual import assert_branch_is_damped
from tests.helpers import SHAPE, linear_logits, linear_model, linear_weights, random_images

IMAGES = random_images(3).astype("f") / 255
RISING = np.tile(np.arange(5) == 1, (3, 1))


def slopes(model, softness):
    return target_gradient_graph(model, SHAPE).answer(
        TargetGradient.between(IMAGES.reshape(3, -1), RISING, RISING & False, softness)
    )


def branching(images):
    first, second = tf.split(images, 2, axis=1)
    joined = tf.cond(tf.reduce_all(images < 2), lambda: first * second, lambda: first)
    return tf.map_fn(tf.sin, tf.concat([joined, tf.function(tf.nn.silu)(second)], axis=1))


@pytest.mark.parametrize("saved", [False, True])
def test_nested_calls_loops_and_conditions(saved, tmp_path):
    keras.utils.set_random_seed(0)
    layers = keras.layers
    network = keras.Sequential(
        [
            keras.Input(SHAPE),
            layers.Lambda(branching, SHAPE),
            layers.Conv2D(4, 3, activation="relu"),
            layers.LayerNormalization(),
            layers.MaxPool2D(),
            layers.Flatten(),
            layers.Dense(5),
        ]
    )
    if saved:
        network.export(tmp_path, verbose=False)
    gradients, logits, *_ = slopes(load_model(tmp_path if saved else network), 0)
    with tf.GradientTape() as tape:
        tape.watch(images := tf.constant(IMAGES))
        expected = network(images)
        lead = expected[:, 1]
    np.testing.assert_allclose(logits, expected, atol=1e-4)
    np.testing.assert_allclose(
        gradients, np.reshape(tape.gradient(lead, images), (3, -1)), atol=1e-4
    )


@pytest.mark.parametrize(("activation", "ceiling"), [("relu", np.inf), ("relu6", 6)])
def test_relu_is_exact_on_the_way_there_and_smooth_on_the_way_back(activation, ceiling):
    gradients, logits, *_ = slopes(load_model(linear_model(activation=activation)), 0.5)
    inputs = linear_logits(IMAGES)
    np.testing.assert_allclose(logits, inputs.clip(0, ceiling), atol=1e-4)
    widths = 0.5 * np.sqrt(np.mean(inputs**2, axis=1))
    gates = 1 / (1 + np.exp(-np.minimum(inputs, ceiling - inputs)[:, 1] / widths))
    np.testing.assert_allclose(gradients, np.outer(gates, linear_weights()[:, 1]), atol=1e-4)


@pytest.mark.parametrize("is_swapped", [False, True])
def test_a_surrogates_residual_branch_counts_for_less_in_a_view(is_swapped):
    images = keras.Input(SHAPE)
    skip = linear_model()(images)
    dense = keras.layers.Dense(5)
    terms = [skip, dense(skip)]
    model = load_model(keras.Model(images, keras.layers.Add()(terms[:: -1 if is_swapped else 1])))
    assert_branch_is_damped(model, dense.get_weights()[0])


@pytest.mark.parametrize("rows", [1, 4, 6, 16])
def test_an_images_answer_does_not_depend_on_its_batch(target, rows):
    points, rising = random_images(32).reshape(32, -1).astype("f") / 255, RISING[[0] * 32]
    request = vars(TargetGradient.between(points, rising, ~rising, 0.2)).values()
    graph = target_gradient_graph(target, SHAPE)
    for part, whole in zip(graph(*(c[-rows:] for c in request)), graph(*request), strict=True):
        np.testing.assert_array_equal(part, whole[-rows:])
