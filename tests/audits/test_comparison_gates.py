"""The gates of `prgf compare`: like with like, lost classes, shares of draws and `--max_loss`."""

import copy
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from prgf_tf import InputError, Profile, attack, audit, compare
from tests.helpers import linear_logits, linear_model, random_images

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
IMAGES = random_images(12)
LABELS = linear_logits(IMAGES / 255).argmax(axis=1)


@pytest.fixture(scope="module")
def searched():
    return audit(linear_model(), IMAGES, LABELS, threat="l2", epsilons=[0.5, 2], max_queries=200)


@pytest.fixture(scope="module")
def noisy(tmp_path_factory):
    folder = tmp_path_factory.mktemp("noisy")
    return audit(linear_logits, IMAGES, LABELS, threat="noise", epsilons=[0.02], output_dir=folder)


@pytest.fixture(scope="module")
def attacked():
    return attack(linear_logits, IMAGES, LABELS, method="square", epsilon=0.5, max_queries=50)


def reasons(first, second, **gates):
    return "; ".join(compare(first, second, **gates)["reasons_to_block"])


def with_settings(found, **settings):
    return replace(
        found, summary=found.summary | {"settings": found.summary["settings"] | settings}
    )


def with_shares(found, labels, clean, robust=None):
    """Returns the audit of noise as it would be if its images had these shares of right draws."""
    robust = clean if robust is None else robust
    results = [
        replace(
            found.results[0],
            image=str(row),
            digest=str(row),
            label=int(label),
            expected={"clean": float(right), "black_box": [[0.02, float(share)]]},
        )
        for row, (label, right, share) in enumerate(zip(labels, clean, robust, strict=True))
    ]
    return replace(found, results=results)


WEAKER = {
    "reject_class is not set for A and 0 for B": {"reject_class": 0},
    "source_classes": {"source_classes": [0, 1]},
    "own_code": {"own_code": ["edited"]},
    "quantize": {"quantize": True},
    "image_shape": {"image_shape": [16, 16, 3]},
    "max_queries": {"max_queries": 10},
    "labels only": {"labels_only": True},
}


@pytest.mark.parametrize("gate", [{}, {"max_loss": 0.5}])
@pytest.mark.parametrize("kind", ["searched", "attacked"])
def test_another_meaning_or_a_weaker_attacker_blocks_either_gate(request, kind, gate):
    found = request.getfixturevalue(kind)
    assert reasons(found, found, **gate) == ""
    for reason, settings in WEAKER.items():
        assert reason in reasons(found, with_settings(found, **settings), **gate)
    guided = with_settings(found, surrogates=["./copy.keras"])
    assert "surrogate ./copy.keras" in reasons(guided, found, **gate)
    assert reasons(found, with_settings(guided, max_queries=1000), **gate) == ""

    shifted = replace(found, results=[replace(r, label=(r.label + 1) % 5) for r in found.results])
    assert "12 images, such as 00000, have other labels" in reasons(found, shifted, **gate)
    fewer = replace(found, results=[r for r in found.results if r.label != LABELS[0]])
    assert f"none of A's images of class {LABELS[0]}" in reasons(found, fewer, **gate)


def test_classes_in_another_order_go_by_their_names(searched):
    first = replace(searched, summary=searched.summary | {"class_names": list("abcde")})
    second = replace(searched, summary=searched.summary | {"class_names": list("eabcd")})
    assert "other labels" in reasons(first, second)
    shifted = [replace(r, label=(r.label + 1) % 5) for r in searched.results]
    assert reasons(first, replace(second, results=shifted)) == ""


def test_an_audit_needs_the_attacks_and_the_images_of_the_last(searched):
    attacks = searched.summary["settings"]["attacks"]
    more = with_settings(searched, attacks=attacks | {"black_box": attacks["black_box"] | {"a": 9}})
    assert (reasons(more, searched), reasons(searched, more)) == ("only A was attacked with a", "")
    by_labels = {"black_box": {"prgf_label": 180, "rays": 20}}
    assert reasons(with_settings(searched, labels_only=True, attacks=by_labels), searched) == ""

    for track in ("white", "black"):
        lacking = copy.deepcopy(searched)
        for rung in lacking.summary["curve"]:
            rung[f"{track}_box_accuracy"] = None
        assert reasons(searched, lacking) == f"only A has {track}-box figures"
        assert ("Black-box accuracy on" in str(compare(searched, lacking))) == (track == "white")

    stopped = replace(searched, summary=searched.summary | {"finished": False})
    stopped = replace(stopped, results=searched.results[:-1])
    assert "B is not finished, and lacks figures for 1" in reasons(searched, stopped)


@pytest.mark.parametrize("measure", [audit, attack])
def test_only_a_fair_part_of_the_images_may_stand_for_all(measure):
    images = random_images(40)
    labels = linear_logits(images / 255).argmax(axis=1)
    options = {"threat": "jpeg", "epsilons": 10} if measure is audit else {"method": "square"}
    options["max_queries"] = 20
    whole = measure(linear_logits, images, labels, **options)
    without_five = measure(linear_logits, images[5:], labels[5:], **options)
    assert "B lacks 5 of A's images" in reasons(whole, without_five)
    if measure is audit:
        fair = audit(linear_logits, images, labels, number_images=35, **options)
    else:
        fair = attack(linear_logits, images[:35], labels[:35], **options)
    assert reasons(whole, fair) == ""


def test_a_grid_needs_as_whole_a_search_as_the_last(noisy):
    old, new = (with_settings(noisy, grid_revision=revision) for revision in (1, 2))
    assert "could skip points" in reasons(new, old)
    cut = with_settings(noisy, attacks={"black_box": {"grid": 3}})
    assert reasons(noisy, cut) == "grid had 10 queries for A and 3 for B"


def test_a_threat_that_was_not_measured_blocks(noisy):
    summary = noisy.summary | {"not_measured": {}}
    whole = Profile({"noise": noisy}, summary)
    partial = Profile({"noise": noisy}, summary | {"not_measured": {"pixels": "no attack ran"}})
    assert reasons(whole, whole) == ""
    assert reasons(partial, partial) == "pixels was not measured for B"


def test_an_attack_is_compared_on_the_images_that_the_new_model_gets_wrong_too(attacked):
    first = replace(attacked, results=[replace(r, status="failure") for r in attacked.results])
    wrong = [replace(r, status="misclassified", prediction=9) for r in first.results[:10]]
    found = reasons(first, replace(attacked, results=wrong + first.results[10:]))
    assert "clean accuracy fell from 100.0% to 16.7%" in found
    assert "black-box accuracy fell" in found and "robust" not in found
    assert "method is square for A and rgf for B" in reasons(
        first, with_settings(first, method="rgf")
    )


@pytest.mark.parametrize("gate", [{}, {"max_loss": 0.1}])
@pytest.mark.parametrize(("right", "left"), [(3, 0), (5, 0), (12, 3)])
@pytest.mark.parametrize("figure", ["clean accuracy", "robust accuracy at 0.02"])
def test_a_lost_class_blocks_though_the_mean_rises(noisy, figure, right, left, gate):
    labels = np.repeat([0, 1, 2], [right + 1, 150, 150])
    before = np.ones(len(labels))
    before[right] = before[-20:] = 0
    after = np.ones(len(labels))
    after[left : right + 1] = 0
    assert after.mean() > before.mean()
    first = with_shares(noisy, labels, before)
    second = with_shares(noisy, labels, after if "clean" in figure else np.ones(len(labels)), after)
    expected = f"for class 0, with {right + 1} of the images, {figure} fell"
    assert reasons(first, second, **gate).startswith(expected)


def test_a_lost_tag_blocks(noisy):
    rare = np.arange(100) < 4
    sides = []
    for right in (np.ones(100), ~rare):
        side = with_shares(noisy, np.zeros(100), right)
        tags = [replace(r, label=(0, 3) if rare[i] else (0,)) for i, r in enumerate(side.results)]
        sides.append(with_settings(replace(side, results=tags), multi_label=True))
    assert reasons(*sides).startswith("for tag 3, with 4 of the images")


def test_many_small_gains_do_not_hide_large_losses(noisy):
    labels, ones = np.arange(200) % 2, np.ones(200)
    before, after = np.repeat([1, 0.8], [60, 140]), np.repeat([0, 0.9], [60, 140])
    first, second = (with_shares(noisy, labels, ones, shares) for shares in (before, after))
    assert "robust accuracy at 0.02 fell from 86.0% to 63.0%" in reasons(first, second)
    assert reasons(second, first) == ""


@pytest.mark.parametrize(("lost", "gained"), [(5, 0), (7, 0), (12, 5), (15, 3), (30, 20), (35, 15)])
def test_whole_images_get_mcnemars_test(noisy, lost, gained):
    before = np.repeat([1, 0, 1], [lost, gained, 60])
    after = np.repeat([0, 1, 1], [lost, gained, 60])
    ones = np.ones(len(before))
    first, second = (with_shares(noisy, 0 * ones, ones, shares) for shares in (before, after))
    chance = stats.binomtest(lost, lost + gained, alternative="greater").pvalue
    assert bool(reasons(first, second)) == (chance <= 0.0125)


def false_alarms(found, images, classes, draws, trials):
    """Returns the share of equally good releases that are blocked. Some classes are harder."""
    rng, labels, blocked = np.random.default_rng(0), np.arange(images) % classes, 0
    for _ in range(trials):
        ease = rng.normal(1.5, 0.7, classes)[labels] + rng.normal(0, 1, images)
        sides = []
        for _ in "AB":
            own = ease + rng.normal(0, 0.5, images)
            shares = rng.binomial(draws, stats.norm.cdf(3 * (own - 1))) / draws
            sides.append(with_shares(found, labels, own > 0, shares))
        blocked += bool(reasons(*sides))
    return blocked / trials


@pytest.mark.parametrize(("classes", "draws"), [(4, 10), (20, 1)])
def test_equally_good_releases_are_seldom_blocked(noisy, classes, draws):
    assert false_alarms(noisy, 80, classes, draws, trials=150) <= 0.04


def test_fewer_images_make_max_loss_harder_and_the_message_says_how_many(noisy):
    def unchanged(count):
        found = with_shares(noisy, np.zeros(count), np.arange(count) % 2)
        return reasons(found, found, max_loss=0.02)

    # With no change among n images, the interval reaches 3.84 / (n + 3.84).
    assert [bool(unchanged(count)) for count in (12, 188, 189, 400)] == [True, True, False, False]
    assert 189 <= int(re.search(r"about (\d+) like them", unchanged(50))[1]) <= 200


def test_max_loss_allows_a_small_loss_that_is_significant(noisy):
    rows = np.arange(1000)
    first, second = (with_shares(noisy, rows % 2, rows >= lost) for lost in (0, 20))
    assert reasons(first, second, max_loss=0.05) == ""
    assert "fell from 100.0% to 98.0%" in reasons(first, second, max_loss=0.05, fail_if_worse=True)
    assert "98.0%, by more than 0.01" in reasons(first, second, max_loss=0.01)
    assert "no number would do" in reasons(first, second, max_loss=0.02)
    low, _ = compare(first, second)["clean_accuracy"]["interval"]
    assert not reasons(first, second, max_loss=-low + 1e-6)
    assert reasons(first, second, max_loss=-low - 1e-6)


def test_the_command_holds_each_max_loss(noisy, prgf):
    def gate(*flags):
        return prgf("compare", noisy.folder, noisy.folder, *flags)

    passed = gate("--max_loss=0.5", "--fail_if_worse")
    assert (passed.status, "Robust accuracy on" in passed.out) == (0, True)
    assert gate("--max_loss=0.5", "--max_loss=0.02").status == 3
    assert gate("--max_loss=0.02", "--max_loss=0.5", "--fail_if_worse").status == 3
    blocked = gate("--max_loss=0", "--json")
    assert blocked.status == 3 and "too few" in json.loads(blocked.out)["reasons_to_block"][0]
    for bad in ("2", "1", "-0.1", "2%", "nan", ""):
        refused = gate(f"--max_loss={bad}", "--max_loss=0.5")
        assert (refused.status, "--max_loss" in refused.err) == (2, True)
    with pytest.raises(InputError, match="max_loss"):
        compare(noisy, noisy, max_loss=float("nan"))
