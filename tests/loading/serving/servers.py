"""Loopback servers that serve SavedModels as TF Serving documents it, with faults on demand."""

import base64
import contextlib
import json
import re
import socket
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import grpc
import numpy as np
import tensorflow as tf
from google.protobuf.json_format import MessageToDict
from tensorflow.core.protobuf import saved_model_pb2
from tensorflow_serving.apis import get_model_metadata_pb2, predict_pb2, prediction_service_pb2_grpc

from prgf_tf.classifiers.loading.export import export

GRPC_CODES = {
    400: grpc.StatusCode.INVALID_ARGUMENT,
    401: grpc.StatusCode.UNAUTHENTICATED,
    404: grpc.StatusCode.NOT_FOUND,
    413: grpc.StatusCode.RESOURCE_EXHAUSTED,
    429: grpc.StatusCode.RESOURCE_EXHAUSTED,
    500: grpc.StatusCode.INTERNAL,
    503: grpc.StatusCode.UNAVAILABLE,
    504: grpc.StatusCode.DEADLINE_EXCEEDED,
}


class Refusal(Exception):
    """An HTTP status and a message. The status "drop" closes the connection."""


class Backend:
    def __init__(self, folder):
        self.folder, self.address = folder, None
        self.token, self.labels = None, {}
        self.before = lambda count: None  # may raise a Refusal
        self.after = lambda outputs: outputs
        self.raw_reply = None
        self.keeps_only_the_newest = True
        self.images, self.requests, self.peers = 0, [], set()
        self._loaded, self._lock = {}, threading.Lock()

    def resolve(self, name, version, label, authorization):
        if self.token and authorization != f"Bearer {self.token}":
            raise Refusal(401, f"bad credentials: {authorization}")
        versions = [int(path.name) for path in self.folder.glob("[0-9]*")]
        if self.keeps_only_the_newest:
            versions = [max(versions)]
        version = self.labels.get(label, -1) if label else version or max(versions)
        if name != "model" or version not in versions:
            raise Refusal(404, f"Servable not found for request: Latest({name})")
        return version

    def metadata(self, version):
        saved = saved_model_pb2.SavedModel()
        saved.ParseFromString((self.folder / str(version) / "saved_model.pb").read_bytes())
        reply = get_model_metadata_pb2.GetModelMetadataResponse()
        reply.model_spec.version.value = version
        signatures = saved.meta_graphs[0].signature_def
        reply.metadata["signature_def"].Pack(
            get_model_metadata_pb2.SignatureDefMap(signature_def=signatures)
        )
        return reply

    def function(self, version, signature):
        with self._lock:
            if version not in self._loaded:
                self._loaded[version] = tf.saved_model.load(str(self.folder / str(version)))
        return self._loaded[version].signatures[signature or "serving_default"]

    def predict(self, version, signature, inputs, peer):
        """`inputs` are by name, or under None for a signature that has one."""
        function = self.function(version, signature)
        specs = function.structured_input_signature[1]
        inputs = {name or next(iter(specs)): value for name, value in inputs.items()}
        if set(inputs) != set(specs):
            raise Refusal(400, "input size does not match signature")
        count = len(np.atleast_1d(max(map(np.asarray, inputs.values()), key=np.size)))
        with self._lock:
            self.images += count
            self.requests.append((version, count))
            self.peers.add(peer)
        self.before(count)
        for name, spec in specs.items():
            if spec.dtype.is_integer and np.asarray(inputs[name]).dtype.kind == "f":
                raise Refusal(400, "JSON Value: Type: Number is not of expected type: uint8")
            inputs[name] = tf.constant(np.asarray(inputs[name], spec.dtype.as_numpy_dtype))
            if not spec.is_compatible_with(inputs[name]):
                raise Refusal(400, f"{name} has shape {inputs[name].shape}, not {spec.shape}")
        try:
            return self.after({key: value.numpy() for key, value in function(**inputs).items()})
        except tf.errors.InvalidArgumentError as error:
            raise Refusal(400, error.message[-500:]) from None


def from_json(value):
    if isinstance(value, dict):
        return base64.b64decode(value["b64"])
    is_encoded = isinstance(value, list) and isinstance(value[0], dict)
    return np.array([*map(from_json, value)], object) if is_encoded else value


def to_json(array):
    """Floats have the shortest digits that round-trip, as the real server prints them."""
    array = np.asarray(array)
    if array.dtype.kind in "OS":
        return np.vectorize(bytes.decode)(array).tolist()
    return (array.astype(str).astype(float) if array.dtype.kind == "f" else array).tolist()


class RestHandler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    PATH = re.compile(
        r"/v1/models/([^/:]+)(?:/versions/(\d+)|/labels/([^/:]+))?(/metadata|:predict)"
    )

    def do_POST(self):
        backend, body = (
            self.server.backend,
            self.rfile.read(int(self.headers["Content-Length"] or 0)),
        )
        self.server.connections.add(self.connection)
        try:
            name, version, label, verb = self.PATH.fullmatch(self.path).groups()
            version = backend.resolve(name, int(version or 0), label, self.headers["Authorization"])
            if verb == "/metadata":
                reply = MessageToDict(backend.metadata(version), preserving_proto_field_name=True)
                self.reply(200, json.dumps(reply))
            else:
                self.reply(200, backend.raw_reply or self.predict(version, json.loads(body)))
        except Refusal as refusal:
            status, message = refusal.args
            self.close_connection = status == "drop"
            if status != "drop":
                self.reply(
                    status,
                    json.dumps({"error": message}),
                    location=message if status == 307 else None,
                )

    do_GET = do_POST

    def predict(self, version, request):
        backend, signature = self.server.backend, request.get("signature_name")
        function = backend.function(version, signature)
        tensors = *function.structured_input_signature[1].values(), *function.outputs
        if any(tensor.dtype in (tf.float16, tf.bfloat16) for tensor in tensors):
            raise Refusal(400, "Conversion of JSON Value to type: half is not supported")
        given = request.get("instances", request.get("inputs"))
        given = given if isinstance(given, dict) and "b64" not in given else {None: given}
        inputs = {name: from_json(value) for name, value in given.items()}
        outputs = backend.predict(version, signature, inputs, self.client_address)
        columns = {key: to_json(value) for key, value in outputs.items()}
        alone = next(iter(columns.values())) if len(columns) == 1 else None
        if "inputs" in request:
            return json.dumps({"outputs": alone or columns})
        if len({np.shape(value)[:1] for value in outputs.values()}) > 1:
            raise Refusal(400, f"Tensor name: {min(outputs)} has inconsistent batch size")
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        return json.dumps({"predictions": alone or rows})

    def reply(self, status, text, location=None):
        self.send_response_only(status)
        self.send_header("Content-Length", len(text))
        if location:
            self.send_header("Location", location)
        self.end_headers()
        with contextlib.suppress(OSError):
            self.wfile.write(text.encode())


class GrpcServicer(prediction_service_pb2_grpc.PredictionServiceServicer):
    def __init__(self, backend):
        self.backend = backend

    @contextlib.contextmanager
    def version(self, spec, context):
        try:
            token = dict(context.invocation_metadata()).get("authorization")
            yield self.backend.resolve(spec.name, spec.version.value, spec.version_label, token)
        except Refusal as refusal:
            context.abort(
                GRPC_CODES.get(refusal.args[0], grpc.StatusCode.UNAVAILABLE), refusal.args[1]
            )

    def GetModelMetadata(self, request, context):
        with self.version(request.model_spec, context) as version:
            return self.backend.metadata(version)

    def Predict(self, request, context):
        with self.version(request.model_spec, context) as version:
            values = {name: tf.make_ndarray(each) for name, each in request.inputs.items()}
            signature = request.model_spec.signature_name
            outputs = self.backend.predict(version, signature, values, context.peer())
        reply = predict_pb2.PredictResponse()
        for name in request.output_filter or outputs:
            tensor = tf.make_tensor_proto(value := outputs[name])
            if value.dtype == np.float32 and len(value) % 2:  # the real server has both forms
                tensor.ClearField("tensor_content")
                tensor.float_val[:] = value.ravel()
            reply.outputs[name].CopyFrom(tensor)
        return reply


@contextlib.contextmanager
def serving(protocol, model, folder, input_type="float32", certificate=None):
    """Exports `model` into `folder`, unless it is None, and serves what is there."""
    backend = Backend(folder / "served")
    if model is not None:
        export(model, backend.folder, input_type=input_type)
    secure = "s" if certificate else ""
    if protocol == "grpc":
        server = grpc.server(
            ThreadPoolExecutor(4), options=[("grpc.max_receive_message_length", -1)]
        )
        prediction_service_pb2_grpc.add_PredictionServiceServicer_to_server(
            GrpcServicer(backend), server
        )
        if certificate:
            pair = certificate.private_key_pem.bytes(), certificate.cert_chain_pems[0].bytes()
            port = server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([pair]))
        else:
            port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        backend.address = f"grpc{secure}://127.0.0.1:{port}/model"
        backend.stop = lambda: server.stop(0)
    else:
        server = ThreadingHTTPServer(("127.0.0.1", 0), RestHandler)
        server.backend, server.connections, server.handle_error = backend, set(), lambda *_: None
        if certificate:
            context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
            certificate.configure_cert(context)
            server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        backend.address = f"http{secure}://127.0.0.1:{server.server_port}/v1/models/model"

        def stop():
            server.shutdown()
            server.socket.close()
            for connection in list(server.connections):
                with contextlib.suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)

        backend.stop = stop
    try:
        yield backend
    finally:
        backend.stop()
