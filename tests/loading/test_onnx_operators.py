"""An ONNX operator has ONNX Runtime's values and slopes, or it is refused."""

import numpy as np
import onnx
import onnxruntime
import pytest
import tensorflow as tf

from prgf_tf import InputError, audit
from prgf_tf.classifiers.translation.graph import TranslatedGraph
from tests.audits.linear import IMAGES
from tests.loading.test_onnx_gradient import chain, normal

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
# No two values are close, so a small step changes no maximum.
VALUES = (
    np.random.default_rng(0).permutation(np.linspace(-3, 3, 972, dtype="f")).reshape(2, 6, 9, 9)
)
DILATED = {"kernel_shape": [2, 3], "dilations": [3, 2]}
SCALES = np.float32([1, 1, 2, 1.5])
TRANSLATED = [
    (20, "MaxPool", DILATED),
    (20, "MaxPool", DILATED | {"strides": [2, 1], "pads": [1, 1, 1, 0], "ceil_mode": 1}),
    (20, "AveragePool", DILATED | {"strides": [2, 3], "pads": [1, 0, 1, 1], "ceil_mode": 1}),
    (20, "AveragePool", DILATED | {"pads": [1, 1, 1, 1], "count_include_pad": 1}),
    (20, "Conv", normal(12, 1, 3, 3), {"group": 6, "dilations": [2, 2], "strides": [2, 2]}),
    (20, "Conv", normal(6, 1, 3, 2), {"group": 6, "dilations": [1, 3], "strides": [2, 1]}),
    (20, "Conv", normal(18, 1, 3, 3), {"group": 6, "strides": [2, 2], "pads": [1, 1, 0, 0]}),
    (20, "Conv", normal(4, 3, 3, 3), {"group": 2, "dilations": [2, 2], "strides": [2, 2]}),
    (11, "Softmax", {}),
    (12, "LogSoftmax", {"axis": -2}),
    (13, "Softmax", {"axis": 1}),
    (7, "Upsample", {"scales": SCALES.tolist(), "mode": "linear"}),
    (9, "Upsample", SCALES, {}),
    (10, "Resize", np.float32([1, 1, 0.7, 2]), {}),
    (10, "Resize", SCALES, {"mode": "linear"}),
    (
        13,
        "Resize",
        None,
        SCALES,
        {"mode": "linear", "coordinate_transformation_mode": "align_corners"},
    ),
    (20, "Selu", {"alpha": 0.5, "gamma": 2.0}),
]
REFUSED = [
    ("SAME_UPPER", 20, "MaxPool", DILATED | {"auto_pad": "SAME_UPPER"}),
    ("select_last_index", 20, "ArgMax", {"select_last_index": 1}),
    ("training_mode", 20, "Dropout", np.float32(0.5), np.bool_(True), {}),
    ("spatial", 7, "BatchNormalization", *np.ones((4, 6, 9, 9), "f"), {"spatial": 0}),
    ("block_size", 21, "QuantizeLinear", np.ones((2, 3, 9, 9), "f"), {"block_size": 2}),
    (
        "keep_aspect",
        20,
        "Resize",
        None,
        None,
        np.int64([4, 5]),
        {"axes": [2, 3], "keep_aspect_ratio_policy": "not_larger"},
    ),
    ("batch", 20, "Resize", None, np.float32([2, 1, 1, 1]), {}),
    ("opset 6", 6, "Relu", {}),
    ("opset 99", 99, "Relu", {}),
    ("acme.Relu", 20, "Relu", {"domain": "acme"}),
    ("unheard_of", 20, "Selu", {"unheard_of": 1}),
    ("unheard_of", 20, "AveragePool", DILATED | {"unheard_of": 1}),
]


@pytest.mark.parametrize("case", TRANSLATED, ids=lambda case: f"{case[1]}-{case[0]}")
def test_values_and_gradients_are_those_of_onnx_runtime(case):
    model = chain(case[1:], opset=case[0])
    session = onnxruntime.InferenceSession(model.SerializeToString())
    change = 1e-3 * np.sign(normal(*VALUES.shape))
    expected, above, below = (
        session.run(None, {"v0": VALUES + sign * change})[0] for sign in (0, 1, -1)
    )
    translation = TranslatedGraph(model, "v1", "v0")
    np.testing.assert_allclose(translation.run_trials([{"v0": VALUES}])[0], expected, atol=1e-4)
    weights = np.sign(above - below)

    @tf.function(autograph=False)
    def gradient(values):
        return tf.gradients(weights * translation({"v0": values}), values)[0]

    slope = (gradient(VALUES).numpy() * change).sum()
    assert slope == pytest.approx(np.abs(above - below).sum() / 2, rel=2e-3)


@pytest.mark.parametrize("case", REFUSED, ids=lambda case: case[0])
def test_what_is_not_understood_is_refused(case):
    cause, opset, *step = case
    with pytest.raises(InputError, match=cause):
        TranslatedGraph(chain(step, opset=opset), "v1", "v0").run_trials([{"v0": VALUES}])


def test_an_output_without_a_translation_is_refused():
    model = chain(("MaxPool", {"kernel_shape": [2, 2]}))
    model.graph.node[0].output.append("indices")
    with pytest.raises(InputError, match="indices of its MaxPool"):
        TranslatedGraph(model, "indices", "v0").run_trials([{"v0": VALUES}])


def test_a_file_of_such_operators_gets_a_white_box_audit(tmp_path):
    model = chain(
        ("Resize", np.float32([1, 1, 2, 2]), {"mode": "linear"}),
        ("Conv", normal(6, 1, 3, 3), {"group": 3, "dilations": [2, 2], "strides": [2, 2]}),
        ("Selu", {"alpha": 0.5, "gamma": 2.0}),
        ("MaxPool", {"kernel_shape": [2, 2], "dilations": [2, 2]}),
        ("LogSoftmax", {}),
        ("Flatten", {}),
        ("MatMul", normal(96, 5) - normal(96, 5).mean(axis=0), {}),
        shape=("n", 3, 8, 8),
        output=("n", 5),
        opset=10,
    )
    onnx.save(model, path := tmp_path / "m.onnx")
    found = audit(path, IMAGES[:4], epsilons=[0.1], black_box=False)
    assert found.summary["control"]["passed"], found.summary["warnings"]
    assert found.summary["curve"][0]["white_box_accuracy"] == 0


QUANTISATION = np.float32(0.05), np.uint8(128)
LEVELS = np.random.default_rng(0).integers(120, 136, size=(4, 6, 3, 3), dtype=np.uint8)
WITHOUT_BIAS = {
    "QLinearConv": [
        ("QuantizeLinear", *QUANTISATION, {}),
        ("QLinearConv", *QUANTISATION, LEVELS, *QUANTISATION, *QUANTISATION, None, {}),
        ("DequantizeLinear", *QUANTISATION, {}),
    ],
    "QGemm": [
        ("Reshape", np.int64([-1, 4]), {}),
        ("QuantizeLinear", *QUANTISATION, {}),
        ("QGemm", *QUANTISATION, LEVELS[..., 0, 0], *QUANTISATION, {"domain": "com.microsoft"}),
    ],
}


@pytest.mark.parametrize("operator", WITHOUT_BIAS)
def test_a_quantised_operator_needs_no_bias(operator):
    model, feeds = chain(*WITHOUT_BIAS[operator]), {"v0": VALUES}
    model.opset_import.append(onnx.helper.make_opsetid("com.microsoft", 1))
    (expected,) = onnxruntime.InferenceSession(model.SerializeToString()).run(None, feeds)
    (translated,) = TranslatedGraph(model, "v3", "v0").run_trials([feeds])
    np.testing.assert_allclose(translated, expected, atol=0.051)
