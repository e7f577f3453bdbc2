import keras
import numpy as np
import pytest
import tensorflow as tf

from prgf_tf import load_model
from prgf_tf.classifiers.networks import cifar10
from tests.helpers import random_images

# The usual counts of trainable parameters for these CIFAR-10 architectures.
PARAMETERS = {
    "resnet-50": 23_520_842,
    "densenet-121": 6_956_298,
    "senet-18": 11_260_354,
    "wrn-34-10": 46_160_474,
}


@pytest.mark.parametrize("name", PARAMETERS)
def test_each_network_has_its_size_and_learns(name):
    keras.utils.set_random_seed(0)
    model = cifar10.build(name)
    assert sum(np.prod(weight.shape) for weight in model.trainable_weights) == PARAMETERS[name]
    images, labels, losses = (random_images(2, shape=(32, 32, 3)) / 255).astype("f"), [3, 7], []
    for _ in range(3):
        with tf.GradientTape() as tape:
            logits = model(images, training=True)
            loss = tf.reduce_mean(tf.nn.sparse_softmax_cross_entropy_with_logits(labels, logits))
        gradients, _ = tf.clip_by_global_norm(tape.gradient(loss, model.trainable_weights), 0.02)
        for weight, gradient in zip(model.trainable_weights, gradients, strict=True):
            weight.assign_sub(gradient)
        losses.append(float(loss))
    assert losses[2] < 0.95 * losses[0]


def test_the_tables_pick_up_what_training_writes(prgf, tmp_path, monkeypatch):
    monkeypatch.setattr(cifar10, "_BACKBONES", dict.fromkeys(PARAMETERS, lambda x: x))
    data = tmp_path / "cifar-10-batches-bin"
    data.mkdir()
    records = np.array([[label, *[200 * label] * 3072] for label in [0, 1] * 16], np.uint8)
    for name in ("data_batch_1.bin", "test_batch.bin"):
        (data / name).write_bytes(records.tobytes())
    for name in ("senet-18", "wrn-34-10"):
        flags = f"--network={name}", f"--data_dir={data}", "--epochs=3", "--batch_size=4"
        assert prgf("train_cifar10", *flags).status == 0
    images = records[:2, 1:].reshape(2, 32, 32, 3) / 255
    assert load_model("cifar10_models/senet-18.keras").logits(images).argmax(1).tolist() == [0, 1]
    flags = (
        "--table=3",
        "--targets=senet-18",
        "--rows=prgf_ga",
        "--number_images=2",
        "--max_queries=20",
    )
    assert "weights trained anew" in prgf("reproduce", *flags).out
