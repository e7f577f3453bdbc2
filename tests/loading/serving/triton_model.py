"""The tests' linear model for Triton's Python backend, in whatever form its configuration says."""

import io
import json
from pathlib import Path

import numpy as np
import triton_python_backend_utils as triton
from PIL import Image


def decoded(file):
    return np.asarray(Image.open(io.BytesIO(bytes(file))).convert("RGB")) / 255


class TritonPythonModel:
    def initialize(self, arguments):
        self.config = json.loads(arguments["model_config"])
        self.weights = np.load(Path(__file__).with_name("weights.npy"))

    def images(self, values):
        if values.dtype == object:
            return np.array([decoded(file) for file in values.flat])
        if values.dtype == np.uint8 and values.ndim < 3:
            return np.array([decoded(file) for file in np.atleast_2d(values)])
        if values.shape[-3:-2] == (3,):
            values = np.moveaxis(values, -3, -1)
        if values.dtype.kind == "f":
            return values
        return (values.astype(float) - np.iinfo(values.dtype).min) / 255

    def answer(self, request):
        given = {tensor.name(): tensor.as_numpy() for tensor in request.inputs()}
        rows = self.images(given["images"]).reshape(-1, len(self.weights)).astype(float)
        scores = ((rows - 0.5) @ self.weights * given.get("gain", 1)).astype("f")
        (output,) = self.config["output"]
        if output["data_type"] == "TYPE_STRING":  # as a gateway passes the extension's list on
            best = np.argsort(-scores)[:, : int(output["dims"][0])]
            texts = [
                [f"{row[k]:f}:{k}:x" for k in ks] for row, ks in zip(scores, best, strict=True)
            ]
            scores = np.array(texts, object)
        if not self.config["max_batch_size"]:
            scores = scores.reshape([int(size) for size in output["dims"]])
        return triton.InferenceResponse([triton.Tensor("scores", scores)])

    def execute(self, requests):
        return [self.answer(request) for request in requests]
