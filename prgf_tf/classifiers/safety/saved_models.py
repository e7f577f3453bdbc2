"""Checks every part of a SavedModel that loading it, calling it or taking its gradient can run.

Each SavedModel also holds the operations that saved it, and one of TensorFlow 1 may hold those of
its training. Nothing runs them, so they are no reason to refuse it.
"""

from collections.abc import Iterable, Iterator, Sequence, Set
from pathlib import Path
from typing import Any

from tensorflow.core.framework import variable_pb2
from tensorflow.core.protobuf import meta_graph_pb2

from prgf_tf.classifiers.loading.exported_cards import CARD_FILE
from prgf_tf.classifiers.safety.operations import (
    definition_of,
    is_always_harmful,
    is_harmless,
    refusal_of,
)
from prgf_tf.classifiers.safety.refusal import require_beside, unsafe

# These read a file, and do nothing else with it. The number is the input that holds its path.
_READERS = {
    "ReadFile": 0,
    "Restore": 0,
    "RestoreSlice": 0,
    "RestoreV2": 0,
    "InitializeTableFromTextFile": 1,
    "InitializeTableFromTextFileV2": 1,
}
_CALLS = ("PartitionedCall", "StatefulPartitionedCall")
_INIT_SIGNATURE = "__saved_model_init_op"
_INIT_COLLECTIONS = ("saved_model_main_op", "legacy_init_op", "table_initializer")


def check_saved_model(saved: Any, file: str) -> None:
    """Raises `InputError` unless the `SavedModel` message from `file` only computes."""
    for graph in saved.meta_graphs:
        _check_files(graph, file)
        checker = _Checker(graph.graph_def)
        # This is how `tf.saved_model.load` chooses between its two loaders.
        if len(saved.meta_graphs) == 1 and graph.HasField("object_graph_def"):
            _check_objects(graph.object_graph_def, checker)
        else:
            _check_tensorflow_1(graph, checker)


def _check_files(graph: Any, file: str) -> None:
    names = [asset.filename for asset in _assets(graph)]
    for name in names:
        if "://" in name or Path(name).is_absolute() or ".." in Path(name).parts:
            raise unsafe(f"it would read {name!r}, which is outside its folder")
    local = Path(file.removeprefix("file://"))
    if local.is_file():  # other file systems have no links
        assets = [local.parent / "assets" / name for name in names]
        notes = [local.parent / name for name in ("fingerprint.pb", "keras_metadata.pb", CARD_FILE)]
        for path in [*assets, *notes, *local.parent.glob("variables/*")]:
            require_beside(path, local)


def _assets(graph: Any) -> Sequence[Any]:
    if graph.asset_file_def or "saved_model_assets" not in graph.collection_def:
        return graph.asset_file_def
    packed = graph.collection_def["saved_model_assets"].any_list.value
    return [meta_graph_pb2.AssetFileDef.FromString(each.value) for each in packed]


def _check_objects(objects: Any, checker: "_Checker") -> None:
    """TensorFlow 2 runs only functions. The last arguments of each are objects that it captured."""
    assets = {
        index
        for index, node in enumerate(objects.nodes)
        if node.HasField("asset") and not node.children  # a child could replace its path
    }
    names = set(objects.concrete_functions)
    for node in objects.nodes:
        names.update(node.function.concrete_functions)
        names.add(node.bare_concrete_function.concrete_function_name)
    for name in names & checker.functions.keys():
        captured = objects.concrete_functions[name].bound_inputs
        arguments = checker.functions[name].signature.input_arg
        pairs = zip(reversed(arguments), reversed(captured), strict=False)
        checker.check_function(name, {argument.name for argument, node in pairs if node in assets})


def _check_tensorflow_1(graph: Any, checker: "_Checker") -> None:
    """TensorFlow 1's graph is run in parts: to restore it, to initialise it, and by signature."""
    if graph.HasField("saver_def"):
        checkpoint = {_tensor(graph.saver_def.filename_tensor_name)}
        checker.check_part([graph.saver_def.restore_op_name], checkpoint, checkpoint)
    assets = {_tensor(asset.tensor_info.name) for asset in _assets(graph)}
    checker.check_part(_initialisers(graph), assets, assets)
    for name, signature in graph.signature_def.items():
        if name != _INIT_SIGNATURE:
            fed = set(map(_tensor, _tensor_names(signature.inputs.values())))
            checker.check_part(_tensor_names(signature.outputs.values()), fed, set())


def _initialisers(graph: Any) -> Iterator[str]:
    if _INIT_SIGNATURE in graph.signature_def:
        yield from _tensor_names(graph.signature_def[_INIT_SIGNATURE].outputs.values())
    for name, collection in graph.collection_def.items():
        if name in _INIT_COLLECTIONS:
            yield from collection.node_list.value
        elif name == "local_variables":
            for variable in collection.bytes_list.value:
                yield variable_pb2.VariableDef.FromString(variable).initializer_name


def _tensor_names(infos: Iterable[Any]) -> Iterator[str]:
    for info in infos:
        if info.HasField("coo_sparse"):
            yield from (name for _, name in info.coo_sparse.ListFields())
        elif info.HasField("composite_tensor"):
            yield from _tensor_names(info.composite_tensor.components)
        else:
            yield info.name


def _tensor(reference: str) -> str:
    """Returns one spelling for NODE, NODE:0 and, within a function, NODE:OUTPUT:0."""
    name, *place = reference.split(":")
    return name if not place or place[-1] == "0" else f"{name}:{place[-1]}"


class _Checker:
    """Follows calls, and knows which tensors hold the path of one of the model's own files."""

    def __init__(self, graph: Any) -> None:
        library = graph.library
        self.functions = {function.signature.name: function for function in library.function}
        self._nodes = {node.name: node for node in graph.node}
        self._checked: set[tuple[str, frozenset[str]]] = set()
        if len(self.functions) < len(library.function) or len(self._nodes) < len(graph.node):
            raise unsafe("its graph has two parts of one name, so it cannot be checked")
        for name in self.functions:
            if definition_of(name):
                raise unsafe(f"it defines the operation {name} anew, so it cannot be checked")
        for nodes in (graph.node, *(function.node_def for function in library.function)):
            for node in nodes:
                if is_always_harmful(node.op):
                    raise refusal_of(node.op)
        # No operation names these: TensorFlow takes them as gradients, or in place of others.
        for gradient in (*library.gradient, *library.registered_gradients):
            self.check_function(gradient.gradient_func, set())
        for name, function in self.functions.items():
            if "api_implements" in function.attr:
                self.check_function(name, set())

    def check_part(self, outputs: Iterable[str], fed: Set[str], own_paths: Set[str]) -> None:
        """Checks the nodes that `outputs` need, where the tensors in `fed` are given."""
        needed, waiting = {}, list(outputs)
        while waiting:
            reference = waiting.pop()
            name = reference.removeprefix("^").partition(":")[0]
            if name in self._nodes and name not in needed:
                needed[name] = node = self._nodes[name]
                waiting += [each for each in node.input if _tensor(each) not in fed]
        self._check_nodes(list(needed.values()), own_paths)

    def check_function(self, name: str, own_paths: Set[str]) -> None:
        """`own_paths` are the names of those arguments that hold one."""
        key = name, frozenset(own_paths)
        if name not in self.functions or key in self._checked:
            return
        self._checked.add(key)
        function = self.functions[name]
        for other in _named_functions(function.attr.values()):
            self.check_function(other, set())
        self._check_nodes(function.node_def, own_paths - {node.name for node in function.node_def})

    def _check_nodes(self, nodes: Sequence[Any], own_paths: Set[str]) -> None:
        copies = {node.name: node.input[0] for node in nodes if _is_copy(node)}

        def is_own_path(reference: str) -> bool:
            for _ in range(len(copies) + 1):  # copies may form a cycle
                if (tensor := _tensor(reference)) in own_paths:
                    return True
                if tensor not in copies:
                    break
                reference = copies[tensor]
            return False

        for node in nodes:
            if node.op in _READERS:
                if not any(map(is_own_path, node.input[_READERS[node.op] :][:1])):
                    raise unsafe(
                        f"its graph reads a file ({node.op}) that is not among its own assets or "
                        "variables"
                    )
            elif node.op not in self.functions and not is_harmless(node):
                raise refusal_of(node.op)
            # Only a plain call hands the node's inputs to a function in their order.
            callee = node.attr["f"].func.name if node.op in _CALLS else node.op
            for name in {node.op, *_named_functions(node.attr.values())} & self.functions.keys():
                arguments = self.functions[name].signature.input_arg if name == callee else ()
                pairs = zip(arguments, node.input, strict=False)
                self.check_function(name, {arg.name for arg, given in pairs if is_own_path(given)})


def _is_copy(node: Any) -> bool:
    return node.op == "Identity" and len(node.input) > 0


def _named_functions(attributes: Iterable[Any]) -> Iterator[str]:
    """Yields each name that may be a function's, since some attributes give one as text."""
    for value in attributes:
        if value.HasField("s"):
            yield value.s.decode(errors="replace")
        for function in [value.func] if value.HasField("func") else value.list.func:
            yield function.name
            yield from _named_functions(function.attr.values())
