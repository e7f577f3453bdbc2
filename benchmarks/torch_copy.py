"""Gives our models to attacks that are written in PyTorch, as modules that take N×C×H×W images.

`torch_copy` and `timm_copy` run in PyTorch's own layers, so an attack on them meets no overhead and
can be timed. `torch_wrapper` takes any model, but leaves it in TensorFlow.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.formats.torch_libraries import import_torch_library
from prgf_tf.core.errors import RunError

_TEST_IMAGES = 4  # random ones, on which a copy must give the original's logits
_LOGIT_TOLERANCE = 1e-3  # the two frameworks round differently


def torch_copy(model: Classifier) -> Any:
    """Returns a copy of a Keras model that is a plain chain of convolutions and dense layers."""
    import torch

    keras_layers = model.keras_model.layers
    layers = []
    for keras_layer in keras_layers:
        layers += _torch_layers_for(keras_layer)

    # A Keras model flattens its maps with the channels last, unless it has a `Permute` that brings
    # them to the front. In PyTorch they are at the front already.
    if not any(type(layer).__name__ == "Permute" for layer in keras_layers):
        flatten = next(layer for layer in layers if isinstance(layer, torch.nn.Flatten))
        flatten.register_forward_pre_hook(lambda _, inputs: inputs[0].permute(0, 2, 3, 1))
    return _checked_sequence(model, layers)


def _torch_layers_for(layer: Any) -> list[Any]:
    """Returns the PyTorch layers for a Keras layer. Any other kind, such as `Permute`, has none."""
    import torch

    kind = type(layer).__name__
    if kind == "ZeroPadding2D":
        (top, bottom), (left, right) = layer.padding
        return [torch.nn.ZeroPad2d((left, right, top, bottom))]
    if kind == "Flatten":
        return [torch.nn.Flatten()]
    if kind not in ("Conv2D", "Dense"):
        return []

    kernel, bias = layer.get_weights()
    inputs, outputs = kernel.shape[-2:]
    weighted: Any
    if kind == "Conv2D":
        weighted = torch.nn.Conv2d(inputs, outputs, layer.kernel_size, layer.strides)
        kernel = kernel.transpose(3, 2, 0, 1)  # from [H, W, in, out] to [out, in, H, W]
    else:
        weighted = torch.nn.Linear(inputs, outputs)
        kernel = kernel.T
    weighted.weight.data = torch.tensor(kernel.copy())
    weighted.bias.data = torch.tensor(bias)
    if layer.activation.__name__ == "relu":
        return [weighted, torch.nn.ReLU()]
    return [weighted]


def timm_copy(model: Classifier, address: str) -> Any:
    """Returns timm's own module for the model's `hf://` address, behind its normalisation."""
    reason = "this case runs timm's model"
    timm = import_torch_library("timm", reason)
    torchvision = import_torch_library("torchvision", reason)
    module = timm.create_model(address.replace("hf://", "hf-hub:"), pretrained=True)
    config = module.pretrained_cfg
    normalise = torchvision.transforms.Normalize(config["mean"], config["std"])
    return _checked_sequence(model, [normalise, module])


def _checked_sequence(model: Classifier, layers: list[Any]) -> Any:
    """Returns the layers as one frozen module, or raises an error if it differs from `model`."""
    import torch

    module = torch.nn.Sequential(*layers).eval().requires_grad_(False)
    shape = (_TEST_IMAGES, *model.shape_for((0, 0, 0)))
    images = np.random.default_rng(0).random(shape, np.float32)
    logits = module(torch.tensor(images).permute(0, 3, 1, 2))
    if not np.allclose(logits.numpy(), model.logits(images), atol=_LOGIT_TOLERANCE):
        raise RunError(f"the PyTorch copy of {model.name} gives other logits")
    return module


def torch_wrapper(model: Classifier) -> Any:
    """Returns a module that calls any model with a gradient, which stays in TensorFlow.

    Every pass crosses between the frameworks, so use it to count gradients, and not for timings.
    """
    import torch

    images_spec = tf.TensorSpec([None, *model.shape_for((0, 0, 0))])

    @tf.function(input_signature=[images_spec, tf.TensorSpec([None, None])], autograph=False)
    def image_gradients(images: tf.Tensor, logit_gradients: tf.Tensor) -> tf.Tensor:
        return tf.gradients(model.symbolic_logits(images), images, logit_gradients)[0]

    class TensorFlowLogits(torch.autograd.Function):
        """Tells PyTorch how to get the logits and their gradient from TensorFlow."""

        @staticmethod
        def forward(context: Any, images: Any) -> Any:
            context.images = images.detach().permute(0, 2, 3, 1).contiguous().numpy()
            return torch.tensor(model.logits(context.images), dtype=torch.float32)

        @staticmethod
        def backward(context: Any, logit_gradients: Any) -> Any:
            gradients = image_gradients(context.images, logit_gradients.numpy()).numpy()
            return torch.tensor(gradients).permute(0, 3, 1, 2).contiguous()

    class TensorFlowModule(torch.nn.Module):
        """Gives that function the form of a module, which attacks and hooks expect."""

        def forward(self, images: Any) -> Any:
            return TensorFlowLogits.apply(images)

    return TensorFlowModule()


def record_gradient_batches(module: Any) -> list[int]:
    """Returns a list that grows by the batch size of each later backward pass of the module."""
    batch_sizes: list[int] = []

    def watch_backward_pass(_module: Any, _inputs: Any, logits: Any) -> None:
        if logits.requires_grad:
            logits.register_hook(lambda logit_gradients: batch_sizes.append(len(logit_gradients)))

    module.register_forward_hook(watch_backward_pass)
    return batch_sizes
