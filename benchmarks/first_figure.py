"""Measures how long a user waits from the start of `prgf audit` to its first reliable figure.

The real command runs in a process of its own, and is killed once its `audit.json` has that figure.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.audits import RESNET_50, VIT, floor_of
from benchmarks.floor import Floor
from benchmarks.processes import checkouts_to_time, environment_for
from benchmarks.turns import paused_process
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.core.errors import RunError
from prgf_tf.workflows.throughput import BenchmarkRow

_POLL_SECONDS = 0.1  # between two looks at `audit.json`, which is also the timing's precision
_GIVE_UP_SECONDS = 900


def time_first_figures(
    reference: Path, baseline: Path | None, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Times default audits of ResNet-50 and of ViT-B on ImageNet, up to their first figure.

    Columns:
        model: What was audited.
        program: "this" checkout, or the "baseline".
        s: The time from the start of the process to the figure.
        images: The number of images that the figure covers, or 0 if the wait was given up.
        ms a bare pass: The bare model's time an image, as the mean of before and after the command.
        bare passes: The wait in units of that time, which does not depend on the machine's speed.
    """
    images = reference.resolve() / "data" / "imagenet"
    for model in (RESNET_50, VIT):
        flags = [f"--model={model}", f"--input_dir={images}"]
        with paused_process(partial(floor_of, model, device)) as floor:
            floor_before = floor.call(Floor.measure_seconds_per_image)
            for name, checkout in checkouts_to_time(baseline).items():
                seconds, images_covered = _wait_for_first_figure(checkout, flags)
                floor_after = floor.call(Floor.measure_seconds_per_image)
                seconds_per_pass = (floor_before + floor_after) / 2
                floor_before = floor_after
                yield {
                    "model": model,
                    "program": name,
                    "s": seconds,
                    "images": images_covered,
                    "ms a bare pass": 1000 * seconds_per_pass,
                    "bare passes": seconds / seconds_per_pass,
                }


def _wait_for_first_figure(checkout: Path, flags: list[str]) -> tuple[float, int]:
    """Returns the seconds until an audit has a reliable figure, and the images that it covers."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        # With -P, a `prgf_tf` in the working directory cannot take the place of the checkout's.
        command = [sys.executable, "-P", "-m", "prgf_tf", "audit", f"--output_dir={folder}", *flags]
        environment = environment_for(checkout)
        started = time.perf_counter()
        with subprocess.Popen(command, stdout=log, stderr=log, env=environment) as process:
            try:
                while process.poll() is None:
                    images_covered = _images_in_reliable_figure(Path(folder))
                    seconds = time.perf_counter() - started
                    if images_covered:
                        return seconds, images_covered
                    if seconds > _GIVE_UP_SECONDS:
                        return _GIVE_UP_SECONDS, 0
                    time.sleep(_POLL_SECONDS)
            finally:
                process.kill()
        log.seek(0)
        raise RunError(f"prgf audit gave no reliable figure: {log.readlines()[-1:]}")


def _images_in_reliable_figure(folder: Path) -> int:
    """Returns how many images a running audit's figure covers, or 0 if it has no reliable one."""
    try:
        summary = json.loads((folder / "audit.json").read_text())
    except FileNotFoundError:
        return 0
    if summary["images"] and summary["reliable"]:
        return summary["images"]
    return 0
