"""Runs timm's plain ResNets and transformers' ResNet (He et al. 2016) in TensorFlow.

The two libraries have the same network, with different names for its weights. `timm_resnet` and
`transformers_resnet` each turn their library's configuration into a `ResNet`, which builds it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import tensorflow as tf

from prgf_tf.classifiers.loading.model_files import Config
from prgf_tf.classifiers.networks.pytorch_layers import (
    ConvNormNames,
    Layer,
    UnsupportedArchitecture,
    Weights,
    pad_evenly,
    supported_settings,
)


class _TimmVariant(NamedTuple):
    """Holds the fields of a `ResNet` in which timm's architectures differ."""

    depths: tuple[int, ...]
    bottleneck_ratio: int | None


_TIMM_VARIANTS = {
    "resnet18": _TimmVariant(depths=(2, 2, 2, 2), bottleneck_ratio=None),
    "resnet34": _TimmVariant(depths=(3, 4, 6, 3), bottleneck_ratio=None),
    "resnet26": _TimmVariant(depths=(2, 2, 2, 2), bottleneck_ratio=4),
    "resnet50": _TimmVariant(depths=(3, 4, 6, 3), bottleneck_ratio=4),
    "resnet101": _TimmVariant(depths=(3, 4, 23, 3), bottleneck_ratio=4),
    "resnet152": _TimmVariant(depths=(3, 8, 36, 3), bottleneck_ratio=4),
    "resnet200": _TimmVariant(depths=(3, 24, 36, 3), bottleneck_ratio=4),
    "wide_resnet50_2": _TimmVariant(depths=(3, 4, 6, 3), bottleneck_ratio=2),
    "wide_resnet101_2": _TimmVariant(depths=(3, 4, 23, 3), bottleneck_ratio=2),
}
# These arguments of timm's constructors reach `timm_resnet` separately, or act only in training.
_HARMLESS_TIMM_ARGUMENTS = {
    "in_chans",
    "num_classes",
    "drop_rate",
    "drop_path_rate",
    "zero_init_last",
}
# These are the settings of transformers' `ResNetConfig` that we implement, with its defaults.
_TRANSFORMERS_DEFAULTS = {
    "num_channels": 3,
    "embedding_size": 64,
    "hidden_sizes": [256, 512, 1024, 2048],
    "depths": [3, 4, 6, 3],
    "layer_type": "bottleneck",
    "hidden_act": "relu",
    "downsample_in_first_stage": False,
    "downsample_in_bottleneck": False,
}


class _ConvShape(NamedTuple):
    """Holds the sizes of one convolution, in the order in which `Weights.conv_norm` takes them."""

    input_width: int
    output_width: int
    kernel_size: int
    stride: int = 1


@dataclass(frozen=True, kw_only=True)
class ResNet:
    """Describes a ResNet's layers, and the names of their weights.

    Attributes:
        channels: The number of the images' channels.
        classes: The number of classes. It is 0 for a backbone, which returns its pooled features.
        stem_width: The number of output channels of the first convolution.
        widths: The number of output channels of each stage.
        depths: The number of blocks in each stage.
        bottleneck_ratio: How many times narrower a block is inside than at its output. It is None
            for basic blocks, which have no bottleneck.
        first_stage_stride: The stride with which the first stage begins. The others begin with 2.
        strides_in_first_conv: Whether a bottleneck has its stride in its first convolution, and not
            in its 3x3 one.
        stem_names: The names of the first convolution and its normalisation.
        conv_names: Returns such names for a stage, a block in it, and a convolution in that. All
            three count from 0.
        shortcut_names: Returns such names for the shortcut of a stage's block.
        head_name: The name of the linear layer that gives the logits.
    """

    channels: int
    classes: int
    stem_width: int
    widths: Sequence[int]
    depths: Sequence[int]
    bottleneck_ratio: int | None
    first_stage_stride: int = 1
    strides_in_first_conv: bool = False
    stem_names: ConvNormNames
    conv_names: Callable[[int, int, int], ConvNormNames]
    shortcut_names: Callable[[int, int], ConvNormNames]
    head_name: str

    image_size = None  # Unlike a ViT, a ResNet takes images of any size.

    def build(self, weights: Weights) -> Layer:
        """Returns a function from [images, height, width, channels] to logits or features."""
        stem = weights.conv_norm(
            self.stem_names, self.channels, self.stem_width, kernel_size=7, stride=2
        )
        blocks = []
        input_width = self.stem_width
        for stage, (width, depth) in enumerate(zip(self.widths, self.depths, strict=False)):
            stage_stride = self.first_stage_stride if stage == 0 else 2
            for index in range(depth):
                stride = stage_stride if index == 0 else 1
                blocks.append(self._build_block(weights, stage, index, input_width, width, stride))
                input_width = width
        if self.classes:
            head = weights.dense(self.head_name, input_width, self.classes)
        else:
            head = tf.identity

        def forward(images: tf.Tensor) -> tf.Tensor:
            x = tf.nn.relu(stem(images))
            # Padding with zeros does not change the maximum, as nothing is negative after a ReLU.
            x = tf.nn.max_pool2d(pad_evenly(x, 1), ksize=3, strides=2, padding="VALID")
            for block in blocks:
                x = block(x)
            return head(tf.reduce_mean(x, [1, 2]))

        return forward

    def _build_block(
        self, weights: Weights, stage: int, index: int, input_width: int, width: int, stride: int
    ) -> Layer:
        """Builds the residual block at `index` in `stage`."""
        convs = [
            weights.conv_norm(self.conv_names(stage, index, position), *shape)
            for position, shape in enumerate(self._conv_shapes(input_width, width, stride))
        ]
        projection = None
        if stride > 1 or input_width != width:
            names = self.shortcut_names(stage, index)
            projection = weights.conv_norm(names, input_width, width, kernel_size=1, stride=stride)

        def block(x: tf.Tensor) -> tf.Tensor:
            shortcut = projection(x) if projection else x
            for conv in convs[:-1]:
                x = tf.nn.relu(conv(x))
            return tf.nn.relu(convs[-1](x) + shortcut)

        return block

    def _conv_shapes(self, input_width: int, width: int, stride: int) -> list[_ConvShape]:
        """Returns the two convolutions of a basic block, or the three of a bottleneck."""
        if self.bottleneck_ratio is None:
            return [
                _ConvShape(input_width, width, kernel_size=3, stride=stride),
                _ConvShape(width, width, kernel_size=3),
            ]
        inner_width = width // self.bottleneck_ratio
        first_stride = stride if self.strides_in_first_conv else 1
        second_stride = 1 if self.strides_in_first_conv else stride
        return [
            _ConvShape(input_width, inner_width, kernel_size=1, stride=first_stride),
            _ConvShape(inner_width, inner_width, kernel_size=3, stride=second_stride),
            _ConvShape(inner_width, width, kernel_size=1),
        ]


def timm_resnet(architecture: str, arguments: Config, channels: int, classes: int) -> ResNet:
    """Describes one of timm's architectures, as built with the given constructor arguments.

    Raises `UnsupportedArchitecture` if it is no plain ResNet, or an argument changes its layers.
    """
    if architecture not in _TIMM_VARIANTS:
        raise UnsupportedArchitecture(f"timm's {architecture}")
    for key in sorted(set(arguments) - _HARMLESS_TIMM_ARGUMENTS):
        is_default_pooling = key == "global_pool" and arguments[key] == "avg"
        if not is_default_pooling:
            raise UnsupportedArchitecture(f"`{key}` = {arguments[key]!r}")

    def conv_names(stage: int, block: int, position: int) -> ConvNormNames:
        scope = f"layer{stage + 1}.{block}"
        return ConvNormNames(f"{scope}.conv{position + 1}", f"{scope}.bn{position + 1}")

    def shortcut_names(stage: int, block: int) -> ConvNormNames:
        scope = f"layer{stage + 1}.{block}.downsample"
        return ConvNormNames(f"{scope}.0", f"{scope}.1")

    variant = _TIMM_VARIANTS[architecture]
    return ResNet(
        channels=channels,
        classes=classes,
        stem_width=64,
        widths=[256, 512, 1024, 2048] if variant.bottleneck_ratio else [64, 128, 256, 512],
        depths=variant.depths,
        bottleneck_ratio=variant.bottleneck_ratio,
        stem_names=ConvNormNames("conv1", "bn1"),
        conv_names=conv_names,
        shortcut_names=shortcut_names,
        head_name="fc",
    )


def transformers_resnet(config: Config, classes: int) -> ResNet:
    """Describes the ResNet of a transformers configuration.

    Raises `UnsupportedArchitecture` if that has a setting which we do not implement.
    """
    settings = supported_settings(
        config, _TRANSFORMERS_DEFAULTS, hidden_act=["relu"], layer_type=["basic", "bottleneck"]
    )

    def names_in(scope: str) -> ConvNormNames:
        return ConvNormNames(f"resnet.{scope}.convolution", f"resnet.{scope}.normalization")

    def conv_names(stage: int, block: int, position: int) -> ConvNormNames:
        return names_in(f"encoder.stages.{stage}.layers.{block}.layer.{position}")

    def shortcut_names(stage: int, block: int) -> ConvNormNames:
        return names_in(f"encoder.stages.{stage}.layers.{block}.shortcut")

    return ResNet(
        channels=settings["num_channels"],
        classes=classes,
        stem_width=settings["embedding_size"],
        widths=settings["hidden_sizes"],
        depths=settings["depths"],
        bottleneck_ratio=4 if settings["layer_type"] == "bottleneck" else None,
        first_stage_stride=2 if settings["downsample_in_first_stage"] else 1,
        strides_in_first_conv=settings["downsample_in_bottleneck"],
        stem_names=names_in("embedder.embedder"),
        conv_names=conv_names,
        shortcut_names=shortcut_names,
        head_name="classifier.1",
    )
