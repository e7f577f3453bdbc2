"""Checks the TensorFlow ("Flex") operations and the external weights of a LiteRT file."""

import struct
from collections.abc import Iterator
from typing import Any

import tensorflow as tf
from google.protobuf.message import DecodeError

from prgf_tf.classifiers.safety.operations import is_harmless, refusal_of
from prgf_tf.classifiers.safety.refusal import unsafe
from prgf_tf.core.errors import InputError, brief


def check_litert(content: bytes) -> None:
    """LiteRT's own operators only compute, and it refuses a custom one that it does not know."""
    from ai_edge_litert import schema_py_generated as schema

    try:
        model = schema.Model.GetRootAs(content, 0)
        has_external_weights = hasattr(model, "ExternalBuffers") and model.ExternalBuffersLength()
        nodes = list(_flex_nodes(model))
    except (struct.error, DecodeError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"LiteRT cannot load it, as it is damaged: {brief(error)}") from error
    if has_external_weights:
        raise unsafe("it would read its weights from another file")
    for node in nodes:
        if not is_harmless(node):
            raise refusal_of(node.op)


def _flex_nodes(model: Any) -> Iterator[Any]:
    """An operator names its operation in its code and twice in its options. Each name counts."""
    from flatbuffers import flexbuffers

    for graph in map(model.Subgraphs, range(model.SubgraphsLength())):
        for operator in map(graph.Operators, range(graph.OperatorsLength())):
            code = model.OperatorCodes(operator.OpcodeIndex()).CustomCode() or b""
            if not code.startswith(b"Flex"):
                continue
            if not operator.CustomOptionsLength() or operator.LargeCustomOptionsSize():
                raise unsafe(f"its operator {code.decode()} cannot be checked")
            options = flexbuffers.GetRoot(operator.CustomOptionsAsNumpy().tobytes()).AsVector
            node = tf.compat.v1.NodeDef.FromString(bytes(options[1].AsStringBytes))
            for name in (code.decode().removeprefix("Flex"), options[0].AsString, node.op):
                yield tf.compat.v1.NodeDef(op=name, attr=node.attr)
