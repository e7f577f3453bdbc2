"""ONNX's Resize and Upsample.

Resizing is linear along each axis, so ONNX Runtime gives its matrix by resizing a unit one.
"""

from typing import Any

import numpy as np
import onnx
import onnxruntime
import tensorflow as tf

from prgf_tf.classifiers.translation.tensors import Tensor, require

_UPSAMPLE_OPSET, _RESIZE_OPSET = 10, 19  # in which each is a Resize with all of its attributes


def upsample(x: Tensor, scales: Any, mode: str = "nearest") -> Tensor:
    """Translates Upsample, and the Resize of opset 10."""
    node = onnx.helper.make_node("Resize", ["x", "scales"], ["y"], mode=mode)
    return _along_axes(x, node, _UPSAMPLE_OPSET, range(x.shape.rank), scales)


def resize(
    x: Tensor,
    roi: Any = None,
    scales: Any = None,
    sizes: Any = None,
    *,
    axes: Any = None,
    keep_aspect_ratio_policy: str = "stretch",
    **attributes: Any,
) -> Tensor:
    """Translates Resize from opset 11 on. ONNX Runtime applies or refuses the `attributes`."""
    require("keep_aspect_ratio_policy", keep_aspect_ratio_policy, "stretch")
    if attributes.get("coordinate_transformation_mode") == "tf_crop_and_resize":
        raise ValueError("tf_crop_and_resize is not supported")  # it alone reads `roi`
    has_scales = scales is not None and len(scales) > 0
    inputs = ["x", "", "scales"] if has_scales else ["x", "", "", "sizes"]
    node = onnx.helper.make_node("Resize", inputs, ["y"], **attributes)
    wanted = scales if has_scales else sizes
    return _along_axes(x, node, _RESIZE_OPSET, axes or range(x.shape.rank), wanted)


def _along_axes(x: Tensor, node: Any, opset: int, axes: Any, wanted: Any) -> Tensor:
    """Applies the node to each axis in turn. `wanted` has a scale or a size for each."""
    has_scales = "scales" in node.input
    values = tf.get_static_value(tf.convert_to_tensor(wanted), partial=True)
    for axis, value in zip(axes, values, strict=True):
        length = x.shape[axis]
        is_unchanged = value == (1 if has_scales else length)
        if axis % x.shape.rank == 0:
            if not is_unchanged and value is not None and length is not None:
                raise ValueError("it resizes the batch")
        elif not is_unchanged:
            unit = np.eye(length, dtype=np.float32)[:, None, None]
            feeds = {"x": unit, "scales": np.array([1, 1, 1, value], np.float32)}
            if not has_scales:
                feeds = {"x": unit, "sizes": np.array([length, 1, 1, value], np.int64)}
            matrix = _run(node, opset, feeds)[:, 0, 0]
            x = tf.experimental.numpy.moveaxis(tf.tensordot(x, matrix, [[axis], [0]]), -1, axis)
    return x


def _run(node: Any, opset: int, feeds: dict[str, np.ndarray]) -> np.ndarray:
    """Returns what ONNX Runtime makes of a single node."""
    helper = onnx.helper
    inputs = [
        helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(feed.dtype), feed.shape)
        for name, feed in feeds.items()
    ]
    output = helper.make_tensor_value_info("y", onnx.TensorProto.FLOAT, None)
    graph = helper.make_graph([node], "resize", inputs, [output])
    model = helper.make_model(graph, ir_version=9, opset_imports=[helper.make_opsetid("", opset)])
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # its errors are raised as well
    options.intra_op_num_threads = 1
    providers = ["CPUExecutionProvider"]
    session = onnxruntime.InferenceSession(model.SerializeToString(), options, providers)
    return session.run(None, feeds)[0]
