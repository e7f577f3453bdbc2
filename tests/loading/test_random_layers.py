"""A Keras layer that is left random stays random, as it is in `predict`."""

import keras
import numpy as np
import pytest

from prgf_tf import load_model
from prgf_tf.classifiers.loading.export import export
from tests.helpers import SHAPE, checked, linear_model, random_images

IMAGES = random_images(4).astype("f") / 255
LAYERS = {
    "dropout": lambda: keras.layers.Dropout(0.5),
    "noise": lambda: keras.layers.GaussianNoise(0.1),
    "shift": lambda: keras.layers.RandomTranslation(0.3, 0.3),
}


def model_with(layer, **arguments):
    images = keras.Input(SHAPE)
    return keras.Model(images, linear_model()(layer(images, **arguments)))


def varies(call):
    return bool(np.ptp([call(IMAGES) for _ in range(3)], axis=0).max() > 1e-3)


@pytest.mark.parametrize("arguments", [{}, {"training": True}])
@pytest.mark.parametrize("kind", LAYERS)
def test_a_model_is_random_just_where_its_own_inference_is(kind, arguments):
    model = model_with(LAYERS[kind](), **arguments)
    assert varies(load_model(model).logits) == varies(lambda x: model(x, training=False))


class AlwaysNoisy(keras.layers.Layer):
    def __init__(self):
        super().__init__()
        self.seeds = keras.random.SeedGenerator(0)

    def call(self, images):
        return images + keras.random.normal(keras.ops.shape(images), seed=self.seeds) / 10


def test_a_random_model_is_noticed_and_exported_as_it_is(tmp_path):
    model = load_model(model_with(AlwaysNoisy()))
    assert "random_answers" in checked(model, IMAGES)
    assert varies(load_model(export(model, tmp_path)).logits)


def test_normalisation_in_training_mode_is_neither_folded_nor_trained():
    images, norm = keras.Input(SHAPE), keras.layers.BatchNormalization()
    features = norm(keras.layers.Conv2D(3, 1)(images), training=True)
    model = keras.Model(images, linear_model()(features))
    logits = load_model(model).logits(IMAGES)
    assert not norm.moving_mean.numpy().any()
    np.testing.assert_allclose(logits, model(IMAGES, training=False), atol=1e-3)
