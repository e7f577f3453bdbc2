"""ℓ1, pixels and patches."""

import numpy as np
import pytest
from hypothesis import example as also_for
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import expit

from benchmarks.leaders import compare_with_peers, load_subject
from prgf_tf import InputError, Settings, attack, audit, load_model
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.core.ball import Ball
from prgf_tf.core.threats import THREATS
from tests.audits.linear import curve, names
from tests.audits.test_control import DECOYS, with_gradient_of
from tests.helpers import (
    CIFAR_MODELS,
    SHARED,
    Counted,
    linear_logits,
    linear_model,
    needs_shared,
    random_images,
    reference_images,
)
from tests.own_code import BehindTheNextClass
from tests.threats.closed_forms import IMAGES, size_of, smallest_sizes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
every_threat = pytest.mark.parametrize("threat", ["l1", "pixels", "patch"])
LADDERS = {"l1": [1, 3, 6], "pixels": [1, 2, 4], "patch": [1, 2]}


@every_threat
def test_an_audit_of_a_linear_model_gives_the_closed_form(target, threat):
    exact, ladder = smallest_sizes(IMAGES, threat), LADDERS[threat]
    found = audit(target, IMAGES, threat=threat, epsilons=ladder, max_queries=60)
    assert exact.min() <= ladder[0] < ladder[-1] < exact.max()
    np.testing.assert_allclose([result.distance for result in found.results], exact, rtol=2e-3)
    assert curve(found) == [np.mean(exact > epsilon) for epsilon in ladder]
    assert found.summary["reliable"], found.summary["warnings"]
    assert found.summary["control"]["found"] >= 4
    assert found.summary["eight_bit_examples"][-1] == (exact <= ladder[-1]).sum()
    for result, image in zip(found.results, IMAGES / 255, strict=True):
        for example in result.eight_bit:
            levels = np.rint(255 * example.adversarial) / 255
            assert size_of(levels - image, threat) <= example.epsilon + 1e-4
            assert linear_logits(levels[None]).argmax() != result.label


@every_threat
def test_a_twin_serves_the_search_and_not_the_second_opinion(target, threat):
    exact, ladder = smallest_sizes(IMAGES, threat), LADDERS[threat]
    options = {"threat": threat, "epsilons": ladder, "black_box": False}
    found = audit(lambda x: linear_logits(np.asarray(x)), IMAGES, twin=target, **options)
    assert curve(found) == [np.mean(exact > epsilon) for epsilon in ladder]


@pytest.mark.parametrize("threat", ["l1", "patch"])
def test_a_useless_gradient_fails_the_control(threat):
    model = with_gradient_of(DECOYS["of another model"])
    found = audit(model, IMAGES[5:], threat=threat, epsilons=[1], black_box=False)
    assert not found.summary["reliable"]
    assert "control_failed" in names(found)


@pytest.mark.parametrize("threat", ["l1", "patch"])
@pytest.mark.parametrize("goal", [{"target_class": 4}, {"goal": BehindTheNextClass}])
def test_other_goals_are_met_in_both_tracks(target, threat, goal):
    epsilon = {"l1": 12, "patch": 4}[threat]
    found = audit(target, IMAGES[:3], threat=threat, epsilons=[epsilon], checks=False, **goal)
    attacked = [result for result in found.results if result.was_attacked]
    assert len(attacked) >= 2
    for result in attacked:
        for example in (result.white_box, result.black_box):
            (logits,) = linear_logits(example.adversarial[None])
            wanted = goal.get("target_class", (result.label + 1) % 5)
            assert logits[wanted] > logits[result.label]
            assert "goal" in goal or logits.argmax() == wanted


def test_a_few_pixels_flip_a_tag(surrogate):
    model = load_model(lambda batch: expit(linear_logits(batch)), multi_label=True)
    run = attack(model, IMAGES[:3], surrogates=surrogate, threat="pixels", epsilon=3, checks=False)
    before = linear_logits(IMAGES[:3] / 255) > 0
    after = linear_logits([result.adversarial for result in run.results]) > 0
    assert (before != after).any(axis=1).all()


@settings(max_examples=20)
@also_for(seed=0, budget=1, case=("prgf_sparse", "l1"), epsilon=7, quantize=False)
@given(
    seed=st.integers(0, 999),
    budget=st.integers(1, 40),
    case=st.sampled_from(
        [("sparse_rs", "pixels"), ("sparse_rs", "patch")]
        + [("prgf_sparse", threat) for threat in LADDERS]
    ),
    epsilon=st.sampled_from([1, 2, 7, 64, 100]),
    quantize=st.booleans(),
)
def test_every_query_is_counted_and_allowed(surrogate, seed, budget, case, epsilon, quantize):
    (method, threat), image, seen = case, random_images(1, seed), []

    def never_fooled(batch):
        seen.extend(np.array(batch))
        return linear_logits(batch) + [1e3, 0, 0, 0, 0]

    model = load_model(Counted(never_fooled), image_size=8)
    assert model.num_classes == 5
    seen.clear()
    asked = {"method": method, "threat": threat, "epsilon": epsilon, "quantize": quantize}
    run = attack(model, image, surrogates=surrogate, checks=False, max_queries=budget, **asked)
    assert run.results[0].queries == budget <= len(seen) <= budget + 2
    queried, read_back = seen[: budget + 1], seen[budget + 1 :]  # the engine checks the saved PNG
    assert max(size_of(point - image[0] / 255, threat) for point in queried) <= epsilon + 1e-4
    for png in read_back:
        np.testing.assert_array_equal(np.rint(255 * png), np.rint(255 * run.results[0].adversarial))
    assert 0 <= np.min(seen) <= np.max(seen) <= 1


@given(st.integers(0, 999), st.floats(0.1, 8))
def test_the_projection_in_l1_is_the_nearest_image(seed, epsilon):
    rng = np.random.default_rng(seed)
    clean, point = rng.random(12, np.float32), rng.normal(0.5, 1, 12).astype("f")
    ours = Ball(clean.reshape(2, 2, 3), THREATS["l1"], epsilon).project_on_host(point)
    wanted, room = np.abs(point - clean).astype(float), np.where(point > clean, 1 - clean, clean)
    nearest = minimize(
        lambda sizes: np.square(sizes - wanted).sum(),
        np.zeros(12),
        bounds=[(0, most) for most in room.tolist()],
        constraints={"type": "ineq", "fun": lambda sizes: epsilon - sizes.sum()},
        tol=1e-9,
    )
    np.testing.assert_allclose(ours, clean + np.sign(point - clean) * nearest.x, atol=1e-3)


def test_an_image_between_grey_levels_has_eight_bit_examples(target):
    images = (IMAGES[:2] + 0.3) / 255
    run = attack(target, images, threat="pixels", epsilon=6, quantize=True, checks=False)
    for result, image in zip(run.results, IMAGES / 255, strict=False):
        assert result.png_adversarial
        assert size_of(result.adversarial - image, "pixels") <= 6


def test_a_good_surrogate_saves_queries_and_a_useless_one_costs_few(target, surrogate):
    images = np.tile(IMAGES[5:], (6, 1, 1, 1))
    epsilon = smallest_sizes(images, "pixels").max() + 2

    def cost(method, *surrogates):
        asked = {"threat": "pixels", "epsilon": epsilon, "max_queries": 150, "checks": False}
        run = attack(target, images, surrogates=surrogates, method=method, **asked)
        return np.mean([result.queries for result in run.results])

    assert cost("prgf_sparse", linear_model(noise=0.3)) < 0.5 * cost("prgf_sparse")
    assert cost("prgf_sparse", linear_model(seed=7)) < 1.1 * cost("sparse_rs")


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"threat": "patch", "method": "prgf_ga"}, "for patch are: sparse_rs, prgf_sparse"),
        ({"threat": "blur", "method": "square"}, "for blur are: grid"),
        ({"threat": "linf", "method": "sparse_rs"}, "defined for patch and pixels only"),
        ({"threat": "pixels", "epsilon": 2.5}, "a whole number"),
        ({"threat": "pixels", "labels_only": True}, "No built-in method supports pixels by labels"),
    ],
)
def test_what_cannot_work_is_refused(asked, message):
    with pytest.raises(InputError, match=message):
        Settings(**asked)


@needs_shared
def test_the_gradient_finds_more_than_a_long_random_search():
    model, data = load_model(CIFAR_MODELS / "resnet20.keras"), reference_images("cifar10", 6, 60)
    searched = attack(model, *data, method="sparse_rs", threat="pixels", epsilon=2, max_queries=400)
    found = audit(model, *data, threat="pixels", epsilons=[2], black_box=False)
    fooled = sum(bool(result.white_box) for result in found.results)
    assert fooled >= searched.summary["successes"] >= 2
    assert found.summary["reliable"]


@pytest.mark.parametrize(("goal", "alpha"), [({}, 0.3), ({"target_class": 1}, 0.1)])
def test_sparse_rs_first_swaps_half_of_its_authors_alpha(goal, alpha):
    seen = []

    def never_fooled(batch):
        seen.extend(np.array(batch))
        return np.tile([9.0, 0, 0], (len(batch), 1))

    image = np.full((1, 20, 20, 3), 0.5)
    asked = {"method": "sparse_rs", "threat": "pixels", "epsilon": 100, "max_queries": 999}
    attack(never_fooled, image, [0], checks=False, **asked, **goal)
    painted = [is_changed for point in seen if (is_changed := point[..., 0] != 0.5).sum() == 100]
    assert (painted[1] & ~painted[0]).sum() == round(alpha * 100 / 2)


@needs_shared
@every_threat
def test_a_robust_model_falls_near_where_it_does_to_the_leading_attacks(threat):
    subject = load_subject("robust_a", SHARED)
    found = compare_with_peers(subject, threat, 4, DeviceOptions())
    assert float(found["ours / the best peer's"]) <= (0.8 if threat == "pixels" else 1.15)
    assert found["reliable"]


@needs_shared
def test_a_model_that_is_flat_for_small_changes_falls_in_l1_where_it_does_to_pixels():
    digits = np.load(SHARED / "data/mnist.npz")
    data = digits["images"][20:28].reshape(-1, 28, 28, 1), digits["labels"][20:28]
    model = load_model(SHARED / "models/mnist/small_pgd.keras")
    by_pixels, in_l1 = (
        np.array([r.distance for r in audit(model, *data, threat=threat, black_box=False).results])
        for threat in ("pixels", "l1")
    )
    attacked = by_pixels > 0  # each grey pixel adds at most 1 to the ℓ1 distance
    assert np.median(in_l1[attacked] / by_pixels[attacked]) <= 1
    assert (in_l1[attacked] <= 2 * by_pixels[attacked]).all()
