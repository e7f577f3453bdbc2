"""Folds each batch normalisation of a Keras model into the convolution before it.

At inference a batch normalisation only scales and shifts each channel, which the convolution's
kernel and bias can do as well. That saves a pass over memory for each layer.
"""

from typing import Any, NamedTuple

import keras
import numpy as np
from keras import layers


class _LayerCall(NamedTuple):
    """One call of a layer on a single argument, while the model is being cloned."""

    layer: Any
    input: Any
    output: Any  # Holding the output keeps its `id` from being used again.


def fold_batch_norm(model: keras.Model) -> keras.Model:
    """Returns a model with the same outputs at inference, or `model` if it cannot be rewritten.

    The given model is not changed. The new one shares all of its layers that were not folded.
    """
    if type(model).__name__ != "Functional":
        return model
    if not any(type(layer) is layers.BatchNormalization for layer in model.layers):
        return model
    call_by_output_id: dict[int, _LayerCall] = {}

    def call_or_fold(layer: Any, *args: Any, **kwargs: Any) -> Any:
        previous = call_by_output_id.get(id(args[0])) if args else None
        if previous and not kwargs.get("training") and _can_fold(previous.layer, layer):
            return _apply_folded(previous.layer, layer, previous.input)
        output = layer(*args, **kwargs)
        if len(args) == 1:
            call_by_output_id[id(output)] = _LayerCall(layer, args[0], output)
        return output

    try:
        return keras.models.clone_model(
            model, clone_function=lambda layer: layer, call_function=call_or_fold
        )
    except (TypeError, ValueError, NotImplementedError):
        return model


def _can_fold(convolution: Any, batch_norm: Any) -> bool:
    """Returns whether the two layers are a linear convolution and a normalisation of its channels.

    The types must match exactly, since a subclass may compute something else.
    """
    return (
        type(batch_norm) is layers.BatchNormalization
        and type(convolution) in (layers.Conv2D, layers.DepthwiseConv2D)
        and convolution.activation is keras.activations.linear
        and convolution.data_format == "channels_last"
        and batch_norm.axis in (-1, 3)
        and convolution.dtype_policy.name == batch_norm.dtype_policy.name == "float32"
    )


def _apply_folded(convolution: Any, batch_norm: Any, inputs: Any) -> Any:
    """Makes one convolution that does the work of both layers, and returns its output."""
    variance = _as_float64(batch_norm.moving_variance, default=1)
    mean = _as_float64(batch_norm.moving_mean, default=0)
    gamma = _as_float64(batch_norm.gamma, default=1)
    beta = _as_float64(batch_norm.beta, default=0)
    scale = gamma / np.sqrt(variance + batch_norm.epsilon)
    bias = (_as_float64(convolution.bias, default=0) - mean) * scale + beta
    kernel = _as_float64(convolution.kernel, default=0)

    # The new layer takes the name of the normalisation, whose output it replaces.
    config = convolution.get_config() | {"use_bias": True, "name": batch_norm.name}
    if type(convolution) is layers.Conv2D:
        config["kernel_initializer"] = "zeros"
    else:
        config["depthwise_initializer"] = "zeros"
        # A depthwise kernel has the shape [height, width, input channels, multiplier].
        scale = scale.reshape(kernel.shape[2:])
    folded = type(convolution).from_config(config)
    outputs = folded(inputs)
    folded.set_weights([kernel * scale, bias])
    return outputs


def _as_float64(variable: Any, default: float) -> np.ndarray:
    """Returns a variable's value, or `default` if the layer was built without that variable."""
    return np.asarray(default if variable is None else variable.numpy(), np.float64)
