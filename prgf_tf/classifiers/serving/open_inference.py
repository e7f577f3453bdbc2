"""Speaks the Open Inference Protocol, as KServe, Triton, MLServer and OpenVINO's server do.

This module interprets the metadata and the outputs, with Triton's extensions. The calls themselves
are made by `open_inference_rest.py` or `open_inference_grpc.py`.
"""

import contextlib
import re
import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.loading.signatures import Binding, Signature
from prgf_tf.classifiers.replies.outputs import Reply, TensorInfo
from prgf_tf.classifiers.serving.address import Address, Version
from prgf_tf.classifiers.serving.faults import Fault
from prgf_tf.classifiers.serving.http_connection import with_server_text
from prgf_tf.classifiers.serving.open_inference_tensors import NamedArrays, dtype_of
from prgf_tf.classifiers.serving.transport import (
    Images,
    ServedModelInfo,
    assumed_inputs,
    in_output_precision,
)
from prgf_tf.core.errors import InputError, PrgfError

_TensorInfos = Mapping[str, TensorInfo]

# Reading a reply that has an unexpected form may raise any of these.
_PARSING_ERRORS = (AttributeError, KeyError, IndexError, TypeError, ValueError, struct.error)
# Triton's classification extension lists each class as "score:number" or "score:number:name".
_CLASSIFICATION_ENTRY = re.compile(
    r"(-?(?:[\d.]+(?:e[-+]?\d+)?|nan|inf)):(\d+)(?::(.*))?", re.DOTALL
)
# Asking that extension for this many of the best classes gives all of them.
_ALL_CLASSES = 2**20


class OpenInferenceApi(Protocol):
    """Makes the protocol's calls, over REST or gRPC.

    Attributes:
        bytes_per_value: An upper bound on the bytes that one float takes in a request.
    """

    bytes_per_value: int

    def metadata(self, version: Version | None) -> Any:
        """Returns the model's versions, inputs and outputs, in the form of the protocol's JSON."""

    def config(self, version: Version | None) -> Any:
        """Returns Triton's model configuration, in the form of its JSON."""

    def infer(
        self, version: Version | None, inputs: NamedArrays, outputs: Sequence[str], top_k: int = 0
    ) -> NamedArrays:
        """Runs the model, and returns the named outputs, or all of them if none is named.

        With `top_k`, Triton's classification extension lists that many of the best classes instead.
        """


@dataclass(frozen=True)
class _TritonConfig:
    """Holds what Triton's configuration adds to the metadata. Other servers get the defaults."""

    max_batch_size: int = 0  # It is 0 for a model that Triton does not batch.
    optional_inputs: frozenset[str] = frozenset()
    outputs_with_class_names: frozenset[str] = frozenset()


class _ClassificationList(NamedTuple):
    """Holds an output in the form of Triton's classification extension, as [images, k] arrays."""

    scores: np.ndarray
    classes: np.ndarray
    names: np.ndarray  # A name is empty where the entry has none.


class OpenInferenceTransport:
    """Implements `Transport` with the calls of an `OpenInferenceApi`."""

    def __init__(self, address: Address, api: OpenInferenceApi, card: Card) -> None:
        self._address = address
        self._api = api
        self._card = card
        self._declared_inputs: _TensorInfos = {}  # `describe` fills this from the metadata.

    @property
    def bytes_per_value(self) -> int:
        return self._api.bytes_per_value

    def describe(self) -> ServedModelInfo:
        """Describes the version that the address names, or else the one with the highest number."""
        if self._address.label and self._address.is_grpc:
            self._api.metadata(None)  # This fails first if the port has another service.
            raise InputError("the Open Inference Protocol has no /labels/; give /versions/N")
        version = self._address.version
        self._declared_inputs, outputs, versions = _parse_metadata(self._api.metadata(version))
        if version is None:
            version = max(versions, default=None)
        config = self._triton_config(version)

        inputs = {name: _file_input_as_string(info) for name, info in self._declared_inputs.items()}
        if len(outputs) == 1:
            outputs = {name: _list_output_as_scores(info, inputs) for name, info in outputs.items()}
        if not inputs:
            inputs = assumed_inputs(self._card, "the server's metadata lists no input")
        signature = Signature(
            inputs, outputs, {}, config.optional_inputs, is_batched=bool(config.max_batch_size)
        )
        return ServedModelInfo(
            version=version,
            signatures={"": signature},
            max_batch_size=config.max_batch_size or None,
            outputs_with_class_names=config.outputs_with_class_names,
        )

    def predict(self, version: Version | None, binding: Binding, images: Images) -> Reply:
        with _parsing_errors_as_faults():
            outputs = self._infer(version, binding, images)
            if binding.takes_one_image:
                outputs = {name: array.reshape(1, -1) for name, array in outputs.items()}
            first_output = next(iter(outputs.values()))
            main_output = outputs.get(binding.output_name or "", first_output)
            listed = _parse_classification_list(main_output, len(images))
            if listed is not None:
                return in_output_precision(Reply(listed.scores, listed.classes), binding)
            return in_output_precision(binding.reply(outputs), binding)

    def class_names(self, version: Version | None, binding: Binding, image: Images) -> list[str]:
        """Returns the names in an output's label file, in class order, or else an empty list.

        Triton shows that file only in a list of an image's best classes, so this asks for all.
        """
        with _parsing_errors_as_faults():
            (output,) = self._infer(version, binding, image, top_k=_ALL_CLASSES).values()
            listed = _parse_classification_list(output, len(image))
        if listed is None:
            return []
        class_order = listed.classes[0].argsort()
        return listed.names[0, class_order].tolist()

    def _infer(
        self, version: Version | None, binding: Binding, images: Images, top_k: int = 0
    ) -> NamedArrays:
        inputs = binding.inputs(images, len(images))
        if isinstance(images, list):
            # A server that describes no input gets one string for each file.
            declared = self._declared_inputs.get(binding.input_name, TensorInfo("string", (None,)))
            inputs[binding.input_name] = _files_as_array(images, declared)
        outputs = binding.wanted_outputs
        if top_k:
            outputs = outputs[:1]  # Only the scores, which come first, can be ranked.
        return self._api.infer(version, inputs, outputs, top_k)

    def _triton_config(self, version: Version | None) -> _TritonConfig:
        """Fetches the model's configuration. Any failure is taken to mean that there is none."""
        try:
            config = self._api.config(version)
            return _TritonConfig(
                max_batch_size=int(config.get("max_batch_size", 0)),
                optional_inputs=_names_with(config.get("input", []), "optional"),
                outputs_with_class_names=_names_with(config.get("output", []), "label_filename"),
            )
        except (Fault, *_PARSING_ERRORS):
            return _TritonConfig()


@contextlib.contextmanager
def _parsing_errors_as_faults() -> Iterator[None]:
    try:
        yield
    except PrgfError:  # An `InputError` is a `ValueError` too, but has a message of its own.
        raise
    except (*_PARSING_ERRORS, StopIteration) as error:
        raise Fault(f"the reply has the wrong shape: {error!r}") from error


def _parse_metadata(metadata: Any) -> tuple[_TensorInfos, _TensorInfos, list[int]]:
    """Returns a model's inputs, its outputs, and those of its versions that are numbers."""
    problem = "the reply is not the Open Inference Protocol's metadata"
    try:
        if metadata.get("error"):
            raise Fault(with_server_text(problem, metadata))
        inputs = _parse_tensor_infos(metadata.get("inputs") or [])
        outputs = _parse_tensor_infos(metadata.get("outputs") or [])
        versions = metadata.get("versions") or []
        return inputs, outputs, [int(version) for version in versions if str(version).isdecimal()]
    except _PARSING_ERRORS as error:
        raise Fault(with_server_text(problem, metadata)) from error


def _parse_tensor_infos(tensors: list[dict[str, Any]]) -> _TensorInfos:
    """Reads the types and shapes of inputs or outputs. A free axis has the size -1 in the JSON."""
    infos = {}
    for tensor in tensors:
        sizes = [int(size) for size in tensor.get("shape", [])]
        shape = tuple(size if size >= 0 else None for size in sizes)
        infos[tensor["name"]] = TensorInfo(dtype_of(tensor["datatype"]), shape)
    return infos


def _names_with(tensors: list[dict[str, Any]], setting: str) -> frozenset[str]:
    """Returns the names of those tensors in Triton's configuration that have the setting."""
    return frozenset(tensor["name"] for tensor in tensors if tensor.get(setting))


def _file_input_as_string(info: TensorInfo) -> TensorInfo:
    """Describes an input as a string if it takes a file's bytes, and leaves any other as it is.

    DALI's decoders declare such an input as a row of uint8 with a free length.
    """
    if info.dtype != "uint8" or not info.shape:
        return info
    is_row_of_free_length = len(info.shape) <= 2 and info.shape[-1] is None
    return TensorInfo("string", info.shape[:-1]) if is_row_of_free_length else info


def _files_as_array(files: list[bytes], declared: TensorInfo) -> np.ndarray:
    """Returns the files in the form that the input declares: as strings, or as rows of uint8."""
    rank = len(declared.shape or ())
    if declared.dtype == "string":
        # The first axis, if there is one, is the batch. Any others have the size 1.
        shape = [len(files) if axis == 0 else 1 for axis in range(rank)]
        return np.array(files, object).reshape(shape)
    # Padding the files with zeros is harmless, since a decoder stops at a PNG's last chunk.
    longest = max(len(file) for file in files)
    rows = np.array([np.frombuffer(file.ljust(longest, b"\0"), np.uint8) for file in files])
    return rows if rank > 1 else rows[0]


def _list_output_as_scores(info: TensorInfo, inputs: _TensorInfos) -> TensorInfo:
    """Describes an output as scores if it has several strings for each image.

    Such an output can only be a list of the best classes, from which `predict` reads the scores.
    Any other output's description is returned as it is.
    """
    if info.dtype != "string":
        return info
    batch_sizes = {None, 1}
    batch_sizes.update(each.shape[0] for each in inputs.values() if each.shape)
    first_size = info.shape[0] if info.shape else 1
    has_one_string_per_image = info.is_label and first_size in batch_sizes
    return info if has_one_string_per_image else replace(info, dtype="float32")


def _parse_classification_list(output: np.ndarray, num_images: int) -> _ClassificationList | None:
    """Parses an output of "score:number:name" strings. Returns None for any other output."""
    if output.dtype != object or not output.size:
        return None
    texts = [tf.compat.as_bytes(value).decode(errors="replace") for value in output.flat]
    entries = []
    for text in texts:
        match = _CLASSIFICATION_ENTRY.fullmatch(text)
        if not match:
            return None
        entries.append(match.groups(""))
    scores, classes, names = np.array(entries).T.reshape(3, num_images, -1)
    return _ClassificationList(scores.astype(float), classes.astype(int), names)
