"""The everyday changes, against SciPy, Pillow and closed forms."""

import io
import itertools
from functools import partial

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage, stats

from prgf_tf import attack, audit, load_model
from prgf_tf.core.ball import Ball
from prgf_tf.core.threats import THREATS
from tests.audits.linear import IMAGES, curve, names
from tests.helpers import linear_logits, linear_weights, photograph

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PHOTO = photograph()[100:340:10, 100:420:10] / np.float32(255)


def moved(image, degrees, right, down, mode="nearest"):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    back, middle = np.array([[cos, -sin], [sin, cos]]), (np.array(image.shape[:2]) - 1) / 2
    offset = middle - back @ (middle + np.array([down, right]) * image.shape[:2])
    planes = np.moveaxis(image, 2, 0)
    return np.dstack(
        [ndimage.affine_transform(p, back, offset, order=1, mode=mode) for p in planes]
    )


def blurred(image, sigma):
    options = {"sigma": sigma, "mode": "constant", "truncate": 5, "axes": (0, 1)}
    weights = ndimage.gaussian_filter(np.ones_like(image), **options)
    return ndimage.gaussian_filter(image, **options) / weights


def compressed(image, lost):
    file = io.BytesIO()
    Image.fromarray(np.rint(255 * image).astype("B")).save(file, "jpeg", quality=100 - lost)
    return np.asarray(Image.open(file)) / 255


BY_HAND = {
    "spatial": moved,
    "spatial_black": partial(moved, mode="grid-constant"),
    "blur": blurred,
    "jpeg": compressed,
    "brightness": lambda image, added: image + added,
    "contrast": lambda image, more: (1 + more) * image - more * image.mean(axis=(0, 1)),
}


@pytest.mark.parametrize(
    ("threat", "parameters"),
    [
        ("spatial", [[20, 0.1, -0.05], [-7, 0, 0.02]]),
        ("spatial_black", [[20, 0.1, -0.05], [-7, 0, 0.02]]),
        ("blur", [[0.25], [3]]),
        ("jpeg", [[10], [85]]),
        ("brightness", [[0.3], [-0.2]]),
        ("contrast", [[0.9], [-0.5]]),
    ],
)
def test_each_change_is_what_other_libraries_make(threat, parameters):
    expected = [BY_HAND[threat](PHOTO, *row).clip(0, 1) for row in parameters]
    ours = [THREATS[threat].apply(PHOTO, row, None).clip(0, 1) for row in parameters]
    np.testing.assert_allclose(ours, expected, atol=1.01 / 255 if threat == "jpeg" else 1e-4)


def test_a_positive_angle_turns_clockwise():
    turned = THREATS["spatial"].apply(PHOTO[:, :24], [90, 0, 0], None)
    np.testing.assert_allclose(turned, np.rot90(PHOTO[:, :24], -1), atol=1e-4)


def test_only_the_stated_change_is_allowed():
    image, (change,) = blurred(PHOTO, 1.0), THREATS["blur"].changes_at(1.0)
    ball = Ball(PHOTO, THREATS["blur"], 1.5, change=change)
    assert ball.allows(image) and ball.allows(np.rint(255 * image) / 255)
    assert not ball.allows(image * 0.999)
    assert not Ball(PHOTO, THREATS["blur"], 0.5, change=change).allows(image)


def is_fooled(image, threat, grid):
    changed = [BY_HAND[threat](image, *row).clip(0, 1) for row in grid]
    return linear_logits(changed).argmax(axis=1) != linear_logits(image[None]).argmax()


@pytest.mark.parametrize(
    ("threat", "ladder", "strengths"),
    [
        ("blur", [0.5, 1], [0.25, 0.5, 0.75, 1]),
        ("brightness", [0.05, 0.06], [0.05, -0.05, 0.06, -0.06]),
    ],
)
def test_an_audit_is_the_worst_case_over_the_grid_by_decisions_alone(threat, ladder, strengths):
    model = load_model(lambda batch: np.eye(5)[linear_logits(batch).argmax(axis=1)])
    found = audit(model, IMAGES, threat=threat, epsilons=ladder)
    fooled = [is_fooled(image, threat, np.c_[strengths]) for image in IMAGES / 255]
    smallest = np.where(fooled, np.abs(strengths), np.inf).min(axis=1)
    assert 0 < np.isfinite(smallest).mean() < 1
    np.testing.assert_allclose([result.distance or np.inf for result in found.results], smallest)
    assert curve(found) == [np.mean(smallest > epsilon) for epsilon in ladder]
    assert found.summary["reliable"], found.summary["warnings"]
    assert "grid_only" in names(found)
    assert found.summary["eight_bit_examples"][-1] >= np.isfinite(smallest).sum() - 1


def test_spatial_matches_the_whole_grid_with_or_without_scores(target):
    shifts = np.linspace(-0.01, 0.01, 5)
    grid = list(itertools.product(np.linspace(-3, 3, 31), shifts, shifts))
    exact = [bool(is_fooled(image, "spatial", grid).any()) for image in IMAGES[:8] / 255]
    assert 0 < np.mean(exact) < 1
    for labels_only in (True, False):
        run = attack(target, IMAGES[:8], threat="spatial", epsilon=3, labels_only=labels_only)
        assert [result.status == "success" for result in run.results] == exact
        assert all(r.queries == 775 for r in run.results if r.status == "failure")
        assert run.summary["reliable"]
    result, image = run.results[exact.index(True)], IMAGES[exact.index(True)] / 255
    np.testing.assert_allclose(
        result.adversarial, moved(image, *result.details["parameters"]), atol=1e-4
    )


def test_a_grid_that_does_not_fit_the_budget_is_no_evidence(target):
    run = attack(target, IMAGES, threat="spatial", epsilon=1, max_queries=20)
    assert not run.summary["reliable"]
    assert "more points than --max_queries" in run.summary["warnings"][-1]


def test_lucky_draws_of_a_random_model_do_not_cut_the_grid_short():
    rng = np.random.default_rng(0)
    model = load_model(lambda batch: linear_logits(batch) + rng.normal(size=(len(batch), 5)))
    assert "too_few_steps" not in names(audit(model, IMAGES, threat="contrast", epsilons=[0.9]))


def test_noise_gives_the_expected_accuracy():
    images, sigmas = np.tile(IMAGES, (5, 1, 1, 1)), [0.03, 0.1]
    model = load_model(lambda batch: linear_logits(batch)[:, :2])
    found = audit(model, images, threat="noise", epsilons=sigmas)
    gaps = np.ptp(linear_logits(images / 255)[:, :2], axis=1)
    spread = np.linalg.norm(np.diff(linear_weights()[:, :2]))
    expected = [stats.norm.cdf(gaps / (sigma * spread)).mean() for sigma in sigmas]
    np.testing.assert_allclose(curve(found), expected, atol=0.03)
    assert expected[1] < 0.92
    assert found.summary["median_smallest_epsilon"] is None
