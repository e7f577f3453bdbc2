"""The paper's four CIFAR-10 architectures. Each takes RGB in [0, 1] and returns logits."""

from collections.abc import Callable
from typing import Any

import keras
from keras import layers

_MEAN, _STD = (0.4914, 0.4822, 0.4465), (0.2470, 0.2435, 0.2616)


def _conv(x: Any, width: int, size: int, stride: int = 1) -> Any:
    return layers.Conv2D(
        width, size, stride, "same", use_bias=False, kernel_initializer="he_normal"
    )(x)


def _norm(x: Any) -> Any:
    return layers.BatchNormalization(momentum=0.9, epsilon=1e-5)(x)


def _activate(x: Any) -> Any:
    return layers.ReLU()(_norm(x))


def _stages(
    x: Any, block: Callable[[Any, int, int], Any], widths: list[int], depths: list[int]
) -> Any:
    for stage, (width, depth) in enumerate(zip(widths, depths, strict=True)):
        for index in range(depth):
            x = block(x, width, 2 if stage and not index else 1)
    return x


def _bottleneck(x: Any, width: int, stride: int) -> Any:
    y = _activate(_conv(_activate(_conv(x, width, 1)), width, 3, stride))
    y = _norm(_conv(y, 4 * width, 1))
    shortcut = x if x.shape == y.shape else _norm(_conv(x, 4 * width, 1, stride))
    return layers.ReLU()(layers.add([shortcut, y]))


def _preactivated(x: Any, width: int, stride: int, excite: bool = False) -> Any:
    active = _activate(x)
    y = _conv(_activate(_conv(active, width, 3, stride)), width, 3)
    if excite:
        squeezed = layers.GlobalAveragePooling2D(keepdims=True)(y)
        hidden = layers.Dense(width // 16, activation="relu")(squeezed)
        y = layers.multiply([y, layers.Dense(width, activation="sigmoid")(hidden)])
    return layers.add([x if x.shape == y.shape else _conv(active, width, 1, stride), y])


def _resnet_50(x: Any) -> Any:
    return _stages(_activate(_conv(x, 64, 3)), _bottleneck, [64, 128, 256, 512], [3, 4, 6, 3])


def _densenet_121(x: Any) -> Any:
    growth = 32
    x = _conv(x, 2 * growth, 3)
    for stage, depth in enumerate((6, 12, 24, 16)):
        if stage:
            x = layers.AveragePooling2D(2)(_conv(_activate(x), x.shape[-1] // 2, 1))
        for _ in range(depth):
            new = _conv(_activate(_conv(_activate(x), 4 * growth, 1)), growth, 3)
            x = layers.concatenate([x, new])
    return _activate(x)


def _senet_18(x: Any) -> Any:
    def block(x: Any, width: int, stride: int) -> Any:
        return _preactivated(x, width, stride, excite=True)

    return _stages(_activate(_conv(x, 64, 3)), block, [64, 128, 256, 512], [2] * 4)


def _wrn_34_10(x: Any) -> Any:
    return _activate(_stages(_conv(x, 16, 3), _preactivated, [160, 320, 640], [5] * 3))


_BODIES = {
    "resnet-50": _resnet_50,
    "densenet-121": _densenet_121,
    "senet-18": _senet_18,
    "wrn-34-10": _wrn_34_10,
}


def build(name: str) -> keras.Model:
    images = keras.Input((32, 32, 3))
    x = layers.Normalization(mean=_MEAN, variance=[std**2 for std in _STD])(images)
    features = layers.GlobalAveragePooling2D()(_BODIES[name](x))
    return keras.Model(images, layers.Dense(10)(features), name=name.replace("-", "_"))
