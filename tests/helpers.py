"""Small models, images and ways to run the product, shared by the tests."""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from matplotlib import cbook
from PIL import Image

from prgf_tf import attack
from prgf_tf.attacks.catalogue import METHODS
from prgf_tf.core.threats import THREATS

ROOT = Path(__file__).resolve().parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
SHARED = Path(os.environ.get("PRGF_REFERENCE_DIR") or ROOT.parent / "shared").resolve()
CIFAR_MODELS, CIFAR_IMAGES = SHARED / "models" / "cifar10", SHARED / "data" / "cifar10"
ATTACK = [sys.executable, str(ROOT / "scripts" / "attack.py")]
RESNET_18, VIT = "timm/resnet18.a1_in1k", "google/vit-base-patch16-224"
NORM_METHODS = [
    n for n, a in METHODS.items() if any(a.supports(THREATS[t]) for t in ("l2", "linf"))
]
SHAPE, CLASSES = (8, 8, 3), 5

needs_shared = pytest.mark.skipif(
    not CIFAR_MODELS.is_dir(), reason="needs the files of docs/reference.md in PRGF_REFERENCE_DIR"
)


def norm_for(method, wanted="l2"):
    """The other norm, for a method that lacks this one."""
    return next(n for n in (wanted, "l2", "linf") if METHODS[method].supports(THREATS[n]))


def linear_weights(seed=0, shape=SHAPE, classes=CLASSES, noise=0.0):
    size = (int(np.prod(shape)), classes)
    weights = np.random.default_rng(seed).normal(size=size)
    return (weights + noise * np.random.default_rng(seed + 1).normal(size=size)).astype("f")


def linear_model(seed=0, shape=SHAPE, classes=CLASSES, noise=0.0, activation=None, **input_options):
    """logits = (x - 0.5) W, whose gradient is known. `noise` makes a surrogate."""
    weights = linear_weights(seed, shape, classes, noise)
    images = keras.Input(shape, **input_options)
    dense = keras.layers.Dense(classes, activation=activation)
    model = keras.Model(images, dense(keras.layers.Flatten()(images)))
    dense.set_weights([weights, -0.5 * weights.sum(axis=0)])
    return model


def linear_logits(images, seed=0, classes=CLASSES):
    images = np.asarray(images, np.float64)
    return (images.reshape(len(images), -1) - 0.5) @ linear_weights(seed, images.shape[1:], classes)


def smallest_radii(images, norm, weights=None):
    """The distance of each image to the nearest boundary of `linear_model`, ignoring [0, 1]."""
    weights = linear_weights() if weights is None else weights
    radii = []
    for logits in (np.reshape(images, (len(images), -1)) - 0.5) @ weights:
        top = logits.argmax()
        normals = np.delete(weights - weights[:, [top]], top, axis=1)
        reach = np.linalg.norm(normals, 2 if norm == "l2" else 1, axis=0)
        radii.append((np.delete(logits[top] - logits, top) / reach).min())
    return np.array(radii)


def softmax(logits):
    return np.asarray(tf.nn.softmax(logits))


class Counted:
    """A function that counts the images that it is given."""

    def __init__(self, function=linear_logits):
        self.function, self.images = function, 0

    def __call__(self, batch):
        self.images += len(batch)
        return self.function(batch)


def random_images(count, seed=0, shape=SHAPE):
    return np.random.default_rng(seed).integers(256, size=(count, *shape), dtype=np.uint8)


def write_images(folder, count=6, labelled=True):
    """PNG files, labelled as `linear_model` classifies them."""
    folder.mkdir(parents=True, exist_ok=True)
    images = random_images(count)
    for index, image in enumerate(images):
        Image.fromarray(image).save(folder / f"{index:03d}.png")
    if labelled:
        labels = linear_logits(images / 255).argmax(axis=1)
        (folder / "labels").write_text("".join(f"{i:03d}.png {y}\n" for i, y in enumerate(labels)))
    return folder


def photograph():
    """600 by 512 pixels."""
    with Image.open(cbook.get_sample_data("grace_hopper.jpg")) as image:
        return np.asarray(image)


def read_results(folder):
    return [json.loads(line) for line in (folder / "results.jsonl").read_text().splitlines()]


def read_summary(folder):
    return json.loads((folder / "summary.json").read_text())


def records(run):
    return [result.as_record() for result in run.results]


def run_process(command, **options):
    return subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=600, **options
    )


def checked(model, images, labels=None, **options):
    """What the checks find, by name, after an attack too short to matter."""
    with warnings.catch_warnings(action="ignore"):
        run = attack(model, images, labels, **{"method": "square", "max_queries": 1, **options})
    found = {check["name"]: check for check in run.summary["checks"]}
    assert run.summary["reliable"] == (not any(check["undermines"] for check in found.values()))
    return found


def failed(found):
    return {name: check["message"] for name, check in found.items() if check["undermines"]}


def reference_images(name, count=24, start=0):
    """uint8 images of a reference folder, and their labels."""
    folder = SHARED / "data" / name
    rows = sorted(line.split() for line in (folder / "labels").read_text().splitlines())
    rows = rows[start : start + count]
    images = [np.asarray(Image.open(folder / file).convert("RGB")) for file, _ in rows]
    return images, np.array([int(label) for _, label in rows])
