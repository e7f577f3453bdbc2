"""The paper's closed forms.

`alpha` is the cosine between the transfer gradient and the true one, `q` the number of probes,
`dim` the input dimension D, `sub_dim` the data prior's dimension d, and `a_squared` the share A² of
the true gradient's squared norm in that subspace. Losses are in units of ‖∇f‖².
"""

import math


def optimal_lambda(alpha: float, q: int, dim: int) -> float:
    """λ* of PRGF-BS (Eq. 12)."""
    alpha2, span = alpha**2, dim + 2 * q - 2
    if alpha2 <= 1 / span:
        return 0.0
    if alpha2 >= (2 * q - 1) / span:
        return 1.0
    return (1 - alpha2) * (alpha2 * span - 1) / (2 * alpha2 * dim * q - alpha2**2 * dim * span - 1)


def optimal_lambda_in_subspace(alpha: float, q: int, sub_dim: int, a_squared: float) -> float:
    """λ* of PRGF-BS with the data-dependent prior (Eq. 22)."""
    alpha2, span = alpha**2, sub_dim + 2 * q - 2
    if alpha2 <= a_squared / span:
        return 0.0
    if alpha2 >= a_squared * (2 * q - 1) / sub_dim:
        return 1.0
    denominator = (
        a_squared**2 + alpha2**2 * sub_dim**2 - 2 * a_squared * alpha2 * (q + sub_dim * q - 1)
    )
    return min(1.0, a_squared * (a_squared - alpha2 * span) / denominator)


def expected_beta(q: int, dim: int, a_squared: float = 1.0) -> float:
    """E[β], the cosine of an RGF estimate drawn in `dim` dimensions with the truth (Eq. 16)."""
    return math.sqrt(a_squared * q / (dim + q - 1))


def optimal_mu(alpha: float, beta: float) -> float:
    """μ* of PRGF-GA (Eq. 15); `beta` is E[β]."""
    prior_weight = alpha * (1 - beta**2)
    return prior_weight / (prior_weight + (1 - alpha**2) * beta)


def optimal_mu_in_subspace(alpha: float, beta: float, alpha_1: float, a_squared: float) -> float:
    """μ* with the data-dependent prior (Eq. 26); `alpha_1` is v · (the truth in the subspace)."""
    return (a_squared * alpha - alpha_1 * beta**2) / ((a_squared - alpha_1 * beta) * (alpha + beta))


def sampling_loss(first_moment: float, second_moment: float, q: int) -> float:
    """Theorem 1, given gᵀCg and gᵀC²g for the unit gradient g and the probes' covariance C."""
    return 1 - first_moment**2 / ((1 - 1 / q) * second_moment + first_moment / q)


def biased_sampling_loss(lam: float, alpha: float, q: int, dim: int) -> float:
    """Theorem 1 for the covariance of Eq. 10. With λ = 1/D it is RGF's loss."""
    rest = (1 - lam) / (dim - 1)
    alpha2 = alpha**2
    return sampling_loss(
        lam * alpha2 + rest * (1 - alpha2), lam**2 * alpha2 + rest**2 * (1 - alpha2), q
    )


def averaging_loss(mu: float, alpha: float, beta: float, overlap: float | None = None) -> float:
    """Theorem 2, or Theorem 3 where `overlap` is α₁/A²."""
    cross = 2 * mu * (1 - mu) * (alpha if overlap is None else overlap) * beta
    return 1 - (mu * alpha + (1 - mu) * beta) ** 2 / (mu**2 + (1 - mu) ** 2 + cross)
