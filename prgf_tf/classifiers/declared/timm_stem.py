"""The first layers of a timm ResNet in TensorFlow, which tell what input it was trained on.

Hooks measure the same on a PyTorch module. In TensorFlow the batch normalisation is folded away.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.loading.batch_statistics import gaussian_misfit
from prgf_tf.classifiers.network import GraphNetwork
from prgf_tf.classifiers.networks.pytorch_layers import padded

_EPSILON = 1e-5  # of the batch normalisation


@dataclass(frozen=True)
class Stem:
    """The first convolution, and the statistics of its output that training left behind."""

    kernel: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, tensors: Mapping[str, np.ndarray]) -> "Stem":
        names = "conv1.weight", "bn1.running_mean", "bn1.running_var"
        kernel, mean, variance = (np.array(tensors[name], np.float32) for name in names)
        return cls(kernel.transpose(2, 3, 1, 0), mean, variance)

    def misfit(self, values: np.ndarray) -> float | None:
        """Returns how far the input values are from those of training, or None if untrained."""
        if (self.variance == 1).all():
            return None
        maps = tf.nn.conv2d(padded(values.astype(np.float32), 3), self.kernel, 2, "VALID")
        mean, variance = (np.asarray(each, np.float64) for each in tf.nn.moments(maps, [0, 1, 2]))
        return gaussian_misfit(mean, variance + _EPSILON, self.mean, self.variance + _EPSILON)


@dataclass(kw_only=True)
class TimmResNet(GraphNetwork):
    """A timm ResNet that runs in TensorFlow."""

    stem: Stem
