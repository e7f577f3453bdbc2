"""The audit's figures, against closed forms and against models that hide their weakness."""

import keras
import numpy as np
import pytest
import tensorflow as tf

from prgf_tf import InputError, audit, load_model
from prgf_tf.attacks.white_box.apgd import checkpoints
from prgf_tf.auditing.descent import Stage, descend
from prgf_tf.auditing.options import AuditOptions
from prgf_tf.benchmarks.defences import with_misleading_scores
from prgf_tf.data.arrays import dataset_from_arrays
from prgf_tf.engine.job import plan_job
from prgf_tf.engine.runner import run_job
from prgf_tf.results.result import Result
from tests.helpers import (
    CIFAR_IMAGES,
    CIFAR_MODELS,
    SHAPE,
    Counted,
    linear_logits,
    linear_model,
    linear_weights,
    needs_shared,
    random_images,
    smallest_radii,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
IMAGES = 64 + random_images(12) // 2  # far from black and white, which the closed form ignores
LABELS = linear_logits(IMAGES / 255).argmax(axis=1)


def curve(found, kind="robust"):
    return [rung[f"{kind}_accuracy"] for rung in found.summary["curve"]]


def names(found):
    return [check["name"] for check in found.summary["checks"]]


def test_the_checkpoints_are_the_papers():
    assert checkpoints(100) == [0, 22, 41, 57, 70, 80, 87, 93, 99, 100]


@pytest.mark.parametrize("classes", [2, 3, 5])
@pytest.mark.parametrize("norm", ["l2", "linf"])
def test_the_white_box_curve_of_a_linear_model_is_exact(norm, classes):
    radii = smallest_radii(IMAGES[:8] / 255, norm, linear_weights(classes=classes))
    ladder = [factor * radius for radius in np.sort(radii)[[1, 6]] for factor in (0.998, 1.002)]
    found = audit(
        linear_model(classes=classes), IMAGES[:8], norm=norm, epsilons=ladder, max_queries=60
    )
    exact = [np.mean(radii > epsilon) for epsilon in ladder]
    assert curve(found, "white_box") == curve(found) == exact
    assert all(np.greater_equal(curve(found, "black_box"), exact))
    assert found.summary["median_smallest_epsilon"] == ladder[2]
    assert "masked_gradient" not in names(found)


@pytest.mark.parametrize("quantize", [False, True])
def test_every_example_fools_the_closed_form_within_its_epsilon(target, quantize):
    found = audit(target, IMAGES, LABELS, max_queries=100, quantize=quantize)
    examples = [
        (image / 255, result.label, example)
        for image, result in zip(IMAGES, found.results, strict=True)
        for example in filter(None, (result.black_box, result.white_box))
    ]
    assert len(examples) > len(IMAGES)
    for clean, label, example in examples:
        assert linear_logits([example.adversarial]).argmax() == example.prediction != label
        assert np.abs(example.adversarial - clean).max() <= example.epsilon + 1e-6
        levels = 255 * example.adversarial
        assert not quantize or np.allclose(levels, levels.round(), atol=1e-4)
    assert (found.summary["curve"][0]["epsilon"] == 1 / 255) == quantize


def test_black_box_results_do_not_depend_on_the_white_box_attacks(target):
    both, alone = (audit(target, IMAGES, max_queries=40, white_box=on) for on in (True, False))
    assert [r.black_box for r in both.results] == [r.black_box for r in alone.results]
    assert curve(alone) == curve(both, "black_box") != curve(both)
    assert set(curve(alone, "white_box")) == {None}
    assert "black_box_only" in set(names(alone)) - set(names(both))


def test_an_image_is_attacked_only_where_the_answer_is_open():
    radii, asked = {"weak": 0.5, "middling": 3, "strong": 9}, []

    def attack(stage, images):
        asked.extend((name, stage.epsilon, stage.attack) for name in images)
        status = {True: "success", False: "failure"}
        return [
            Result(
                image=n, label=0, prediction=1, status=status[radii[n] < stage.epsilon], l2=radii[n]
            )
            for n in images
        ]

    rungs = [[Stage("black_box", name, "l2", e) for name in "ab"] for e in (1, 2, 4, 8)]
    records = descend(rungs, list(radii), attack)
    assert asked == [
        *[(name, 8, "a") for name in radii],
        ("strong", 8, "b"),
        ("middling", 2, "a"),
        ("middling", 2, "b"),
    ]
    assert [[e.epsilon for e in record.examples] for record in records.values()] == [[1], [4], []]


def test_every_evaluation_is_counted_and_the_budget_is_kept():
    counted = Counted()
    found = audit(
        counted, IMAGES[2:5], epsilons=[1e-5, 2e-5], max_queries=50, checks=False, white_box=False
    )
    assert curve(found) == [1, 1]
    assert found.summary["total_queries"] == counted.images
    assert 3 * 45 < counted.images <= 3 * (50 + 2) + 2  # two clean ones each, and the set-up


def test_a_model_that_rounds_its_input_is_broken_and_called_masked():
    rounding = keras.layers.Lambda(lambda images: tf.round(images * 64) / 64)
    model = keras.Sequential([keras.Input(SHAPE), rounding, linear_model()])
    found = audit(model, IMAGES, epsilons=[0.15], max_queries=300)
    assert curve(found) == [0] != curve(found, "white_box")
    assert "masked_gradient" in names(found)


def test_a_function_of_tensorflow_operations_has_a_gradient():
    weights = linear_weights()
    found = audit(lambda x: (tf.reshape(x, [-1, 192]) - 0.5) @ weights, IMAGES, max_queries=1)
    assert curve(found, "white_box")[-1] == np.mean(smallest_radii(IMAGES / 255, "linf") > 8 / 255)


def test_a_lucky_draw_neither_counts_nor_ends_the_attack():
    rng = np.random.default_rng(0)

    def noisy(batch):
        return linear_logits(batch) + rng.normal(0, 0.3, (len(batch), 5))

    found = audit(noisy, IMAGES, LABELS, epsilons=[0.15], max_queries=300)
    fooled = [r for r in found.results if r.black_box]
    assert len(fooled) >= 10
    assert curve(found) == [0]
    assert not found.summary["reliable"]
    for result in fooled:
        (logits,) = linear_logits([result.black_box.adversarial])
        assert np.delete(logits, result.label).max() - logits[result.label] > -0.4


def test_an_image_whose_attack_breaks_off_is_not_robust():
    images = np.stack([IMAGES[0], np.full(SHAPE, 10, np.uint8)])

    def fails_near_the_dark_image(batch):
        logits = linear_logits(batch)
        logits[(batch.mean(axis=(1, 2, 3)) < 0.2) & (np.ptp(batch, axis=(1, 2, 3)) > 0)] = np.nan
        return logits

    found = audit(fails_near_the_dark_image, images, epsilons=[1e-4], max_queries=20)
    assert (found.summary["clean_accuracy"], curve(found), found.summary["errors"]) == (1, [0.5], 1)


@pytest.mark.parametrize(
    "options",
    [
        {"epsilons": []},
        {"epsilons": [8]},
        {"epsilons": [0.1, -1]},
        {"epsilons": "8/255"},
        {"epsilons": [0.001], "quantize": True},
        {"norm": "l1"},
        {"max_queries": 0},
    ],
)
def test_wrong_options_are_named(target, options):
    with pytest.raises(InputError, match=f"--{next(iter(options))}"):
        audit(target, IMAGES, **options)


@needs_shared
def test_misleading_scores_do_not_pass_for_robustness():
    plain = load_model(CIFAR_MODELS / "resnet20.keras")
    defended = load_model(lambda batch: with_misleading_scores(plain.logits(batch)), image_size=32)
    found = audit(defended, CIFAR_IMAGES, number_images=8, epsilons=[8 / 255])
    assert curve(found)[0] <= 1 / 8
    assert "black_box_only" in names(found)


@needs_shared
def test_a_robust_model_keeps_some_accuracy_and_raises_no_alarm():
    model = CIFAR_MODELS / "robust_a.keras"
    found = audit(model, CIFAR_IMAGES, number_images=8, epsilons=[8 / 255], max_queries=100)
    assert 0 < curve(found, "white_box")[0] <= curve(found, "black_box")[0] < 7 / 8
    assert found.summary["warnings"] == []


def test_targeted_apgd_gives_up_on_far_classes_but_not_on_the_nearest(target):
    radius = 0.4 * smallest_radii(IMAGES[:1] / 255, "l2")[0]
    settings = AuditOptions(norm="l2").stage("apgd_targeted", radius, 1000)
    (result,) = run_job(plan_job(target, [], dataset_from_arrays(IMAGES[:1]), settings)).results
    assert result.status == "failure"
    assert 101 <= result.queries - 3 * (1 + checkpoints(100)[1]) <= 110
