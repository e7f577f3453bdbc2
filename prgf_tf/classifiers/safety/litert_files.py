"""Checks the TensorFlow ("Flex") operations and the external weights of a LiteRT file.

Nothing else needs a check: LiteRT's built-in operators only compute, and it refuses any custom
operator that it does not know.
"""

import struct
from collections.abc import Iterator
from typing import Any

import tensorflow as tf
from google.protobuf.message import DecodeError

from prgf_tf.classifiers.safety.operations import harmful_operation_error, is_harmless
from prgf_tf.classifiers.safety.refusal import unsafe_file_error
from prgf_tf.core.errors import InputError, brief


def check_litert(content: bytes) -> None:
    """Raises `InputError` if the file is damaged, or could run code or reach other files."""
    from ai_edge_litert import schema_py_generated as schema

    try:
        model = schema.Model.GetRootAs(content, 0)
        has_external_weights = (
            hasattr(model, "ExternalBuffers") and model.ExternalBuffersLength() > 0
        )
        nodes = list(_flex_nodes(model))
    except (struct.error, DecodeError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"LiteRT cannot load it, as it is damaged: {brief(error)}") from error
    if has_external_weights:
        raise unsafe_file_error("it would read its weights from another file")
    for node in nodes:
        if not is_harmless(node):
            raise harmful_operation_error(node.op)


def _flex_nodes(model: Any) -> Iterator[Any]:
    """Yields a `NodeDef` for each TensorFlow operation that a Flex operator names.

    An operator names its operation three times: in its operator code, and twice in its options.
    The names need not agree, so each of them is yielded with the operator's attributes.
    """
    from flatbuffers import flexbuffers

    for graph in map(model.Subgraphs, range(model.SubgraphsLength())):
        for operator in map(graph.Operators, range(graph.OperatorsLength())):
            code = model.OperatorCodes(operator.OpcodeIndex()).CustomCode() or b""
            if not code.startswith(b"Flex"):
                continue
            if not operator.CustomOptionsLength() or operator.LargeCustomOptionsSize():
                raise unsafe_file_error(f"its operator {code.decode()} cannot be checked")
            # The options are a pair: the operation's name, and its serialised `NodeDef`.
            options = flexbuffers.GetRoot(operator.CustomOptionsAsNumpy().tobytes()).AsVector
            node = tf.compat.v1.NodeDef.FromString(bytes(options[1].AsStringBytes))
            for name in (code.decode().removeprefix("Flex"), options[0].AsString, node.op):
                yield tf.compat.v1.NodeDef(op=name, attr=node.attr)
