"""Runs transformers' DINOv2 (Oquab et al. 2024) in TensorFlow, as a backbone for surrogates.

DINOv2 is a ViT with other names for some weights, a learned scale on each residual branch, and
position embeddings for a larger image. All three are dealt with by rewriting the weights, after
which `ViT` builds the network.
"""

import math

import numpy as np

from prgf_tf.classifiers.loading.model_files import Config
from prgf_tf.classifiers.networks.pytorch_layers import Layer, UnsupportedArchitecture, Weights
from prgf_tf.classifiers.networks.vit import ViT

# `ViT` does not know these settings. The first two are handled here, and the rest leave the class
# token's features as they are.
_NON_VIT_SETTINGS = (
    "mlp_ratio",
    "use_swiglu_ffn",
    "layerscale_value",
    "drop_path_rate",
    "apply_layernorm",
    "reshape_hidden_states",
    "use_mask_token",
)
# These are defaults of transformers' `Dinov2Config`.
_DEFAULT_WIDTH = 768
_DEFAULT_MLP_RATIO = 4
_DEFAULTS_UNLIKE_VIT = {"patch_size": 14, "layer_norm_eps": 1e-6}

# This maps DINOv2's names for a block's layers to ViT's.
_VIT_LAYER_NAMES = {
    "norm1": "layernorm_before",
    "norm2": "layernorm_after",
    "mlp.fc1": "intermediate.dense",
    "mlp.fc2": "output.dense",
}
# This maps each of a block's scales to the dense layer whose output it multiplies.
_SCALED_LAYERS = {"layer_scale1": "attention.output.dense", "layer_scale2": "output.dense"}
# This is the free parameter of the cubic convolution kernel, as PyTorch's bicubic resizing sets it.
_CUBIC_COEFFICIENT = -0.75


class Dinov2(ViT):
    """Describes a DINOv2 backbone that is to take square images of the side `image_size`."""

    def __init__(self, config: Config, image_size: int) -> None:
        if config.get("use_swiglu_ffn"):
            raise UnsupportedArchitecture("`use_swiglu_ffn` = True")
        width = config.get("hidden_size", _DEFAULT_WIDTH)
        mlp_ratio = config.get("mlp_ratio", _DEFAULT_MLP_RATIO)
        common = {key: value for key, value in config.items() if key not in _NON_VIT_SETTINGS}
        vit_config = {
            **_DEFAULTS_UNLIKE_VIT,
            **common,
            "intermediate_size": int(width * mlp_ratio),
            "image_size": image_size,
        }
        super().__init__(vit_config, classes=0)

    def build(self, weights: Weights) -> Layer:
        """Rewrites each block's weights as a plain ViT's, and builds that."""
        for index in range(self._settings["num_hidden_layers"]):
            scope = f"vit.encoder.layer.{index}"
            _rename_layers(weights, scope)
            _fold_layer_scales(weights, scope, self._width)
        return super().build(weights)

    def _position_embeddings(self, weights: Weights) -> np.ndarray:
        """Resizes the patches' embeddings to our grid, as they were learned for larger images."""
        (learned,) = weights.take("vit.embeddings.position_embeddings", 1, None, self._width)
        class_embedding = learned[:1]
        learned_side = math.isqrt(len(learned) - 1)
        resizing = _bicubic_matrix(learned_side, self._patches_per_side)
        grid = learned[1:].reshape(learned_side, learned_side, -1)
        resized = np.einsum("ia,abc,jb->ijc", resizing, grid, resizing, optimize=True)
        return np.vstack([class_embedding, resized.reshape(-1, self._width)])[None]


def _rename_layers(weights: Weights, scope: str) -> None:
    """Gives the weights of the block at `scope` the names that they have in a ViT."""
    for kind in ("weight", "bias"):
        for dinov2_name, vit_name in _VIT_LAYER_NAMES.items():
            tensor = weights.take_unchecked(f"{scope}.{dinov2_name}.{kind}")
            weights.put(f"{scope}.{vit_name}.{kind}", tensor)


def _fold_layer_scales(weights: Weights, scope: str, width: int) -> None:
    """Multiplies the scale of each residual branch into the dense layer that ends the branch."""
    for scale_name, layer_name in _SCALED_LAYERS.items():
        scale = weights.take(f"{scope}.{scale_name}.lambda1", width)
        for kind in ("weight", "bias"):
            name = f"{scope}.{layer_name}.{kind}"
            tensor = weights.take_unchecked(name)
            weights.put(name, (tensor.T * scale).T)  # PyTorch has the outputs on the first axis.


def _bicubic_matrix(old_size: int, new_size: int) -> np.ndarray:
    """Returns the [new_size, old_size] matrix that resizes one axis, with the edge repeated."""
    # Each new pixel has a centre among the old ones, and mixes the four that are nearest to it.
    centres = (np.arange(new_size) + 0.5) * old_size / new_size - 0.5
    neighbours = np.floor(centres).astype(int)[:, None] + np.arange(-1, 3)
    coefficients = _cubic_kernel(np.abs(neighbours - centres[:, None]))
    matrix = np.zeros((new_size, old_size))
    rows = np.arange(new_size)[:, None]
    np.add.at(matrix, (rows, neighbours.clip(0, old_size - 1)), coefficients)
    return matrix


def _cubic_kernel(distance: np.ndarray) -> np.ndarray:
    """Evaluates the cubic convolution kernel at distances between 0 and 2."""
    a = _CUBIC_COEFFICIENT
    near = ((a + 2) * distance - a - 3) * distance**2 + 1
    far = (((distance - 5) * distance + 8) * distance - 4) * a
    return np.where(distance <= 1, near, far)
