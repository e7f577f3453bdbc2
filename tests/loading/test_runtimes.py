"""LiteRT and ONNX files."""

import re
import sys
import zipfile

import keras
import numpy as np
import pytest
import tensorflow as tf

from prgf_tf import InputError, attack, evaluate, load_model
from tests import helpers
from tests.helpers import SHARED, checked, failed, linear_logits, needs_shared, random_images
from tests.loading.exports import add_metadata, onnx_file, tflite_file

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BATCH = (random_images(7) / 255).astype("f")
REAL = SHARED / "models" / "imagenet"


def assert_is_linear(model, tolerance=1e-4, gain=1):
    np.testing.assert_allclose(model.logits(BATCH), gain * linear_logits(BATCH), atol=tolerance)


@pytest.mark.parametrize("batch", [1, 3, None])
def test_float_files_under_any_name(batch, tmp_path):
    assert_is_linear(load_model(tflite_file(tmp_path / "a.onnx", batch=batch)))
    assert_is_linear(load_model(onnx_file(tmp_path / "b.keras", batch or "N", external=not batch)))


def test_a_litert_input_without_a_batch_axis(tmp_path):
    assert_is_linear(load_model(tflite_file(tmp_path / "m.tflite", batch=0)))


@pytest.mark.parametrize(
    ("low", "high", "dtype"),
    [
        (0, 1, tf.uint8),
        (-1, 1, tf.int8),
        (0, 255, tf.int8),
        (-1, 1, tf.float32),
        (0, 255, tf.float32),
    ],
)
def test_the_scale_and_zero_point_come_from_the_file(low, high, dtype, tmp_path):
    path = tflite_file(tmp_path / "m.tflite", low, high, dtype)
    assert_is_linear(load_model(path), 0.25)
    assert_is_linear(load_model(path, input_range=(low, high)), 0.25)


@pytest.mark.parametrize("dtype", [None, tf.float32, tf.int8, tf.uint8])
@pytest.mark.parametrize(("mean", "std"), [(127.5, 127.5), ([100, 120, 140], [50, 60, 70]), (0, 1)])
def test_the_normalisation_comes_from_the_metadata(mean, std, dtype, tmp_path):
    low, high = ((value - np.array(mean)) / std for value in (0, 255))
    path = add_metadata(tflite_file(tmp_path / "m.tflite", low, high, dtype), mean, std)
    assert_is_linear(load_model(path), 0.4 if dtype else 1e-4)


def test_a_file_that_takes_bytes_gets_them_whatever_its_metadata_says(tmp_path):
    path = add_metadata(tflite_file(tmp_path / "m.tflite", -2, 3, tf.uint8), 0, 1)
    assert_is_linear(load_model(path), 0.25)


@pytest.mark.parametrize("bits", [8, 16])
def test_imagenets_normalisation_is_known_by_its_calibration(bits, tmp_path):
    mean, std = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])
    path = tflite_file(tmp_path / "m.tflite", -mean / std, (1 - mean) / std, tf.float32, bits=bits)
    assert_is_linear(load_model(path), 0.25)
    assert "ambiguous_range" not in checked(path, BATCH)


def test_an_unusual_calibration_is_used_and_the_other_readings_are_named(tmp_path):
    path = tflite_file(tmp_path / "m.tflite", 0, 180, tf.int8)
    assert_is_linear(load_model(path), 0.25)
    message = failed(checked(path, BATCH))["ambiguous_range"]
    assert re.search(r"given `input_range = \[0, 180\]`.*`input_range = \[0, 255\]`", message)


@pytest.mark.parametrize("dtype", [tf.int16, tf.float32])
def test_16_bits_show_the_largest_value_and_labels_settle_its_sign(dtype, tmp_path):
    path, labels = tmp_path / "m.tflite", linear_logits(BATCH).argmax(axis=1)
    assert_is_linear(load_model(tflite_file(path, 0, 255, dtype, bits=16)), 0.25)
    assert "ambiguous_range" not in checked(path, BATCH)
    tflite_file(path, 0, 1, dtype, bits=16)
    assert (
        "[0, 1]` but may want `input_range = [-1, 1]`"
        in failed(checked(path, BATCH))["ambiguous_range"]
    )
    assert not checked(path, BATCH, labels)["ambiguous_range"]["undermines"]
    tflite_file(path, -1, 1, dtype, bits=16)
    assert checked(path, BATCH, labels)["ambiguous_range"]["undermines"]
    assert_is_linear(told := load_model(path, input_range=(-1, 1)), 0.25)
    assert "ambiguous_range" not in checked(told, BATCH)


def test_a_label_file_is_found_without_metadata(tmp_path):
    with zipfile.ZipFile(path := tflite_file(tmp_path / "m.tflite"), "a") as archive:
        archive.writestr("labels.txt", "\n".join("abcde"))
    assert load_model(path).card.class_names == tuple("abcde")


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        ("a\nb\nc\nd\ne\n", tuple("abcde")),
        ("\ufeffé\r\nb\r\nc\r\nd\r\ne", tuple("ébcde")),
        ("a\nb", None),
    ],
)
def test_the_label_file_names_the_classes_where_it_fits(labels, names, tmp_path):
    model = load_model(add_metadata(tflite_file(tmp_path / "m.tflite"), 0, 255, labels))
    assert_is_linear(model)
    assert model.card.class_names == names


def test_a_card_may_speak_of_real_values_or_of_the_bytes(tmp_path):
    path = tflite_file(tmp_path / "m.tflite", -2, 3, tf.uint8)
    assert_is_linear(load_model(path, mean=0.4, std=0.2), 0.25)
    assert_is_linear(load_model(path, input_range=(0, 255)), 0.25)


@pytest.mark.parametrize("method", ["prgf_plus", "square", "rgf"])
def test_a_quantised_softmax_that_saturates_is_broken_as_deployed(method, tmp_path):
    from ai_edge_litert.interpreter import Interpreter

    path = tflite_file(tmp_path / "m.tflite", dtype=tf.uint8, activation=tf.nn.softmax, gain=20)
    run = attack(path, BATCH, method=method, norm="linf", epsilon=0.06, max_queries=2000)
    assert run.summary["reliable"]
    deployed = Interpreter(str(path))
    deployed.allocate_tensors()

    def decision(image):
        levels = np.rint(image * 255).astype("u1")[None]
        deployed.set_tensor(deployed.get_input_details()[0]["index"], levels)
        deployed.invoke()
        return deployed.get_tensor(deployed.get_output_details()[0]["index"]).argmax()

    for result in run.results:
        assert decision(result.clean) == result.label != decision(result.adversarial)


def test_tensors_go_by_their_names_in_the_signature(tmp_path):
    model = helpers.linear_model()
    outputs = {"features": model.layers[1].output, "logits": model.output}
    keras.Model(model.input, outputs).export(tmp_path / "saved", verbose=False)
    converted = tf.lite.TFLiteConverter.from_saved_model(
        str(tmp_path / "saved"), signature_keys=["serving_default"]
    ).convert()
    (path := tmp_path / "m.tflite").write_bytes(converted)
    assert_is_linear(load_model(path))
    assert load_model(path, output_name="features").num_classes == 192


@pytest.mark.parametrize("activation", [None, "softmax"])
def test_a_keras_model_as_its_converter_writes_it(activation, tmp_path):
    model = helpers.linear_model(activation=activation)
    (tmp_path / "m.tflite").write_bytes(tf.lite.TFLiteConverter.from_keras_model(model).convert())
    assert_is_linear(load_model(tmp_path / "m.tflite"))


def test_a_single_sigmoid_is_read_before_it_saturates(tmp_path):
    path = tflite_file(tmp_path / "m.tflite", activation=tf.sigmoid, gain=50, classes=1)
    logits = load_model(path).logits(BATCH)
    np.testing.assert_allclose(np.diff(logits), 50 * linear_logits(BATCH, classes=1), atol=0.01)


@pytest.mark.parametrize(
    ("write", "modules", "extra"),
    [
        (tflite_file, ["ai_edge_litert", "ai_edge_litert.interpreter"], "tflite"),
        (onnx_file, ["onnxruntime"], "onnx"),
    ],
)
def test_what_they_cannot_do_is_said(write, modules, extra, target, tmp_path, monkeypatch):
    path = write(tmp_path / "model")
    with pytest.raises(InputError, match="no gradient: it is an? (LiteRT|ONNX) model"):
        attack(target, BATCH, surrogates=path)
    for module in modules:
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"pip install '.\[{extra}\]'"):
        load_model(path)


@needs_shared
def test_the_onnx_export_answers_as_the_hub_model_does():
    images = np.array(helpers.reference_images("imagenet", 4)[0])[:, :128, :128] / 255
    onnx, hub = load_model(REAL / "hub_mobilenet_v1.onnx"), load_model(REAL / "hub_mobilenet_v1")
    np.testing.assert_allclose(onnx.logits(images), hub.logits(images), atol=1e-3)


@needs_shared
def test_the_published_quantised_model_is_accurate_and_is_broken():
    model, images = REAL / "mobilenet_v2_uint8.tflite", SHARED / "data" / "imagenet"
    summary = evaluate(model, images, number_images=8, method="prgf_plus", max_queries=400).summary
    assert summary["reliable"]
    assert summary["attacked"] >= 7
    assert summary["successes"] == summary["png_successes"] >= 6
