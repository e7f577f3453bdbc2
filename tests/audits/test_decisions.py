"""A smooth branch must not vouch for a model in which something else decides."""

import keras
import numpy as np
import pytest
import tensorflow as tf

from prgf_tf import audit
from tests.audits import deciders
from tests.audits.deciders import DECOY, GATE, NEIGHBOUR_CLASSES, NEIGHBOURS, VOTERS, WEIGHTS
from tests.audits.linear import IMAGES
from tests.own_code import RedOnly

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def on_pixels(function):
    return lambda images: function(tf.reshape(images, [-1, 192]) - 0.5)


def votes(x):
    return sum(tf.one_hot(tf.argmax(x @ each, 1), 5) for each in VOTERS)


def stacked_votes(x):
    classes = tf.stack([tf.argmax(x @ each, 1) for each in VOTERS], axis=1)
    return tf.cast(
        tf.reduce_sum(tf.cast(classes[..., None] == tf.range(5, dtype="int64"), "int32"), 1),
        "float32",
    )


def neighbours(x):
    _, nearest = keras.ops.top_k(x @ NEIGHBOURS.T, 5)
    return keras.ops.mean(keras.ops.one_hot(keras.ops.take(NEIGHBOUR_CLASSES, nearest), 5), 1)


def experts(x):
    chosen = tf.argmax(x @ np.hstack([GATE, -GATE]), 1)
    return tf.gather(tf.stack([x @ WEIGHTS, x @ VOTERS[0] + x @ DECOY], 1), chosen, batch_dims=1)


def in_numpy(x):
    best = tf.numpy_function(
        lambda rows: np.eye(5, dtype="f")[(rows @ WEIGHTS).argmax(1)].ravel()[:, None],
        [x],
        "float32",
    )
    return tf.reshape(best, [-1, 5])


BRIDGED = {
    "shares of votes": lambda x: votes(x) / 3,
    "counts of votes": stacked_votes,
    "votes beside a smooth branch": lambda x: 9 * votes(x) + 0.1 * x @ DECOY,
    "neighbours beside a smooth branch": lambda x: 9 * neighbours(x) + 0.1 * x @ DECOY,
    "a gate": lambda x: tf.where(x @ GATE > 0, x @ WEIGHTS, x @ DECOY),
    "a gate as a factor": lambda x: x @ WEIGHTS + tf.cast(x @ GATE < 0, "float32") * (x @ DECOY),
    "experts": experts,
}


@pytest.mark.parametrize("name", BRIDGED)
def test_the_attack_follows_a_decision(name):
    deciders.assert_seen_through(on_pixels(BRIDGED[name]))


def test_a_decision_outside_the_graph_shows_at_the_boundary():
    model = on_pixels(lambda x: 9 * in_numpy(tf.stop_gradient(x)) + 0.1 * x @ DECOY)
    deciders.assert_doubted(model, "something else decides")
    of_own_threat = audit(model, IMAGES, threat=RedOnly(), epsilons=[0.02], black_box=False).summary
    assert "something else decides" in " ".join(of_own_threat["control"]["failures"])


def test_a_gate_in_numpy_is_doubted():
    def routed(x):
        is_open = tf.numpy_function(lambda score: score > 0, [x @ GATE], tf.bool)
        return tf.where(tf.reshape(is_open, [-1, 1]), x @ WEIGHTS, x @ DECOY)

    deciders.assert_doubted(on_pixels(routed), "no gradient can follow")


def test_a_gate_within_a_loop_is_doubted():
    def one(row):
        row = row[None]
        return tf.cond((row @ GATE)[0, 0] > 0, lambda: row @ WEIGHTS, lambda: row @ DECOY)[0]

    deciders.assert_doubted(on_pixels(lambda x: tf.map_fn(one, x)), "no gradient can follow")


@pytest.mark.parametrize(
    "function",
    [
        lambda x: tf.where(x > 0, x, 0.9 * x) @ WEIGHTS,
        lambda x: tf.where(tf.math.is_nan(x @ WEIGHTS), 0.0, x @ WEIGHTS),
        lambda x: {
            "logits": x @ WEIGHTS,
            "best": tf.gather(list("abcde"), tf.argmax(x @ WEIGHTS, 1)),
        },
    ],
)
def test_a_comparison_that_decides_nothing_raises_no_alarm(function):
    deciders.assert_seen_through(on_pixels(function))
