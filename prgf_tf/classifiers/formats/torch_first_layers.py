"""Observes a PyTorch module's first layers, which show what input it was trained on.

The checks of a model's normalisation use two observations: whether the module normalises its input
itself, and how well a batch fits the statistics of its first batch normalisation.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from prgf_tf.classifiers.network import FirstLayers
from prgf_tf.classifiers.preprocessing import gaussian_misfit

# The input counts as unchanged if its lowest and highest value have moved by no more than this on
# the way to the first layer with weights.
_UNCHANGED_RANGE_TOLERANCE = 0.1


@contextlib.contextmanager
def watch_first_layers(module: Any) -> Iterator[FirstLayers]:
    """Yields an empty record, which the first call of the module within the block fills in."""
    observed = FirstLayers()
    input_ranges = []

    def before_module(_: Any, inputs: tuple[Any, ...]) -> None:
        input_ranges.append(_value_range(inputs[0]))

    def before_layer_with_weights(_: Any, inputs: tuple[Any, ...]) -> None:
        if observed.gets_input_as_given is None and inputs:
            observed.gets_input_as_given = bool(
                np.allclose(
                    _value_range(inputs[0]), input_ranges[-1], atol=_UNCHANGED_RANGE_TOLERANCE
                )
            )

    def before_batch_norm(layer: Any, inputs: tuple[Any, ...]) -> None:
        if observed.misfit is None and inputs:
            observed.misfit = _batch_norm_misfit(layer, inputs[0])

    with contextlib.ExitStack() as hooks:
        with contextlib.suppress(RuntimeError):  # TorchScript modules take no hooks.
            hooks.enter_context(module.register_forward_pre_hook(before_module))
            for layer in module.modules():
                if _has_weight_matrix(layer):
                    hooks.enter_context(layer.register_forward_pre_hook(before_layer_with_weights))
                if _is_trained_batch_norm(layer):
                    hooks.enter_context(layer.register_forward_pre_hook(before_batch_norm))
        yield observed


def _has_weight_matrix(layer: Any) -> bool:
    """Returns whether the layer has a kernel or a matrix, as convolutions and dense layers do."""
    weight = getattr(layer, "weight", None)
    return getattr(weight, "ndim", 0) > 1


def _is_trained_batch_norm(layer: Any) -> bool:
    """Returns whether the layer has a running variance that has left its initial value of 1."""
    variance = getattr(layer, "running_var", None)
    return variance is not None and bool((variance != 1).any())


def _value_range(values: Any) -> tuple[float, float]:
    return float(values.min()), float(values.max())


def _batch_norm_misfit(layer: Any, values: Any) -> float:
    """Returns how far an input of shape [batch, channels, ...] is from those of training."""
    by_channel = values.detach().double().transpose(0, 1).flatten(1)
    mean = by_channel.mean(1)
    variance = by_channel.var(1, correction=0) + layer.eps
    trained_mean = layer.running_mean.double()
    trained_variance = layer.running_var.double() + layer.eps
    statistics = (mean, variance, trained_mean, trained_variance)
    return gaussian_misfit(*(tensor.cpu().numpy() for tensor in statistics))
