"""Times Triton's own client. This is a program for Triton's environment, which lacks our package.

Each line that it reads holds the arguments of `time_client`, and it prints what that returns.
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
    """Queries a second, and CPU seconds a query. The threads share out a batch of `shape`."""
    library = importlib.import_module(f"tritonclient.{protocol}")
    images = np.random.default_rng(0).random(shape, np.float32)

    def keep_asking(part: np.ndarray) -> int:
        client, queries = library.InferenceServerClient(f"127.0.0.1:{port}"), 0
        while not queries or time.perf_counter() - started < seconds:
            tensor = library.InferInput("images", list(part.shape), "FP32")
            tensor.set_data_from_numpy(part)
            queries += len(client.infer("sink", [tensor]).as_numpy("scores"))
        client.close()
        return queries

    started, cpu_started = time.perf_counter(), time.process_time()
    with ThreadPoolExecutor(threads) as pool:
        queries = sum(pool.map(keep_asking, np.array_split(images, threads)))
    return queries / (time.perf_counter() - started), (time.process_time() - cpu_started) / queries


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(time_client(*json.loads(line))), flush=True)
