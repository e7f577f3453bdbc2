"""`harden` and `prgf harden`."""

import io
import json
import re
import tomllib
import warnings
import zipfile

import keras
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

from prgf_tf import InputError, harden, load_model, perturb
from prgf_tf.core.clock import Clock
from prgf_tf.data.streams import spool_stream
from prgf_tf.engine.file_manifest import FileManifest
from prgf_tf.engine.options import Inputs
from prgf_tf.workflows.training.options import HardeningOptions
from prgf_tf.workflows.training.plan import plan_hardening
from prgf_tf.workflows.training.validation import has_collapsed
from tests.training.two_features import EPSILON, LowerRows, fragile, made_up, robust_accuracy

pytestmark = pytest.mark.filterwarnings("ignore:.*few_images")


DATA = made_up(200)


def test_it_returns_a_robust_copy_with_the_same_form_and_frozen_layers():
    layers = keras.layers.Rescaling(1 / 255), keras.layers.BatchNormalization()
    model = fragile(*layers, activation="softmax")
    model.layers[-1].trainable = False
    weights = model.get_weights()
    hardened = harden(model, *DATA, epsilon=EPSILON)
    assert (robust_accuracy(model, 255), robust_accuracy(hardened, 255)) == (0, 1)
    np.testing.assert_equal(model.get_weights(), weights)
    np.testing.assert_equal(hardened.layers[1].get_weights()[2:], weights[2:4])
    assert [each.trainable for each in hardened.layers] == [True, True, True, False]
    np.testing.assert_allclose(hardened(DATA[0]).numpy().sum(axis=1), 1, rtol=1e-5)


def test_in_mixed_precision_from_a_stream_without_labels():
    given = fragile()
    layers = (
        keras.layers.Flatten(dtype="mixed_float16"),
        keras.layers.Dense(2, dtype="mixed_float16"),
    )
    model = keras.Sequential([keras.Input((6, 6, 1)), *layers])
    model.set_weights(given.get_weights())
    stream = tf.data.Dataset.from_tensor_slices(DATA[0]).shuffle(200).batch(32)
    assert robust_accuracy(harden(model, stream, epsilon=EPSILON)) == 1


def test_a_subclassed_model_with_tags():
    class Tagger(keras.Model):
        def __init__(self, **more):
            super().__init__(**more)
            self.head = keras.layers.Dense(2)

        def call(self, images):
            return self.head(tf.reshape(images, [-1, 36]))

    model = Tagger()
    model(np.float32(DATA[0]))
    model.set_weights(fragile().get_weights())
    hardened = harden(model, DATA[0], np.eye(2)[DATA[1]], epsilon=EPSILON, multi_label=True)
    worst = perturb(hardened, DATA[0], np.eye(2)[DATA[1]], epsilon=EPSILON, multi_label=True)
    assert robust_accuracy(hardened) == 1
    np.testing.assert_array_equal(hardened(worst) > 0, np.eye(2)[DATA[1]])


def test_a_stopped_training_resumes_and_a_finished_one_is_read(tmp_path, monkeypatch):
    class Counter(keras.callbacks.Callback):
        steps, stop_at = 0, 20

        def on_train_batch_end(self, batch, logs=None):
            self.steps += 1
            if self.steps == self.stop_at:
                raise KeyboardInterrupt

    monkeypatch.setattr("prgf_tf.workflows.training.schedule._MIN_CHECKPOINT_INTERVAL", 0)
    monkeypatch.setattr("prgf_tf.workflows.training.schedule._CHECKPOINT_TIME_SHARE", np.inf)
    counter = Counter()
    given = {"epsilon": EPSILON, "epochs": 40, "output_dir": tmp_path, "callbacks": [counter]}
    with pytest.raises(KeyboardInterrupt):
        harden(fragile(), *DATA, **given)
    assert not (tmp_path / "model.keras").exists()
    first, second = (harden(fragile(), *DATA, **given) for _ in range(2))
    assert counter.steps == 40 * 3
    assert robust_accuracy(first) == 1
    np.testing.assert_equal(first.get_weights(), second.get_weights())
    assert not (tmp_path / "checkpoint.npz").exists()
    with pytest.raises(InputError, match="epsilons was"):
        harden(fragile(), *DATA, **given | {"epsilon": 0.2})
    with pytest.raises(InputError, match="is the given model"):
        harden(tmp_path / "model.keras", *DATA, **given, overwrite=True)
    # In somebody else's folder the layers could be any code, so they are never read.
    with zipfile.ZipFile(tmp_path / "model.keras") as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(other := io.BytesIO(), "w") as archive:
        for name, content in (parts | {"config.json": b"no layers"}).items():
            archive.writestr(name, content)
    FileManifest(tmp_path).write("model.keras", other.getvalue())
    np.testing.assert_equal(harden(fragile(), *DATA, **given).get_weights(), first.get_weights())


def test_a_time_limit_shortens_the_whole_schedule():
    class Ticking(keras.callbacks.Callback):
        now = 0.0

        def on_train_batch_begin(self, batch, logs=None):
            self.now += 1
            rates.append(float(self.model.optimizer.learning_rate))

    class Watched(LowerRows):
        def project(self, changes, epsilon):
            sizes[len(rates)] = float(np.max(epsilon)) / EPSILON
            return super().project(changes, epsilon)

    rates, sizes, ticking = [], {}, Ticking()
    clock = Clock(100, now=lambda: ticking.now)
    options = {"epochs": 10**4, "time_limit": clock, "callbacks": [ticking]}
    harden(fragile(), *DATA, threat=Watched(), epsilon=EPSILON, **options)
    assert 90 < len(rates) <= 100
    assert sizes[1] < 0.1 and 0.4 < sizes[14] < 0.6 and sizes[35] == pytest.approx(1.1)
    assert rates[-1] < 0.01 * max(rates)


def test_no_picture_is_in_two_parts_even_under_another_name():
    images, labels = (np.concatenate([each[:60]] * 2) for each in DATA)
    options = HardeningOptions(epsilon=EPSILON, audit_images=500)
    split = plan_hardening(Inputs(fragile(), images, labels), options).split
    test, validation = (
        {e.read().tobytes() for e in p} for p in (split.test.entries, split.validation)
    )
    batch = next(split.training_batches(500, [0]))
    training = {np.rint(255 * image).astype(np.uint8).tobytes() for image in batch.images}
    assert (len(test), len(validation), len(training)) == (24, 12, 24)
    assert len(test | validation | training) == 60


def test_a_stream_is_read_once_and_in_one_range():
    images = np.float32(DATA[0]) + 0.5
    images[0] = 0.5  # alone, it would pass for an image in [0, 1]
    dataset = spool_stream(iter(tf.data.Dataset.from_tensor_slices((images, DATA[1])).batch(7)))
    np.testing.assert_allclose([entry.read() for entry in dataset.entries], images / 255, rtol=1e-6)
    assert [entry.label for entry in dataset.entries] == DATA[1].tolist()


@pytest.mark.parametrize(
    ("answers", "labels", "expected"),
    [
        ([0] * 100, [0, 1] * 50, True),
        ([0] * 100, [0] * 90 + [1] * 10, True),
        ([0] * 93 + [1] * 7, [0] * 90 + [1] * 10, False),
        ([0] * 100, [0] * 100, False),
    ],
)
def test_a_collapse_is_told_from_uneven_classes(answers, labels, expected):
    assert has_collapsed(answers, labels) == expected


@pytest.fixture
def command(prgf, tmp_path):
    for index, (image, label) in enumerate(zip(*DATA, strict=True)):
        (folder := tmp_path / "images" / "ab"[label]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image[..., 0]).save(folder / f"{index}.png")
    fragile().save(tmp_path / "given.keras")
    return lambda *flags: prgf("harden", "--model=given.keras", "--output_dir=out", *flags)


def test_the_command_audits_before_and_after_and_its_model_stands_alone(command, prgf, tmp_path):
    fragile(scale=2).save(tmp_path / "given.keras")
    (tmp_path / "card.toml").write_text('source = "given.keras"\ninput_range = [0, 2]')
    (tmp_path / "images" / "a" / "broken.png").write_text("no image")
    given, out = (tmp_path / "given.keras").read_bytes(), tmp_path / "out"
    done = command("--model=card.toml", f"--epsilon={EPSILON}")
    assert done.status == 0, done.err
    assert "lost no clean accuracy" in done.out and "broken.png is left out" in done.err
    summary = json.loads((out / "hardening.json").read_text())
    figures = summary["comparison"]["linf"]["curve"][-1]["robust_accuracy"]
    assert (figures["first"], figures["second"], summary["reliable"]) == (0, 1, True)
    held_out = json.loads((out / "held_out.json").read_text())
    for side in ("before", "after"):
        lines = (out / side / "images.jsonl").read_text().splitlines()
        assert [json.loads(line)["image"] for line in lines] == held_out["test"]
    assert (len(held_out["test"]), len({*held_out["test"], *held_out["validation"]})) == (40, 60)
    assert (tmp_path / "given.keras").read_bytes() == given
    assert tomllib.loads((out / "model.toml").read_text())["input_range"] == [0, 2]

    assert prgf("compare", "out/before", "out/after", "--fail_if_worse").status == 0
    assert prgf("compare", "out/after", "out/before", "--fail_if_worse").status == 3
    assert prgf("export", "--model=out/model.toml", "--output_dir=served").status == 0
    served = load_model(tmp_path / "served").logits(DATA[0] / 255)
    assert (served.argmax(axis=1) == DATA[1]).all()
    with zipfile.ZipFile(out / "model.keras") as archive:
        modules = re.findall(r'"module": "(\w+)', archive.read("config.json").decode())
    assert set(modules) == {"keras"}
    assert "done already" in command("--model=card.toml", f"--epsilon={EPSILON}").out


def test_several_threats_give_profiles(command, tmp_path):
    done = command("--threat=spatial,patch", "--epsilon=10,2", "--epochs=2", "--audit_images=6")
    assert done.status == 0, done.err
    profile = json.loads((tmp_path / "out" / "after" / "profile.json").read_text())
    ladders = {t: [rung["epsilon"] for rung in f["curve"]] for t, f in profile["threats"].items()}
    assert ladders == {"spatial": [2.5, 5, 10], "patch": [1, 2]}


def test_a_collapse_in_training_is_reported_and_its_weights_are_not_taken():
    class Collapsing(keras.callbacks.Callback):
        def on_train_batch_begin(self, batch, logs=None):
            self.model.layers[-1].bias.assign([100, 0])

    images, labels = made_up(600)
    options = {"epsilon": 0.1, "epochs": 3, "max_clean_loss": 0.9, "callbacks": [Collapsing()]}
    with pytest.warns(UserWarning, match="collapsed to one class"):
        hardened = harden(fragile(), images, labels, **options)
    assert np.mean(hardened(images / 255).numpy().argmax(axis=1) == labels) > 0.9


def test_a_model_that_resists_only_plain_gradient_steps_is_reported(command, tmp_path):
    @keras.saving.register_keras_serializable("tests")
    class Steps(keras.layers.Layer):
        def call(self, images):
            return tf.round(64 * images) / 64 + 0 * images

    fragile(Steps()).save(tmp_path / "given.keras")
    done = command(f"--epsilon={EPSILON}", "--epochs=1", "--steps=1")
    assert "[hidden_gradient]" in done.err
    assert not json.loads((tmp_path / "out" / "hardening.json").read_text())["reliable"]


def test_a_collapsed_result_is_reported(command, tmp_path):
    model = fragile()
    model.layers[-1].bias.assign([0, 100])
    model.save(tmp_path / "given.keras")
    done = command(f"--epsilon={EPSILON}", "--epochs=1", "--audit_images=8", "--nochecks")
    assert "it answers b (1) for nearly every image" in done.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "--epsilon are needed"),
        (["--epsilon=8"], "8/255"),
        (["--epsilon=5", "--threat=spatial,patch"], "one for each threat"),
        (["--epsilon=3", "--threat=fog"], "expected one of"),
        (["--epsilon=0.1", "--max_clean_loss=-1"], "such as 0.02 for two points"),
        (["--epsilon=0.1", "--number_images=10"], "at least 20"),
        (["--epsilon=0.1", "--test_dir=images"], "differ from those that are held out"),
        (["--epsilon=0.1", "--model=python:numpy:tanh"], "Give the .keras or .h5 file"),
    ],
)
def test_a_mistake_is_named(command, flags, message):
    done = command(*flags)
    assert (done.status, message in done.err) == (2, True), done.err


def test_python_gets_the_audits_before_and_after(tmp_path):
    given = {"epsilon": EPSILON, "epochs": 2, "audit_images": 6}
    with pytest.raises(InputError, match="output_dir"):
        harden(fragile(), *DATA, **given)
    with warnings.catch_warnings(action="ignore"):
        harden(fragile(), *DATA, **given, output_dir=tmp_path)
    summary = json.loads((tmp_path / "hardening.json").read_text())
    assert summary["comparison"]["linf"]["images_compared"] == 6
