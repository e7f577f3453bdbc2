"""Models that answer at random, and models that can abstain, against closed forms."""

import numpy as np
import pytest
import tensorflow as tf
from scipy.stats import norm as gaussian

from prgf_tf import InputError, attack, audit, load_model
from prgf_tf.core.attack import Attack
from prgf_tf.core.plan import GradientStrategy
from prgf_tf.engine.options import Inputs
from prgf_tf.workflows.attacking import run_job
from prgf_tf.workflows.auditing.control import measurements
from prgf_tf.workflows.auditing.control.gradient_tests import GradientTests
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.auditing.planning import plan_audits
from tests.audits.linear import IMAGES, curve, names
from tests.helpers import linear_model, linear_weights

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NORMAL = linear_weights(classes=1)
SCORES = ((IMAGES / 255).reshape(len(IMAGES), -1) - 0.5) @ NORMAL[:, 0]
LABELS, RATE = (SCORES > 0).astype(int), np.abs(NORMAL).sum()


def score(images):
    return (tf.reshape(images, [-1, 192]) - 0.5) @ NORMAL


def test_a_random_models_accuracy_is_the_expected_one():
    def noisy(images):
        value = score(images)
        return tf.concat([0 * value, value + tf.random.normal(tf.shape(value))], axis=1)

    tf.random.set_seed(0)
    ladder = [0.5 / RATE, 1.5 / RATE]
    found = audit(noisy, IMAGES, LABELS, epsilons=ladder, max_queries=1)
    exact = [gaussian.cdf(np.abs(SCORES) - RATE * epsilon).mean() for epsilon in [0, *ladder]]
    assert [found.summary["clean_accuracy"], *curve(found)] == pytest.approx(exact, abs=0.05)
    assert found.summary["reliable"]
    assert "random_answers" in names(found)
    for result in filter(lambda result: result.white_box, found.results):
        value = float(score(result.white_box.adversarial[None])[0, 0])
        assert gaussian.cdf(value if result.label else -value) < 0.55


def test_the_random_defence_has_a_gradient_that_does_not_depend_on_other_images():
    model, options = load_model(linear_model(), defence="random"), AuditOptions(epsilons=[0.3])

    def gradient(images):
        plan = plan_audits(Inputs(model, images, checks=False), [options]).first
        job = plan.white_box_job(
            Attack(measurements.clean_gradient, sees="gradients"), GradientStrategy(draws=2), [0.3]
        )
        return run_job(job).results[0].details["gradient"]

    assert gradient(IMAGES[:1]).any()
    np.testing.assert_array_equal(gradient(IMAGES[:1]), gradient(IMAGES[:3]))


def abstaining(images):
    """Class 2 wins where the score is within 1 of the boundary."""
    value = score(images)
    return tf.concat([-value, value, tf.ones_like(value)], axis=1)


def test_a_rejected_example_has_not_fooled_the_model():
    is_right = np.abs(SCORES) > 1
    assert 0 < is_right.mean() < 1
    ladder = [3 / RATE, 5 / RATE]
    found = audit(abstaining, IMAGES, LABELS, epsilons=ladder, max_queries=200, reject_class=2)
    radii = is_right * (np.abs(SCORES) + 1) / RATE
    assert curve(found) == [np.mean(radii > epsilon) for epsilon in ladder]
    assert [result.distance or 0 for result in found.results] == pytest.approx(radii, rel=0.02)
    assert (found.summary["clean_accuracy"], found.summary["reliable"]) == (is_right.mean(), True)
    examples = [(r.label, e) for r in found.results for e in (r.black_box, r.white_box) if e]
    assert any(result.black_box for result in found.results)
    assert all(example.prediction == 1 - label for label, example in examples)


def test_an_attack_goes_on_past_a_rejection_too():
    run = attack(abstaining, IMAGES, method="rgf", norm="linf", epsilon=0.1, reject_class=2)
    assert run.summary["misclassified"] == np.sum(np.abs(SCORES) < 1)
    assert {r.prediction + r.label for r in run.results if r.attacked} == {1}


@pytest.mark.parametrize(("classes", "reject_class"), [(5, 5), (5, -1), (2, 1)])
def test_a_reject_class_that_cannot_be_is_named(classes, reject_class):
    with pytest.raises(InputError, match="--reject_class"):
        audit(linear_model(classes=classes), IMAGES, reject_class=reject_class)


def test_a_lucky_trial_does_not_drop_the_only_score_that_moves(monkeypatch):
    def one_sided(images):
        return tf.concat([0 * score(images), score(images)], axis=1)

    monkeypatch.setattr(
        GradientTests, "mean_distance", lambda _, way: 1e-3 if way.ignores_top else 1e-2
    )
    found = audit(one_sided, IMAGES, LABELS, epsilons=[1 / RATE], black_box=False)
    assert not found.summary["control"]["way"]["ignores_top"]
    assert curve(found) == [np.mean(np.abs(SCORES) > 1)]
