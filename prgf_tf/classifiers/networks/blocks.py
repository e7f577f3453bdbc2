"""Layers built around weights that are already known."""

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
    shared = {"strides": stride, "padding": padding, "activation": activation}
    if depthwise:
        layer = layers.DepthwiseConv2D(kernel.shape[:2], depthwise_initializer="zeros", **shared)
        kernel = kernel.transpose(0, 1, 3, 2)
    else:
        layer = layers.Conv2D(
            kernel.shape[3], kernel.shape[:2], kernel_initializer="zeros", **shared
        )
    outputs = layer(inputs)
    layer.set_weights([kernel, bias])
    return outputs


def dense(inputs: Any, kernel: np.ndarray, bias: np.ndarray, activation: str | None = None) -> Any:
    layer = layers.Dense(len(bias), activation=activation, kernel_initializer="zeros")
    outputs = layer(inputs)
    layer.set_weights([kernel.reshape(-1, len(bias)), bias])
    return outputs


def with_batch_norm(
    kernel: np.ndarray,
    gamma: np.ndarray | float,
    beta: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    epsilon: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The kernel and bias of one convolution that also does the batch normalisation after it."""
    scale = gamma / np.sqrt(variance.astype(np.float64) + epsilon)
    return kernel * scale, beta - mean * scale
