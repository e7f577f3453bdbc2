"""Builds a target as many users make theirs: a public backbone with a linear head for own classes.

The trials of `priors.py` attack such targets, to see whether a fitted surrogate can match them.
"""

from collections.abc import Callable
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

_SHAPE = (224, 224, 3)
_CLASSES = 6
_ATTACKED_IMAGES = 30  # the first images are left for the attack, and the others train the head
_RIDGE_PENALTY = 0.1  # relative to the mean squared length of the centred features
_LABEL_LOGIT = 10.0  # the head is fitted to give this for an image's class, and 0 for the others
_SMALLEST_BATCH = 2  # that `Classifier.surrogate_pass` takes


def with_linear_head(backbone_name: str, images: Path, labels: Path) -> Classifier:
    """Returns the backbone with a new head, which is fitted to the images by ridge regression."""
    backbone = load_surrogate(backbone_name, _SHAPE, LoadOptions())
    backbone.prepare(_SHAPE)
    features_of = _feature_function(backbone)

    dataset = label_images(find_images(images), images, labels, _ATTACKED_IMAGES, Classes(_CLASSES))
    samples = [entry.sample(_SHAPE, backbone.framing) for entry in dataset.left_out]
    feature_rows = [features_of(np.array([sample.pixels], np.float32)) for sample in samples]
    features = np.vstack(feature_rows).astype(float)
    wanted_logits = _LABEL_LOGIT * np.eye(_CLASSES)[np.array([sample.label for sample in samples])]

    head = dense(*_ridge_regression(features, wanted_logits))
    return load_model(lambda batch: head(features_of(batch)), image_size=_SHAPE[0])


def _feature_function(backbone: Classifier) -> Callable[[np.ndarray], tf.Tensor]:
    """Returns a function from a batch of images to their features, one row an image.

    The features are the input of the backbone's own head, or its output if it has no head.
    """

    @tf.function(input_signature=[tf.TensorSpec([None, *_SHAPE])], autograph=False)
    def symbolic_features(batch: tf.Tensor) -> tf.Tensor:
        if backbone.is_backbone:
            return backbone.symbolic_logits(batch)
        return backbone.surrogate_pass(batch, with_features=True).features[0]

    def features_of(batch: np.ndarray) -> tf.Tensor:
        padded = padded_to_multiple(max(_SMALLEST_BATCH, len(batch)), batch)
        return symbolic_features(padded)[: len(batch)]

    return features_of


def _ridge_regression(features: np.ndarray, logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the weights, of shape [features, classes], and the bias that best give the logits.

    It solves the dual form, since there are fewer images than features.
    """
    mean_features = features.mean(axis=0)
    centred = features - mean_features
    gram = centred @ centred.T
    penalty = _RIDGE_PENALTY * gram.diagonal().mean() * np.eye(len(gram))
    weights = centred.T @ np.linalg.solve(gram + penalty, logits)
    return weights, logits.mean(axis=0) - mean_features @ weights
