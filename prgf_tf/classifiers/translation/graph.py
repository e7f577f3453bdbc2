"""Builds an ONNX graph's nodes in TensorFlow, one by one.

An operator's function names each attribute that it understands, so any other is refused. So is an
operator of an unknown domain, or one whose definition is newer than these functions.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import onnx
import onnx.inliner
import tensorflow as tf

from prgf_tf.classifiers.translation import layers, quantised, tensors
from prgf_tf.core.errors import InputError, brief

_OPERATORS = tensors.OPERATORS | layers.OPERATORS | quantised.OPERATORS
_OF_SHAPE_ALONE = ("Shape", "Size")
_OLDEST_OPSET, _NEWEST_OPSET = 7, 25  # whose definitions the functions follow
_STANDARD_DOMAINS, _RUNTIME_DOMAIN = ("", "ai.onnx"), "com.microsoft"
_IN_RUNTIME_DOMAIN = {
    *("Gelu", "QuantizeLinear", "DequantizeLinear", "QGemm", "QLinearConv", "QLinearAdd"),
    *("QLinearMul", "QLinearSigmoid", "QLinearGlobalAveragePool"),
}

Feeds = Mapping[str, Any]


class Translation:
    """Sizes are computed within such a graph. Trial runs show which of them are constant."""

    def __init__(self, model: Any, output: str, images: str) -> None:
        model = onnx.inliner.inline_local_functions(model) if model.functions else model
        self._nodes, self._output = _leading_to(output, model.graph.node), output
        opset = max(o.version for o in model.opset_import if o.domain in _STANDARD_DOMAINS)
        self._operators = {_kind(node): _operator(node, opset) for node in self._nodes}
        self._needed = {output, *(name for node in self._nodes for name in node.input if name)}
        self._constants = {t.name: tensors.constant(t) for t in model.graph.initializer}
        self._shapes: dict[str, tf.TensorShape] = {}
        self._of_pixels = {images}
        for node in self._nodes:
            if node.op_type not in _OF_SHAPE_ALONE and self._of_pixels.intersection(node.input):
                self._of_pixels.update(filter(None, node.output))
        self.is_exact = not any(node.op_type in quantised.OPERATORS for node in self._nodes)

    def try_on(self, trials: Sequence[Feeds]) -> list[np.ndarray]:
        """The output for each. They must differ in the size of their batch, where that is free."""
        runs = [self._run(feeds) for feeds in trials]
        for name, value in runs[0].items():
            others = [run[name] for run in runs[1:]]
            if name not in self._of_pixels and all(np.array_equal(value, o) for o in others):
                self._constants[name] = value
            self._shapes[name] = value.shape
            for other in others:
                self._shapes[name] = self._shapes[name].most_specific_compatible_shape(other.shape)
        return [run[self._output].numpy() for run in runs]

    def __call__(self, feeds: Feeds) -> tf.Tensor:
        return self._run(feeds)[self._output]

    def _run(self, feeds: Feeds) -> dict[str, tf.Tensor]:
        values = {name: tensors.widened(value) for name, value in feeds.items()}
        values = self._constants | values
        for node in self._nodes:
            if node.output[0] in values:
                continue
            outputs = self._build(node, [values[name] if name else None for name in node.input])
            for name, output in zip(node.output, outputs, strict=False):
                if name in self._shapes:
                    output.set_shape(self._shapes[name])
                values[name] = output
        return values

    def _build(self, node: Any, inputs: list[tf.Tensor | None]) -> list[tf.Tensor]:
        """An operator takes its attributes by name; later opsets made inputs of some of them."""
        try:
            outputs = self._operators[_kind(node)](*inputs, **_attributes(node))
        except Exception as error:
            cause = f"{type(error).__name__}: {brief(error, 100)}"
            raise InputError(f"its {node.op_type} cannot be translated: {cause}") from None
        outputs = outputs if isinstance(outputs, list) else [outputs]
        if missing := self._needed.intersection(node.output[len(outputs) :]):
            raise InputError(f"the output {min(missing)} of its {node.op_type} has no translation")
        return [tf.convert_to_tensor(output) for output in outputs]


def _kind(node: Any) -> str:
    """Returns the operator's name, with its domain unless that is the standard one."""
    return node.op_type if node.domain in _STANDARD_DOMAINS else f"{node.domain}.{node.op_type}"


def _operator(node: Any, opset: int) -> Callable[..., Any]:
    """Returns the function for the node's operator, as the opset defines that."""
    name = node.op_type
    if node.domain == _RUNTIME_DOMAIN and name in _IN_RUNTIME_DOMAIN:
        return _OPERATORS[name]
    if node.domain not in _STANDARD_DOMAINS or name not in _OPERATORS:
        raise InputError(f"its operator {_kind(node)} has no translation to TensorFlow")
    if opset < _OLDEST_OPSET or (opset > _NEWEST_OPSET and _may_have_changed(name, opset)):
        raise InputError(
            f"its {name} of opset {opset} has no translation to TensorFlow; export it with an "
            f"opset from {_OLDEST_OPSET} to {_NEWEST_OPSET}"
        )
    if name in layers.EARLIER_OPERATORS:
        changed_in, earlier = layers.EARLIER_OPERATORS[name]
        if opset < changed_in:
            return earlier
    return _OPERATORS[name]


def _may_have_changed(name: str, opset: int) -> bool:
    """Returns whether a later opset than the newest known one may define the operator anew."""
    if opset > onnx.defs.onnx_opset_version() or not onnx.defs.has(name):
        return True
    return onnx.defs.get_schema(name, opset).since_version > _NEWEST_OPSET


def _attributes(node: Any) -> dict[str, Any]:
    attributes: dict[str, Any] = {}
    if node.op_type == "Split":
        attributes["num_outputs"] = len(node.output)
    for attribute in node.attribute:
        value = onnx.helper.get_attribute_value(attribute)
        attributes[attribute.name] = value.decode() if isinstance(value, bytes) else value
    return attributes


def _leading_to(output: str, nodes: Sequence[Any]) -> list[Any]:
    needed, kept = {output}, []
    for node in reversed(nodes):
        if needed.intersection(node.output):
            needed.update(filter(None, node.input))
            kept.append(node)
    return kept[::-1]
