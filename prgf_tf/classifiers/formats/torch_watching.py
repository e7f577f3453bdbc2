"""A look at a PyTorch module's first layers, which tell what input it was trained on."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from prgf_tf.classifiers.loading.batch_statistics import gaussian_misfit
from prgf_tf.classifiers.network import FirstLayers


@contextlib.contextmanager
def watch_first_layers(module: Any) -> Iterator[FirstLayers]:
    """Filled in by the first call within the block."""
    seen, given = FirstLayers(), []

    def at_entry(_: Any, inputs: tuple[Any, ...]) -> None:
        given.append(_ends(inputs[0]))

    def at_weights(_: Any, inputs: tuple[Any, ...]) -> None:
        if seen.gets_input_as_given is None and inputs:
            seen.gets_input_as_given = bool(np.allclose(_ends(inputs[0]), given[-1], atol=0.1))

    def at_normalisation(layer: Any, inputs: tuple[Any, ...]) -> None:
        if seen.misfit is None and inputs:
            seen.misfit = _misfit(layer, inputs[0])

    with contextlib.ExitStack() as hooks:
        with contextlib.suppress(RuntimeError):  # TorchScript takes no hooks
            hooks.enter_context(module.register_forward_pre_hook(at_entry))
            for part in module.modules():
                if getattr(getattr(part, "weight", None), "ndim", 0) > 1:
                    hooks.enter_context(part.register_forward_pre_hook(at_weights))
                variance = getattr(part, "running_var", None)
                if variance is not None and (variance != 1).any():  # else it was never trained
                    hooks.enter_context(part.register_forward_pre_hook(at_normalisation))
        yield seen


def _ends(values: Any) -> tuple[float, float]:
    return float(values.min()), float(values.max())


def _misfit(layer: Any, values: Any) -> float:
    """Returns how far the layer's input is from that of its training."""
    channels = values.detach().double().transpose(0, 1).flatten(1)
    mean, variance = channels.mean(1), channels.var(1, correction=0) + layer.eps
    trained = layer.running_var.double() + layer.eps
    statistics = mean, variance, layer.running_mean.double(), trained
    return gaussian_misfit(*(each.cpu().numpy() for each in statistics))
