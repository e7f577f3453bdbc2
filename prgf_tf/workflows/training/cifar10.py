"""Trains a CIFAR-10 network with the usual recipe: SGD, cosine decay, crops and flips."""

import tempfile
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.networks import cifar10 as networks
from prgf_tf.core.errors import InputError
from prgf_tf.data.cifar10 import read_batch

Split = tuple[np.ndarray, np.ndarray]


def read_split(folder: Path, pattern: str) -> Split:
    files = sorted(folder.glob(pattern))
    if not files:
        raise InputError(
            f"--data_dir: {folder} has no {pattern}; unpack a download from "
            "www.cs.toronto.edu/~kriz/cifar.html and name its folder"
        )
    images, labels = zip(*map(read_batch, files), strict=True)
    return np.concatenate(images), np.concatenate(labels).astype(np.int32)


def _augment(image: tf.Tensor, label: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    padded = tf.pad(image, [[4, 4], [4, 4], [0, 0]])
    return tf.image.random_flip_left_right(tf.image.random_crop(padded, [32, 32, 3])), label


def _batches(data: tf.data.Dataset, size: int) -> tf.data.Dataset:
    return data.batch(size).map(lambda x, y: (tf.cast(x, tf.float32) / 255, y)).prefetch(2)


def train(
    name: str, training: Split, test: Split, path: Path, epochs: int, batch_size: int, rate: float
) -> dict[str, list[float]]:
    """Saves the model at `path`, and returns the history. A stopped run resumes by epoch."""
    model = networks.build(name)
    shuffled = tf.data.Dataset.from_tensor_slices(training).shuffle(len(training[1]))
    data = _batches(shuffled.map(_augment), batch_size)
    schedule = keras.optimizers.schedules.CosineDecay(rate, epochs * len(data))
    # Keras decays weights outside the momentum, so this equals the usual L2 penalty of 5e-4.
    optimizer = keras.optimizers.SGD(schedule, momentum=0.9, nesterov=True, weight_decay=5e-3)
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(optimizer, loss, metrics=["accuracy"])
    path.parent.mkdir(parents=True, exist_ok=True)
    history = model.fit(
        data,
        epochs=epochs,
        validation_data=_batches(tf.data.Dataset.from_tensor_slices(test), batch_size),
        callbacks=[keras.callbacks.BackupAndRestore(path.with_suffix(".backup"))],
        shuffle=False,
        verbose=2,
    )
    with tempfile.TemporaryDirectory(prefix=".saving-", dir=path.parent) as scratch:
        partial = Path(scratch, path.name)
        keras.Model(model.input, model.output, name=model.name).save(partial)  # no optimizer
        partial.replace(path)
    return history.history
