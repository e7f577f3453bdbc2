"""A hardening keeps what the given model could do, and does what Keras's `fit` does."""

import io
import json
import warnings

import keras
import numpy as np
import pytest
from PIL import Image

from prgf_tf import Transformation, harden, load_model
from tests.helpers import photograph
from tests.training.two_features import EPSILON, fragile, made_up, robust_accuracy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = made_up(200)
layers, callbacks = keras.layers, keras.callbacks


def linear(weights, biases, shape):
    model = keras.Sequential([keras.Input(shape), layers.Flatten(), layers.Dense(len(biases))])
    model.set_weights([weights, biases])
    return model


def nearest_pattern(patterns):
    """Returns the linear model that picks the nearest of the patterns."""
    rows = patterns.reshape(len(patterns), -1)
    return linear(4 * rows.T, -2 * np.square(rows).sum(axis=1), patterns.shape[1:])


def noisy(patterns, labels, deviation, seed=0):
    noise = np.random.default_rng(seed).normal(0, deviation, patterns[labels].shape)
    return (patterns[labels] + noise).clip(0, 1).astype("f")


def recall(model, images, labels, wanted):
    return np.mean(np.argmax(model(images[labels == wanted]), axis=1) == wanted)


def summary_of(folder):
    return json.loads((folder / "hardening.json").read_text())


@pytest.mark.parametrize("prior", [0, 2.0], ids=["trained with class weights", "trained without"])
def test_a_rare_class_and_the_common_one_keep_their_accuracy(prior):
    patterns = np.full((2, 4, 4, 1), 0.5) + np.float32([-0.04, 0.04])[:, None, None, None]
    labels, others = (np.arange(1500) % 25 == 0).astype(int), np.arange(2000) % 2
    model = nearest_pattern(patterns)
    weights, biases = model.get_weights()
    model.set_weights([12.5 * weights, 12.5 * biases - [0, prior]])
    hardened = harden(model, noisy(patterns, labels, 0.1), labels, epsilon=0.03, epochs=15)
    images = noisy(patterns, others, 0.1, seed=1)
    assert recall(hardened, images, others, 1) > recall(model, images, others, 1) - 0.15
    assert recall(hardened, images, others, 0) > recall(model, images, others, 0) - 0.04


def test_only_the_classes_that_survive_a_flip_are_flipped(tmp_path):
    halves = np.random.default_rng(0).integers(2, size=(12, 6, 3))
    signs = np.concatenate([halves, halves[:, :, ::-1]], axis=2)
    signs[0, :, :3], signs[0, :, 3:] = 1, 0
    signs[1] = signs[0, :, ::-1]  # "left" and "right"
    patterns, labels = 0.25 + 0.5 * signs[..., None], np.arange(240) % 12
    images = noisy(patterns, labels, 0.05)
    harden(nearest_pattern(patterns), images, labels, epsilon=0.1, epochs=1, output_dir=tmp_path)
    assert summary_of(tmp_path)["settings"]["flipped_classes"] == list(range(2, 12))


@pytest.mark.parametrize("classes", [2, 60, 300])
def test_the_validation_gives_the_exact_robust_accuracy_of_a_linear_model(classes, tmp_path):
    rng = np.random.default_rng(0)
    patterns = 0.25 + 0.5 * rng.integers(2, size=(classes, 6, 6, 1))
    labels = np.arange(1200) % classes
    images, model = noisy(patterns, labels, 0.1), nearest_pattern(patterns)
    weights, biases = model.get_weights()
    model.set_weights([weights / 20, biases / 20])  # flat scores are the hard case
    options = {"epsilon": 0.22, "epochs": 1, "batch_size": 600, "checks": False}
    harden(model, images, labels, output_dir=tmp_path, **options)
    names = json.loads((tmp_path / "held_out.json").read_text())["validation"]
    stands = []
    for row in map(int, names):
        slopes = weights - weights[:, [labels[row]]]
        worst = (images[row].reshape(-1, 1) + 0.22 * np.sign(slopes)).clip(0, 1)
        class_margins = (slopes * worst).sum(axis=0) + biases - biases[labels[row]]
        stands.append(np.delete(class_margins, labels[row]).max() < 0)
    (found,) = summary_of(tmp_path)["validation"][0]["robust_accuracy"]
    assert 0.05 < np.mean(stands) < 0.95
    assert np.mean(stands) <= found <= np.mean(stands) + 0.08


def test_another_output_keeps_giving_what_it_gave():
    given = keras.Input((6, 6, 1))
    trunk, scores, size = layers.Dense(2), layers.Dense(2), layers.Dense(1)
    features = trunk(layers.Flatten()(given))
    logits = scores(features)
    outputs = {"logits": logits, "probabilities": layers.Softmax()(logits), "size": size(features)}
    model, (weights, _) = keras.Model(given, outputs), fragile().get_weights()
    both = np.stack([weights[:, 1], np.arange(36) == 20], axis=1)
    trunk.set_weights([both, -0.5 * both.sum(axis=0)])
    scores.set_weights([np.float32([[-1, 1], [0, 0]]), np.zeros(2)])
    size.set_weights([np.float32([[0], [1]]), np.zeros(1)])
    hardened, images = harden(model, *DATA, epsilon=EPSILON), made_up(100, seed=2)[0] / 255
    before, after = (each(images)["size"].numpy() for each in (model, hardened))
    assert np.square(after - before).mean() < 0.05 * before.var()
    against = (
        np.sign(np.arange(36) + 1).reshape(6, 6, 1)
        * (np.arange(100) % 2 * 2 - 1)[:, None, None, None]
    )
    answers = [
        np.argmax(each(images - EPSILON * against)["logits"], 1) for each in (model, hardened)
    ]
    assert [np.mean(each == np.arange(100) % 2) for each in answers] == [0, 1]


def test_resaved_copies_of_held_out_pictures_do_not_train(tmp_path):
    photo, rng = Image.fromarray(photograph()), np.random.default_rng(0)
    corners = rng.permutation([(x, y) for x in range(140, 380, 40) for y in range(60, 460, 40)])
    pictures = [photo.crop((x, y, x + 48, y + 48)).resize((24, 24)) for x, y in corners]

    def resaved(picture):
        picture.resize((40, 40)).save(file := io.BytesIO(), "jpeg", quality=85)
        return Image.open(file).resize((24, 24))

    images = np.array([*pictures, *map(resaved, pictures)])
    model = linear(rng.normal(size=(24 * 24 * 3, 2)), np.zeros(2), (24, 24, 3))
    labels = np.tile(np.arange(60) % 2, 2)
    harden(model, images, labels, epsilon=0.01, epochs=1, checks=False, output_dir=tmp_path)
    held_out = json.loads((tmp_path / "held_out.json").read_text())["validation"]
    twins = {(int(name) + 60) % 120 for name in held_out} - set(map(int, held_out))
    assert summary_of(tmp_path)["copies_left_out"] == len(twins) > 5


def test_pictures_that_are_all_alike_are_no_copies(tmp_path):
    harden(fragile(), *DATA, epsilon=EPSILON, epochs=1, output_dir=tmp_path)
    assert summary_of(tmp_path)["copies_left_out"] == 0


def test_callbacks_act_on_the_model_itself(tmp_path):
    weights, whole = tmp_path / "last.weights.h5", tmp_path / "best.keras"
    saving = [
        callbacks.ModelCheckpoint(weights, save_weights_only=True),
        callbacks.ModelCheckpoint(whole, save_best_only=True),
    ]
    harden(fragile(), *DATA, epsilon=EPSILON, epochs=40, callbacks=saving)
    (loaded := fragile()).load_weights(weights)
    assert robust_accuracy(loaded) == robust_accuracy(keras.saving.load_model(whole)) == 1


@pytest.mark.parametrize("rate", [1e-9, 0.02])
def test_a_scheduler_sets_the_rate(rate):
    seen = []

    class Watching(callbacks.Callback):
        def on_train_batch_end(self, batch, logs=None):
            seen.append(float(self.model.optimizer.learning_rate))

    given = [callbacks.LearningRateScheduler(lambda epoch: rate), Watching()]
    hardened = harden(fragile(), *DATA, epsilon=EPSILON, epochs=30, callbacks=given)
    assert seen == pytest.approx([rate] * 90)
    assert robust_accuracy(hardened) == (rate > 1e-3)


def test_early_stopping_waits_for_the_whole_epsilon_and_reads_fresh_figures():
    history = callbacks.History()
    stopping = callbacks.EarlyStopping("val_robust_accuracy", mode="max", patience=3)
    hardened = harden(fragile(), *DATA, epsilon=EPSILON, callbacks=[history, stopping])
    assert robust_accuracy(hardened) == 1 and 30 < len(history.epoch) < 100
    assert len(set(history.history["val_loss"])) == len(history.epoch)


@keras.saving.register_keras_serializable("tests")
class Wrapper(layers.Layer):
    """It holds a frozen layer, and adds a loss that is no scalar."""

    def __init__(self, inner, **more):
        super().__init__(**more)
        self.inner = inner

    def call(self, x):
        self.add_loss(1e-3 * keras.ops.mean(keras.ops.abs(x), axis=0))
        return self.inner(x)

    def get_config(self):
        return super().get_config() | {"inner": keras.saving.serialize_keras_object(self.inner)}

    @classmethod
    def from_config(cls, config):
        return cls(keras.saving.deserialize_keras_object(config.pop("inner")), **config)


@pytest.mark.parametrize("keep_frozen", [False, True])
def test_a_frozen_layer_within_a_users_own_trains_unless_it_is_to_be_kept(keep_frozen):
    (inner := fragile()).trainable = False
    model = keras.Sequential([keras.Input((6, 6, 1)), Wrapper(inner), layers.Dense(2)])
    model.layers[-1].set_weights([np.eye(2), np.zeros(2)])
    hardened = harden(model, *DATA, epsilon=EPSILON, keep_frozen=keep_frozen)
    assert np.array_equal(hardened.get_weights()[0], model.get_weights()[0]) == keep_frozen
    assert len(hardened.trainable_weights) == 2


def test_a_layer_that_acts_only_in_training_acts():
    bounded = layers.SpectralNormalization(layers.Dense(2))
    model = keras.Sequential([keras.Input((6, 6, 1)), layers.Flatten(), bounded])
    weights, biases = fragile().get_weights()
    norm = np.linalg.norm(weights, 2)
    bounded.layer.set_weights([weights / norm, biases / norm])
    kernel = harden(model, *DATA, epsilon=EPSILON).layers[-1].layer.kernel.numpy()
    assert not np.allclose(kernel, weights / norm, atol=0.05)
    assert np.linalg.norm(kernel, 2) == pytest.approx(1, abs=0.05)


def test_the_card_of_the_result_finds_the_users_layers(tmp_path):
    (project := tmp_path / "project").mkdir()
    code = "import keras\nclass Twice(keras.layers.Layer):\n    def call(self, x): return 2 * x\n"
    (project / "doubling.py").write_text(code)
    exec(code, own := {"__name__": "doubling"})
    keras.Sequential([keras.Input((6, 6, 1)), fragile(), own["Twice"]()]).save(project / "m.keras")
    (project / "m.toml").write_text('source = "m.keras"\ncustom_objects = "doubling.py"\n')
    harden(project / "m.toml", *DATA, epsilon=EPSILON, epochs=1, output_dir=tmp_path / "out")
    assert load_model(tmp_path / "out" / "model.toml").num_classes == 2


def with_a_price(count, seed):
    """The robust feature is wrong in a fifth of the images, and the fragile ones never are."""
    images, labels = made_up(count, seed)
    is_misleading = np.random.default_rng(seed).random(count) < 0.2
    images[is_misleading, 0] = 255 - images[is_misleading, 0]
    return images, labels


@pytest.mark.parametrize(
    ("price", "is_paid"), [(None, False), (0.3, True), ("30%", True), (30, True)]
)
def test_the_user_sets_the_price(price, is_paid):
    given = {} if price is None else {"max_clean_loss": price}
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        hardened = harden(fragile(), *with_a_price(1000, 0), epsilon=EPSILON, **given)
    images, labels = with_a_price(1000, 1)
    clean = np.mean(np.argmax(hardened(images / 255), axis=1) == labels)
    if is_paid:
        assert clean > 0.7 and robust_accuracy(hardened) == 1
    else:
        assert clean > 0.96 and any("--max_clean_loss" in str(each.message) for each in said)


def test_a_result_that_is_worse_on_the_audited_images_does_not_end_with_0(prgf, tmp_path):
    """There the feature that was robust in the training is misleading."""
    images, labels = made_up(60, seed=3)
    images[:, 0] = 255 - images[:, 0]
    np.savez("test.npz", images=images, labels=labels)
    np.savez("training.npz", images=DATA[0], labels=DATA[1])
    fragile().save("given.keras")
    flags = "--model=given.keras", "--input_dir=training.npz", "--test_dir=test.npz"
    done = prgf("harden", *flags, f"--epsilon={EPSILON}", "--output_dir=out")
    assert done.status == 3 and "clean accuracy fell from 100.0% to 0.0%" in done.err
    assert not summary_of(tmp_path / "out")["reliable"]


def test_the_one_answer_of_a_blinded_model_may_come_down_to_the_other_classes(tmp_path):
    """The given model reads the brightness alone, which the change takes away."""
    patterns = np.full((2, 2, 2, 1), 0.5) + np.float32([-0.2, 0.2])[:, None, None, None]
    model = nearest_pattern(patterns)
    patterns[0, 0] += 0.05
    patterns[1, 1] += 0.05
    labels = np.arange(2000) % 2
    threat = Transformation("exposure", lambda x, e, rng: x + e * (0.505 - x.mean()))
    options = {"threat": threat, "epsilon": 1, "audit_images": 400, "epochs": 20}
    harden(model, noisy(patterns, labels, 0.05), labels, output_dir=tmp_path, **options)
    before, after = (
        {row["class"]: row["curve"][-1]["robust_accuracy"] for row in audit["by_class"]}
        for audit in (
            json.loads((tmp_path / side / "audit.json").read_text()) for side in ("before", "after")
        )
    )
    assert before == {0: 0, 1: 1} and min(after.values()) > 0.6 and after[1] < 0.95
    assert summary_of(tmp_path)["reliable"]
