"""Errors keep the server's words, and replies from several models are refused."""

import itertools
import json

import grpc
import numpy as np
import pytest

from prgf_tf import LoadOptions, PrgfError, RunError, load_model
from tests.helpers import linear_logits, random_images
from tests.loading.serving import servers
from tests.loading.serving.scripted import VERTEX, description, scripted, tf_serving_metadata

BATCH = (random_images(2) / 255).astype("f")
PATHS = ["/v1/models/m", "/v2/models/m", f"{VERTEX}:rawPredict", "/invocations"]
WORDS = "No algorithm worked!"


def load(address):
    return load_model(address, image_size=8, options=LoadOptions(retries=0))


def failure(address):
    with pytest.raises(PrgfError) as raised:
        load(address).logits(BATCH)
    return str(raised.value)


@pytest.mark.parametrize("path", PATHS)
def test_an_error_has_the_servers_words_whatever_its_status_and_form(path):
    bodies = [
        {"error": WORDS},
        {"error": "Bad Request", "message": WORDS},
        {"error": {"message": "Failed", "details": [{"detail": WORDS}]}},
        {"error": f"{'before ' * 40} [[node a]] {WORDS} [[node b]] {'after ' * 40}"},
        WORDS.encode(),
        {"predictions": [], "outputs": [], "error": WORDS},
        {"predictions": [{"error": WORDS}] * 2},
    ]
    with scripted(lambda r: reply if r.body else (200, description(r.path))) as host:
        model = load(f"http://{host}{path}")
        for reply in itertools.product([200, 307, 400, 403, 404, 405, 500, 501, 503], bodies):
            with pytest.raises(RunError) as raised:
                model.logits(BATCH)
            assert WORDS in str(raised.value), reply
            assert "no longer has" not in str(raised.value), reply


def test_so_has_an_error_whose_words_are_in_its_status_line():
    with scripted(lambda _: ((403, WORDS), b"")) as host:
        assert WORDS in failure(f"http://{host}{PATHS[0]}")


@pytest.mark.parametrize("path", PATHS[:2])
@pytest.mark.parametrize("status", [200, 404, 500, 501])
def test_so_has_an_error_in_place_of_the_metadata(path, status):
    with scripted(lambda _: (status, {"error": WORDS})) as host:
        assert WORDS in failure(f"http://{host}{path}")


def test_an_error_over_grpc_has_the_servers_words(target, tmp_path, monkeypatch):
    words = "signature verification failed"

    def refuse(_):
        raise servers.Refusal(400, words)

    with servers.serving("grpc", target, tmp_path) as server:
        server.before = refuse
        for code in set(grpc.StatusCode) - {grpc.StatusCode.OK, grpc.StatusCode.UNAVAILABLE}:
            monkeypatch.setitem(servers.GRPC_CODES, 400, code)
            message = failure(server.address)
            assert f"{code.name}: {words}" in message
            assert "no longer has" not in message and "TLS" not in message


@pytest.mark.parametrize(
    ("status", "words", "is_lost"),
    [
        (404, "Servable not found for request: Specific(m, 1)", True),
        (400, "Request for unknown model: 'm' version 1 is not found", True),
        (503, "Request for unknown model: 'm' version 1 is not at ready state", True),
        (429, "Slow down", False),
        (403, "Not for you", False),
    ],
)
def test_a_version_is_lost_only_if_the_server_says_so_again(status, words, is_lost):
    def answer(request):
        if "/versions/1" in request.path:
            return status, {"error": words}
        return 200, tf_serving_metadata(next(versions))

    versions = itertools.count(1)
    with scripted(answer) as host:
        message = failure(f"http://{host}/v1/models/m")
    assert words in message
    assert ("no longer has version 1" in message) == is_lost


def prediction(request):
    if "/v2/" in request.path:
        header = request.body[: int(request.headers["Inference-Header-Content-Length"])]
        shape = [json.loads(header)["inputs"][0]["shape"][0], 5]
        data = np.arange(shape[0] * 5) % 5
        return {
            "outputs": [{"name": "y", "datatype": "FP32", "shape": shape, "data": data.tolist()}]
        }
    return {"predictions": linear_logits(json.loads(request.body)["instances"]).tolist()}


@pytest.mark.parametrize(
    ("path", "header", "field"),
    [
        (f"{VERTEX}:rawPredict", "X-Vertex-AI-Deployed-Model-Id", None),
        (f"{VERTEX}:predict", None, "modelVersionId"),
        ("/invocations", "x-Amzn-Invoked-Production-Variant", None),
        ("/v1/models/m", "X-Model-Version", None),
        ("/v2/models/m", None, "model_version"),
        ("/v2/models/m", None, "model_name"),
    ],
)
def test_one_reply_from_another_model_refuses_the_endpoint_for_good(path, header, field):
    def answer(request):
        if not request.body:
            return 200, description(request.path)
        content, headers = prediction(request), {"X-Model-Latency": next(changing)}
        content["id"] = str(next(changing))
        (headers if header else content)[header or field] = canaries.pop() if canaries else "old"
        return 200, content, headers

    changing, canaries = itertools.count(), []
    with scripted(answer) as host:
        model = load(f"http://{host}{path}")
        assert model.logits(BATCH).shape == (2, 5)
        canaries.append("new")
        for _ in range(2):
            with pytest.raises(RunError, match="old and new share its traffic"):
                model.logits(BATCH)


@pytest.mark.parametrize("place", ["reply", "metadata"])
def test_split_traffic_over_grpc(place, target, tmp_path, monkeypatch):
    usual, versions = servers.GrpcServicer.Predict, itertools.cycle([1, 2])

    def predict(self, request, context):
        reply = usual(self, request, context)
        if place == "reply":
            reply.model_spec.version.value = next(versions)
        else:
            context.set_trailing_metadata([("x-model-id", str(next(versions)))])
        return reply

    monkeypatch.setattr(servers.GrpcServicer, "Predict", predict)
    with servers.serving("grpc", target, tmp_path) as server:
        assert "1 and 2 share its traffic" in failure(server.address)
