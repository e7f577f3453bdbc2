"""One iteration of Auto-PGD for a batch of images, as a single graph around the target."""

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.batching import steady_gradients
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.errors import brief
from prgf_tf.graphs import MATRIX, Array, Columns, graph, unit_scaled
from prgf_tf.memory import Halving
from prgf_tf.search.protocol import Ascent
from prgf_tf.settings import Shape
from prgf_tf.threat import projected

_CLASSES = tf.TensorSpec([None], tf.int32)
_FEWEST_FOR_RATIO = 4


class AscentGraph:
    def __init__(self, target: Classifier, shape: Shape, norm: str) -> None:
        self._target, self._shape, self._is_l2 = target, shape, norm == "l2"
        self._memory = Halving()
        signature = *[MATRIX] * 6, _CLASSES, _CLASSES
        self._graph = graph(*signature)(self._ascend).concrete

    def __call__(self, *request: Array) -> Columns:
        """Takes the fields of an `Ascent`, and returns those of `Ascended`."""
        following, *rest = self._memory.run(self._graph, *request)
        self._target.count_graph_call(following.shape[0])
        return following, *map(np.asarray, rest)

    def _ascend(
        self,
        point: tf.Tensor,
        previous: tf.Tensor,
        center: tf.Tensor,
        radius: tf.Tensor,
        step_size: tf.Tensor,
        inertia: tf.Tensor,
        label: tf.Tensor,
        rival: tf.Tensor,
    ) -> Columns:
        with steady_gradients():
            logits = self._target.symbolic_logits(tf.reshape(point, [-1, *self._shape]))
        loss = _loss(logits, label, rival, self._target.num_classes)
        (gradient,) = tf.gradients(loss, point, unconnected_gradients="zero")
        gradient = tf.where(tf.math.is_finite(gradient), gradient, 0.0)
        steepest = unit_scaled(gradient) if self._is_l2 else tf.sign(gradient)
        is_l2 = tf.constant(self._is_l2)
        ahead = projected(point + step_size * steepest, center, radius, is_l2)
        mixed = point + (1 - inertia) * (ahead - point) + inertia * (point - previous)
        is_flat = tf.reduce_all(gradient == 0, axis=1)
        return projected(mixed, center, radius, is_l2), logits, loss, is_flat


def _loss(logits: tf.Tensor, label: tf.Tensor, rival: tf.Tensor, classes: int) -> tf.Tensor:
    """Cross-entropy as log-odds, which cannot underflow; or the targeted logit ratio (DLR)."""
    is_label = tf.one_hot(label, classes)
    leads = logits - tf.reduce_sum(is_label * logits, axis=1, keepdims=True)
    log_odds = tf.reduce_logsumexp(leads - 1e30 * is_label, axis=1)
    lead = tf.reduce_sum(tf.one_hot(rival, classes) * leads, axis=1)
    if classes >= _FEWEST_FOR_RATIO:
        top = tf.math.top_k(logits, _FEWEST_FOR_RATIO).values
        lead /= top[:, 0] - (top[:, 2] + top[:, 3]) / 2 + 1e-12
    return tf.where(rival == Ascent.ANY_CLASS, log_odds, lead)


def ascent_graph(target: Classifier, shape: Shape, norm: str) -> AscentGraph:
    key = "ascent", shape, norm
    if key not in target.derived:
        target.derived[key] = AscentGraph(target, shape, norm)
    return target.derived[key]


def why_no_gradient(target: Classifier, shape: Shape, norm: str) -> str | None:
    if target.lacks_gradient:
        return f"the target has no gradient ({target.lacks_gradient})"
    try:
        ascent_graph(target, shape, norm)
    except Exception as error:  # a user's function can fail in any way when it is traced
        cause = f" ({brief(error, 120)})" if target.network.is_graph else ""
        return f"the target has no gradient in TensorFlow{cause}"
    return None
