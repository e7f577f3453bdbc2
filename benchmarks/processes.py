"""Start-up time and peak memory, of real `prgf attack` processes."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.pairs import cifar_models
from prgf_tf.core.errors import RunError

_PACKAGE_PARENT = Path(__file__).resolve().parents[1]


def checkouts(baseline: Path | None) -> dict[str, Path]:
    return {"this": _PACKAGE_PARENT} | ({"baseline": baseline.resolve()} if baseline else {})


def importing_from(checkout: Path) -> dict[str, str]:
    """The environment of such a process."""
    return os.environ | {"PYTHONPATH": str(checkout)}


def _attack(*flags: str) -> tuple[float, float, dict[str, Any]]:
    """Seconds, peak memory in MB, and the summary."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        command = [sys.executable, "-m", "prgf_tf", "attack", f"--output_dir={folder}", *flags]
        environment = importing_from(_PACKAGE_PARENT)
        started = time.perf_counter()
        process = subprocess.Popen(command, stdout=log, stderr=log, env=environment)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        if process.returncode:
            log.seek(0)
            raise RunError(f"prgf attack failed: {log.readlines()[-1:]}")
        summary = Path(folder, "summary.json")
        figures = json.loads(summary.read_text()) if summary.exists() else {}
    return seconds, peak_megabytes(usage), figures


def peak_megabytes(usage: Any) -> float:
    return float(usage.ru_maxrss) / (2**20 if sys.platform == "darwin" else 2**10)


def _close(reference: Path, images: str) -> list[str]:
    target, surrogate = cifar_models("close", reference)
    folder = reference / "data" / images
    return [f"--model={target}", f"--surrogates={surrogate}", f"--input_dir={folder}"]


def time_start_up(reference: Path) -> Iterator[dict[str, Any]]:
    one_query = [*_close(reference, "cifar10"), "--number_images=1", "--max_queries=1"]
    for name, flags in (("--help", ["--help"]), ("a whole run of one query", one_query)):
        yield {"command": name, "median s of 3": sorted(_attack(*flags)[0] for _ in range(3))[1]}


def measure_scaling(reference: Path, max_queries: int) -> Iterator[dict[str, Any]]:
    imagenet = ["--model=efficientnet-lite0", f"--input_dir={reference / 'data' / 'imagenet'}"]
    close = _close(reference, "cifar10_jpeg")
    for name, flags, count in (
        ("close", close, 100),
        ("close", close, 1000),
        ("imagenet", imagenet, 50),
    ):
        budget = f"--max_queries={min(max_queries, 130)}"
        _, peak, summary = _attack(*flags, "--method=prgf_ga", f"--number_images={count}", budget)
        milliseconds = 1000 * summary["seconds"] / summary["total_queries"]
        yield {"pair": name, "images": count, "ms a query": milliseconds, "peak MB": peak}
