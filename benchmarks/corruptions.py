"""What `--threats=imagenet_c` costs beside a plain loop over the library and the bare model."""

import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from benchmarks.audits import RESNET_18, Record, Request
from benchmarks.processes import peak_megabytes
from benchmarks.turns import contender
from prgf_tf import audit
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.engine.options import Inputs
from prgf_tf.engine.setup import load_setup
from prgf_tf.workflows.auditing.options import AuditOptions

_TIMES = 10  # as many images in the second run as in the first


class Timed(NamedTuple):
    seconds: float  # from the loading of the model on
    mean_accuracy: float
    peak_megabytes: float


def beside_plain_loop(reference: Path, most: int | None, device: DeviceOptions) -> Iterator[Record]:
    """Each run has a new process, and both take the same images."""
    for count in (max(1, (most or 100) // _TIMES), most or 100):
        request = partial(Request, RESNET_18, reference / "data" / "imagenet", count)
        with contender(request) as process:
            plain = process.call(_plain_loop)
        with contender(request) as process:
            ours = process.call(_profile)
        yield {
            "images": count,
            "s": ours.seconds,
            "plain loop s": plain.seconds,
            "ratio": ours.seconds / plain.seconds,
            "mean accuracy": ours.mean_accuracy,
            "the loop's": plain.mean_accuracy,
            "peak MB": ours.peak_megabytes,
        }


def _profile(request: Request) -> Timed:
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        found = audit(
            request.model,
            request.images,
            number_images=request.number_images,
            threats="imagenet_c",
            output_dir=folder,
        )
    return _timed(started, found.summary["imagenet_c"]["mean_accuracy"])


def _plain_loop(request: Request) -> Timed:
    """Sends an image's five severities of a corruption through the model as one batch."""
    started = time.perf_counter()
    import imagecorruptions

    inputs = Inputs(request.model, request.images, number_images=request.number_images)
    setup = load_setup(inputs, AuditOptions(), sample_seed=0)
    scores = tf.function(setup.target.symbolic_scores, autograph=False)
    are_right = []
    for sample in setup.samples():
        levels = np.rint(255 * np.asarray(sample.pixels)).astype(np.uint8)
        for name in imagecorruptions.get_corruption_names():
            batch = [imagecorruptions.corrupt(levels, severity, name) for severity in range(1, 6)]
            answers = scores(np.array(batch) / np.float32(255)).numpy().argmax(axis=1)
            are_right.append(answers == sample.label)
    return _timed(started, float(np.mean(are_right)))


def _timed(started: float, mean_accuracy: float) -> Timed:
    import resource  # not on Windows

    peak = peak_megabytes(resource.getrusage(resource.RUSAGE_SELF))
    return Timed(time.perf_counter() - started, mean_accuracy, peak)
