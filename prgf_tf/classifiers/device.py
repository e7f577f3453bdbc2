"""Chooses the device that a run uses, and sets TensorFlow up for it.

The command line reads the options here before it starts TensorFlow, so this module imports
TensorFlow only within its functions.
"""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Any

from prgf_tf.classifiers import gpu_detection
from prgf_tf.core.errors import InputError
from prgf_tf.core.options import RUNNING, Options, option

DEVICES = ("auto", "cpu", "gpu")
CHOSEN_DEVICE = ContextVar("device", default="auto")  # one of `DEVICES`, for the current thread


@dataclass(frozen=True, kw_only=True)
class DeviceOptions(Options):
    """The device, and overrides for what is otherwise chosen to suit it.

    They change how fast an attack runs, and not its method.
    """

    device: str = option(
        "auto", RUNNING, "Where models run. `gpu` fails without one.", choices=DEVICES
    )
    batch_size: int | None = option(
        None,
        RUNNING,
        "The number of images in one call of the target. By default it suits the device.",
        lowest=1,
    )
    xla: bool | None = option(
        None, RUNNING, "Compiles the target with XLA (--noxla: never). It is on for a GPU."
    )
    steps_per_call: int | None = None  # the white-box attack's steps in one call of its graph
    as_on_gpu: bool = False  # takes a GPU's batch sizes on any device, to test and measure them


@contextlib.contextmanager
def on_device(device: str | None) -> Iterator[None]:
    """Runs the block on the device, and without TF32. Both settings are restored afterwards.

    The device holds for the current thread. None keeps the one that has been chosen before.
    """
    require_device(device or "auto")
    tf = _configured_tensorflow()
    had_tf32 = tf.config.experimental.tensor_float_32_execution_enabled()
    token = CHOSEN_DEVICE.set(device or CHOSEN_DEVICE.get())
    try:
        use_full_precision()
        with device_scope():
            yield
    finally:
        CHOSEN_DEVICE.reset(token)
        tf.config.experimental.enable_tensor_float_32_execution(had_tf32)


def device_scope() -> contextlib.AbstractContextManager[Any]:
    """Returns a context that keeps this thread's operations off a GPU that is not to be used."""
    if tensorflow_has_gpu() and not allows_gpu():
        return _configured_tensorflow().device("/CPU:0")
    return contextlib.nullcontext()


def require_device(device: str) -> None:
    """Raises `InputError` if the device is unknown, or is "gpu" and no library can use one."""
    if device not in DEVICES:
        raise InputError(f"--device={device}: expected {', '.join(DEVICES[:-1])} or gpu")
    if device == "gpu" and not (tensorflow_has_gpu() or gpu_detection.other_library_has_gpu()):
        raise InputError(f"--device=gpu: {gpu_detection.why_no_gpu(gpu_detection.TENSORFLOW)}")


def allows_gpu() -> bool:
    """Returns whether the chosen device permits a GPU, whether or not there is one."""
    return CHOSEN_DEVICE.get() != "cpu"


def uses_gpu() -> bool:
    """Returns whether TensorFlow's operations run on a GPU."""
    return tensorflow_has_gpu() and allows_gpu()


def tensorflow_has_gpu() -> bool:
    """Sets TensorFlow up, and returns whether it sees a GPU. A hidden one does not count."""
    return bool(_configured_tensorflow().config.get_visible_devices("GPU"))


def use_full_precision() -> None:
    """Turns TF32 off. It keeps 10 bits of a number, and a probe changes the scores by far less."""
    _configured_tensorflow().config.experimental.enable_tensor_float_32_execution(False)


def require_eager_tensorflow() -> None:
    """Raises `InputError` if the calling program has switched eager execution off."""
    import tensorflow as tf

    if not tf.executing_eagerly():
        raise InputError(
            "TensorFlow's eager execution is switched off, and prgf_tf needs it. Call it outside "
            "any tf.Graph or tf.function, in a process without disable_eager_execution() or "
            "disable_v2_behavior()"
        )


@cache
def _configured_tensorflow() -> Any:
    """Imports TensorFlow, with deterministic convolutions and GPU memory taken only as needed."""
    # `enable_op_determinism` would make every operation that has no deterministic kernel fail,
    # those of the user's model too.
    os.environ.setdefault("TF_CUDNN_DETERMINISTIC", "1")
    import tensorflow as tf

    for gpu in tf.config.get_visible_devices("GPU"):
        with contextlib.suppress(RuntimeError, ValueError):  # the caller has already set it up
            tf.config.experimental.set_memory_growth(gpu, True)
    return tf
