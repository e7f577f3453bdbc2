"""Changes to an ONNX graph's end, so that its scores come as one table that does not saturate."""

from pathlib import Path
from typing import Any

from prgf_tf.core.errors import InputError, brief

_KEEP_VALUES = ("Identity", "Reshape", "Squeeze", "Flatten")


def read_graph(path: Path) -> Any:
    """None without the `onnx` package: ONNX Runtime alone still runs most files."""
    try:
        import onnx
    except ImportError:
        return None
    try:
        return onnx.load(path, "protobuf", load_external_data=False)
    except Exception as error:  # protobuf's own
        raise InputError(f"ONNX Runtime cannot load it: {brief(error)}") from error


def unzip_maps(model: Any) -> dict[str, list[Any]]:
    """Gives each map from class to score as the table that it was made of. Returns the classes."""
    from onnx import TensorProto, helper

    producers, classes = {name: node for node in model.graph.node for name in node.output}, {}
    for output in model.graph.output:
        last = node = producers.get(output.name)
        while node and node.op_type == "Identity":
            node = producers.get(node.input[0])
        if not (last and node and node.op_type == "ZipMap"):
            continue
        keys = max((helper.get_attribute_value(each) for each in node.attribute), key=len)
        classes[output.name] = [
            k.decode(errors="replace") if isinstance(k, bytes) else k for k in keys
        ]
        last.CopyFrom(helper.make_node("Identity", node.input[:1], [output.name]))
        output.type.CopyFrom(helper.make_tensor_type_proto(TensorProto.FLOAT, None))
    return classes


def skip_activation(model: Any, output: str, is_binary: bool) -> bool:
    """Takes out a final softmax or single sigmoid, and says whether there was one."""
    for node in reversed(model.graph.node):
        if output not in node.output:
            continue
        is_over_batch = any(each.name == "axis" and each.i == 0 for each in node.attribute)
        if node.op_type == ("Sigmoid" if is_binary else "Softmax") and not is_over_batch:
            node.op_type = "Identity"
            del node.attribute[:]
            return True
        if node.op_type not in _KEEP_VALUES:
            break
        output = node.input[0]
    return False
