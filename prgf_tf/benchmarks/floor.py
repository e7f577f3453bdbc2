"""The least that a model's passes can cost: nothing but the model, in its fastest setting."""

import time
from collections.abc import Callable

import tensorflow as tf

from prgf_tf import device
from prgf_tf.classifiers.classifier import Classifier

_TRIAL_SECONDS, _SECONDS = 0.4, 2.0


class Floor:
    """Tries batch sizes and XLA once. `seconds_an_image` then times the winner anew."""

    def __init__(self, model: Classifier, gradient: bool) -> None:
        shape = model.shape_for((0, 0, 3))

        def bare(images: tf.Tensor) -> tf.Tensor:
            scores = model.symbolic_scores(images)
            return tf.gradients(scores[:, 0], images)[0] if gradient else scores

        def trial(size: int, xla: bool) -> Callable[[float], float]:
            images, function = tf.random.uniform([size, *shape]), functions[xla]
            function(images)
            return lambda seconds: _time(lambda: function(images).numpy(), seconds) / size

        signature = [tf.TensorSpec([None, *shape])]
        functions = {
            xla: tf.function(bare, input_signature=signature, autograph=False, jit_compile=xla)
            for xla in (False, True)
        }
        sizes = [16, 32, 64, 128, 256] if shape[0] <= 64 else [2, 4, 8, 16]
        sizes = [4 * size for size in sizes] if device.configure() else sizes
        # XLA compiles for each size, and a CPU's best is among the small ones.
        xla_sizes = sizes if device.configure() else sizes[1:2]
        settings = [(size, False) for size in sizes] + [(size, True) for size in xla_sizes]
        trials = {setting: trial(*setting) for setting in settings}
        self.setting = min(trials, key=lambda setting: trials[setting](_TRIAL_SECONDS))
        self._fastest = trials[self.setting]

    def seconds_an_image(self) -> float:
        return self._fastest(_SECONDS)


def _time(call: Callable[[], object], seconds: float) -> float:
    started, calls = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - started) < seconds:
        call()
        calls += 1
    return elapsed / calls
