"""Measures how well the attacks use this machine's processor or GPU, for `prgf benchmark`.

It runs a few attacks, and reports how full their batches were and how many rows a second the models
evaluated. The images are made up, since only the speed matters.
"""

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
from prgf_tf.classifiers.gpu_detection import installed_gpu
from prgf_tf.classifiers.loading.load import load_model
from prgf_tf.classifiers.placement import describe_place
from prgf_tf.core.requests import Ascend
from prgf_tf.engine.batch_queue import BatchUsage
from prgf_tf.engine.counted_target import TargetGradientCall, TargetLogitsCall
from prgf_tf.engine.executor import LocalExecutor
from prgf_tf.engine.job import plan_job
from prgf_tf.engine.options import Inputs
from prgf_tf.engine.settings import Settings
from prgf_tf.workflows.attacking import run_job
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.auditing.planning import plan_audits
from prgf_tf.workflows.auditing.workflow import run_plans

BenchmarkRow = dict[str, Any]  # one row of a printed table, by the headings of its columns

_TARGET = "hf://timm/resnet18.a1_in1k"
_SURROGATE = "hf://timm/resnet50.a1_in1k"
_BLACK_BOX_METHODS = ("square", "prgf_ga", "prgf_plus")

IMAGE_SIDE = 224  # what both models take
USUAL_IMAGES = 200  # more images keep the batches fuller, and take longer
_NOISE_SIDE = 14  # noise of this size is enlarged, so that the images are smooth
_EPSILON = 4 / 255  # in ℓ∞
_MOST_QUERIES = 200  # an image, which keeps the benchmark short whatever the budget

# The version of every installed package whose name starts with one of these is reported.
_PACKAGE_PREFIXES = ("prgf_tf", "tensorflow", "keras", "torch", "onnxruntime", "nvidia-cudnn")


def describe_machine() -> Iterator[BenchmarkRow]:
    """Yields rows for the graphics card, the system, and the packages that affect the speed."""
    card_name, card_fault = installed_gpu()
    yield {"what": "card", "version": card_name or card_fault or "none"}
    yield {"what": "system", "version": f"{platform.platform()}, {platform.python_version()}"}
    installed = {(each.name, each.version) for each in metadata.distributions()}
    for package, version in sorted(installed):
        if package.startswith(_PACKAGE_PREFIXES):
            yield {"what": package, "version": version}


def measure_device(
    count: int | None, max_queries: int, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Attacks ResNet-18 on `count` smooth random images, and yields a row for each attack."""
    target = load_model(_TARGET)
    noise_shape = (count or USUAL_IMAGES, _NOISE_SIDE, _NOISE_SIDE, 3)
    noise = np.random.default_rng(0).random(noise_shape, np.float32)
    images = np.asarray(keras.ops.image.resize(noise, (IMAGE_SIDE, IMAGE_SIDE))).clip(0, 1)
    inputs = Inputs(
        model=target,
        images=images,
        number_images=len(images),
        surrogates=[_SURROGATE],
        checks=False,
    )
    for row in measure_methods(inputs, max_queries, device):
        yield row | {"runs": describe_place(target)}


def measure_methods(
    inputs: Inputs, max_queries: int, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Yields a row for an audit's white-box attack, and one for each of some black-box attacks."""
    plans = plan_audits(replace(inputs, surrogates=()), [AuditOptions(black_box=False)])
    yield _measure("white-box", partial(run_plans, plans), device)

    max_queries = min(max_queries, _MOST_QUERIES)
    for method in _BLACK_BOX_METHODS:
        settings = Settings(method=method, norm="linf", epsilon=_EPSILON, max_queries=max_queries)
        job = plan_job(inputs, settings)
        yield _measure(method, partial(run_job, job), device)


def _measure(name: str, run: Callable[..., object], device: DeviceOptions) -> BenchmarkRow:
    """Times `run(executor=...)`, and returns its row.

    "% full" is of the batches that matter most: those of the target's gradients if there are any,
    and else those of its scores. The other columns cover all batches, the surrogates' too.
    """
    executor = LocalExecutor(device)
    started = time.perf_counter()
    run(executor=executor)
    seconds = time.perf_counter() - started

    usage = executor.usage
    gradient_calls = (TargetGradientCall.__name__, Ascend.__name__)
    main_queues = [usage[call] for call in gradient_calls if call in usage]
    if not main_queues:
        main_queues = [usage[TargetLogitsCall.__name__]]
    batch_sizes = {size for queue in usage.values() for size in queue.sizes}
    return {
        "attack": name,
        "% full": _percent_full(main_queues),
        "with all other batches": _percent_full(usage.values()),
        "sizes": len(batch_sizes),
        "rows a second": sum(queue.rows for queue in usage.values()) / seconds,
    }


def _percent_full(queues: Collection[BatchUsage]) -> float:
    return 100 * sum(queue.rows for queue in queues) / sum(queue.capacity for queue in queues)
