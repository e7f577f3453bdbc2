"""The host's time for a white-box gradient, with a model that costs nearly nothing.

It is a program that uses released names alone, so that it can measure an older checkout too.
"""

import json
import sys
import time
import warnings

import keras
import numpy as np

import prgf_tf

SIDE = 224
_FEW = 4  # images; their audit stands for what does not depend on the number


def nearly_free(side: int, error: float = 0.0) -> prgf_tf.Classifier:
    """A linear model of 8 by 8 of the pixels, which no attack can fool."""
    dense = keras.layers.Dense(10)
    picker = keras.layers.Resizing(8, 8, interpolation="nearest")
    model = keras.Sequential([keras.Input((side, side, 3)), picker, keras.layers.Flatten(), dense])
    shared, own = np.random.default_rng(0).normal(size=(2, 192, 10))
    dense.set_weights([0.02 * (shared + error * own), 30 * np.eye(10)[0]])
    return prgf_tf.load_model(model)


def milliseconds_a_gradient(count: int) -> list[float]:
    """Of the thread that runs the attacks, and by the clock."""
    model = nearly_free(SIDE)
    images = np.random.default_rng(0).integers(256, size=(_FEW + count, SIDE, SIDE, 3), dtype="u1")

    def cost(images: np.ndarray) -> np.ndarray:
        before = time.thread_time(), time.perf_counter()
        found = prgf_tf.audit(model, images, black_box=False)
        seconds = np.subtract((time.thread_time(), time.perf_counter()), before)
        return np.append(seconds, found.summary["total_queries"])  # all but a few are gradients

    with warnings.catch_warnings(action="ignore"):
        cost(images[:_FEW])  # it traces the graphs
        *seconds, gradients = cost(images) - cost(images[:_FEW])
    return [1000 * each / gradients for each in seconds]


if __name__ == "__main__":
    print(json.dumps(milliseconds_a_gradient(int(sys.argv[1]))))
