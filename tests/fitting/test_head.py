"""The regression, on tables whose true head is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from prgf_tf.classifiers.fitting.head import fit_head, sequential_error
from prgf_tf.classifiers.fitting.head_updater import HeadUpdater
from prgf_tf.core.requests import Evaluation, LogitsAndFeatures, SurrogateGradient, SurrogateLogits

ROWS = np.arange(200)


def across(rows):
    return rows - rows.mean(axis=-1, keepdims=True)


def test_the_sequential_error_is_that_of_predicting_each_row_from_those_before(monkeypatch):
    monkeypatch.setattr("prgf_tf.classifiers.fitting.head._NOISE_VARIANCES", np.array([0.5]))
    rng = np.random.default_rng(0)
    features, logits = rng.normal(size=(12, 30)), across(rng.normal(size=(12, 3)))
    scaled = features / np.sqrt(features.var(axis=0, ddof=1).sum())
    covariance = scaled @ scaled.T + 0.5 * np.eye(12) + 1e7  # nothing is known of the bias
    variances, surprises = [], []
    for row in range(1, 12):
        weights = np.linalg.solve(covariance[:row, :row], covariance[:row, row])
        variances.append(covariance[row, row] - weights @ covariance[:row, row])
        surprises.append(np.mean((logits[row] - weights @ logits[:row]) ** 2) / variances[-1])
    expected = np.mean(surprises) * np.prod([*variances, 1 / 12]) ** (1 / 11)
    assert sequential_error([features], logits + 9) == pytest.approx(expected, rel=1e-4)


def test_it_finds_a_linear_head_whatever_the_level_of_each_row():
    rng = np.random.default_rng(0)
    own, features, truth = (
        rng.normal(size=(200, 3)),
        rng.normal(size=(200, 9)),
        rng.normal(size=(9, 5)),
    )
    head = fit_head([own, features], features @ truth + 50 * rng.normal(size=(200, 1)), ROWS)
    assert head.own_classes is None
    assert head.explained > 0.99
    np.testing.assert_allclose(head.weights[3:], across(truth), atol=0.05)


@given(st.integers(0, 1000), st.sampled_from([2, 3, 10, 150]))
def test_it_finds_the_backbones_own_classes_in_any_order_or_subset(seed, classes):
    rng = np.random.default_rng(seed)
    own, chosen = rng.normal(size=(100, 150)), rng.permutation(150)[:classes]
    logits = 3 * own[:, chosen] + rng.normal(size=(100, classes)) + 9 * rng.normal(size=(100, 1))
    assert fit_head([own], logits, ROWS[:100]).own_classes.tolist() == chosen.tolist()


@given(st.integers(0, 1000))
def test_it_claims_nothing_for_scores_that_have_nothing_to_do_with_the_features(seed):
    rng = np.random.default_rng(seed)
    own, logits = rng.normal(size=(50, 300)), rng.normal(size=(50, 4))
    sources = ROWS % 50  # four near copies of each image must not vouch for each other
    head = fit_head([own[sources] + 0.1 * rng.normal(size=(200, 300))], logits[sources], sources)
    assert head.explained < 0.1


@pytest.mark.parametrize("asks_itself", [False, True])
def test_an_attacks_queries_settle_what_the_fit_has_left_open(asks_itself):
    """Here a point is its own features, and the fit has seen only half of them vary."""
    rng = np.random.default_rng(0)
    truth, seen = across(rng.normal(size=(8, 3))), rng.normal(size=(200, 8)) * np.repeat([1, 0], 4)
    head = fit_head([seen], seen @ truth, ROWS)

    def served(request):
        asking = tutor.relay(request)
        while isinstance(passed := asking.send(vars(served).pop("answer", None)), SurrogateLogits):
            answer = LogitsAndFeatures(None, passed.points)
            if isinstance(request, SurrogateLogits):
                with pytest.raises(StopIteration):
                    asking.send(answer)
                return None
            served.answer = answer
        return head.weights @ passed.weights[0] + passed.weights_on_features[0]

    points, wanted = rng.normal(size=(40, 1, 8)), np.array([1.0, -1, 0])
    tutor = HeadUpdater([head], Evaluation(points[0], points[0, 0] @ truth, 0))
    errors = []
    for point in points:
        tutor.observe(Evaluation(point, point[0] @ truth + rng.normal(), 0))
        if asks_itself:
            served(SurrogateLogits(point))
        errors.append(
            np.linalg.norm(served(SurrogateGradient.linear(point, wanted)) - truth @ wanted)
        )
    assert errors[-1] < 0.1 * errors[0]
