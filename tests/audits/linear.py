"""Images for the linear model, whose robust accuracy has a closed form."""

import numpy as np
import tensorflow as tf

from tests.helpers import linear_logits, linear_weights, random_images, smallest_radii

IMAGES = 64 + random_images(12) // 2  # far from black and white, which the closed form ignores
LABELS = linear_logits(IMAGES / 255).argmax(axis=1)
RADII = smallest_radii(IMAGES / 255, "linf")
EPSILON = 2 / 255
EXACT = float(np.mean(RADII > EPSILON))


def linear(images):
    return (tf.reshape(images, [-1, 192]) - 0.5) @ linear_weights()


def curve(found, kind="robust"):
    return [rung[f"{kind}_accuracy"] for rung in found.summary["curve"]]


def names(found):
    return [check["name"] for check in found.summary["checks"]]
