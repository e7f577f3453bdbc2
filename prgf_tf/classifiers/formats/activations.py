"""Reads a TensorFlow model's scores before its final softmax or single sigmoid.

Those activations can saturate to exactly 0 and 1, which hides every small gain from an attack.
`torch_activations.py` does the same for PyTorch.
"""

from collections.abc import Callable
from functools import cache

import tensorflow as tf

from prgf_tf.classifiers.backward.inlining import call_inlined
from prgf_tf.classifiers.network import Network
from prgf_tf.classifiers.replies.outputs import Reply

# These operations may follow the activation without changing its values.
_VALUE_PRESERVING_OPERATIONS = ("Identity", "EnsureShape", "Cast", "Reshape", "Squeeze")


def logits_before_activation(scores: tf.Tensor) -> tf.Tensor | None:
    """Returns the input of the softmax or single sigmoid that gave the traced `scores`.

    The result is None if they come from anything else, such as several sigmoids, or a softmax over
    an axis that does not hold all of an image's scores.
    """
    activation = _last_computation(scores)
    if activation.type not in ("Softmax", "Sigmoid") or not scores.shape.rank:
        return None
    logits = activation.inputs[0]
    scores_per_image = scores.shape[1:].num_elements()
    if activation.type == "Sigmoid":
        return logits if scores_per_image == 1 else None
    if logits.shape.rank and logits.shape[-1] == scores_per_image:
        return logits
    return None


def comes_from_sigmoid(scores: tf.Tensor) -> bool:
    """Returns whether the traced `scores` are the output of a sigmoid."""
    return _last_computation(scores).type == "Sigmoid"


def _last_computation(scores: tf.Tensor) -> tf.Operation:
    """Returns the last operation on the way to `scores` that changes any value."""
    while scores.op.type in _VALUE_PRESERVING_OPERATIONS:
        scores = scores.op.inputs[0]
    return scores.op


def skip_final_activation(network: Network) -> None:
    """Replaces `network.call` by a function that returns the logits, where it can reach them.

    This is for a SavedModel, whose graph is one call of a stored function. That function is inlined
    to reveal its last operation. `gives_logits` and `ends_in_sigmoids` are set on the network when
    the new function is traced.
    """
    original_call: Callable[[tf.Tensor], Reply] = network.call

    def logits_of(batch: tf.Tensor) -> tf.Tensor | None:
        scores, classes = call_inlined(original_call, batch)
        logits = logits_before_activation(scores) if classes is None else None
        network.ends_in_sigmoids = logits is None and comes_from_sigmoid(scores)
        return logits

    @cache
    def can_read_logits(spec: tf.TensorSpec) -> bool:
        # The trial has a graph of its own, so that a failure leaves nothing in the caller's.
        try:
            traced = tf.function(logits_of, autograph=False).get_concrete_function(spec)
        except Exception:  # Some graphs cannot be inlined, such as TensorFlow 1's loops.
            return False
        return traced.structured_outputs is not None

    def call(batch: tf.Tensor) -> Reply:
        network.gives_logits = can_read_logits(tf.TensorSpec(batch.shape, batch.dtype))
        if network.gives_logits:
            return Reply(logits_of(batch))
        return original_call(batch)

    network.call = call
