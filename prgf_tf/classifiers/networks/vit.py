"""Runs transformers' Vision Transformer (Dosovitskiy et al. 2021) in TensorFlow.

Between layers, the tokens of all images are the rows of one matrix of shape [images * tokens,
width]. Each image's rows begin with its class token, which is followed by its patches.
"""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.loading.model_files import Config
from prgf_tf.classifiers.networks.pytorch_layers import (
    Layer,
    Weights,
    dense,
    shared_tensor,
    supported_settings,
)

# These are the settings of transformers' `ViTConfig` that we implement, with its defaults.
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
    """Describes the ViT of a transformers configuration, and builds it around its weights.

    With `classes` = 0 it is a backbone, which returns the class token's features. A setting that we
    do not implement raises `UnsupportedArchitecture`.

    Attributes:
        channels: The number of the images' channels.
        image_size: The side of the square images that it takes.
    """

    def __init__(self, config: Config, classes: int) -> None:
        settings = supported_settings(config, _DEFAULTS, hidden_act=["gelu"])
        self.channels = settings["num_channels"]
        self.image_size = settings["image_size"]
        self._settings = settings
        self._classes = classes
        self._width = settings["hidden_size"]
        self._patches_per_side = settings["image_size"] // settings["patch_size"]
        self._num_tokens = self._patches_per_side**2 + 1

    def build(self, weights: Weights) -> Layer:
        """Returns a function from [images, height, width, channels] to logits or features."""
        depth = self._settings["num_hidden_layers"]
        layers = [self._build_embedding(weights)]
        for index in range(depth):
            layers.append(self._build_block(weights, index, is_last=index == depth - 1))
        layers.append(self._build_norm(weights, "vit.layernorm"))
        if self._classes:
            layers.append(weights.dense("classifier", self._width, self._classes))

        def forward(x: tf.Tensor) -> tf.Tensor:
            for layer in layers:
                x = layer(x)
            return x

        return forward

    def _build_embedding(self, weights: Weights) -> Layer:
        """Builds the layer that turns images into the matrix of their tokens."""
        width = self._width
        patch_size = self._settings["patch_size"]
        patches_per_side = self._patches_per_side
        covered_side = patches_per_side * patch_size
        values_per_patch_row = patch_size * self.channels

        # The convolution's windows do not overlap, so it is a dense layer on flattened patches.
        scope = "vit.embeddings.patch_embeddings.projection"
        kernel = weights.take(f"{scope}.weight", width, self.channels, patch_size, patch_size)
        bias = weights.take(f"{scope}.bias", width)
        project = dense(kernel.transpose(2, 3, 1, 0).reshape(-1, width), bias)

        # The class token is a constant, so it is merged into the embedding of its position.
        embeddings = self._position_embeddings(weights).copy()
        embeddings[:, :1] += weights.take("vit.embeddings.cls_token", 1, 1, width)
        positions = shared_tensor(embeddings)

        def embed(images: tf.Tensor) -> tf.Tensor:
            covered = images[:, :covered_side, :covered_side]
            # A strip is one row of patches.
            strips = tf.reshape(covered, [-1, patch_size, patches_per_side, values_per_patch_row])
            patches = tf.transpose(strips, [0, 2, 1, 3])
            patches = tf.reshape(patches, [-1, patch_size * values_per_patch_row])
            tokens = tf.reshape(project(patches), [-1, patches_per_side**2, width])
            tokens = tf.pad(tokens, [[0, 0], [1, 0], [0, 0]])  # Make room for the class token.
            return tf.reshape(tokens + positions, [-1, width])

        return embed

    def _position_embeddings(self, weights: Weights) -> np.ndarray:
        """Returns the position embeddings as [1, tokens, width]. `Dinov2` overrides this."""
        return weights.take("vit.embeddings.position_embeddings", 1, self._num_tokens, self._width)

    def _build_block(self, weights: Weights, index: int, is_last: bool) -> Layer:
        """Builds a transformer block.

        Only the class tokens are read after the last block, so that block computes no others, and
        returns one row for each image.
        """
        scope = f"vit.encoder.layer.{index}"
        mlp_width = self._settings["intermediate_size"]
        num_queries = 1 if is_last else self._num_tokens
        row_step = self._num_tokens if is_last else 1  # A step of 1 keeps every row.

        norm_before = self._build_norm(weights, f"{scope}.layernorm_before")
        norm_after = self._build_norm(weights, f"{scope}.layernorm_after")
        attend = self._build_attention(weights, f"{scope}.attention", num_queries)
        widen = weights.dense(f"{scope}.intermediate.dense", self._width, mlp_width)
        narrow = weights.dense(f"{scope}.output.dense", mlp_width, self._width)

        def block(x: tf.Tensor) -> tf.Tensor:
            normalised = norm_before(x)
            x = x[::row_step] + attend(normalised[::row_step], normalised)
            return x + narrow(tf.nn.gelu(widen(norm_after(x))))

        return block

    def _build_attention(
        self, weights: Weights, scope: str, num_queries: int
    ) -> Callable[[tf.Tensor, tf.Tensor], tf.Tensor]:
        """Builds multi-head attention, by which `num_queries` tokens of an image attend to all.

        The function takes matrices of shape [images * num_queries, width] and [images * tokens,
        width], and returns one in the shape of the first.
        """
        width = self._width
        num_heads = self._settings["num_attention_heads"]
        head_width = width // num_heads

        def build_projection(name: str, num_tokens: int, scale: float = 1.0) -> Layer:
            """Builds a dense layer whose output is [images, heads, num_tokens, head_width]."""
            if self._settings["qkv_bias"]:
                bias = weights.take(f"{scope}.attention.{name}.bias", width)
            else:
                bias = np.zeros(width)
            kernel = weights.take(f"{scope}.attention.{name}.weight", width, width)
            project = dense(scale * kernel.T, scale * bias)

            def project_by_head(x: tf.Tensor) -> tf.Tensor:
                by_head = tf.reshape(project(x), [-1, num_tokens, num_heads, head_width])
                return tf.transpose(by_head, [0, 2, 1, 3])

            return project_by_head

        # The usual scaling of the attention logits is folded into the weights of the queries.
        query = build_projection("query", num_queries, scale=head_width**-0.5)
        key = build_projection("key", self._num_tokens)
        value = build_projection("value", self._num_tokens)
        output = weights.dense(f"{scope}.output.dense", width, width)

        def attend(query_tokens: tf.Tensor, tokens: tf.Tensor) -> tf.Tensor:
            attention = tf.nn.softmax(tf.matmul(query(query_tokens), key(tokens), transpose_b=True))
            mixed = tf.transpose(tf.matmul(attention, value(tokens)), [0, 2, 1, 3])
            return output(tf.reshape(mixed, [-1, width]))

        return attend

    def _build_norm(self, weights: Weights, name: str) -> Layer:
        return weights.layer_norm(name, self._width, self._settings["layer_norm_eps"])
