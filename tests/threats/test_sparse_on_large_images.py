"""Pixels and patches on images of more than 64 pixels a side, where examples are shrunk."""

import keras
import numpy as np
import pytest

from prgf_tf import audit, load_model
from tests.helpers import SHARED, needs_shared, random_images

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHAPE = 72, 72, 3
IMAGES = random_images(3, shape=SHAPE)


def dense(weights, bias, activation=None):
    layers = keras.layers.Flatten(), keras.layers.Dense(len(bias), activation)
    model = keras.Sequential([keras.Input(SHAPE), *layers])
    model.set_weights([weights.reshape(-1, len(bias)), bias])
    return model


def smallest_patch(image, weights, gap):
    """By trying every place and side, for one linear score."""
    gains = np.maximum(weights * (1 - image), -weights * image).sum(axis=2)
    for side in range(1, len(image)):
        squares = np.lib.stride_tricks.sliding_window_view(gains, (side, side))
        if squares.sum(axis=(2, 3)).max() > gap:
            return side
    return None


@pytest.mark.parametrize("are_tags", [False, True])
def test_a_patch_finds_the_one_class_of_many_that_looks_at_a_small_spot(are_tags):
    weights = np.random.default_rng(0).normal(size=(*SHAPE, 60))
    spot = np.zeros((*SHAPE[:2], 1))
    spot[40:50, 20:30] = 1
    weights[..., 37] *= spot
    weights /= np.sqrt(np.square(weights).sum(axis=(0, 1, 2)))
    weights[..., 0] = 0
    scores = np.tensordot(IMAGES[:1] / 255, weights, 3)[0]
    gaps = np.where(np.arange(60) == 37, 5.0, 4.0)  # in ℓ2 it is the furthest
    bias = -scores - gaps
    bias[0] = 50 * are_tags
    model = load_model(dense(weights, bias), multi_label=are_tags, outputs="logits")
    found = audit(model, IMAGES[:1], threat="patch", black_box=False, checks=False)
    exact = smallest_patch(IMAGES[0] / 255, weights[..., 37], gaps[37])
    assert found.results[0].distance == exact <= 10


@pytest.mark.parametrize("threat", ["pixels", "patch"])
def test_a_target_class_is_reached_within_a_mask(threat):
    weights = np.random.default_rng(1).normal(size=(*SHAPE, 3)) / 10
    bias = np.array([3, -50, 0]) - np.tensordot(IMAGES[0] / 255, weights, 3)
    mask = np.zeros(SHAPE[:2], bool)
    mask[:30] = True
    options = {"threat": threat, "target_class": 2, "mask": mask, "checks": False}
    (result,) = audit(dense(weights, bias), IMAGES[:1], black_box=False, **options).results
    image, slopes = IMAGES[0] / 255, (weights[..., 2] - weights[..., 0]) * mask[..., None]
    gains = np.sort(np.maximum(slopes * (1 - image), -slopes * image).sum(axis=2), axis=None)
    fewest = 1 + np.searchsorted(np.cumsum(gains[::-1]), 3)
    assert result.distance == (fewest if threat == "pixels" else smallest_patch(image, slopes, 3))


@needs_shared
def test_pooling_the_input_protects_no_image_from_nine_times_the_pixels():
    digits = np.load(SHARED / "data/mnist.npz")
    images, labels = digits["images"][20:28].reshape(-1, 28, 28, 1), digits["labels"][20:28]
    small = keras.saving.load_model(SHARED / "models/mnist/small_pgd.keras")
    large = keras.Sequential([keras.Input((84, 84, 1)), keras.layers.AveragePooling2D(3), small])
    enlarged, options = images.repeat(3, 1).repeat(3, 2), {"threat": "pixels", "black_box": False}
    known = audit(small, images, labels, epsilons=[8], **options).summary["curve"][0]
    found = audit(large, enlarged, labels, epsilons=[72], **options).summary["curve"][0]
    assert found["robust_accuracy"] <= known["robust_accuracy"] < 0.5
