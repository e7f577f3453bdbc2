"""Lets a training's attacks call a PyTorch module on its current weights.

PyTorch runs the module on its own device, and everything after the scores is the TensorFlow code
that a Keras model uses too. This file imports PyTorch, so it is imported only once there is a
module to train.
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
from prgf_tf.workflows.training.live_model import LiveModel, LiveOutputs


class LiveTorchModel(LiveModel):
    """Wraps a PyTorch module, which must be in evaluation mode for every method but `forward`.

    `classifier` says how the module is fed and read. When `prepare` is called, the two must have
    the same weights.
    """

    def __init__(self, module: torch.nn.Module, classifier: Classifier) -> None:
        self.module = module
        self.classifier = classifier
        # The classifier of a timm or transformers model may run in TensorFlow. Its layout then says
        # nothing about the module, which takes the channels first.
        classifier_runs_in_torch = hasattr(classifier.network, "module")
        self._channels_first = classifier.form.channels_first or not classifier_runs_in_torch
        # `prepare` finds which output has the scores, and whether a softmax or sigmoid made them.
        self._scores_index = 0
        self._skips_activation = False
        self._gradients_at_scores = Graph(self._margin_gradients, (MATRIX, MASK, MASK))

    def prepare(self, shape: Shape) -> None:
        """Learns the module's input range and the form of its scores, and finds their output."""
        super().prepare(shape)
        black, white = black_and_white_values(self.classifier.card)[:, : shape[2]]
        self._black = torch.tensor(black)
        self._span = torch.tensor(white - black)
        self._scores_index, self._skips_activation = self._locate_scores(shape)

    def _locate_scores(self, shape: Shape) -> tuple[int, bool]:
        """Finds the output that best matches the classifier's scores on two random images.

        Returns its index, and whether the scores are the values before its final activation.
        """
        images = np.random.default_rng(0).random((2, *shape), np.float32)
        expected = self.classifier.scores(images)
        with torch.no_grad(), LastActivation() as activation:
            outputs = self._call_module(self.to_device(images))

        def mismatch(scores: torch.Tensor) -> float:
            return np.abs(to_numpy(scores).reshape(expected.shape) - expected).max()

        mismatches = {}
        for index, output in enumerate(outputs):
            if output.numel() != expected.size:
                continue
            mismatches[index, False] = mismatch(output)
            if activation.produced(output, len(images)):
                mismatches[index, True] = mismatch(activation.logits)
        return min(mismatches, key=lambda location: mismatches[location])

    def to_device(self, values: Any) -> torch.Tensor:
        """Copies an array or a TensorFlow tensor to the module's device."""
        weight = first_float_tensor(self.module)
        return torch.tensor(np.asarray(values), device=None if weight is None else weight.device)

    def forward(self, images: torch.Tensor) -> tuple[torch.Tensor, list[torch.Tensor]]:
        """Returns the scores before any softmax, one row an image, and all floating-point outputs.

        It stays within PyTorch, so gradients flow through it.
        """
        if self._skips_activation:
            with LastActivation() as activation:
                outputs = self._call_module(images)
            scores = activation.logits
        else:
            outputs = self._call_module(images)
            scores = outputs[self._scores_index]
        return scores.reshape(len(images), -1), outputs

    def _call_module(self, images: torch.Tensor) -> list[torch.Tensor]:
        """Converts images in [0, 1] to the module's input, and returns its floating outputs."""
        if self.classifier.card.channel_order == "bgr":
            images = images.flip(3)
        values = images * self._span.to(images) + self._black.to(images)
        if self._channels_first:
            values = values.permute(0, 3, 1, 2).contiguous()
        weight = first_float_tensor(self.module)
        if weight is not None:
            values = values.to(weight.dtype)
        leaves = tree_leaves(self.module(values))
        return [leaf for leaf in leaves if torch.is_tensor(leaf) and leaf.is_floating_point()]

    def outputs(self, images: tf.Tensor) -> LiveOutputs:
        with torch.no_grad():
            scores, outputs = self.forward(self.to_device(images))
        logits = self.classifier.format.symbolic_logits(tf.constant(to_numpy(scores)))
        return LiveOutputs(logits, [tf.constant(to_numpy(output)) for output in outputs])

    def gradients(
        self, images: tf.Tensor, label_mask: tf.Tensor, candidate_mask: tf.Tensor
    ) -> tf.Tensor | None:
        """Takes the gradient at the scores in TensorFlow, and backpropagates it in PyTorch."""
        # The caller may have switched gradients off.
        with torch.inference_mode(False), torch.enable_grad():
            points = self.to_device(images).requires_grad_()
            scores, _ = self.forward(points)
            if not scores.requires_grad:
                return None
            at_scores = self._gradients_at_scores(to_numpy(scores), label_mask, candidate_mask)
            (at_images,) = torch.autograd.grad(
                scores, points, self.to_device(at_scores).to(scores), allow_unused=True
            )
        return None if at_images is None else tf.constant(to_numpy(at_images))

    def _margin_gradients(
        self, scores: tf.Tensor, label_mask: tf.Tensor, candidate_mask: tf.Tensor
    ) -> tf.Tensor:
        """Returns the gradients of the soft margins with respect to the scores, within a graph."""
        logits = self.classifier.format.symbolic_logits(scores)
        is_multi_label = self.classifier.is_multi_label
        margins = losses.soft_margins(logits, label_mask, candidate_mask, is_multi_label)
        return tf.gradients(margins, scores)[0]


def unwrap_distributed(module: torch.nn.Module) -> torch.nn.Module:
    """Returns the module inside a `DistributedDataParallel`, or any other module as it is.

    The wrapper would expect an update of the weights after each of an attack's passes.
    """
    is_wrapped = isinstance(module, torch.nn.parallel.DistributedDataParallel)
    return module.module if is_wrapped else module


def to_numpy(tensor: torch.Tensor) -> np.ndarray:
    """Returns the tensor as a float32 array, which may share its memory."""
    return tensor.detach().float().cpu().numpy()


@contextlib.contextmanager
def modes_restored(module: torch.nn.Module) -> Iterator[None]:
    """Puts each submodule back into its own mode, training or evaluation, when the context ends."""
    modes = [(submodule, submodule.training) for submodule in module.modules()]
    try:
        yield
    finally:
        for submodule, was_training in modes:
            submodule.training = was_training
