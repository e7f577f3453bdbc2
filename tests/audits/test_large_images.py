"""On large images, a short search decides the rungs where the control allows it."""

import numpy as np
import pytest
import tensorflow as tf

from prgf_tf import audit, load_model
from prgf_tf.workflows.auditing.control import verdict
from tests.audits.linear import curve
from tests.audits.test_obstacles import reversed_margin
from tests.helpers import SHARED, linear_model, linear_weights, needs_shared, smallest_radii

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SHAPE = (66, 66, 1)
IMAGES = np.random.default_rng(0).integers(64, 192, (7, *SHAPE), np.uint8)
WEIGHTS = linear_weights(shape=SHAPE, classes=12)


def is_brief(found):
    return found.summary["control"]["way"]["is_brief"]


@pytest.mark.parametrize("norm", ["l2", "linf"])
def test_rungs_just_beside_an_images_distance_are_decided_exactly(norm):
    radii = smallest_radii(IMAGES / 255, norm, WEIGHTS)
    ladder = [factor * radius for radius in np.sort(radii)[[1, 4]] for factor in (0.995, 1.005)]
    model = linear_model(shape=SHAPE, classes=12)
    found = audit(model, IMAGES, norm=norm, epsilons=ladder, black_box=False)
    assert is_brief(found)
    assert curve(found) == [np.mean(radii > epsilon) for epsilon in ladder]
    assert [result.distance for result in found.results] == pytest.approx(radii, rel=0.03, abs=1e-6)


@pytest.mark.parametrize("norm", ["l2", "linf"])
@pytest.mark.parametrize("epsilon", [1e-5, 0.5], ids=["withstood", "fallen"])
def test_the_nearest_class_never_drops_out(norm, epsilon):
    images = np.random.default_rng(1).integers(64, 192, (24, *SHAPE), np.uint8)
    model = linear_model(shape=SHAPE, classes=12)
    found = audit(model, images, norm=norm, epsilons=[epsilon], black_box=False)
    assert is_brief(found)
    distances = [result.distance for result in found.results]
    np.testing.assert_allclose(distances, smallest_radii(images / 255, norm, WEIGHTS), rtol=0.03)


def test_a_misleading_top_score_is_found_from_two_images():
    def hidden(images):
        rows = tf.reshape(images, [-1, 1, len(WEIGHTS)]) - 0.5
        return tf.map_fn(lambda row: reversed_margin(row @ WEIGHTS)[0], rows)

    found = audit(hidden, IMAGES[:4], epsilons=[2 / 255], black_box=False)
    assert "top score" in found.summary["control"]["obstacles"][-1]


def test_an_obstacle_gets_the_full_attack():
    def rounding(images):
        return (tf.reshape(tf.round(255 * images) / 255, [-1, len(WEIGHTS)]) - 0.5) @ WEIGHTS

    found = audit(rounding, IMAGES[:4], epsilons=[2 / 255], black_box=False)
    assert (is_brief(found), found.summary["control"]["passed"]) == (False, True)


@needs_shared
def test_on_a_real_network_it_ends_within_a_twentieth_of_the_full_search(monkeypatch):
    model = load_model(SHARED / "models/imagenet/hub_mobilenet_v1", image_size=128)

    def audited():
        found = audit(model, SHARED / "data/imagenet", number_images=8, black_box=False)
        fooled = [result.white_box for result in found.results if result.white_box]
        return is_brief(found), np.array([[each.distance, each.queries] for each in fooled]).T

    was_brief, (distances, gradients) = audited()
    monkeypatch.setattr(verdict, "allows_brief_search", lambda *_: False)
    _, (full_distances, full_gradients) = audited()
    assert was_brief
    assert len(distances) >= 3
    assert np.mean(distances / full_distances) < 1.05
    assert (distances < 1.1 * full_distances).all()  # a single path turns on last bits
    assert np.median(gradients / full_gradients) < 0.7  # a suspect image gets more than either
    assert gradients.sum() < full_gradients.sum()
