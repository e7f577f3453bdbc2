"""Defines the four CIFAR-10 architectures of the PRGF paper, untrained, as Keras models.

They are ResNet-50, DenseNet-121, SENet-18 and WRN-34-10. Each takes 32x32 RGB images in [0, 1], and
returns ten logits.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import keras
from keras import layers

# These are the statistics of CIFAR-10's training images, for red, green and blue.
_CHANNEL_MEANS = (0.4914, 0.4822, 0.4465)
_CHANNEL_DEVIATIONS = (0.2470, 0.2435, 0.2616)

# Batch normalisation has PyTorch's defaults, and not those of Keras.
_BATCH_NORM_MOMENTUM = 0.9
_BATCH_NORM_EPSILON = 1e-5
# A bottleneck block's output is this many times as wide as its inner convolutions.
_BOTTLENECK_EXPANSION = 4
# The hidden layer of a squeeze-and-excitation gate is this many times narrower than its block.
_SQUEEZE_REDUCTION = 16
# Each layer of DenseNet-121 adds this many channels.
_GROWTH_RATE = 32

# A residual block takes a Keras tensor, a width and a stride, and returns a Keras tensor.
_ResidualBlock = Callable[[Any, int, int], Any]


def build(name: str) -> keras.Model:
    """Returns a new model for "resnet-50", "densenet-121", "senet-18" or "wrn-34-10"."""
    images = keras.Input((32, 32, 3))
    variances = [deviation**2 for deviation in _CHANNEL_DEVIATIONS]
    x = layers.Normalization(mean=_CHANNEL_MEANS, variance=variances)(images)
    backbone = _BACKBONES[name]
    features = layers.GlobalAveragePooling2D()(backbone(x))
    logits = layers.Dense(10)(features)
    return keras.Model(images, logits, name=name.replace("-", "_"))


# Each backbone maps normalised images to their last feature maps.


def _resnet_50(x: Any) -> Any:
    x = _norm_relu(_conv(x, 64, kernel_size=3))
    return _residual_stages(x, _bottleneck_block, widths=[64, 128, 256, 512], depths=[3, 4, 6, 3])


def _densenet_121(x: Any) -> Any:
    x = _conv(x, 2 * _GROWTH_RATE, kernel_size=3)
    for stage, depth in enumerate((6, 12, 24, 16)):
        if stage > 0:  # A transition halves the channels and the resolution.
            x = _conv(_norm_relu(x), x.shape[-1] // 2, kernel_size=1)
            x = layers.AveragePooling2D(2)(x)
        for _ in range(depth):
            hidden = _conv(_norm_relu(x), 4 * _GROWTH_RATE, kernel_size=1)
            new_channels = _conv(_norm_relu(hidden), _GROWTH_RATE, kernel_size=3)
            x = layers.concatenate([x, new_channels])
    return _norm_relu(x)


def _senet_18(x: Any) -> Any:
    x = _norm_relu(_conv(x, 64, kernel_size=3))
    block = partial(_preactivation_block, squeeze_and_excite=True)
    return _residual_stages(x, block, widths=[64, 128, 256, 512], depths=[2, 2, 2, 2])


def _wrn_34_10(x: Any) -> Any:
    x = _conv(x, 16, kernel_size=3)
    x = _residual_stages(x, _preactivation_block, widths=[160, 320, 640], depths=[5, 5, 5])
    return _norm_relu(x)


_BACKBONES = {
    "resnet-50": _resnet_50,
    "densenet-121": _densenet_121,
    "senet-18": _senet_18,
    "wrn-34-10": _wrn_34_10,
}


def _residual_stages(x: Any, block: _ResidualBlock, widths: list[int], depths: list[int]) -> Any:
    """Applies stages of blocks. Each stage but the first begins by halving the resolution."""
    for stage, (width, depth) in enumerate(zip(widths, depths, strict=True)):
        for index in range(depth):
            stride = 2 if stage > 0 and index == 0 else 1
            x = block(x, width, stride)
    return x


def _bottleneck_block(x: Any, width: int, stride: int) -> Any:
    """Applies ResNet-50's block. `width` is that of its inner convolutions."""
    output_width = _BOTTLENECK_EXPANSION * width
    branch = _norm_relu(_conv(x, width, kernel_size=1))
    branch = _norm_relu(_conv(branch, width, kernel_size=3, stride=stride))
    branch = _norm(_conv(branch, output_width, kernel_size=1))
    shortcut = x
    if x.shape != branch.shape:
        shortcut = _norm(_conv(x, output_width, kernel_size=1, stride=stride))
    return layers.ReLU()(layers.add([shortcut, branch]))


def _preactivation_block(x: Any, width: int, stride: int, squeeze_and_excite: bool = False) -> Any:
    """Applies a block of two 3x3 convolutions, each with its normalisation and ReLU before it."""
    activated = _norm_relu(x)
    branch = _conv(activated, width, kernel_size=3, stride=stride)
    branch = _conv(_norm_relu(branch), width, kernel_size=3)
    if squeeze_and_excite:
        channel_means = layers.GlobalAveragePooling2D(keepdims=True)(branch)
        hidden = layers.Dense(width // _SQUEEZE_REDUCTION, activation="relu")(channel_means)
        gates = layers.Dense(width, activation="sigmoid")(hidden)
        branch = layers.multiply([branch, gates])
    shortcut = x
    if x.shape != branch.shape:
        shortcut = _conv(activated, width, kernel_size=1, stride=stride)
    return layers.add([shortcut, branch])


def _conv(x: Any, width: int, kernel_size: int, stride: int = 1) -> Any:
    layer = layers.Conv2D(
        width, kernel_size, stride, padding="same", use_bias=False, kernel_initializer="he_normal"
    )
    return layer(x)


def _norm(x: Any) -> Any:
    return layers.BatchNormalization(momentum=_BATCH_NORM_MOMENTUM, epsilon=_BATCH_NORM_EPSILON)(x)


def _norm_relu(x: Any) -> Any:
    return layers.ReLU()(_norm(x))
