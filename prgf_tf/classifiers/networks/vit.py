"""transformers' Vision Transformer (Dosovitskiy et al. 2021)."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.loading.model_files import Config
from prgf_tf.classifiers.networks.pytorch_layers import Layer, Weights, dense, held, known_settings

_DEFAULTS = {
    "num_channels": 3,
    "image_size": 224,
    "patch_size": 16,
    "hidden_size": 768,
    "intermediate_size": 3072,
    "num_hidden_layers": 12,
    "num_attention_heads": 12,
    "hidden_act": "gelu",
    "layer_norm_eps": 1e-12,
    "qkv_bias": True,
}


class ViT:
    """Between layers, the tokens of all images are the rows of one matrix."""

    def __init__(self, config: Config, classes: int) -> None:
        self._settings = settings = known_settings(config, _DEFAULTS, hidden_act=["gelu"])
        self._classes, self._width = classes, settings["hidden_size"]
        self._patches_a_side = settings["image_size"] // settings["patch_size"]
        self._tokens = self._patches_a_side**2 + 1
        self.channels, self.image_size = settings["num_channels"], settings["image_size"]

    def build(self, weights: Weights) -> Layer:
        depth = self._settings["num_hidden_layers"]
        layers = [
            self._embedding(weights),
            *(self._block(weights, index, index == depth - 1) for index in range(depth)),
            self._norm(weights, "vit.layernorm"),
        ]
        if self._classes:
            layers.append(weights.dense("classifier", self._width, self._classes))

        def forward(x: tf.Tensor) -> tf.Tensor:
            for layer in layers:
                x = layer(x)
            return x

        return forward

    def _norm(self, weights: Weights, name: str) -> Layer:
        return weights.layer_norm(name, self._width, self._settings["layer_norm_eps"])

    def _positions(self, weights: Weights) -> np.ndarray:
        return weights.take("vit.embeddings.position_embeddings", 1, self._tokens, self._width)

    def _embedding(self, weights: Weights) -> Layer:
        width, patch, count = self._width, self._settings["patch_size"], self._patches_a_side
        scope = "vit.embeddings.patch_embeddings.projection"
        kernel = weights.take(f"{scope}.weight", width, self.channels, patch, patch)
        project = dense(
            kernel.transpose(2, 3, 1, 0).reshape(-1, width), weights.take(f"{scope}.bias", width)
        )
        start = self._positions(weights).copy()
        start[:, :1] += weights.take("vit.embeddings.cls_token", 1, 1, width)
        positions = held(start)

        def embed(images: tf.Tensor) -> tf.Tensor:
            covered = images[:, : count * patch, : count * patch]
            strips = tf.reshape(covered, [-1, patch, count, patch * self.channels])
            patches = tf.reshape(tf.transpose(strips, [0, 2, 1, 3]), [-1, kernel[0].size])
            tokens = tf.reshape(project(patches), [-1, count**2, width])
            return tf.reshape(tf.pad(tokens, [[0, 0], [1, 0], [0, 0]]) + positions, [-1, width])

        return embed

    def _block(self, weights: Weights, index: int, is_last: bool) -> Layer:
        """The head reads the first token alone, so the last block works out no other."""
        scope, width = f"vit.encoder.layer.{index}", self._width
        hidden = self._settings["intermediate_size"]
        before, after = (self._norm(weights, f"{scope}.layernorm_{n}") for n in ("before", "after"))
        attend = self._attention(weights, f"{scope}.attention", 1 if is_last else self._tokens)
        widen = weights.dense(f"{scope}.intermediate.dense", width, hidden)
        narrow = weights.dense(f"{scope}.output.dense", hidden, width)

        def block(x: tf.Tensor) -> tf.Tensor:
            seen, kept = before(x), slice(None, None, self._tokens if is_last else 1)
            x = x[kept] + attend(seen[kept], seen)
            return x + narrow(tf.nn.gelu(widen(after(x))))

        return block

    def _attention(
        self, weights: Weights, scope: str, asking: int
    ) -> Callable[[tf.Tensor, tf.Tensor], tf.Tensor]:
        width, heads = self._width, self._settings["num_attention_heads"]

        def projection(name: str, tokens: int, scale: float = 1.0) -> Layer:
            name, bias = f"{scope}.attention.{name}", np.zeros(width)
            if self._settings["qkv_bias"]:
                bias = weights.take(f"{name}.bias", width)
            project = dense(scale * weights.take(f"{name}.weight", width, width).T, scale * bias)
            by_head = [-1, tokens, heads, width // heads]
            return lambda x: tf.transpose(tf.reshape(project(x), by_head), [0, 2, 1, 3])

        query = projection("query", asking, (width // heads) ** -0.5)
        key, value = (projection(name, self._tokens) for name in ("key", "value"))
        output = weights.dense(f"{scope}.output.dense", width, width)

        def attend(askers: tf.Tensor, tokens: tf.Tensor) -> tf.Tensor:
            shares = tf.nn.softmax(tf.matmul(query(askers), key(tokens), transpose_b=True))
            mixed = tf.transpose(tf.matmul(shares, value(tokens)), [0, 2, 1, 3])
            return output(tf.reshape(mixed, [-1, width]))

        return attend
