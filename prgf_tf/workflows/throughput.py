"""Measures how well the attacks use this machine's processor or GPU."""

import platform
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from importlib import metadata
from typing import Any

import keras
import numpy as np

from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.gpu_search import installed_card
from prgf_tf.classifiers.loading.load import load_model
from prgf_tf.classifiers.placement import describe_place
from prgf_tf.engine.batch_queue import Usage
from prgf_tf.engine.job import plan_job
from prgf_tf.engine.local import LocalExecutor
from prgf_tf.engine.options import Inputs
from prgf_tf.engine.settings import Settings
from prgf_tf.workflows.attacking import run_job
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.auditing.planning import plan_audits
from prgf_tf.workflows.auditing.workflow import run_plans

Record = dict[str, Any]

IMAGE_SIDE, USUAL_IMAGES = 224, 200
_TARGET, _SURROGATE = "hf://timm/resnet18.a1_in1k", "hf://timm/resnet50.a1_in1k"
_EPSILON, _MOST_QUERIES = 4 / 255, 200
_PACKAGES = "prgf_tf", "tensorflow", "keras", "torch", "onnxruntime", "nvidia-cudnn"


def describe_machine() -> Iterator[Record]:
    """Yields the graphics card, the system, and the versions of the packages that matter."""
    name, fault = installed_card()
    yield {"what": "card", "version": name or fault or "none"}
    yield {"what": "system", "version": f"{platform.platform()}, {platform.python_version()}"}
    found = {(each.name, each.version) for each in metadata.distributions()}
    for package, version in sorted(found):
        if package.startswith(_PACKAGES):
            yield {"what": package, "version": version}


def measure_device(count: int | None, max_queries: int, device: DeviceOptions) -> Iterator[Record]:
    """Attacks ResNet-18 on smooth random images, and yields each method's throughput."""
    target = load_model(_TARGET)
    coarse = np.random.default_rng(0).random((count or USUAL_IMAGES, 14, 14, 3), np.float32)
    images = np.asarray(keras.ops.image.resize(coarse, (IMAGE_SIDE, IMAGE_SIDE))).clip(0, 1)
    inputs = Inputs(target, images, None, len(images), [_SURROGATE], checks=False)
    for record in measure_methods(inputs, max_queries, device):
        yield record | {"runs": describe_place(target)}


def measure_methods(inputs: Inputs, max_queries: int, device: DeviceOptions) -> Iterator[Record]:
    """Yields the throughput of the white-box attack, and of three attacks by queries."""
    plans = plan_audits(replace(inputs, surrogates=()), [AuditOptions(black_box=False)])
    yield _measure("white-box", partial(run_plans, plans), device)
    max_queries = min(max_queries, _MOST_QUERIES)
    for method in ("square", "prgf_ga", "prgf_plus"):
        settings = Settings(method=method, norm="linf", epsilon=_EPSILON, max_queries=max_queries)
        yield _measure(method, partial(run_job, plan_job(inputs, settings)), device)


def _measure(name: str, run: Callable[..., object], device: DeviceOptions) -> Record:
    """Runs an attack. "% full" is of the target's gradient batches, or else its score batches."""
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
