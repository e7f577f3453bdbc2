"""PyTorch's layers as TensorFlow operations, channels last, around a state dict's weights."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.networks.blocks import with_batch_norm

Layer = Callable[[tf.Tensor], tf.Tensor]
_BATCH_NORM_EPSILON = 1e-5
# Keys of a transformers configuration that leave an image classifier's answers as they are.
_INCIDENTAL = {
    *("architectures", "model_type", "transformers_version", "_name_or_path", "dtype"),
    *("torch_dtype", "id2label", "label2id", "num_labels", "problem_type", "finetuning_task"),
    *("initializer_range", "hidden_dropout_prob", "attention_probs_dropout_prob", "use_cache"),
    *("out_features", "out_indices", "stage_names", "encoder_stride", "pooler_act"),
    "pooler_output_size",
}


class NotKnown(Exception):
    """Something in a configuration or its weights that these networks do not implement."""


def known_settings(
    config: Mapping[str, Any], defaults: Mapping[str, Any], **choices: Collection[Any]
) -> dict[str, Any]:
    """A transformers `config` over `defaults`, if it has nothing else and only these choices."""
    if unknown := set(config) - set(defaults) - _INCIDENTAL:
        raise NotKnown(f"the setting `{min(unknown)}`")
    settings = {**defaults, **config}
    for key, usual in defaults.items():
        value = settings[key]
        if type(value) is not type(usual) or value not in choices.get(key, [value]):
            raise NotKnown(f"`{key}` = {value!r}")
    return settings


class Weights:
    """Hands each weight out once, so that one which no layer takes is noticed."""

    def __init__(self, tensors: Mapping[str, np.ndarray]) -> None:
        self._left = {n: t for n, t in tensors.items() if not n.endswith("num_batches_tracked")}

    def take(self, name: str, *shape: int | None) -> np.ndarray:
        tensor = self.take_any(name)
        sizes = zip(shape, tensor.shape, strict=False)
        fits = tensor.ndim == len(shape) and all(wanted in (None, size) for wanted, size in sizes)
        if not fits or tensor.dtype.kind != "f":
            raise NotKnown(f"{name} as {tensor.dtype} of shape {tensor.shape}")
        return tensor

    def take_any(self, name: str) -> np.ndarray:
        if (tensor := self._left.pop(name, None)) is None:
            raise NotKnown(f"weights without {name}")
        return tensor

    def put(self, name: str, tensor: np.ndarray) -> None:
        self._left[name] = tensor

    def require_all_taken(self) -> None:
        if self._left:
            raise NotKnown(f"the weight {min(self._left)}")

    def dense(self, name: str, inputs: int, outputs: int | None) -> Layer:
        kernel = self.take(f"{name}.weight", outputs, inputs)
        return dense(kernel.T, self.take(f"{name}.bias", len(kernel)))

    def normalised_convolution(
        self, names: tuple[str, str], inputs: int, outputs: int, side: int, stride: int = 1
    ) -> Layer:
        """A convolution and the batch normalisation after it, by their `names`, in one."""
        kernel = self.take(f"{names[0]}.weight", outputs, inputs, side, side).transpose(2, 3, 1, 0)
        keys = "weight", "bias", "running_mean", "running_var"
        gamma, beta, mean, variance = (self.take(f"{names[1]}.{key}", outputs) for key in keys)
        folded = with_batch_norm(kernel, gamma, beta, mean, variance, _BATCH_NORM_EPSILON)
        filters, bias = map(held, folded)

        def convolve(x: tf.Tensor) -> tf.Tensor:
            if stride == 1 or side == 1:
                return tf.nn.bias_add(tf.nn.conv2d(x, filters, stride, "SAME"), bias)
            return tf.nn.bias_add(
                tf.nn.conv2d(padded(x, side // 2), filters, stride, "VALID"), bias
            )

        return convolve

    def layer_norm(self, name: str, width: int, epsilon: float) -> Layer:
        gamma, beta = (held(self.take(f"{name}.{key}", width)) for key in ("weight", "bias"))

        def normalise(x: tf.Tensor) -> tf.Tensor:
            centred = x - tf.reduce_mean(x, -1, keepdims=True)
            variance = tf.reduce_mean(tf.square(centred), -1, keepdims=True)
            # In float32, the last rows of a batch would get other last bits than the rest.
            scale = tf.math.rsqrt(tf.cast(variance, tf.float64) + epsilon)
            return centred * tf.cast(scale, tf.float32) * gamma + beta

        return normalise


def held(values: np.ndarray) -> tf.Tensor:
    """A tensor that all graphs on a model share, where each would copy an array."""
    return tf.constant(np.ascontiguousarray(values, np.float32))


def dense(kernel: np.ndarray, bias: np.ndarray) -> Layer:
    """For a matrix of rows, as a batch of one matrix.

    oneDNN's plain product rounds a row by its place, and its fused one is a third slower.
    """
    matrix, offsets = held(kernel[None]), held(bias)
    return lambda rows: tf.squeeze(tf.matmul(tf.expand_dims(rows, 0), matrix), 0) + offsets


def padded(images: tf.Tensor, margin: int) -> tf.Tensor:
    """On all sides alike, which TensorFlow's SAME is not where there is a stride."""
    return tf.pad(images, [[0, 0], [margin, margin], [margin, margin], [0, 0]])
