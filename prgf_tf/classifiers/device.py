"""Sets TensorFlow up for finite differences, and sizes the work for the device."""

import contextlib
import os
from dataclasses import dataclass
from functools import cache
from typing import Any

from prgf_tf.core.errors import InputError


@dataclass(frozen=True, kw_only=True)
class DeviceOptions:
    """Overrides for what is otherwise chosen by device. They change speed, not method."""

    device: str = "auto"
    batch_size: int | None = None
    xla: bool | None = None
    steps_a_call: int | None = None  # of the white-box attack
    as_on_gpu: bool = False  # takes a GPU's sizes wherever it runs, to test and measure them

    def __post_init__(self) -> None:
        if self.batch_size is not None and self.batch_size < 1:
            raise InputError(f"--batch_size={self.batch_size}: expected at least 1")


def configure() -> bool:
    """Sets TensorFlow up, and says whether it may use a GPU. A hidden one does not count."""
    return bool(_set_up().config.get_visible_devices("GPU"))


@cache
def _set_up() -> Any:
    # Not `enable_op_determinism`: it makes operations without such a kernel fail, the user's too.
    os.environ.setdefault("TF_CUDNN_DETERMINISTIC", "1")
    import tensorflow as tf

    # TF32 keeps 10 bits, and a probe changes the scores far below that.
    tf.config.experimental.enable_tensor_float_32_execution(False)
    for gpu in tf.config.get_visible_devices("GPU"):
        with contextlib.suppress(RuntimeError, ValueError):  # the caller has set the GPU up
            tf.config.experimental.set_memory_growth(gpu, True)
    return tf


def uses_gpu(device: str) -> bool:
    return configure() and device != "cpu"


def require_eager_tensorflow() -> None:
    """A host program may have set TensorFlow up in a way that nothing here can run in."""
    import tensorflow as tf

    if not tf.executing_eagerly():
        raise InputError(
            "TensorFlow's eager execution is switched off, and prgf_tf needs it. Call it outside "
            "any tf.Graph or tf.function, in a process without disable_eager_execution() or "
            "disable_v2_behavior()"
        )
