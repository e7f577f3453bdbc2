"""The models and images that are timed."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.loading.load import load_model
from prgf_tf.data.arrays import dataset_from_arrays
from prgf_tf.data.dataset import Dataset
from prgf_tf.data.labelling import label_images
from prgf_tf.data.sources import find_images
from prgf_tf.engine.inputs import classes_of
from prgf_tf.engine.job import Job, plan_job
from prgf_tf.engine.options import Inputs
from prgf_tf.engine.settings import Settings

_CIFAR_PAIRS = {"close": ("resnet56", "resnet20"), "robust": ("robust_a", "resnet20")}
_INCEPTION_IMAGES = 4
INCEPTION_QUERIES = 110


@dataclass(frozen=True)
class Pair:
    target: Classifier
    surrogate: Classifier
    dataset: Dataset


def cifar_models(pair: str, reference: Path) -> tuple[str, str]:
    folder, (target, surrogate) = reference / "models" / "cifar10", _CIFAR_PAIRS[pair]
    return str(folder / f"{target}.keras"), str(folder / f"{surrogate}.keras")


def load_pair(name: str, reference: Path, number_images: int | None) -> Pair:
    if name == "inception":
        return _random_inception(number_images or _INCEPTION_IMAGES)
    if name in _CIFAR_PAIRS:
        models, folder, count = cifar_models(name, reference), reference / "data" / "cifar10", 100
    else:
        models = "efficientnet-lite0", "efficientnet-lite2"
        folder, count = reference / "data" / "imagenet", 50
    target, surrogate = map(load_model, models)
    images = find_images(folder)
    labelled = label_images(images, folder, None, number_images or count, classes_of(target))
    return Pair(target, surrogate, labelled)


def _random_inception(count: int) -> Pair:
    """One class always wins, so that every attack spends its whole budget."""
    import keras

    def build() -> Classifier:
        model = keras.applications.InceptionV3(weights=None, classifier_activation=None)
        head = model.layers[-1]
        head.kernel.assign(head.kernel * 100)  # or no probe would change a float32 logit
        head.bias.assign(np.eye(1000)[0] * 1000)
        return load_model(model)

    keras.utils.set_random_seed(0)
    images = np.random.default_rng(0).integers(256, size=(count, 299, 299, 3), dtype=np.uint8)
    return Pair(build(), build(), dataset_from_arrays(images))


def job_for(
    target: Classifier,
    surrogates: list[Classifier],
    dataset: Dataset,
    settings: Settings,
    checks: bool = True,
) -> Job:
    """Returns the job for models and labelled images that are at hand."""
    inputs = Inputs(target, dataset, surrogates=surrogates, checks=checks, is_labelled=True)
    return plan_job(inputs, settings)
