"""The Open Inference Protocol, as KServe, Triton, MLServer and OpenVINO's server speak it."""

import contextlib
import re
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.loading.signatures import Binding, Signature
from prgf_tf.classifiers.replies.outputs import Reply, TensorInfo
from prgf_tf.classifiers.serving.address import Address, Version
from prgf_tf.classifiers.serving.http import with_words
from prgf_tf.classifiers.serving.inference_tensors import Tensors, Wire, dtype_of
from prgf_tf.classifiers.serving.transport import Fault, Images, Served, scores_as_sent, undeclared
from prgf_tf.core.errors import InputError, PrgfError

Infos = Mapping[str, TensorInfo]
_MALFORMED = (AttributeError, KeyError, IndexError, TypeError, ValueError, struct.error)
# As Triton's classification extension lists a class: score, number, and any name.
_RANKED = re.compile(r"(-?(?:[\d.]+(?:e[-+]?\d+)?|nan|inf)):(\d+)(?::(.*))?", re.DOTALL)


@dataclass(frozen=True)
class _Config:
    """What Triton's configuration adds to the metadata. Other servers have none."""

    batch_limit: int = 0
    optional: frozenset[str] = frozenset()
    labelled: frozenset[str] = frozenset()


class OpenInferenceTransport:
    def __init__(self, address: Address, wire: Wire, card: Card) -> None:
        self._address, self._wire, self._card = address, wire, card
        self._declared: Infos = {}

    @property
    def bytes_a_value(self) -> int:
        return self._wire.bytes_a_value

    def describe(self) -> Served:
        if self._address.label and self._address.is_grpc:
            self._wire.metadata(None)  # it may be another service
            raise InputError("the Open Inference Protocol has no /labels/; give /versions/N")
        version = self._address.version
        reply = self._wire.metadata(version)
        problem = "the reply is not the Open Inference Protocol's metadata"
        try:
            if reply.get("error"):
                raise Fault(with_words(problem, reply))
            self._declared, outputs = (_infos(reply.get(k) or []) for k in ("inputs", "outputs"))
            versions = [int(v) for v in reply.get("versions") or [] if str(v).isdecimal()]
        except _MALFORMED as error:
            raise Fault(with_words(problem, reply)) from error
        version = max(versions, default=None) if version is None else version
        config = self._config(version)
        inputs = {name: _as_taken(info) for name, info in self._declared.items()}
        if len(outputs) == 1:
            outputs = {name: _as_ranking(info, inputs) for name, info in outputs.items()}
        inputs = inputs or undeclared(self._card, "the server's metadata lists no input")
        signature = Signature(
            inputs, outputs, {}, config.optional, is_batched=bool(config.batch_limit)
        )
        return Served(version, {"": signature}, config.batch_limit or None, config.labelled)

    def predict(self, version: Version | None, binding: Binding, images: Images) -> Reply:
        with _reading():
            outputs = self._infer(version, binding, images)
            if binding.takes_one_image:
                outputs = {name: value.reshape(1, -1) for name, value in outputs.items()}
            scores = outputs.get(binding.output_name or "", next(iter(outputs.values())))
            if ranked := _ranking(scores, len(images)):
                return scores_as_sent(Reply(*ranked[:2]), binding)
            return scores_as_sent(binding.reply(outputs), binding)

    def class_names(self, version: Version | None, binding: Binding, image: Images) -> list[str]:
        """The label file, which Triton shows only in a list of the best classes."""
        with _reading():
            (listed,) = self._infer(version, binding, image, best=2**20).values()
            ranked = _ranking(listed, len(image))
        return ranked[2][0, ranked[1][0].argsort()].tolist() if ranked else []

    def _infer(
        self, version: Version | None, binding: Binding, images: Images, best: int = 0
    ) -> Tensors:
        inputs, name = binding.inputs(images, len(images)), binding.input_name
        if isinstance(images, list):
            inputs[name] = _files(images, self._declared[name])
        wanted = binding.wanted_outputs
        return self._wire.infer(version, inputs, wanted[:1] if best else wanted, best)

    def _config(self, version: Version | None) -> _Config:
        try:
            config = self._wire.config(version)
            return _Config(
                int(config.get("max_batch_size", 0)),
                frozenset(t["name"] for t in config.get("input", []) if t.get("optional")),
                frozenset(t["name"] for t in config.get("output", []) if t.get("label_filename")),
            )
        except (Fault, *_MALFORMED):
            return _Config()


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except PrgfError:
        raise
    except (*_MALFORMED, StopIteration) as error:
        raise Fault(f"the reply has the wrong shape: {error!r}") from error


def _infos(described: list[dict[str, Any]]) -> Infos:
    return {
        tensor["name"]: TensorInfo(
            dtype_of(tensor["datatype"]),
            tuple(size if size >= 0 else None for size in map(int, tensor.get("shape", []))),
        )
        for tensor in described
    }


def _as_taken(info: TensorInfo) -> TensorInfo:
    """DALI's decoders take a file's bytes as a row of numbers."""
    shape = info.shape or ()
    is_file = info.dtype == "uint8" and len(shape) < 3 and shape[-1:] == (None,)
    return TensorInfo("string", shape[:-1]) if is_file else info


def _files(files: list[bytes], declared: TensorInfo) -> np.ndarray:
    rank = len(declared.shape or ())
    if declared.dtype == "string":
        return np.array(files, object).reshape([len(files), *[1] * rank][:rank])
    longest = max(map(len, files))  # a decoder stops at a PNG's last chunk
    rows = np.array([np.frombuffer(file.ljust(longest, b"\0"), np.uint8) for file in files])
    return rows if rank > 1 else rows[0]


def _as_ranking(info: TensorInfo, inputs: Infos) -> TensorInfo:
    """Several strings for an image can only be a list of its best classes."""
    batches = {(None,), (1,), *((each.shape or ())[:1] for each in inputs.values())}
    is_one_each = info.is_label and (info.shape or (1,))[:1] in batches
    return replace(info, dtype="float32") if info.dtype == "string" and not is_one_each else info


def _ranking(output: np.ndarray, images: int) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Scores, classes and names."""
    if output.dtype != object or not output.size:
        return None
    texts = (tf.compat.as_bytes(each).decode(errors="replace") for each in output.flat)
    matches = [match.groups("") for text in texts if (match := _RANKED.fullmatch(text))]
    if len(matches) < output.size:
        return None
    scores, classes, names = np.array(matches).T.reshape(3, images, -1)
    return scores.astype(float), classes.astype(int), names
