"""SavedModels that parse tf.Example or decode files, on disk and behind TF Serving."""

import numpy as np
import pytest
import tensorflow as tf
from tensorflow.core.protobuf import saved_model_pb2

from prgf_tf import InputError, PrgfError, audit, load_model
from prgf_tf.classifiers.backward.target_gradient import target_gradient_graph
from prgf_tf.core.requests import TargetGradient
from tests.loading.serving.servers import serving

SIDE = 8
WEIGHTS = np.random.default_rng(0).normal(size=(SIDE * SIDE * 3, 3)).astype("f") / 8
IMAGES = np.random.default_rng(1).integers(40, 216, size=(5, SIDE, SIDE, 3)).astype("f") / 255
TEXT, Fixed = tf.io.FixedLenFeature([], tf.string), tf.io.FixedLenFeature


def head(pixels):
    return tf.reshape(tf.cast(pixels, tf.float32) / 255 - 0.5, [-1, len(WEIGHTS)]) @ WEIGHTS


def each(decode, files, dtype=tf.uint8):
    return tf.map_fn(decode, files, fn_output_signature=dtype)


def decode_all(files):
    return each(lambda file: tf.io.decode_png(file, 3), files)


def save(folder, scores_of, name="examples", method=None):
    module = tf.Module()
    module.scale = tf.Variable(1.0)

    @tf.function(input_signature=[tf.TensorSpec([None], tf.string, name=name)])
    def serve(strings):
        scores = module.scale * scores_of(strings)
        if not method:
            return {"outputs": scores}
        classes = tf.tile([["a", "b", "c"]], [tf.shape(scores)[0], 1])
        return {"scores": tf.nn.softmax(scores), "classes": classes}

    tf.saved_model.save(module, str(path := folder / "served" / "1"), {"serving_default": serve})
    if method:
        file = path / "saved_model.pb"
        saved = saved_model_pb2.SavedModel.FromString(file.read_bytes())
        saved.meta_graphs[0].signature_def["serving_default"].method_name = method
        file.write_bytes(saved.SerializeToString())
    return path


def parsing(features, name, decode=decode_all):
    return lambda examples: head(decode(tf.io.parse_example(examples, features)[name]))


FORMS = {
    "png": (parsing({"image/encoded": TEXT}, "image/encoded"), {}, {}),
    "floats": (parsing({"x": Fixed([192], tf.float32)}, "x", lambda x: 255 * x), {}, {}),
    "raw": (
        parsing({"x": TEXT}, "x", lambda x: tf.io.decode_raw(x, tf.uint8)),
        {},
        {"encoding": "raw", "example_feature": "x"},
    ),
    "a label too": (
        parsing({"image": TEXT, "a_label": Fixed([1], tf.int64)}, "image"),
        {"name": "serialized"},
        {"other_inputs": {"a_label": 0}},
    ),
    "classify": (
        parsing({"image": TEXT}, "image"),
        {"name": "inputs", "method": "tensorflow/serving/classify"},
        {},
    ),
}
FOR_SERVERS = {
    "png": {"example_feature": "image/encoded"},
    "floats": {"example_feature": "x", "encoding": "floats"},
    "raw": {},
    "a label too": {"example_feature": "image", "encoding": "png"},
    "classify": {"example_feature": "image", "encoding": "png"},
}


def leads(logits):
    return logits - logits[:, :1]


@pytest.mark.parametrize("form", FORMS)
def test_examples_give_the_models_scores_on_disk_and_over_both_protocols(form, tmp_path):
    scores_of, signature, card = FORMS[form]
    path, expected = save(tmp_path, scores_of, **signature), leads(head(255 * IMAGES).numpy())
    local = load_model(path, image_size=SIDE, **card)
    np.testing.assert_allclose(leads(local.logits(IMAGES)), expected, atol=1e-4)
    for protocol in ("rest", "grpc"):
        with serving(protocol, None, tmp_path) as server:
            served = load_model(server.address, image_size=SIDE, **card | FOR_SERVERS[form])
            np.testing.assert_allclose(leads(served.logits(IMAGES)), expected, atol=1e-4)


def test_a_feature_that_is_ambiguous_wrong_or_missing_is_named(tmp_path):
    path = save(tmp_path, parsing({"left": TEXT, "right": TEXT}, "left"))
    for card, cause in (
        ({}, "left.*right.*example_feature"),
        ({"example_feature": "image"}, "no feature `image`"),
        ({"example_feature": "left"}, "needs the feature `right`"),
    ):
        with pytest.raises(InputError, match=cause):
            load_model(path, image_size=SIDE, **card)
    with serving("rest", None, tmp_path) as server, pytest.raises(PrgfError, match="right.*other_"):
        card = {"example_feature": "left", "encoding": "png"}
        load_model(server.address, image_size=SIDE, **card).logits(IMAGES)


def test_a_server_that_does_not_tell_its_feature_needs_the_card(tmp_path):
    optional = {"x": Fixed([192], tf.float32, np.zeros(192))}
    save(tmp_path, parsing(optional, "x", lambda x: 255 * x))
    with serving("rest", None, tmp_path) as server:
        with pytest.raises(InputError, match="tf.Example.*example_feature"):
            load_model(server.address, image_size=SIDE)
        model = load_model(server.address, image_size=SIDE, example_feature="x", encoding="floats")
        np.testing.assert_allclose(model.logits(IMAGES), head(255 * IMAGES), atol=1e-4)


@pytest.mark.parametrize("protocol", ["rest", "grpc"])
def test_what_a_string_holds_is_asked_of_the_user_and_not_tried_on_the_server(protocol, tmp_path):
    for signature, card, question in (
        ({}, {}, "takes a tf.Example.*example_feature"),
        ({}, {"example_feature": "image"}, "what the feature `image` holds.*encoding"),
        ({"name": "inputs"}, {}, 'file or a tf.Example.*encoding = "png".*example_feature'),
        (FORMS["classify"][1], {"encoding": "png"}, "takes a tf.Example.*example_feature"),
    ):
        save(tmp_path, lambda strings: tf.zeros([tf.size(strings), 3]), **signature)
        with serving(protocol, None, tmp_path) as server:
            with pytest.raises(InputError, match=question):
                load_model(server.address, image_size=SIDE, **card)
            assert not server.requests


def test_a_regression_is_refused(tmp_path):
    path = save(tmp_path, parsing({"image": TEXT}, "image"), method="tensorflow/serving/regress")
    with serving("grpc", None, tmp_path) as server:
        for source in (path, server.address):
            with pytest.raises(InputError, match="is a regression"):
                load_model(source, image_size=SIDE)


def shrunk(image):
    return tf.image.resize(image, [SIDE, SIDE], antialias=True)


def by_its_first_bytes(file):
    return tf.cond(
        tf.io.is_jpeg(file), lambda: tf.io.decode_jpeg(file, 3), lambda: tf.io.decode_png(file, 3)
    )


def as_floats(file):
    return tf.io.decode_image(file, 3, tf.float32, expand_animations=False)


DECODERS = {
    "resized in the loop": lambda fs: each(lambda f: shrunk(tf.io.decode_png(f, 3)), fs, "float32"),
    "resized after it": lambda files: shrunk(decode_all(files)),
    "a condition": lambda files: each(lambda f: shrunk(by_its_first_bytes(f)), files, "float32"),
    "as floats": lambda files: 255 * each(lambda f: shrunk(as_floats(f)), files, "float32"),
    "back to bytes": lambda files: each(
        lambda file: tf.cast(shrunk(tf.io.decode_png(file, 3)), tf.uint8), files
    ),
}


@pytest.mark.parametrize("decoder", DECODERS)
def test_the_gradient_from_the_decoded_pixels_is_that_of_the_same_network_on_floats(
    decoder, tmp_path
):
    path = save(tmp_path, lambda files: head(DECODERS[decoder](files)), "image_bytes")
    images = tf.constant(
        np.random.default_rng(2).integers(20, 236, (3, 13, 13, 3)) / 255, "float32"
    )
    weights = np.eye(3, dtype="f")
    with tf.GradientTape() as tape:
        tape.watch(images)
        total = weights * head(shrunk(255 * images))
    graph = target_gradient_graph(load_model(path, image_size=13), (13, 13, 3))
    gradients = graph.answer(TargetGradient.linear(images.numpy().reshape(3, -1), weights))[0]
    np.testing.assert_allclose(
        gradients.reshape(images.shape), tape.gradient(total, images), atol=1e-4
    )


def test_an_audit_of_an_example_model_gives_the_closed_form(tmp_path):
    path = save(tmp_path, parsing({"image": TEXT}, "image"), method="tensorflow/serving/classify")
    logits = head(255 * IMAGES).numpy()
    labels = logits.argmax(axis=1)
    slopes = np.abs(WEIGHTS.T[labels][:, None] - WEIGHTS.T).sum(axis=2)
    gaps = logits.max(axis=1, keepdims=True) - logits
    nearest = np.where(slopes > 0, gaps / (slopes + 1e-30), np.inf).min(axis=1)
    ladder = np.array([1, 2, 4, 8]) / 255
    with pytest.warns(UserWarning, match="eight_bit"):
        found = audit(
            load_model(path, image_size=SIDE), IMAGES, epsilons=list(ladder), black_box=False
        )
    assert found.summary["reliable"]
    standing = [sum(result.is_robust_at(e) for result in found.results) for e in ladder]
    assert standing == [(nearest > e).sum() for e in ladder]
    assert len(set(standing)) > 1
