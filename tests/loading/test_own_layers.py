"""Keras files with layers that Keras does not know: the user's own, and TF Hub's."""

import importlib
import shutil
import sys

import numpy as np
import pytest
import tensorflow as tf
import tf_keras

from prgf_tf import InputError, LoadOptions, evaluate, load_model
from tests import helpers
from tests.helpers import SHARED, linear_logits, linear_weights, needs_shared, random_images
from tests.loading.archives import serving_archive, tarred

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
BATCH = (random_images(5) / 255).astype("f")
HUB_MODEL = SHARED / "models" / "imagenet" / "hub_mobilenet_v1"
LAYERS = """
from os import system
import {library} as keras

class Centre(keras.layers.Layer):
    def call(self, x):
        return x - 0.5

def double(x):
    return 2 * x

def build(activation):
    dense = keras.layers.Dense(5, activation, use_bias=False)
    return keras.Sequential([keras.Input((8, 8, 3)), Centre(), keras.layers.Flatten(), dense])
"""


@pytest.mark.parametrize("library", ["keras", "tf_keras"])
@pytest.mark.parametrize("suffix", ["keras", "h5"])
def test_a_flag_or_a_card_names_the_module(library, suffix, prgf, files, tmp_path, monkeypatch):
    name, folder = f"layers_{library}_{suffix}", tmp_path / "project"
    folder.mkdir()
    (folder / f"{name}.py").write_text(LAYERS.format(library=library))
    with monkeypatch.context() as patch:
        patch.syspath_prepend(folder)
        module = importlib.import_module(name)
    # Keras 2 cannot read a function of the user's back from its own HDF5 files.
    has_function = (library, suffix) != ("tf_keras", "h5")
    model = module.build(module.double if has_function else None)
    model.set_weights([linear_weights() / (2 if has_function else 1)])
    model.save(path := folder / f"model.{suffix}")
    del sys.modules[name]

    refused = prgf("attack", *files.flags, f"--model={path}")
    assert (refused.status, name in sys.modules) == (2, False)
    assert "--custom_objects" in refused.err
    flags = f"--model={path}", f"--custom_objects=project/{name}.py"
    assert prgf("attack", *files.flags, *flags).status == 0
    (folder / "card.toml").write_text(f'source = "{path.name}"\ncustom_objects = "{name}"')
    logits = load_model(folder / "card.toml").logits(BATCH)
    np.testing.assert_allclose(logits, linear_logits(BATCH), atol=1e-4)


def test_a_file_cannot_call_what_the_module_only_imports(tmp_path):
    from prgf_tf.classifiers.formats.keras_files import import_custom_objects

    (tmp_path / "exposed.py").write_text(LAYERS.format(library="keras"))
    assert set(import_custom_objects(["exposed"], [tmp_path])) == {"Centre", "double", "build"}


def save_with_hub_layer(path, handle, shape):
    import tensorflow_hub as hub

    tf_keras.Sequential([tf_keras.Input(shape), hub.KerasLayer(str(handle))]).save(path)
    return path


def linear_module(folder):
    module = tf.Module()
    module.weights = tf.Variable(linear_weights())
    module.__call__ = tf.function(
        lambda x: (tf.reshape(x, [-1, 192]) - 0.5) @ module.weights,
        [tf.TensorSpec([None, 8, 8, 3])],
    )
    tf.saved_model.save(module, str(folder))
    return folder


@pytest.mark.parametrize("suffix", ["keras", "h5"])
def test_a_hub_layer_finds_its_folder_beside_the_file(suffix, tmp_path):
    module = linear_module(tmp_path / "then" / "module")
    save_with_hub_layer(tmp_path / "then" / f"m.{suffix}", module, (8, 8, 3))
    moved = (tmp_path / "then").rename(tmp_path / "now")
    logits = load_model(moved / f"m.{suffix}").logits(BATCH)
    np.testing.assert_allclose(logits, linear_logits(BATCH), atol=1e-4)
    shutil.rmtree(moved / "module")
    with pytest.raises(InputError, match="needs the folder .*module"):
        load_model(moved / f"m.{suffix}")


def test_tensorflow_hub_resolves_other_file_systems(tmp_path):
    logits = load_model(f"file://{linear_module(tmp_path)}").logits(BATCH)
    np.testing.assert_allclose(logits, linear_logits(BATCH), atol=1e-4)
    with pytest.raises(InputError, match="tensorflow-hub cannot resolve"):
        load_model(f"file://{tmp_path}/absent")


@needs_shared
def test_the_real_hub_model_from_an_archive_and_in_a_layer(tmp_path, monkeypatch):
    images = np.array(helpers.reference_images("imagenet", 4)[0])[:, :128, :128] / 255
    expected = load_model(HUB_MODEL).logits(images)
    with serving_archive(tarred(HUB_MODEL)) as server:
        monkeypatch.setenv("TFHUB_CACHE_DIR", str(tmp_path / "shared"))
        np.testing.assert_array_equal(load_model(server.url).logits(images), expected)
        path = save_with_hub_layer(tmp_path / "m.h5", server.url, (128, 128, 3))
        np.testing.assert_allclose(load_model(path).logits(images), expected, atol=1e-3)
        assert len(server.paths) == 1  # tensorflow-hub has found our download

        monkeypatch.setenv("TFHUB_CACHE_DIR", str(tmp_path / "empty"))
        with pytest.raises(InputError, match="not TF Hub.*--unsafe_load"):
            load_model(path)
        assert len(server.paths) == 1
        layered = load_model(path, options=LoadOptions(unsafe_load=True))
    options = {"surrogates": layered, "method": "prgf_plus", "number_images": 6, "checks": False}
    assert evaluate(layered, SHARED / "data" / "imagenet", **options).summary["median_queries"] == 1
