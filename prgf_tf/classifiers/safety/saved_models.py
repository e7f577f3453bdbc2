"""Checks every part of a SavedModel that loading it, calling it or taking its gradient can run.

Each SavedModel also holds the operations that saved it, and one from TensorFlow 1 may hold those
of its training. Nothing runs them, so they are no reason to refuse it.

A model must read its own variables and assets. The check therefore tracks *trusted paths*: the
tensors that TensorFlow's loader fills with the path of such a file. Only those may be read.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from pathlib import Path
from typing import Any

from tensorflow.core.framework import variable_pb2
from tensorflow.core.protobuf import meta_graph_pb2

from prgf_tf.classifiers.loading.exported_cards import CARD_FILE
from prgf_tf.classifiers.safety.operations import (
    harmful_operation_error,
    is_always_harmful,
    is_harmless,
    operation_definition,
)
from prgf_tf.classifiers.safety.refusal import require_in_model_folder, unsafe_file_error

# These operations read a file and do nothing else with it. The number is the index of the input
# that holds its path.
_PATH_INPUT_OF_READERS = {
    "ReadFile": 0,
    "Restore": 0,
    "RestoreSlice": 0,
    "RestoreV2": 0,
    "InitializeTableFromTextFile": 1,
    "InitializeTableFromTextFileV2": 1,
}
_CALL_OPERATIONS = ("PartitionedCall", "StatefulPartitionedCall")
# A TensorFlow 1 model lists what initialises it in this signature, or in these collections.
_INIT_SIGNATURE = "__saved_model_init_op"
_INIT_COLLECTIONS = ("saved_model_main_op", "legacy_init_op", "table_initializer")
# Loading reads these files too, besides the graph, the assets and the variables.
_METADATA_FILES = ("fingerprint.pb", "keras_metadata.pb", CARD_FILE)


def check_saved_model(saved_model: Any, file: str) -> None:
    """Raises `InputError` unless the `SavedModel` message that was read from `file` is harmless."""
    for meta_graph in saved_model.meta_graphs:
        _check_files(meta_graph, file)
        checker = _GraphSafetyChecker(meta_graph.graph_def)
        # This is how `tf.saved_model.load` chooses between its two loaders.
        if len(saved_model.meta_graphs) == 1 and meta_graph.HasField("object_graph_def"):
            _check_tensorflow_2(meta_graph.object_graph_def, checker)
        else:
            _check_tensorflow_1(meta_graph, checker)


def _check_files(meta_graph: Any, file: str) -> None:
    """Checks that the assets, variables and metadata are in the model's folder, links included."""
    asset_names = [asset.filename for asset in _assets(meta_graph)]
    for name in asset_names:
        if "://" in name or Path(name).is_absolute() or ".." in Path(name).parts:
            raise unsafe_file_error(f"it would read {name!r}, which is outside its folder")
    local_file = Path(file.removeprefix("file://"))
    if not local_file.is_file():
        return  # It is on another file system, which has no links.
    folder = local_file.parent
    assets = [folder / "assets" / name for name in asset_names]
    metadata = [folder / name for name in _METADATA_FILES]
    for path in [*assets, *metadata, *folder.glob("variables/*")]:
        require_in_model_folder(path, local_file)


def _assets(meta_graph: Any) -> Sequence[Any]:
    """Returns the `AssetFileDef` messages, which older models keep in a collection."""
    if meta_graph.asset_file_def or "saved_model_assets" not in meta_graph.collection_def:
        return meta_graph.asset_file_def
    packed_assets = meta_graph.collection_def["saved_model_assets"].any_list.value
    return [meta_graph_pb2.AssetFileDef.FromString(packed.value) for packed in packed_assets]


def _check_tensorflow_2(object_graph: Any, checker: "_GraphSafetyChecker") -> None:
    """Checks every function that the object graph names, since TensorFlow 2 runs nothing else."""
    asset_ids = {
        node_id
        for node_id, node in enumerate(object_graph.nodes)
        if node.HasField("asset") and not node.children  # A child could replace its path.
    }
    function_names = set(object_graph.concrete_functions)
    for node in object_graph.nodes:
        function_names.update(node.function.concrete_functions)
        function_names.add(node.bare_concrete_function.concrete_function_name)
    for name in function_names & checker.functions.keys():
        # A function's last arguments are the objects that it captured.
        captured_ids = object_graph.concrete_functions[name].bound_inputs
        arguments = checker.functions[name].signature.input_arg
        captures = zip(reversed(arguments), reversed(captured_ids), strict=False)
        trusted_paths = {argument.name for argument, node_id in captures if node_id in asset_ids}
        checker.check_function(name, trusted_paths)


def _check_tensorflow_1(meta_graph: Any, checker: "_GraphSafetyChecker") -> None:
    """Checks the subgraphs that restore the model, initialise it and compute its signatures."""
    if meta_graph.HasField("saver_def"):
        saver = meta_graph.saver_def
        checkpoint = {_canonical_name(saver.filename_tensor_name)}
        checker.check_subgraph([saver.restore_op_name], fed=checkpoint, trusted_paths=checkpoint)

    assets = {_canonical_name(asset.tensor_info.name) for asset in _assets(meta_graph)}
    checker.check_subgraph(_initialisers(meta_graph), fed=assets, trusted_paths=assets)

    for name, signature in meta_graph.signature_def.items():
        if name != _INIT_SIGNATURE:
            inputs = set(map(_canonical_name, _tensor_names(signature.inputs.values())))
            outputs = _tensor_names(signature.outputs.values())
            checker.check_subgraph(outputs, fed=inputs, trusted_paths=set())


def _initialisers(meta_graph: Any) -> Iterator[str]:
    """Yields the names of the nodes that are run to initialise a TensorFlow 1 model."""
    if _INIT_SIGNATURE in meta_graph.signature_def:
        yield from _tensor_names(meta_graph.signature_def[_INIT_SIGNATURE].outputs.values())
    for name, collection in meta_graph.collection_def.items():
        if name in _INIT_COLLECTIONS:
            yield from collection.node_list.value
        elif name == "local_variables":
            for variable in collection.bytes_list.value:
                yield variable_pb2.VariableDef.FromString(variable).initializer_name


def _tensor_names(infos: Iterable[Any]) -> Iterator[str]:
    """Yields the names in `TensorInfo` messages. A sparse or composite tensor has several."""
    for info in infos:
        if info.HasField("coo_sparse"):
            for _, name in info.coo_sparse.ListFields():
                yield name
        elif info.HasField("composite_tensor"):
            yield from _tensor_names(info.composite_tensor.components)
        else:
            yield info.name


def _canonical_name(reference: str) -> str:
    """Returns NODE for a node's first output, and NODE:INDEX for any other.

    A graph may spell the first output NODE, NODE:0 or, within a function, NODE:OUTPUT:0.
    """
    node_name, *suffixes = reference.split(":")
    if not suffixes or suffixes[-1] == "0":
        return node_name
    return f"{node_name}:{suffixes[-1]}"


class _GraphSafetyChecker:
    """Checks parts of one `GraphDef`, and follows their calls into its library of functions.

    Constructing it already checks whatever can run no matter which part of the graph is called.

    Attributes:
        functions: The `FunctionDef` messages of the library, by name.
    """

    def __init__(self, graph: Any) -> None:
        self.functions = {function.signature.name: function for function in graph.library.function}
        self._nodes = {node.name: node for node in graph.node}
        # Each function is checked once for each set of trusted arguments.
        self._checked: set[tuple[str, frozenset[str]]] = set()
        self._refuse_ambiguous_names(graph)
        self._refuse_always_harmful_operations(graph)
        self._check_implicit_functions(graph.library)

    def _refuse_ambiguous_names(self, graph: Any) -> None:
        """Refuses a graph in which TensorFlow could take a name to mean something else."""
        has_duplicate_functions = len(self.functions) < len(graph.library.function)
        has_duplicate_nodes = len(self._nodes) < len(graph.node)
        if has_duplicate_functions or has_duplicate_nodes:
            raise unsafe_file_error("its graph has two parts of one name, so it cannot be checked")
        for name in self.functions:
            if operation_definition(name):
                raise unsafe_file_error(
                    f"it defines the operation {name} anew, so it cannot be checked"
                )

    def _refuse_always_harmful_operations(self, graph: Any) -> None:
        function_bodies = [function.node_def for function in graph.library.function]
        for nodes in [graph.node, *function_bodies]:
            for node in nodes:
                if is_always_harmful(node.op):
                    raise harmful_operation_error(node.op)

    def _check_implicit_functions(self, library: Any) -> None:
        """Checks the functions that no node calls: gradients, and replacements for others."""
        for gradient in (*library.gradient, *library.registered_gradients):
            self.check_function(gradient.gradient_func, set())
        for name, function in self.functions.items():
            if "api_implements" in function.attr:
                self.check_function(name, set())

    def check_subgraph(
        self, outputs: Iterable[str], fed: Set[str], trusted_paths: Set[str]
    ) -> None:
        """Checks the nodes that are needed to compute `outputs` from the tensors in `fed`."""
        needed = {}
        pending = list(outputs)
        while pending:
            reference = pending.pop()
            name = reference.removeprefix("^").partition(":")[0]  # "^" marks a control input.
            if name in self._nodes and name not in needed:
                node = self._nodes[name]
                needed[name] = node
                pending += [source for source in node.input if _canonical_name(source) not in fed]
        self._check_nodes(list(needed.values()), trusted_paths)

    def check_function(self, name: str, trusted_paths: Set[str]) -> None:
        """Checks the named function, if the library has it, and all that it calls.

        `trusted_paths` has the names of the arguments that hold a trusted path.
        """
        key = (name, frozenset(trusted_paths))
        if name not in self.functions or key in self._checked:
            return
        self._checked.add(key)
        function = self.functions[name]
        for other_name in _possible_function_names(function.attr.values()):
            self.check_function(other_name, set())
        # A node that has an argument's name could pose as that argument.
        node_names = {node.name for node in function.node_def}
        self._check_nodes(function.node_def, trusted_paths - node_names)

    def _check_nodes(self, nodes: Sequence[Any], trusted_paths: Set[str]) -> None:
        """Checks each node's own operation, and then the functions that it may call."""
        paths = _TrustedPaths(trusted_paths, nodes)
        for node in nodes:
            if node.op in _PATH_INPUT_OF_READERS:
                path_index = _PATH_INPUT_OF_READERS[node.op]
                if path_index >= len(node.input) or node.input[path_index] not in paths:
                    raise unsafe_file_error(
                        f"its graph reads a file ({node.op}) that is not among its own assets or "
                        "variables"
                    )
            elif node.op not in self.functions and not is_harmless(node):
                raise harmful_operation_error(node.op)
            self._check_called_functions(node, paths)

    def _check_called_functions(self, node: Any, paths: "_TrustedPaths") -> None:
        """Checks each function that the node names, as its operation or in an attribute.

        Only a plain call hands the node's inputs to the function in their order. Any other
        function, such as the body of a loop, gets no trusted paths.
        """
        plain_callee = node.attr["f"].func.name if node.op in _CALL_OPERATIONS else node.op
        candidates = {node.op, *_possible_function_names(node.attr.values())}
        for name in candidates & self.functions.keys():
            trusted_arguments = set()
            if name == plain_callee:
                arguments = self.functions[name].signature.input_arg
                for argument, source in zip(arguments, node.input, strict=False):
                    if source in paths:
                        trusted_arguments.add(argument.name)
            self.check_function(name, trusted_arguments)


class _TrustedPaths:
    """The tensors that hold a trusted path: the named ones, and their copies among `nodes`."""

    def __init__(self, names: Set[str], nodes: Sequence[Any]) -> None:
        self._names = names
        self._copied_from: Mapping[str, str] = {
            node.name: node.input[0]
            for node in nodes
            if node.op == "Identity" and len(node.input) > 0
        }

    def __contains__(self, reference: str) -> bool:
        # The number of steps is bounded because copies may form a cycle.
        for _ in range(len(self._copied_from) + 1):
            tensor = _canonical_name(reference)
            if tensor in self._names:
                return True
            if tensor not in self._copied_from:
                return False
            reference = self._copied_from[tensor]
        return False


def _possible_function_names(attributes: Iterable[Any]) -> Iterator[str]:
    """Yields each name that may be a function's, since some attributes give one as a string."""
    for value in attributes:
        if value.HasField("s"):
            yield value.s.decode(errors="replace")
        functions = [value.func] if value.HasField("func") else value.list.func
        for function in functions:
            yield function.name
            yield from _possible_function_names(function.attr.values())
