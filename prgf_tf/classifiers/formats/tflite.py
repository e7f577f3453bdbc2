"""Loads LiteRT (`.tflite`) files, both float and quantised, and runs them in its interpreter.

The network takes and returns real values: it quantises the input and dequantises the scores itself.
`declared/litert.py` works out which range of values the file expects.
"""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.declared.litert import (
    builtin_code,
    candidate_input_ranges,
    packed_class_names,
)
from prgf_tf.classifiers.loading.signatures import Binding, Signature, bind
from prgf_tf.classifiers.network import LiteRtNetwork, ModelDeclarations, Network
from prgf_tf.classifiers.preprocessing import states_range
from prgf_tf.classifiers.replies.outputs import Reply, TensorInfo
from prgf_tf.classifiers.safety.litert_files import check_litert
from prgf_tf.core.errors import InputError, brief

# The interpreter describes a tensor by a dict with its "index", "shape", "dtype" and more. Its
# "quantization" is a scale and a zero point, and the scale is 0 if the tensor is not quantised.
TensorDetails = dict[str, Any]
_NOT_QUANTISED = (0.0, 0)


def is_tflite(head: bytes) -> bool:
    """Returns whether a file's first bytes have LiteRT's identifier."""
    return head[4:8] == b"TFL3"


def load_tflite(path: Path, card: Card, unsafe_load: bool) -> Network:
    """Checks a LiteRT file, opens it in the interpreter and returns its network."""
    try:
        import ai_edge_litert.interpreter  # noqa: F401
    except ImportError as error:
        raise InputError("it needs the tflite extra: pip install '.[tflite]'") from error
    content = path.read_bytes()
    if not unsafe_load:
        check_litert(content)
    runner = _LiteRtRunner(content, card)

    # The metadata is read only for what the card leaves open, so a card can make up for damage.
    classes_card = Card()
    if not card.class_names:
        classes_card = packed_class_names(content, runner.scores["index"])
    range_cards = [Card()]
    if not states_range(card):
        range_cards = candidate_input_ranges(content, runner.image["index"])
    likeliest_range, *other_ranges = range_cards

    edited_content = _without_final_activation(content, runner.scores)
    if edited_content is not None:
        # Its only output is another tensor now, which the card's `output_name` would not match.
        runner = _LiteRtRunner(edited_content, replace(card, output_name=None))
    image = runner.image
    if image["dtype"] == np.uint8 and card.input_range == (0, 255) and not (card.mean or card.std):
        # Such a card describes the bytes themselves, so the runner must pass them on unchanged.
        image["quantization"] = _NOT_QUANTISED

    input_scale, _ = image["quantization"]
    score_scale, _ = runner.scores["quantization"]
    is_input_quantised = bool(input_scale)
    _, *image_shape = runner.binding.image_shape or (None,)
    batch_size = 1 if runner.binding.takes_one_image else int(image["shape"][0])
    network = LiteRtNetwork(
        call=runner.predict,
        input_shape=(batch_size, *image_shape),
        input_dtype="float32" if is_input_quantised else runner.binding.input.dtype,
        gives_logits=edited_content is not None,
        lacks_gradient="it is a LiteRT model",
        rounds_input=is_input_quantised and np.dtype(image["dtype"]).itemsize == 1,
        score_step=score_scale or None,
        fingerprint=hashlib.sha256(content).hexdigest(),
        hashes_weights=True,
        declared=ModelDeclarations(other_ranges=tuple(other_ranges)),
    )
    network.declared.add(likeliest_range.over(classes_card))
    return network


class _LiteRtRunner:
    """An interpreter for one file, with its tensors for the images and the scores chosen.

    Attributes:
        binding: Which input takes the images, and which outputs make the reply.
        image: The details of the input that takes the images.
        scores: The details of the output that holds the scores.
    """

    def __init__(self, content: bytes, card: Card) -> None:
        from ai_edge_litert.interpreter import Interpreter

        try:
            self._interpreter = Interpreter(model_content=content, num_threads=os.cpu_count())
            self._interpreter.allocate_tensors()
        except (ValueError, RuntimeError) as error:
            raise InputError(f"LiteRT cannot load it: {brief(error)}") from error
        signature_name, tensor_names = _read_signature(self._interpreter)
        self._inputs = _by_name(self._interpreter.get_input_details(), tensor_names)
        self._outputs = _by_name(self._interpreter.get_output_details(), tensor_names)
        signature = Signature(
            _tensor_infos(self._inputs), _tensor_infos(self._outputs, dequantised=True)
        )
        self.binding: Binding = bind({signature_name: signature}, card, guess_output=True)
        self.image = self._inputs[self.binding.input_name]
        self.scores = self._outputs[self.binding.wanted_outputs[0]]
        self._allocated_shape = tuple(self.image["shape"])

    def predict(self, images: np.ndarray) -> Reply:
        """Returns the reply to a batch of preprocessed images, with its scores dequantised."""
        inputs = self.binding.inputs(images, len(images))
        shape = inputs[self.binding.input_name].shape
        if shape != self._allocated_shape:
            self._allocated_shape = shape
            self._interpreter.resize_tensor_input(self.image["index"], shape)
            self._interpreter.allocate_tensors()
        for name, values in inputs.items():
            tensor = self._inputs[name]
            self._interpreter.set_tensor(tensor["index"], _quantise(values, tensor))
        self._interpreter.invoke()
        outputs = {}
        for name in self.binding.wanted_outputs:
            tensor = self._outputs[name]
            outputs[name] = _dequantise(self._interpreter.get_tensor(tensor["index"]), tensor)
        return self.binding.reply(outputs)


def _read_signature(interpreter: Any) -> tuple[str, dict[int, str]]:
    """Returns the name of the file's signature, and its names for the tensors, by index.

    Those are the names that the user knows. The tensors' own names are made up by the converter.
    """
    signature_names = list(interpreter.get_signature_list())
    if len(signature_names) > 1:
        listed = ", ".join(signature_names)
        raise InputError(f"it has several signatures ({listed}); convert one alone")
    if not signature_names:
        return "default", {}
    runner = interpreter.get_signature_runner()
    tensors = [*runner.get_input_details().items(), *runner.get_output_details().items()]
    return signature_names[0], {tensor["index"]: name for name, tensor in tensors}


def _by_name(tensors: list[TensorDetails], names: dict[int, str]) -> dict[str, TensorDetails]:
    """Keys each tensor by its name in the signature, or else by its own name."""
    by_name = {}
    for tensor in tensors:
        own_name: str = tensor["name"]
        by_name[names.get(tensor["index"], own_name)] = tensor
    return by_name


def _tensor_infos(
    tensors: Mapping[str, TensorDetails], dequantised: bool = False
) -> dict[str, TensorInfo]:
    """Returns the tensors' types and shapes. With `dequantised`, quantised ones count as floats."""
    infos = {}
    for name, tensor in tensors.items():
        scale, _ = tensor["quantization"]
        dtype = "float32" if dequantised and scale else str(np.dtype(tensor["dtype"]))
        shape = tuple(int(size) if size > 0 else None for size in tensor["shape_signature"])
        infos[name] = TensorInfo(dtype, shape)
    return infos


def _quantise(values: np.ndarray, tensor: TensorDetails) -> np.ndarray:
    """Returns real values in the type of an input tensor, as its codes if it is quantised."""
    scale, zero_point = tensor["quantization"]
    if scale:
        codes = np.iinfo(tensor["dtype"])
        values = np.rint(values / np.float32(scale) + zero_point).clip(codes.min, codes.max)
    return values.astype(tensor["dtype"], copy=False)


def _dequantise(values: np.ndarray, tensor: TensorDetails) -> np.ndarray:
    """Returns the real values of an output tensor, with at least one axis."""
    scale, zero_point = tensor["quantization"]
    if scale:
        values = (values.astype(np.float64) - zero_point) * scale
    return np.atleast_1d(values)


def _without_final_activation(content: bytes, scores: TensorDetails) -> bytes | None:
    """Returns the file with its output moved before a final softmax or single sigmoid.

    In 8 bits, those activations round every confident output to the same constant. The result is
    None if the file has no such activation, or has several outputs.
    """
    from ai_edge_litert import schema_py_generated as schema

    builtin = schema.BuiltinOperator
    value_preserving = (builtin.QUANTIZE, builtin.DEQUANTIZE, builtin.RESHAPE, builtin.SQUEEZE)
    has_one_score = np.prod(scores["shape"][1:]) == 1
    edited = bytearray(content)
    model = schema.Model.GetRootAs(edited, 0)
    graph = model.Subgraphs(0)

    # Walk back from the scores, from each tensor to the operator that makes it.
    tensor = scores["index"]
    for operator in map(graph.Operators, reversed(range(graph.OperatorsLength()))):
        if operator.Outputs(0) != tensor:
            continue
        kind = builtin_code(model, operator)
        tensor = operator.Inputs(0)
        if kind == builtin.SOFTMAX or (kind == builtin.LOGISTIC and has_one_score):
            outputs = graph.OutputsAsNumpy()  # This is a view, so writing to it changes `edited`.
            if len(outputs) > 1:
                return None  # Under its new name, the output could not be told from the others.
            outputs[0] = tensor
            return bytes(edited)
        if kind not in value_preserving:
            return None
    return None
