"""Reading scores before a final softmax or single sigmoid, whose output can saturate to 0 and 1."""

from collections.abc import Callable
from functools import cache

import tensorflow as tf

from prgf_tf.classifiers.backward.inlining import call_inlined
from prgf_tf.classifiers.network import Network
from prgf_tf.classifiers.replies.outputs import Reply

_KEEP_VALUES = ("Identity", "EnsureShape", "Cast", "Reshape", "Squeeze")


def before_activation(scores: tf.Tensor) -> tf.Tensor | None:
    last = last_operation(scores)
    if last.type not in ("Softmax", "Sigmoid") or not scores.shape.rank:
        return None
    logits, width = last.inputs[0], scores.shape[1:].num_elements()
    if last.type == "Sigmoid":
        return logits if width == 1 else None
    return logits if logits.shape.rank and logits.shape[-1] == width else None


def last_operation(scores: tf.Tensor) -> tf.Operation:
    while scores.op.type in _KEEP_VALUES:
        scores = scores.op.inputs[0]
    return scores.op


def read_before_activation(network: Network) -> None:
    """For a graph that calls a stored function, in which the activation cannot be seen."""
    call: Callable[[tf.Tensor], Reply] = network.call

    def logits_of(batch: tf.Tensor) -> tf.Tensor | None:
        scores, classes = call_inlined(call, batch)
        logits = before_activation(scores) if classes is None else None
        network.ends_in_sigmoids = logits is None and last_operation(scores).type == "Sigmoid"
        return logits

    @cache
    def has_activation(spec: tf.TensorSpec) -> bool:
        try:
            traced = tf.function(logits_of, autograph=False).get_concrete_function(spec)
        except Exception:  # such as TensorFlow 1's loops; the model is then called as it is
            return False
        return traced.structured_outputs is not None

    def read(batch: tf.Tensor) -> Reply:
        network.gives_logits = has_activation(tf.TensorSpec(batch.shape, batch.dtype))
        return Reply(logits_of(batch)) if network.gives_logits else call(batch)

    network.call = read
