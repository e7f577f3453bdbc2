"""Makes a `Network` from a PyTorch module, and lets TensorFlow's graphs take its gradient.

The attacks run in TensorFlow. Within their graphs the module is a Python callback with a custom
gradient, which PyTorch's autograd computes. PyTorch is an optional extra, so this file does not
import it: whoever has a PyTorch module has done that.
"""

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
from prgf_tf.classifiers.formats.torch_first_layers import watch_first_layers
from prgf_tf.classifiers.formats.torch_programs import (
    call_module,
    exported_input,
    require_evaluation_mode,
)
from prgf_tf.classifiers.gpu_detection import PYTORCH
from prgf_tf.classifiers.network import (
    GradientOverrides,
    ModelDeclarations,
    Network,
    Obstacles,
    Runtime,
    TorchNetwork,
    TracedOutputs,
)
from prgf_tf.classifiers.other_tasks import VOLUME_ADVICE, refuse_boxes
from prgf_tf.classifiers.replies.outputs import Reply, named_outputs, pick_reply
from prgf_tf.core.errors import InputError

# This many forward passes may wait for their backward pass, each with its activations in memory.
# That is more than there are batches in flight, and a pass that was dropped is simply run again.
_MOST_WAITING_PASSES = 4


def is_torch_module(candidate: object) -> bool:
    """Returns whether the object is a `torch.nn.Module`, without importing PyTorch."""
    torch_nn = getattr(sys.modules.get("torch"), "nn", None)
    module_class = getattr(torch_nn, "Module", None)
    return isinstance(module_class, type) and isinstance(candidate, module_class)


def torch_network(module: Any, card: Card) -> Network:
    """Returns a network that runs the module on its own device and in its own precision.

    Raises:
        InputError: The module is in training mode, or was exported with several inputs.
    """
    bridge = _TorchBridge(module, card.output_name)
    require_evaluation_mode(module)
    input_info = exported_input(module)

    def call(batch: Any) -> Reply:
        if tf.is_tensor(batch):
            return Reply(bridge.call_in_graph(batch).scores)
        return call_eagerly(batch)

    def call_eagerly(batch: Any) -> Reply:
        try:
            reply = bridge.call_without_gradient(batch)
        except (RuntimeError, ValueError) as error:
            if any(type(layer).__name__ == "Conv3d" for layer in module.modules()):
                raise InputError(
                    f"it has 3D convolutions, and refuses an image. {VOLUME_ADVICE}"
                ) from error
            raise
        network.gives_logits = bool(bridge.has_final_activation)
        return reply

    input_shape = None
    input_dtype = "float32"  # The bridge converts floats to the module's own precision.
    if input_info is not None:
        input_shape = input_info.shape
        if "float" not in input_info.dtype:
            input_dtype = input_info.dtype
    network = _TorchModuleNetwork(
        module=module,
        call=call,
        input_shape=input_shape,
        input_dtype=input_dtype,
        lacks_gradient="it is quantised" if _is_quantised(module) else None,
        declared=ModelDeclarations(Card(layout=_layout(input_shape))),
        watch=partial(watch_first_layers, module),
        traced=bridge.call_in_graph,
        call_on_device=call_eagerly if torch_devices.shares_device(module) else None,
    )
    return network


def _layout(input_shape: tuple[int | None, ...] | None) -> str:
    """Returns channels first, as is usual in PyTorch, unless the input's shape rules that out."""
    if input_shape is None or len(input_shape) != 4:
        return "channels_first"
    if input_shape[1] not in (1, 3) and input_shape[3] in (1, 3):
        return "channels_last"
    return "channels_first"


def _is_quantised(module: Any) -> bool:
    return any(
        type(layer).__module__.startswith("torch.ao.nn.quantized") for layer in module.modules()
    )


@dataclass(kw_only=True)
class _TorchModuleNetwork(TorchNetwork):
    """A `TorchNetwork` together with its module, which the methods here need."""

    module: Any

    def runtime(self) -> Runtime:
        return Runtime(PYTORCH, torch_devices.is_on_gpu(self.module))

    def renewed(self) -> None:
        """Returns None, since the module's own weights are used. Training mode is refused."""
        require_evaluation_mode(self.module)


class _AutogradPass(NamedTuple):
    """A forward pass that autograd has recorded. Each tensor has the batch as its first axis.

    Attributes:
        images: The input, with respect to which the gradient is taken.
        differentiated: The output whose gradient is taken. That is the scores, unless the
            `GradientOverrides` ask for an earlier layer or for features.
        scores: The module's scores, from before any final activation.
        score_tables: The tensors on the way to the scores that have as many values as those.
    """

    images: Any
    differentiated: Any
    scores: Any
    score_tables: list[Any]


class _TorchBridge:
    """Runs one PyTorch module, either directly or as a differentiable step of a TensorFlow graph.

    In a graph, the forward and the backward pass are separate callbacks. The forward one stores its
    `_AutogradPass` under a number, which travels through the graph to the backward one. A gradient
    therefore needs only one forward pass.

    Attributes:
        has_final_activation: Whether the module ends in a softmax or a single sigmoid, which is
            then skipped. It is None until the first call.
    """

    def __init__(self, module: Any, output_name: str | None) -> None:
        self._torch = sys.modules["torch"]
        self._module = module
        self._output_name = output_name
        self._waiting_passes: dict[int, _AutogradPass] = {}
        self._pass_ids = itertools.count()
        self._lock = threading.Lock()  # Callbacks for several batches may run at once.
        self.has_final_activation: bool | None = None

    def call_without_gradient(self, batch: Any) -> Reply:
        """Returns the reply, as NumPy arrays, to an array or an eager TensorFlow tensor."""
        with self._torch.no_grad():
            reply, _ = self._run_module(self._to_module_device(batch))
        return reply

    def call_in_graph(
        self, batch: tf.Tensor, overrides: GradientOverrides | None = None
    ) -> TracedOutputs:
        """Adds the module to the graph that is being traced, with a gradient for the batch.

        With `overrides`, the gradient is that of `torch_rewriting.py`, and otherwise it is the
        module's own. The result's obstacles are filled in only when the graph runs.
        """
        obstacles = Obstacles()
        use_dlpack = torch_devices.shares_device(self._module)
        # These overrides are tensors of the graph, so they reach the callbacks as inputs.
        override_tensors = []
        if overrides is not None:
            override_tensors = [overrides.softness, overrides.holds_gates, overrides.shortcut]
        record_pass = partial(self._record_pass, overrides, obstacles)

        @tf.custom_gradient
        def run(images: tf.Tensor) -> tuple[list[tf.Tensor], Callable[..., tf.Tensor]]:
            inputs = [images, *override_tensors]
            pass_id, differentiated, scores, score_tables = torch_devices.call_torch_in_graph(
                partial(self._forward_callback, record_pass),
                inputs,
                [tf.int64, tf.float32, tf.float32, tf.float32],
                use_dlpack,
            )

            def backward(upstream: tf.Tensor, *_: tf.Tensor) -> tf.Tensor:
                # Only the first output has a gradient, so the others' upstreams are ignored.
                (gradient,) = torch_devices.call_torch_in_graph(
                    partial(self._backward_callback, record_pass),
                    [pass_id, upstream, *inputs],
                    [tf.float32],
                    use_dlpack,
                )
                return tf.ensure_shape(gradient, images.shape)

            outputs = [
                tf.ensure_shape(differentiated, [None, None]),
                tf.ensure_shape(scores, [None, None]),
                tf.ensure_shape(score_tables, [None, None, None]),
            ]
            return outputs, backward

        differentiated, scores, score_tables = run(batch)
        if overrides is None:
            scores = differentiated  # It has the same values, and also the gradient.
        return TracedOutputs(scores, differentiated, score_tables, obstacles)

    def _forward_callback(
        self, record_pass: Callable[..., _AutogradPass], *inputs: Any
    ) -> list[Any]:
        """Runs a forward pass, and stores it for the backward callback.

        Returns:
            The pass's number; the differentiated output and the scores, each of shape
            [batch, values]; and the score tables, of shape [batch, tables, values].
        """
        recorded = record_pass(*inputs)
        with self._lock:
            pass_id = next(self._pass_ids)
            self._waiting_passes[pass_id] = recorded
            if len(self._waiting_passes) > _MOST_WAITING_PASSES:
                del self._waiting_passes[min(self._waiting_passes)]

        def as_rows(tensor: Any) -> Any:
            return tensor.detach().reshape(len(recorded.images), -1).float()

        differentiated = as_rows(recorded.differentiated)
        scores = as_rows(recorded.scores)
        tables = [as_rows(table).to(scores.device) for table in recorded.score_tables]
        stacked_tables = self._torch.stack(tables, dim=1)
        return [self._torch.tensor([pass_id]), differentiated, scores, stacked_tables]

    def _backward_callback(
        self, record_pass: Callable[..., _AutogradPass], pass_id: Any, upstream: Any, *inputs: Any
    ) -> list[Any]:
        """Returns the gradient of `upstream · differentiated` with respect to the images.

        It is zero where autograd does not connect the two.
        """
        with self._lock:
            recorded = self._waiting_passes.pop(np.asarray(pass_id).item(), None)
        if recorded is None:
            recorded = record_pass(*inputs)
        output = recorded.differentiated
        gradient = None
        if output.requires_grad:
            with self._torch.enable_grad(), self._computing():
                weights = torch_devices.to_torch(upstream).to(output).reshape(output.shape)
                (gradient,) = self._torch.autograd.grad(
                    output, recorded.images, weights, allow_unused=True
                )
        if gradient is None:
            gradient = self._torch.zeros_like(recorded.images)
        return [gradient.float()]

    def _record_pass(
        self,
        overrides: GradientOverrides | None,
        obstacles: Obstacles,
        batch: Any,
        *override_values: Any,
    ) -> _AutogradPass:
        """Runs the module under autograd. With `overrides`, it also fills in `obstacles`."""
        from prgf_tf.classifiers.formats.torch_rewriting import TorchGradientRewriter

        with self._torch.enable_grad():
            images = self._to_module_device(batch).requires_grad_()
            module_input = images.clone()  # A module may change its input in place.
            if overrides is None:
                _, scores = self._run_module(module_input)
                return _AutogradPass(images, scores, scores, [scores])

            softness, holds_gates, shortcut = override_values
            rewriter = TorchGradientRewriter(
                images,
                self._to_module_device(softness).float(),
                self._to_module_device(holds_gates).float(),
                bool(shortcut),
                overrides.width,
                overrides.damps_branches,
            )
            _, scores = self._run_module(module_input, rewriter)
            score_tables = rewriter.score_tables or [scores]
            differentiated = scores
            if overrides.layer is not None:
                # This pass may have fewer tables than the one by which the layer was chosen.
                differentiated = score_tables[min(overrides.layer, len(score_tables) - 1)]
            if overrides.with_features:
                columns = [scores.reshape(len(batch), -1)]
                if rewriter.head_input is not None:
                    columns.append(rewriter.head_input)
                differentiated = self._torch.cat([part.float() for part in columns], dim=1)
        rewriter.report_obstacles(differentiated, obstacles)
        return _AutogradPass(images, differentiated, scores, score_tables)

    def _run_module(self, images: Any, rewriter: Any = None) -> tuple[Reply, Any]:
        """Calls the module, within the `rewriter` if there is one, and skips a final activation.

        Returns:
            The reply as NumPy arrays, and its scores as a PyTorch tensor. The second is None if the
            scores are none of the module's own outputs, as for a module that gives only labels.
        """
        from prgf_tf.classifiers.formats.torch_activations import LastActivation

        last_activation = LastActivation()
        with contextlib.ExitStack() as contexts:
            if rewriter is not None:
                contexts.enter_context(rewriter)
            if self.has_final_activation is not False:  # It has one, or that is not yet known.
                contexts.enter_context(last_activation)
            with self._computing():
                outputs = call_module(self._module, images)

        tensors = self._output_tensors(outputs)
        arrays = {name: _to_numpy(tensor) for name, tensor in tensors.items()}
        reply = pick_reply(arrays, self._output_name)
        scores = next((tensors[name] for name in arrays if arrays[name] is reply.scores), None)
        if self.has_final_activation is None:
            gives_all_scores = reply.classes is None and scores is not None
            self.has_final_activation = gives_all_scores and last_activation.produced(
                scores, len(images)
            )
        if self.has_final_activation and scores is not None:
            scores = last_activation.logits.reshape(scores.shape)
            reply = Reply(_to_numpy(scores))
        return reply, scores

    def _output_tensors(self, outputs: Any) -> dict[str, Any]:
        """Returns the numeric outputs of the module by name, and leaves out any others."""
        # A model with boxes is refused as a detector, unless the user has chosen an output.
        refuse_boxes(None if self._output_name else outputs)
        if isinstance(outputs, tuple | list):
            outputs = {str(index): output for index, output in enumerate(outputs)}
        tensors = {}
        for name, value in named_outputs(outputs).items():
            if self._torch.is_tensor(value):
                tensors[name] = value
            elif isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
                tensors[name] = self._torch.as_tensor(value)
        return tensors

    @contextlib.contextmanager
    def _computing(self) -> Iterator[None]:
        """Runs PyTorch in full precision, and raises `MemoryError` if its device runs out.

        On that error the caller halves the batch, as it does for TensorFlow's models.
        """
        try:
            with torch_devices.full_precision():
                yield
        except self._torch.OutOfMemoryError as error:
            raise MemoryError from error

    def _to_module_device(self, values: Any) -> Any:
        """Copies values to the module's device, and converts floats to the module's precision."""
        weight = torch_devices.first_float_tensor(self._module)
        tensor = torch_devices.to_torch(values)
        if weight is None:
            return tensor
        return tensor.to(weight.device, weight.dtype if tensor.is_floating_point() else None)


def _to_numpy(tensor: Any) -> np.ndarray:
    """Returns a tensor as an array on the host, with floats of any precision as float64."""
    tensor = tensor.detach().cpu()
    if tensor.is_floating_point():
        tensor = tensor.double()
    return tensor.numpy()
