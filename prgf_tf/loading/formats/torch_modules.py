"""PyTorch modules. PyTorch is never imported here: whoever has a module has imported it."""

import itertools
import sys
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.network import Network
from prgf_tf.classifiers.replies.outputs import Reply, named_outputs, pick_reply
from prgf_tf.errors import InputError
from prgf_tf.loading.formats.torch_watching import watch_first_layers

_MOST_RECORDS = 4  # more than there are batches in flight; a pass that is dropped is run again


def is_torch_module(candidate: object) -> bool:
    module_type = getattr(getattr(sys.modules.get("torch"), "nn", None), "Module", None)
    return isinstance(module_type, type) and isinstance(candidate, module_type)


def torch_network(module: Any, card: Card) -> Network:
    bridge = _Bridge(module, card.output_name)
    bridge.require_evaluation_mode()
    return Network(
        call=lambda batch: bridge.symbolic(batch) if tf.is_tensor(batch) else bridge.reply(batch),
        is_graph=False,
        defaults=Card(layout="channels_first"),
        renewed=bridge.require_evaluation_mode,
        watch=partial(watch_first_layers, module),
    )


class _Bridge:
    def __init__(self, module: Any, output_name: str | None) -> None:
        self._torch, self._module, self._output_name = sys.modules["torch"], module, output_name
        self._records: dict[int, tuple[Any, Any]] = {}
        self._lock, self._tickets = threading.Lock(), itertools.count()

    def require_evaluation_mode(self) -> None:
        for name, part in self._module.named_modules():
            if getattr(part, "training", False):
                raise InputError(
                    f"the PyTorch module{f' (its part `{name}`)' if name else ''} is in training "
                    "mode, where dropout and batch normalisation make its answers meaningless; "
                    "call .eval() on it"
                )

    def reply(self, batch: np.ndarray) -> Reply:
        with self._torch.no_grad():
            return self._forward(self._to_device(batch))[0]

    def symbolic(self, batch: tf.Tensor) -> Reply:
        """The forward pass keeps its autograd record for the backward one, under a ticket."""

        @tf.custom_gradient
        def scores_of(images: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
            scores, ticket = tf.numpy_function(self._begin, [images], [tf.float32, tf.int64])

            def pull_back(upstream: tf.Tensor) -> tf.Tensor:
                gradient = tf.numpy_function(self._gradient, [images, ticket, upstream], tf.float32)
                return tf.ensure_shape(gradient, images.shape)

            return tf.ensure_shape(scores, [None, None]), pull_back

        return Reply(scores_of(batch))

    def _begin(self, batch: np.ndarray) -> tuple[np.ndarray, np.int64]:
        reply, record = self._recorded(batch)
        with self._lock:
            self._records[ticket := next(self._tickets)] = record
            if len(self._records) > _MOST_RECORDS:
                del self._records[min(self._records)]
        return np.reshape(reply.scores, (len(batch), -1)).astype(np.float32), np.int64(ticket)

    def _recorded(self, batch: np.ndarray) -> tuple[Reply, tuple[Any, Any]]:
        with self._torch.enable_grad():
            images = self._to_device(batch).requires_grad_()
            reply, scores = self._forward(images.clone())  # a module may change it in place
        return reply, (images, scores)

    def _gradient(self, batch: np.ndarray, ticket: np.int64, upstream: np.ndarray) -> np.ndarray:
        with self._lock:
            record = self._records.pop(int(ticket), None)
        images, scores = record or self._recorded(batch)[1]
        if not scores.requires_grad:
            return np.zeros_like(batch)
        with self._torch.enable_grad():
            weights = self._to_device(upstream).to(scores).reshape(scores.shape)
            (gradient,) = self._torch.autograd.grad(scores, images, weights, allow_unused=True)
        return np.zeros_like(batch) if gradient is None else gradient.float().cpu().numpy()

    def _forward(self, images: Any) -> tuple[Reply, Any]:
        """Also the scores as PyTorch has them."""
        outputs = self._module(images)
        if isinstance(outputs, tuple | list):
            outputs = {str(index): output for index, output in enumerate(outputs)}
        tensors = {n: v for n, v in named_outputs(outputs).items() if self._torch.is_tensor(v)}
        arrays = {name: _to_host(tensor) for name, tensor in tensors.items()}
        reply = pick_reply(arrays, self._output_name)
        return reply, next(tensors[name] for name in arrays if arrays[name] is reply.scores)

    def _to_device(self, array: np.ndarray) -> Any:
        held = itertools.chain(self._module.parameters(), self._module.buffers())
        like = next((tensor for tensor in held if tensor.is_floating_point()), None)
        tensor = self._torch.tensor(array)
        return tensor if like is None else tensor.to(like.device, like.dtype)


def _to_host(tensor: Any) -> np.ndarray:
    tensor = tensor.detach().cpu()
    return (tensor.double() if tensor.is_floating_point() else tensor).numpy()
