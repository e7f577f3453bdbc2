"""Builds an ONNX graph's nodes in TensorFlow, one by one."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import onnx
import onnx.inliner
import tensorflow as tf

from prgf_tf.core.errors import InputError, brief
from prgf_tf.loading.translation import layers, quantised, tensors

_OPERATORS = tensors.OPERATORS | layers.OPERATORS | quantised.OPERATORS
_OF_SHAPE_ALONE = ("Shape", "Size")
_FIRST_SOFTMAX_OVER_LAST_AXIS = 13  # opset

Feeds = Mapping[str, Any]


class Translation:
    """Sizes are computed within such a graph. Trial runs show which of them are constant."""

    def __init__(self, model: Any, output: str, images: str) -> None:
        model = onnx.inliner.inline_local_functions(model) if model.functions else model
        self._nodes, self._output = _leading_to(output, model.graph.node), output
        if unknown := sorted({node.op_type for node in self._nodes} - set(_OPERATORS)):
            raise InputError(f"its operator {unknown[0]} has no translation to TensorFlow")
        self._opset = max(o.version for o in model.opset_import if o.domain in ("", "ai.onnx"))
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
        operator: Callable[..., Any] = _OPERATORS[node.op_type]
        try:
            outputs = operator(*inputs, **dict(self._attributes(node)))
        except Exception as error:
            cause = f"{type(error).__name__}: {brief(error, 100)}"
            raise InputError(f"its {node.op_type} cannot be translated: {cause}") from None
        return [*map(tf.convert_to_tensor, outputs if isinstance(outputs, list) else [outputs])]

    def _attributes(self, node: Any) -> Iterator[tuple[str, Any]]:
        if node.op_type.endswith("Softmax") and self._opset < _FIRST_SOFTMAX_OVER_LAST_AXIS:
            yield "axis", 1
        if node.op_type == "Split":
            yield "num_outputs", len(node.output)
        for attribute in node.attribute:
            value = onnx.helper.get_attribute_value(attribute)
            yield attribute.name, value.decode() if isinstance(value, bytes) else value


def _leading_to(output: str, nodes: Sequence[Any]) -> list[Any]:
    needed, kept = {output}, []
    for node in reversed(nodes):
        if needed.intersection(node.output):
            needed.update(filter(None, node.input))
            kept.append(node)
    return kept[::-1]
