"""Trains the paper's CIFAR-10 networks for `prgf train_cifar10`.

No attack is involved. The recipe is the usual one: SGD with cosine decay, on random crops and
flips.
"""

import tempfile
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.networks import cifar10 as networks
from prgf_tf.core.errors import InputError
from prgf_tf.data.cifar10 import read_batch

Cifar10Split = tuple[np.ndarray, np.ndarray]  # N×32×32×3 images from 0 to 255, and N labels

_IMAGE_SHAPE = (32, 32, 3)
_MAX_SHIFT = 4  # in pixels, by which a random crop moves the image
_MOMENTUM = 0.9
# Keras decays weights outside the momentum, so this equals the usual L2 penalty of 5e-4.
_WEIGHT_DECAY = 5e-3
_PREFETCHED_BATCHES = 2  # they are prepared while the model trains


def read_split(folder: Path, pattern: str) -> Cifar10Split:
    """Reads and joins the CIFAR-10 batch files in the folder whose names match the glob pattern."""
    files = sorted(folder.glob(pattern))
    if not files:
        raise InputError(
            f"--data_dir: {folder} has no {pattern}; unpack a download from "
            "www.cs.toronto.edu/~kriz/cifar.html and name its folder"
        )
    images, labels = zip(*map(read_batch, files), strict=True)
    return np.concatenate(images), np.concatenate(labels).astype(np.int32)


def train(
    name: str,
    training: Cifar10Split,
    test: Cifar10Split,
    path: Path,
    epochs: int,
    batch_size: int,
    learning_rate: float,
) -> dict[str, list[float]]:
    """Trains the network of this name, saves it at `path`, and returns Keras's history.

    A run that was stopped resumes from its last whole epoch.
    """
    model = networks.build(name)
    _, training_labels = training
    shuffled = tf.data.Dataset.from_tensor_slices(training).shuffle(len(training_labels))
    batches = _batched(shuffled.map(_augment), batch_size)

    schedule = keras.optimizers.schedules.CosineDecay(learning_rate, epochs * len(batches))
    optimizer = keras.optimizers.SGD(
        schedule, momentum=_MOMENTUM, nesterov=True, weight_decay=_WEIGHT_DECAY
    )
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(optimizer, loss, metrics=["accuracy"])

    path.parent.mkdir(parents=True, exist_ok=True)
    history = model.fit(
        batches,
        epochs=epochs,
        validation_data=_batched(tf.data.Dataset.from_tensor_slices(test), batch_size),
        callbacks=[keras.callbacks.BackupAndRestore(path.with_suffix(".backup"))],
        shuffle=False,  # the data set shuffles itself
        verbose=2,
    )
    _save_without_optimizer(model, path)
    return history.history


def _augment(image: tf.Tensor, label: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Shifts an image at random, with black padding, and flips it half of the time."""
    padded = tf.pad(image, [[_MAX_SHIFT, _MAX_SHIFT], [_MAX_SHIFT, _MAX_SHIFT], [0, 0]])
    cropped = tf.image.random_crop(padded, _IMAGE_SHAPE)
    return tf.image.random_flip_left_right(cropped), label


def _batched(examples: tf.data.Dataset, batch_size: int) -> tf.data.Dataset:
    """Batches the examples, and scales their images to [0, 1]."""

    def scale(images: tf.Tensor, labels: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return tf.cast(images, tf.float32) / 255, labels

    return examples.batch(batch_size).map(scale).prefetch(_PREFETCHED_BATCHES)


def _save_without_optimizer(model: keras.Model, path: Path) -> None:
    """Saves the network alone. The file appears at `path` only once it is complete."""
    uncompiled = keras.Model(model.input, model.output, name=model.name)
    with tempfile.TemporaryDirectory(prefix=".saving-", dir=path.parent) as scratch:
        unfinished = Path(scratch, path.name)
        uncompiled.save(unfinished)
        unfinished.replace(path)
