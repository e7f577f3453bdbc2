"""A small network, and targets that put other heads on its features."""

import keras
import numpy as np
from scipy import ndimage

SIDE, WIDTH, OWN_CLASSES = 16, 12, 20


def pictures(count, shape=(SIDE, SIDE, 3), seed=0):
    """Smooth, and each with a colour and a contrast of its own, so that features vary."""
    rng = np.random.default_rng(seed)
    waves = ndimage.gaussian_filter(rng.normal(size=(count, *shape)), (0, 1, 1, 0))
    images = rng.uniform(0.3, 0.7, (count, 1, 1, shape[2])) + waves * rng.random((count, 1, 1, 1))
    return np.rint(255 * images.clip(0, 1)).astype(np.uint8)


def network(classes=OWN_CLASSES, head_seed=0, shape=(SIDE, SIDE, 3), activation=None, body_seed=0):
    """The same features for any head, whose logits are centred on `pictures`."""

    def seeded(seed):
        return {"kernel_initializer": keras.initializers.HeNormal(seed + 10 * body_seed)}

    x = images = keras.Input(shape)
    x = keras.layers.Rescaling(2, -1)(x)
    if shape[2] == 1:
        x = keras.layers.Concatenate()([x] * 3)
    for layer in (1, 2):
        x = keras.layers.Conv2D(WIDTH, 3, 2, "same", activation="relu", **seeded(layer))(x)
    features = keras.layers.GlobalAveragePooling2D()(x)
    head = keras.layers.Dense(classes, activation)
    model = keras.Model(images, head(features))
    weights = 5 * np.random.default_rng(head_seed).normal(size=(WIDTH, classes))
    usual = keras.Model(images, features)(pictures(50, shape) / 255).numpy().mean(axis=0)
    head.set_weights([weights, -usual @ weights])
    return model
