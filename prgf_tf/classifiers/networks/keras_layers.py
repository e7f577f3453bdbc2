"""Applies Keras layers whose weights are already known, as the built-in networks need them.

Each function reads the layer's size from its weights, so a network states only its topology.
"""

from typing import Any

import numpy as np
from keras import layers


def convolve(
    inputs: Any,
    kernel: np.ndarray,
    bias: np.ndarray,
    *,
    stride: int = 1,
    padding: str = "same",
    activation: str | None = "relu",
    depthwise: bool = False,
) -> Any:
    """Applies a new convolution layer with the given weights to a Keras tensor.

    The kernel's shape is [height, width, inputs, outputs], or [height, width, 1, channels] if it is
    depthwise.
    """
    kernel_size = kernel.shape[:2]
    settings = {"strides": stride, "padding": padding, "activation": activation}
    if depthwise:
        layer = layers.DepthwiseConv2D(kernel_size, depthwise_initializer="zeros", **settings)
        kernel = kernel.transpose(0, 1, 3, 2)  # Keras has the channels on the third axis.
    else:
        layer = layers.Conv2D(kernel.shape[3], kernel_size, kernel_initializer="zeros", **settings)
    outputs = layer(inputs)  # A layer has no weights to set before its first call.
    layer.set_weights([kernel, bias])
    return outputs


def dense(inputs: Any, kernel: np.ndarray, bias: np.ndarray, activation: str | None = None) -> Any:
    """Applies a new dense layer with the given weights to a Keras tensor.

    The kernel is flattened to [inputs, outputs], since Slim stores some as convolution kernels.
    """
    layer = layers.Dense(len(bias), activation=activation, kernel_initializer="zeros")
    outputs = layer(inputs)
    layer.set_weights([kernel.reshape(-1, len(bias)), bias])
    return outputs


def fold_batch_norm(
    kernel: np.ndarray,
    gamma: np.ndarray | float,
    beta: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    epsilon: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Merges a convolution without a bias and the batch normalisation after it.

    Returns the kernel and the bias of the one convolution that does both, in float64. The kernel
    has its output channels on the last axis.
    """
    scale = gamma / np.sqrt(variance.astype(np.float64) + epsilon)
    return kernel * scale, beta - mean * scale
