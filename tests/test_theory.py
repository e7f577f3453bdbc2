"""The closed forms against numerical minimisation, and the theorems against Monte Carlo."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from prgf_tf.attacks.priors import theory
from prgf_tf.attacks.priors.probing import biased_directions

DIM, SUB_DIM, Q, TRIALS = 60, 20, 8, 40_000
alphas, probes = st.floats(0.001, 0.6), st.integers(2, 100)


def assert_minimises(candidate, loss):
    best = minimize_scalar(loss, bounds=(0, 1), method="bounded", options={"xatol": 1e-12})
    assert 0 <= candidate <= 1
    assert loss(candidate) <= min(best.fun, *map(loss, np.linspace(0, 1, 201))) + 1e-10


@given(alphas, probes, st.integers(200, 300_000))
def test_lambda_minimises_theorem_1(alpha, q, dim):
    assert_minimises(
        theory.optimal_lambda(alpha, q, dim),
        lambda lam: theory.biased_sampling_loss(lam, alpha, q, dim),
    )


@given(st.floats(0.001, 0.1), probes, st.integers(300, 7500), st.floats(0.05, 0.9))
def test_lambda_minimises_theorem_1_in_a_subspace(alpha, q, sub_dim, a_squared):
    def loss(lam):  # for a prior that is orthogonal to the subspace, as in appendix A.8
        rest = (1 - lam) / sub_dim
        moments = lam * alpha**2 + rest * a_squared, lam**2 * alpha**2 + rest**2 * a_squared
        return theory.sampling_loss(*moments, q)

    assert_minimises(theory.optimal_lambda_in_subspace(alpha, q, sub_dim, a_squared), loss)


@given(alphas, st.floats(0.01, 0.5))
def test_mu_minimises_theorem_2(alpha, beta):
    assert_minimises(
        theory.optimal_mu(alpha, beta), lambda mu: theory.averaging_loss(mu, alpha, beta)
    )


@given(alphas, st.floats(0.01, 0.2), st.floats(0.3, 0.9), st.floats(0, 1))
def test_mu_minimises_theorem_3(alpha, beta, a_squared, share):
    alpha_1 = share * alpha
    assert_minimises(
        theory.optimal_mu_in_subspace(alpha, beta, alpha_1, a_squared),
        lambda mu: theory.averaging_loss(mu, alpha, beta, alpha_1 / a_squared),
    )


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


@pytest.fixture
def linear():
    rng = np.random.default_rng(0)
    gradient = unit(rng.normal(size=DIM))
    prior = unit(0.4 * gradient + unit(rng.normal(size=DIM)))
    return gradient, prior, rng.normal(size=(TRIALS, Q, DIM))


def rgf_estimates(directions, gradient):
    return np.einsum("tq,tqd->td", directions @ gradient, directions) / Q


def measured_loss(estimates, gradient):
    """min over b of E‖∇f - b·ĝ‖², which is the paper's Eq. 7."""
    return 1 - (estimates @ gradient).mean() ** 2 / np.square(estimates).sum(axis=1).mean()


@pytest.mark.parametrize("lam", [0.0, 1 / DIM, 0.1, 0.6])
def test_theorem_1_holds_for_our_sampler(linear, lam):
    gradient, prior, noise = linear
    directions = biased_directions(noise.reshape(-1, DIM).astype("f"), prior[None].astype("f"), lam)
    estimates = rgf_estimates(directions.numpy().reshape(noise.shape), gradient)
    expected = theory.biased_sampling_loss(lam, prior @ gradient, Q, DIM)
    assert measured_loss(estimates, gradient) == pytest.approx(expected, abs=0.003)


@pytest.mark.parametrize("mu", [0.0, 0.3, 0.7])
@pytest.mark.parametrize("dim", [DIM, SUB_DIM], ids=["theorem 2", "theorem 3"])
def test_averaging_theorems(linear, mu, dim):
    gradient, prior, noise = linear
    inside = np.arange(DIM) < dim
    uniform = unit(rgf_estimates(unit(noise * inside), gradient))
    beta, a_squared = (uniform @ gradient).mean(), np.square(gradient[inside]).sum()
    overlap = None if dim == DIM else prior @ (gradient * inside) / a_squared
    expected = theory.averaging_loss(mu, prior @ gradient, beta, overlap)
    loss = measured_loss(mu * prior + (1 - mu) * uniform, gradient)
    assert loss == pytest.approx(expected, abs=0.003)
    assert beta == pytest.approx(theory.expected_beta(Q, dim, a_squared), rel=0.08)
