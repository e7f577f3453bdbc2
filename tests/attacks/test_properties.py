"""What must hold for every method."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import stats

from prgf_tf import attack, evaluate, load_model
from prgf_tf.attacks.catalogue import LABEL_METHODS
from prgf_tf.core import random_stream
from tests.helpers import (
    NORM_METHODS,
    Counted,
    linear_logits,
    linear_model,
    norm_for,
    random_images,
    records,
    softmax,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
every_method = pytest.mark.parametrize("method", NORM_METHODS)
ORDER, EPSILON = {"l2": 2, "linf": np.inf}, {"l2": 1.0, "linf": 0.1}


def ball(method, epsilon):
    """About as large in the other norm, for a method that lacks ℓ2."""
    is_l2 = norm_for(method) == "l2"
    return {"epsilon": epsilon} if is_l2 else {"norm": "linf", "epsilon": epsilon / 10}


@every_method
@settings(max_examples=10)
@given(
    seed=st.integers(0, 999),
    budget=st.integers(1, 150),
    norm=st.sampled_from(list(ORDER)),
    target_class=st.sampled_from([None, 1]),
    loss=st.sampled_from(["ce", "cw"]),
    quantize=st.booleans(),
)
def test_counting_budget_and_ball(
    method, surrogate, seed, budget, norm, target_class, loss, quantize
):
    norm = norm_for(method, norm)
    counted, image = Counted(), random_images(1, seed)
    model = load_model(counted, image_size=8)
    assert model.num_classes == 5
    counted.images = 0
    run = attack(
        model,
        image,
        surrogates=surrogate,
        checks=False,
        method=method,
        norm=norm,
        epsilon=EPSILON[norm],
        loss=loss,
        seed=seed,
        max_queries=budget,
        target_class=target_class,
        quantize=quantize,
        samples_per_draw=10,
    )
    (result,) = run.results
    assert counted.images == run.summary["total_queries"]
    if not result.attacked:
        assert (result.label, counted.images) == (target_class, 1)
        return
    on_grid = np.array_equal(
        np.rint(result.adversarial * 255) / np.float32(255), result.adversarial
    )
    assert counted.images == 1 + result.queries + (not on_grid)  # the clean image, and the PNG
    assert on_grid or not quantize
    assert result.queries <= budget
    assert 0 <= result.adversarial.min() <= result.adversarial.max() <= 1
    distance = np.linalg.norm((result.adversarial - image[0] / 255).ravel(), ORDER[norm])
    assert distance <= EPSILON[norm] + 1e-6
    assert getattr(result, norm) == pytest.approx(distance, abs=1e-5)
    prediction = linear_logits(result.adversarial[None]).argmax()
    fooled = prediction != result.label if target_class is None else prediction == target_class
    assert (result.prediction, result.status == "success") == (prediction, fooled)


@pytest.fixture(scope="module")
def gradient_trap():
    @tf.custom_gradient
    def trap(images):
        def backward(_):
            raise AssertionError("the target's gradient was taken")

        return tf.identity(images), backward

    return load_model(
        keras.Sequential([keras.Input((8, 8, 3)), keras.layers.Lambda(trap), linear_model()])
    )


@every_method
def test_saved_successes_are_real_and_need_no_target_gradient(
    method, gradient_trap, surrogate, files, tmp_path
):
    run = evaluate(
        gradient_trap,
        files.images,
        output_dir=tmp_path,
        surrogates=surrogate,
        method=method,
        **ball(method, 2),
    )
    assert run.summary["success_rate"] == 1
    for result in run.results:
        exact = np.load(tmp_path / f"{result.output}.npy")
        png = np.asarray(Image.open(tmp_path / f"{result.output}.png")) / 255
        fooled = linear_logits([exact, png]).argmax(axis=1) != result.label
        assert exact.dtype == np.float32
        assert fooled.tolist() == [True, result.png_adversarial]


@every_method
def test_results_do_not_depend_on_batching(method, target, surrogate):
    options = {"surrogates": surrogate, "method": method, "max_queries": 120, **ball(method, 0.4)}
    images = random_images(5)
    together = attack(target, images, trace=True, **options)
    in_pieces = attack(target, images[:3], trace=True, batch_size=7, **options)
    assert records(together)[:3] == records(in_pieces)


@every_method
def test_a_constant_target_ends_at_the_budget_with_a_warning(method, surrogate):
    def constant(batch):
        return np.tile([0.3, 1.7, 0.2, -1.0, 0.1], (len(batch), 1))

    with pytest.warns(UserWarning, match="do not respond|did not change"):
        run = attack(
            constant,
            random_images(1),
            surrogates=surrogate,
            method=method,
            max_queries=300,
            **ball(method, 1),
        )
    (result,) = run.results
    assert result.status == "failure"
    assert 300 - 52 <= result.queries <= 300
    assert not run.summary["reliable"]


@pytest.mark.parametrize("method", [name for name in NORM_METHODS if name not in LABEL_METHODS])
def test_nan_scores_are_an_error_for_that_image_alone(method, surrogate):
    images = np.stack([random_images(1)[0], np.full((8, 8, 3), 10, np.uint8)])

    def fails_near_the_dark_image(batch):
        logits = linear_logits(batch)
        logits[(batch.mean(axis=(1, 2, 3)) < 0.2) & (np.ptp(batch, axis=(1, 2, 3)) > 0)] = np.nan
        return logits

    run = attack(
        fails_near_the_dark_image, images, surrogates=surrogate, method=method, **ball(method, 2)
    )
    assert [result.status for result in run.results] == ["success", "error"]
    assert run.summary["attacked"] == 1


COARSE_TARGETS = {
    "rounds its input": lambda batch: linear_logits(np.rint(batch * 255) / 255),
    "truncates its input": lambda batch: linear_logits(np.floor(batch * 255 + 1e-3) / 255),
    "rounds its scores": lambda batch: softmax(linear_logits(batch) / 3).round(3),
}


@pytest.mark.parametrize("kind", COARSE_TARGETS)
@pytest.mark.parametrize("method", ["rgf", "prgf_bs", "prgf_ga", "nes", "prgf_plus"])
def test_coarse_targets_are_detected_and_still_attacked(method, kind, surrogate):
    with pytest.warns(UserWarning, match="small probe vanishes"):
        run = attack(
            COARSE_TARGETS[kind],
            random_images(6),
            surrogates=surrogate,
            method=method,
            preset="imagenet",
            epsilon=1.5,
            step_size=0.3,
            max_queries=1500,
        )
    assert run.summary["success_rate"] == 1
    assert run.summary["settings"]["quantize"] == ("input" in kind)


def test_nothing_is_traced_again_for_other_images_or_batch_sizes():
    traces = []

    def note(images):
        traces.append(tf.inside_function())
        return images

    def noted(noise):
        layers = [keras.Input((8, 8, 3)), keras.layers.Lambda(note), linear_model(noise=noise)]
        return load_model(keras.Sequential(layers))

    target, surrogate = noted(0), noted(3)
    attack(target, random_images(2), surrogates=surrogate, method="prgf_bs")
    traces.clear()
    attack(target, random_images(9, seed=1), surrogates=surrogate, samples_per_draw=7, batch_size=5)
    assert not traces


def test_the_default_stream_is_gaussian_and_belongs_to_its_image():
    draw = random_stream.RandomStream(0, "a").normal(301, 333).numpy()
    assert stats.kstest(draw.ravel(), "norm").pvalue > 0.01
    assert np.abs(np.corrcoef(draw) - np.eye(301)).max() < 0.3
    np.testing.assert_array_equal(draw, random_stream.RandomStream(0, "a").normal(301, 333))
    for other in (random_stream.RandomStream(1, "a"), random_stream.RandomStream(0, "b")):
        assert not np.array_equal(draw, other.normal(301, 333))
