"""Real KServe on loopback, run by its own interpreter: `python kserve_app.py WEIGHTS.npy`.

`ModelServer` binds to every interface, so its routes go on an app of our own. Prints the ports.
"""

import asyncio
import socket
import sys

import fastapi
import grpc
import kserve
import numpy as np
import uvicorn
from kserve import errors
from kserve.protocol.dataplane import DataPlane
from kserve.protocol.grpc.grpc_predict_v2_pb2_grpc import (
    add_GRPCInferenceServiceServicer_to_server as add_servicer,
)
from kserve.protocol.grpc.interceptors import ExceptionToStatusInterceptor
from kserve.protocol.grpc.servicer import InferenceServicer
from kserve.protocol.rest.v1_endpoints import register_v1_endpoints
from kserve.protocol.rest.v2_endpoints import register_v2_endpoints
from kserve.utils.utils import get_predict_input, get_predict_response

WEIGHTS = np.load(sys.argv[1])
NAMES = np.array(list("abcde"), object)


def logits_of(images):
    rows = np.asarray(images, np.float32).astype(np.float64).reshape(len(images), -1)
    return ((rows - 0.5) @ WEIGHTS).astype(np.float32)


class Plain(kserve.Model):
    def __init__(self):
        super().__init__(type(self).__name__.lower())
        self.ready = True

    def predict(self, payload, headers=None):
        return get_predict_response(payload, logits_of(get_predict_input(payload)), self.name)


class Described(Plain):
    """It insists on binary tensors."""

    def get_input_types(self):
        return [{"name": "pixels", "datatype": "FP32", "shape": [-1, 3, 8, 8]}]

    def get_output_types(self):
        return [{"name": "output-0", "datatype": "FP32", "shape": [-1, 5]}]

    def predict(self, payload, headers=None):
        if "inference-header-content-length" not in headers or payload.inputs[0].name != "pixels":
            raise errors.InvalidInput("expected `pixels` as a binary tensor")
        images = get_predict_input(payload).transpose(0, 2, 3, 1)
        return get_predict_response(payload, logits_of(images), self.name)


class Best(Plain):
    def predict(self, payload, headers=None):
        logits = logits_of(get_predict_input(payload))
        order = np.argsort(-logits)[:, :2]
        names, scores = NAMES[order], np.take_along_axis(logits, order, 1)
        if isinstance(payload, dict):
            rows = zip(names.tolist(), scores.tolist(), strict=True)
            return {"predictions": [{"labels": n, "scores": s} for n, s in rows]}
        outputs = []
        for name, datatype, values in (("labels", "BYTES", names), ("scores", "FP32", scores)):
            outputs.append(kserve.InferOutput(name, list(values.shape), datatype))
            outputs[-1].set_data_from_numpy(values, payload.use_binary_outputs)
        return kserve.InferResponse(
            "0", self.name, outputs, use_binary_outputs=payload.use_binary_outputs
        )


class Name(Plain):
    def predict(self, payload, headers=None):
        names = NAMES[logits_of(get_predict_input(payload)).argmax(axis=1)]
        if isinstance(payload, dict):
            return {"predictions": names.tolist()}
        output = kserve.InferOutput("label", list(names.shape), "BYTES")
        output.set_data_from_numpy(names, payload.use_binary_outputs)
        return kserve.InferResponse(
            "0", self.name, [output], use_binary_outputs=payload.use_binary_outputs
        )


repository, app = kserve.ModelRepository(), fastapi.FastAPI()
for model in (Plain(), Described(), Best(), Name()):
    repository.update(model)
for register in (register_v1_endpoints, register_v2_endpoints):
    register(app, DataPlane(repository), None)
app.add_exception_handler(errors.InvalidInput, errors.invalid_input_handler)
app.add_exception_handler(errors.ModelNotFound, errors.model_not_found_handler)
listener = socket.create_server(("127.0.0.1", 0))
listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


async def serve():
    rpc = grpc.aio.server(interceptors=[ExceptionToStatusInterceptor()])
    add_servicer(InferenceServicer(DataPlane(repository), None), rpc)
    grpc_port = rpc.add_insecure_port("127.0.0.1:0")
    await rpc.start()
    print(f"ports {listener.getsockname()[1]} {grpc_port}", flush=True)
    await uvicorn.Server(uvicorn.Config(app, log_config=None, access_log=False)).serve([listener])


asyncio.run(serve())
