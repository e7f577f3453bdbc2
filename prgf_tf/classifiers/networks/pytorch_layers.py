"""Builds PyTorch's layers as TensorFlow operations, around the weights of a state dict.

Our ResNet and ViT are made of these layers, which have their channels last. They must give the same
outputs as timm and transformers, so any setting or weight that they do not implement is refused,
and never approximated.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.networks.keras_layers import fold_batch_norm

Layer = Callable[[tf.Tensor], tf.Tensor]

# A state dict does not store the epsilon of batch normalisation. This is PyTorch's default.
_BATCH_NORM_EPSILON = 1e-5
# These keys of a transformers configuration leave an image classifier's outputs as they are.
_IRRELEVANT_SETTINGS = {
    # They describe the file and the task.
    "architectures",
    "model_type",
    "transformers_version",
    "_name_or_path",
    "dtype",
    "torch_dtype",
    "id2label",
    "label2id",
    "num_labels",
    "problem_type",
    "finetuning_task",
    # They matter only in training.
    "initializer_range",
    "hidden_dropout_prob",
    "attention_probs_dropout_prob",
    # They concern other heads and outputs than a classifier's.
    "use_cache",
    "out_features",
    "out_indices",
    "stage_names",
    "encoder_stride",
    "pooler_act",
    "pooler_output_size",
}


class UnsupportedArchitecture(Exception):
    """A configuration or its weights have something that our networks do not implement.

    The message names that thing, as a phrase that the caller puts into a sentence.
    """


def supported_settings(
    config: Mapping[str, Any], defaults: Mapping[str, Any], **choices: Collection[Any]
) -> dict[str, Any]:
    """Returns a transformers configuration with `defaults` filled in.

    Raises `UnsupportedArchitecture` for a relevant key that has no default, for a value of another
    type than its default, and for a value outside the `choices` given for its key.
    """
    unknown_keys = set(config) - set(defaults) - _IRRELEVANT_SETTINGS
    if unknown_keys:
        raise UnsupportedArchitecture(f"the setting `{min(unknown_keys)}`")
    settings = {**defaults, **config}
    for key, default in defaults.items():
        value = settings[key]
        has_other_type = type(value) is not type(default)
        if has_other_type or (key in choices and value not in choices[key]):
            raise UnsupportedArchitecture(f"`{key}` = {value!r}")
    return settings


class ConvNormNames(NamedTuple):
    """Holds the names that a convolution and its batch normalisation have in a state dict."""

    conv: str
    norm: str


class Weights:
    """Hands out the weights of a state dict, and builds layers from them.

    Each weight can be taken once, so that one which no layer takes is noticed. A weight that is
    missing, misshapen or left over raises `UnsupportedArchitecture`.
    """

    def __init__(self, tensors: Mapping[str, np.ndarray]) -> None:
        self._remaining = {
            name: tensor
            for name, tensor in tensors.items()
            if not name.endswith("num_batches_tracked")  # This counter matters only in training.
        }

    def take(self, name: str, *shape: int | None) -> np.ndarray:
        """Removes and returns a weight, which must be floats of this shape. None fits any size."""
        tensor = self.take_unchecked(name)
        if not _has_shape(tensor, shape) or tensor.dtype.kind != "f":
            raise UnsupportedArchitecture(f"{name} as {tensor.dtype} of shape {tensor.shape}")
        return tensor

    def take_unchecked(self, name: str) -> np.ndarray:
        """Removes and returns a weight of any type and shape."""
        tensor = self._remaining.pop(name, None)
        if tensor is None:
            raise UnsupportedArchitecture(f"weights without {name}")
        return tensor

    def put(self, name: str, tensor: np.ndarray) -> None:
        """Adds a weight, such as one that was taken out to be renamed or rescaled."""
        self._remaining[name] = tensor

    def require_all_taken(self) -> None:
        if self._remaining:
            raise UnsupportedArchitecture(f"the weight {min(self._remaining)}")

    def dense(self, name: str, input_width: int, output_width: int | None) -> Layer:
        """Builds the `nn.Linear` of this name."""
        kernel = self.take(f"{name}.weight", output_width, input_width)
        bias = self.take(f"{name}.bias", len(kernel))
        return dense(kernel.T, bias)

    def conv_norm(
        self,
        names: ConvNormNames,
        input_width: int,
        output_width: int,
        kernel_size: int,
        stride: int = 1,
    ) -> Layer:
        """Builds an `nn.Conv2d` and the `nn.BatchNorm2d` after it, as one convolution."""
        kernel_shape = (output_width, input_width, kernel_size, kernel_size)
        folded_kernel, folded_bias = fold_batch_norm(
            self.take(f"{names.conv}.weight", *kernel_shape).transpose(2, 3, 1, 0),
            gamma=self.take(f"{names.norm}.weight", output_width),
            beta=self.take(f"{names.norm}.bias", output_width),
            mean=self.take(f"{names.norm}.running_mean", output_width),
            variance=self.take(f"{names.norm}.running_var", output_width),
            epsilon=_BATCH_NORM_EPSILON,
        )
        kernel = shared_tensor(folded_kernel)
        bias = shared_tensor(folded_bias)
        same_padding_is_even = stride == 1 or kernel_size == 1

        def convolve(x: tf.Tensor) -> tf.Tensor:
            if same_padding_is_even:
                x = tf.nn.conv2d(x, kernel, stride, "SAME")
            else:
                x = tf.nn.conv2d(pad_evenly(x, kernel_size // 2), kernel, stride, "VALID")
            return tf.nn.bias_add(x, bias)

        return convolve

    def layer_norm(self, name: str, width: int, epsilon: float) -> Layer:
        """Builds the `nn.LayerNorm` of this name, which normalises the last axis."""
        gamma = shared_tensor(self.take(f"{name}.weight", width))
        beta = shared_tensor(self.take(f"{name}.bias", width))

        def normalise(x: tf.Tensor) -> tf.Tensor:
            centred = x - tf.reduce_mean(x, -1, keepdims=True)
            variance = tf.reduce_mean(tf.square(centred), -1, keepdims=True)
            # In float32, the last rows of a batch would be rounded differently from the rest.
            scale = tf.math.rsqrt(tf.cast(variance, tf.float64) + epsilon)
            return centred * tf.cast(scale, tf.float32) * gamma + beta

        return normalise


def _has_shape(tensor: np.ndarray, shape: Sequence[int | None]) -> bool:
    if tensor.ndim != len(shape):
        return False
    return all(wanted in (None, size) for wanted, size in zip(shape, tensor.shape, strict=True))


def shared_tensor(values: np.ndarray) -> tf.Tensor:
    """Returns a float32 tensor that a model's graphs share, where each would copy an array."""
    return tf.constant(np.ascontiguousarray(values, np.float32))


def dense(kernel: np.ndarray, bias: np.ndarray) -> Layer:
    """Returns a layer that maps [rows, inputs] to [rows, outputs], as `rows @ kernel + bias`.

    The product is taken as a batch of one matrix. oneDNN's plain product rounds a row by its place
    in the batch, and its fused product is slower.
    """
    batched_kernel = shared_tensor(kernel[None])
    shared_bias = shared_tensor(bias)

    def apply(rows: tf.Tensor) -> tf.Tensor:
        product = tf.matmul(tf.expand_dims(rows, 0), batched_kernel)
        return tf.squeeze(product, 0) + shared_bias

    return apply


def pad_evenly(images: tf.Tensor, padding: int) -> tf.Tensor:
    """Adds `padding` zeros on all four sides, as PyTorch does.

    TensorFlow's "SAME" may pad the sides differently where there is a stride.
    """
    return tf.pad(images, [[0, 0], [padding, padding], [padding, padding], [0, 0]])
