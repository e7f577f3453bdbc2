import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from prgf_tf import attack
from prgf_tf.attacks.catalogue import METHODS
from prgf_tf.attacks.priors.dct_grid import DctGrid
from prgf_tf.attacks.priors.sphere import unit
from prgf_tf.attacks.scores.prgf_plus.belief import GradientBelief
from prgf_tf.attacks.scores.prgf_plus.span import HISTORY_LENGTH, SpanBelief
from prgf_tf.engine.diagnostics import cosine
from tests.helpers import (
    SHAPE,
    Counted,
    linear_logits,
    linear_model,
    linear_weights,
    random_images,
    smallest_radii,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FOR_LARGE_IMAGES = {"softness", "twin", "rivals", "patchwork", "learning"}
shapes = st.tuples(st.integers(1, 260), st.integers(1, 260), st.sampled_from([1, 3]))


@given(shapes)
def test_the_grids_transform_is_orthonormal(shape):
    grid = DctGrid(shape)
    picture = np.random.default_rng(0).standard_normal(grid.shape, "f")
    spectrum = grid.to_spectrum(picture)
    assert np.linalg.norm(spectrum) == pytest.approx(np.linalg.norm(picture), rel=1e-4)
    np.testing.assert_allclose(grid.from_spectrum(spectrum), picture, atol=1e-4)
    image = grid.enlarge(picture, grid.whole)
    assert image.shape == shape
    np.testing.assert_allclose(grid.shrink(image, grid.whole), picture, atol=1e-5)


def test_the_belief_converges_on_a_linear_functions_gradients():
    rng, grid = np.random.default_rng(0), DctGrid(SHAPE)
    belief = GradientBelief(grid, random_images(1)[0] / np.float32(255), classes=2)
    gradients = rng.standard_normal((2, *belief.variances().shape), "f")
    for _ in range(3000):
        move = rng.standard_normal(gradients.shape[1:], "f")
        belief.learn(move, (gradients * move).sum(axis=(1, 2)))
    assert cosine(belief.mean(np.array([1, -2])), gradients[0] - 2 * gradients[1]) > 0.95


@pytest.mark.parametrize("queries", [12, 3 * HISTORY_LENGTH])
def test_a_gradient_in_the_surrogates_span_is_recovered(queries):
    rng = np.random.default_rng(0)
    span = np.array([unit(row) for row in rng.standard_normal((6, 192), "f")])
    gradient = rng.normal(size=6) @ span
    belief = SpanBelief(192, np.zeros(2), rng)
    belief.add_gradients(span)
    for index in range(queries):
        offset = 0.05 * unit(rng.standard_normal(6, "f") @ span)
        belief.add_query(offset, np.array([0, gradient @ offset]), move_here=index == 3)
    mean, error = belief.infer(np.array([-1, 1]), span[0], trust=1, use_queries=True)
    assert cosine(mean, gradient) > 0.99
    assert np.linalg.norm(error) < 0.05 * np.linalg.norm(mean)


@pytest.mark.parametrize("norm", ["l2", "linf"])
def test_without_a_surrogate_it_comes_near_the_closed_form(norm, target):
    for image in 64 + random_images(5)[2:] // 2:
        (radius,) = smallest_radii(image[None] / 255, norm)
        options = {"method": "prgf_plus", "norm": norm, "max_queries": 1000, "checks": False}
        statuses = [
            attack(target, [image], epsilon=factor * radius, **options).results[0].status
            for factor in (0.99, 1.25)
        ]
        assert statuses == ["failure", "success"]


@pytest.mark.parametrize("norm", ["l2", "linf"])
@pytest.mark.parametrize(
    ("shape", "classes"), [((1, 1, 3), 2), ((3, 50, 1), 2), ((28, 28, 1), 40), ((131, 9, 3), 3)]
)
def test_any_shape_and_number_of_classes(shape, classes, norm):
    images = 64 + random_images(3, shape=shape) // 2
    radius = smallest_radii(images / 255, norm, linear_weights(0, shape, classes)).max()
    model = linear_model(shape=shape, classes=classes)
    options = {"norm": norm, "epsilon": min(4 * radius, 1), "max_queries": 1000}
    assert attack(model, images, method="prgf_plus", **options).summary["success_rate"] == 1


@pytest.mark.parametrize("part", sorted(set(METHODS["prgf_plus"].parts) - FOR_LARGE_IMAGES))
def test_each_part_can_be_switched_off(part, target):
    poor = [linear_model(noise=3.0), linear_model(noise=2.0)][: 2 if part == "trust" else 1]

    def traces(*without):
        options = {"method": "prgf_plus", "epsilon": 0.15, "max_queries": 300, "trace": True}
        run = attack(target, random_images(4), surrogates=poor, without=without, **options)
        return [result.trace for result in run.results]

    assert traces(part) != traces()


def test_every_part_of_the_first_release_is_still_accepted():
    released = {"transfer", "views", "memory", "exploration", "smooth", "trust"}
    assert released <= set(METHODS["prgf_plus"].parts)


@pytest.mark.parametrize("method", ["prgf_plus", "square", "rgf"])
def test_lucky_draws_are_told_from_successes_that_hold(method):
    rng = np.random.default_rng(0)
    noisy = Counted(lambda batch: linear_logits(batch) + rng.normal(0, 2, (len(batch), 5)))
    images = random_images(12)

    def run(epsilon):
        noisy.images = 0
        labels = linear_logits(images / 255).argmax(axis=1)
        found = attack(noisy, images, labels, method=method, epsilon=epsilon, max_queries=500)
        assert found.summary["total_queries"] == noisy.images
        assert max(result.queries for result in found.results) <= 500
        assert all((r.holds is not None) == (r.status == "success") for r in found.results)
        return found.summary

    lucky = run(0.001)
    assert lucky["held_successes"] <= lucky["successes"] / 2
    assert run(20)["held_successes"] > lucky["held_successes"]


def test_a_steady_target_is_not_asked_again(target):
    summary = attack(target, random_images(2), method="prgf_plus").summary
    assert (summary["successes"], summary["held_successes"]) == (2, None)
