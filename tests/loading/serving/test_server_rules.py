"""Where TF Serving does other than one would guess."""

import shutil

import keras
import numpy as np
import pytest
import tensorflow as tf

from prgf_tf import InputError, LoadOptions, RunError, load_model
from prgf_tf.classifiers.loading.export import export
from prgf_tf.classifiers.serving.address import is_serving_address
from tests.helpers import linear_logits, linear_model, linear_weights, random_images, read_results
from tests.loading.serving.servers import Refusal, serving

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BATCH = (random_images(7) / 255).astype("f")
IMAGES = tf.TensorSpec([None, 8, 8, 3], name="x")
protocols = pytest.mark.parametrize("protocol", ["rest", "grpc"])


def logits_of(images):
    return (tf.reshape(tf.cast(images, tf.float32), [-1, 192]) - 0.5) @ linear_weights()


def save(folder, function, *specs):
    path = folder / "served" / "1"
    tf.saved_model.save(tf.Module(), str(path), tf.function(function, specs or [IMAGES]))
    return path


def assert_logits(model, factor=1, tolerance=1e-4):
    np.testing.assert_allclose(model.logits(BATCH), factor * linear_logits(BATCH), atol=tolerance)


@protocols
def test_other_weights_as_the_same_version_never_give_the_old_results(
    protocol, target, prgf, files, tmp_path
):
    with serving(protocol, target, tmp_path) as server:
        command = "attack", *files.flags, f"--model={server.address}", "--output_dir=out"
        assert prgf(*command).status == 0
        server.after = lambda outputs: {"logits": 1.01 * outputs["logits"]}
        again = prgf(*command)
    assert again.status == 2
    assert "other model weights" in again.err


@protocols
def test_a_version_that_is_unloaded_mid_run_gets_advice_that_works(
    protocol, target, prgf, files, tmp_path
):
    saved = tmp_path / "out" / "results.jsonl"
    flags = *files.flags, "--method=rgf", "--epsilon=2", "--output_dir=out"
    with serving(protocol, target, tmp_path) as server:
        newer = export(load_model(linear_model(seed=9)), tmp_path / "elsewhere")

        def deploy(_):
            if saved.exists() and saved.stat().st_size:
                shutil.copytree(newer, server.folder / "2", dirs_exist_ok=True)

        server.before = deploy
        stopped = prgf("attack", *flags, f"--model={server.address}", "--concurrency=1")
        assert stopped.status == 1
        assert "no longer has version 1" in stopped.err
        assert "the same command" not in stopped.err
        server.keeps_only_the_newest, server.before = False, lambda _: None
        assert prgf("attack", *flags, f"--model={server.address}/versions/1").status == 0
    assert len(read_results(saved.parent)) == 6


@protocols
def test_lack_of_memory_for_a_single_image_is_waited_out(protocol, target, tmp_path):
    with serving(protocol, target, tmp_path) as server:
        model, faults = load_model(server.address), [Refusal(429, "OOM when allocating tensor")] * 2
        model.logits(BATCH)

        def before(_):
            if faults:
                raise faults.pop()

        server.before = before
        np.testing.assert_allclose(model.logits(BATCH[:1]), linear_logits(BATCH[:1]), atol=1e-4)


@protocols
@pytest.mark.parametrize(
    "extra",
    [lambda x: tf.range(10), lambda x: tf.constant("v1"), lambda x: tf.range(tf.size(x) // 100)],
    ids=["vector", "scalar", "undeclared length"],
)
def test_an_output_without_a_batch_axis(protocol, extra, tmp_path):
    save(tmp_path, lambda x: {"logits": logits_of(x), "class_ids": extra(x)})
    with serving(protocol, None, tmp_path) as server:
        assert_logits(load_model(server.address))


@pytest.mark.parametrize("protocol", ["rest", "grpc", None])
def test_other_inputs_get_their_default_or_the_cards_value(protocol, tmp_path):
    two = tf.constant(2.0)

    def serve(x, weight, factor=two):
        return {"logits": logits_of(x) * weight * factor}

    specs = tf.TensorSpec([None, 1], name="weight"), tf.TensorSpec([], name="factor")
    path = save(tmp_path, serve, IMAGES, *specs)
    with serving(protocol or "rest", None, tmp_path) as server:
        source = server.address if protocol else path
        with pytest.raises(InputError, match='other_inputs = { "weight" = VALUE }'):
            load_model(source)
        with pytest.raises(InputError, match="'x' does not fit `weight`"):
            load_model(source, other_inputs={"weight": "x"})
        assert_logits(load_model(source, other_inputs={"weight": 3}), 6, 1e-3)
        assert_logits(load_model(source, other_inputs={"weight": 1, "factor": 1}))


@pytest.mark.parametrize("half", ["input", "output"])
def test_half_precision_needs_grpc(half, tmp_path):
    spec = tf.TensorSpec(IMAGES.shape, tf.float16 if half == "input" else tf.float32)
    save(
        tmp_path,
        lambda x: tf.cast(logits_of(x), "float16" if half == "output" else "float32"),
        spec,
    )
    with serving("rest", None, tmp_path) as rest, serving("grpc", None, tmp_path) as grpc:
        with pytest.raises(InputError, match="cannot carry.*float16.*gRPC"):
            load_model(rest.address).logits(BATCH)
        assert_logits(load_model(grpc.address), tolerance=0.02)


@protocols
def test_a_fixed_batch_is_filled_and_a_stopped_server_is_named(protocol, tmp_path):
    save(tmp_path, logits_of, tf.TensorSpec([3, 8, 8, 3]))
    with serving(protocol, None, tmp_path) as server:
        model = load_model(server.address, options=LoadOptions(retries=0))
        assert_logits(model)
        assert model.evaluations == server.images == 3 * 3 + 9
    with pytest.raises(RunError, match=r"^the server at 127.0.0.1:\d+ is unavailable"):
        model.logits(BATCH)


def test_export_says_when_the_server_will_need_xla(prgf, tmp_path):
    for groups in (1, 3):
        layers = keras.Input((8, 8, 3)), keras.layers.Conv2D(6, 8, groups=groups)
        keras.Sequential([*layers, keras.layers.Flatten()]).save(tmp_path / "model.keras")
        outcome = prgf("export", "--model=model.keras", "--output_dir=served")
        assert outcome.status == 0
        assert ("--xla_cpu_compilation_enabled=true" in outcome.err) == (groups > 1)


def test_a_kaggle_download_is_no_server():
    download = "https://www.kaggle.com/api/v1/models/google/mobilenet-v2/tensorFlow2/x/2/download"
    assert not is_serving_address(download)
    assert is_serving_address("https://example.org/api/v1/models/download/labels/download")
