"""`harden` beside ART's trainer and checked by AutoAttack, and `perturb` beside plain PGD."""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from benchmarks.white_box import required, robust_by_autoattack
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.loading.load import load_model
from prgf_tf.core.clock import Clock
from prgf_tf.data.sources import find_images
from prgf_tf.engine.options import Inputs
from prgf_tf.results.audit.audit import Audit
from prgf_tf.workflows.api import audit
from prgf_tf.workflows.training.keras_trainer import copy_keras_model
from prgf_tf.workflows.training.options import HardeningOptions
from prgf_tf.workflows.training.perturbing import perturb
from prgf_tf.workflows.training.plan import plan_hardening
from prgf_tf.workflows.training.train import HardenedModel, train

Record = dict[str, Any]
_FIRST_TRAINED, _AUDITED, _CONFIRMED = 1000, 500, 200
_LINF, _ART_EPOCHS, _HELD_OUT = 0.3, 2, 200
_BATCH, _BATCHES = 64, 4


class _Mnist:
    """A small network, trained for 3 epochs on the test images from 1,000 on."""

    def __init__(self, reference: Path, most: int | None) -> None:
        with np.load(reference / "data" / "mnist.npz") as data:
            images, labels = data["images"].reshape(-1, 28, 28, 1), data["labels"].astype(int)
        self.training = images[_FIRST_TRAINED:][:most], labels[_FIRST_TRAINED:][:most]
        self.test = images[:_AUDITED][:most], labels[:_AUDITED][:most]
        keras.utils.set_random_seed(0)
        convolution = partial(keras.layers.Conv2D, kernel_size=4, strides=2, activation="relu")
        head = keras.layers.Flatten(), keras.layers.Dense(100, "relu"), keras.layers.Dense(10)
        layers = keras.Input(images.shape[1:]), convolution(16), convolution(32), *head
        self.model = keras.Sequential(list(layers))
        self.model.compile("adam", keras.losses.SparseCategoricalCrossentropy(from_logits=True))
        self.model.fit(self.training[0] / 255, self.training[1], _BATCH, epochs=3, verbose=0)

    def hardened(self, **epsilons: float) -> tuple[HardenedModel, float]:
        """Also the seconds that it took, with the checks and all validation."""
        started, options = time.perf_counter(), HardeningOptions(epsilon=epsilons)
        plan = plan_hardening(Inputs(self.model, *self.training), options)
        return train(plan, Clock(), verbose=0), time.perf_counter() - started


def _audited(model: Any, data: tuple[Any, ...], threat: str, epsilon: float) -> Audit:
    return audit(model, *data, threat=threat, epsilons=[epsilon], black_box=False, progress=False)


def _row(before: Audit, after: Audit) -> Record:
    row = {"threat": after.summary["settings"]["norm"], "images": after.summary["images"]}
    for side, summary in (("before", before.summary), ("after", after.summary)):
        row[f"clean % {side}"] = 100 * (summary["clean_accuracy"] or 0)
        row[f"robust % {side}"] = 100 * summary["curve"][-1]["robust_accuracy"]
    return row | {"reliable": before.summary["reliable"] and after.summary["reliable"]}


def against_linf(reference: Path, most: int | None, device: DeviceOptions) -> Iterator[Record]:
    for library in ("pyautoattack", "art"):
        required(library)
    mnist = _Mnist(reference, most)
    hardened, seconds = mnist.hardened(linf=_LINF)
    timing = _beside_art(mnist, hardened.summary, seconds)
    before, after = (_audited(m, mnist.test, "linf", _LINF) for m in (mnist.model, hardened.model))
    images, labels = (each[:_CONFIRMED] for each in mnist.test)
    ours = np.mean([result.robustness_at(_LINF) for result in after.results[:_CONFIRMED]])
    theirs = robust_by_autoattack(
        load_model(hardened.model), images / np.float32(255), labels, _LINF
    )
    confirmation = {f"ours on {len(images)}": 100 * float(ours), "AutoAttack's": theirs}
    yield _row(before, after) | confirmation | timing


def _beside_art(mnist: _Mnist, summary: Record, seconds: float) -> Record:
    """Two epochs of ART's are timed, and scaled to as many steps of as many gradients as ours."""
    from art.defences.trainer import AdversarialTrainerMadryPGD
    from art.estimators.classification import TensorFlowV2Classifier

    classifier = TensorFlowV2Classifier(
        copy_keras_model(mnist.model),
        nb_classes=10,
        input_shape=mnist.model.input_shape[1:],
        loss_object=keras.losses.CategoricalCrossentropy(from_logits=True),
        optimizer=keras.optimizers.Adam(),
        clip_values=(0, 1),
    )
    steps, count = summary["settings"]["steps"], summary["training_images"]
    trainer = AdversarialTrainerMadryPGD(
        classifier, _ART_EPOCHS, _BATCH, _LINF, eps_step=2.5 * _LINF / steps, max_iter=steps
    )
    images, labels = (each[:count] for each in mnist.training)
    started = time.perf_counter()
    trainer.fit(images / np.float32(255), np.eye(10, dtype=np.float32)[labels])
    an_epoch = (time.perf_counter() - started) / _ART_EPOCHS
    epochs = summary["settings"]["epochs"]
    return {
        "epochs": epochs,
        "our s": seconds,
        "ART's s an epoch": an_epoch,
        "its s / ours": epochs * an_epoch / seconds,
    }


def against_two_threats(
    reference: Path, most: int | None, device: DeviceOptions
) -> Iterator[Record]:
    mnist, epsilons = _Mnist(reference, most), {"spatial_black": 30, "patch": 5}
    hardened, seconds = mnist.hardened(**epsilons)
    for threat in epsilons.items():
        audits = (_audited(model, mnist.test, *threat) for model in (mnist.model, hardened.model))
        yield _row(*audits) | {"s": seconds}


def with_batch_norm(reference: Path, most: int | None, device: DeviceOptions) -> Iterator[Record]:
    model = load_model(reference / "models" / "cifar10" / "resnet20.keras")
    inputs = Inputs(model, find_images(reference / "data" / "cifar10_jpeg"), number_images=most)
    started, epsilon = time.perf_counter(), 2 / 255
    plan = plan_hardening(
        inputs, HardeningOptions(epsilon={"linf": epsilon}, audit_images=_HELD_OUT)
    )
    hardened, seconds = train(plan, Clock(), verbose=0), time.perf_counter() - started
    test = plan.split.test.entries
    data = np.array([entry.read() for entry in test]), [entry.label for entry in test]
    audits = (_audited(each, data, "linf", epsilon) for each in (model, hardened.model))
    yield _row(*audits) | {"trained on": hardened.summary["training_images"], "s": seconds}


def beside_plain_pgd(reference: Path, rounds: int) -> Iterator[Record]:
    """On robust models, since any attack leaves nothing of the others."""
    for name, data, epsilon in (
        ("mnist/small_pgd", "mnist.npz", _LINF),
        ("cifar10/robust_a", "cifar10", 8 / 255),
    ):
        inputs = Inputs(
            reference / "models" / f"{name}.keras", reference / "data" / data, number_images=256
        )
        plan = plan_hardening(inputs, HardeningOptions(epsilon={"linf": epsilon}))
        samples = list(plan.setup.samples())[: _BATCH * _BATCHES]
        images, labels = (
            tf.constant([getattr(s, k) for s in samples]) for k in ("pixels", "label")
        )
        model = plan.target.keras_model
        for steps in (5, 10):
            sides = (partial(f, model, epsilon=epsilon, steps=steps) for f in (perturb, _plain_pgd))
            ours, plain = _timed([tf.function(side) for side in sides], images, labels, rounds)
            row: Record = {"model": name, "steps": steps, "our s / plain": ours[0] / plain[0]}
            for side, (_, found) in (("our", ours), ("plain", plain)):
                logits = model(found)
                losses = tf.nn.sparse_softmax_cross_entropy_with_logits(labels, logits)
                row[f"{side} % left"] = 100 * float(np.mean(np.argmax(logits, 1) == labels))
                row[f"{side} loss"] = float(np.mean(losses))
            yield row


def _timed(
    sides: list[Callable[..., tf.Tensor]], images: tf.Tensor, labels: tf.Tensor, rounds: int
) -> list[tuple[float, tf.Tensor]]:
    """In turns, after a round that traces: the median seconds, and the attacked images."""
    seconds: list[list[float]] = [[] for _ in sides]
    found = [images] * len(sides)
    for _ in range(rounds + 1):
        for index, side in enumerate(sides):
            started, starts = time.perf_counter(), range(0, len(images), _BATCH)
            parts = [side(images[i : i + _BATCH], labels[i : i + _BATCH]) for i in starts]
            seconds[index].append(time.perf_counter() - started)
            found[index] = tf.concat(parts, 0)
    return [(statistics.median(s[1:]), f) for s, f in zip(seconds, found, strict=True)]


def _plain_pgd(model: Any, images: Any, labels: Any, epsilon: float, steps: int) -> tf.Tensor:
    """As Madry et al. state it, and as one would write it by hand."""
    points = tf.clip_by_value(images + tf.random.uniform(tf.shape(images), -epsilon, epsilon), 0, 1)
    for _ in range(steps):
        with tf.GradientTape() as tape:
            tape.watch(points)
            loss = tf.nn.sparse_softmax_cross_entropy_with_logits(labels, model(points))
        points += 2.5 * epsilon / steps * tf.sign(tape.gradient(loss, points))
        points = tf.clip_by_value(
            tf.clip_by_value(points, images - epsilon, images + epsilon), 0, 1
        )
    return points
