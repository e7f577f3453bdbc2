"""Which device a run uses. Importing this does not import TensorFlow."""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Any

from prgf_tf.classifiers import gpu_search
from prgf_tf.core.errors import InputError
from prgf_tf.core.options import RUNNING, Options, option

DEVICES = "auto", "cpu", "gpu"
CHOSEN = ContextVar("device", default="auto")


@dataclass(frozen=True, kw_only=True)
class DeviceOptions(Options):
    """Overrides for what is otherwise chosen by device. They change speed, not method."""

    device: str = option(
        "auto", RUNNING, "Where models run. `gpu` fails without one.", choices=DEVICES
    )
    batch_size: int | None = option(
        None, RUNNING, "Images in one call of the target. Chosen for the device.", lowest=1
    )
    xla: bool | None = option(
        None, RUNNING, "Compiles the target with XLA (--noxla: never). On for a GPU."
    )
    steps_a_call: int | None = None  # of the white-box attack
    as_on_gpu: bool = False  # takes a GPU's sizes wherever it runs, to test and measure them


def configure() -> bool:
    """Sets TensorFlow up, and says whether it has a GPU. A hidden one does not count."""
    return bool(_tensorflow().config.get_visible_devices("GPU"))


@cache
def _tensorflow() -> Any:
    # Not `enable_op_determinism`: it makes operations without such a kernel fail, the user's too.
    os.environ.setdefault("TF_CUDNN_DETERMINISTIC", "1")
    import tensorflow as tf

    for gpu in tf.config.get_visible_devices("GPU"):
        with contextlib.suppress(RuntimeError, ValueError):  # the caller has set the GPU up
            tf.config.experimental.set_memory_growth(gpu, True)
    return tf


def use_full_precision() -> None:
    """TF32 keeps 10 bits, and a probe changes the scores far below that."""
    _tensorflow().config.experimental.enable_tensor_float_32_execution(False)


def allows_gpu() -> bool:
    return CHOSEN.get() != "cpu"


def uses_gpu() -> bool:
    """Of TensorFlow."""
    return configure() and allows_gpu()


def require(device: str) -> None:
    if device not in DEVICES:
        raise InputError(f"--device={device}: expected {', '.join(DEVICES[:-1])} or gpu")
    if device == "gpu" and not (configure() or gpu_search.other_library_has_one()):
        raise InputError(f"--device=gpu: {gpu_search.why_none(gpu_search.TENSORFLOW)}")


@contextlib.contextmanager
def on_device(device: str | None) -> Iterator[None]:
    """For this thread, and without TF32. `None` keeps the choice that has been made."""
    require(device or "auto")
    tf = _tensorflow()
    had_tf32 = tf.config.experimental.tensor_float_32_execution_enabled()
    token = CHOSEN.set(device or CHOSEN.get())
    try:
        use_full_precision()
        with scope():
            yield
    finally:
        CHOSEN.reset(token)
        tf.config.experimental.enable_tensor_float_32_execution(had_tf32)


def scope() -> contextlib.AbstractContextManager[Any]:
    """It keeps this thread's operations off a GPU that is not to be used."""
    is_kept_off = configure() and not allows_gpu()
    return _tensorflow().device("/CPU:0") if is_kept_off else contextlib.nullcontext()


def require_eager_tensorflow() -> None:
    """A host program may have set TensorFlow up in a way that nothing here can run in."""
    import tensorflow as tf

    if not tf.executing_eagerly():
        raise InputError(
            "TensorFlow's eager execution is switched off, and prgf_tf needs it. Call it outside "
            "any tf.Graph or tf.function, in a process without disable_eager_execution() or "
            "disable_v2_behavior()"
        )
