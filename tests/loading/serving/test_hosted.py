"""Loopback servers that follow the docs of Vertex AI and of SageMaker's containers."""

import base64
import contextlib
import itertools
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from prgf_tf import InputError, LoadOptions, PrgfError, attack, load_model
from prgf_tf.data.pixels import decode_png
from tests.helpers import records

VERTEX = "/v1/projects/p/locations/europe-west4/endpoints/123"
WEIGHTS = np.random.default_rng(0).normal(size=(3, 4)).astype("f")
IMAGES = np.random.default_rng(1).integers(256, size=(3, 8, 8, 3)).astype("f") / 255


def scores(images):
    return 20 * (np.asarray(images, "f")[:, 0, 0, :, None] * WEIGHTS).sum(axis=1)


def vertex(request, deployed="7"):
    assert set(request) <= {"instances", "parameters"}
    return {"predictions": scores(request["instances"]).tolist(), "deployedModelId": deployed}


def vertex_files(request):
    images = [decode_png(base64.b64decode(row["bytes"]["b64"])) for row in request["instances"]]
    return {"predictions": [{"logits": row, "key": [0, 0]} for row in scores(images).tolist()]}


@contextlib.contextmanager
def endpoint(path, answer, most_bytes=1_500_000):
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            sizes.append(len(body))
            try:
                assert self.path == path, "no such route"
                assert self.headers["Content-Type"] == "application/json"
                assert self.headers["Authorization"] == "Bearer made-up", "no credentials"
                assert len(body) <= most_bytes, "Request payload size exceeds the limit"
                status, reply = 200, answer(json.loads(body))
            except Exception as error:
                status, reply = 400, {"error": {"code": 400, "message": str(error)}}
            self.send_response_only(status)
            self.send_header("Content-Length", len(text := json.dumps(reply).encode()))
            self.end_headers()
            self.wfile.write(text)

    sizes = []
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}{path}", sizes
        server.shutdown()


@pytest.fixture
def options(monkeypatch):
    monkeypatch.setenv("OWN_TOKEN", "made-up")
    return LoadOptions(token_env="OWN_TOKEN")


@pytest.mark.parametrize(
    ("path", "answer"),
    [
        (f"{VERTEX}:predict", vertex),
        (f"{VERTEX}:rawPredict", vertex),
        ("/invocations", lambda request: {"predictions": scores(request["instances"]).tolist()}),
        ("/endpoints/net/invocations", lambda request: scores(request).tolist()),
    ],
)
def test_an_attack_gives_the_local_results(path, answer, options):
    settings = {"method": "square", "epsilon": 1.0, "max_queries": 30, "checks": False}
    with endpoint(path, answer) as (address, _):
        served = attack(load_model(address, image_size=8, options=options), IMAGES, **settings)
    assert records(served) == records(attack(scores, IMAGES, **settings))
    assert served.summary["settings"]["devices"] == {address: "on its server"}


def test_files_go_under_the_inputs_name(options):
    with endpoint(f"{VERTEX}:predict", vertex_files) as (address, _):
        card = {"image_size": 8, "encoding": "png", "input_name": "bytes"}
        found = load_model(address, options=options, **card).logits(IMAGES)
    np.testing.assert_allclose(found, scores(IMAGES), rtol=1e-6)


@pytest.mark.parametrize("most_bytes", [1_500_000, 400_000])
def test_requests_keep_to_the_limit(most_bytes, options):
    images = np.random.default_rng(0).random((16, 64, 64, 3), "f")
    with endpoint(f"{VERTEX}:predict", vertex, most_bytes) as (address, sizes):
        found = load_model(address, image_size=64, options=options).logits(images)
    np.testing.assert_allclose(found, scores(images), rtol=1e-6)
    assert max(sizes) <= 1_500_000


def test_split_traffic_and_a_missing_size_are_named(options):
    turns = itertools.cycle("78")
    with endpoint(f"{VERTEX}:predict", lambda r: vertex(r, next(turns))) as (address, _):
        with pytest.raises(InputError, match="--image_size"):
            load_model(address, options=options)
        with pytest.raises(PrgfError, match="7 and 8 share its traffic"):
            load_model(address, image_size=8, options=options).logits(IMAGES)
