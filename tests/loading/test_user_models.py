"""Every form of model gives the logits of the same linear function."""

import keras
import numpy as np
import pytest
import tensorflow as tf
import tf_keras

from prgf_tf import InputError, LoadOptions, attack, evaluate, load_model
from prgf_tf.classifiers.formats.batch_norm_folding import fold_batch_norm
from prgf_tf.classifiers.loading.export import export
from tests import helpers
from tests.helpers import linear_logits, linear_model, linear_weights, random_images, softmax

BATCH = (random_images(5) / 255).astype("f")
SPEC = tf.TensorSpec([None, 8, 8, 3])


def logits_of(images, weights=None):
    flat = tf.reshape(tf.cast(images, tf.float32), [-1, 192])
    return (flat - 0.5) @ (linear_weights() if weights is None else weights)


def saved(folder, function, spec=SPEC, signature=True):
    module = tf.Module()
    module.weights = tf.Variable(linear_weights())
    module.__call__ = tf.function(lambda x: function(x, module.weights), [spec])
    tf.saved_model.save(module, str(folder), module.__call__ if signature else {})
    return folder


def keras_file(path, model):
    model.save(path)
    return path


def keras_2_file(folder):
    model = tf_keras.Sequential(
        [tf_keras.layers.Flatten(input_shape=(8, 8, 3)), tf_keras.layers.Dense(5, "softmax")]
    )
    model.set_weights(linear_model().get_weights())
    return keras_file(folder / "old.h5", model)


def tensorflow_1(folder):
    v1 = tf.compat.v1
    with tf.Graph().as_default(), v1.Session() as session:
        images = v1.placeholder(tf.float32, SPEC.shape)
        logits = logits_of(images, v1.Variable(linear_weights()))
        session.run(v1.global_variables_initializer())
        v1.saved_model.simple_save(session, str(folder / "v1"), {"x": images}, {"y": logits})
    return folder / "v1"


def with_dict_output(_):
    model = linear_model()
    return keras.Model(model.input, {"features": model.layers[1].output, "logits": model.output})


def versioned(folder):
    saved(folder / "9", lambda x, w: -logits_of(x, w))
    saved(folder / "10", logits_of)
    return folder


def python_card(folder):
    (folder / "my_model.py").write_text(
        "from tests.helpers import linear_logits\n\n"
        "def scores(x):\n    return linear_logits((x[..., ::-1] * 2 + [3, 2, 1]) / 255)\n"
    )
    card = (
        'source = "python:my_model:scores"\ninput_range = [0, 255]\n'
        'mean = [1, 2, 3]\nstd = 2\nchannel_order = "bgr"'
    )
    (folder / "card.toml").write_text(card, encoding="utf-8-sig")
    return folder / "card.toml"


FORMS = {
    "keras": lambda f: keras_file(f / "m.keras", linear_model(activation="softmax")),
    "h5": lambda f: keras_file(f / "m.h5", linear_model()),
    "keras 2": keras_2_file,
    "keras dict output": with_dict_output,
    "keras fixed batch": lambda _: linear_model(batch_size=3),
    "signature": lambda f: saved(
        f, lambda x, w: {"p": tf.nn.softmax(logits_of(x, w)), "c": tf.argmax(x, 1)}
    ),
    "callable": lambda f: saved(f, logits_of, signature=False),
    "versions": versioned,
    "tensorflow 1": tensorflow_1,
    "channels first": lambda f: saved(
        f, lambda x, w: logits_of(tf.transpose(x, [0, 2, 3, 1]), w), tf.TensorSpec([None, 3, 8, 8])
    ),
    "fixed batch": lambda f: saved(f, logits_of, tf.TensorSpec([1, 8, 8, 3])),
    "uint8": lambda f: saved(
        f,
        lambda x, w: logits_of(tf.cast(x, tf.float32) / 255, w),
        tf.TensorSpec([None, 8, 8, 3], tf.uint8),
    ),
    "python card": python_card,
    "function with dict": lambda _: (
        lambda x: {"probabilities": softmax(linear_logits(x)), "n": np.zeros(len(x), int)}
    ),
}
WITHOUT_GRADIENT = ("uint8", "python card", "function with dict")


def assert_is_the_linear_model(model):
    logits, expected = model.logits(BATCH), linear_logits(BATCH)
    np.testing.assert_allclose(logits - logits[:, :1], expected - expected[:, :1], atol=1e-3)


@pytest.mark.parametrize("form", FORMS)
def test_forms_as_target_surrogate_and_export(form, tmp_path, target):
    model = load_model(FORMS[form](tmp_path))
    assert_is_the_linear_model(model)
    if form not in WITHOUT_GRADIENT:
        assert (
            attack(target, BATCH, surrogates=model, method="gfcs", epsilon=2).summary[
                "mean_queries"
            ]
            < 4
        )
    if model.network.is_graph:
        assert_is_the_linear_model(load_model(export(model, tmp_path / "exported")))


def test_a_saturated_softmax_is_read_before_it_saturates():
    model = linear_model(activation="softmax")
    model.set_weights([100 * weight for weight in model.get_weights()])
    np.testing.assert_allclose(
        load_model(model).logits(BATCH), 100 * linear_logits(BATCH), atol=0.01
    )


@pytest.mark.parametrize("activation", ["sigmoid", None])
@pytest.mark.parametrize("wrap", [lambda model: model, lambda model: lambda x: model(x)[:, 0]])
def test_a_single_output_on_grayscale_images_without_a_channel_axis(activation, wrap):
    images = random_images(4, shape=(6, 9, 1)) / 255
    model = load_model(wrap(linear_model(shape=(6, 9, 1), classes=1, activation=activation)))
    np.testing.assert_allclose(
        np.diff(model.logits(images)), linear_logits(images, classes=1), atol=0.01
    )
    assert attack(model, images[..., 0], method="rgf").summary["success_rate"] == 1


@pytest.mark.parametrize("suffix", ["keras", "h5"])
def test_code_in_a_model_file_needs_the_flag(tmp_path, suffix):
    layers = [
        keras.Input((8, 8, 3)),
        keras.layers.Lambda(lambda x: x, output_shape=(8, 8, 3)),
        *linear_model().layers[1:],
    ]
    path = keras_file(tmp_path / f"code.{suffix}", keras.Sequential(layers))
    with pytest.raises(InputError, match="--unsafe_load"):
        load_model(path)
    assert_is_the_linear_model(load_model(path, options=LoadOptions(unsafe_load=True)))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("m.keras", "junk", "Keras cannot load it"),
        ("m.h5", "junk", "not a Keras HDF5 file"),
        ("m.pt", "", "PyTorch.*python:MODULE:CALLABLE"),
        ("m.onnx", "junk", "ONNX Runtime cannot load it"),
        ("m.tflite", "junk", "LiteRT cannot load it"),
        ("c.toml", "source = ", "not valid TOML"),
        ("c.toml", "mean = 1", "`source` is missing"),
        ("c.toml", 'source = "c.toml"', "names itself"),
        ("c.toml", 'source = "gone.keras"', "gone.keras is no file"),
        ("c.toml", 'source = "x"\ninput_rnage = [0, 1]', "did you mean `input_range`"),
        ("c.toml", 'source = "x"\nstd = [0, 1, 1]', "expected positive numbers"),
        ("c.toml", 'source = "python:absent_module:f"', "ModuleNotFoundError"),
        ("c.toml", 'source = "denoiser"', "python:MODULE:CALLABLE"),
    ],
)
def test_errors_name_the_file_and_the_cause(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        load_model(tmp_path / name)


def test_folding_batch_norm_keeps_the_outputs():
    layers, images = keras.layers, keras.Input((8, 8, 3))
    shared = layers.Conv2D(4, 3)(images)
    x = layers.add([shared, layers.BatchNormalization(scale=False)(shared)])
    x = layers.BatchNormalization()(
        layers.DepthwiseConv2D(3, depth_multiplier=2, use_bias=False)(x)
    )
    model = keras.Model(
        images, layers.BatchNormalization()(layers.Conv2D(2, 1, activation="relu")(x))
    )
    rng = np.random.default_rng(0)
    model.set_weights([rng.uniform(0.1, 1, weight.shape) for weight in model.get_weights()])
    folded = fold_batch_norm(model)
    assert sum(isinstance(layer, layers.BatchNormalization) for layer in folded.layers) == 1
    np.testing.assert_allclose(folded(BATCH), model(BATCH), rtol=1e-5)


@helpers.needs_shared
@pytest.mark.parametrize(
    ("name", "card"),
    [
        ("resnet8.h5", {}),
        ("lenet.h5", {"mean": (125.307, 122.95, 113.865), "std": (62.9932, 62.0887, 66.7048)}),
    ],
)
def test_published_keras_2_files_load_and_are_attacked(name, card):
    model = load_model(helpers.CIFAR_MODELS / name, input_range=(0, 255), **card)
    summary = evaluate(
        model, helpers.CIFAR_IMAGES, number_images=12, method="rgf", max_queries=1000
    ).summary
    assert summary["attacked"] >= 7
    assert summary["success_rate"] >= 0.7


def test_models_that_differ_without_their_weights_have_other_fingerprints(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "two_models.py").write_text("first = abs\nsecond = round\n")
    files = [
        keras_file(tmp_path / f"{a}.keras", linear_model(activation=a)) for a in ("relu", "tanh")
    ]
    models = [*files, "python:two_models:first", "python:two_models:second"]
    assert len({load_model(model).network.fingerprint for model in models}) == 4


@pytest.mark.parametrize("dtype", [tf.float16, tf.float32, tf.float64])
def test_a_function_gets_float32_whatever_tensor_it_is_asked_about(dtype):
    seen = set()
    model = load_model(lambda batch: seen.add(batch.dtype.name) or linear_logits(batch))
    model.logits(tf.zeros([2, 8, 8, 3], dtype))
    assert seen == {"float32"}
