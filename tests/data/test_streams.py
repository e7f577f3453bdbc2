import keras
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

from prgf_tf import InputError, attack, audit, evaluate, harden
from tests.helpers import linear_logits, random_images, records

IMAGES = random_images(5)
LABELS = linear_logits(IMAGES / 255).argmax(axis=1)
QUICK = {"method": "square", "max_queries": 1}
slices = tf.data.Dataset.from_tensor_slices


@pytest.mark.parametrize("batch", [lambda d: d, lambda d: d.batch(3)])
@pytest.mark.parametrize(
    "content",
    [
        (IMAGES, LABELS),
        (IMAGES / 255, np.eye(5)[LABELS]),
        (IMAGES.astype("f"), LABELS[:, None].astype("f"), np.ones(5)),
        {"image": IMAGES, "label": LABELS, "id": np.arange(5)},
        IMAGES,
    ],
)
def test_every_usual_form_gives_the_same_images_and_labels(target, content, batch):
    run = attack(target, batch(slices(content)), **QUICK)
    assert [result.label for result in run.results] == LABELS.tolist()
    np.testing.assert_allclose([result.clean for result in run.results], IMAGES / 255, atol=1e-6)


def test_keras_own_loader_shuffled_and_resized(target, tmp_path):
    for index, (image, label) in enumerate(zip(IMAGES, LABELS, strict=True)):
        for folder in range(5):
            (tmp_path / str(folder)).mkdir(exist_ok=True)
        Image.fromarray(image.repeat(2, 0).repeat(2, 1)).save(tmp_path / f"{label}/{index}.png")
    loaded = keras.utils.image_dataset_from_directory(tmp_path, image_size=(8, 8), batch_size=2)
    dimmed = loaded.map(lambda images, labels: (0.999 * images, labels))
    assert attack(target, dimmed, **QUICK).summary["attacked"] == 5


class Endless(keras.utils.PyDataset):
    """It answers any index, as most loaders that slice an array do."""

    def __init__(self, images=IMAGES, labels=LABELS):
        super().__init__()
        self.images, self.labels = images, labels

    def __getitem__(self, index):
        start = 2 * index % (len(self.images) + len(self.images) % 2)
        return self.images[start : start + 2], self.labels[start : start + 2]


class Sized(Endless):
    def __len__(self):
        return (len(self.images) + 1) // 2


class Counted(Endless):
    num_batches = 3


def legacy_sequence():
    class Legacy(pytest.importorskip("tf_keras").utils.Sequence):
        images, labels = IMAGES, LABELS
        __len__, __getitem__ = Sized.__len__, Sized.__getitem__

    return Legacy()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_keras_loader_serves_every_function(target):
    assert [r.label for r in evaluate(target, Endless(), number_images=6, **QUICK).results] == [
        *LABELS,
        LABELS[0],
    ]
    wrong = (LABELS + 1) % 5
    found = audit(target, Sized(IMAGES, wrong), threat="brightness", checks=False)
    assert {int(r.image): r.label for r in found.results} == dict(enumerate(wrong))
    model = keras.Sequential(
        [keras.Input((8, 8, 3)), keras.layers.Flatten(), keras.layers.Dense(5)]
    )
    with pytest.raises(InputError, match="the Sized has 5 images, and hardening needs"):
        harden(model, Sized(), epsilon=0.01, checks=False)
    with pytest.raises(InputError, match="repeats for ever; give it a length"):
        harden(model, Endless(), epsilon=0.01)


@pytest.mark.parametrize(
    "given",
    [
        Sized,
        Counted,
        legacy_sequence,
        lambda: list(zip(IMAGES, LABELS, strict=True)),
        lambda: zip(map(Image.fromarray, IMAGES), LABELS, strict=True),
        lambda: [{"image": x, "label": y} for x, y in zip(IMAGES, LABELS, strict=True)],
        lambda: [(IMAGES[:2], LABELS[:2]), (IMAGES[2:], LABELS[2:])],
        lambda: (IMAGES, LABELS),
    ],
)
def test_pairs_give_what_arrays_do(target, given):
    expected = attack(target, IMAGES, LABELS, **QUICK)
    assert records(attack(target, given(), **QUICK)) == records(expected)


def test_a_list_of_batches_is_cut_together_with_its_labels(target):
    found = audit(target, [IMAGES[:2], IMAGES[2:]], LABELS, number_images=3, black_box=False)
    assert [r.label for r in found.results] == [LABELS[int(r.image)] for r in found.results]
    assert (len(found.results), found.summary["images_in_input"]) == (3, 5)


def test_evaluate_takes_the_first_images_of_an_endless_dataset(target):
    run = evaluate(target, slices((IMAGES, LABELS)).repeat().batch(4), number_images=6, **QUICK)
    assert [result.label for result in run.results] == [*LABELS, LABELS[0]]


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        (slices(IMAGES).repeat(), "repeats for ever"),
        (slices(IMAGES / 127.5 - 1), "before they are normalised"),
        (slices(["a.png"]), "decoded images"),
        (slices({"a": IMAGES, "b": LABELS}), "has the keys a, b"),
        (slices(IMAGES).take(0), "no images"),
        (slices(["absent.png"]).map(tf.io.read_file), "absent.png"),
        ({"a": 1}, "not this dict"),
        ((1 / 0 for _ in IMAGES), "generator cannot be read: ZeroDivisionError"),
    ],
)
def test_what_cannot_serve_is_refused_with_the_cause(target, dataset, message):
    with pytest.raises(InputError, match=message):
        attack(target, dataset, **QUICK)
