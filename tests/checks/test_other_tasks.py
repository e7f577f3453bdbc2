"""What is no image classifier is refused as what it is."""

import keras
import numpy as np
import pytest

from prgf_tf import InputError, load_model
from tests.helpers import checked, failed, linear_logits, random_images

IMAGES = random_images(8)


def unit_length(batch):
    features = linear_logits(batch, classes=32)
    return features / np.linalg.norm(features, axis=1, keepdims=True)


def detections(count):
    rng = np.random.default_rng(0)
    return {
        "detection_boxes": rng.random((count, 9, 4)),
        "detection_scores": rng.random((count, 9)),
        "detection_classes": np.ones((count, 9)),
    }


@pytest.mark.parametrize(
    ("model", "said"),
    [
        (unit_length, "embeddings"),
        (lambda batch: detections(len(batch)), "detector"),
        (
            lambda batch: [{"boxes": np.zeros((2, 4)), "scores": np.ones(2)} for _ in batch],
            "detector",
        ),
        (lambda batch: np.zeros((len(batch), 84, 300)), "detection and segmentation"),
        (
            keras.Sequential(
                [keras.Input((4, 8, 8, 1)), keras.layers.Flatten(), keras.layers.Dense(2)]
            ),
            "Volumes",
        ),
    ],
)
def test_it_is_refused(model, said):
    with pytest.raises(InputError, match=said):
        checked(model, IMAGES)


def test_a_card_can_say_that_they_are_scores_and_one_box_makes_no_detector():
    assert not failed(checked(load_model(unit_length, outputs="logits"), IMAGES))
    assert not failed(
        checked(lambda x: {"logits": linear_logits(x), "box": np.zeros((len(x), 4))}, IMAGES)
    )


@pytest.mark.parametrize(
    "model",
    [lambda x: linear_logits(x, classes=100).clip(0), lambda x: linear_logits(x, classes=384)],
)
def test_features_of_any_length_are_doubted_unless_labels_show_classes(model):
    assert "embeddings" in failed(checked(model, IMAGES))
    assert "embeddings" not in checked(model, IMAGES, model(IMAGES / 255).argmax(axis=1))
