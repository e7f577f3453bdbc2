"""How full a GPU's batches are, and of how many sizes. The sizes can be taken on a CPU too."""

import platform
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from importlib import metadata
from pathlib import Path

import keras
import numpy as np

from prgf_tf.audits.planning import plan_audit
from prgf_tf.audits.runner import run_audit
from prgf_tf.benchmarks.audits import RESNET_18, RESNET_50, WHITE_BOX_ALONE, Record
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.gpu_search import installed_card
from prgf_tf.classifiers.placement import describe_place
from prgf_tf.engine.batch_queue import Usage
from prgf_tf.engine.local import LocalExecutor
from prgf_tf.loading.load import load_model
from prgf_tf.runs.attacking import run_job
from prgf_tf.runs.inputs import Inputs
from prgf_tf.runs.job import job_from
from prgf_tf.settings import Settings

_SIDE, _IMAGES, _EPSILON = 224, 200, 4 / 255
_MOST_QUERIES = 200
_PACKAGES = "prgf_tf", "tensorflow", "keras", "torch", "onnxruntime", "nvidia-cudnn"


def measure_batches(
    reference: Path, most: int | None, max_queries: int, device: DeviceOptions
) -> Iterator[Record]:
    """CIFAR-10 networks behind a resizing stand in for large ones, which a CPU cannot afford.

    Batches run empty at the end, for as long as the hardest images last. So there are two targets:
    one on which most images fall early, and one on which many stand.
    """
    models, images = reference / "models" / "cifar10", reference / "data" / "cifar10_jpeg"
    device, surrogate = replace(device, as_on_gpu=True), _enlarged(models / "resnet32.keras")
    for name in ("resnet20", "robust_a"):
        target = _enlarged(models / f"{name}.keras")
        inputs = Inputs(target, images, None, most or _IMAGES, [surrogate])
        for record in _each_method(inputs, max_queries, device):
            yield {"target": name} | record


def measure_device(most: int | None, max_queries: int, device: DeviceOptions) -> Iterator[Record]:
    """Real networks, on the device that there is. It needs no images but smooth random ones."""
    target = load_model(RESNET_18)
    coarse = np.random.default_rng(0).random((most or _IMAGES, 14, 14, 3), np.float32)
    images = np.asarray(keras.ops.image.resize(coarse, (_SIDE, _SIDE))).clip(0, 1)
    inputs = Inputs(target, images, None, len(images), [RESNET_50], checks=False)
    for record in _each_method(inputs, max_queries, device):
        yield record | {"runs": describe_place(target)}


def describe_machine() -> Iterator[Record]:
    name, fault = installed_card()
    yield {"what": "card", "version": name or fault or "none"}
    yield {"what": "system", "version": f"{platform.platform()}, {platform.python_version()}"}
    found = {(each.name, each.version) for each in metadata.distributions()}
    for package, version in sorted(found):
        if package.startswith(_PACKAGES):
            yield {"what": package, "version": version}


def _each_method(inputs: Inputs, max_queries: int, device: DeviceOptions) -> Iterator[Record]:
    plan = plan_audit(replace(inputs, surrogates=()), WHITE_BOX_ALONE)
    yield _measured("white-box", partial(run_audit, plan), device)
    max_queries = min(max_queries, _MOST_QUERIES)
    for method in ("square", "prgf_ga", "prgf_plus"):
        yield _measured(method, _attack(inputs, method, max_queries), device)


def _attack(inputs: Inputs, method: str, max_queries: int) -> Callable[..., object]:
    return partial(
        run_job,
        job_from(
            inputs, Settings(method=method, norm="linf", epsilon=_EPSILON, max_queries=max_queries)
        ),
    )


def _measured(name: str, run: Callable[..., object], device: DeviceOptions) -> Record:
    """The rows asked for, of the largest batch: of the target's gradients, or else its scores."""
    executor, started = LocalExecutor(device), time.perf_counter()
    run(executor=executor)
    seconds, usage = time.perf_counter() - started, executor.usage
    of_gradients = [usage[kind] for kind in ("Differentiate", "Ascend") if kind in usage]
    return {
        "attack": name,
        "% full": _percent_full(of_gradients or [usage["Score"]]),
        "with all other batches": _percent_full(usage.values()),
        "sizes": len(set().union(*(each.sizes for each in usage.values()))),
        "rows a second": sum(each.rows for each in usage.values()) / seconds,
    }


def _percent_full(usage: Collection[Usage]) -> float:
    return 100 * sum(each.rows for each in usage) / sum(each.room for each in usage)


def _enlarged(path: Path) -> keras.Model:
    network = keras.models.load_model(path, compile=False)
    resizing = keras.layers.Resizing(*network.input_shape[1:3])
    return keras.Sequential([keras.Input((_SIDE, _SIDE, 3)), resizing, network], name=path.stem)
