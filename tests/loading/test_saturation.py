"""A final softmax or sigmoid that has saturated hides nothing in a format with a graph."""

import numpy as np
import pytest
import tensorflow as tf

from prgf_tf import load_model
from tests.helpers import SHAPE, linear_logits, linear_weights, random_images
from tests.loading.exports import onnx_file

IMAGES, GAIN = random_images(4).astype("f") / 255, 500


def saved_model(path, activation, classes):
    module = tf.Module()
    module.kernel = tf.Variable(GAIN * linear_weights(classes=classes))
    head = tf.function(getattr(tf.nn, activation.lower()))
    module.serve = tf.function(
        lambda x: {"probabilities": head((tf.reshape(x, [-1, 192]) - 0.5) @ module.kernel)},
        input_signature=[tf.TensorSpec([None, *SHAPE])],
    )
    tf.saved_model.save(module, str(path), signatures=module.serve)
    return path


WRITERS = {
    "saved_model": saved_model,
    "onnx": lambda path, activation, classes: onnx_file(
        path / "model.onnx", external=True, gain=GAIN, activation=activation, classes=classes
    ),
}


@pytest.mark.parametrize(("activation", "classes"), [("Softmax", 5), ("Sigmoid", 1)])
@pytest.mark.parametrize("form", WRITERS)
def test_the_logits_are_read(form, activation, classes, tmp_path):
    model = load_model(WRITERS[form](tmp_path, activation, classes))
    expected = GAIN * linear_logits(IMAGES, classes=classes)
    np.testing.assert_allclose(model.logits(IMAGES)[:, -classes:], expected, atol=0.05)
