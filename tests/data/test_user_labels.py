"""The user's labels are matched to the model's classes, or refused. They are never dropped."""

import numpy as np
import pytest
from PIL import Image

import prgf_tf

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def brightest_channel(images):
    import tensorflow as tf

    return 10 * tf.reduce_mean(images, axis=(1, 2))


def picture(channel, seed=0):
    pixels = np.random.default_rng(seed).integers(0, 60, (8, 8, 3), np.uint8)
    pixels[..., channel] += 150
    return pixels


def write(folder, files):
    """Writes a picture of the given class to each path. None stands for an empty folder."""
    for seed, (name, channel) in enumerate(files.items()):
        if channel is None:
            (folder / name).mkdir(parents=True)
        else:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(picture(channel, seed)).save(folder / name)
    return folder


@pytest.fixture(scope="module")
def model():
    return prgf_tf.load_model(brightest_channel, image_size=8, outputs="logits")


def evaluate(model, images, labels=None, **more):
    settings = {"method": "square", "norm": "linf", "max_queries": 2, "checks": False}
    return prgf_tf.evaluate(model, images, labels, progress=False, **settings, **more)


def labels_of(model, images, labels=None, **more):
    return [result.label for result in evaluate(model, images, labels, **more).results]


def test_predictions_replace_every_label_of_the_input(model, tmp_path):
    write(tmp_path, {"0/a.png": 2, "unknown/b.png": 1})
    assert labels_of(model, tmp_path, "predictions") == [2, 1]
    assert labels_of(model, [(picture(2), 0), (picture(1), 0)], "predictions") == [2, 1]


def test_a_folder_without_labels_resumes_when_predictions_are_asked_for(model, tmp_path):
    images = write(tmp_path / "images", {"a.png": 2, "b.png": 1})
    first = evaluate(model, images, output_dir=tmp_path / "out")
    again = evaluate(model, images, "predictions", output_dir=tmp_path / "out")
    assert again.results == first.results
