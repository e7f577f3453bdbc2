"""Runs a model's forward pass as a TensorFlow graph, compiled with XLA where that works."""

import threading
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from prgf_tf.core.errors import brief
from prgf_tf.core.graphs import Array


class ForwardGraph:
    """A function of a batch of images that is traced once for each shape of image.

    The batch size is left open, so a new one causes no new trace. Several threads may call it.

    Attributes:
        xla_failure: Why XLA failed, or None if it has not. After a failure it is not tried again.
    """

    def __init__(self, forward: Callable[[tf.Tensor], Any]) -> None:
        self._forward = forward
        self._tracing_lock = threading.Lock()
        # The concrete functions, by the shape of an image and whether XLA compiles them.
        self._traces: dict[tuple[tuple[int, ...], bool], Any] = {}
        self.xla_failure: str | None = None

    def __call__(self, images: Array, xla: bool) -> Any:
        """Returns the function's result. Where XLA is asked for and fails, it runs without it."""
        if not xla or self.xla_failure:
            return self._run(images, xla=False)
        try:
            return self._run(images, xla=True)
        except (tf.errors.ResourceExhaustedError, MemoryError):
            raise  # the caller tries a smaller batch
        except Exception as error:  # an unsupported operation, a missing libdevice, and more
            # If this call fails too, XLA was not to blame, and no failure of it is recorded.
            reply = self._run(images, xla=False)
            self.xla_failure = f"{type(error).__name__}: {brief(error, 200)}"
            return reply

    def _run(self, images: Array, xla: bool) -> Any:
        image_shape = tuple(images.shape[1:])
        key = (image_shape, xla)
        with self._tracing_lock:
            if key not in self._traces:
                function = tf.function(self._forward, autograph=False, jit_compile=xla)
                batch_spec = tf.TensorSpec([None, *image_shape])
                self._traces[key] = function.get_concrete_function(batch_spec)
        return self._traces[key](tf.convert_to_tensor(images))
