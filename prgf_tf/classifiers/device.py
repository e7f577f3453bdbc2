"""Sets TensorFlow up for finite differences, and sizes the work for the device."""

import contextlib
import os
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

from prgf_tf.core.errors import InputError

if TYPE_CHECKING:
    from prgf_tf.core.plan import Plan

_PROBE_MEMORY = 2**30  # bytes of directions and probes that all running images may hold


@dataclass(frozen=True, kw_only=True)
class DeviceOptions:
    """Overrides for what is otherwise chosen by device. They change speed, not method."""

    batch_size: int | None = None
    xla: bool | None = None

    def __post_init__(self) -> None:
        if self.batch_size is not None and self.batch_size < 1:
            raise InputError(f"--batch_size={self.batch_size}: expected at least 1")


@dataclass(frozen=True, kw_only=True)
class Sizes:
    batch: int
    gradient_batch: int
    images_at_once: int
    batches_in_flight: int  # what is waiting is shared out among so many
    threads: int
    xla: bool


@cache
def configure() -> bool:
    """Turns TF32 off and memory growth on, and says whether there is a GPU."""
    # Not `enable_op_determinism`: it makes operations without such a kernel fail, the user's too.
    os.environ.setdefault("TF_CUDNN_DETERMINISTIC", "1")
    import tensorflow as tf

    # TF32 keeps 10 bits, and a probe changes the scores far below that.
    tf.config.experimental.enable_tensor_float_32_execution(False)
    gpus = tf.config.list_physical_devices("GPU")
    for gpu in gpus:
        with contextlib.suppress(RuntimeError, ValueError):  # the caller has set the GPU up
            tf.config.experimental.set_memory_growth(gpu, True)
    return bool(gpus)


def require_eager_tensorflow() -> None:
    """A host program may have set TensorFlow up in a way that nothing here can run in."""
    import tensorflow as tf

    if not tf.executing_eagerly():
        raise InputError(
            "TensorFlow's eager execution is switched off, and prgf_tf needs it. Call it outside "
            "any tf.Graph or tf.function, in a process without disable_eager_execution() or "
            "disable_v2_behavior()"
        )


def choose_sizes(plan: "Plan", options: DeviceOptions, is_remote: bool = False) -> Sizes:
    """A CPU is fastest while activations stay in its cache, a GPU with as much as it can hold."""
    on_gpu = configure()
    if options.batch_size or on_gpu or is_remote:
        batch = options.batch_size or _power_of_two(2**24 // plan.dim, 8, 512)
        gradient_batch = max(min(batch, 4), batch // 2)
    else:
        batch = _power_of_two(2**20 // plan.dim, 4, 32)
        gradient_batch = _power_of_two(2**19 // plan.dim, 4, 32)
        if plan.strategy:  # for the tiniest images, a call's own cost dominates
            gradient_batch = max(gradient_batch, _power_of_two(2**17 // plan.dim, 4, 128))
    bytes_an_image = 2 * 4 * plan.dim * plan.settings.samples_per_draw
    return Sizes(
        batch=batch,
        gradient_batch=gradient_batch,
        images_at_once=min(max(_PROBE_MEMORY // bytes_an_image, 2), 256 if on_gpu else 96),
        batches_in_flight=1 if on_gpu else 2,
        threads=1 if on_gpu else 3,  # a third full batch starts while another waits for the GIL
        xla=(on_gpu and not is_remote) if options.xla is None else options.xla,
    )


def _power_of_two(limit: int, lowest: int, highest: int) -> int:
    return 1 << (min(max(limit, lowest), highest).bit_length() - 1)
