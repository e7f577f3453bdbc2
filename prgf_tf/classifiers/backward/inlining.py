"""Builds a function's operations again, one by one, with those of the functions that it calls.

A SavedModel or a `tf.function` is otherwise a single call, with nothing to read or replace in it.
"""

import graphlib
import itertools
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import tensorflow as tf

_CALLS = ("PartitionedCall", "StatefulPartitionedCall")
_OWN_GRADIENT = "_gradient_op_type"  # it holds tensors of the graph that it was traced in
_LEFT_BEHIND = (_OWN_GRADIENT, "_output_shapes", "_class")
_COPIES = itertools.count()

Tensors = list[tf.Tensor]


@dataclass(frozen=True)
class GraphOperation:
    """One that is about to be built."""

    node: Any  # its NodeDef
    library: dict[str, Any]  # FunctionDefs by name

    @property
    def type(self) -> str:
        return self.node.op

    @property
    def has_own_gradient(self) -> bool:
        return _OWN_GRADIENT in self.node.attr and self.type not in _CALLS

    @property
    def bodies(self) -> list[Any]:
        """The functions that it runs, as a loop or a condition does."""
        return [self.library[function.name] for function in _named_functions(self.node)]

    def within(self) -> Iterator["GraphOperation"]:
        for inner in (
            GraphOperation(n, self.library) for body in self.bodies for n in body.node_def
        ):
            yield inner
            yield from inner.within()

    def run(self, body: Any, inputs: Sequence[tf.Tensor], build: "Builder") -> Tensors:
        """One of its `bodies`, with each operation from `build`."""
        names = [argument.name for argument in body.signature.input_arg]
        scope = _Scope(self.library, build, dict(zip(names, inputs, strict=True)))
        scope.run(body.node_def)
        return [scope.tensor(body.ret[output.name]) for output in body.signature.output_arg]

    def build_anew(self, inputs: Sequence[tf.Tensor], dtype: tf.DType | None = None) -> Tensors:
        """For inputs of other shapes than it was traced with, or of another `dtype`."""
        attrs = {k: v for k, v in self.node.attr.items() if self.bodies or k not in _LEFT_BEHIND}
        if dtype:
            attrs["T"] = tf.compat.v1.AttrValue(type=dtype.as_datatype_enum)
        graph = tf.compat.v1.get_default_graph()
        return list(graph.create_op(self.type, list(inputs), attrs=attrs).outputs)

    def build(self, inputs: Sequence[tf.Tensor]) -> Tensors:
        outputs = self.build_anew(inputs)
        if "_output_shapes" in self.node.attr:
            shapes = self.node.attr["_output_shapes"].list.shape
            for output, shape in zip(outputs, shapes, strict=False):
                if output.dtype not in (tf.resource, tf.variant):
                    output.set_shape(tf.TensorShape(shape))
        return outputs


Builder = Callable[[GraphOperation, Tensors], Tensors]


def inlined(
    function: Callable[[tf.Tensor], Any], batch: tf.Tensor, build: Builder = GraphOperation.build
) -> Any:
    """`function(batch)` in the graph that is being traced, with each operation from `build`."""
    spec = tf.TensorSpec(batch.shape, batch.dtype)
    traced = tf.function(function, autograph=False).get_concrete_function(spec)
    definition = traced.graph.as_graph_def(add_shapes=True)
    if any("PyFunc" in each.op for each in _all_nodes(definition)):  # it owns their callbacks
        weakref.finalize(tf.compat.v1.get_default_graph(), lambda kept: None, traced)
    _rename_functions(definition)
    library = {each.signature.name: each for each in definition.library.function}
    given = [batch, *map(tf.identity, traced.captured_inputs)]
    scope = _Scope(
        library, build, {p.op.name: t for p, t in zip(traced.inputs, given, strict=True)}
    )
    operations = (GraphOperation(node, library) for node in _all_nodes(definition))
    if any(o.type in library or (o.bodies and not _is_plain_call(o)) for o in operations):
        functions = type(definition)(library=definition.library)
        tf.graph_util.import_graph_def(functions)
        with tf.init_scope():  # for the runtime, which does not look in the graph
            tf.graph_util.import_graph_def(functions)
    scope.run(definition.node)
    return tf.nest.map_structure(
        lambda output: None if output is None else scope.tensor(output.name),
        traced.structured_outputs,
    )


def _all_nodes(definition: Any) -> list[Any]:
    return [*definition.node, *(n for each in definition.library.function for n in each.node_def)]


def _named_functions(node: Any) -> list[Any]:
    named = (each for value in node.attr.values() for each in (value.func, *value.list.func))
    return [function for function in named if function.name]


def _rename_functions(definition: Any) -> None:
    """TensorFlow refuses a second definition under a name that it knows."""
    suffix, library = f"_again_{next(_COPIES)}", definition.library
    names = {function.signature.name for function in library.function}
    library.ClearField("gradient")
    library.ClearField("registered_gradients")
    for function in library.function:
        function.signature.name += suffix
    for node in _all_nodes(definition):
        node.op += suffix * (node.op in names)
        for function in _named_functions(node):
            function.name += suffix


def _is_plain_call(operation: GraphOperation) -> bool:
    """A call that must be compiled has operations that run in no other way."""
    attrs = operation.node.attr
    return operation.type in _CALLS and not (
        "_XlaMustCompile" in attrs and attrs["_XlaMustCompile"].b
    )


class _Scope:
    """The nodes of one graph or function, and the tensors that they have become."""

    def __init__(
        self, library: dict[str, Any], build: Builder, given: dict[str, tf.Tensor]
    ) -> None:
        self._library, self._build = library, build
        self._outputs = {name: [tensor] for name, tensor in given.items()}
        self._nodes: dict[str, Any] = {}

    def run(self, nodes: Sequence[Any]) -> None:
        self._nodes = {node.name: node for node in nodes}
        needs = {node.name: [_node_of(name) for name in node.input] for node in nodes}
        for name in graphlib.TopologicalSorter(needs).static_order():
            if name not in self._outputs:
                self._outputs[name] = self._run_node(self._nodes[name])

    def _run_node(self, node: Any) -> Tensors:
        inputs = [self.tensor(name) for name in node.input if not name.startswith("^")]
        first = [t for name in node.input if name[0] == "^" for t in self._outputs[name[1:]][:1]]
        operation = GraphOperation(node, self._library)
        with tf.control_dependencies(first):
            if not _is_plain_call(operation):
                return self._build(operation, inputs)
            return operation.run(operation.bodies[0], inputs, self._build)

    def tensor(self, reference: str) -> tf.Tensor:
        """From NODE, NODE:INDEX or, within a function, NODE:OUTPUT:INDEX."""
        name, *place = reference.split(":")
        index = int(place[-1]) if place else 0
        if len(place) == 2:
            index += _first_index(self._nodes[name], place[0])
        return self._outputs[name][index]


def _node_of(reference: str) -> str:
    return reference.removeprefix("^").partition(":")[0]


def _first_index(node: Any, output: str) -> int:
    index = 0
    for each in tf.compat.v1.get_default_graph().op_def_for_type(node.op).output_arg:
        if each.name == output:
            break
        if each.number_attr:
            index += node.attr[each.number_attr].i
        else:
            index += len(node.attr[each.type_list_attr].list.type) if each.type_list_attr else 1
    return index
