"""Measures how full the batches for a GPU are, and how many different sizes they have.

The case needs no GPU, since the engine can take a GPU's batch sizes on a CPU too.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import keras

from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.engine.options import Inputs
from prgf_tf.workflows.throughput import IMAGE_SIDE, USUAL_IMAGES, BenchmarkRow, measure_methods

# Batches run empty at the end of a run, for as long as the hardest images last. So there are two
# targets: one that is fooled early on most images, and one that is robust on many.
_TARGETS = ("resnet20", "robust_a")


def measure_batches(
    reference: Path, number_images: int | None, max_queries: int, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Runs the attacks of `prgf benchmark` with a GPU's batch sizes, on CIFAR-10 images.

    CIFAR-10 networks that take large images stand in for large networks, which a CPU cannot afford.

    Columns:
        target, attack: What the row is of.
        % full: The share of the room in the target's batches that was used.
        with all other batches: The same share over all batches, the surrogate's too.
        sizes: The number of different batch sizes, for each of which XLA would compile.
        rows a second: The images that all models together have evaluated in a second.
    """
    models = reference / "models" / "cifar10"
    images = reference / "data" / "cifar10_jpeg"
    count = number_images or USUAL_IMAGES
    device = replace(device, as_on_gpu=True)
    surrogate = _load_for_large_images(models / "resnet32.keras")
    for name in _TARGETS:
        target = _load_for_large_images(models / f"{name}.keras")
        inputs = Inputs(target, images, number_images=count, surrogates=[surrogate])
        for row in measure_methods(inputs, max_queries, device):
            yield {"target": name} | row


def _load_for_large_images(path: Path) -> keras.Model:
    """Returns a model that takes large images, and shrinks them for the network in that file."""
    network = keras.models.load_model(path, compile=False)
    height, width = network.input_shape[1:3]
    shrink = keras.layers.Resizing(height, width)
    layers = [keras.Input((IMAGE_SIDE, IMAGE_SIDE, 3)), shrink, network]
    return keras.Sequential(layers, name=path.stem)
