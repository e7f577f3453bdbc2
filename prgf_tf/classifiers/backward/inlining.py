"""Rebuilds a TensorFlow function operation by operation, with the functions that it calls inlined.

A SavedModel or a `tf.function` is otherwise a single call, with nothing to read or replace in it.
`call_inlined` hands every operation to a builder, which may copy it or put something else in its
place. A loop or a condition stays one operation, and the builder does not get those inside it.
"""

import graphlib
import itertools
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import tensorflow as tf

_CALL_TYPES = ("PartitionedCall", "StatefulPartitionedCall")
_CUSTOM_GRADIENT_ATTRIBUTE = "_gradient_op_type"
# A copy of an operation drops these attributes, which belong to the graph that it was traced in. A
# custom gradient, for one, holds tensors of that graph.
_DROPPED_ATTRIBUTES = (_CUSTOM_GRADIENT_ATTRIBUTE, "_output_shapes", "_class")
_copy_numbers = itertools.count()  # makes the names of copied functions unique in the process

Tensors = list[tf.Tensor]


@dataclass(frozen=True)
class GraphOperation:
    """Describes an operation of a traced function, which can be built again in the current graph.

    Attributes:
        node: Its `NodeDef`.
        library: The `FunctionDef`s that it may refer to, by name.
    """

    node: Any
    library: dict[str, Any]

    @property
    def type(self) -> str:
        """TensorFlow's name for this kind of operation, such as "MatMul"."""
        return self.node.op

    @property
    def has_custom_gradient(self) -> bool:
        """Whether its gradient was replaced. A call has the same attribute for other reasons."""
        return _CUSTOM_GRADIENT_ATTRIBUTE in self.node.attr and self.type not in _CALL_TYPES

    @property
    def bodies(self) -> list[Any]:
        """The `FunctionDef`s that it runs, as a call, a loop or a condition does."""
        return [self.library[function.name] for function in _function_references(self.node)]

    def nested_operations(self) -> Iterator["GraphOperation"]:
        """Yields every operation in its bodies, at any depth."""
        for body in self.bodies:
            for node in body.node_def:
                operation = GraphOperation(node, self.library)
                yield operation
                yield from operation.nested_operations()

    def run(self, body: Any, inputs: Sequence[tf.Tensor], build: "OperationBuilder") -> Tensors:
        """Inlines one of its bodies with the given builder, and returns the body's outputs."""
        names = [argument.name for argument in body.signature.input_arg]
        scope = _InliningScope(self.library, build, dict(zip(names, inputs, strict=True)))
        scope.build_nodes(body.node_def)
        return [scope.tensor(body.ret[output.name]) for output in body.signature.output_arg]

    def build(self, inputs: Sequence[tf.Tensor]) -> Tensors:
        """Adds a copy to the current graph, and gives its outputs the shapes that were traced."""
        outputs = self.build_without_shapes(inputs)
        if "_output_shapes" in self.node.attr:
            shapes = self.node.attr["_output_shapes"].list.shape
            for output, shape in zip(outputs, shapes, strict=False):
                if output.dtype not in (tf.resource, tf.variant):
                    output.set_shape(tf.TensorShape(shape))
        return outputs

    def build_without_shapes(
        self, inputs: Sequence[tf.Tensor], dtype: tf.DType | None = None
    ) -> Tensors:
        """Adds a copy for inputs of other shapes than were traced, or of another `dtype`."""
        attrs = dict(self.node.attr.items())
        if not self.bodies:
            attrs = {key: value for key, value in attrs.items() if key not in _DROPPED_ATTRIBUTES}
        if dtype:
            attrs["T"] = tf.compat.v1.AttrValue(type=dtype.as_datatype_enum)
        graph = tf.compat.v1.get_default_graph()
        return list(graph.create_op(self.type, list(inputs), attrs=attrs).outputs)


# Adds an operation, or a substitute for it, to the current graph, and returns its outputs.
OperationBuilder = Callable[[GraphOperation, Tensors], Tensors]


def call_inlined(
    function: Callable[[tf.Tensor], Any],
    batch: tf.Tensor,
    build: OperationBuilder = GraphOperation.build,
) -> Any:
    """Returns `function(batch)` in the graph that is being traced, as `build` has rebuilt it."""
    spec = tf.TensorSpec(batch.shape, batch.dtype)
    traced = tf.function(function, autograph=False).get_concrete_function(spec)
    graph_def = traced.graph.as_graph_def(add_shapes=True)
    if any("PyFunc" in node.op for node in _all_nodes(graph_def)):
        # The traced function owns the Python callbacks, so it must live as long as the new graph.
        weakref.finalize(tf.compat.v1.get_default_graph(), lambda kept_alive: None, traced)
    _rename_functions(graph_def)
    library = {each.signature.name: each for each in graph_def.library.function}

    arguments = [batch, *map(tf.identity, traced.captured_inputs)]
    argument_names = [placeholder.op.name for placeholder in traced.inputs]
    scope = _InliningScope(library, build, dict(zip(argument_names, arguments, strict=True)))
    if any(_needs_library(GraphOperation(node, library)) for node in _all_nodes(graph_def)):
        _register_library(graph_def)
    scope.build_nodes(graph_def.node)
    return tf.nest.map_structure(
        lambda output: None if output is None else scope.tensor(output.name),
        traced.structured_outputs,
    )


class _InliningScope:
    """Builds the nodes of one graph or function, and maps their names to the new tensors."""

    def __init__(
        self, library: dict[str, Any], build: OperationBuilder, arguments: dict[str, tf.Tensor]
    ) -> None:
        self._library = library
        self._build = build
        self._nodes: dict[str, Any] = {}
        self._outputs = {name: [tensor] for name, tensor in arguments.items()}

    def build_nodes(self, nodes: Sequence[Any]) -> None:
        """Builds all nodes but the arguments, each after its inputs."""
        self._nodes = {node.name: node for node in nodes}
        predecessors = {node.name: [_node_name(each) for each in node.input] for node in nodes}
        for name in graphlib.TopologicalSorter(predecessors).static_order():
            if name not in self._outputs:
                self._outputs[name] = self._build_node(self._nodes[name])

    def tensor(self, reference: str) -> tf.Tensor:
        """Returns the new tensor for NODE, NODE:INDEX or, within a function, NODE:OUTPUT:INDEX."""
        name, *position = reference.split(":")
        index = int(position[-1]) if position else 0
        if len(position) == 2:
            index += _first_output_index(self._nodes[name], position[0])
        return self._outputs[name][index]

    def _build_node(self, node: Any) -> Tensors:
        inputs = []
        control_inputs = []
        for reference in node.input:
            if not reference.startswith("^"):
                inputs.append(self.tensor(reference))
                continue
            # A node that must run first is represented by one of its outputs, if it has any.
            outputs = self._outputs[_node_name(reference)]
            if outputs:
                control_inputs.append(outputs[0])
        operation = GraphOperation(node, self._library)
        with tf.control_dependencies(control_inputs):
            if _is_inlinable_call(operation):
                return operation.run(operation.bodies[0], inputs, self._build)
            return self._build(operation, inputs)


def _all_nodes(graph_def: Any) -> list[Any]:
    """Returns the nodes of a graph, and those of every function in its library."""
    nodes = list(graph_def.node)
    for function in graph_def.library.function:
        nodes.extend(function.node_def)
    return nodes


def _function_references(node: Any) -> list[Any]:
    """Returns the entries of a node's attributes that name a function."""
    references = []
    for attribute in node.attr.values():
        references += [attribute.func, *attribute.list.func]
    return [reference for reference in references if reference.name]


def _rename_functions(graph_def: Any) -> None:
    """Gives every function of a graph a new name, in place.

    TensorFlow refuses a second definition under a name that it knows.
    """
    suffix = f"_again_{next(_copy_numbers)}"
    library = graph_def.library
    old_names = {function.signature.name for function in library.function}
    library.ClearField("gradient")
    library.ClearField("registered_gradients")
    for function in library.function:
        function.signature.name += suffix
    for node in _all_nodes(graph_def):
        if node.op in old_names:
            node.op += suffix
        for reference in _function_references(node):
            reference.name += suffix


def _needs_library(operation: GraphOperation) -> bool:
    """Returns whether the operation's copy will still refer to a function by name."""
    if operation.type in operation.library:
        return True
    return bool(operation.bodies) and not _is_inlinable_call(operation)


def _register_library(graph_def: Any) -> None:
    """Makes a graph's functions known to the current graph, and to the runtime."""
    functions_only = type(graph_def)(library=graph_def.library)
    tf.graph_util.import_graph_def(functions_only)
    with tf.init_scope():  # the runtime does not look in the graph
        tf.graph_util.import_graph_def(functions_only)


def _is_inlinable_call(operation: GraphOperation) -> bool:
    """Returns whether it is a call that need not be compiled by XLA.

    A call that must be compiled has operations that run in no other way.
    """
    attrs = operation.node.attr
    must_compile = "_XlaMustCompile" in attrs and attrs["_XlaMustCompile"].b
    return operation.type in _CALL_TYPES and not must_compile


def _node_name(reference: str) -> str:
    """Returns the name of the node that an input or a control input refers to."""
    return reference.removeprefix("^").partition(":")[0]


def _first_output_index(node: Any, output_name: str) -> int:
    """Returns where a named output begins among a node's tensors. An output may be a list."""
    index = 0
    for output in tf.compat.v1.get_default_graph().op_def_for_type(node.op).output_arg:
        if output.name == output_name:
            break
        if output.number_attr:
            index += node.attr[output.number_attr].i
        elif output.type_list_attr:
            index += len(node.attr[output.type_list_attr].list.type)
        else:
            index += 1
    return index
