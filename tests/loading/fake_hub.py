"""A loopback server that answers as Hugging Face does, and a small model for it to hold."""

import contextlib
import hashlib
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
from safetensors.numpy import save

CONFIG = {
    "architectures": ["ResNetForImageClassification"],
    "model_type": "resnet",
    "layer_type": "basic",
    "embedding_size": 4,
    "hidden_sizes": [4],
    "depths": [1],
    "id2label": {"0": "ant", "1": "bee", "2": "cat"},
}
PROCESSOR = {
    "image_processor_type": "ViTImageProcessor",
    "size": {"height": 16, "width": 16},
    "image_mean": [0.4, 0.5, 0.6],
    "image_std": [0.2, 0.3, 0.4],
}


def small_weights(seed=0):
    rng = np.random.default_rng(seed)
    weights = {"classifier.1.weight": rng.normal(size=(3, 4)), "classifier.1.bias": np.zeros(3)}
    block = "encoder.stages.0.layers.0.layer"
    for scope, shape in (
        ("embedder.embedder", (4, 3, 7, 7)),
        (f"{block}.0", (4, 4, 3, 3)),
        (f"{block}.1", (4, 4, 3, 3)),
    ):
        weights[f"resnet.{scope}.convolution.weight"] = 0.2 * rng.normal(size=shape)
        for key in ("weight", "bias", "running_mean", "running_var"):
            weights[f"resnet.{scope}.normalization.{key}"] = rng.uniform(0.5, 1, 4)
    return {name: weight.astype("f") for name, weight in weights.items()}


def small_model(weights=None, processor=PROCESSOR, **config):
    """A transformers ResNet, as file names and their content."""
    files = {"config.json": json.dumps(CONFIG | config).encode()}
    if processor is not None:
        files["preprocessor_config.json"] = json.dumps(processor).encode()
    return files | {"model.safetensors": save(weights or small_weights())}


def write_folder(folder, files):
    folder.mkdir(exist_ok=True)
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return folder


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        hub = self.server
        hub.requests.append(self.path)
        info = re.match(r"/api/models/([^/?]+/[^/?]+)(?:/revision/([^/?]+))?", self.path)
        found = info or re.match(r"/([^/]+/[^/]+)/resolve/([^/]+)/(.*)", self.path)
        if not found or found[1] != "acme/bugs":
            return self._send(404, {"X-Error-Code": "RepoNotFound"})
        commit = hub.refs.get(found[2] or "main", found[2])
        if (files := hub.commits.get(commit)) is None:
            return self._send(404, {"X-Error-Code": "RevisionNotFound"})
        if info:
            siblings = [{"rfilename": name} for name in files]
            body = json.dumps({"id": found[1], "sha": commit, "siblings": siblings}).encode()
            return self._send(200, {}, body)
        if hub.token and self.headers.get("Authorization") != f"Bearer {hub.token}":
            return self._send(401, {"X-Error-Code": "GatedRepo"})
        body = files[found[3]]
        headers = {"X-Repo-Commit": commit, "ETag": hashlib.sha256(body).hexdigest()}
        return self._send(200, headers, body, cut=found[3] == hub.cut)

    do_HEAD = do_GET

    def _send(self, status, headers, body=b"", cut=False):
        self.send_response_only(status)
        for name, value in {**headers, "Content-Length": len(body)}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET" and not cut:
            self.wfile.write(body)


class FakeHub(ThreadingHTTPServer):
    """It holds `acme/bugs`. With `token` that is gated, and the file called `cut` breaks off."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.requests, self.commits, self.refs, self.token, self.cut = [], {}, {}, None, None

    def push(self, files):
        commit = self.refs["main"] = f"{len(self.commits) + 1:x}" * 40
        self.commits[commit] = files
        return commit

    def stop(self):
        self.shutdown()
        self.server_close()


@contextlib.contextmanager
def serving_hub():
    hub = FakeHub()
    threading.Thread(target=hub.serve_forever, args=(0.02,), daemon=True).start()
    try:
        yield hub
    finally:
        hub.stop()
