"""How well a batch fits the statistics that training left in a batch normalisation."""

import numpy as np


def gaussian_misfit(
    mean: np.ndarray, variance: np.ndarray, trained_mean: np.ndarray, trained_variance: np.ndarray
) -> float:
    """Returns the Bhattacharyya distance of two Gaussians, averaged over the channels."""
    total = variance + trained_variance
    of_means = (mean - trained_mean) ** 2 / (4 * total)
    of_variances = np.log(total / (2 * np.sqrt(variance * trained_variance))) / 2
    return float((of_means + of_variances).mean())
