"""Measures the start-up time and the peak memory of real `prgf attack` processes.

It also has what other cases need to start a program from a checkout, and to read its peak memory.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from benchmarks.pairs import cifar_model_files
from prgf_tf.core.errors import RunError
from prgf_tf.workflows.throughput import BenchmarkRow

_THIS_CHECKOUT = Path(__file__).resolve().parents[1]
_START_UP_RUNS = 3  # the name of the column gives this number
_SCALING_QUERIES = 130  # the most for an image, which keeps the run on many images short


class _FinishedAttack(NamedTuple):
    """Holds what one `prgf attack` process has taken, and what it has written."""

    seconds: float
    peak_megabytes: float
    summary: dict[str, Any]  # empty if the process wrote none


def time_start_up(reference: Path) -> Iterator[BenchmarkRow]:
    """Times `prgf attack --help`, and an attack of one query on one image of the pair `close`.

    Columns:
        command: Which of the two it is.
        median s of 3: The time from the start of the process to its end.
    """
    one_query = [*_close_pair_flags(reference, "cifar10"), "--number_images=1", "--max_queries=1"]
    for name, flags in (("--help", ["--help"]), ("a whole run of one query", one_query)):
        seconds = [_run_attack_command(*flags).seconds for _ in range(_START_UP_RUNS)]
        yield {"command": name, "median s of 3": median(seconds)}


def measure_scaling(reference: Path, max_queries: int) -> Iterator[BenchmarkRow]:
    """Measures how the time and the memory of `prgf_ga` grow with the images' number and size.

    Columns:
        pair, images: The models, as `pairs.py` names them, and the number of images.
        ms a query: The attack's time over its queries, as its own summary gives them.
        peak MB: The most memory that the process had at any time.
    """
    close = _close_pair_flags(reference, "cifar10_jpeg")
    imagenet = ["--model=efficientnet-lite0", f"--input_dir={reference / 'data' / 'imagenet'}"]
    budget = f"--max_queries={min(max_queries, _SCALING_QUERIES)}"
    runs = [("close", close, 100), ("close", close, 1000), ("imagenet", imagenet, 50)]
    for name, flags, count in runs:
        run = _run_attack_command(*flags, "--method=prgf_ga", f"--number_images={count}", budget)
        yield {
            "pair": name,
            "images": count,
            "ms a query": 1000 * run.summary["seconds"] / run.summary["total_queries"],
            "peak MB": run.peak_megabytes,
        }


def _close_pair_flags(reference: Path, images: str) -> list[str]:
    """Returns the flags for the pair `close`, and for that folder of the reference data."""
    target, surrogate = cifar_model_files("close", reference)
    folder = reference / "data" / images
    return [f"--model={target}", f"--surrogates={surrogate}", f"--input_dir={folder}"]


def _run_attack_command(*flags: str) -> _FinishedAttack:
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        command = [sys.executable, "-m", "prgf_tf", "attack", f"--output_dir={folder}", *flags]
        environment = environment_for(_THIS_CHECKOUT)
        started = time.perf_counter()
        process = subprocess.Popen(command, stdout=log, stderr=log, env=environment)
        # Unlike `process.wait`, this also tells what resources that one process has used.
        _, process.returncode, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        if process.returncode:
            log.seek(0)
            raise RunError(f"prgf attack failed: {log.readlines()[-1:]}")
        summary_file = Path(folder, "summary.json")
        summary = json.loads(summary_file.read_text()) if summary_file.exists() else {}
    return _FinishedAttack(seconds, _in_megabytes(usage.ru_maxrss), summary)


def checkouts_to_time(baseline: Path | None) -> dict[str, Path]:
    """Returns this checkout, and the baseline if there is one, by their names in the tables."""
    checkouts = {"this": _THIS_CHECKOUT}
    if baseline:
        checkouts["baseline"] = baseline.resolve()
    return checkouts


def environment_for(checkout: Path) -> dict[str, str]:
    """Returns the environment for a process that is to import `prgf_tf` from that checkout."""
    return os.environ | {"PYTHONPATH": str(checkout)}


def own_peak_megabytes() -> float:
    """Returns the most memory that this process has had since it started."""
    import resource  # Windows lacks this module, and the other cases should still run there.

    return _in_megabytes(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def _in_megabytes(ru_maxrss: int) -> float:
    """Converts a peak of memory, which macOS gives in bytes and Linux in kilobytes."""
    return ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
