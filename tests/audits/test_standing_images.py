"""No image stands only because one search has missed it."""

from dataclasses import replace

import numpy as np
import pytest
import tensorflow as tf

from benchmarks.tightness import fooled_nearer
from prgf_tf import audit, load_model
from prgf_tf.attacks.catalogue import SCOUT
from prgf_tf.attacks.white_box import scout
from prgf_tf.core.plan import GradientStrategy
from prgf_tf.engine.options import Inputs
from prgf_tf.workflows.attacking import run_job
from prgf_tf.workflows.auditing.evaluation import SecondOpinionSample
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.auditing.planning import plan_audits
from tests.audits.linear import EPSILON, IMAGES, LABELS, RADII, curve, linear, names
from tests.audits.test_control import DECOYS, with_gradient_of
from tests.helpers import (
    SHARED,
    linear_weights,
    needs_shared,
    random_images,
    smallest_radii,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("norm", ["linf", "l2"])
@pytest.mark.parametrize(
    ("shape", "classes"), [((8, 8, 3), 11), ((8, 8, 3), 200), ((66, 66, 1), 200)]
)
def test_the_nearest_class_may_score_lowest(shape, classes, norm):
    images = (64 + random_images(4, shape=shape) // 2) / 255
    flat, weights = images.reshape(4, -1) - 0.5, linear_weights(shape=shape, classes=classes)
    steep = 300 * weights[:, -1]
    # It scores far below all others on these images.
    wanted = 1.2 * (flat @ weights).min()
    weights[:, -1] = steep + np.linalg.lstsq(flat, wanted - flat @ steep)[0]
    radii = smallest_radii(images, norm, weights)
    assert (radii < smallest_radii(images, norm, weights[:, :-1])).any()

    def model(batch):
        return (tf.reshape(batch, [-1, len(weights)]) - 0.5) @ weights

    found = audit(model, images, norm=norm, epsilons=[1.02 * radii.max()], black_box=False)
    assert curve(found) == [0]
    np.testing.assert_allclose([each.distance for each in found.results], radii, rtol=0.03)


@needs_shared
def test_a_resnet_image_on_which_long_steps_oscillate(hub):
    name, model = "ILSVRC2012_val_00001885.png", load_model("hf://timm/resnet50.a1_in1k")
    options = AuditOptions(black_box=False, epsilons=[4 / 255])
    plan = plan_audits(
        Inputs(model, SHARED / "data/imagenet" / name, checks=False), [options]
    ).first
    (result,) = run_job(
        plan.white_box_job(SCOUT, GradientStrategy(is_brief=True), plan.epsilons)
    ).results
    assert 0 < 255 * result.linf < 0.35  # plain PGD needs less than 0.5


def test_the_benchmarks_pgd_exposes_a_distance_that_is_too_large(target, tmp_path):
    np.save(tmp_path / "x.npy", IMAGES)
    results = audit(target, tmp_path / "x.npy", epsilons=[0.1], black_box=False).results
    results[1] = results[0]  # it lies on the boundary, but for the last bits
    results[3] = replace(
        results[3], white_box=replace(results[3].white_box, distance=1.3 * RADII[3])
    )
    assert fooled_nearer(target, tmp_path / "x.npy", results) == ["00003"]


def test_what_the_first_attack_misses_is_caught_and_casts_doubt(target, monkeypatch):
    def idle(oracle, anew):
        return {}
        yield

    monkeypatch.setattr(scout, "_attack_each_epsilon", idle)
    images = 64 + random_images(40) // 2
    radii = smallest_radii(images / 255, "linf")
    found = audit(target, images, epsilons=[EPSILON], black_box=False)
    assert curve(found) == [np.mean(radii > EPSILON)]
    assert found.summary["control"]["second_opinions"] == 40
    assert "independent attacks fooled" in found.summary["control"]["failures"][0]
    assert not found.summary["reliable"]


def test_without_a_catch_only_a_sample_gets_the_second_opinion(target):
    found = audit(target, 64 + random_images(40) // 2, epsilons=[1e-5], black_box=False)
    control = found.summary["control"]
    assert (control["second_opinions"], control["caught"], control["passed"]) == (12, 0, True)


def test_the_sample_waits_for_the_outcomes_before_it():
    opinions = SecondOpinionSample(100, are_large=True)
    assert [opinions.try_to_add(name) for name in "abc"] + [opinions.must_wait] == [True] * 4
    for name in "abc":
        opinions.finish(name, was_fooled=name == "b")
    assert [opinions.try_to_add(name) for name in "defg"] == [True, True, True, False]


def test_a_verified_zero_is_reliable_whatever_the_gradient():
    model = with_gradient_of(DECOYS["zero"])
    found = audit(model, IMAGES, LABELS, epsilons=[0.3], max_queries=200)
    assert (curve(found), found.summary["reliable"]) == ([0], True)
    assert "control_failed" in names(found)
    mixed = audit(model, IMAGES, LABELS, epsilons=[RADII.mean(), 0.3], max_queries=50)
    assert (curve(mixed)[0] > 0, curve(mixed)[1], mixed.summary["reliable"]) == (True, 0, False)


def test_a_verified_zero_does_not_excuse_wrong_labels(target):
    labels = np.where(np.arange(len(LABELS)), (LABELS + 1) % 5, LABELS)
    found = audit(target, IMAGES, labels, epsilons=[0.3], black_box=False)
    assert (curve(found), found.summary["reliable"]) == ([0], False)


@pytest.mark.parametrize(
    ("curved", "epsilon"), [(tf.sqrt, 2 * EPSILON), (lambda x: x**0.4, EPSILON)]
)
def test_a_gamma_curve_has_no_gradient_at_black_and_still_gets_its_figure(curved, epsilon):
    images, weights = IMAGES / 255, linear_weights()
    images[:, :3] = 0
    flat = images.reshape(len(images), -1)

    def logits(rows):
        return (np.asarray(curved(rows)) - 0.5) @ weights

    labels, stands = logits(flat).argmax(axis=1), np.ones(len(flat), bool)
    for candidate_class in range(5):
        corner = flat + epsilon * np.sign(weights[:, [candidate_class]] - weights[:, labels]).T
        stands &= logits(corner.clip(0, 1)).argmax(axis=1) == labels
    found = audit(lambda x: linear(curved(x)), images, epsilons=[epsilon], black_box=False)
    assert 0 < stands.mean() < 1
    assert (curve(found), found.summary["reliable"]) == ([stands.mean()], True)


def test_one_hard_image_does_not_hold_the_figure_back(target, monkeypatch):
    seen, begun = [], []

    def slow_at_first(oracle, anew):
        begun.append(oracle)
        for _ in range(150 * (len(begun) == 1)):
            yield from oracle.sample(oracle.center[None], np.array([-1]), np.array([0.1]))
        if oracle is begun[0]:
            seen.append(len(begun))
        yield from oracle.verify(oracle.center)
        return {}

    monkeypatch.setattr(scout, "_attack_each_epsilon", slow_at_first)
    monkeypatch.setattr("prgf_tf.workflows.auditing.evaluation._MAX_IMAGES_TO_FILL_BATCHES", 4)
    monkeypatch.setattr(
        "prgf_tf.workflows.auditing.plan.AuditPlan.second_opinion_stages", lambda plan: []
    )
    audit(target, random_images(100), epsilons=[0.1], black_box=False)
    assert (seen, len(begun)) == ([16], 100)
