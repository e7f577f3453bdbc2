"""The Open Inference Protocol's faults and other servers' ways, on servers of our own."""

import io
import json
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import grpc
import numpy as np
import pytest
from PIL import Image

from prgf_tf import InputError, LoadOptions, RunError, load_model
from tests.helpers import linear_logits, random_images

BATCH = (random_images(9) / 255).astype("f")


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        shapes = self.server.shape, [-1, 5][4 - len(self.server.shape) :]
        inputs, outputs = ([{"name": "t", "datatype": "FP32", "shape": s}] for s in shapes)
        self.reply(200, {"versions": ["2", "10"], "inputs": inputs, "outputs": outputs})

    def do_POST(self):
        server, body = self.server, self.rfile.read(int(self.headers["Content-Length"]))
        length = self.headers["Inference-Header-Content-Length"]
        server.requests.append((self.path, bool(length)))
        if server.faults:
            return self.reply(server.faults.pop(), {"error": "no"})
        if length and not server.takes_binary:
            return self.reply(422, {"detail": "JSON decode error"})
        (tensor,) = json.loads(body[: int(length or len(body))])["inputs"]
        values = np.frombuffer(body[int(length) :], "<f4") if length else np.array(tensor["data"])
        if len(tensor["shape"]) != len(server.shape):
            return self.reply(400, {"error": "unexpected shape for input 't'"})
        images = values.reshape(-1, 8, 8, 3)
        if len(images) > 4:
            return self.reply(400, {"error": "inference request batch-size must be <= 4 for 'm'"})
        logits = linear_logits(images).reshape(*tensor["shape"][:-3], 5)
        data = logits.ravel().tolist()[server.lost :]
        output = {"name": "t", "datatype": "FP32", "shape": logits.shape, "data": data}
        return self.reply(200, {"outputs": [output]})

    def reply(self, status, content):
        if self.headers["Authorization"] != self.server.authorization:
            status, content = 401, {"error": "who are you?"}
        self.send_response_only(status)
        self.send_header("Content-Length", len(text := json.dumps(content)))
        self.end_headers()
        self.wfile.write(text.encode())


@pytest.fixture
def server():
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.shape, server.takes_binary, server.authorization = [-1, 8, 8, 3], True, None
    server.requests, server.faults, server.lost = [], [], 0
    server.address = f"http://127.0.0.1:{server.server_port}/v2/models/m"
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    yield server
    server.shutdown()
    server.socket.close()


@pytest.mark.parametrize("takes_binary", [True, False])
@pytest.mark.parametrize("shape", [[-1, 8, 8, 3], [8, 8, 3]])
def test_the_form_the_batch_limit_and_the_newest_version_are_found(server, takes_binary, shape):
    server.takes_binary, server.shape = takes_binary, shape
    model = load_model(server.address, options=LoadOptions(concurrency=1))
    np.testing.assert_allclose(model.logits(BATCH), linear_logits(BATCH), atol=1e-5)
    assert set(server.requests[1:]) == {("/v2/models/m/versions/10/infer", takes_binary)}


def test_retries_and_the_token_are_shared(server, monkeypatch):
    monkeypatch.setenv("TOKEN", "s3cret")
    server.authorization, server.faults = "Bearer s3cret", [503, 429]
    with pytest.raises(InputError, match="access is refused"):
        load_model(server.address)
    model = load_model(f"{server.address}/versions/v1.0", options=LoadOptions(token_env="TOKEN"))
    np.testing.assert_allclose(model.logits(BATCH[:2]), linear_logits(BATCH[:2]), atol=1e-5)
    assert server.requests == [("/v2/models/m/versions/v1.0/infer", True)] * 6
    assert model.evaluations == 12


def test_a_server_that_describes_nothing_can_be_sent_files(server):
    class FileHandler(Handler):
        def do_GET(self):
            self.reply(200, {"inputs": [], "outputs": []})

        def do_POST(self):
            body = io.BytesIO(self.rfile.read(int(self.headers["Content-Length"])))
            header = body.read(int(self.headers["Inference-Header-Content-Length"]))
            (count,) = json.loads(header)["inputs"][0]["shape"]
            files = [body.read(int.from_bytes(body.read(4), "little")) for _ in range(count)]
            logits = linear_logits(np.array([Image.open(io.BytesIO(f)) for f in files]) / 255)
            tensor = {"datatype": "FP32", "shape": logits.shape, "data": logits.ravel().tolist()}
            self.reply(200, {"outputs": [{"name": "t", **tensor}]})

    server.RequestHandlerClass = FileHandler
    model = load_model(server.address, image_size=8, encoding="png")
    np.testing.assert_allclose(model.logits(BATCH), linear_logits(BATCH), atol=1e-5)


def test_a_short_tensor_is_an_error(server):
    server.lost = 1
    with pytest.raises(RunError, match="wrong shape"):
        load_model(server.address).logits(BATCH)


@pytest.mark.parametrize("has_extra", [True, False])
def test_a_grpc_port_without_either_service_is_named(has_extra, monkeypatch):
    if not has_extra:
        monkeypatch.setitem(sys.modules, "prgf_tf.classifiers.serving.tf_serving_grpc", None)
    server = grpc.server(ThreadPoolExecutor(1))
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        with pytest.raises(InputError, match="/v2/models/m" if has_extra else r"\[serving\]"):
            load_model(f"grpc://127.0.0.1:{port}/m")
    finally:
        server.stop(0)
