"""The audit's figures, against closed forms and against models that hide their weakness."""

import numpy as np
import pytest
import tensorflow as tf

from benchmarks.defences import with_misleading_scores
from prgf_tf import InputError, audit, load_model
from prgf_tf.core.threats import THREATS
from prgf_tf.results.result import Result
from prgf_tf.workflows.auditing.stages import ImageHistory, Stage
from tests.audits.linear import IMAGES, LABELS, curve, names
from tests.helpers import (
    CIFAR_IMAGES,
    CIFAR_MODELS,
    SHAPE,
    SHARED,
    Counted,
    linear_logits,
    linear_model,
    linear_weights,
    needs_shared,
    smallest_radii,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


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
    assert found.summary["control"]["passed"]
    assert not {"masked_gradient", "obstacle"} & set(names(found))


@pytest.mark.parametrize("classes", [2, 5, 30])
@pytest.mark.parametrize("norm", ["l2", "linf"])
@pytest.mark.parametrize("reach", [0.2, 1, 10])
def test_each_smallest_epsilon_is_the_closed_forms_wherever_the_ladder_lies(norm, classes, reach):
    radii = smallest_radii(IMAGES[:9] / 255, norm, linear_weights(classes=classes))
    ladder, model = [reach * np.median(radii)], linear_model(classes=classes)
    found = audit(model, IMAGES[:9], norm=norm, epsilons=ladder, max_queries=1, checks=False)
    distances = np.array([result.distance for result in found.results])
    assert ((radii - 1e-6 < distances) & (distances < 1.02 * radii + 1e-5)).all()
    low, high = found.summary["median_smallest_epsilon_interval"]
    assert low < found.summary["median_smallest_epsilon"] < high
    assert found.summary["median_smallest_epsilon"] == pytest.approx(np.median(radii), rel=0.02)
    assert all(r.white_box is None for r in found.results if r.distance > 1.001 * ladder[0])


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

    ladder, records = [1, 2, 4, 8], {name: ImageHistory() for name in radii}
    rungs = [[Stage("black_box", name, THREATS["l2"], e) for name in "ab"] for e in ladder]
    for name, radius in radii.items():
        while stage := records[name].next_stage(rungs):
            asked.append((name, stage.epsilon, stage.attack))
            status = "success" if radius < stage.epsilon else "failure"
            result = Result(image=name, label=0, prediction=1, status=status, distance=radius)
            records[name].add(stage, result, ladder)
    assert asked == [
        ("weak", 8, "a"),
        *[("middling", 8, "a"), ("middling", 2, "a"), ("middling", 2, "b")],
        *[("strong", 8, "a"), ("strong", 8, "b")],
    ]
    assert [[e.epsilon for e in record.examples] for record in records.values()] == [[1], [4], []]


def test_every_evaluation_is_counted_and_the_budget_is_kept():
    counted = Counted()
    found = audit(
        counted, IMAGES[2:5], epsilons=[1e-5, 2e-5], max_queries=50, checks=False, white_box=False
    )
    assert curve(found) == [1, 1]
    assert found.summary["total_queries"] == counted.images
    assert 3 * 45 < counted.images <= 3 * (50 + 2) + 6  # two clean ones each, and the set-up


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
    assert curve(found)[0] < 0.25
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
        {"epsilons": "eight"},
        {"epsilons": [0.001], "quantize": True},
        {"norm": "l3"},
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


@needs_shared
def test_most_images_that_only_a_solver_was_known_to_break_fall():
    model, images = SHARED / "models/mnist/small_pgd.keras", SHARED / "data/mnist_breakable.npz"
    found = audit(model, images, epsilons=[0.3], max_queries=1)
    assert curve(found, "white_box")[0] <= 8 / 20
    assert found.summary["warnings"] == []
