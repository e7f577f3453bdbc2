"""Measures the host's time for each white-box gradient, with a model that costs nearly nothing.

This is a program, which the case `host_time` in `own_time.py` starts with a number of images. It
uses only the public names of `prgf_tf`, so that it can measure an older checkout too.
"""

import json
import sys
import time
import warnings

import keras
import numpy as np

import prgf_tf

_IMAGE_SIDE = 224
_FEW_IMAGES = 4  # their audit stands for the part of the cost that does not grow with the images

_GRID_SIDE = 8  # the model reads only a grid of this many pixels a side
_CLASSES = 10
_WEIGHT_SCALE = 0.02  # small beside the bias, so that no change of the image can overcome that
_WINNING_BIAS = 30  # of the first class


def nearly_free_model(side: int, weight_error: float = 0.0) -> prgf_tf.Classifier:
    """Returns a linear model of a few of the pixels, which no attack can fool.

    A `weight_error` adds noise of that relative size to the weights, which gives a surrogate.
    """
    dense = keras.layers.Dense(_CLASSES)
    pick_pixels = keras.layers.Resizing(_GRID_SIDE, _GRID_SIDE, interpolation="nearest")
    model = keras.Sequential(
        [keras.Input((side, side, 3)), pick_pixels, keras.layers.Flatten(), dense]
    )
    weights, noise = np.random.default_rng(0).normal(size=(2, 3 * _GRID_SIDE**2, _CLASSES))
    kernel = _WEIGHT_SCALE * (weights + weight_error * noise)
    dense.set_weights([kernel, _WINNING_BIAS * np.eye(_CLASSES)[0]])
    return prgf_tf.load_model(model)


def milliseconds_per_gradient(count: int) -> list[float]:
    """Returns the CPU time of the thread that runs the attacks, and the wall time, for a gradient.

    Both come from the difference between an audit of a few images and one of `count` more.
    """
    model = nearly_free_model(_IMAGE_SIDE)
    shape = (_FEW_IMAGES + count, _IMAGE_SIDE, _IMAGE_SIDE, 3)
    images = np.random.default_rng(0).integers(256, size=shape, dtype=np.uint8)
    with warnings.catch_warnings(action="ignore"):
        _audit_cost(model, images[:_FEW_IMAGES])  # The first audit traces the graphs.
        extra_cost = _audit_cost(model, images) - _audit_cost(model, images[:_FEW_IMAGES])
    thread_seconds, wall_seconds, gradients = extra_cost
    return [1000 * thread_seconds / gradients, 1000 * wall_seconds / gradients]


def _audit_cost(model: prgf_tf.Classifier, images: np.ndarray) -> np.ndarray:
    """Returns this thread's CPU seconds, the wall seconds and the queries of a white-box audit.

    All but a few of those queries are gradients.
    """
    thread_started = time.thread_time()
    wall_started = time.perf_counter()
    audit = prgf_tf.audit(model, images, black_box=False)
    thread_seconds = time.thread_time() - thread_started
    wall_seconds = time.perf_counter() - wall_started
    return np.array([thread_seconds, wall_seconds, audit.summary["total_queries"]])


if __name__ == "__main__":
    print(json.dumps(milliseconds_per_gradient(int(sys.argv[1]))))
