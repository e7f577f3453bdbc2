"""Images with one robust feature and many fragile ones, and a model that reads the latter."""

import keras
import numpy as np

import prgf_tf

EPSILON = 0.1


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


def robust_accuracy(model, top=1):
    """In closed form, on other images."""
    images, labels = made_up(200, seed=1)
    kernel = model.layers[-1].get_weights()[0]
    against = np.sign(kernel[:, 1] - kernel[:, 0]).reshape(6, 6, 1)
    worst = images / 255 - EPSILON * (2 * labels - 1)[:, None, None, None] * against
    return np.mean(model(top * worst).numpy().argmax(axis=1) == labels)


class LowerRows(prgf_tf.Threat):
    """ℓ∞ on the fragile rows alone."""

    def size(self, changes):
        return np.where(changes[:, 0].any(axis=(1, 2)), np.inf, abs(changes).max(axis=(1, 2, 3)))

    def project(self, changes, epsilon):
        return changes.clip(-epsilon, epsilon) * (np.arange(6) > 0)[:, None, None]

    def steepest(self, gradients):
        return self.project(np.sign(gradients), 1)
