"""PyTorch modules. PyTorch is never imported here: whoever has a module has imported it."""

import contextlib
import itertools
import sys
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.formats import torch_devices
from prgf_tf.classifiers.formats.torch_devices import (
    first_tensor,
    full_precision,
    in_graph,
    to_torch,
)
from prgf_tf.classifiers.formats.torch_programs import (
    call_module,
    declared_input,
    require_evaluation_mode,
)
from prgf_tf.classifiers.formats.torch_watching import watch_first_layers
from prgf_tf.classifiers.gpu_search import PYTORCH
from prgf_tf.classifiers.network import (
    Declared,
    GradientOverrides,
    Network,
    Obstacles,
    Runtime,
    TorchNetwork,
    TracedOutputs,
)
from prgf_tf.classifiers.other_tasks import VOLUMES, refuse_boxes
from prgf_tf.classifiers.replies.outputs import Reply, named_outputs, pick_reply
from prgf_tf.core.errors import InputError

_MOST_RECORDS = 4  # more than there are batches in flight; a pass that is dropped is run again


class _Record(NamedTuple):
    """A forward pass, as PyTorch's tensors."""

    images: Any
    followed: Any
    scores: Any
    tables: list[Any]


@dataclass(kw_only=True)
class _ModuleNetwork(TorchNetwork):
    module: Any

    def runtime(self) -> Runtime:
        return Runtime(PYTORCH, torch_devices.is_on_gpu(self.module))

    def renewed(self) -> None:
        """Returns None, since the module's own weights are used. It refuses one that trains."""
        require_evaluation_mode(self.module)


def is_torch_module(candidate: object) -> bool:
    module_type = getattr(getattr(sys.modules.get("torch"), "nn", None), "Module", None)
    return isinstance(module_type, type) and isinstance(candidate, module_type)


def torch_network(module: Any, card: Card) -> Network:
    bridge = _Bridge(module, card.output_name)
    require_evaluation_mode(module)
    declared = declared_input(module)

    def call(batch: Any) -> Reply:
        if tf.is_tensor(batch):
            return Reply(bridge.symbolic(batch).scores)
        return answer(batch)

    def answer(batch: Any) -> Reply:
        try:
            reply = bridge.reply(batch)
        except (RuntimeError, ValueError) as error:
            if any(type(part).__name__ == "Conv3d" for part in module.modules()):
                raise InputError(
                    f"it has 3D convolutions, and refuses an image. {VOLUMES}"
                ) from error
            raise
        network.gives_logits = bool(bridge.is_activated)
        return reply

    shape = declared.shape if declared else None
    is_last = shape and len(shape) == 4 and shape[1] not in (1, 3) and shape[3] in (1, 3)
    network = _ModuleNetwork(
        module=module,
        call=call,
        input_shape=shape,
        input_dtype="float32" if not declared or "float" in declared.dtype else declared.dtype,
        lacks_gradient="it is quantised" if _is_quantised(module) else None,
        declared=Declared(Card(layout="channels_last" if is_last else "channels_first")),
        watch=partial(watch_first_layers, module),
        traced=bridge.symbolic,
        call_on_device=answer if torch_devices.shares_device(module) else None,
    )
    return network


def _is_quantised(module: Any) -> bool:
    return any(
        type(part).__module__.startswith("torch.ao.nn.quantized") for part in module.modules()
    )


class _Bridge:
    def __init__(self, module: Any, output_name: str | None) -> None:
        self._torch, self._module, self._output_name = sys.modules["torch"], module, output_name
        self._records: dict[int, _Record] = {}
        self._lock, self._tickets = threading.Lock(), itertools.count()
        self.is_activated: bool | None = None  # it ends in a softmax or a single sigmoid

    def reply(self, batch: Any) -> Reply:
        with self._torch.no_grad():
            return self._forward(self._to_device(batch))[0]

    def symbolic(self, batch: tf.Tensor, wanted: GradientOverrides | None = None) -> TracedOutputs:
        """The forward pass keeps its autograd record for the backward one, under a ticket."""
        obstacles, is_direct = Obstacles(), torch_devices.shares_device(self._module)
        options = [wanted.softness, wanted.holds_gates, wanted.shortcut] if wanted else []
        record = partial(self._recorded, wanted, obstacles)

        @tf.custom_gradient
        def run(images: tf.Tensor) -> tuple[list[tf.Tensor], Callable[..., tf.Tensor]]:
            given, types = [images, *options], [tf.int64, *[tf.float32] * 3]
            ticket, *outputs = in_graph(partial(self._begin, record), given, types, is_direct)

            def pull_back(upstream: tf.Tensor, *_: tf.Tensor) -> tf.Tensor:
                finish = partial(self._gradient, record)
                (gradient,) = in_graph(finish, [ticket, upstream, *given], [tf.float32], is_direct)
                return tf.ensure_shape(gradient, images.shape)

            ranks = zip(outputs, (2, 2, 3), strict=True)
            return [tf.ensure_shape(output, [None] * rank) for output, rank in ranks], pull_back

        followed, scores, tables = run(batch)
        return TracedOutputs(scores if wanted else followed, followed, tables, obstacles)

    def _begin(self, record: Callable[..., _Record], *given: Any) -> list[Any]:
        made = record(*given)
        with self._lock:
            self._records[ticket := next(self._tickets)] = made
            if len(self._records) > _MOST_RECORDS:
                del self._records[min(self._records)]
        followed, scores, *tables = (
            each.detach().reshape(len(made.images), -1).float()
            for each in (made.followed, made.scores, *made.tables)
        )
        tables = [table.to(scores.device) for table in tables]
        return [self._torch.tensor([ticket]), followed, scores, self._torch.stack(tables, dim=1)]

    def _recorded(
        self,
        wanted: GradientOverrides | None,
        obstacles: Obstacles,
        batch: Any,
        *options: Any,
    ) -> _Record:
        from prgf_tf.classifiers.formats.torch_rewriting import Rewriter

        with self._torch.enable_grad():
            images = self._to_device(batch).requires_grad_()
            given = images.clone()  # a module may change it in place
            if not wanted:
                scores = self._forward(given)[1]
                return _Record(images, scores, scores, [scores])
            softness, holds = (self._to_device(column).float() for column in options[:2])
            rewriter = Rewriter(
                images, softness, holds, bool(options[2]), wanted.width, wanted.damps_branches
            )
            scores = self._forward(given, rewriter)[1]
            tables = rewriter.tables or [scores]
            followed = scores if wanted.layer is None else tables[: wanted.layer + 1][-1]
            if wanted.with_features:
                parts = [scores.reshape(len(batch), -1), *rewriter.before_head]
                followed = self._torch.cat([part.float() for part in parts], dim=1)
        rewriter.report(followed, obstacles)
        return _Record(images, followed, scores, tables)

    def _gradient(
        self, record: Callable[..., _Record], ticket: Any, upstream: Any, *given: Any
    ) -> list[Any]:
        with self._lock:
            kept = self._records.pop(np.asarray(ticket).item(), None)
        images, scores, *_ = kept or record(*given)
        gradient = None
        if scores.requires_grad:
            with self._torch.enable_grad(), self._running():
                weights = to_torch(upstream).to(scores).reshape(scores.shape)
                (gradient,) = self._torch.autograd.grad(scores, images, weights, allow_unused=True)
        return [(self._torch.zeros_like(images) if gradient is None else gradient).float()]

    def _forward(self, images: Any, mode: Any = None) -> tuple[Reply, Any]:
        """Also the scores as PyTorch has them."""
        from prgf_tf.classifiers.formats.torch_activations import LastActivation

        last, nothing = LastActivation(), contextlib.nullcontext()
        with mode or nothing, nothing if self.is_activated is False else last, self._running():
            outputs = call_module(self._module, images)
        refuse_boxes(None if self._output_name else outputs)
        if isinstance(outputs, tuple | list):
            outputs = {str(index): output for index, output in enumerate(outputs)}
        tensors = {
            name: self._torch.as_tensor(value) if isinstance(value, np.ndarray) else value
            for name, value in named_outputs(outputs).items()
            if self._torch.is_tensor(value)
            or (isinstance(value, np.ndarray) and value.dtype.kind in "fiub")
        }
        arrays = {name: _to_host(tensor) for name, tensor in tensors.items()}
        reply = pick_reply(arrays, self._output_name)
        scores = next((tensors[name] for name in arrays if arrays[name] is reply.scores), None)
        if self.is_activated is None:
            self.is_activated = reply.classes is None and last.gives(scores, len(images))
        if self.is_activated and scores is not None:
            scores = last.logits.reshape(scores.shape)
            reply = Reply(_to_host(scores))
        return reply, scores

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        """Without memory the batch is halved, as for TensorFlow's models."""
        try:
            with full_precision():
                yield
        except self._torch.OutOfMemoryError as error:
            raise MemoryError from error

    def _to_device(self, values: Any) -> Any:
        like, tensor = first_tensor(self._module), to_torch(values)
        if like is None:
            return tensor
        return tensor.to(like.device, like.dtype if tensor.is_floating_point() else None)


def _to_host(tensor: Any) -> np.ndarray:
    tensor = tensor.detach().cpu()
    return (tensor.double() if tensor.is_floating_point() else tensor).numpy()
