"""How long `prgf audit` takes from its start to its first reliable figure."""

import contextlib
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.audits import RESNET_50, VIT, Record, bare_model
from benchmarks.floor import Floor
from benchmarks.processes import checkouts, importing_from
from benchmarks.turns import contender
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.core.errors import RunError

_PAUSE, _PATIENCE = 0.1, 900  # seconds


def time_first_figures(
    reference: Path, baseline: Path | None, device: DeviceOptions
) -> Iterator[Record]:
    """The bare model is timed before and after each command."""
    for model in (RESNET_50, VIT):
        flags = f"--model={model}", f"--input_dir={reference.resolve() / 'data' / 'imagenet'}"
        with contender(partial(bare_model, model, device)) as floor:
            before = floor.call(Floor.seconds_per_query)
            for name, checkout in checkouts(baseline).items():
                seconds, images = _first_figure(checkout, *flags)
                after = floor.call(Floor.seconds_per_query)
                a_pass, before = (before + after) / 2, after
                yield {
                    "model": model,
                    "program": name,
                    "s": seconds,
                    "images": images,
                    "ms a bare pass": 1000 * a_pass,
                    "bare passes": seconds / a_pass,
                }


def _first_figure(checkout: Path, *flags: str) -> tuple[float, int]:
    """Its seconds, and the images that it covers: none, where it was given up."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        command = [sys.executable, "-P", "-m", "prgf_tf", "audit", f"--output_dir={folder}", *flags]
        started = time.perf_counter()
        with subprocess.Popen(command, stdout=log, stderr=log, env=importing_from(checkout)) as run:
            try:
                while run.poll() is None:
                    with contextlib.suppress(FileNotFoundError):
                        summary = json.loads(Path(folder, "audit.json").read_text())
                        if summary["images"] and summary["reliable"]:
                            return time.perf_counter() - started, summary["images"]
                    if time.perf_counter() - started > _PATIENCE:
                        return _PATIENCE, 0
                    time.sleep(_PAUSE)
            finally:
                run.kill()
        log.seek(0)
        raise RunError(f"prgf audit gave no reliable figure: {log.readlines()[-1:]}")
