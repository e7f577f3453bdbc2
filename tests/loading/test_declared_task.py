"""A Keras model's loss says whether it is a regression or has tags, and an export keeps that."""

import keras
import numpy as np
import pytest
import tf_keras

from prgf_tf import InputError, attack, audit, harden, load_model
from tests.helpers import linear_logits, linear_model, linear_weights, random_images
from tests.loading.serving.servers import serving

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
BATCH = (random_images(4) / 255).astype("f")
NAMES = ["ant", "bee", "cat", "dog", "eel"]


def compiled(loss, activation=None, classes=5):
    model = linear_model(classes=classes, activation=activation)
    model.compile("sgd", loss)
    return model


def task_of(model, **card):
    try:
        return "tags" if load_model(model, **card).is_multi_label else "classes"
    except InputError as error:
        assert "so it is a regression" in str(error)
        return "regression"


def in_form(model, form, folder):
    if form == "object":
        return model
    model.save(path := str(folder / f"model{form}"))
    return path


@pytest.mark.parametrize(
    ("loss", "activation", "classes", "card", "task"),
    [
        ("mse", None, 1, {}, "regression"),
        (keras.losses.Huber(), None, 5, {}, "regression"),
        (keras.losses.mean_absolute_error, "sigmoid", 1, {}, "regression"),
        ("mse", "softmax", 5, {}, "classes"),
        ("mse", "sigmoid", 1, {"outputs": "probabilities"}, "classes"),
        ("mse", "sigmoid", 5, {"multi_label": True}, "tags"),
        ("binary_crossentropy", "sigmoid", 5, {}, "tags"),
        ("binary_crossentropy", "sigmoid", 5, {"tag_thresholds": 0.3}, "tags"),
        (keras.losses.BinaryFocalCrossentropy(from_logits=True), None, 2, {}, "tags"),
        ("binary_crossentropy", "sigmoid", 1, {}, "classes"),
        ("binary_crossentropy", "softmax", 2, {}, "classes"),
        ("binary_crossentropy", "sigmoid", 2, {"multi_label": False}, "classes"),
        ("binary_crossentropy", "sigmoid", 5, {"outputs": "logits"}, "classes"),
        ("categorical_crossentropy", None, 5, {}, "classes"),
    ],
)
def test_the_loss_the_last_layer_and_the_card_decide(
    loss, activation, classes, card, task, tmp_path
):
    model = compiled(loss, activation, classes)
    assert task_of(model, **card) == task_of(in_form(model, ".keras", tmp_path), **card) == task


FORMS = [(library, form) for library in (keras, tf_keras) for form in ("object", ".keras", ".h5")]


@pytest.mark.parametrize(("library", "form"), [*FORMS, (tf_keras, "")])
@pytest.mark.parametrize("given_as", ["list", "dict", "dict of outputs", "keys of their own"])
def test_each_output_has_its_own_loss(library, form, given_as, tmp_path):
    images = library.Input((8, 8, 3))
    flat = library.layers.Flatten()(images)
    heads = {name: library.layers.Dense(3, name=name)(flat) for name in ("tags", "age", "kind")}
    losses = {"tags": library.losses.BinaryCrossentropy(True), "age": "mae", "kind": "hinge"}
    outputs = heads if given_as == "dict of outputs" else [*heads.values()]
    if given_as == "keys of their own":
        outputs, losses = ({f"to_{k}": v for k, v in each.items()} for each in (heads, losses))
    model = library.Model(images, outputs)
    model.compile("sgd", [*losses.values()] if given_as == "list" else losses)
    model = in_form(model, form, tmp_path)
    # A SavedModel's signature names its outputs after their layers.
    names = outputs if form and given_as == "keys of their own" else heads
    assert [task_of(model, output_name=name) for name in names] == ["tags", "regression", "classes"]


@pytest.mark.parametrize("form", ["object", ".keras"])
def test_a_small_logit_is_no_probability_where_the_loss_takes_logits(form, tmp_path):
    model = compiled(keras.losses.BinaryCrossentropy(from_logits=True), classes=1)
    model.set_weights([model.get_weights()[0] / 1000, np.array([0.3], "f")])
    logits = load_model(in_form(model, form, tmp_path)).logits(BATCH)
    np.testing.assert_allclose(logits[:, 1] - logits[:, 0], model(BATCH)[:, 0], atol=1e-6)


@pytest.mark.parametrize("activation", [None, "sigmoid"])
def test_a_hardened_tagger_is_still_one(activation, tmp_path):
    tagger = compiled(keras.losses.BinaryCrossentropy(from_logits=not activation), activation)
    hardened = harden(tagger, random_images(20), epsilon=0.01, epochs=1, output_dir=tmp_path)
    assert task_of(hardened) == task_of(tmp_path / "model.keras") == "tags"
    assert keras.saving.load_model(tmp_path / "model.keras").loss.from_logits is not bool(
        activation
    )


def test_a_regression_is_no_target_but_may_be_a_surrogate(target, tmp_path):
    student = compiled("mse")
    with pytest.raises(InputError, match="its loss is mse, so it is a regression"):
        audit(student, BATCH, black_box=False)
    for surrogate in (student, in_form(student, ".keras", tmp_path)):
        run = attack(target, BATCH[:1], surrogates=surrogate, method="gfcs")
        assert run.summary["success_rate"] == 1


def distances_to_thresholds(probability):
    """The ℓ∞ radius at which a tag of each image first flips, were there no clipping."""
    margins = np.abs(linear_logits(BATCH) - np.log(probability / (1 - probability)))
    return (margins / np.abs(linear_weights()).sum(axis=0)).min(axis=1)


def test_a_tagger_and_its_export_get_the_exact_figure(prgf, tmp_path):
    compiled(keras.losses.BinaryCrossentropy(from_logits=True)).save(tmp_path / "tagger.keras")
    (tmp_path / "tagger.toml").write_text('source = "tagger.keras"\ntag_thresholds = 0.6')
    assert prgf("export", "--model=tagger.toml", "--output_dir=served").status == 0
    epsilon = float(np.median(distances_to_thresholds(0.6)))
    for name in ("tagger.toml", "served"):
        summary = audit(tmp_path / name, BATCH, epsilons=[epsilon], black_box=False).summary
        assert (summary["reliable"], summary["curve"][0]["robust_accuracy"]) == (True, 0.5)


@pytest.mark.parametrize("protocol", ["rest", "grpc"])
def test_a_served_export_is_still_a_tagger(protocol, tmp_path):
    tagger = load_model(compiled("binary_crossentropy", "sigmoid"))
    with serving(protocol, tagger, tmp_path) as backend:
        assert load_model(backend.address).is_multi_label


def test_an_export_keeps_the_class_names_and_how_images_are_resized(prgf, tmp_path):
    linear_model(activation="softmax").save(tmp_path / "m.keras")
    keys = f'source = "m.keras"\nclass_names = {NAMES}\nresize = "crop"\ncrop_fraction = 0.8'
    (tmp_path / "m.toml").write_text(keys)
    assert prgf("export", "--model=m.toml", "--output_dir=served").status == 0
    images, options = random_images(2, shape=(12, 20, 3)), {"method": "square", "max_queries": 1}
    given, exported = (attack(tmp_path / n, images, **options) for n in ("m.toml", "served"))
    np.testing.assert_array_equal(given.results[0].clean, exported.results[0].clean)
    assert load_model(tmp_path / "served").card.class_names == tuple(NAMES)


def test_an_export_drops_no_second_background_class(prgf, tmp_path):
    linear_model(classes=1002).save(tmp_path / "m.keras")
    (tmp_path / "m.toml").write_text('source = "m.keras"\nlabel_offset = 1')
    assert prgf("export", "--model=m.toml", "--output_dir=served").status == 0
    assert load_model(tmp_path / "served").num_classes == 1001
