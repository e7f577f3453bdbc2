"""PyTorch modules. PyTorch is never imported here: whoever has a module has imported it."""

import itertools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.network import Network
from prgf_tf.classifiers.replies.outputs import Reply, named_outputs, pick_reply
from prgf_tf.errors import InputError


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
    )


class _Bridge:
    def __init__(self, module: Any, output_name: str | None) -> None:
        self._torch, self._module, self._output_name = sys.modules["torch"], module, output_name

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
        @tf.custom_gradient
        def scores_of(images: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
            def pull_back(upstream: tf.Tensor) -> tf.Tensor:
                gradient = tf.numpy_function(self._gradient, [images, upstream], tf.float32)
                return tf.ensure_shape(gradient, images.shape)

            def forward(values: np.ndarray) -> np.ndarray:
                return np.reshape(self.reply(values).scores, (len(values), -1)).astype(np.float32)

            scores = tf.numpy_function(forward, [images], tf.float32)
            return tf.ensure_shape(scores, [None, None]), pull_back

        return Reply(scores_of(batch))

    def _gradient(self, batch: np.ndarray, upstream: np.ndarray) -> np.ndarray:
        with self._torch.enable_grad():
            images = self._to_device(batch).requires_grad_()
            scores = self._forward(images)[1]
            if not scores.requires_grad:
                return np.zeros_like(batch)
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
