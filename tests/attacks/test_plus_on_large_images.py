from functools import cache

import numpy as np
import pytest

from prgf_tf import attack, load_model
from prgf_tf.attacks.priors.sphere import unit
from prgf_tf.attacks.priors.views import RandomViews
from prgf_tf.attacks.scores.prgf_plus.patchwork import posterior_gradient
from prgf_tf.attacks.scores.prgf_plus.span import QueryHistory
from prgf_tf.core.ball import Ball
from prgf_tf.core.problem import Problem
from prgf_tf.core.random_stream import RandomStream
from prgf_tf.engine.diagnostics import cosine
from prgf_tf.engine.settings import Settings, resolve_plan
from tests.fitting.models import network, pictures
from tests.helpers import linear_model, linear_weights, random_images, smallest_radii

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LARGE = (66, 66, 3)
PLUS = {"method": "prgf_plus", "checks": False}


@pytest.fixture(scope="module")
def traces():
    target, backbone = load_model(network(5, 1, LARGE)), load_model(network(shape=LARGE))

    @cache
    def of(*without):
        options = {"norm": "linf", "epsilon": 0.004, "max_queries": 40, "trace": True}
        run = attack(
            target, pictures(3, LARGE), surrogates=backbone, without=without, **PLUS, **options
        )
        return [result.trace for result in run.results]

    return of


@pytest.mark.parametrize("part", ["twin", "rivals", "patchwork", "learning"])
def test_each_part_can_be_switched_off(part, traces):
    assert traces(part) != traces()


def test_relus_derivative_is_smoothed_for_large_images_alone():
    def changes(shape):
        options = {"max_queries": 1, "trace": True, **PLUS}
        models = {"model": network(shape=shape), "surrogates": network(shape=shape)}
        first, second = (
            attack(images=pictures(1, shape), without=without, **models, **options).results[0].trace
            for without in ([], ["softness"])
        )
        return first != second

    assert (changes(LARGE), changes((16, 16, 3))) == (True, False)


@pytest.mark.parametrize("norm", ["l2", "linf"])
def test_a_surrogate_that_is_all_but_the_target_comes_near_the_closed_form(norm):
    images = 64 + random_images(3, shape=LARGE) // 2
    epsilon = 1.25 * smallest_radii(images / 255, norm, linear_weights(shape=LARGE)).max()
    target, twin = (load_model(linear_model(shape=LARGE, noise=noise)) for noise in (0, 0.1))
    options = {"surrogates": twin, "norm": norm, "epsilon": epsilon, "max_queries": 15, **PLUS}
    assert attack(target, images, **options).summary["success_rate"] == 1
    assert attack(target, images, without=["twin"], **options).summary["success_rate"] < 1


def test_transfer_turns_to_a_far_class_that_has_risen():
    # Class 1 is near but never moves. The surrogate's way to it raises class 2, 11 at most.
    astray, true = np.linalg.qr(np.random.default_rng(0).normal(size=(np.prod(LARGE), 2)))[0].T

    def model(to_class_1):
        built = linear_model(shape=LARGE, classes=3)
        weights = 11 * np.transpose([0 * true, to_class_1, true])
        built.set_weights([weights, [0, -1, -10] - 0.5 * weights.sum(axis=0)])
        return built

    options = {"epsilon": 1, "max_queries": 4, "without": ["views", "rivals"], **PLUS}
    surrogate, grey = model(0.8 * astray + 0.6 * true), np.full((1, *LARGE), 0.5, "f")
    (result,) = attack(model(0 * true), grey, surrogates=surrogate, **options).results
    assert (result.status, result.prediction) == ("success", 2)


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_patches_recover_a_linear_gradient_whatever_its_size(scale):
    rng = np.random.default_rng(0)
    prior, *patches = (unit(row) for row in rng.standard_normal((31, 2000), "f"))
    gradient = prior + 0.2 * rng.standard_normal(30) @ patches
    memory, mix = QueryHistory(2000, np.zeros(1)), prior
    for patch in patches:
        offset = unit(unit(mix) + 0.13 * patch) - prior
        memory.add_gradients(patch[None])
        memory.add_query(offset, np.array([scale * gradient @ offset]), move_here=False)
        mix = posterior_gradient(memory, memory.logits[:, 0], prior, patch_deviation=0.2)
    assert cosine(prior, gradient) < 0.8
    assert cosine(mix, gradient) > 0.95


def views(norm, epsilon, shape=LARGE, **options):
    plan = resolve_plan(Settings(method="prgf_plus", norm=norm, epsilon=epsilon, **options), shape)
    ball = Ball(np.full(plan.shape, 0.5, "f"), plan.threat, epsilon)
    return RandomViews(
        Problem(plan, ball, None, None, RandomStream(0, "image", plan.settings.rng), 1)
    )


@pytest.mark.parametrize(("norm", "ratio"), [("linf", 1), ("l2", 10)])
def test_regions_get_the_same_size_where_each_has_its_own_budget(norm, ratio):
    gradient = np.random.default_rng(0).standard_normal(LARGE, "f")
    gradient[:33] *= 10
    kept = views(norm, 0.004).filter_gradients(gradient.reshape(1, 1, -1)).reshape(LARGE)
    assert kept[:25].std() / kept[-25:].std() == pytest.approx(ratio, rel=0.1)
    assert not views(norm, 0.004).filter_gradients(0 * gradient.reshape(1, 1, -1)).any()


@pytest.mark.parametrize(("target_class", "share"), [(None, 0.6), (0, 0.9)])
def test_a_view_shows_a_share_of_the_perturbation(target_class, share):
    image = np.full(np.prod(LARGE), 0.51, "f")
    points, _ = views("linf", 0.01, target_class=target_class).draw(image, 2)
    np.testing.assert_allclose(points, 0.5 + share * 0.01, atol=1e-6)


# White noise under a Gaussian of one pixel has exp(-1/4). Half a pixel has taps of 1 and exp(-2).
@pytest.mark.parametrize(
    ("target_class", "most"), [(None, np.exp(-0.25)), (0, 2 / (np.exp(2) + 2 * np.exp(-2)))]
)
def test_a_stronger_perturbation_is_coarser(target_class, most):
    shape = (224, 224, 1)
    gradient = np.random.default_rng(0).standard_normal((1, 1, 224**2), "f")

    def likeness_of_neighbours(levels):
        seen = views("linf", levels / 255, shape, target_class=target_class)
        kept = seen.filter_gradients(gradient).ravel()
        return np.corrcoef(kept[1:], kept[:-1])[0, 1]

    found = [likeness_of_neighbours(levels) for levels in (1, 8, 32)]
    np.testing.assert_allclose(found, [0, most, most], atol=0.03)
