"""How full a GPU's batches are, and of how many sizes. The sizes can be taken on a CPU too."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import keras

from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.engine.options import Inputs
from prgf_tf.workflows.throughput import IMAGE_SIDE, USUAL_IMAGES, BenchmarkRow, measure_methods


def measure_batches(
    reference: Path, most: int | None, max_queries: int, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """CIFAR-10 networks behind a resizing stand in for large ones, which a CPU cannot afford.

    Batches run empty at the end, for as long as the hardest images last. So there are two targets:
    one on which most images fall early, and one on which many stand.
    """
    models, images = reference / "models" / "cifar10", reference / "data" / "cifar10_jpeg"
    device, surrogate = replace(device, as_on_gpu=True), _enlarged(models / "resnet32.keras")
    for name in ("resnet20", "robust_a"):
        target = _enlarged(models / f"{name}.keras")
        inputs = Inputs(target, images, None, most or USUAL_IMAGES, [surrogate])
        for record in measure_methods(inputs, max_queries, device):
            yield {"target": name} | record


def _enlarged(path: Path) -> keras.Model:
    network = keras.models.load_model(path, compile=False)
    resizing = keras.layers.Resizing(*network.input_shape[1:3])
    return keras.Sequential(
        [keras.Input((IMAGE_SIDE, IMAGE_SIDE, 3)), resizing, network], name=path.stem
    )
