"""TF-Slim's VGG-16 and ResNet-v1-50, and the reading of Slim checkpoints."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import layers

from prgf_tf.classifiers.networks.blocks import convolve, dense, with_batch_norm
from prgf_tf.core.errors import InputError, brief


class Checkpoint:
    """The variables under `scope` in a V1 or V2 checkpoint."""

    def __init__(self, path: str, scope: str) -> None:
        self._path, self._scope = path, scope
        try:
            self._reader = tf.train.load_checkpoint(path)
        except Exception as error:
            raise InputError(f"{path} is not a TensorFlow checkpoint: {brief(error)}") from error

    def __getitem__(self, name: str) -> np.ndarray:
        try:
            return self._reader.get_tensor(f"{self._scope}/{name}")
        except Exception as error:
            raise InputError(
                f"{self._path} has no readable {self._scope}/{name}; "
                "it is damaged, or holds another network"
            ) from error

    def biased(self, layer: str) -> tuple[np.ndarray, np.ndarray]:
        return self[f"{layer}/weights"], self[f"{layer}/biases"]

    def normalised(self, layer: str, epsilon: float, scaled: bool) -> tuple[np.ndarray, np.ndarray]:
        beta, mean, variance = (
            self[f"{layer}/BatchNorm/{key}"] for key in ("beta", "moving_mean", "moving_variance")
        )
        gamma = self[f"{layer}/BatchNorm/gamma"] if scaled else 1.0
        return with_batch_norm(self[f"{layer}/weights"], gamma, beta, mean, variance, epsilon)


def vgg_16(path: str) -> keras.Model:
    weights = Checkpoint(path, "vgg_16")
    x = images = keras.Input((224, 224, 3))
    for block, depth in enumerate((2, 2, 3, 3, 3), 1):
        for index in range(1, depth + 1):
            x = convolve(x, *weights.biased(f"conv{block}/conv{block}_{index}"))
        x = layers.MaxPooling2D(2)(x)
    x = dense(layers.Flatten()(x), *weights.biased("fc6"), activation="relu")
    x = dense(x, *weights.biased("fc7"), activation="relu")
    return keras.Model(images, dense(x, *weights.biased("fc8")))


def resnet_v1_50(path: str) -> keras.Model:
    """Unlike Keras's ResNet50, it strides in the 3x3 convolution of each block's last unit."""
    weights = Checkpoint(path, "resnet_v1_50")

    def unit(x: Any, name: str, stride: int = 1, activation: str | None = "relu") -> Any:
        kernel, bias = weights.normalised(name, 1e-5, scaled=True)
        if stride == 1:
            return convolve(x, kernel, bias, activation=activation)
        x = layers.ZeroPadding2D(len(kernel) // 2)(x)
        return convolve(x, kernel, bias, stride=stride, padding="valid", activation=activation)

    images = keras.Input((224, 224, 3))
    x = layers.MaxPooling2D(3, 2, padding="same")(unit(images, "conv1", stride=2))
    for block, depth in enumerate((3, 4, 6, 3), 1):
        for index in range(1, depth + 1):
            scope = f"block{block}/unit_{index}/bottleneck_v1"
            stride = 2 if index == depth and block < 4 else 1
            if index == 1:
                shortcut = unit(x, f"{scope}/shortcut", activation=None)
            else:
                shortcut = x if stride == 1 else layers.MaxPooling2D(1, stride)(x)
            x = unit(unit(x, f"{scope}/conv1"), f"{scope}/conv2", stride)
            x = layers.ReLU()(layers.add([shortcut, unit(x, f"{scope}/conv3", activation=None)]))
    x = layers.GlobalAveragePooling2D()(x)
    return keras.Model(images, dense(x, *weights.biased("logits")))
