"""How full a GPU's batches are, and of how many sizes. The sizes can be taken on a CPU too."""

import platform
import time
from collections.abc import Callable, Iterator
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
from prgf_tf.engine.local import LocalExecutor
from prgf_tf.loading.load import load_model
from prgf_tf.runs.attacking import run_job
from prgf_tf.runs.inputs import Inputs
from prgf_tf.runs.job import job_from
from prgf_tf.settings import Settings

_SIDE, _IMAGES = 224, 200
_PACKAGES = "prgf_tf", "tensorflow", "keras", "torch", "onnxruntime", "nvidia-cudnn"


def measure_batches(
    reference: Path, most: int | None, max_queries: int, device: DeviceOptions
) -> Iterator[Record]:
    """CIFAR-10 networks behind a resizing stand in for large ones, which a CPU cannot afford."""
    paths = [reference / "models" / "cifar10" / f"resnet{depth}.keras" for depth in (20, 32)]
    target, surrogate = map(_enlarged, paths)
    inputs = Inputs(target, reference / "data" / "cifar10_jpeg", None, most or _IMAGES, [surrogate])
    device = replace(device, as_on_gpu=True)
    yield from _each_method(inputs, max_queries, device)
    small = replace(inputs, model=paths[0], surrogates=paths[1:])
    yield _measured("prgf_plus", _attack(small, "prgf_plus", max_queries), device) | {"side": 32}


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
    for method in ("square", "prgf_ga", "prgf_plus"):
        yield _measured(method, _attack(inputs, method, max_queries), device)


def _attack(inputs: Inputs, method: str, max_queries: int) -> Callable[..., object]:
    return partial(run_job, job_from(inputs, Settings(method=method, max_queries=max_queries)))


def _measured(name: str, run: Callable[..., object], device: DeviceOptions) -> Record:
    """A batch is as full as its rows that were asked for are, of the largest size."""
    executor, started = LocalExecutor(device), time.perf_counter()
    run(executor=executor)
    seconds, usage = time.perf_counter() - started, executor.usage.values()
    rows = sum(each.rows for each in usage)
    return {
        "attack": name,
        "side": _SIDE,
        "rows": rows,
        "% full": 100 * rows / sum(each.room for each in usage),
        "sizes": len(set().union(*(each.sizes for each in usage))),
        "rows a second": rows / seconds,
    }


def _enlarged(path: Path) -> keras.Model:
    network = keras.models.load_model(path, compile=False)
    resizing = keras.layers.Resizing(*network.input_shape[1:3])
    return keras.Sequential([keras.Input((_SIDE, _SIDE, 3)), resizing, network], name=path.stem)
