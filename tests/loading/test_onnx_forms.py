"""ONNX files as exporters and quantisers write them, against ONNX Runtime itself."""

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import TensorProto, helper, numpy_helper
from onnxruntime.quantization import quantize_dynamic

from prgf_tf import InputError, attack, load_model
from tests.helpers import checked, failed, linear_logits, linear_weights, random_images

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BATCH = (random_images(6) / 255).astype("f")
node, tensor = helper.make_node, helper.make_tensor_value_info


def save(path, nodes, axes, outputs, kind=TensorProto.FLOAT, **constants):
    held = [numpy_helper.from_array(np.asarray(v), name) for name, v in constants.items()]
    graph = helper.make_graph(nodes, "g", [tensor("x", kind, axes)], outputs, held)
    opsets = [helper.make_opsetid("", 17), helper.make_opsetid("ai.onnx.ml", 1)]
    onnx.save(helper.make_model(graph, opset_imports=opsets, ir_version=9), path)
    return path


def linear(first="x"):
    """Its nodes, from channels last to `z`, and their constants."""
    nodes = [node("Reshape", [first, "S"], ["flat"]), node("Gemm", ["flat", "W", "B"], ["z"])]
    return nodes, {"S": [-1, 192], "W": linear_weights(), "B": -0.5 * linear_weights().sum(axis=0)}


@pytest.mark.parametrize(
    ("axes", "order"),
    [
        (["batch_size", "num_channels", "height", "width"], [0, 2, 3, 1]),
        (["N", "C", "H", "W"], [0, 2, 3, 1]),
        (["N", "C", 8, 8], [0, 2, 3, 1]),
        (["batch", None, "image_height", "image_width"], [0, 2, 3, 1]),
        (["batch", "height", "width", "channels"], [0, 1, 2, 3]),
        (["batch", "rows", "cols", None], [0, 1, 2, 3]),
        ([3, 8, 8], [1, 2, 0]),
        ([3, "height", "width"], [1, 2, 0]),
        (["height", "width", 3], [0, 1, 2]),
    ],
)
def test_the_axes_decide_the_layout(axes, order, tmp_path):
    nodes, constants = linear("last")
    nodes.insert(0, node("Transpose", ["x"], ["last"], perm=order))
    outputs = [tensor("z", TensorProto.FLOAT, [axes[0] if len(axes) == 4 else 1, 5])]
    model = load_model(save(tmp_path / "m.onnx", nodes, axes, outputs, **constants))
    np.testing.assert_allclose(model.logits(BATCH), linear_logits(BATCH), atol=1e-4)


def test_axes_that_say_nothing_are_named_where_the_guess_fails(tmp_path):
    nodes = [node("Conv", ["x", "K"], ["c"]), node("Flatten", ["c"], ["z"])]
    outputs, kernel = [tensor("z", TensorProto.FLOAT, ["a", 5])], np.ones((5, 3, 8, 8), "f")
    path = save(tmp_path / "m.onnx", nodes, ["a", "b", "d", "e"], outputs, K=kernel)
    with pytest.raises(InputError, match='layout = "channels_first"'):
        load_model(path).logits(BATCH)
    assert load_model(path, layout="channels_first").logits(BATCH).shape == (6, 5)


@pytest.mark.parametrize(
    ("keys", "card", "columns", "names"),
    [
        ([0, 1, 2, 3, 4], {}, [0, 1, 2, 3, 4], None),
        ([4, 0, 1, 2, 3], {}, [1, 2, 3, 4, 0], None),
        ([2, 3, 5, 7, 11], {}, [0, 1, 2, 3, 4], ("2", "3", "5", "7", "11")),
        (list("edcba"), {}, [0, 1, 2, 3, 4], tuple("edcba")),
        (list("edcba"), {"class_names": list("abcde")}, [4, 3, 2, 1, 0], tuple("abcde")),
    ],
)
def test_a_map_from_class_to_probability_is_read_before_its_softmax(
    keys, card, columns, names, tmp_path
):
    is_text, (nodes, constants) = isinstance(keys[0], str), linear()
    labels = {"classlabels_strings" if is_text else "classlabels_int64s": keys}
    nodes += [
        node("Softmax", ["z"], ["p"]),
        node("ArgMax", ["p"], ["label"], axis=1, keepdims=0),
        node("ZipMap", ["p"], ["zipped"], domain="ai.onnx.ml", **labels),
    ]
    entry = helper.make_map_type_proto(
        TensorProto.STRING if is_text else TensorProto.INT64,
        helper.make_tensor_type_proto(TensorProto.FLOAT, []),
    )
    outputs = [
        tensor("label", TensorProto.INT64, ["n"]),
        helper.make_value_info("zipped", helper.make_sequence_type_proto(entry)),
    ]
    model = load_model(
        save(tmp_path / "m.onnx", nodes, ["n", 8, 8, 3], outputs, **constants), **card
    )
    np.testing.assert_allclose(model.logits(BATCH), linear_logits(BATCH)[:, columns], atol=1e-4)
    assert model.card.class_names == names


def quantised(folder, batch="n"):
    rng = np.random.default_rng(0)
    first = rng.normal(size=(192, 32)).astype("f") * 0.2
    nodes = [
        node("Flatten", ["x"], ["f"]),
        node("MatMul", ["f", "A"], ["m"]),
        node("Add", ["m", "C"], ["s"]),
        node("Relu", ["s"], ["h"]),
        node("MatMul", ["h", "B"], ["z"]),
    ]
    constants = {"A": first, "C": -0.5 * first.sum(0), "B": rng.normal(size=(32, 5)).astype("f")}
    outputs = [tensor("z", TensorProto.FLOAT, [batch, 5])]
    plain = save(folder / "float.onnx", nodes, [batch, 8, 8, 3], outputs, **constants)
    quantize_dynamic(plain, folder / "int8.onnx")
    session = onnxruntime.InferenceSession(folder / "int8.onnx")
    return folder / "int8.onnx", lambda images: session.run(None, {"x": images})[0]


@pytest.mark.parametrize("form", ["file", "fixed batch", "function"])
def test_after_dynamic_quantisation_every_success_holds_alone(form, tmp_path):
    copies = 3 if form == "fixed batch" else 1
    path, run = quantised(tmp_path, copies if copies > 1 else "n")
    model = load_model(run if form == "function" else path)

    def alone(image):
        return run(np.array([image] * copies, "f"))[0]

    assert (
        np.abs(
            run(BATCH[:3] * np.float32([0.5, 1, 1])[:, None, None, None])[0] - alone(BATCH[0] / 2)
        ).max()
        > 1e-4
    )
    np.testing.assert_array_equal(model.logits(BATCH), [alone(image) for image in BATCH])
    found = attack(model, BATCH, method="square", norm="linf", epsilon=0.05, max_queries=300)
    assert (found.summary["reliable"], found.summary["successes"]) == (True, 6)
    assert any("[runs_alone]" in warning for warning in found.summary["warnings"])
    assert all(alone(r.adversarial).argmax() == r.prediction != r.label for r in found.results)


def test_any_other_mixing_of_the_batch_is_found_by_trying(tmp_path):
    nodes, constants = linear("scaled")
    nodes[:0] = [node("ReduceMax", ["x"], ["top"]), node("Div", ["x", "top"], ["scaled"])]
    outputs = [tensor("z", TensorProto.FLOAT, ["n", 5])]
    model = load_model(save(tmp_path / "m.onnx", nodes, ["n", 8, 8, 3], outputs, **constants))
    images = BATCH * np.linspace(0.3, 1, 6, dtype="f")[:, None, None, None]
    expected = linear_logits(images / images.max(axis=(1, 2, 3), keepdims=True))
    np.testing.assert_allclose(model.logits(images), expected, atol=1e-4)


def test_an_int8_input_gets_signed_bytes(tmp_path):
    nodes, constants = linear("unit")
    nodes.insert(0, node("DequantizeLinear", ["x", "step", "zero"], ["unit"]))
    constants |= {"step": np.float32(1 / 255), "zero": np.int8(-128)}
    outputs = [tensor("z", TensorProto.FLOAT, ["n", 5])]
    path = save(tmp_path / "m.onnx", nodes, ["n", 8, 8, 3], outputs, TensorProto.INT8, **constants)
    np.testing.assert_allclose(load_model(path).logits(BATCH), linear_logits(BATCH), atol=1e-4)
    assert not failed(checked(path, BATCH, linear_logits(BATCH).argmax(axis=1)))
