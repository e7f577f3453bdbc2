"""LiteRT (`.tflite`) files, float and quantised."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.declared.litert import declared_classes, declared_values
from prgf_tf.classifiers.loading.signatures import Binding, Signature, bind
from prgf_tf.classifiers.network import Declared, LiteRtNetwork, Network
from prgf_tf.classifiers.preprocessing import states_range
from prgf_tf.classifiers.replies.outputs import Reply, TensorInfo
from prgf_tf.classifiers.safety.litert_files import check_litert
from prgf_tf.core.errors import InputError, brief

Tensor = dict[str, Any]  # the interpreter's details


def is_tflite(head: bytes) -> bool:
    return head[4:8] == b"TFL3"


def load_tflite(path: Path, card: Card, unsafe_load: bool) -> Network:
    try:
        import ai_edge_litert.interpreter  # noqa: F401
    except ImportError as error:
        raise InputError("it needs the tflite extra: pip install '.[tflite]'") from error
    content = path.read_bytes()
    if not unsafe_load:
        check_litert(content)
    model = _Model(content, card)
    declared = Card() if card.class_names else declared_classes(content, model.scores["index"])
    values, *others = (
        [Card()] if states_range(card) else declared_values(content, model.image["index"])
    )
    if without_activation := _without_activation(content, model.scores):
        model = _Model(without_activation, replace(card, output_name=None))
    image, scores = model.image, model.scores
    if image["dtype"] == np.uint8 and card.input_range == (0, 255) and not (card.mean or card.std):
        image["quantization"] = 0.0, 0  # the card speaks of the bytes themselves
    is_quantised, step = bool(image["quantization"][0]), scores["quantization"][0]
    shape = model.binding.image_shape or (None,)
    batch = 1 if model.binding.takes_one_image else int(image["shape"][0])
    network = LiteRtNetwork(
        call=model.predict,
        input_shape=(batch, *shape[1:]),
        input_dtype="float32" if is_quantised else model.binding.input.dtype,
        gives_logits=bool(without_activation),
        lacks_gradient="it is a LiteRT model",
        rounds_input=is_quantised and np.dtype(image["dtype"]).itemsize == 1,
        score_step=step or None,
        fingerprint=hashlib.sha256(content).hexdigest(),
        hashes_weights=True,
        declared=Declared(other_ranges=tuple(others)),
    )
    network.declared.add(values.over(declared))
    return network


class _Model:
    def __init__(self, content: bytes, card: Card) -> None:
        from ai_edge_litert.interpreter import Interpreter

        try:
            self._interpreter = Interpreter(model_content=content, num_threads=os.cpu_count())
            self._interpreter.allocate_tensors()
        except (ValueError, RuntimeError) as error:
            raise InputError(f"LiteRT cannot load it: {brief(error)}") from error
        name, names = _signature(self._interpreter)
        self._inputs, self._outputs = (
            {names.get(tensor["index"], tensor["name"]): tensor for tensor in tensors}
            for tensors in (
                self._interpreter.get_input_details(),
                self._interpreter.get_output_details(),
            )
        )
        signature = Signature(_infos(self._inputs), _infos(self._outputs, as_floats=True))
        self.binding: Binding = bind({name: signature}, card, guess_output=True)
        self.image = self._inputs[self.binding.input_name]
        self.scores = self._outputs[self.binding.wanted_outputs[0]]
        self._shape = tuple(self.image["shape"])

    def predict(self, images: np.ndarray) -> Reply:
        inputs = self.binding.inputs(images, len(images))
        if (shape := inputs[self.binding.input_name].shape) != self._shape:
            self._shape = shape
            self._interpreter.resize_tensor_input(self.image["index"], self._shape)
            self._interpreter.allocate_tensors()
        for name, value in inputs.items():
            tensor = self._inputs[name]
            self._interpreter.set_tensor(tensor["index"], _quantised(value, tensor))
        self._interpreter.invoke()
        wanted = {name: self._outputs[name] for name in self.binding.wanted_outputs}
        read = self._interpreter.get_tensor
        return self.binding.reply({name: _real(read(t["index"]), t) for name, t in wanted.items()})


def _signature(interpreter: Any) -> tuple[str, dict[int, str]]:
    """Its name, and what it calls the tensors, whose own names are the converter's."""
    found = list(interpreter.get_signature_list())
    if len(found) > 1:
        raise InputError(f"it has several signatures ({', '.join(found)}); convert one alone")
    if not found:
        return "default", {}
    runner = interpreter.get_signature_runner()
    named = *runner.get_input_details().items(), *runner.get_output_details().items()
    return found[0], {tensor["index"]: name for name, tensor in named}


def _infos(tensors: Mapping[str, Tensor], as_floats: bool = False) -> dict[str, TensorInfo]:
    def info(tensor: Tensor) -> TensorInfo:
        dtype = "float32" if as_floats and tensor["quantization"][0] else np.dtype(tensor["dtype"])
        return TensorInfo(
            str(dtype), tuple(int(n) if n > 0 else None for n in tensor["shape_signature"])
        )

    return {name: info(tensor) for name, tensor in tensors.items()}


def _quantised(values: np.ndarray, tensor: Tensor) -> np.ndarray:
    scale, zero = tensor["quantization"]
    if scale:
        limits = np.iinfo(tensor["dtype"])
        values = np.rint(values / np.float32(scale) + zero).clip(limits.min, limits.max)
    return values.astype(tensor["dtype"], copy=False)


def _real(values: np.ndarray, tensor: Tensor) -> np.ndarray:
    scale, zero = tensor["quantization"]
    return np.atleast_1d((values.astype(np.float64) - zero) * scale if scale else values)


def _without_activation(content: bytes, scores: Tensor) -> bytes | None:
    """The file with its output moved before a final softmax or single sigmoid.

    In 8 bits, those round a confident answer to a constant.
    """
    from ai_edge_litert import schema_py_generated as schema

    edited, kinds = bytearray(content), schema.BuiltinOperator
    model = schema.Model.GetRootAs(edited, 0)
    graph, tensor = model.Subgraphs(0), scores["index"]
    for operator in map(graph.Operators, reversed(range(graph.OperatorsLength()))):
        if operator.Outputs(0) != tensor:
            continue
        code, tensor = model.OperatorCodes(operator.OpcodeIndex()), operator.Inputs(0)
        kind = max(code.BuiltinCode(), code.DeprecatedBuiltinCode())
        if kind == kinds.SOFTMAX or (kind == kinds.LOGISTIC and np.prod(scores["shape"][1:]) == 1):
            outputs = graph.OutputsAsNumpy()  # a view of `edited`
            if len(outputs) > 1:  # the others would have to be told apart under a new name
                return None
            outputs[0] = tensor
            return bytes(edited)
        if kind not in (kinds.QUANTIZE, kinds.DEQUANTIZE, kinds.RESHAPE, kinds.SQUEEZE):
            break
    return None
