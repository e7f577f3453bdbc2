"""An ONNX file's gradient, against ONNX Runtime's own answers."""

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import helper, numpy_helper
from onnxruntime import quantization

from prgf_tf import audit, load_model
from prgf_tf.classifiers.backward.target_gradient import target_gradient_graph, why_no_gradient
from prgf_tf.classifiers.translation import graph
from prgf_tf.classifiers.translation.graph import TranslatedGraph
from prgf_tf.core.requests import TargetGradient
from tests.audits.linear import EPSILON, EXACT, IMAGES, LABELS, curve
from tests.helpers import SHAPE, SHARED, needs_shared
from tests.loading.exports import onnx_file

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def normal(*shape):
    return np.random.default_rng(len(shape)).normal(size=shape).astype("f")


def chain(*steps, shape=("n", 6, 9, 9), opset=20, output=None):
    """Each step is an operator, its further inputs and its attributes."""
    nodes, constants = [], []
    for index, (operator, *inputs, attributes) in enumerate(steps):
        names = ["" if each is None else f"c{index}_{at}" for at, each in enumerate(inputs)]
        constants += [
            numpy_helper.from_array(np.asarray(v), n)
            for n, v in zip(names, inputs, strict=True)
            if n
        ]
        nodes.append(
            helper.make_node(operator, [f"v{index}", *names], [f"v{index + 1}"], **attributes)
        )
    ends = ("v0", shape), (f"v{len(steps)}", output)
    values = ([helper.make_tensor_value_info(n, onnx.TensorProto.FLOAT, s)] for n, s in ends)
    made = helper.make_graph(nodes, "chain", *values, constants)
    return helper.make_model(made, ir_version=9, opset_imports=[helper.make_opsetid("", opset)])


POOL = {"kernel_shape": [3, 3], "strides": [2, 2]}
STEPS = [
    ("Conv", normal(4, 6, 3, 3), normal(4), {"pads": [0, 1, 2, 1], "strides": [2, 1]}),
    ("Conv", normal(12, 1, 3, 3), {"group": 6, "dilations": [2, 2]}),
    ("Conv", normal(4, 3, 2, 2), {"group": 2, "auto_pad": "SAME_LOWER"}),
    ("Conv", normal(4, 6, 4, 4), {"auto_pad": "SAME_UPPER", "strides": [2, 2]}),
    ("MaxPool", POOL | {"pads": [1, 1, 1, 1]}),
    ("MaxPool", {"kernel_shape": [2, 2], "strides": [2, 2], "ceil_mode": 1}),
    ("AveragePool", POOL | {"pads": [1, 1, 0, 0], "ceil_mode": 1}),
    ("AveragePool", POOL | {"pads": [1, 1, 1, 1], "count_include_pad": 1}),
    ("Resize", None, np.float32([1, 1, 2, 1.5]), {"mode": "linear"}),
    ("Resize", None, None, np.int64([4, 5]), {"mode": "cubic", "axes": [2, 3]}),
    ("BatchNormalization", *normal(3, 6), normal(6) ** 2, {"epsilon": 0.1}),
    ("InstanceNormalization", *normal(2, 6), {}),
    ("LayerNormalization", normal(9, 9), {"axis": -2}),
    ("LRN", {"size": 3, "alpha": 0.5}),
    ("Pad", np.int64([0, 0, 1, 2, 0, 0, 2, 1]), {"mode": "reflect"}),
    ("Pad", np.int64([1, 2]), np.float32(3), np.int64([2]), {}),
    ("Slice", *np.int64([[-2, 1], [-(2**62), 2**62], [3, 1], [-2, 2]]), {}),
    ("Gather", np.int64([-1, 2]), {"axis": 1}),
    ("Reshape", np.int64([0, -1, 0]), {}),
    ("Unsqueeze", np.int64([-1, 1]), {}),
    ("ReduceL2", np.int64([1, -1]), {"keepdims": 0}),
    ("Clip", None, np.float32(0.5), {}),
    ("PRelu", normal(6, 1, 1), {}),
    ("Gelu", {"approximate": "tanh"}),
    *((name, {}) for name in ("HardSwish", "HardSigmoid", "Elu", "Selu", "Mish", "Erf", "Softmax")),
]


@pytest.mark.parametrize("step", STEPS, ids=lambda step: step[0])
def test_each_operator_gives_what_onnx_runtime_does(step):
    model, feeds = chain(step), {"v0": normal(2, 6, 9, 9)}
    (expected,) = onnxruntime.InferenceSession(model.SerializeToString()).run(None, feeds)
    np.testing.assert_allclose(
        TranslatedGraph(model, "v1", "v0").run_trials([feeds])[0], expected, atol=1e-4
    )


@pytest.mark.parametrize("options", [{}, {"batch": 1}, {"external": True, "activation": "Softmax"}])
def test_an_audit_of_a_file_is_exact(tmp_path, options):
    found = audit(
        onnx_file(tmp_path / "m.onnx", **options),
        IMAGES,
        LABELS,
        epsilons=[EPSILON],
        black_box=False,
    )
    assert (curve(found, "white_box"), found.summary["reliable"]) == ([EXACT], True)


def small_network(path, *more):
    steps = [
        ("Conv", 0.3 * normal(4, 3, 3, 3), normal(4), {}),
        ("Relu", {}),
        *more,
        ("Flatten", {}),
    ]
    onnx.save(
        chain(*steps, ("MatMul", normal(144, 5), {}), shape=("n", 3, 8, 8), output=("n", 5)), path
    )
    return path


@pytest.mark.parametrize("form", ["QDQ", "QOperator", "dynamic"])
def test_a_quantised_file_has_nearly_the_gradient_of_its_original(tmp_path, form):
    class Images(quantization.CalibrationDataReader):
        batches = iter([{"v0": (IMAGES / 255).astype("f").transpose(0, 3, 1, 2)}])

        def get_next(self):
            return next(self.batches, None)

    original, quantised = small_network(tmp_path / "float.onnx"), tmp_path / "bytes.onnx"
    if form == "dynamic":
        quantization.quantize_dynamic(
            original, quantised, weight_type=quantization.QuantType.QUInt8
        )
    else:
        kinds = dict.fromkeys(("activation_type", "weight_type"), quantization.QuantType.QUInt8)
        quantization.quantize_static(
            original, quantised, Images(), quantization.QuantFormat[form], **kinds
        )
    points, classes = (IMAGES[:2] / 255).reshape(2, -1).astype("f"), np.eye(5, dtype=bool)
    first, second = (
        target_gradient_graph(load_model(path), SHAPE)
        .answer(TargetGradient.between(points, classes[:2], classes[2:4]))[0]
        .ravel()
        for path in (original, quantised)
    )
    assert np.corrcoef(first, second)[0, 1] > 0.95


def test_a_wrong_translation_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setitem(graph._OPERATORS, "Relu", abs)
    reason = why_no_gradient(load_model(small_network(tmp_path / "m.onnx")), SHAPE)
    assert "other scores than ONNX Runtime" in reason


def test_without_a_gradient_the_gate_names_the_one_for_queries(prgf, files, tmp_path):
    path = small_network(tmp_path / "m.onnx", ("Atan", {}))
    flags = f"--input_dir={files.images / '000.png'}", "--epsilons=1e-6", "--max_queries=100"
    outcome = prgf("audit", f"--model={path}", *flags, "--min_robust_accuracy=0.5", "--nochecks")
    assert "its operator Atan has no translation" in outcome.out
    assert (outcome.status, "--min_black_box_accuracy" in outcome.out.splitlines()[-1]) == (3, True)


@needs_shared
def test_a_published_file_has_the_gradient_of_its_saved_model():
    folder, shape = SHARED / "models" / "imagenet", (128, 128, 3)
    points, classes = (
        np.random.default_rng(0).random((2, 128 * 128 * 3), "f"),
        np.eye(1000, dtype=bool),
    )
    ours, theirs = (
        target_gradient_graph(load_model(folder / name, image_size=128), shape).answer(
            TargetGradient.between(points, classes[:2], classes[2:4])
        )[0]
        for name in ("hub_mobilenet_v1.onnx", "hub_mobilenet_v1")
    )
    assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.999
