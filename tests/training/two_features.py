"""Images with one robust feature and many fragile ones, and a model that reads the latter."""

import keras
import numpy as np


def made_up(count, seed=0):
    """The top row differs by class far beyond ε, and the others by less than ε."""
    rng, labels = np.random.default_rng(seed), np.arange(count) % 2
    signal = np.where(np.arange(6) == 0, 0.35, 0.04)[:, None, None] * np.ones((6, 6, 1))
    images = 0.5 + (2 * labels - 1)[:, None, None, None] * signal
    return np.rint(255 * (images + rng.normal(0, 0.02, images.shape))).astype(np.uint8), labels


def fragile(*first, activation=None, scale=1.0):
    """It reads the rows that an attacker can turn."""
    dense = keras.layers.Dense(2, activation)
    model = keras.Sequential([keras.Input((6, 6, 1)), *first, keras.layers.Flatten(), dense])
    weights = 0.1 * np.outer(np.arange(36) >= 6, [-1, 1])
    dense.set_weights([weights / scale, -0.5 * weights.sum(axis=0)])
    return model
