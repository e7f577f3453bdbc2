"""A PyTorch module on its present weights, as the attacks of a training see it.

PyTorch runs the module, on the module's device. All from the scores on is TensorFlow's, as for a
Keras model, and runs eagerly. This file is imported only once there is a module, and so PyTorch.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf
import torch
from torch.utils._pytree import tree_leaves

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.formats.torch_activations import LastActivation
from prgf_tf.classifiers.formats.torch_devices import first_float_tensor
from prgf_tf.classifiers.preprocessing import black_and_white_values
from prgf_tf.core.graphs import MASK, MATRIX, Graph
from prgf_tf.core.shapes import Shape
from prgf_tf.workflows.training import losses
from prgf_tf.workflows.training.live_model import LiveModel, Outputs


class LiveModule(LiveModel):
    """The module must be in evaluation mode whenever a method but `forward` is called.

    `classifier` is of the same weights, and says how the module is fed and read.
    """

    def __init__(self, module: torch.nn.Module, classifier: Classifier) -> None:
        self.module, self.classifier = module, classifier
        # A library's model may run in TensorFlow, whose layout says nothing of the module's.
        is_this_module = hasattr(classifier.network, "module")
        self._channels_first = classifier.form.channels_first or not is_this_module
        self._place, self._is_activated = 0, False  # of the scores among the outputs
        self._margin_gradients = Graph(self._gradients_at_scores, (MATRIX, MASK, MASK))

    def prepare(self, shape: Shape) -> None:
        """Also finds the output that holds the scores which the classifier reads."""
        super().prepare(shape)
        black, white = black_and_white_values(self.classifier.card)[:, : shape[2]]
        self._black, self._span = torch.tensor(black), torch.tensor(white - black)
        images = np.random.default_rng(0).random((2, *shape), np.float32)
        wanted = self.classifier.scores(images)
        with torch.no_grad(), LastActivation() as last:
            every = self._outputs_of(self.on_device(images))
        gaps = {}
        for place, output in enumerate(every):
            if output.numel() == wanted.size:
                gaps[place, False] = np.abs(to_host(output).reshape(wanted.shape) - wanted).max()
            if output.numel() == wanted.size and last.produced(output, len(images)):
                gaps[place, True] = np.abs(
                    to_host(last.logits).reshape(wanted.shape) - wanted
                ).max()
        self._place, self._is_activated = min(gaps, key=gaps.__getitem__)

    def on_device(self, values: Any) -> torch.Tensor:
        like = first_float_tensor(self.module)
        return torch.tensor(np.asarray(values), device=None if like is None else like.device)

    def forward(self, images: torch.Tensor) -> tuple[torch.Tensor, list[torch.Tensor]]:
        """Returns the N×width scores before any softmax, and all outputs of a floating type."""
        last = LastActivation()
        with last if self._is_activated else contextlib.nullcontext():
            every = self._outputs_of(images)
        scores = last.logits if self._is_activated else every[self._place]
        return scores.reshape(len(images), -1), every

    def _outputs_of(self, images: torch.Tensor) -> list[torch.Tensor]:
        if self.classifier.card.channel_order == "bgr":
            images = images.flip(3)
        values = images * self._span.to(images) + self._black.to(images)
        if self._channels_first:
            values = values.permute(0, 3, 1, 2).contiguous()
        if (like := first_float_tensor(self.module)) is not None:
            values = values.to(like.dtype)
        leaves = tree_leaves(self.module(values))
        return [each for each in leaves if torch.is_tensor(each) and each.is_floating_point()]

    def outputs(self, images: tf.Tensor) -> Outputs:
        with torch.no_grad():
            scores, every = self.forward(self.on_device(images))
        logits = self.classifier.format.symbolic_logits(tf.constant(to_host(scores)))
        return Outputs(logits, [tf.constant(to_host(each)) for each in every])

    def gradients(self, images: tf.Tensor, truths: tf.Tensor, aims: tf.Tensor) -> tf.Tensor | None:
        with torch.inference_mode(False), torch.enable_grad():
            points = self.on_device(images).requires_grad_()
            scores, _ = self.forward(points)
            if not scores.requires_grad:
                return None
            upstream = self._margin_gradients(to_host(scores), truths, aims)
            (found,) = torch.autograd.grad(
                scores, points, self.on_device(upstream).to(scores), allow_unused=True
            )
        return None if found is None else tf.constant(to_host(found))

    def _gradients_at_scores(
        self, scores: tf.Tensor, truths: tf.Tensor, aims: tf.Tensor
    ) -> tf.Tensor:
        logits = self.classifier.format.symbolic_logits(scores)
        margins = losses.margins(logits, truths, aims, self.classifier.is_multi_label)
        return tf.gradients(margins, scores)[0]


def unwrapped(module: torch.nn.Module) -> torch.nn.Module:
    """Returns the module within a distributed one, whose passes would each expect an update."""
    is_wrapped = isinstance(module, torch.nn.parallel.DistributedDataParallel)
    return module.module if is_wrapped else module


def to_host(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().float().cpu().numpy()


@contextlib.contextmanager
def modes_restored(module: torch.nn.Module) -> Iterator[None]:
    """Gives each part of the module the mode that it had, training or evaluation, at the end."""
    modes = [(part, part.training) for part in module.modules()]
    try:
        yield
    finally:
        for part, was_training in modes:
            part.training = was_training
