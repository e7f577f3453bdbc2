"""transformers' DINOv2 (Oquab et al. 2024) as a backbone: a ViT, once its weights are recast."""

import math

import numpy as np

from prgf_tf.classifiers.loading.model_files import Config
from prgf_tf.classifiers.networks.pytorch_layers import Layer, NotKnown, Weights
from prgf_tf.classifiers.networks.vit import ViT

_OWN_SETTINGS = ("mlp_ratio", "use_swiglu_ffn", "layerscale_value", "drop_path_rate")
_INCIDENTAL = ("apply_layernorm", "reshape_hidden_states", "use_mask_token")
_RENAMED = {"norm1": "layernorm_before", "norm2": "layernorm_after"}
_RENAMED |= {"mlp.fc1": "intermediate.dense", "mlp.fc2": "output.dense"}
_SCALED = {"layer_scale1": "attention.output.dense", "layer_scale2": "output.dense"}
_CUBIC = -0.75  # PyTorch's


class Dinov2(ViT):
    def __init__(self, config: Config, side: int) -> None:
        if config.get("use_swiglu_ffn"):
            raise NotKnown("`use_swiglu_ffn` = True")
        shared = {k: v for k, v in config.items() if k not in (*_OWN_SETTINGS, *_INCIDENTAL)}
        hidden = int(config.get("hidden_size", 768) * config.get("mlp_ratio", 4))
        usual = {"patch_size": 14, "layer_norm_eps": 1e-6}
        super().__init__(usual | shared | {"intermediate_size": hidden, "image_size": side}, 0)

    def build(self, weights: Weights) -> Layer:
        """Each branch's scale goes into the layer before it."""
        for index in range(self._settings["num_hidden_layers"]):
            scope = f"vit.encoder.layer.{index}"
            for key in ("weight", "bias"):
                for theirs, ours in _RENAMED.items():
                    weights.put(
                        f"{scope}.{ours}.{key}", weights.take_any(f"{scope}.{theirs}.{key}")
                    )
            for theirs, layer in _SCALED.items():
                scale = weights.take(f"{scope}.{theirs}.lambda1", self._width)
                for name in (f"{scope}.{layer}.weight", f"{scope}.{layer}.bias"):
                    weights.put(name, (weights.take_any(name).T * scale).T)
        return super().build(weights)

    def _positions(self, weights: Weights) -> np.ndarray:
        """They were learned for larger images, and are interpolated."""
        (learned,) = weights.take("vit.embeddings.position_embeddings", 1, None, self._width)
        side = math.isqrt(len(learned) - 1)
        mix, grid = _bicubic(side, self._patches_a_side), learned[1:].reshape(side, side, -1)
        patches = np.einsum("ia,abc,jb->ijc", mix, grid, mix, optimize=True)
        return np.vstack([learned[:1], patches.reshape(-1, self._width)])[None]


def _bicubic(before: int, after: int) -> np.ndarray:
    """The matrix that resizes one axis, with the edge repeated."""
    places = (np.arange(after) + 0.5) * before / after - 0.5
    taps = np.floor(places).astype(int)[:, None] + np.arange(-1, 3)
    d = np.abs(taps - places[:, None])
    near, far = ((_CUBIC + 2) * d - _CUBIC - 3) * d**2 + 1, (((d - 5) * d + 8) * d - 4) * _CUBIC
    matrix = np.zeros((after, before))
    rows = np.arange(after)[:, None]
    np.add.at(matrix, (rows, taps.clip(0, before - 1)), np.where(d <= 1, near, far))
    return matrix
