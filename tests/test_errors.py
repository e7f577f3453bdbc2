"""Other libraries' errors reach the user with their cause."""

import sys

import keras
import numpy as np
import pytest
import tensorflow as tf

from prgf_tf import InputError, attack
from prgf_tf.core.errors import brief
from tests.helpers import linear_model, random_images, run_process


def test_the_end_of_a_long_message_is_kept():
    text = brief(ValueError("It failed. " + "config " * 500 + "The disk is full."))
    assert text.startswith("It failed") and text.endswith("The disk is full.")
    assert len(text) < 320


def test_a_wrapped_error_shows_its_root():
    wrapper = RuntimeError("prediction failed")
    wrapper.__cause__ = KeyError("input_7")
    assert "input_7" in brief(wrapper)


def test_the_cause_of_a_graph_error_is_not_buried_under_its_stack():
    def check(images):
        tf.debugging.assert_less(tf.reduce_max(images), 0.0, message="pixels must be negative")
        return images

    model = keras.Sequential([keras.Input((8, 8, 3)), keras.layers.Lambda(check), linear_model()])
    with pytest.raises(InputError, match="pixels must be negative") as raised:
        attack(model, random_images(1), method="square")
    assert 'File "' not in str(raised.value)


def test_functions_may_be_set_to_run_eagerly():
    tf.config.run_functions_eagerly(True)
    try:
        run = attack(linear_model(), random_images(2), surrogates=linear_model(), method="prgf_ga")
    finally:
        tf.config.run_functions_eagerly(False)
    assert run.summary["success_rate"] == 1


def test_graph_mode_is_named(target):
    with tf.Graph().as_default(), pytest.raises(InputError, match="eager execution"):
        attack(target, np.zeros((1, 8, 8, 3)), method="square")


def test_eager_execution_switched_off_is_named(files):
    program = (
        "import tensorflow as tf, prgf_tf; tf.compat.v1.disable_eager_execution();"
        f"prgf_tf.evaluate({str(files.target)!r}, {str(files.images)!r}, method='square')"
    )
    last_line = run_process([sys.executable, "-c", program]).stderr.splitlines()[-1]
    assert "InputError" in last_line and "disable_eager_execution" in last_line
