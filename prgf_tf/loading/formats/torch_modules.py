"""PyTorch modules. PyTorch is never imported here: whoever has a module has imported it."""

import contextlib
import itertools
import sys
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.network import Network, Opened, Substitutes
from prgf_tf.classifiers.replies.outputs import Reply, named_outputs, pick_reply
from prgf_tf.errors import InputError
from prgf_tf.loading.formats.torch_watching import watch_first_layers

_MOST_RECORDS = 4  # more than there are batches in flight; a pass that is dropped is run again


class _Record(NamedTuple):
    """A forward pass, as PyTorch's tensors."""

    images: Any
    followed: Any
    scores: Any
    tables: list[Any]


def is_torch_module(candidate: object) -> bool:
    module_type = getattr(getattr(sys.modules.get("torch"), "nn", None), "Module", None)
    return isinstance(module_type, type) and isinstance(candidate, module_type)


def torch_network(module: Any, card: Card) -> Network:
    bridge = _Bridge(module, card.output_name)
    bridge.require_evaluation_mode()

    def call(batch: Any) -> Reply:
        if tf.is_tensor(batch):
            return Reply(bridge.symbolic(batch).scores)
        reply = bridge.reply(batch)
        network.gives_logits = bool(bridge.is_activated)
        return reply

    network = Network(
        call=call,
        is_graph=False,
        defaults=Card(layout="channels_first"),
        renewed=bridge.require_evaluation_mode,
        watch=partial(watch_first_layers, module),
        opened=bridge.symbolic,
    )
    return network


class _Bridge:
    def __init__(self, module: Any, output_name: str | None) -> None:
        self._torch, self._module, self._output_name = sys.modules["torch"], module, output_name
        self._records: dict[int, _Record] = {}
        self._lock, self._tickets = threading.Lock(), itertools.count()
        self.is_activated: bool | None = None  # it ends in a softmax or a single sigmoid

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

    def symbolic(self, batch: tf.Tensor, wanted: Substitutes | None = None) -> Opened:
        """The forward pass keeps its autograd record for the backward one, under a ticket."""
        gaps: set[str] = set()
        options = [wanted.softness, wanted.shortcut] if wanted else []
        record = partial(self._recorded, wanted, gaps)

        @tf.custom_gradient
        def run(images: tf.Tensor) -> tuple[list[tf.Tensor], Callable[..., tf.Tensor]]:
            given, types = [images, *options], [tf.int64, *[tf.float32] * 3]
            ticket, *outputs = tf.numpy_function(partial(self._begin, record), given, types)

            def pull_back(upstream: tf.Tensor, *_: tf.Tensor) -> tf.Tensor:
                finish = partial(self._gradient, record)
                gradient = tf.numpy_function(finish, [ticket, upstream, *given], tf.float32)
                return tf.ensure_shape(gradient, images.shape)

            ranks = zip(outputs, (2, 2, 3), strict=True)
            return [tf.ensure_shape(output, [None] * rank) for output, rank in ranks], pull_back

        followed, scores, tables = run(batch)
        return Opened(scores if wanted else followed, followed, tables, gaps)

    def _begin(self, record: Callable[..., _Record], *given: np.ndarray) -> list[Any]:
        made = record(*given)
        with self._lock:
            self._records[ticket := next(self._tickets)] = made
            if len(self._records) > _MOST_RECORDS:
                del self._records[min(self._records)]
        followed, scores, *tables = (
            _to_host(each).reshape(len(made.images), -1).astype(np.float32)
            for each in (made.followed, made.scores, *made.tables)
        )
        return [np.int64(ticket), followed, scores, np.stack(tables, axis=1)]

    def _recorded(
        self, wanted: Substitutes | None, gaps: set[str], batch: np.ndarray, *options: np.ndarray
    ) -> _Record:
        from prgf_tf.loading.formats.torch_rewriting import Rewriter

        with self._torch.enable_grad():
            images = self._to_device(batch).requires_grad_()
            given = images.clone()  # a module may change it in place
            if not wanted:
                scores = self._forward(given)[1]
                return _Record(images, scores, scores, [scores])
            softness, shortcut = self._to_device(options[0]).float(), bool(options[1])
            rewriter = Rewriter(images, softness, shortcut, wanted.width)
            scores = self._forward(given, rewriter)[1]
            tables = rewriter.tables or [scores]
            followed = scores if wanted.layer is None else tables[wanted.layer]
            if wanted.with_features:
                parts = [scores.reshape(len(batch), -1), *rewriter.before_head]
                followed = self._torch.cat([part.float() for part in parts], dim=1)
        gaps.update(rewriter.gaps)
        return _Record(images, followed, scores, tables)

    def _gradient(
        self, record: Callable[..., _Record], ticket: np.int64, upstream: np.ndarray, *given: Any
    ) -> np.ndarray:
        with self._lock:
            kept = self._records.pop(int(ticket), None)
        images, scores, *_ = kept or record(*given)
        if not scores.requires_grad:
            return np.zeros_like(given[0])
        with self._torch.enable_grad():
            weights = self._to_device(upstream).to(scores).reshape(scores.shape)
            (gradient,) = self._torch.autograd.grad(scores, images, weights, allow_unused=True)
        return np.zeros_like(given[0]) if gradient is None else gradient.float().cpu().numpy()

    def _forward(self, images: Any, mode: Any = None) -> tuple[Reply, Any]:
        """Also the scores as PyTorch has them."""
        from prgf_tf.loading.formats.torch_activations import LastActivation

        last, nothing = LastActivation(), contextlib.nullcontext()
        with mode or nothing, nothing if self.is_activated is False else last:
            outputs = self._module(images)
        if isinstance(outputs, tuple | list):
            outputs = {str(index): output for index, output in enumerate(outputs)}
        tensors = {n: v for n, v in named_outputs(outputs).items() if self._torch.is_tensor(v)}
        arrays = {name: _to_host(tensor) for name, tensor in tensors.items()}
        reply = pick_reply(arrays, self._output_name)
        scores = next((tensors[name] for name in arrays if arrays[name] is reply.scores), None)
        if self.is_activated is None:
            self.is_activated = reply.classes is None and last.gives(scores, len(images))
        if self.is_activated and scores is not None:
            scores = last.logits.reshape(scores.shape)
            reply = Reply(_to_host(scores))
        return reply, scores

    def _to_device(self, array: np.ndarray) -> Any:
        held = itertools.chain(self._module.parameters(), self._module.buffers())
        like = next((tensor for tensor in held if tensor.is_floating_point()), None)
        tensor = self._torch.tensor(array)
        return tensor if like is None else tensor.to(like.device, like.dtype)


def _to_host(tensor: Any) -> np.ndarray:
    tensor = tensor.detach().cpu()
    return (tensor.double() if tensor.is_floating_point() else tensor).numpy()
