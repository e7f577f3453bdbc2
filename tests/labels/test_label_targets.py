"""Each form of a decision gives the same attack."""

import numpy as np
import onnx
import pytest
import tensorflow as tf

from prgf_tf import InputError, attack, load_model
from tests.helpers import linear_logits, linear_weights, random_images, records, softmax
from tests.loading.serving.servers import serving

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
IMAGES, NAMES = random_images(4), np.array(["ant", "bee", "cat", "dog", "eel"])
OPTIONS = {"method": "prgf_label", "max_queries": 60, "epsilon": 0.5}


def number(images):
    return linear_logits(images).argmax(axis=1)


def best(images):
    return softmax(linear_logits(images)).max(axis=1)


FUNCTIONS = {
    "numbers": number,
    "a list": lambda x: number(x).tolist(),
    "a column": lambda x: number(x)[:, None],
    "floats": lambda x: number(x).astype("f"),
    "names": lambda x: NAMES[number(x)].tolist(),
    "bytes": lambda x: NAMES[number(x)].astype("S"),
    "one-hot": lambda x: np.eye(5)[number(x)],
    "two columns": lambda x: (number(x), best(x)),
    "a dict": lambda x: {"label": NAMES[number(x)], "score": best(x)},
    "pairs": lambda x: list(zip(NAMES[number(x)].tolist(), best(x).tolist(), strict=True)),
    "records": lambda x: [
        [{"label": str(n), "score": float(s)}]
        for n, s in zip(NAMES[number(x)], best(x), strict=True)
    ],
}


@pytest.fixture(scope="module")
def expected():
    return records(attack(linear_logits, IMAGES, labels_only=True, **OPTIONS))


def assert_is_a_label_target(model, expected):
    run = attack(model, IMAGES, **OPTIONS)
    assert records(run) == expected
    assert run.summary["reliable"]
    assert [check["name"] for check in run.summary["checks"]] == ["labels_only"]
    with pytest.raises(InputError, match="rays, hopskipjump, prgf_label"):
        attack(model, IMAGES, method="square")


@pytest.mark.parametrize("form", FUNCTIONS)
def test_functions(form, expected):
    assert_is_a_label_target(load_model(FUNCTIONS[form], class_names=list(NAMES)), expected)


@pytest.mark.parametrize("kind", [bool, int, float])
def test_yes_or_no(kind):
    run = attack(lambda x: (linear_logits(x)[:, 0] > 0).astype(kind), IMAGES, **OPTIONS)
    labels = (linear_logits(IMAGES / 255)[:, 0] > 0).tolist()
    assert [result.label for result in run.results] == labels
    assert run.summary["settings"]["traits"]["labels_only"]


def test_names_that_nobody_knows_need_a_card():
    with pytest.raises(InputError, match="class_names"):
        attack(FUNCTIONS["names"], IMAGES, **OPTIONS)


@pytest.mark.parametrize("protocol", [None, "rest", "grpc"])
@pytest.mark.parametrize("form", ["number", "name", "best"])
def test_saved_models_on_disk_and_served(protocol, form, expected, tmp_path):
    @tf.function(input_signature=[tf.TensorSpec([None, 8, 8, 3])], autograph=False)
    def serve(images):
        logits = (tf.reshape(images, [-1, 192]) - 0.5) @ linear_weights()
        if form == "best":
            return dict(zip(("scores", "classes"), tf.math.top_k(logits, 1), strict=True))
        label = tf.argmax(logits, 1)
        return {"label": label if form == "number" else tf.gather(NAMES.tolist(), label)}

    tf.saved_model.save(tf.Module(), tmp_path / "served" / "1", {"serving_default": serve})
    if not protocol:
        assert_is_a_label_target(load_model(tmp_path / "served", class_names=list(NAMES)), expected)
        return
    with serving(protocol, None, tmp_path) as server:
        assert_is_a_label_target(load_model(server.address, class_names=list(NAMES)), expected)


def test_an_onnx_file(expected, tmp_path):
    model = onnx.parser.parse_model("""
        <ir_version: 8, opset_import: ["" : 17]>
        decide (float[N, 8, 8, 3] images) => (int64[N] label) <float half = {0.5}> {
            rows = Flatten(images)
            centred = Sub(rows, half)
            logits = MatMul(centred, weights)
            label = ArgMax<axis = 1, keepdims = 0>(logits)
        }""")
    model.graph.initializer.append(onnx.numpy_helper.from_array(linear_weights(), "weights"))
    onnx.save(model, tmp_path / "label.onnx")
    assert_is_a_label_target(load_model(tmp_path / "label.onnx"), expected)
