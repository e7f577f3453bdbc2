"""Measures the *floor*, which is the least time that a model's passes can take on this machine.

The floor is the bare model on random images, with no attack around it, in its fastest setting. An
attack's time divided by the floor's shows what our own code adds, whatever the machine's speed.
"""

import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np
import tensorflow as tf

from benchmarks.turns import PausedProcess
from prgf_tf.classifiers import device
from prgf_tf.classifiers.batch_sizes import WorkSizes
from prgf_tf.classifiers.classifier import Classifier

_TRIAL_SECONDS = 0.3  # for one trial of one setting; longer ones are steadier, but delay the start
_BATCH_FACTORS = (0.25, 0.5, 1, 2, 4)  # the batch sizes to try, as multiples of the engine's

_State = TypeVar("_State")
_Answer = TypeVar("_Answer")


class FloorSetting(NamedTuple):
    """Says how the bare model is called."""

    batch: int  # the images in one call
    in_flight: int  # the calls that run side by side, each in a thread
    xla: bool

    @classmethod
    def of_engine(cls, sizes: WorkSizes) -> "FloorSetting":
        """Returns the setting in which the engine asks for the target's scores."""
        return cls(sizes.scores.largest, sizes.threads, sizes.xla)

    def __str__(self) -> str:
        batches = f"{self.in_flight} of {self.batch}"
        return f"{batches}, XLA" if self.xla else batches


class Floor:
    """Runs a bare model in the fastest setting that it can find.

    Either `measure_seconds_per_image` times it on the spot, or `start` lets it run without end, so
    that `time_beside_floors` can count its images while it takes turns with a task.

    Attributes:
        setting: The fastest of the engine's setting and some near it.
    """

    def __init__(self, model: Classifier, gradient: bool, engine_setting: FloorSetting) -> None:
        """Tries the settings. With `gradient`, each pass also takes the gradient of one score."""
        self._shape = model.shape_for((0, 0, 3))

        def bare_pass(images: tf.Tensor) -> tf.Tensor:
            scores = model.symbolic_scores(images)
            return tf.gradients(scores[:, 0], images)[0] if gradient else scores

        batch_spec = tf.TensorSpec([None, *self._shape])
        self._function_by_xla = {}
        for xla in (False, True):
            function = tf.function(bare_pass, autograph=False, jit_compile=xla)
            self._function_by_xla[xla] = function.get_concrete_function(batch_spec)
        self.setting = self._fastest(_settings_near(engine_setting))
        self._images_done = 0
        self._lock = threading.Lock()
        self._loops: list[Future[None]] = []

    def measure_seconds_per_image(self, seconds: float = 5.0) -> float:
        """Runs the model for that long, and returns its time an image. Use it without `start`."""
        call = self._prepare_call(self.setting)
        return seconds_per_call(call, seconds, self.setting.in_flight) / self.setting.batch

    def start(self) -> FloorSetting:
        """Starts threads that call the model until the process ends, and returns their setting."""
        call = self._prepare_call(self.setting)
        threads = ThreadPoolExecutor(self.setting.in_flight)

        def keep_calling() -> None:
            while True:
                call()
                with self._lock:
                    self._images_done += self.setting.batch

        self._loops = [threads.submit(keep_calling) for _ in range(self.setting.in_flight)]
        return self.setting

    def images_done(self) -> int:
        """Returns how many images were evaluated since `start`, or raises a thread's error."""
        for loop in self._loops:
            if loop.done():  # Only an error ends a loop.
                loop.result()
        return self._images_done

    def _fastest(self, settings: list[FloorSetting]) -> FloorSetting:
        """Keeps the faster half of the settings and doubles their trials, until one is left.

        A single trial can be lucky, and a floor in a slow setting would flatter our attacks.
        """
        trials = 1
        while len(settings) > 1:
            timings = [[self._time_trial(setting) for setting in settings] for _ in range(trials)]
            fastest_first = np.sum(timings, axis=0).argsort()
            half = math.ceil(len(settings) / 2)
            settings = [settings[index] for index in fastest_first[:half]]
            trials *= 2
        return settings[0]

    def _time_trial(self, setting: FloorSetting) -> float:
        """Returns the seconds an image in one short trial."""
        call = self._prepare_call(setting)
        return seconds_per_call(call, _TRIAL_SECONDS, setting.in_flight) / setting.batch

    def _prepare_call(self, setting: FloorSetting) -> Callable[[], object]:
        """Returns a function that evaluates one batch, and copies the result to the host."""
        images = tf.random.uniform([setting.batch, *self._shape])
        function = self._function_by_xla[setting.xla]
        function(images)  # The first call with a batch size compiles for it.
        return lambda: function(images).numpy()


def _settings_near(engine_setting: FloorSetting) -> list[FloorSetting]:
    """Returns the settings that the floor tries. The engine's own is among them."""
    batches = sorted({max(1, int(engine_setting.batch * factor)) for factor in _BATCH_FACTORS})
    # XLA compiles anew for each size, which does not pay on a CPU.
    xla_batches = batches if device.uses_gpu() else [engine_setting.batch]
    # A second call in flight may pay even where the engine has only one.
    most_in_flight = max(engine_setting.in_flight, 2)

    settings = []
    for xla in (False, True):
        for batch in xla_batches if xla else batches:
            for in_flight in range(1, most_in_flight + 1):
                settings.append(FloorSetting(batch, in_flight, xla))
    return settings


def time_beside_floors(
    process: PausedProcess[_State],
    task: Callable[[_State], _Answer],
    floors: Sequence[PausedProcess[Floor]],
    own_turns: int = 1,
) -> tuple[_Answer, float, list[float]]:
    """Runs a task in turns with floors that have been started.

    Each floor gets one turn after every `own_turns` of the task's.

    Returns:
        The task's answer, its seconds, and each floor's seconds an image in the meantime.
    """
    images_before = [floor.call(Floor.images_done) for floor in floors]
    seconds_before = [floor.seconds for floor in floors]
    started = process.seconds
    answer = process.call(task, floors, own_turns)

    seconds_per_image = []
    for floor, images, seconds in zip(floors, images_before, seconds_before, strict=True):
        new_images = floor.call(Floor.images_done) - images
        while not new_images:  # A very short task can end before the floor's next batch does.
            floor.take_turn()
            new_images = floor.call(Floor.images_done) - images
        seconds_per_image.append((floor.seconds - seconds) / new_images)
    return answer, process.seconds - started, seconds_per_image


def seconds_per_call(call: Callable[[], object], seconds: float, in_flight: int) -> float:
    """Returns the wall time a call, while `in_flight` threads keep calling for `seconds`.

    Each thread makes at least one call.
    """
    started = time.perf_counter()

    def keep_calling(_thread: int) -> int:
        calls = 0
        while not calls or time.perf_counter() - started < seconds:
            call()
            calls += 1
        return calls

    with ThreadPoolExecutor(in_flight) as threads:
        calls = sum(threads.map(keep_calling, range(in_flight)))
    return (time.perf_counter() - started) / calls
