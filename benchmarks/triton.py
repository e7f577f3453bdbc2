"""Times our clients for NVIDIA Triton beside Triton's own, against a real Triton server.

The served model computes nothing, so only the clients and the transport count. Triton's client runs
in Triton's own Python environment, as the program `triton_client.py`.
"""

import json
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.serving import BATCH, CLASSES, SECONDS, SHAPE, ClientTiming, time_client
from benchmarks.triton_server import running_triton, triton_python
from prgf_tf.classifiers.loading.load import load_model
from prgf_tf.workflows.throughput import BenchmarkRow

_CLIENT_PROGRAM = Path(__file__).with_name("triton_client.py")
_THREAD_COUNTS = (1, 2, 4)  # Triton's client is tried with each, and counts with its best

# These are the files of the served model. `triton_client.py` knows the names that they give.
_MODEL_NAME = "sink"
_MODEL_CONFIG = f"""
backend: "python"
max_batch_size: 64
input {{ name: "images" data_type: TYPE_FP32 dims: {list(SHAPE)} }}
output {{ name: "scores" data_type: TYPE_FP32 dims: [{CLASSES}] }}
"""
_MODEL_CODE = f"""
import numpy as np
import triton_python_backend_utils as triton

class TritonPythonModel:
    def execute(self, requests):
        row = np.linspace(-3, 3, {CLASSES}, dtype="f")
        tables = (np.tile(row, (request.inputs()[0].shape()[0], 1)) for request in requests)
        return [triton.InferenceResponse([triton.Tensor("scores", each)]) for each in tables]
"""


def time_triton(rounds: int) -> Iterator[BenchmarkRow]:
    """Times both clients on ImageNet-sized batches, with a row for HTTP and one for gRPC.

    The clients take turns, and the figures are medians over the rounds.

    Columns:
        protocol: "http" or "grpc".
        our queries a second: The images that our client gets scores for in a second.
        tritonclient's, its threads: The same for Triton's client, with its best number of threads.
        its rate with one: The same with a single thread.
        ours / its, lowest, highest: Our rate over its best in a round, and the range of that.
        our CPU ms a query, its CPU ms: The CPU time of each client's process for one image.
    """
    # With -P, the modules beside the program cannot hide those of Triton's environment.
    command = [str(triton_python()), "-P", str(_CLIENT_PROGRAM)]
    with (
        tempfile.TemporaryDirectory() as repository,
        running_triton(Path(repository)) as server,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as program,
    ):
        _write_model(Path(repository, _MODEL_NAME))
        server.load(_MODEL_NAME)
        for protocol, port in (("http", server.http_port), ("grpc", server.grpc_port)):
            our_client = load_model(server.address(protocol, _MODEL_NAME)).logits
            ours = []
            theirs: dict[int, list[ClientTiming]] = {threads: [] for threads in _THREAD_COUNTS}
            for _ in range(rounds):
                ours.append(time_client(our_client))
                for threads in _THREAD_COUNTS:
                    theirs[threads].append(_time_triton_client(program, protocol, port, threads))
            yield {"protocol": protocol, **_comparison_columns(ours, theirs)}


def _write_model(folder: Path) -> None:
    version = folder / "1"
    version.mkdir(parents=True)
    (folder / "config.pbtxt").write_text(_MODEL_CONFIG)
    (version / "model.py").write_text(_MODEL_CODE)


def _time_triton_client(
    program: "subprocess.Popen[bytes]", protocol: str, port: int, threads: int
) -> ClientTiming:
    """Asks the running `triton_client.py` for one timing."""
    assert program.stdin and program.stdout
    arguments = [protocol, port, [BATCH, *SHAPE], threads, SECONDS]
    program.stdin.write(f"{json.dumps(arguments)}\n".encode())
    program.stdin.flush()
    return ClientTiming(*json.loads(program.stdout.readline()))


def _comparison_columns(
    ours: list[ClientTiming], theirs: dict[int, list[ClientTiming]]
) -> BenchmarkRow:
    """Sums up the timings of all rounds. Those of Triton's client are by its number of threads."""
    our_median = _median_timing(ours)
    their_medians = {threads: _median_timing(timings) for threads, timings in theirs.items()}
    best_threads = max(theirs, key=lambda threads: their_medians[threads].queries_per_second)
    their_best = their_medians[best_threads]
    ratios = [
        our.queries_per_second / their.queries_per_second
        for our, their in zip(ours, theirs[best_threads], strict=True)
    ]
    return {
        "our queries a second": our_median.queries_per_second,
        "tritonclient's": their_best.queries_per_second,
        "its threads": best_threads,
        "its rate with one": their_medians[1].queries_per_second,
        "ours / its": float(np.median(ratios)),
        "lowest": min(ratios),
        "highest": max(ratios),
        "our CPU ms a query": 1000 * our_median.cpu_seconds_per_query,
        "its CPU ms": 1000 * their_best.cpu_seconds_per_query,
    }


def _median_timing(timings: list[ClientTiming]) -> ClientTiming:
    """Returns the median of each of the two figures."""
    return ClientTiming(*np.median(timings, axis=0).tolist())
