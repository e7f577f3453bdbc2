"""What our TF Serving clients cost, against a server that answers without computing anything."""

import json
import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

import numpy as np
import requests

from prgf_tf.classifiers.loading.load import load_model
from prgf_tf.core.errors import InputError

SHAPE, CLASSES, BATCH = (224, 224, 3), 1000, 50
SECONDS = 3.0
_SCORES = np.random.default_rng(0).normal(size=CLASSES).astype(np.float32)


def time_clients() -> Iterator[dict[str, Any]]:
    context = multiprocessing.get_context("spawn")
    ports, child_end = context.Pipe()
    server = context.Process(target=_serve, args=(child_end,), daemon=True)
    server.start()
    child_end.close()
    try:
        try:
            rest_port, grpc_port = ports.recv()
        except EOFError:
            raise InputError("the serving case needs the extra: pip install '.[serving]'") from None
        url = f"http://127.0.0.1:{rest_port}/v1/models/sink"

        def plain(images: np.ndarray) -> np.ndarray:
            body = json.dumps({"instances": images.tolist()})
            return np.array(requests.post(f"{url}:predict", body, timeout=60).json()["predictions"])

        clients: dict[str, Callable[[np.ndarray], np.ndarray]] = {
            "requests and json": plain,
            "REST": load_model(url).logits,
            "gRPC": load_model(f"grpc://127.0.0.1:{grpc_port}/sink").logits,
        }
        timings = {name: time_client(client) for name, client in clients.items()}
    finally:
        server.kill()
    for name, (rate, cpu) in timings.items():
        yield {
            "client": name,
            "queries a second": rate,
            "client CPU ms a query": 1000 * cpu,
            "plain CPU / this": timings["requests and json"][1] / cpu,
        }


def time_client(client: Callable[[np.ndarray], np.ndarray]) -> tuple[float, float]:
    images = np.random.default_rng(0).random((BATCH, *SHAPE), np.float32)
    client(images[:2])
    started, cpu_started, queries = time.perf_counter(), time.process_time(), 0
    while (elapsed := time.perf_counter() - started) < SECONDS or not queries:
        queries += len(client(images))
    return queries / elapsed, (time.process_time() - cpu_started) / queries


def _serve(pipe: Any) -> None:
    import grpc
    import tensorflow as tf
    from google.protobuf.json_format import MessageToDict
    from tensorflow_serving.apis import get_model_metadata_pb2 as metadata_pb2
    from tensorflow_serving.apis import predict_pb2
    from tensorflow_serving.apis import prediction_service_pb2_grpc as service

    signatures = metadata_pb2.SignatureDefMap()
    signature = signatures.signature_def["serving_default"]
    for tensor, dims in ((signature.inputs["x"], SHAPE), (signature.outputs["y"], [CLASSES])):
        tensor.dtype = tf.float32.as_datatype_enum
        tensor.tensor_shape.CopyFrom(tf.TensorShape([None, *dims]).as_proto())
    metadata = metadata_pb2.GetModelMetadataResponse()
    metadata.metadata["signature_def"].Pack(signatures)
    row = json.dumps(_SCORES.tolist())

    class Rest(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self) -> None:
            self._reply(json.dumps(MessageToDict(metadata, preserving_proto_field_name=True)))

        def do_POST(self) -> None:
            count = self.rfile.read(int(self.headers["Content-Length"])).count(b"]]]")
            self._reply(f'{{"predictions": [{",".join([row] * count)}]}}')

        def _reply(self, text: str) -> None:
            self.send_response_only(200)
            self.send_header("Content-Length", str(len(text)))
            self.end_headers()
            self.wfile.write(text.encode())

    class Grpc(service.PredictionServiceServicer):
        def GetModelMetadata(self, request: Any, context: Any) -> Any:
            return metadata

        def Predict(self, request: Any, context: Any) -> Any:
            scores = np.tile(_SCORES, (request.inputs["x"].tensor_shape.dim[0].size, 1))
            return predict_pb2.PredictResponse(outputs={"y": tf.make_tensor_proto(scores)})

    rpc = grpc.server(ThreadPoolExecutor(4), options=[("grpc.max_receive_message_length", -1)])
    service.add_PredictionServiceServicer_to_server(Grpc(), rpc)
    grpc_port = rpc.add_insecure_port("127.0.0.1:0")
    rpc.start()
    rest = ThreadingHTTPServer(("127.0.0.1", 0), Rest)
    pipe.send((rest.server_port, grpc_port))
    rest.serve_forever()
