import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.pairs import job_for
from prgf_tf import attack, load_model
from prgf_tf.attacks.priors import transfer
from prgf_tf.attacks.priors.probing import Subspace
from prgf_tf.attacks.priors.transfer import gram_schmidt
from prgf_tf.data.arrays import dataset_from_arrays
from prgf_tf.engine.diagnostics import cosine, true_gradient
from prgf_tf.engine.executor import LocalExecutor
from prgf_tf.engine.settings import Settings
from prgf_tf.workflows.attacking import run_job
from tests.helpers import linear_model, linear_weights, random_images

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@given(st.integers(0, 999), st.integers(1, 4))
def test_gram_schmidt_drops_duplicate_and_zero_rows(seed, rank):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(rank, 50)) * 10.0 ** rng.integers(-25, 5, (rank, 1))
    basis = gram_schmidt(rng.permutation([*rows, 0 * rows[0], -3 * rows[0]]).astype("f")).numpy()
    np.testing.assert_allclose(basis @ basis.T, np.eye(rank), atol=1e-5)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    np.testing.assert_allclose(rows @ basis.T @ basis, rows, atol=1e-5)


def first_steps(target, surrogates, images, **options):
    reports = []
    settings = Settings(**{"max_queries": 80, "epsilon": 1e-3, **options})
    job = job_for(target, surrogates, dataset_from_arrays(images), settings)
    run_job(job, executor=LocalExecutor(listener=reports.append))
    return [report for report in reports if report.step == 0]


def with_weights(weights, shape=(8, 8, 3)):
    model = linear_model(shape=shape, classes=weights.shape[1])
    model.layers[-1].set_weights([weights, -0.5 * weights.sum(axis=0)])
    return load_model(model)


def test_projection_finds_a_gradient_in_the_span_for_one_query_a_surrogate():
    first, second = (linear_weights(seed, classes=2) for seed in (0, 5))
    target, pair = with_weights(first - 2 * second), [with_weights(first), with_weights(second)]
    (projected,), (averaged,) = (
        first_steps(target, pair, random_images(1), combine=way, method="prgf_ga")
        for way in ("projection", "average")
    )
    truth = true_gradient(target, projected)
    assert cosine(projected.estimate.prior, truth) > 0.999
    assert projected.queries == 12 + 2
    assert abs(cosine(averaged.estimate.prior, truth)) == pytest.approx(
        abs(cosine((first + second) @ [1, -1], truth)), abs=1e-4
    )


def test_duplicate_and_flat_surrogates_change_nothing(target, surrogate):
    flat = with_weights(0 * linear_weights())
    one, three = (
        attack(target, random_images(3), surrogates=chosen, method="prgf_ga")
        for chosen in ([surrogate], [surrogate, flat, surrogate])
    )
    for expected, result in zip(one.results, three.results, strict=True):
        assert (result.status, result.queries) == (expected.status, expected.queries)
        np.testing.assert_allclose(result.adversarial, expected.adversarial, atol=1e-3)


def test_alpha_is_estimated_without_gross_bias(target, surrogate):
    reports = first_steps(target, [surrogate], random_images(60))
    ratios = [
        r.estimate.alpha / cosine(r.estimate.prior, true_gradient(target, r)) for r in reports
    ]
    assert np.median(ratios) == pytest.approx(1, abs=0.15)


def test_a_is_estimated_as_in_appendix_c(monkeypatch):
    shape, subspace = (8, 12, 1), Subspace((8, 12, 1), 4)
    smooth = subspace.enlarge(np.random.default_rng(0).standard_normal((2, 16), "f")).numpy().T
    weights = smooth + 1.5 * linear_weights(shape=shape, classes=2)
    gradient = (weights @ [1, -1]).reshape(4, 2, 4, 3)
    a_squared = 6 * np.square(gradient.mean(axis=(1, 3))).sum() / np.square(gradient).sum()
    estimates, fit = [], transfer.PriorFit
    monkeypatch.setattr(transfer, "PriorFit", lambda *args: estimates.append(args[2]) or fit(*args))
    model = with_weights(weights, shape)
    options = {"dataprior": True, "dataprior_size": 4, "gamma": "estimate", "max_queries": 22}
    reports = first_steps(model, [model], random_images(80, shape=shape), **options)
    assert np.median(estimates) == pytest.approx(a_squared, rel=0.25)
    assert {report.queries for report in reports} == {22}


@pytest.mark.parametrize("shape", [(50, 73, 1), (112, 61, 3)])
def test_the_subspace_enlarges_by_nearest_neighbour(shape):
    grid = np.random.default_rng(0).random((50, 50, shape[2]), "f")
    enlarged = Subspace(shape, 50).enlarge(grid.reshape(1, -1)).numpy().reshape(shape)
    for row, column in np.ndindex(shape[:2]):
        source = grid[int(row * 50 / shape[0]), int(column * 50 / shape[1])]
        assert (enlarged[row, column] == source).all()


def test_a_surrogate_may_have_another_size_and_a_background_class():
    weights = linear_weights(classes=1000)
    head = linear_model(classes=1001)
    head.layers[-1].set_weights(
        [np.pad(weights, [(0, 0), (1, 0)]), np.pad(-0.5 * weights.sum(0), (1, 0))]
    )
    larger = keras.Sequential([keras.Input((16, 16, 3)), keras.layers.AveragePooling2D(2), head])
    target = with_weights(weights)
    images = 128 + random_images(1) // 64
    (report,) = first_steps(target, [load_model(larger)], images, loss="ce")
    assert cosine(report.estimate.prior, true_gradient(target, report)) > 0.7
