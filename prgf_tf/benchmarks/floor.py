"""The least that a model's passes can cost: nothing but the model, in its fastest setting."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import tensorflow as tf

from prgf_tf import device
from prgf_tf.classifiers.classifier import Classifier

_TRIAL_SECONDS, _SECONDS = 0.4, 2.0
_FINALISTS = 3  # a short trial is noisy, and a floor in a slow setting would flatter us


class Setting(NamedTuple):
    batch: int
    in_flight: int
    xla: bool

    def __str__(self) -> str:
        return f"{self.in_flight} of {self.batch}" + ", XLA" * self.xla


class Floor:
    """Tries settings once, `engines` among them. `seconds_an_image` then times the winner anew."""

    def __init__(self, model: Classifier, gradient: bool, engines: Setting) -> None:
        self._shape = model.shape_for((0, 0, 3))

        def bare(images: tf.Tensor) -> tf.Tensor:
            scores = model.symbolic_scores(images)
            return tf.gradients(scores[:, 0], images)[0] if gradient else scores

        signature = [tf.TensorSpec([None, *self._shape])]
        self._functions = {
            xla: tf.function(bare, input_signature=signature, autograph=False, jit_compile=xla)
            for xla in (False, True)
        }
        ranked = sorted(_around(engines), key=lambda each: self._time(each, _TRIAL_SECONDS))
        finalists = dict.fromkeys([*ranked[:_FINALISTS], engines])
        self.setting = min(finalists, key=lambda each: self._time(each, _SECONDS))

    def seconds_an_image(self, seconds: float) -> float:
        """Timed for about so long."""
        return self._time(self.setting, max(seconds, _SECONDS))

    def _time(self, setting: Setting, seconds: float) -> float:
        images = tf.random.uniform([setting.batch, *self._shape])
        function = self._functions[setting.xla]
        function(images)
        a_call = seconds_a_call(lambda: function(images).numpy(), seconds, setting.in_flight)
        return a_call / setting.batch


def _around(engines: Setting) -> list[Setting]:
    batches = sorted({max(1, int(engines.batch * factor)) for factor in (0.25, 0.5, 1, 2, 4)})
    # XLA compiles for each size, and does not pay on a CPU.
    xla_batches = batches if device.configure() else [engines.batch]
    return [
        Setting(batch, in_flight, xla)
        for xla, sizes in ((False, batches), (True, xla_batches))
        for batch in sizes
        for in_flight in range(1, engines.in_flight + 2)
    ]


def seconds_a_call(call: Callable[[], object], seconds: float, in_flight: int) -> float:
    """Wall time, with `in_flight` threads calling side by side."""
    started = time.perf_counter()

    def keep_calling(_: int) -> int:
        calls = 0
        while not calls or time.perf_counter() - started < seconds:
            call()
            calls += 1
        return calls

    with ThreadPoolExecutor(in_flight) as threads:
        calls = sum(threads.map(keep_calling, range(in_flight)))
    return (time.perf_counter() - started) / calls
