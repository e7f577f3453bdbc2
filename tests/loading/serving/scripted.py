"""Loopback servers whose every reply a test decides."""

import contextlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

VERTEX = "/v1/projects/p/locations/l/endpoints/123"


def tf_serving_metadata(version=1):
    def tensor(*sizes):
        return {"dtype": "DT_FLOAT", "tensor_shape": {"dim": [{"size": str(s)} for s in sizes]}}

    signature = {"inputs": {"x": tensor(-1, 8, 8, 3)}, "outputs": {"y": tensor(-1, 5)}}
    return {
        "model_spec": {"version": str(version)},
        "metadata": {"signature_def": {"signature_def": {"serving_default": signature}}},
    }


def description(path):
    """What TF Serving or the Open Inference Protocol says of a model with five classes."""
    if "/v2/" not in path:
        return tf_serving_metadata()
    return {
        "versions": ["1"],
        "inputs": [{"name": "x", "datatype": "FP32", "shape": [-1, 8, 8, 3]}],
        "outputs": [{"name": "y", "datatype": "FP32", "shape": [-1, 5]}],
    }


@contextlib.contextmanager
def scripted(answer):
    """Yields HOST:PORT. `answer` maps a request to a status, bytes or JSON, and any headers."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"] or 0))
            request = SimpleNamespace(path=self.path, headers=self.headers, body=body)
            status, content, *headers = answer(request)
            data = content if isinstance(content, bytes) else json.dumps(content).encode()
            self.send_response_only(*status if isinstance(status, tuple) else [status])
            for name, value in dict(*headers, **{"Content-Length": len(data)}).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(data)

        do_GET = do_POST

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
