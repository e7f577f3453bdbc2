"""Classes that look at one small spot, against closed forms."""

import keras
import numpy as np
import pytest

from prgf_tf import audit, load_model
from tests.helpers import linear_weights, random_images
from tests.threats.closed_forms import SMALLEST

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
every_threat = pytest.mark.parametrize("threat", ["l1", "pixels", "patch"])
SHAPE = 16, 16, 3


def distances(model, images, threat):
    found = audit(model, images, threat=threat, black_box=False, checks=False)
    return np.array([result.distance for result in found.results])


@every_threat
def test_a_unit_that_is_off_on_the_clean_image_is_found(threat):
    """The logits are linear, but for one ReLU that watches four pixels and raises class 9."""
    weights, spot = 0.08 * linear_weights(shape=SHAPE, classes=10), np.zeros(SHAPE, "f")
    spot[9:11, 4:6] = np.random.default_rng(0).choice([-1, 1], (2, 2, 3))
    inputs = keras.Input(SHAPE)
    values = keras.layers.Flatten()(inputs - 0.5)
    linear, unit, raising = (keras.layers.Dense(*each) for each in ([10], [1, "relu"], [10]))
    model = keras.Model(inputs, linear(values) + raising(unit(values)))
    linear.set_weights([weights, np.zeros(10)])
    unit.set_weights([spot.reshape(-1, 1), np.array([-2])])
    raising.set_weights([3 * np.eye(10)[9:], np.zeros(10)])
    normals = weights.T.reshape(-1, *SHAPE)
    images = 0.4 + random_images(3, shape=SHAPE) / 1275 + 0.12 * np.sign(normals[:3]) * (spot == 0)

    exact = []
    for label, (image, logits) in enumerate(zip(images, np.array(model(images)), strict=True)):
        before_relu = (spot * (image - 0.5)).sum() - 2
        assert (logits.argmax(), before_relu < 0) == (label, True)
        gap = logits[label] - logits[9] - 3 * before_relu
        exact.append(SMALLEST[threat](normals[9] - normals[label] + 3 * spot, image, gap))
    assert distances(model, images, threat) == pytest.approx(exact, rel=0.02)


@every_threat
def test_the_nearest_of_many_tags_is_found(threat):
    rng, images = np.random.default_rng(0), random_images(3, shape=SHAPE) / 255
    normals = np.zeros((100, *SHAPE), "f")
    for normal in normals:
        side = rng.choice([2, 3, 6, 16])
        top, left = rng.integers(17 - side, size=2)
        normal[top : top + side, left : left + side] = rng.normal(size=(side, side, 3))
    weights = normals.reshape(100, -1).T
    scores = images.reshape(3, -1) @ weights
    bias = -scores.max(axis=0) - np.abs(weights).max(axis=0) * rng.uniform(3, 9, 100)
    model = keras.Sequential([keras.Input(SHAPE), keras.layers.Flatten(), keras.layers.Dense(100)])
    model.set_weights([weights, bias])

    exact = [
        min(SMALLEST[threat](normal, image, gap) for normal, gap in zip(normals, gaps, strict=True))
        for image, gaps in zip(images, -scores - bias, strict=True)
    ]
    tagger = load_model(model, multi_label=True, outputs="logits")
    assert distances(tagger, images, threat) == pytest.approx(exact, rel=0.02)
