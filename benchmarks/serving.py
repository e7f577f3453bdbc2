"""Measures what our clients for TensorFlow Serving cost, apart from the model.

The server is a stand-in on the loopback interface, which speaks REST and gRPC from a process of its
own. It gives the same scores for every image, without computing anything.
"""

import json
import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np
import requests
import tensorflow as tf

from prgf_tf.classifiers.loading.load import load_model
from prgf_tf.core.errors import InputError
from prgf_tf.workflows.throughput import BenchmarkRow

# The queries have the sizes of an ImageNet model. The case `triton` shares these numbers.
SHAPE = (224, 224, 3)
CLASSES = 1000
BATCH = 50  # the images in one call of a client
SECONDS = 3.0  # for which a client is timed

_SCORES = np.random.default_rng(0).normal(size=CLASSES).astype(np.float32)
_GRPC_THREADS = 4
_PLAIN_CLIENT = "requests and json"


class ClientTiming(NamedTuple):
    """Holds a client's speed, and what that costs its own process."""

    queries_per_second: float
    cpu_seconds_per_query: float


def time_clients() -> Iterator[BenchmarkRow]:
    """Times our REST and gRPC clients, and the plain REST client that a user would write.

    Columns:
        client: Which of the three it is.
        queries a second: The images that it gets scores for in a second.
        client CPU ms a query: The CPU time of the client's process for one image.
        plain CPU / this: How many times as much CPU time the plain client takes.
    """
    context = multiprocessing.get_context("spawn")
    parent_end, child_end = context.Pipe()
    server = context.Process(target=_run_servers, args=(child_end,), daemon=True)
    server.start()
    child_end.close()
    try:
        rest_port, grpc_port = _receive_ports(parent_end)
        url = f"http://127.0.0.1:{rest_port}/v1/models/sink"
        clients: dict[str, Callable[[np.ndarray], np.ndarray]] = {
            _PLAIN_CLIENT: partial(_ask_plainly, url),
            "REST": load_model(url).logits,
            "gRPC": load_model(f"grpc://127.0.0.1:{grpc_port}/sink").logits,
        }
        timings = {name: time_client(client) for name, client in clients.items()}
    finally:
        server.kill()

    plain_cpu_seconds = timings[_PLAIN_CLIENT].cpu_seconds_per_query
    for name, timing in timings.items():
        yield {
            "client": name,
            "queries a second": timing.queries_per_second,
            "client CPU ms a query": 1000 * timing.cpu_seconds_per_query,
            "plain CPU / this": plain_cpu_seconds / timing.cpu_seconds_per_query,
        }


def _receive_ports(connection: Connection) -> tuple[int, int]:
    try:
        return connection.recv()
    except EOFError:  # The server's process has ended, as it does if it cannot import gRPC.
        raise InputError("the serving case needs the extra: pip install '.[serving]'") from None


def _ask_plainly(url: str, images: np.ndarray) -> np.ndarray:
    body = json.dumps({"instances": images.tolist()})
    reply = requests.post(f"{url}:predict", body, timeout=60)
    return np.array(reply.json()["predictions"])


def time_client(client: Callable[[np.ndarray], np.ndarray]) -> ClientTiming:
    """Sends a client batches of random images for `SECONDS`, and at least one batch."""
    images = np.random.default_rng(0).random((BATCH, *SHAPE), np.float32)
    client(images[:2])  # What only a first call has to do is not timed.
    started = time.perf_counter()
    cpu_started = time.process_time()
    queries = 0
    elapsed = 0.0
    while not queries or elapsed < SECONDS:
        queries += len(client(images))
        elapsed = time.perf_counter() - started
    cpu_seconds = time.process_time() - cpu_started
    return ClientTiming(queries / elapsed, cpu_seconds / queries)


# The rest of this module runs in the server's process, which alone needs the extra `serving`.


def _run_servers(connection: Connection) -> None:
    """Sends the parent the REST port and the gRPC port, and serves until the process is killed."""
    metadata = _model_metadata()
    grpc_server = _grpc_server(metadata)
    grpc_port = grpc_server.add_insecure_port("127.0.0.1:0")
    grpc_server.start()
    rest_server = _rest_server(metadata)
    connection.send((rest_server.server_port, grpc_port))
    rest_server.serve_forever()


def _model_metadata() -> Any:
    """Returns TensorFlow Serving's description of a model with an input `x` and an output `y`."""
    from tensorflow_serving.apis import get_model_metadata_pb2 as metadata_pb2

    signatures = metadata_pb2.SignatureDefMap()
    signature = signatures.signature_def["serving_default"]
    for tensor, shape in ((signature.inputs["x"], SHAPE), (signature.outputs["y"], [CLASSES])):
        tensor.dtype = tf.float32.as_datatype_enum
        tensor.tensor_shape.CopyFrom(tf.TensorShape([None, *shape]).as_proto())
    metadata = metadata_pb2.GetModelMetadataResponse()
    metadata.metadata["signature_def"].Pack(signatures)
    return metadata


def _rest_server(metadata: Any) -> ThreadingHTTPServer:
    from google.protobuf.json_format import MessageToDict

    scores_text = json.dumps(_SCORES.tolist())

    class ConstantRestHandler(BaseHTTPRequestHandler):
        """Answers any GET with the metadata, and any POST with a row of scores for each image."""

        protocol_version = "HTTP/1.1"  # This keeps connections open.

        def do_GET(self) -> None:
            self._reply(json.dumps(MessageToDict(metadata, preserving_proto_field_name=True)))

        def do_POST(self) -> None:
            body = self.rfile.read(int(self.headers["Content-Length"]))
            # Parsing the JSON would make the server the slower side. Each image ends like this.
            images = body.count(b"]]]")
            rows = ",".join([scores_text] * images)
            self._reply(f'{{"predictions": [{rows}]}}')

        def _reply(self, text: str) -> None:
            self.send_response_only(200)
            self.send_header("Content-Length", str(len(text)))
            self.end_headers()
            self.wfile.write(text.encode())

    return ThreadingHTTPServer(("127.0.0.1", 0), ConstantRestHandler)


def _grpc_server(metadata: Any) -> Any:
    """Returns a server that has no port yet, and is not started."""
    import grpc
    from tensorflow_serving.apis import predict_pb2
    from tensorflow_serving.apis import prediction_service_pb2_grpc as service

    class ConstantPredictionService(service.PredictionServiceServicer):
        """Answers with the metadata, or with a row of scores for each image."""

        def GetModelMetadata(self, request: Any, context: Any) -> Any:
            return metadata

        def Predict(self, request: Any, context: Any) -> Any:
            images = request.inputs["x"].tensor_shape.dim[0].size
            scores = np.tile(_SCORES, (images, 1))
            return predict_pb2.PredictResponse(outputs={"y": tf.make_tensor_proto(scores)})

    no_size_limit = ("grpc.max_receive_message_length", -1)
    server = grpc.server(ThreadPoolExecutor(_GRPC_THREADS), options=[no_size_limit])
    service.add_PredictionServiceServicer_to_server(ConstantPredictionService(), server)
    return server
