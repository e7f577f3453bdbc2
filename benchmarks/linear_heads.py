"""Targets as people make them: a public backbone, with a linear head for classes of their own."""

from pathlib import Path

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.batching import padded_to_multiple
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.loading.load import load_model, load_surrogate
from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.classifiers.networks.pytorch_layers import dense
from prgf_tf.data.class_names import Classes
from prgf_tf.data.labelling import label_images
from prgf_tf.data.sources import find_images

_SHAPE, _CLASSES = (224, 224, 3), 6
_FIRST_TRAINED = 30  # the images before it are left for the attack
_PENALTY, _LEAD = 0.1, 10.0


def linear_head_over(name: str, images: Path, labels: Path) -> Classifier:
    """By ridge regression on what the backbone's last layer reads, or gives if it has no head."""
    backbone = load_surrogate(name, _SHAPE, LoadOptions())
    backbone.prepare(_SHAPE)

    @tf.function(input_signature=[tf.TensorSpec([None, *_SHAPE])], autograph=False)
    def read(batch: tf.Tensor) -> tf.Tensor:
        if backbone.is_backbone:
            return backbone.symbolic_logits(batch)
        return backbone.surrogate_pass(batch, with_features=True).features[0]

    def features_of(batch: np.ndarray) -> tf.Tensor:
        return read(padded_to_multiple(max(2, len(batch)), batch))[: len(batch)]

    found = label_images(find_images(images), images, labels, _FIRST_TRAINED, Classes(_CLASSES))
    samples = [entry.sample(_SHAPE, backbone.framing) for entry in found.left_out]
    rows = np.vstack([features_of(np.array([each.pixels], "f")) for each in samples]).astype(float)
    wanted = _LEAD * np.eye(_CLASSES)[np.array([each.label for each in samples])]
    centred = rows - rows.mean(axis=0)
    gram = centred @ centred.T
    weights = centred.T @ np.linalg.solve(
        gram + _PENALTY * gram.diagonal().mean() * np.eye(len(gram)), wanted
    )
    head = dense(weights, wanted.mean(axis=0) - rows.mean(axis=0) @ weights)
    return load_model(lambda batch: head(features_of(batch)), image_size=_SHAPE[0])
