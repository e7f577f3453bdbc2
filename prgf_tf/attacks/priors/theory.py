"""Implements the closed forms of the PRGF paper (Dong et al. 2021).

They give the optimal weight of the transfer gradient in PRGF-BS and PRGF-GA, and the loss of each
estimator, which is its expected squared error in units of ‖∇f‖². The arguments follow the paper:

- `alpha` is α, the cosine between the transfer gradient v and the true gradient.
- `q` is the number of random probes in an estimate.
- `dim` is D, the number of values in an image.
- `sub_dim` is d, the dimension of the data-dependent prior's subspace.
- `a_squared` is A², the share of the true gradient's squared norm that lies in that subspace.
- `beta` is E[β], the expected cosine between an RGF estimate and the true gradient.
"""

import math


def optimal_lambda(alpha: float, q: int, dim: int) -> float:
    """Returns λ*, the best bias of PRGF-BS's probes toward v (Eq. 12).

    At 0 the probes are orthogonal to v, and at 1 the estimate is v itself.
    """
    alpha_squared = alpha**2
    size = dim + 2 * q - 2
    if alpha_squared <= 1 / size:
        return 0.0
    if alpha_squared >= (2 * q - 1) / size:
        return 1.0
    numerator = (1 - alpha_squared) * (alpha_squared * size - 1)
    denominator = 2 * alpha_squared * dim * q - alpha_squared**2 * dim * size - 1
    return numerator / denominator


def optimal_lambda_in_subspace(alpha: float, q: int, sub_dim: int, a_squared: float) -> float:
    """Returns λ* of PRGF-BS with the data-dependent prior (Eq. 22)."""
    alpha_squared = alpha**2
    size = sub_dim + 2 * q - 2
    if alpha_squared <= a_squared / size:
        return 0.0
    if alpha_squared >= a_squared * (2 * q - 1) / sub_dim:
        return 1.0
    numerator = a_squared * (a_squared - alpha_squared * size)
    denominator = (
        a_squared**2
        + alpha_squared**2 * sub_dim**2
        - 2 * a_squared * alpha_squared * (q + sub_dim * q - 1)
    )
    return min(1.0, numerator / denominator)


def expected_beta(q: int, dim: int, a_squared: float = 1.0) -> float:
    """Returns E[β] for an RGF estimate whose probes are drawn in `dim` dimensions (Eq. 16)."""
    return math.sqrt(a_squared * q / (dim + q - 1))


def optimal_mu(alpha: float, beta: float) -> float:
    """Returns μ*, the best weight of v in PRGF-GA's average with an RGF estimate (Eq. 15)."""
    prior_weight = alpha * (1 - beta**2)
    estimate_weight = (1 - alpha**2) * beta
    return prior_weight / (prior_weight + estimate_weight)


def optimal_mu_in_subspace(alpha: float, beta: float, alpha_1: float, a_squared: float) -> float:
    """Returns μ* of PRGF-GA with the data-dependent prior (Eq. 26).

    `alpha_1` is α₁, the inner product of v with the unit gradient's projection onto the subspace.
    """
    numerator = a_squared * alpha - alpha_1 * beta**2
    denominator = (a_squared - alpha_1 * beta) * (alpha + beta)
    return numerator / denominator


def sampling_loss(first_moment: float, second_moment: float, q: int) -> float:
    """Returns the loss of an RGF estimate whose probes have covariance C (Theorem 1).

    For the unit gradient g, `first_moment` is gᵀCg and `second_moment` is gᵀC²g.
    """
    return 1 - first_moment**2 / ((1 - 1 / q) * second_moment + first_moment / q)


def biased_sampling_loss(lam: float, alpha: float, q: int, dim: int) -> float:
    """Returns the loss of PRGF-BS, which is Theorem 1 for the covariance of Eq. 10.

    With λ = 1/D the probes are uniform, and this is the loss of RGF.
    """
    other_variance = (1 - lam) / (dim - 1)  # along each direction that is orthogonal to v
    alpha_squared = alpha**2
    first_moment = lam * alpha_squared + other_variance * (1 - alpha_squared)
    second_moment = lam**2 * alpha_squared + other_variance**2 * (1 - alpha_squared)
    return sampling_loss(first_moment, second_moment, q)


def averaging_loss(mu: float, alpha: float, beta: float, overlap: float | None = None) -> float:
    """Returns the loss of PRGF-GA with the weight μ (Theorem 2).

    For the data-dependent prior (Theorem 3), give α₁/A² as `overlap`.
    """
    if overlap is None:
        overlap = alpha
    along_gradient = mu * alpha + (1 - mu) * beta
    squared_length = mu**2 + (1 - mu) ** 2 + 2 * mu * (1 - mu) * overlap * beta
    return 1 - along_gradient**2 / squared_length
