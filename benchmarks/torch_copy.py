"""A model in PyTorch's own layers, so that a PyTorch attack meets no overhead."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.formats.torch_libraries import import_torch_library
from prgf_tf.core.errors import RunError


def torch_copy(model: Classifier) -> Any:
    """Of a plain chain of Keras layers."""
    import torch

    layers = model.keras_model.layers
    parts = [part for layer in layers for part in _parts(layer, torch)]
    if not any(type(layer).__name__ == "Permute" for layer in layers):
        flatten = next(part for part in parts if isinstance(part, torch.nn.Flatten))
        flatten.register_forward_pre_hook(lambda _, given: given[0].permute(0, 2, 3, 1))
    return _chain(model, parts)


def timm_copy(model: Classifier, address: str) -> Any:
    """timm's own module for an `hf://` address, behind its normalisation."""
    timm, vision = (
        import_torch_library(name, "this case runs timm's model")
        for name in ("timm", "torchvision")
    )
    module = timm.create_model(address.replace("hf://", "hf-hub:"), pretrained=True)
    declared = module.pretrained_cfg
    return _chain(model, [vision.transforms.Normalize(declared["mean"], declared["std"]), module])


def counted_gradients(module: Any) -> list[int]:
    """Returns a list, to which the size of each of the module's backward passes is then added."""
    sizes: list[int] = []

    def count(_: Any, inputs: Any, logits: Any) -> None:
        if logits.requires_grad:
            logits.register_hook(lambda upstream: sizes.append(len(upstream)))

    module.register_forward_hook(count)
    return sizes


def _chain(model: Classifier, parts: list[Any]) -> Any:
    """It takes its channels first, and is checked against the original."""
    import torch

    module = torch.nn.Sequential(*parts)
    images = np.random.default_rng(0).random((4, *model.shape_for((0, 0, 0))), np.float32)
    logits = module.eval().requires_grad_(False)(torch.tensor(images).permute(0, 3, 1, 2))
    if not np.allclose(logits.numpy(), model.logits(images), atol=1e-3):
        raise RunError(f"the PyTorch copy of {model.name} gives other logits")
    return module


def _parts(layer: Any, torch: Any) -> Iterator[Any]:
    """A `Permute` before `Flatten` is left out, as it only brings the channels to the front."""
    kind, weights = type(layer).__name__, layer.get_weights()
    if kind == "ZeroPadding2D":
        yield torch.nn.ZeroPad2d((*layer.padding[1], *layer.padding[0]))
    elif kind == "Flatten":
        yield torch.nn.Flatten()
    elif kind in ("Conv2D", "Dense"):
        kernel = weights[0].transpose(3, 2, 0, 1) if kind == "Conv2D" else weights[0].T
        sizes = kernel.shape[1], kernel.shape[0]
        if kind == "Conv2D":
            part = torch.nn.Conv2d(*sizes, layer.kernel_size, layer.strides)
        else:
            part = torch.nn.Linear(*sizes)
        part.weight.data, part.bias.data = torch.tensor(kernel.copy()), torch.tensor(weights[1])
        yield part
        if layer.activation.__name__ == "relu":
            yield torch.nn.ReLU()


def torch_wrapper(model: Classifier) -> Any:
    """Any model with a gradient, left in TensorFlow. It serves for counts, and not for timings."""
    import tensorflow as tf
    import torch

    shape = tf.TensorSpec([None, *model.shape_for((0, 0, 0))])

    @tf.function(input_signature=[shape, tf.TensorSpec([None, None])], autograph=False)
    def gradient(images: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        return tf.gradients(model.symbolic_logits(images), images, weights)[0]

    class Logits(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, images: Any) -> Any:
            context.images = images.detach().permute(0, 2, 3, 1).contiguous().numpy()
            return torch.tensor(model.logits(context.images), dtype=torch.float32)

        @staticmethod
        def backward(context: Any, weights: Any) -> Any:
            found = gradient(context.images, weights.numpy()).numpy()
            return torch.tensor(found).permute(0, 3, 1, 2).contiguous()

    class Wrapper(torch.nn.Module):
        def forward(self, images: Any) -> Any:
            return Logits.apply(images)

    return Wrapper()
