"""The methods' strength on trained CIFAR-10 models. The full figures are in the docs."""

import keras
import numpy as np
import pytest

from benchmarks.defences import with_misleading_scores
from prgf_tf import evaluate, load_model
from prgf_tf.results.statistics import cost
from tests.helpers import CIFAR_IMAGES, CIFAR_MODELS, needs_shared

pytestmark = [needs_shared, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.fixture(scope="module")
def measure():
    target = load_model(CIFAR_MODELS / "resnet20.keras")

    def run(method, surrogates=(), count=12, **options):
        results = evaluate(
            target,
            CIFAR_IMAGES,
            number_images=count,
            surrogates=surrogates,
            method=method,
            max_queries=1000,
            **options,
        ).results
        return np.mean([cost(result, 1000) for result in results if result.attacked])

    return run


@pytest.fixture(scope="module")
def close():
    return load_model(CIFAR_MODELS / "resnet32.keras")


@pytest.fixture(scope="module")
def rgf_cost(measure):
    return measure("rgf")


def test_each_prior_pays(measure, close, rgf_cost):
    prgf_ga = measure("prgf_ga", close)
    assert measure("prgf_plus", close) < prgf_ga / 10
    assert measure("gfcs", close) < prgf_ga < rgf_cost / 1.5


@pytest.mark.parametrize("method", ["nes", "spsa", "bandits", "nattack", "square"])
def test_baselines_are_about_as_strong_as_rgf(measure, rgf_cost, method):
    assert measure(method) < 1.6 * rgf_cost


def test_prgf_plus_beats_rgf_with_a_useless_surrogate(measure, rgf_cost):
    keras.utils.set_random_seed(0)
    untrained = keras.models.clone_model(keras.saving.load_model(CIFAR_MODELS / "resnet20.keras"))
    assert measure("prgf_plus", untrained) < rgf_cost


@pytest.mark.parametrize("options", [{"norm": "linf"}, {"target_class": 2}, {"quantize": True}])
def test_prgf_plus_needs_few_queries_in_every_setting(measure, close, options):
    assert measure("prgf_plus", close, **options) < 10


def fooled(model, count, **options):
    options = {"norm": "linf", "max_queries": 300, "checks": False, **options}
    return evaluate(model, CIFAR_IMAGES, number_images=count, **options).summary["successes"]


def test_prgf_plus_beats_square_on_a_robust_model():
    robust = load_model(CIFAR_MODELS / "robust_a.keras")
    assert fooled(robust, 24, method="prgf_plus") > fooled(robust, 24, method="square")


def test_prgf_plus_sees_through_misleading_scores():
    plain = load_model(CIFAR_MODELS / "resnet20.keras")
    defended = load_model(lambda batch: with_misleading_scores(plain.logits(batch)), image_size=32)
    assert fooled(defended, 12, method="square") <= 5
    assert fooled(defended, 12, method="prgf_plus") >= 9
