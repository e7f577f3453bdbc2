"""A model's forward graph, traced once for each image shape, with XLA where that works."""

import threading
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from prgf_tf.core.errors import brief
from prgf_tf.core.graphs import Array


class ForwardGraph:
    def __init__(self, forward: Callable[[tf.Tensor], Any]) -> None:
        self._forward, self._lock = forward, threading.Lock()
        self._traces: dict[Any, Any] = {}
        self.xla_failure: str | None = None

    def __call__(self, images: Array, xla: bool) -> Any:
        if not xla or self.xla_failure:
            return self._run(images, xla=False)
        try:
            return self._run(images, xla=True)
        except (tf.errors.ResourceExhaustedError, MemoryError):
            raise
        except Exception as error:  # an operation, a missing libdevice, autotuning, and more
            reply = self._run(images, xla=False)
            self.xla_failure = f"{type(error).__name__}: {brief(error, 200)}"
            return reply

    def _run(self, images: Array, xla: bool) -> Any:
        shape = tuple(images.shape[1:])
        with self._lock:
            if (shape, xla) not in self._traces:
                function = tf.function(self._forward, autograph=False, jit_compile=xla)
                self._traces[shape, xla] = function.get_concrete_function(
                    tf.TensorSpec([None, *shape])
                )
        return self._traces[shape, xla](tf.convert_to_tensor(images))
