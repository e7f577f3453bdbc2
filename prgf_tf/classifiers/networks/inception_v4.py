"""TF-Slim's Inception-v4. Layer names give the topology; the checkpoint gives the widths."""

from typing import Any

import keras
from keras import layers

from prgf_tf.classifiers.networks.blocks import convolve, dense
from prgf_tf.classifiers.networks.slim import Checkpoint

# A block is a list of branches. In a branch, NAME is a convolution, NAME/1 and NAME/2 are unpadded
# ones with that stride, and A+B runs two side by side.
_A = ["0a_1x1", "0a_1x1 0b_3x3", "0a_1x1 0b_3x3 0c_3x3", "average 0b_1x1"]
_B = ["0a_1x1", "0a_1x1 0b_1x7 0c_7x1", "0a_1x1 0b_7x1 0c_1x7 0d_7x1 0e_1x7", "average 0b_1x1"]
_C = ["0a_1x1", "0a_1x1 0b_1x3+0c_3x1", "0a_1x1 0b_3x1 0c_1x3 0d_1x3+0e_3x1", "average 0b_1x1"]
_BLOCKS = {
    "3a": ["max", "0a_3x3/2"],
    "4a": ["0a_1x1 1a_3x3/1", "0a_1x1 0b_1x7 0c_7x1 1a_3x3/1"],
    "5a": ["1a_3x3/2", "max"],
    **{f"5{letter}": _A for letter in "bcde"},
    "6a": ["1a_3x3/2", "0a_1x1 0b_3x3 1a_3x3/2", "max"],
    **{f"6{letter}": _B for letter in "bcdefgh"},
    "7a": ["0a_1x1 1a_3x3/2", "0a_1x1 0b_1x7 0c_7x1 1a_3x3/2", "max"],
    **{f"7{letter}": _C for letter in "bcd"},
}


def inception_v4(path: str) -> keras.Model:
    weights = Checkpoint(path, "InceptionV4")

    def branch(x: Any, scope: str, steps: str) -> Any:
        for step in steps.split():
            if step == "max":
                x = layers.MaxPooling2D(3, 2)(x)
            elif step == "average":
                x = layers.AveragePooling2D(3, 1, padding="same")(x)
            elif "+" in step:
                x = layers.concatenate([branch(x, scope, side) for side in step.split("+")])
            else:
                name, _, stride = step.partition("/")
                folded = weights.normalised(f"{scope}Conv2d_{name}", 1e-3, scaled=False)
                padding = "valid" if stride else "same"
                x = convolve(x, *folded, stride=int(stride or 1), padding=padding)
        return x

    images = keras.Input((299, 299, 3))
    x = branch(images, "", "1a_3x3/2 2a_3x3/1 2b_3x3")
    for block, branches in _BLOCKS.items():
        x = layers.concatenate(
            [branch(x, f"Mixed_{block}/Branch_{i}/", steps) for i, steps in enumerate(branches)]
        )
    x = layers.GlobalAveragePooling2D()(x)
    return keras.Model(images, dense(x, *weights.biased("Logits/Logits")))
