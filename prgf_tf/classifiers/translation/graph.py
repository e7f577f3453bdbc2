"""Builds the nodes of an ONNX graph in TensorFlow, one by one.

What is not understood is refused, and never approximated: an unknown operator or domain, an
attribute that the operator's function does not name, and an operator that a newer opset redefines.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import onnx
import onnx.inliner
import tensorflow as tf

from prgf_tf.classifiers.translation import layers, quantised, tensors
from prgf_tf.classifiers.translation.conversions import tensor_from_proto, to_tensor
from prgf_tf.core.errors import InputError, brief

# This maps the names of a graph's inputs to their values.
Feeds = Mapping[str, Any]

_OPERATORS = tensors.OPERATORS | layers.OPERATORS | quantised.OPERATORS
# The outputs of these depend on their input's shape, and not on its values.
_SHAPE_OPERATORS = ("Shape", "Size")

# The operators' functions follow the definitions of this range of opsets.
_OLDEST_OPSET = 7
_NEWEST_OPSET = 25

_STANDARD_DOMAINS = ("", "ai.onnx")
# ONNX Runtime's optimiser and quantiser write operators of their own domain. These are translated.
_RUNTIME_DOMAIN = "com.microsoft"
_RUNTIME_OPERATORS = {
    "Gelu",
    "QuantizeLinear",
    "DequantizeLinear",
    "QGemm",
    "QLinearConv",
    "QLinearAdd",
    "QLinearMul",
    "QLinearSigmoid",
    "QLinearGlobalAveragePool",
}
# An error quotes at most this many characters of the cause for which a node could not be built.
_MAX_CAUSE_LENGTH = 100


class TranslatedGraph:
    """Computes one output of an ONNX model with TensorFlow operations, which have a gradient.

    An ONNX graph often computes sizes from its tensors, where TensorFlow needs to know them while
    it traces. So call `run_trials` first, which finds the values and sizes that are constant. What
    cannot be translated raises `InputError`, there or in the constructor.

    Attributes:
        is_exact: Whether the graph has no quantised operator. The translation of those only comes
            near to ONNX Runtime's results.
    """

    def __init__(self, model: Any, output_name: str, image_input_name: str) -> None:
        if model.functions:
            model = onnx.inliner.inline_local_functions(model)
        self._output_name = output_name
        self._nodes = _nodes_leading_to(output_name, model.graph.node)
        opset = _standard_opset(model)
        self._operators = {_full_name(node): _find_operator(node, opset) for node in self._nodes}
        self._used_names = {output_name}
        for node in self._nodes:
            self._used_names.update(_present(node.input))
        self._image_dependent_names = _names_depending_on(image_input_name, self._nodes)
        # `run_trials` adds to the constants, and fills in the shapes.
        self._constants = {each.name: tensor_from_proto(each) for each in model.graph.initializer}
        self._shapes: dict[str, tf.TensorShape] = {}
        self.is_exact = not any(node.op_type in quantised.OPERATORS for node in self._nodes)

    def run_trials(self, trials: Sequence[Feeds]) -> list[np.ndarray]:
        """Runs the graph eagerly on each of the feeds, and returns its output for each.

        Sizes that are the same in all trials are fixed from then on, and so are such values unless
        they depend on the pixels. So the trials must differ in batch size, where that is free.
        """
        runs = [self._evaluate(feeds) for feeds in trials]
        for name, value in runs[0].items():
            other_values = [run[name] for run in runs[1:]]
            may_be_constant = name not in self._image_dependent_names
            if may_be_constant and all(np.array_equal(value, other) for other in other_values):
                self._constants[name] = value
            shape = value.shape
            for other in other_values:
                shape = shape.most_specific_compatible_shape(other.shape)
            self._shapes[name] = shape
        return [run[self._output_name].numpy() for run in runs]

    def __call__(self, feeds: Feeds) -> tf.Tensor:
        return self._evaluate(feeds)[self._output_name]

    def _evaluate(self, feeds: Feeds) -> dict[str, tf.Tensor]:
        """Builds every node that is not known to be constant, and returns all values by name."""
        values = self._constants | {name: to_tensor(value) for name, value in feeds.items()}
        for node in self._nodes:
            if node.output[0] in values:
                continue
            inputs = [values[name] if name else None for name in node.input]
            for name, output in zip(node.output, self._build_node(node, inputs), strict=False):
                if name in self._shapes:
                    output.set_shape(self._shapes[name])
                values[name] = output
        return values

    def _build_node(self, node: Any, inputs: list[tf.Tensor | None]) -> list[tf.Tensor]:
        """Returns a node's outputs. Those at the end may be missing if no other node uses them."""
        try:
            result = self._operators[_full_name(node)](*inputs, **_attributes(node))
        except Exception as error:
            cause = f"{type(error).__name__}: {brief(error, _MAX_CAUSE_LENGTH)}"
            raise InputError(f"its {node.op_type} cannot be translated: {cause}") from None
        outputs = result if isinstance(result, list) else [result]
        missing = self._used_names.intersection(node.output[len(outputs) :])
        if missing:
            raise InputError(f"the output {min(missing)} of its {node.op_type} has no translation")
        return [tf.convert_to_tensor(output) for output in outputs]


def _present(names: Sequence[str]) -> list[str]:
    """Drops the empty names, which stand for a node's inputs or outputs that are left out."""
    return [name for name in names if name]


def _nodes_leading_to(output_name: str, nodes: Sequence[Any]) -> list[Any]:
    """Returns the nodes that the output depends on, in their topological order."""
    needed_names = {output_name}
    needed_nodes = []
    for node in reversed(nodes):
        if needed_names.intersection(node.output):
            needed_names.update(_present(node.input))
            needed_nodes.append(node)
    needed_nodes.reverse()
    return needed_nodes


def _names_depending_on(input_name: str, nodes: Sequence[Any]) -> set[str]:
    """Returns the names of all that depends on an input's values, and not only on its shape."""
    names = {input_name}
    for node in nodes:
        if node.op_type not in _SHAPE_OPERATORS and names.intersection(node.input):
            names.update(_present(node.output))
    return names


def _standard_opset(model: Any) -> int:
    return max(each.version for each in model.opset_import if each.domain in _STANDARD_DOMAINS)


def _full_name(node: Any) -> str:
    """Returns the name of a node's operator, with its domain unless that is the standard one."""
    return node.op_type if node.domain in _STANDARD_DOMAINS else f"{node.domain}.{node.op_type}"


def _find_operator(node: Any, opset: int) -> Callable[..., Any]:
    """Returns the function that translates a node's operator as the opset defines it."""
    name = node.op_type
    if node.domain == _RUNTIME_DOMAIN and name in _RUNTIME_OPERATORS:
        return _OPERATORS[name]
    if node.domain not in _STANDARD_DOMAINS or name not in _OPERATORS:
        raise InputError(f"its operator {_full_name(node)} has no translation to TensorFlow")
    if opset < _OLDEST_OPSET or (opset > _NEWEST_OPSET and _may_be_redefined(name, opset)):
        raise InputError(
            f"its {name} of opset {opset} has no translation to TensorFlow; export it with an "
            f"opset from {_OLDEST_OPSET} to {_NEWEST_OPSET}"
        )
    if name in layers.EARLIER_OPERATORS:
        redefined_in, earlier_operator = layers.EARLIER_OPERATORS[name]
        if opset < redefined_in:
            return earlier_operator
    return _OPERATORS[name]


def _may_be_redefined(name: str, opset: int) -> bool:
    """Tells whether an opset after the newest that we follow may have changed the operator."""
    if opset > onnx.defs.onnx_opset_version() or not onnx.defs.has(name):
        return True  # The installed onnx package cannot tell.
    return onnx.defs.get_schema(name, opset).since_version > _NEWEST_OPSET


def _attributes(node: Any) -> dict[str, Any]:
    """Returns a node's attributes as keyword arguments for its operator's function."""
    attributes: dict[str, Any] = {}
    if node.op_type == "Split":  # Older opsets give this number only by the node's outputs.
        attributes["num_outputs"] = len(node.output)
    for attribute in node.attribute:
        value = onnx.helper.get_attribute_value(attribute)
        attributes[attribute.name] = value.decode() if isinstance(value, bytes) else value
    return attributes
