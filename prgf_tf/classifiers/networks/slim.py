"""Builds TF-Slim's VGG-16, ResNet-v1-50 and Inception-v4 in Keras, from Slim's checkpoints.

The PRGF paper attacks these networks. The code states only their topology, and takes the widths and
kernel sizes from the checkpoint. Each model maps preprocessed images to logits.
"""

from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import layers

from prgf_tf.classifiers.networks.keras_layers import convolve, dense, fold_batch_norm
from prgf_tf.core.errors import InputError, brief

# A checkpoint does not store the epsilon of batch normalisation, so these are Slim's settings.
_RESNET_BATCH_NORM_EPSILON = 1e-5
_INCEPTION_BATCH_NORM_EPSILON = 1e-3


class SlimCheckpoint:
    """Reads the variables under one scope of a TensorFlow checkpoint, in the V1 or V2 format."""

    def __init__(self, path: str, scope: str) -> None:
        self._path = path
        self._scope = scope
        try:
            self._reader = tf.train.load_checkpoint(path)
        except Exception as error:
            raise InputError(f"{path} is not a TensorFlow checkpoint: {brief(error)}") from error

    def __getitem__(self, name: str) -> np.ndarray:
        try:
            return self._reader.get_tensor(f"{self._scope}/{name}")
        except Exception as error:
            raise InputError(
                f"{self._path} has no readable {self._scope}/{name}; "
                "it is damaged, or holds another network"
            ) from error

    def kernel_and_bias(self, layer: str) -> tuple[np.ndarray, np.ndarray]:
        """Returns the weights of a layer that has no batch normalisation."""
        return self[f"{layer}/weights"], self[f"{layer}/biases"]

    def folded_kernel_and_bias(
        self, layer: str, epsilon: float, has_gamma: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the weights of a convolution with its batch normalisation folded in."""
        beta = self[f"{layer}/BatchNorm/beta"]
        mean = self[f"{layer}/BatchNorm/moving_mean"]
        variance = self[f"{layer}/BatchNorm/moving_variance"]
        gamma = self[f"{layer}/BatchNorm/gamma"] if has_gamma else 1.0
        return fold_batch_norm(self[f"{layer}/weights"], gamma, beta, mean, variance, epsilon)


def vgg_16(path: str) -> keras.Model:
    """Builds VGG-16 from the checkpoint at `path`."""
    checkpoint = SlimCheckpoint(path, "vgg_16")
    images = keras.Input((224, 224, 3))
    x = images
    for block, depth in enumerate((2, 2, 3, 3, 3), start=1):
        for index in range(1, depth + 1):
            x = convolve(x, *checkpoint.kernel_and_bias(f"conv{block}/conv{block}_{index}"))
        x = layers.MaxPooling2D(2)(x)
    x = layers.Flatten()(x)
    x = dense(x, *checkpoint.kernel_and_bias("fc6"), activation="relu")
    x = dense(x, *checkpoint.kernel_and_bias("fc7"), activation="relu")
    logits = dense(x, *checkpoint.kernel_and_bias("fc8"))
    return keras.Model(images, logits)


def resnet_v1_50(path: str) -> keras.Model:
    """Builds ResNet-v1-50 from the checkpoint at `path`.

    Unlike Keras's ResNet50, it has its strides in the 3x3 convolution of a block's last unit.
    """
    checkpoint = SlimCheckpoint(path, "resnet_v1_50")
    images = keras.Input((224, 224, 3))
    x = _resnet_conv(images, checkpoint, "conv1", stride=2)
    x = layers.MaxPooling2D(3, strides=2, padding="same")(x)
    depths = (3, 4, 6, 3)
    for block, depth in enumerate(depths, start=1):
        for unit in range(1, depth + 1):
            scope = f"block{block}/unit_{unit}/bottleneck_v1"
            stride = 2 if unit == depth and block < len(depths) else 1
            x = _resnet_unit(x, checkpoint, scope, stride, changes_width=unit == 1)
    features = layers.GlobalAveragePooling2D()(x)
    logits = dense(features, *checkpoint.kernel_and_bias("logits"))
    return keras.Model(images, logits)


def _resnet_unit(
    x: Any, checkpoint: SlimCheckpoint, scope: str, stride: int, changes_width: bool
) -> Any:
    """Applies one residual bottleneck."""
    if changes_width:
        shortcut = _resnet_conv(x, checkpoint, f"{scope}/shortcut", activation=None)
    elif stride > 1:
        shortcut = layers.MaxPooling2D(1, strides=stride)(x)  # This only subsamples.
    else:
        shortcut = x
    branch = _resnet_conv(x, checkpoint, f"{scope}/conv1")
    branch = _resnet_conv(branch, checkpoint, f"{scope}/conv2", stride)
    branch = _resnet_conv(branch, checkpoint, f"{scope}/conv3", activation=None)
    return layers.ReLU()(layers.add([shortcut, branch]))


def _resnet_conv(
    x: Any, checkpoint: SlimCheckpoint, name: str, stride: int = 1, activation: str | None = "relu"
) -> Any:
    """Applies a convolution with its batch normalisation."""
    kernel, bias = checkpoint.folded_kernel_and_bias(
        name, _RESNET_BATCH_NORM_EPSILON, has_gamma=True
    )
    if stride == 1:
        return convolve(x, kernel, bias, activation=activation)
    # Slim pads all sides alike, which "same" does not where there is a stride.
    x = layers.ZeroPadding2D(len(kernel) // 2)(x)
    return convolve(x, kernel, bias, stride=stride, padding="valid", activation=activation)


# Inception-v4 is a chain of blocks. A block is a list of parallel branches, whose outputs are
# concatenated. A branch is a string of steps:
#
#   NAME        the convolution Conv2d_NAME of the checkpoint, padded to keep the resolution
#   NAME/S      that convolution with the stride S, and without padding
#   NAME+NAME   two convolutions of the same input, concatenated
#   max         a 3x3 maximum pool that halves the resolution
#   average     a 3x3 average pool that keeps the resolution
_INCEPTION_STEM = "1a_3x3/2 2a_3x3/1 2b_3x3"
_INCEPTION_A = [
    "0a_1x1",
    "0a_1x1 0b_3x3",
    "0a_1x1 0b_3x3 0c_3x3",
    "average 0b_1x1",
]
_INCEPTION_B = [
    "0a_1x1",
    "0a_1x1 0b_1x7 0c_7x1",
    "0a_1x1 0b_7x1 0c_1x7 0d_7x1 0e_1x7",
    "average 0b_1x1",
]
_INCEPTION_C = [
    "0a_1x1",
    "0a_1x1 0b_1x3+0c_3x1",
    "0a_1x1 0b_3x1 0c_1x3 0d_1x3+0e_3x1",
    "average 0b_1x1",
]
_INCEPTION_BLOCKS = {
    "Mixed_3a": ["max", "0a_3x3/2"],
    "Mixed_4a": ["0a_1x1 1a_3x3/1", "0a_1x1 0b_1x7 0c_7x1 1a_3x3/1"],
    "Mixed_5a": ["1a_3x3/2", "max"],
    **{f"Mixed_5{letter}": _INCEPTION_A for letter in "bcde"},
    "Mixed_6a": ["1a_3x3/2", "0a_1x1 0b_3x3 1a_3x3/2", "max"],
    **{f"Mixed_6{letter}": _INCEPTION_B for letter in "bcdefgh"},
    "Mixed_7a": ["0a_1x1 1a_3x3/2", "0a_1x1 0b_1x7 0c_7x1 1a_3x3/2", "max"],
    **{f"Mixed_7{letter}": _INCEPTION_C for letter in "bcd"},
}


def inception_v4(path: str) -> keras.Model:
    """Builds Inception-v4 from the checkpoint at `path`."""
    checkpoint = SlimCheckpoint(path, "InceptionV4")
    images = keras.Input((299, 299, 3))
    x = _inception_branch(images, checkpoint, "", _INCEPTION_STEM)
    for block, branches in _INCEPTION_BLOCKS.items():
        outputs = [
            _inception_branch(x, checkpoint, f"{block}/Branch_{index}/", steps)
            for index, steps in enumerate(branches)
        ]
        x = layers.concatenate(outputs)
    features = layers.GlobalAveragePooling2D()(x)
    logits = dense(features, *checkpoint.kernel_and_bias("Logits/Logits"))
    return keras.Model(images, logits)


def _inception_branch(x: Any, checkpoint: SlimCheckpoint, prefix: str, steps: str) -> Any:
    """Applies a string of steps. In the checkpoint, their names begin with `prefix`."""
    for step in steps.split():
        if step == "max":
            x = layers.MaxPooling2D(3, strides=2)(x)
        elif step == "average":
            x = layers.AveragePooling2D(3, strides=1, padding="same")(x)
        elif "+" in step:
            outputs = [_inception_branch(x, checkpoint, prefix, each) for each in step.split("+")]
            x = layers.concatenate(outputs)
        else:
            name, _, stride = step.partition("/")
            kernel, bias = checkpoint.folded_kernel_and_bias(
                f"{prefix}Conv2d_{name}", _INCEPTION_BATCH_NORM_EPSILON, has_gamma=False
            )
            if stride:
                x = convolve(x, kernel, bias, stride=int(stride), padding="valid")
            else:
                x = convolve(x, kernel, bias)
    return x
