"""Folds batch normalisation into the convolution before it, which saves a pass over memory."""

from typing import Any

import keras
import numpy as np
from keras import layers


def fold_batch_norm(model: keras.Model) -> keras.Model:
    """A model with the same outputs at inference; `model` itself where it cannot be rewritten."""
    if type(model).__name__ != "Functional" or not any(
        type(layer) is layers.BatchNormalization for layer in model.layers
    ):
        return model
    made_by: dict[int, tuple[Any, Any, Any]] = {}  # holds the output too, so its id stays its own

    def call(layer: Any, *args: Any, **kwargs: Any) -> Any:
        source = made_by.get(id(args[0])) if args else None
        if source and not kwargs.get("training") and _can_fold(source[0], layer):
            return _folded(source[0], layer, source[1])
        output = layer(*args, **kwargs)
        if len(args) == 1:
            made_by[id(output)] = (layer, args[0], output)
        return output

    try:
        return keras.models.clone_model(model, clone_function=lambda x: x, call_function=call)
    except (TypeError, ValueError, NotImplementedError):
        return model


def _can_fold(convolution: Any, norm: Any) -> bool:
    return (
        type(norm) is layers.BatchNormalization
        and type(convolution) in (layers.Conv2D, layers.DepthwiseConv2D)
        and convolution.activation is keras.activations.linear
        and convolution.data_format == "channels_last"
        and norm.axis in (-1, 3)
        and convolution.dtype_policy.name == norm.dtype_policy.name == "float32"
    )


def _folded(convolution: Any, norm: Any, inputs: Any) -> Any:
    def value(variable: Any, absent: float) -> np.ndarray:
        return np.asarray(absent if variable is None else variable.numpy(), np.float64)

    scale = value(norm.gamma, 1) / np.sqrt(value(norm.moving_variance, 1) + norm.epsilon)
    bias = (value(convolution.bias, 0) - value(norm.moving_mean, 0)) * scale + value(norm.beta, 0)
    kernel = value(convolution.kernel, 0)
    is_plain = type(convolution) is layers.Conv2D
    config = convolution.get_config() | {"use_bias": True, "name": norm.name}
    config["kernel_initializer" if is_plain else "depthwise_initializer"] = "zeros"
    folded = type(convolution).from_config(config)
    outputs = folded(inputs)
    folded.set_weights([kernel * (scale if is_plain else scale.reshape(kernel.shape[2:])), bias])
    return outputs
