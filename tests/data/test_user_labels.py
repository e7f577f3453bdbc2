"""The user's labels are matched to the model's classes, or refused. They are never dropped."""

import json

import keras
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

import prgf_tf
from prgf_tf.engine.options import Inputs
from prgf_tf.engine.setup import load_setup

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def brightest_channel(images):
    return 10 * tf.reduce_mean(images, axis=(1, 2))


def picture(channel, seed=0):
    pixels = np.random.default_rng(seed).integers(0, 60, (8, 8, 3), np.uint8)
    pixels[..., channel] += 150
    return pixels


def write(folder, files):
    """Writes to each path a picture of the given class, a text, or for None an empty folder."""
    for seed, (name, channel) in enumerate(files.items()):
        if channel is None:
            (folder / name).mkdir(parents=True)
            continue
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(channel, str):
            (folder / name).write_text(channel)
        else:
            Image.fromarray(picture(channel, seed)).save(folder / name)
    return folder


@pytest.fixture(scope="module")
def model():
    return prgf_tf.load_model(brightest_channel, image_size=8, outputs="logits")


def evaluate(model, images, labels=None, **more):
    settings = {"method": "square", "norm": "linf", "max_queries": 2, "checks": False}
    return prgf_tf.evaluate(model, images, labels, progress=False, **settings, **more)


def labels_of(model, images, labels=None, **more):
    return [result.label for result in evaluate(model, images, labels, **more).results]


def test_predictions_replace_every_label_of_the_input(model, tmp_path):
    write(tmp_path, {"0/a.png": 2, "unknown/b.png": 1})
    assert labels_of(model, tmp_path, "predictions") == [2, 1]
    assert labels_of(model, [(picture(2), 0), (picture(1), 0)], "predictions") == [2, 1]


def test_a_folder_without_labels_resumes_when_predictions_are_asked_for(model, tmp_path):
    images = write(tmp_path / "images", {"a.png": 2, "b.png": 1})
    first = evaluate(model, images, output_dir=tmp_path / "out")
    again = evaluate(model, images, "predictions", output_dir=tmp_path / "out")
    assert again.results == first.results


@pytest.fixture(scope="module")
def named_model():
    names = ["red", "green", "blue"]
    return prgf_tf.load_model(brightest_channel, image_size=8, outputs="logits", class_names=names)


def classes_pictured(files):
    return [files[name] for name in sorted(files) if isinstance(files[name], int)]


@pytest.mark.parametrize(
    "files",
    [
        {"ant": None, "bee/a.png": 1, "cow/a.png": 2},
        {"ant/a.png": 0, "bee": None, "cow/a.png": 2},
        {"ant": None, "bee": None, "cow/a.png": 2},
        {"ant/a.heic": "?", "bee/a.png": 1, "cow/a.png": 2},
        {"ant/Thumbs.db": "?", "bee/.gitkeep": "", "cow/a.png": 2},
        {"ant/notes.txt": "?", "bee/a.png": 1, "cow/a.png": 2},
        {"annotations/a.xml": "?", "ant/a.png": 0, "bee/a.png": 1, "cow/a.png": 2},
        {"all/ant": None, "all/bee/a.png": 1, "all/cow/a.png": 2, "docs/a.md": "?"},
        {"data/test/0/a.png": 0, "data/test/2/a.png": 2},
        {"2024/1/a.png": 1, "2024/2/a.png": 2},
        {"ant/x/a.png": 0, "ant/y/a.png": 0, "bee/x/a.png": 1, "cow/a.png": 2},
        {"ant": None, "bee/a.png": 1, "cow/a.png": 2, "out/run/run.json": "{}"},
        {"one/a.png": 1, "two/a.png": 2, "labels.txt": "zero\none\ntwo"},
        {"all/one/a.png": 1, "all/two/a.png": 2, "labels.txt": "class\nzero\none\ntwo"},
        {"all/a.png": 2, "all/b.png": 1, "all/labels.csv": "a.png,2\nb.png,1"},
    ],
)
def test_folders_are_matched(model, tmp_path, files):
    assert labels_of(model, write(tmp_path, files)) == classes_pictured(files)


@pytest.mark.parametrize(
    "files",
    [
        {"blue/a.png": 2, "red/a.png": 0},
        {"blue/a.png": 2, "spare": None},
        {"north/blue/a.png": 2, "north/red/a.png": 0, "south/green/a.png": 1},
    ],
)
def test_folders_are_matched_with_the_models_names(named_model, tmp_path, files):
    assert labels_of(named_model, write(tmp_path, files)) == classes_pictured(files)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"bee/a.png": 1, "cow/a.png": 2}, "3 classes.*are 2.*class_names.*--labels=predictions"),
        ({"cow/a.png": 2}, "'cow' is not a class"),
        ({"all/bee/a.png": 1, "all/cow/a.png": 2}, "all/bee: 'bee' is not a class"),
        ({"a.png": 0, "bee/a.png": 1}, "'bee' is not a class"),
        ({"a": None, "b/a.png": 0, "c/a.png": 1, "d/a.png": 2}, "without images: a"),
        ({"boxes/a.xml": "?", "images/a.png": 0, "masks/a.xml": "?"}, "'images' is not a class"),
        ({"1/a.png": 0, "2/a.png": 1, "3": None}, "--first_label=1"),
        ({"test/a.png": 0, "train": None, "val": None}, "not classes"),
        ({f"{site}/{name}/a.png": 0 for site in "xyz" for name in "abc"}, "or those within them"),
        ({"a/a.png": 2, "b/a.png": 1, "c/a.png": 0, "classes.txt": "c\nb\na"}, "another order"),
        ({"a/a.png": 0, "b/a.png": 1, "labels.txt": "a\nb"}, "lists 2 classes"),
        ({"a.png": 0, "truth.csv": "a.png,1"}, "--labels=.*truth.csv"),
        ({"images/a.png": 0, "truth.csv": "a.png,1"}, "--labels=.*truth.csv"),
        ({"a.png": 0, "labels.xlsx": "?"}, "save them as labels.csv"),
    ],
)
def test_what_cannot_be_matched_is_refused_unless_predictions_are_asked_for(
    model, tmp_path, files, message
):
    with pytest.raises(prgf_tf.InputError, match=message):
        evaluate(model, write(tmp_path, files))
    assert labels_of(model, tmp_path, "predictions") == classes_pictured(files)


def test_names_that_the_model_lacks_are_refused(named_model, tmp_path):
    write(tmp_path, {"ant/a.png": 0, "bee/a.png": 1, "cow/a.png": 2})
    with pytest.raises(prgf_tf.InputError, match="'ant' is not .*red, green, blue"):
        evaluate(named_model, tmp_path)


@pytest.mark.parametrize("seed", range(6))
def test_the_numbers_are_those_of_keras(model, tmp_path, seed):
    rng = np.random.default_rng(seed)
    names = rng.choice(["Zebra", "ant", "Ant", "b_2", "b 10", "élan"], 3, replace=False)
    files = dict.fromkeys(names) | {f"{name}/a.png": 0 for name in names[: rng.integers(1, 4)]}
    write(tmp_path, files)
    loaded = keras.utils.image_dataset_from_directory(tmp_path, shuffle=False, image_size=(8, 8))
    assert labels_of(model, tmp_path) == next(iter(loaded))[1].numpy().tolist()


@pytest.mark.parametrize(
    ("files", "labels", "source", "classes"),
    [
        ({"ant": None, "bee/a.heic": "?", "cow/a.png": 2}, None, "user", {0, 1, 2}),
        ({"0": None, "2/a.png": 2, "spare": None}, None, "user", {0, 2}),
        ({"a.png": 0, "b.png": 1, "c.png": 2, "labels": "a.png 0\nc.png 2"}, None, "user", {0, 2}),
        ({"0": None, "2/a.png": 2}, "predictions", "predictions", set()),
        ({"a.png": 2}, None, "none", set()),
    ],
)
def test_the_input_knows_its_classes(model, tmp_path, files, labels, source, classes):
    inputs = Inputs(model, write(tmp_path, files), labels, number_images=1)
    dataset = load_setup(inputs, prgf_tf.Settings()).dataset
    assert (dataset.label_source, dataset.input_classes) == (source, classes)


IMAGES = np.array([picture(2), picture(1)])


@pytest.mark.parametrize(
    ("arrays", "expected"),
    [
        ({"images": IMAGES, "label": [0, 2]}, [0, 2]),
        ({"X": IMAGES, "y_true": [0, 2], "ids": [7, 8]}, [0, 2]),
        ({"images": IMAGES, "filenames": ["a", "b"]}, [2, 1]),
        ({"images": IMAGES, "diagnosis": [0, 2]}, "holds diagnosis"),
        ({"images": IMAGES, "labels": ["a", "b"]}, "whole class numbers"),
        ({"images": IMAGES, "x_test": IMAGES, "y_test": [0, 2]}, "holds x_test, y_test"),
    ],
)
def test_the_labels_of_an_archive_are_read_or_named(model, tmp_path, arrays, expected):
    np.savez(file := tmp_path / "x.npz", **arrays)
    if isinstance(expected, str):
        with pytest.raises(prgf_tf.InputError, match=expected):
            evaluate(model, file)
    else:
        assert labels_of(model, file) == expected
    assert labels_of(model, file, "predictions") == [2, 1]


@pytest.mark.parametrize(
    ("elements", "message"),
    [
        ([{"image": image, "fine_label": 0} for image in IMAGES], "has `fine_label` beside"),
        ([{"image": IMAGES[0]}, {"image": IMAGES[1], "label": 0}], "image 0 has no label"),
    ],
)
def test_the_labels_of_a_loader_are_not_dropped(model, elements, message):
    with pytest.raises(prgf_tf.InputError, match=message):
        evaluate(model, elements)
    assert labels_of(model, elements, "predictions") == [2, 1]


def test_more_labels_than_a_loader_has_images_are_refused(model):
    with pytest.raises(prgf_tf.InputError, match="3 labels for 2 images"):
        prgf_tf.audit(model, iter(IMAGES), [0, 1, 2], number_images=2)


def test_the_test_images_of_a_hardening_take_the_training_folders_numbers(prgf, tmp_path):
    layers = [keras.Input((8, 8, 3)), keras.layers.GlobalAveragePooling2D(), keras.layers.Dense(3)]
    network = keras.Sequential(layers)
    network.set_weights([10 * np.eye(3), np.zeros(3)])
    network.save(tmp_path / "model.keras")
    classes = enumerate(["ant", "bee", "cow"])
    write(tmp_path / "train", {f"{name}/{i}.png": c for c, name in classes for i in range(7)})
    write(tmp_path / "some", {"cow/a.png": 2, "bee/a.png": 1})
    write(tmp_path / "other", {"bee/a.png": 1, "cow/a.png": 2, "elk/a.png": 0})
    write(tmp_path / "loose", {"a.png": 1})
    flags = [f"--model={tmp_path}/model.keras", f"--input_dir={tmp_path}/train", "--epochs=1"]
    flags += ["--epsilon=1/255", "--steps=1", "--nochecks", f"--output_dir={tmp_path}/out"]

    def harden(test_dir, *more):
        return prgf("harden", *flags, *more, f"--test_dir={tmp_path / test_dir}")

    assert "'elk' is not a class number or one of the classes (ant, bee" in harden("other").err
    assert "--test_labels=predictions" in harden("loose").err
    numbers = {"ant": 2, "bee": 1, "cow": 0}
    lines = [f"{name}/{i}.png {number}" for name, number in numbers.items() for i in range(7)]
    write(tmp_path, {"reversed.txt": "\n".join(lines)})
    refusal = harden("train", f"--labels={tmp_path}/reversed.txt").err
    assert "ant is class 0 in sorted order" in refusal
    harden("some")
    lines = (tmp_path / "out/before/images.jsonl").read_text().splitlines()
    labels = {record["image"]: record["label"] for record in map(json.loads, lines)}
    assert labels == {"bee/a.png": 1, "cow/a.png": 2}
