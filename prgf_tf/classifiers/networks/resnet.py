"""timm's plain ResNets and transformers' ResNet: one network under two sets of names."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import tensorflow as tf

from prgf_tf.classifiers.loading.model_files import Config
from prgf_tf.classifiers.networks.pytorch_layers import (
    Layer,
    NotKnown,
    Weights,
    known_settings,
    padded,
)

Names = tuple[str, str]  # of a convolution and of its batch normalisation

# The blocks of each stage, and how much narrower a bottleneck is than its block (0: no bottleneck).
_TIMM = {
    "resnet18": ((2, 2, 2, 2), 0),
    "resnet34": ((3, 4, 6, 3), 0),
    "resnet26": ((2, 2, 2, 2), 4),
    "resnet50": ((3, 4, 6, 3), 4),
    "resnet101": ((3, 4, 23, 3), 4),
    "resnet152": ((3, 8, 36, 3), 4),
    "resnet200": ((3, 24, 36, 3), 4),
    "wide_resnet50_2": ((3, 4, 6, 3), 2),
    "wide_resnet101_2": ((3, 4, 23, 3), 2),
}
_HARMLESS_ARGUMENTS = {"in_chans", "num_classes", "drop_rate", "drop_path_rate", "zero_init_last"}
_TRANSFORMERS = {
    "num_channels": 3,
    "embedding_size": 64,
    "hidden_sizes": [256, 512, 1024, 2048],
    "depths": [3, 4, 6, 3],
    "layer_type": "bottleneck",
    "hidden_act": "relu",
    "downsample_in_first_stage": False,
    "downsample_in_bottleneck": False,
}


@dataclass(frozen=True, kw_only=True)
class ResNet:
    channels: int
    classes: int  # 0 for a backbone alone
    stem_width: int
    widths: Sequence[int]
    depths: Sequence[int]
    narrowing: int
    first_stride: int = 1
    strides_at_entry: bool = False  # of a bottleneck; else in its 3x3 convolution
    stem: Names
    unit: Callable[[int, int, int], Names]  # by stage, block and place in the block
    shortcut: Callable[[int, int], Names]
    head: str
    image_size = None  # it takes any

    def build(self, weights: Weights) -> Layer:
        stem = weights.normalised_convolution(self.stem, self.channels, self.stem_width, 7, 2)
        blocks, inputs = [], self.stem_width
        for stage, (width, depth) in enumerate(zip(self.widths, self.depths, strict=False)):
            for block in range(depth):
                stride = 1 if block else 2 if stage else self.first_stride
                blocks.append(self._block(weights, (stage, block), inputs, width, stride))
                inputs = width
        head = weights.dense(self.head, inputs, self.classes) if self.classes else tf.identity

        def forward(images: tf.Tensor) -> tf.Tensor:
            # Zeros never win the pool, as nothing is negative after a ReLU.
            x = tf.nn.max_pool2d(padded(tf.nn.relu(stem(images)), 1), 3, 2, "VALID")
            for block in blocks:
                x = block(x)
            return head(tf.reduce_mean(x, [1, 2]))

        return forward

    def _block(
        self, weights: Weights, place: tuple[int, int], inputs: int, width: int, stride: int
    ) -> Layer:
        shapes = [(inputs, width, 3, stride), (width, width, 3, 1)]
        if self.narrowing:
            inner = width // self.narrowing
            first, second = (stride, 1) if self.strides_at_entry else (1, stride)
            shapes = [(inputs, inner, 1, first), (inner, inner, 3, second), (inner, width, 1, 1)]
        *units, last = (
            weights.normalised_convolution(self.unit(*place, index), *shape)
            for index, shape in enumerate(shapes)
        )
        shortcut = None
        if stride > 1 or inputs != width:
            shortcut = weights.normalised_convolution(
                self.shortcut(*place), inputs, width, 1, stride
            )

        def block(x: tf.Tensor) -> tf.Tensor:
            skipped = shortcut(x) if shortcut else x
            for unit in units:
                x = tf.nn.relu(unit(x))
            return tf.nn.relu(last(x) + skipped)

        return block


def timm_resnet(architecture: str, arguments: Config, channels: int, classes: int) -> ResNet:
    if architecture not in _TIMM:
        raise NotKnown(f"timm's {architecture}")
    for key in sorted(set(arguments) - _HARMLESS_ARGUMENTS):
        if (key, arguments[key]) != ("global_pool", "avg"):
            raise NotKnown(f"`{key}` = {arguments[key]!r}")
    depths, narrowing = _TIMM[architecture]
    return ResNet(
        channels=channels,
        classes=classes,
        stem_width=64,
        widths=[(256 if narrowing else 64) << stage for stage in range(4)],
        depths=depths,
        narrowing=narrowing,
        stem=("conv1", "bn1"),
        unit=lambda s, b, u: (f"layer{s + 1}.{b}.conv{u + 1}", f"layer{s + 1}.{b}.bn{u + 1}"),
        shortcut=lambda s, b: (f"layer{s + 1}.{b}.downsample.0", f"layer{s + 1}.{b}.downsample.1"),
        head="fc",
    )


def transformers_resnet(config: Config, classes: int) -> ResNet:
    settings = known_settings(
        config, _TRANSFORMERS, hidden_act=["relu"], layer_type=["basic", "bottleneck"]
    )

    def names(scope: str) -> Names:
        return f"resnet.{scope}.convolution", f"resnet.{scope}.normalization"

    return ResNet(
        channels=settings["num_channels"],
        classes=classes,
        stem_width=settings["embedding_size"],
        widths=settings["hidden_sizes"],
        depths=settings["depths"],
        narrowing=4 if settings["layer_type"] == "bottleneck" else 0,
        first_stride=2 if settings["downsample_in_first_stage"] else 1,
        strides_at_entry=settings["downsample_in_bottleneck"],
        stem=names("embedder.embedder"),
        unit=lambda s, b, u: names(f"encoder.stages.{s}.layers.{b}.layer.{u}"),
        shortcut=lambda s, b: names(f"encoder.stages.{s}.layers.{b}.shortcut"),
        head="classifier.1",
    )
