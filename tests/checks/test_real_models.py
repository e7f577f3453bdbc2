"""Trained models: no false alarm where they are wired rightly, and the true cause where not."""

import functools

import keras
import numpy as np
import pytest
import tensorflow as tf

from benchmarks.pairs import job_for
from prgf_tf import Settings, attack, load_model
from prgf_tf.data.arrays import dataset_from_arrays
from tests.helpers import CIFAR_MODELS, SHARED, checked, failed, needs_shared, reference_images

pytestmark = [needs_shared, pytest.mark.filterwarnings("ignore::UserWarning")]
IMAGENET_MODELS = SHARED / "models" / "imagenet"
BYTES = {"input_range": (0, 255)}
HEALTHY = {
    **{f"cifar10/resnet{depth}.keras": {} for depth in (20, 32, 44, 56)},
    **{f"cifar10/robust_{name}.keras": {} for name in "ab"},
    "cifar10/resnet8.h5": BYTES,
    "cifar10/lenet.h5": BYTES | {"mean": (125.307, 122.95, 113.865), "std": (62.99, 62.09, 66.7)},
    "imagenet/googlenet.keras": {},
    "imagenet/mobilenet_v2.keras": {},
    "imagenet/mobilenet_v2_uint8.tflite": {},
    "imagenet/hub_mobilenet_v1.onnx": {},
    "imagenet/hub_mobilenet_v1": {"image_size": 128},
}


@functools.cache
def healthy(name):
    return load_model(SHARED / "models" / name, **HEALTHY[name])


def plan_and_alarms(model, images, labels):
    job = job_for(model, [], dataset_from_arrays(images, labels), Settings(method="rgf"))
    return job.plan, [str(finding) for finding in job.findings if finding.undermines]


@pytest.mark.parametrize("name", HEALTHY)
def test_healthy_models_stay_reliable_and_keep_the_papers_sigma(name):
    images, labels = reference_images(name.partition("/")[0])
    for given in (labels, None):
        plan, alarms = plan_and_alarms(healthy(name), images, given)
        assert alarms == []
        assert plan.traits.probe is None or "uint8" in name


@pytest.mark.parametrize("name", ["cifar10/resnet8.h5", "cifar10/robust_a.keras"])
def test_few_images_or_one_class_raise_no_alarm(name):
    images, labels = reference_images("cifar10", 100)
    for chosen in ([0], [1, 2], [5, 6, 7, 8], np.flatnonzero(labels == 6)):
        for given in (labels[chosen], None):
            assert plan_and_alarms(healthy(name), np.array(images)[chosen], given)[1] == []


def test_the_quantised_model_stays_reliable():
    interpreter = tf.lite.Interpreter(str(IMAGENET_MODELS / "mobilenet_v2_uint8.tflite"))
    interpreter.allocate_tensors()
    (taken,), (given,) = interpreter.get_input_details(), interpreter.get_output_details()

    def score(image):
        interpreter.set_tensor(taken["index"], np.rint(image.clip(0, 1) * 255).astype("u1")[None])
        interpreter.invoke()
        return interpreter.get_tensor(given["index"])[0] / 256

    model = load_model(
        lambda x: np.array([*map(score, x)]), image_size=224, outputs="probabilities"
    )
    images, labels = reference_images("imagenet")
    assert [plan_and_alarms(model, images, each)[1] for each in (labels, None)] == [[], []]


@pytest.mark.parametrize("start", [0, 24, 48, 72])
@pytest.mark.parametrize("temperature", [1, 20])
def test_a_weak_but_correct_two_class_model_stays_reliable(start, temperature):
    """Vehicle or animal, by how blue the top of the picture is."""

    def vehicle(batch):
        blue = (batch[:, :8, :, 2] - batch[:, :8, :, 0]).mean(axis=(1, 2))
        return 1 / (1 + np.exp(-10 * (blue - 0.03) / temperature))

    images, labels = reference_images("cifar10", 100)
    is_vehicle = np.isin(labels, [0, 1, 8, 9]).astype(int)
    assert 0.55 < np.mean((vehicle(np.array(images) / 255) > 0.5) == is_vehicle) < 0.8
    chosen = slice(start, start + 24)
    for given in (is_vehicle[chosen], None):
        assert plan_and_alarms(load_model(vehicle), images[chosen], given)[1] == []


@pytest.mark.parametrize(("count", "labelled"), [(24, True), (24, False), (3, True), (1, False)])
@pytest.mark.parametrize(
    ("name", "card", "cause"),
    [("resnet8.h5", {}, "[0, 255]"), ("robust_a.keras", BYTES, "input_range = [0, 1]")],
)
def test_a_range_that_is_255_times_off(name, card, cause, count, labelled):
    images, labels = reference_images("cifar10", count)
    found = checked(miswired(name, **card), images, labels if labelled else None)
    assert cause in failed(found)["input_range"]


@functools.cache
def miswired(name, **card):
    return load_model(CIFAR_MODELS / name, **card)


def test_a_bounded_network_that_gets_bytes_without_labels():
    model = load_model(IMAGENET_MODELS / "hub_mobilenet_v1", image_size=128, **BYTES)
    assert "[0, 1]" in failed(checked(model, reference_images("imagenet", 4)[0]))["input_range"]


@pytest.mark.parametrize("labelled", [True, False])
def test_missing_standardisation(labelled):
    images, labels = reference_images("cifar10", 100)
    found = checked(miswired("lenet.h5"), images, labels if labelled else None)
    assert "standardised" in failed(found)["input_range"]


def test_a_wrong_range_that_leaves_the_model_half_right():
    model = healthy("cifar10/robust_a.keras")
    found = checked(lambda x: model.logits((x + 1) / 2), *reference_images("cifar10", 100))
    assert "[-1, 1]" in failed(found)["input_range"]


def test_classes_in_another_order():
    images, labels = reference_images("cifar10")
    found = checked(healthy("cifar10/resnet20.keras"), images, (labels + 4) % 10)
    assert "another order" in failed(found)["clean_accuracy"]


def test_batch_normalisation_in_training_mode():
    network = keras.saving.load_model(CIFAR_MODELS / "resnet8.h5", compile=False)
    forward = tf.function(lambda batch: network(batch * 255, training=True), reduce_retracing=True)
    found = checked(lambda batch: forward(batch).numpy(), *reference_images("cifar10", 6))
    assert "training mode" in failed(found)["batch_dependence"]


def test_half_precision_gets_longer_probes_and_falls():
    network = keras.saving.load_model(CIFAR_MODELS / "resnet8.h5", compile=False)

    def in_half(layer):
        dtype = "float32" if layer is network.layers[-1] else "mixed_bfloat16"
        return type(layer).from_config(layer.get_config() | {"dtype": dtype})

    half = keras.models.clone_model(network, clone_function=in_half)
    half.set_weights(network.get_weights())
    options = {"method": "rgf", "preset": "imagenet", "step_size": 0.3, "max_queries": 600}
    summary = attack(load_model(half, **BYTES), *reference_images("cifar10", 4), **options).summary
    assert (summary["success_rate"], summary["reliable"]) == (1, True)
    assert "lengthened" in summary["warnings"][-1]
