"""`perturb`, against closed forms on linear models."""

import re
import sys

import keras
import numpy as np
import pytest
import tensorflow as tf

from prgf_tf import InputError, load_model, perturb
from prgf_tf.core.threats import THREATS
from tests.helpers import SHAPE, linear_model, linear_weights, random_images, run_process

IMAGES = (random_images(6) / 255).astype("f")
LABELS = np.array([0, 1, 0, 1, 1, 0])
WEIGHTS = linear_weights(classes=2)
# With two classes, the loss rises along one direction for each image.
SLOPES = ((WEIGHTS[:, 1] - WEIGHTS[:, 0]) * (1 - 2 * LABELS[:, None])).reshape(IMAGES.shape)
WORST = (IMAGES + 0.05 * np.sign(SLOPES)).clip(0, 1)
MODEL = linear_model(classes=2)


def gains(found):
    return ((np.asarray(found) - IMAGES) * SLOPES).sum(axis=(1, 2, 3))


def behind(*layers, shape=SHAPE, model=MODEL):
    return keras.Sequential([keras.Input(shape), *layers, model])


def test_linf_reaches_the_closed_form_also_in_a_graph_with_a_variable_epsilon():
    np.testing.assert_allclose(perturb(MODEL, IMAGES, LABELS, epsilon=0.05), WORST, atol=1e-6)
    epsilon = tf.Variable(0.0)
    step = tf.function(lambda x, y: perturb(MODEL, x, y, epsilon=epsilon, steps=3))
    np.testing.assert_allclose(step(IMAGES, LABELS), IMAGES, atol=1e-6)
    epsilon.assign(0.05)
    np.testing.assert_allclose(step(IMAGES, LABELS), WORST, atol=1e-6)


@pytest.mark.parametrize(
    ("threat", "epsilon"), [("l2", 0.2), ("l1", 3), ("patch", 3), ("pixels", 3)]
)
def test_the_others_stay_within_their_threat_and_come_near_its_best(threat, epsilon):
    found = perturb(MODEL, IMAGES, LABELS, epsilon=epsilon, threat=threat, steps=40, seed=0).numpy()
    assert (THREATS[threat].size(found - IMAGES) <= epsilon).all()
    assert found.min() >= 0 and found.max() <= 1
    if threat == "l2":
        best = epsilon * np.sqrt(np.square(SLOPES).sum(axis=(1, 2, 3)))
    elif threat == "l1":
        changes = [THREATS["l1"].best_change(*pair, 3) for pair in zip(SLOPES, IMAGES, strict=True)]
        best = gains(IMAGES + changes)
    elif threat == "pixels":
        worth = (SLOPES * ((SLOPES > 0) - IMAGES)).sum(axis=3).reshape(len(IMAGES), -1)
        best = np.sort(worth)[:, -3:].sum(axis=1)
    else:
        worth = (SLOPES * ((SLOPES > 0) - IMAGES)).sum(axis=3)
        windows = np.lib.stride_tricks.sliding_window_view(worth, (3, 3), (1, 2))
        best = windows.sum(axis=(3, 4)).max(axis=(1, 2))
    assert (gains(found) > 0.85 * best).all()


def test_spatial_is_about_as_strong_as_the_audits_grid_and_no_stronger():
    found, threat = (
        perturb(MODEL, IMAGES, LABELS, epsilon=20, threat="spatial", steps=50, seed=0),
        THREATS["spatial"],
    )
    for image, slope, moved in zip(IMAGES, SLOPES, found.numpy(), strict=True):
        grid = threat.changed_images(image, threat.changes_within(20))
        assert np.abs(grid - moved).mean(axis=(1, 2, 3)).min() < 0.05
        assert (moved * slope).sum() > np.quantile((grid * slope).sum(axis=(1, 2, 3)), 0.9)


def test_it_follows_the_weights_and_sees_through_a_saturated_softmax():
    model = linear_model(classes=2, activation="softmax")
    step = tf.function(lambda: perturb(model, IMAGES, np.eye(2)[LABELS], epsilon=0.05))
    model.set_weights([1000 * each for each in model.get_weights()])
    assert set(model(IMAGES).numpy().ravel()) == {0, 1}
    np.testing.assert_allclose(step(), WORST, atol=1e-6)
    model.set_weights([-each for each in model.get_weights()])
    np.testing.assert_allclose(step(), (IMAGES - 0.05 * np.sign(SLOPES)).clip(0, 1), atol=1e-6)


def test_images_come_and_go_as_the_model_takes_them():
    scaled = behind(keras.layers.Rescaling(1 / 255))
    signed = behind(keras.layers.Lambda(lambda x: tf.identity(x + 1) * 0.5 + 0 * x))
    first = behind(keras.layers.Permute((2, 3, 1)), shape=(3, 8, 8))
    for model, card, convert in [
        (scaled, {}, lambda x: 255 * x),
        (scaled, {}, lambda x: x),
        (signed, {"input_range": (-1, 1)}, lambda x: 2 * x - 1),
        (load_model(signed, input_range=(-1, 1)), {}, lambda x: x),
        (first, {}, lambda x: x.transpose(0, 3, 1, 2)),
    ]:
        found = perturb(model, convert(IMAGES), LABELS, epsilon="1/20", **card)
        np.testing.assert_allclose(found, convert(WORST), atol=1e-4)
    found = perturb(scaled, random_images(6), LABELS, epsilon=0.05)
    np.testing.assert_allclose(found, 255 * WORST, atol=1e-4)


@pytest.mark.parametrize("dtype", ["float32", "float16", "bfloat16"])
def test_no_value_moves_by_more_than_epsilon_even_outside_the_range(dtype):
    images = tf.cast(IMAGES - 0.13, dtype)
    found = perturb(MODEL, images, LABELS, epsilon=0.02)
    changes = (tf.cast(found, "float64") - tf.cast(images, "float64")).numpy()
    assert found.dtype == dtype and np.abs(changes).max() <= 0.02 + 1e-6
    assert (changes * SLOPES).min() >= 0 and np.abs(changes).mean() > 0.014


@pytest.mark.parametrize("threat", ["linf", "l2", "l1", "pixels", "patch"])
def test_xla_compiles_it_once_for_every_epsilon(threat):
    def program(epsilon):
        """A value that XLA needs as a constant shows in the constants and shapes of its program."""
        text = step.experimental_get_compiler_ir(IMAGES, LABELS, tf.constant(epsilon))("hlo")
        return sorted(re.findall(r"\w+\[[\d,]*\](?:\S* constant\(.*?\))?", text))

    step = tf.function(
        lambda x, y, e: perturb(MODEL, x, y, epsilon=e, threat=threat, steps=3, seed=0),
        jit_compile=True,
    )
    assert program(1.0) == program(3.0)


def test_one_sigmoid_and_several_tags():
    for columns, labels, card in [
        (1, LABELS[:, None], {}),
        (2, [[0, 0]] * 6, {"multi_label": True}),
    ]:
        model = linear_model(classes=columns, activation="sigmoid")
        model.set_weights([(WEIGHTS @ [[-1], [1]]).repeat(columns, 1) / 9, np.zeros(columns)])
        rising = np.where(np.array(labels)[:, :1] == LABELS[:, None], 1, -1)[..., None, None]
        expected = (IMAGES + 0.05 * rising * np.sign(SLOPES)).clip(0, 1)
        found = perturb(model, IMAGES, labels, epsilon=0.05, **card)
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_within_train_step_it_leaves_batch_normalisation_alone():
    class Robust(keras.Sequential):
        def train_step(self, batch):
            return super().train_step((perturb(self, *batch, epsilon=0.0, steps=3), batch[1]))

    statistics = []
    for kind in (Robust, keras.Sequential):
        model = kind([keras.Input(SHAPE), keras.layers.BatchNormalization(), linear_model()])
        model.compile(keras.optimizers.SGD(0.0), "sparse_categorical_crossentropy")
        model.fit(IMAGES, LABELS, batch_size=4, shuffle=False, verbose=0)
        statistics.append(model.layers[0].moving_mean.numpy())
    assert statistics[0].all()
    np.testing.assert_allclose(*statistics, atol=1e-6)


@pytest.mark.parametrize("policy", ["mixed_float16", "mixed_bfloat16"])
def test_mixed_precision_loses_no_small_gradient(policy):
    dense = keras.layers.Dense(2, "softmax", use_bias=False, dtype=policy)
    layers = keras.layers.Rescaling(1 / 255, dtype=policy), keras.layers.Flatten(dtype=policy)
    model = behind(*layers, model=dense)
    dense.set_weights([1e-5 * WEIGHTS])
    found = perturb(model, 255 * IMAGES, LABELS, epsilon=0.05)
    assert (gains(found / 255) > 0.97 * gains(WORST)).all()


_DISTRIBUTED = """
import keras, numpy as np, tensorflow as tf
(cpu,) = tf.config.list_physical_devices("CPU")
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
from prgf_tf import perturb

class Robust(keras.Sequential):
    def train_step(self, batch):
        return super().train_step((perturb(self, *batch, epsilon=0.1), batch[1]))

images, labels = np.full((8, 2, 2, 1), 0.5, "f"), np.zeros(8, int)
with tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"]).scope():
    layers = keras.layers.BatchNormalization(epsilon=1e-9, trainable=False), keras.layers.Flatten()
    model = Robust([keras.Input((2, 2, 1)), *layers, keras.layers.Dense(2, "softmax", False)])
    model.layers[-1].set_weights([np.tile([0.0, 1.0], (4, 1))])
    model.compile(keras.optimizers.SGD(0.0), "sparse_categorical_crossentropy")
print(model.fit(images, labels, batch_size=4, verbose=0).history["loss"][0])
"""


def test_under_a_strategy_with_two_replicas():
    done = run_process([sys.executable, "-c", _DISTRIBUTED])
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(np.log1p(np.exp(4 * 0.6)), rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"images": 255 * IMAGES}, "input_range="),
        ({"images": IMAGES[0, 0]}, "a batch of images"),
        ({"labels": LABELS + 1}, "from 0 to 1"),
        ({"labels": np.ones((6, 2))}, "multi_label=True"),
        ({"labels": np.ones((6, 3))}, "rows of 2"),
        ({"threat": "imagenet_c"}, "name single threats"),
        ({"epsilon": 8}, "8/255"),
        ({"model": np.tanh}, "takes a Keras model"),
        ({"model": behind(keras.layers.Lambda(tf.stop_gradient))}, "has no gradient"),
    ],
)
def test_a_mistake_is_named(changes, message):
    given = {"model": MODEL, "images": IMAGES, "labels": LABELS, "epsilon": 0.1} | changes
    with pytest.raises(InputError, match=message):
        perturb(**given)
