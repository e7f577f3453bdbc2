"""Our clients beside Triton's own, against a real Triton whose model computes nothing."""

import json
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.serving import BATCH, CLASSES, SECONDS, SHAPE, time_client
from benchmarks.triton_server import running_triton, triton_python
from prgf_tf.classifiers.loading.load import load_model

_THREADS = (1, 2, 4)
_CONFIG = f"""
backend: "python"
max_batch_size: 64
input {{ name: "images" data_type: TYPE_FP32 dims: {list(SHAPE)} }}
output {{ name: "scores" data_type: TYPE_FP32 dims: [{CLASSES}] }}
"""
_MODEL = f"""
import numpy as np
import triton_python_backend_utils as triton

class TritonPythonModel:
    def execute(self, requests):
        row = np.linspace(-3, 3, {CLASSES}, dtype="f")
        tables = (np.tile(row, (request.inputs()[0].shape()[0], 1)) for request in requests)
        return [triton.InferenceResponse([triton.Tensor("scores", each)]) for each in tables]
"""


def time_triton(rounds: int) -> Iterator[dict[str, Any]]:
    """The two take turns. Triton's client counts with its best number of threads."""
    command = [str(triton_python()), "-P", str(Path(__file__).with_name("triton_client.py"))]
    with (
        tempfile.TemporaryDirectory() as folder,
        running_triton(Path(folder)) as server,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as theirs,
    ):
        Path(folder, "sink", "1").mkdir(parents=True)
        Path(folder, "sink", "config.pbtxt").write_text(_CONFIG)
        Path(folder, "sink", "1", "model.py").write_text(_MODEL)
        server.load("sink")

        def time_theirs(protocol: str, port: int, threads: int) -> list[float]:
            assert theirs.stdin and theirs.stdout
            arguments = [protocol, port, [BATCH, *SHAPE], threads, SECONDS]
            theirs.stdin.write(f"{json.dumps(arguments)}\n".encode())
            theirs.stdin.flush()
            return json.loads(theirs.stdout.readline())

        for protocol, port in zip(("http", "grpc"), server, strict=True):
            ours = load_model(server.address(protocol, "sink")).logits
            timings = np.array(
                [
                    [time_client(ours), *(time_theirs(protocol, port, n) for n in _THREADS)]
                    for _ in range(rounds)
                ]
            )
            rates, cpu = np.median(timings, axis=0).T
            best = 1 + int(rates[1:].argmax())
            ratios = timings[:, 0, 0] / timings[:, best, 0]
            yield {
                "protocol": protocol,
                "our queries a second": float(rates[0]),
                "tritonclient's": float(rates[best]),
                "its threads": _THREADS[best - 1],
                "its rate with one": float(rates[1]),
                "ours / its": float(np.median(ratios)),
                "lowest": float(ratios.min()),
                "highest": float(ratios.max()),
                "our CPU ms a query": float(1000 * cpu[0]),
                "its CPU ms": float(1000 * cpu[best]),
            }
