"""Loads the pairs of a target and a surrogate that several cases attack, and makes jobs for them.

These are the pairs, by name:

- `close`: ResNet-56 with the similar ResNet-20, on CIFAR-10.
- `robust`: an adversarially trained ResNet-20 with an ordinary one, on CIFAR-10.
- `imagenet`: EfficientNet-Lite0 with EfficientNet-Lite2, on ImageNet.
- `inception`: two Inception-v3 with random weights, on random images. It needs no files.
"""

from dataclasses import dataclass
from pathlib import Path

import keras
import numpy as np

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.loading.load import load_model
from prgf_tf.data.arrays import dataset_from_arrays
from prgf_tf.data.dataset import Dataset
from prgf_tf.data.labelling import label_images
from prgf_tf.data.sources import find_images
from prgf_tf.engine.inputs import choose_surrogates, classes_of
from prgf_tf.engine.job import Job, plan_job
from prgf_tf.engine.options import Inputs
from prgf_tf.engine.settings import Settings
from prgf_tf.engine.setup import Setup

_CIFAR_PAIRS = {"close": ("resnet56", "resnet20"), "robust": ("robust_a", "resnet20")}
_IMAGENET_PAIR = ("efficientnet-lite0", "efficientnet-lite2")

# These are the usual numbers of images. The costlier a pair's models are, the fewer it has.
_CIFAR_IMAGES = 100
_IMAGENET_IMAGES = 50
_INCEPTION_IMAGES = 4

_INCEPTION_SHAPE = (299, 299, 3)
_INCEPTION_CLASSES = 1000
_KERNEL_GAIN = 100  # on the random last layer, or else no probe would change a float32 logit
_WINNING_BIAS = 1000  # of the first class, which no attack can overcome


@dataclass(frozen=True)
class Pair:
    """Holds a target, a surrogate for it, and the images to attack."""

    target: Classifier
    surrogate: Classifier
    dataset: Dataset


def load_pair(name: str, reference: Path, number_images: int | None) -> Pair:
    """Loads the pair of this name, with the first of its images."""
    if name == "inception":
        return _random_inception_pair(number_images or _INCEPTION_IMAGES)
    if name in _CIFAR_PAIRS:
        models = cifar_model_files(name, reference)
        folder = reference / "data" / "cifar10"
        count = number_images or _CIFAR_IMAGES
    else:
        models = _IMAGENET_PAIR
        folder = reference / "data" / "imagenet"
        count = number_images or _IMAGENET_IMAGES
    target, surrogate = map(load_model, models)
    dataset = label_images(
        find_images(folder), folder, labels=None, count=count, classes=classes_of(target)
    )
    return Pair(target, surrogate, dataset)


def cifar_model_files(name: str, reference: Path) -> tuple[str, str]:
    """Returns the paths of the target and the surrogate of a CIFAR-10 pair."""
    folder = reference / "models" / "cifar10"
    target, surrogate = _CIFAR_PAIRS[name]
    return str(folder / f"{target}.keras"), str(folder / f"{surrogate}.keras")


def _random_inception_pair(count: int) -> Pair:
    keras.utils.set_random_seed(0)
    images = np.random.default_rng(0).integers(256, size=(count, *_INCEPTION_SHAPE), dtype=np.uint8)
    return Pair(_random_inception(), _random_inception(), dataset_from_arrays(images))


def _random_inception() -> Classifier:
    """Returns a model in which one class always wins, so that an attack spends its whole budget."""
    model = keras.applications.InceptionV3(weights=None, classifier_activation=None)
    head = model.layers[-1]
    head.kernel.assign(head.kernel * _KERNEL_GAIN)
    head.bias.assign(np.eye(_INCEPTION_CLASSES)[0] * _WINNING_BIAS)
    return load_model(model)


def job_for(
    target: Classifier,
    surrogates: list[Classifier],
    dataset: Dataset,
    settings: Settings,
    checks: bool = True,
) -> Job:
    """Returns the job for models that are already loaded and images that are already labelled."""
    inputs = Inputs(target, dataset, surrogates=surrogates, checks=checks, is_labelled=True)
    return plan_job(inputs, settings)


def job_on_pair(pair: Pair, settings: Settings) -> Job:
    """Returns a job without the checks. It has the pair's surrogate if the method uses one."""
    surrogates = choose_surrogates(pair.target, [pair.surrogate], settings)
    return job_for(pair.target, surrogates, pair.dataset, settings, checks=False)


def setup_of(job: Job) -> Setup:
    """Returns a job's models and images without its plan, so that other plans can use them."""
    return Setup(**{name: value for name, value in vars(job).items() if name != "plan"})
