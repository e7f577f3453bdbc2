"""Times an audit with `--threats=imagenet_c` beside a plain loop that does the same job.

The loop calls the library `imagecorruptions` and the bare model, and writes nothing.
"""

import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from benchmarks.audits import RESNET_18, AuditRequest
from benchmarks.processes import own_peak_megabytes
from benchmarks.turns import paused_process
from prgf_tf import audit
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.engine.options import Inputs
from prgf_tf.engine.setup import load_setup
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.throughput import BenchmarkRow

_IMAGES = 100
_SIZE_RATIO = 10  # the second row has this many times the images of the first
_SEVERITIES = range(1, 6)  # as ImageNet-C defines them


class _CorruptionRun(NamedTuple):
    """Holds one side's cost and result."""

    seconds: float  # with the loading of the model
    mean_accuracy: float
    peak_megabytes: float


def time_imagenet_c(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Times ImageNet-C on ResNet-18, first with a tenth of the images and then with all.

    Each run has a new process, and both sides take the same images.

    Columns:
        images: The number of clean images.
        s, plain loop s: The time of the audit and of the loop.
        ratio: The audit's time over the loop's.
        mean accuracy, the loop's: Each side's accuracy over all corruptions and severities.
        peak MB: The most memory that the audit's process had at any time.
    """
    all_images = number_images or _IMAGES
    for count in (max(1, all_images // _SIZE_RATIO), all_images):
        make_request = partial(AuditRequest, RESNET_18, reference / "data" / "imagenet", count)
        with paused_process(make_request) as process:
            plain = process.call(_run_plain_loop)
        with paused_process(make_request) as process:
            ours = process.call(_run_audit)
        yield {
            "images": count,
            "s": ours.seconds,
            "plain loop s": plain.seconds,
            "ratio": ours.seconds / plain.seconds,
            "mean accuracy": ours.mean_accuracy,
            "the loop's": plain.mean_accuracy,
            "peak MB": ours.peak_megabytes,
        }


def _run_audit(request: AuditRequest) -> _CorruptionRun:
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        profile = audit(
            request.model,
            request.images,
            number_images=request.number_images,
            threats="imagenet_c",
            output_dir=folder,
        )
    mean_accuracy = profile.summary["imagenet_c"]["mean_accuracy"]
    return _CorruptionRun(time.perf_counter() - started, mean_accuracy, own_peak_megabytes())


def _run_plain_loop(request: AuditRequest) -> _CorruptionRun:
    """Sends the five severities of one corruption of one image through the model as a batch."""
    started = time.perf_counter()
    import imagecorruptions  # The audit's time includes this import too.

    inputs = Inputs(request.model, request.images, number_images=request.number_images)
    setup = load_setup(inputs, AuditOptions(), sample_seed=0)  # This is the audit's own sample.
    scores_of = tf.function(setup.target.symbolic_scores, autograph=False)
    is_correct = []
    for sample in setup.samples():
        image = np.rint(255 * np.asarray(sample.pixels)).astype(np.uint8)
        for name in imagecorruptions.get_corruption_names():
            batch = [imagecorruptions.corrupt(image, severity, name) for severity in _SEVERITIES]
            scores = scores_of(np.array(batch) / np.float32(255)).numpy()
            is_correct.append(scores.argmax(axis=1) == sample.label)
    mean_accuracy = float(np.mean(is_correct))
    return _CorruptionRun(time.perf_counter() - started, mean_accuracy, own_peak_megabytes())
