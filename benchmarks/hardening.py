"""Measures what `harden` achieves on Keras models, and how `perturb` compares with plain PGD.

Audits before and after the training give the robust accuracy. In ℓ∞, AutoAttack confirms the
audit's figure, and the trainer of the Adversarial Robustness Toolbox (ART) is timed beside ours.
"""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from benchmarks.torch_copy import torch_copy
from benchmarks.white_box import import_benchmark_library, robust_percent_by_autoattack
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.loading.load import load_model
from prgf_tf.core.clock import Clock
from prgf_tf.data.sources import find_images
from prgf_tf.engine.options import Inputs
from prgf_tf.results.audit.audit import Audit
from prgf_tf.workflows.api import audit
from prgf_tf.workflows.throughput import BenchmarkRow
from prgf_tf.workflows.training.keras_trainer import copy_keras_model
from prgf_tf.workflows.training.options import HardeningOptions
from prgf_tf.workflows.training.perturbing import perturb
from prgf_tf.workflows.training.plan import plan_hardening
from prgf_tf.workflows.training.train import HardenedModel, train

# The reference folder has only MNIST's test images, so they are split. The PyTorch case of
# `hardening_torch.py` shares the public ones of these numbers.
FIRST_TRAINING_IMAGE = 1000  # the images before it never train
AUDITED_IMAGES = 500
CONFIRMED_IMAGES = 200  # the first of the audited ones, since AutoAttack is slow
MNIST_EPSILON = 0.3  # the usual one in ℓ∞
PLAIN_EPOCHS = 3  # of ordinary training, which give the model that is then hardened
BATCH_SIZE = 64
PGD_PATH_LENGTH = 2.5  # all steps of PGD together, in units of ε, as in Madry et al. 2018

_ART_EPOCHS = 2  # only this many are timed, and the time is scaled to our number of epochs
_TWO_THREATS = {"spatial_black": 30, "patch": 5}  # in degrees, and in pixels a side

_BATCH_NORM_EPSILON = 2 / 255
_BATCH_NORM_TEST_IMAGES = 200  # these are kept out of the training, for the audits

_PERTURBED_IMAGES = 4 * BATCH_SIZE
_PERTURB_STEPS = (5, 10)
# These are robust models, with their data and ε, since any attack leaves nothing of the others.
_PERTURBED_MODELS = (
    ("mnist/small_pgd", "mnist.npz", MNIST_EPSILON),
    ("cifar10/robust_a", "cifar10", 8 / 255),
)


class LabelledImages(NamedTuple):
    """Holds images of the shape [images, H, W, C], and the class of each."""

    images: np.ndarray
    labels: np.ndarray

    def part(self, start: int | None = None, stop: int | None = None) -> "LabelledImages":
        """Returns the slice `[start:stop]` of both."""
        return LabelledImages(self.images[start:stop], self.labels[start:stop])


def read_mnist(reference: Path) -> LabelledImages:
    """Returns MNIST's test images, with values from 0 to 255."""
    with np.load(reference / "data" / "mnist.npz") as data:
        return LabelledImages(data["images"].reshape(-1, 28, 28, 1), data["labels"].astype(int))


class _MnistExperiment:
    """Holds a small network after ordinary training, with its training images and test images."""

    def __init__(self, reference: Path, number_images: int | None) -> None:
        mnist = read_mnist(reference)
        self.training = mnist.part(start=FIRST_TRAINING_IMAGE).part(stop=number_images)
        self.test = mnist.part(stop=AUDITED_IMAGES).part(stop=number_images)
        self.model = _train_small_network(self.training)

    def harden(self, epsilons: dict[str, Any]) -> tuple[HardenedModel, float]:
        """Returns a copy that is hardened against each threat, and the seconds that this took.

        The time includes the checks and all validation.
        """
        started = time.perf_counter()
        inputs = Inputs(self.model, self.training.images, self.training.labels)
        plan = plan_hardening(inputs, HardeningOptions(epsilon=epsilons))
        hardened = train(plan, Clock(), verbose=0)
        return hardened, time.perf_counter() - started


def _train_small_network(training: LabelledImages) -> keras.Model:
    keras.utils.set_random_seed(0)
    # A layer takes its seed when it is made, so the order of these two lists decides the weights.
    head = [keras.layers.Flatten(), keras.layers.Dense(100, "relu"), keras.layers.Dense(10)]
    convolutions = [
        keras.layers.Conv2D(filters, kernel_size=4, strides=2, activation="relu")
        for filters in (16, 32)
    ]
    model = keras.Sequential([keras.Input(training.images.shape[1:]), *convolutions, *head])
    model.compile("adam", keras.losses.SparseCategoricalCrossentropy(from_logits=True))
    model.fit(training.images / 255, training.labels, BATCH_SIZE, epochs=PLAIN_EPOCHS, verbose=0)
    return model


# The cases of `harden`


def harden_against_linf(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Hardens a small MNIST network in ℓ∞, checks it by AutoAttack, and times ART's trainer too.

    The row starts with the columns of `_before_and_after_columns`, and ends with those of
    `training_time_columns`. These lie between them.

    Columns:
        ours on 200: The hardened model's robust accuracy on the first images, by our audit.
        AutoAttack's: The same by AutoAttack. Both are in percent.
    """
    import_benchmark_library("pyautoattack")  # If one is missing, the case fails before training.
    import_benchmark_library("art")
    mnist = _MnistExperiment(reference, number_images)
    hardened, seconds = mnist.harden({"linf": MNIST_EPSILON})
    art_seconds_per_epoch = _time_art_epoch(mnist, hardened.summary)
    before = _white_box_audit(mnist.model, mnist.test, "linf", MNIST_EPSILON)
    after = _white_box_audit(hardened.model, mnist.test, "linf", MNIST_EPSILON)

    images, labels = mnist.test.part(stop=CONFIRMED_IMAGES)
    by_autoattack = robust_percent_by_autoattack(
        torch_copy(load_model(hardened.model)), images / np.float32(255), labels, MNIST_EPSILON
    )
    epochs = hardened.summary["settings"]["epochs"]
    yield {
        **_before_and_after_columns(before, after),
        f"ours on {len(images)}": robust_percent_of_confirmed_images(after),
        "AutoAttack's": by_autoattack,
        **training_time_columns(epochs, seconds, art_seconds_per_epoch),
    }


def _time_art_epoch(mnist: _MnistExperiment, our_summary: dict[str, Any]) -> float:
    """Returns the seconds of an epoch of ART's trainer, with as many images and steps as ours."""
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
    steps = our_summary["settings"]["steps"]
    trainer = AdversarialTrainerMadryPGD(
        classifier,
        nb_epochs=_ART_EPOCHS,
        batch_size=BATCH_SIZE,
        eps=MNIST_EPSILON,
        eps_step=PGD_PATH_LENGTH * MNIST_EPSILON / steps,
        max_iter=steps,
    )
    images, labels = mnist.training.part(stop=our_summary["training_images"])
    started = time.perf_counter()
    trainer.fit(images / np.float32(255), np.eye(10, dtype=np.float32)[labels])
    return (time.perf_counter() - started) / _ART_EPOCHS


def harden_against_two_threats(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Hardens a small MNIST network against spatial changes and patches in one training.

    There is a row for each threat, with the columns of `_before_and_after_columns` and one more.

    Columns:
        s: The time of the training.
    """
    mnist = _MnistExperiment(reference, number_images)
    hardened, seconds = mnist.harden(_TWO_THREATS)
    for threat, epsilon in _TWO_THREATS.items():
        before = _white_box_audit(mnist.model, mnist.test, threat, epsilon)
        after = _white_box_audit(hardened.model, mnist.test, threat, epsilon)
        yield _before_and_after_columns(before, after) | {"s": seconds}


def harden_with_batch_norm(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Hardens ResNet-20, which has batch normalisation, in ℓ∞ on few CIFAR-10 images.

    The row has the columns of `_before_and_after_columns`, and two more.

    Columns:
        trained on: The number of images that were left for the training.
        s: The time of the training, with the checks and all validation.
    """
    model = load_model(reference / "models" / "cifar10" / "resnet20.keras")
    images = find_images(reference / "data" / "cifar10_jpeg")
    inputs = Inputs(model, images, number_images=number_images)
    options = HardeningOptions(
        epsilon={"linf": _BATCH_NORM_EPSILON}, audit_images=_BATCH_NORM_TEST_IMAGES
    )
    started = time.perf_counter()
    plan = plan_hardening(inputs, options)
    hardened = train(plan, Clock(), verbose=0)
    seconds = time.perf_counter() - started

    entries = plan.split.test.entries
    test = LabelledImages(
        np.array([entry.read() for entry in entries]), np.array([entry.label for entry in entries])
    )
    before = _white_box_audit(model, test, "linf", _BATCH_NORM_EPSILON)
    after = _white_box_audit(hardened.model, test, "linf", _BATCH_NORM_EPSILON)
    yield {
        **_before_and_after_columns(before, after),
        "trained on": hardened.summary["training_images"],
        "s": seconds,
    }


def _white_box_audit(model: Any, test: LabelledImages, threat: str, epsilon: float) -> Audit:
    return audit(model, *test, threat=threat, epsilons=[epsilon], black_box=False, progress=False)


def _before_and_after_columns(before: Audit, after: Audit) -> BenchmarkRow:
    """Returns the figures of the audits of the given model and of the hardened one.

    Columns:
        threat, images: What both audits are of.
        clean % before, robust % before: The accuracies of the given model.
        clean % after, robust % after: The accuracies of the hardened model.
        reliable: Whether both audits trust their figures.
    """
    row = {"threat": after.summary["settings"]["norm"], "images": after.summary["images"]}
    for when, summary in (("before", before.summary), ("after", after.summary)):
        row[f"clean % {when}"] = 100 * (summary["clean_accuracy"] or 0)
        row[f"robust % {when}"] = 100 * summary["curve"][-1]["robust_accuracy"]
    row["reliable"] = before.summary["reliable"] and after.summary["reliable"]
    return row


def robust_percent_of_confirmed_images(mnist_audit: Audit) -> float:
    """Returns an audit's robust accuracy on those images that AutoAttack gets too."""
    results = mnist_audit.results[:CONFIRMED_IMAGES]
    return 100 * float(np.mean([result.robustness_at(MNIST_EPSILON) for result in results]))


def training_time_columns(
    epochs: int, seconds: float, art_seconds_per_epoch: float
) -> BenchmarkRow:
    """Returns the comparison of our training's time with that of ART's trainer.

    Columns:
        epochs: The number of epochs that `harden` has chosen.
        our s: The whole time of `harden`, with its checks and validation.
        ART's s an epoch: The time of ART's trainer for an epoch with as many gradients.
        its s / ours: The time that ART would take for as many epochs, over ours.
    """
    return {
        "epochs": epochs,
        "our s": seconds,
        "ART's s an epoch": art_seconds_per_epoch,
        "its s / ours": epochs * art_seconds_per_epoch / seconds,
    }


# The case of `perturb`


def compare_perturb_with_pgd(reference: Path, rounds: int) -> Iterator[BenchmarkRow]:
    """Compares `perturb` with plain PGD of as many steps in ℓ∞, on two robust models.

    Columns:
        model, steps: What was attacked, and with how many gradients an image.
        our s / plain: The median time of `perturb` over that of PGD.
        our % left, plain % left: The accuracy on each side's examples. Lower is stronger.
        our loss, plain loss: The mean cross-entropy on them. Higher is stronger.
    """
    for name, data, epsilon in _PERTURBED_MODELS:
        model_file = reference / "models" / f"{name}.keras"
        inputs = Inputs(model_file, reference / "data" / data, number_images=_PERTURBED_IMAGES)
        plan = plan_hardening(inputs, HardeningOptions(epsilon={"linf": epsilon}))
        samples = list(plan.setup.samples())[:_PERTURBED_IMAGES]
        images = tf.constant([sample.pixels for sample in samples])
        labels = tf.constant([sample.label for sample in samples])
        model = plan.target.keras_model
        for steps in _PERTURB_STEPS:
            attacks = {
                "our": tf.function(partial(perturb, model, epsilon=epsilon, steps=steps)),
                "plain": tf.function(partial(_plain_pgd, model, epsilon=epsilon, steps=steps)),
            }
            seconds, examples = _time_in_turns(attacks, images, labels, rounds)
            row = {
                "model": name,
                "steps": steps,
                "our s / plain": seconds["our"] / seconds["plain"],
            }
            for side in attacks:
                logits = model(examples[side])
                losses = tf.nn.sparse_softmax_cross_entropy_with_logits(labels, logits)
                row[f"{side} % left"] = 100 * float(np.mean(np.argmax(logits, axis=1) == labels))
                row[f"{side} loss"] = float(np.mean(losses))
            yield row


def _time_in_turns(
    attacks: dict[str, Callable[..., tf.Tensor]], images: tf.Tensor, labels: tf.Tensor, rounds: int
) -> tuple[dict[str, float], dict[str, tf.Tensor]]:
    """Returns each attack's median seconds for all images, and its examples of the last round."""
    timings: dict[str, list[float]] = {side: [] for side in attacks}
    examples = {}
    batches = [slice(start, start + BATCH_SIZE) for start in range(0, len(images), BATCH_SIZE)]
    for _ in range(1 + rounds):
        for side, attack in attacks.items():
            started = time.perf_counter()
            parts = [attack(images[batch], labels[batch]) for batch in batches]
            timings[side].append(time.perf_counter() - started)
            examples[side] = tf.concat(parts, axis=0)
    # The first round has traced the graphs, so it does not count.
    medians = {side: statistics.median(seconds[1:]) for side, seconds in timings.items()}
    return medians, examples


def _plain_pgd(model: Any, images: Any, labels: Any, epsilon: float, steps: int) -> tf.Tensor:
    """Runs PGD in ℓ∞ as Madry et al. state it, and as one would write it by hand."""
    step_size = PGD_PATH_LENGTH * epsilon / steps
    noise = tf.random.uniform(tf.shape(images), -epsilon, epsilon)
    points = tf.clip_by_value(images + noise, 0, 1)
    for _ in range(steps):
        with tf.GradientTape() as tape:
            tape.watch(points)
            loss = tf.nn.sparse_softmax_cross_entropy_with_logits(labels, model(points))
        points += step_size * tf.sign(tape.gradient(loss, points))
        points = tf.clip_by_value(points, images - epsilon, images + epsilon)
        points = tf.clip_by_value(points, 0, 1)
    return points
