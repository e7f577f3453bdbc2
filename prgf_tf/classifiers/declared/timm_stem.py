"""Keeps the first layers of a timm ResNet that runs in TensorFlow, to test its normalisation.

The first batch normalisation's running statistics show what input the model was trained on. For a
PyTorch module, hooks compare them with a real batch (`formats/torch_first_layers.py`). Our
TensorFlow ResNet folds that layer into its convolution, so the original weights are kept here.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.network import GraphNetwork
from prgf_tf.classifiers.networks.pytorch_layers import pad_evenly
from prgf_tf.classifiers.preprocessing import gaussian_misfit

# A ResNet begins with a 7x7 convolution and a batch normalisation, which have these settings.
_CONVOLUTION_PADDING = 3
_CONVOLUTION_STRIDE = 2
_BATCH_NORM_EPSILON = 1e-5


@dataclass(frozen=True)
class ResNetStem:
    """The first convolution, and the statistics of its output that training left behind.

    Attributes:
        kernel: The convolution's weights, of shape [height, width, input channels, filters].
        mean: The batch normalisation's running mean, one value a filter.
        variance: Its running variance, one value a filter.
    """

    kernel: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def from_state_dict(cls, tensors: Mapping[str, np.ndarray]) -> "ResNetStem":
        """Copies the first layers out of the weights of a timm ResNet."""
        return cls(
            kernel=np.array(tensors["conv1.weight"], np.float32).transpose(2, 3, 1, 0),
            mean=np.array(tensors["bn1.running_mean"], np.float32),
            variance=np.array(tensors["bn1.running_var"], np.float32),
        )

    def misfit(self, values: np.ndarray) -> float | None:
        """Returns how far a batch is from the inputs of training, or None if there was no training.

        `values` are preprocessed images, of shape [batch, height, width, channels].
        """
        if (self.variance == 1).all():  # The variance still has its initial value.
            return None
        inputs = pad_evenly(values.astype(np.float32), _CONVOLUTION_PADDING)
        feature_maps = tf.nn.conv2d(inputs, self.kernel, _CONVOLUTION_STRIDE, "VALID")
        mean, variance = tf.nn.moments(feature_maps, axes=[0, 1, 2])
        return gaussian_misfit(
            np.asarray(mean, np.float64),
            np.asarray(variance, np.float64) + _BATCH_NORM_EPSILON,
            self.mean,
            self.variance + _BATCH_NORM_EPSILON,
        )


@dataclass(kw_only=True)
class TimmResNet(GraphNetwork):
    """A timm ResNet that runs in TensorFlow, with a copy of its first layers for the checks."""

    stem: ResNetStem
