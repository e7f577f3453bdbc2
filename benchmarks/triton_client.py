"""Times Triton's own client, for the case in `triton.py`.

This is a program for Triton's Python environment, which lacks our package. Each line that it reads
is a JSON list of the arguments of `time_client`, and it prints the result as a line of JSON.
"""

import importlib
import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np


def time_client(
    protocol: str, port: int, shape: list[int], threads: int, seconds: float
) -> tuple[float, float]:
    """Returns the queries a second, and this process's CPU seconds a query.

    Args:
        protocol: "http" or "grpc".
        port: The server's port for that protocol, on the loopback interface.
        shape: The shape of a batch of images, which is split among the threads.
        threads: The number of threads, each of which has a client of its own.
        seconds: How long the threads keep sending. Each sends at least once.
    """
    library = importlib.import_module(f"tritonclient.{protocol}")
    images = np.random.default_rng(0).random(shape, np.float32)
    started = time.perf_counter()
    cpu_started = time.process_time()

    def keep_sending(batch: np.ndarray) -> int:
        client = library.InferenceServerClient(f"127.0.0.1:{port}")
        queries = 0
        while not queries or time.perf_counter() - started < seconds:
            tensor = library.InferInput("images", list(batch.shape), "FP32")
            tensor.set_data_from_numpy(batch)
            queries += len(client.infer("sink", [tensor]).as_numpy("scores"))
        client.close()
        return queries

    with ThreadPoolExecutor(threads) as pool:
        queries = sum(pool.map(keep_sending, np.array_split(images, threads)))
    elapsed = time.perf_counter() - started
    cpu_seconds = time.process_time() - cpu_started
    return queries / elapsed, cpu_seconds / queries


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(time_client(*json.loads(line))), flush=True)
