"""Targets whose rounding drowns a probe, and settings with which no attack could succeed."""

import re

import numpy as np
import pytest

from prgf_tf import Settings, attack, load_model
from prgf_tf.core import finding
from prgf_tf.engine.checks import (
    suite,  # noqa: F401  (they define the names)
)
from prgf_tf.engine.settings import resolve_plan
from tests.helpers import ROOT, checked, failed, linear_logits, linear_model, random_images, softmax

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
IMAGES = random_images(6)
FINE = {"method": "rgf", "preset": "imagenet", "epsilon": 1.5, "step_size": 0.3, "max_queries": 600}


def scrambled(size):
    """Noise that is the same for the same image."""
    return lambda x: linear_logits(x) + size * np.sin(1e7 * linear_logits(x, seed=3))


DROWNING = {
    "half precision inside": lambda x: (
        linear_logits(x) + (linear_logits(x, 1) + 20).astype("f2") - 20 - linear_logits(x, 1)
    ),
    "rounding inside": scrambled(0.01),
    "a trace of the batch": lambda x: (
        linear_logits(x) + 0.01 * np.sin(1e4 * linear_logits(x).sum(axis=0))
    ),
}


@pytest.mark.parametrize("kind", DROWNING)
def test_drowned_probes_are_lengthened_until_the_attack_works(kind):
    summary = attack(DROWNING[kind], IMAGES, **FINE).summary
    assert (summary["success_rate"], summary["reliable"]) == (1, True)
    alone = ["runs_alone"] * ("batch" in kind)
    assert [check["name"] for check in summary["checks"]] == [*alone, "linear_response"]
    assert summary["settings"]["sigma"] > 5 * 1e-4 * 192**0.5


def test_a_chosen_sigma_is_kept_and_flagged():
    found = checked(scrambled(0.01), IMAGES, **FINE, sigma=1e-3)
    assert "leave --sigma out" in failed(found)["linear_response"]


@pytest.mark.parametrize("method", ["rgf", "square"])
def test_noise_at_every_length_is_unreliable(method):
    found = checked(scrambled(3), IMAGES, **FINE | {"method": method})
    assert "every probe length" in failed(found)["linear_response"]


@pytest.mark.parametrize(
    "model",
    [
        lambda x: linear_logits(x - x.mean(axis=0) + 0.5),
        lambda x: softmax(linear_logits(x).T / 5).T,
        lambda x: linear_logits(x) + np.arange(5) * (len(x) > 4),
    ],
)
def test_scores_that_depend_on_the_batch(model):
    assert "batch_dependence" in failed(checked(model, IMAGES))


def test_logits_so_large_that_cross_entropy_underflows():
    summary = attack(lambda x: 1e4 * linear_logits(x), IMAGES, **FINE).summary
    assert (summary["success_rate"], summary["warnings"]) == (1, [])


def ten(batch):
    return linear_logits(batch, classes=10) / 2


@pytest.mark.parametrize("count", [1, 24])
@pytest.mark.parametrize(
    ("model", "name"),
    [
        (lambda x: -np.sort(-softmax(ten(x)))[:, :5], "sorted_scores"),
        (lambda x: -np.sort(-softmax(ten(x)))[:, :2], "sorted_scores"),
        (lambda x: -np.sort(-softmax(ten(x))), "sorted_scores"),
        (lambda x: np.sort(ten(x))[:, -3:], "sorted_scores"),
        (lambda x: 1 / (1 + np.exp(-ten(x))), "multi_label"),
        (linear_model(activation="sigmoid"), "multi_label"),
        (lambda x: np.argsort(-ten(x))[:, :5], "decisions_only"),
    ],
)
def test_rows_that_are_not_exclusive_class_scores(model, name, count):
    assert name in failed(checked(model, random_images(count)))


@pytest.mark.parametrize(
    "model",
    [
        lambda x: x.mean(axis=(1, 2)),
        lambda x: ten(x)[:, :3] + [40, 20, 0],
        lambda x: softmax(ten(x))[:, :4],
        lambda x: np.stack([0.9 - x.mean(axis=(1, 2, 3)), x.mean(axis=(1, 2, 3)) - 0.9], axis=1),
    ],
)
def test_rows_that_only_look_so(model):
    assert not failed(checked(model, IMAGES))


def test_a_card_can_say_that_the_highest_sigmoid_decides():
    model = load_model(linear_model(activation="sigmoid"), outputs="logits")
    assert "multi_label" not in checked(model, IMAGES)


@pytest.mark.parametrize(
    ("side", "norm", "epsilon", "step"),
    [(28, "linf", 0.3, 0.075), (32, "l2", 0.5, 0.125), (299, "linf", 0.01, 0.001)],
)
def test_the_step_keeps_its_ratio_to_epsilon(side, norm, epsilon, step):
    plan = resolve_plan(Settings(norm=norm, epsilon=epsilon), (side, side, 3))
    assert plan.step_size == pytest.approx(step)


@pytest.mark.parametrize(("budget", "reaches"), [(203, False), (204, True)])
def test_a_budget_whose_steps_cannot_reach_epsilon(target, budget, reaches):
    found = checked(target, IMAGES, method="rgf", epsilon=0.002, max_queries=budget)
    assert list(failed(found)) == ([] if reaches else ["step_reach"])


def test_steps_that_turn_out_too_dear_to_reach_epsilon(target):
    options = {"method": "prgf_ga", "epsilon": 0.2, "max_queries": 130}
    found = checked(target, IMAGES, surrogates=linear_model(seed=9), **options)
    assert list(failed(found)) == ["too_few_steps"]


@pytest.mark.parametrize(
    ("side", "epsilon", "flagged"),
    [(32, 8 / 255, True), (32, 0.03, True), (224, 0.3, True), (8, 4 / 255, True)]
    + [(32, 36 / 255, False), (32, 0.5, False), (32, 0.1, False), (224, 0.5, False)],
)
def test_an_l2_radius_that_was_meant_as_linf(side, epsilon, flagged):
    images = random_images(1, shape=(side, side, 3))
    model = lambda x: linear_logits(x[:, :8, :8])  # noqa: E731
    assert ("epsilon_norm" in failed(checked(model, images, epsilon=epsilon))) == flagged
    assert not checked(model, images, epsilon=epsilon, norm="linf")


def test_every_check_has_its_entry_in_the_docs():
    import prgf_tf.workflows.auditing.audit_run  # noqa: F401

    names = re.findall(r"^\| `(\w+)`", (ROOT / "docs" / "checks.md").read_text(), re.M)
    assert sorted(names) == sorted(finding.NAMES)


def test_a_warning_shows_the_name_that_the_summary_lists(target):
    with pytest.warns(UserWarning, match=r"^\[epsilon_norm\] "):
        summary = attack(target, IMAGES, method="square", epsilon=8 / 255, max_queries=1).summary
    assert [check["name"] for check in summary["checks"]] == ["epsilon_norm"]
