"""The least that a model's passes can cost: nothing but the model, in its fastest setting."""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np
import tensorflow as tf

from benchmarks.turns import Contender
from prgf_tf.classifiers import device
from prgf_tf.classifiers.classifier import Classifier

_TRIAL_SECONDS = 0.3

_Worker = TypeVar("_Worker")
_Answer = TypeVar("_Answer")


class Setting(NamedTuple):
    batch: int
    in_flight: int
    xla: bool

    def __str__(self) -> str:
        return f"{self.in_flight} of {self.batch}" + ", XLA" * self.xla


class Floor:
    """Tries settings once, `engines` among them. After `start`, the fastest runs without end."""

    def __init__(self, model: Classifier, gradient: bool, engines: Setting) -> None:
        self._shape = model.shape_for((0, 0, 3))

        def bare(images: tf.Tensor) -> tf.Tensor:
            scores = model.symbolic_scores(images)
            return tf.gradients(scores[:, 0], images)[0] if gradient else scores

        images = tf.TensorSpec([None, *self._shape])
        self._functions = {
            xla: tf.function(bare, autograph=False, jit_compile=xla).get_concrete_function(images)
            for xla in (False, True)
        }
        self.setting = self._fastest(_around(engines))
        self._images, self._lock = 0, threading.Lock()
        self._loops: list[Future[None]] = []

    def start(self) -> Setting:
        call, threads = self._call(self.setting), ThreadPoolExecutor(self.setting.in_flight)

        def keep_calling() -> None:
            while True:
                call()
                with self._lock:
                    self._images += self.setting.batch

        self._loops = [threads.submit(keep_calling) for _ in range(self.setting.in_flight)]
        return self.setting

    def seconds_per_query(self, seconds: float = 5.0) -> float:
        """Seconds an image in the fastest setting, instead of `start`."""
        call = self._call(self.setting)
        return seconds_a_call(call, seconds, self.setting.in_flight) / self.setting.batch

    def images_done(self) -> int:
        for loop in self._loops:
            if loop.done():
                loop.result()  # only an error ends it
        return self._images

    def _fastest(self, settings: list[Setting]) -> Setting:
        """The faster half goes on to more trials, since a floor in a slow setting flatters us."""
        trials = 1
        while len(settings) > 1:
            seconds = np.sum([[self._time(each) for each in settings] for _ in range(trials)], 0)
            settings = [settings[index] for index in seconds.argsort()[: (len(settings) + 1) // 2]]
            trials *= 2
        return settings[0]

    def _time(self, setting: Setting) -> float:
        a_call = seconds_a_call(self._call(setting), _TRIAL_SECONDS, setting.in_flight)
        return a_call / setting.batch

    def _call(self, setting: Setting) -> Callable[[], object]:
        images = tf.random.uniform([setting.batch, *self._shape])
        function = self._functions[setting.xla]
        function(images)  # the first call of a size compiles
        return lambda: function(images).numpy()


def race(
    ours: Contender[_Worker],
    task: Callable[[_Worker], _Answer],
    floors: Sequence[Contender[Floor]],
    turns_for_one: int = 1,
) -> tuple[_Answer, float, list[float]]:
    """The task's answer and seconds, and each floor's seconds an image while they take turns."""
    before = [(floor.call(Floor.images_done), floor.seconds) for floor in floors]
    started = ours.seconds
    answer, paces = ours.call(task, floors, turns_for_one), []
    for floor, (images, seconds) in zip(floors, before, strict=True):
        while not (done := floor.call(Floor.images_done) - images):  # after a very short task
            floor.take_turn()
        paces.append((floor.seconds - seconds) / done)
    return answer, ours.seconds - started, paces


def _around(engines: Setting) -> list[Setting]:
    batches = sorted({max(1, int(engines.batch * factor)) for factor in (0.25, 0.5, 1, 2, 4)})
    # XLA compiles for each size, and does not pay on a CPU.
    xla_batches = batches if device.uses_gpu() else [engines.batch]
    most_in_flight = max(engines.in_flight, 2)  # a second may pay where the engine has one
    return [
        Setting(batch, in_flight, xla)
        for xla, sizes in ((False, batches), (True, xla_batches))
        for batch in sizes
        for in_flight in range(1, most_in_flight + 1)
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
