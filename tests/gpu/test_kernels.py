"""The wheel lists its GPU kernels without a GPU. An operation that has none stalls a graph."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from tensorflow.python.framework import kernels

import prgf_tf
from prgf_tf.classifiers.forward_graph import ForwardGraph
from prgf_tf.core.graphs import Graph
from tests.helpers import RESNET_18, random_images

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.skipif(not tf.test.is_built_with_cuda(), reason="this wheel has no GPU kernels"),
]
# They are resolved when a graph is prepared, and compute nothing.
STRUCTURE = {"Placeholder", "Const", "Identity", "IdentityN", "NoOp", "EnsureShape"}


def has_gpu_kernel(node):
    def fits(constraint):
        value = node.attr[constraint.name]
        return set(value.list.type or filter(None, [value.type])) <= set(
            constraint.allowed_values.list.type
        )

    registered = kernels.get_registered_kernels_for_op(node.op).kernel
    return any(
        k.device_type in ("GPU", "DEFAULT") and all(map(fits, k.constraint)) for k in registered
    )


def lacking(concrete):
    definition = concrete.graph.as_graph_def()
    nodes = [*definition.node, *(n for f in definition.library.function for n in f.node_def)]
    return {
        (node.op, *(tf.as_dtype(value.type).name for value in node.attr.values() if value.type))
        for node in nodes
        if node.op not in STRUCTURE and not has_gpu_kernel(node)
    }


def convolutional(side, seed):
    keras.utils.set_random_seed(seed)
    layers = keras.layers
    return keras.Sequential(
        [
            keras.Input((side, side, 3)),
            layers.Conv2D(4, 3, strides=2),
            layers.BatchNormalization(),
            layers.ReLU(),
            layers.MaxPooling2D(),
            layers.Flatten(),
            layers.Dense(4, activation="softmax"),
        ]
    )


@pytest.fixture
def traced(monkeypatch):
    """The graphs that are called, by their names."""
    found, call, run = {}, Graph.__call__, ForwardGraph._run
    trace = Graph.concrete.func

    def note(concrete):
        found[concrete.name] = concrete
        return concrete

    def run_forward(graph, images, xla):
        reply = run(graph, images, xla)
        note(graph._traces[tuple(images.shape[1:]), xla])
        return reply

    monkeypatch.setattr(Graph.concrete, "func", lambda graph: note(trace(graph)))
    monkeypatch.setattr(Graph, "__call__", lambda g, *given: note(g.concrete) and call(g, *given))
    monkeypatch.setattr(ForwardGraph, "_run", run_forward)
    return found


def assert_all_run_on_a_gpu(traced, *expected):
    for part in expected:
        assert any(part.encode() in name for name in traced), part
    assert {name: found for name, graph in traced.items() if (found := lacking(graph))} == {}


def test_the_check_finds_an_operation_without_a_kernel():
    @tf.function(input_signature=[tf.TensorSpec([8, 8, 3], tf.uint8)], autograph=False)
    def compress(image):
        return tf.cond(image[0, 0, 0] > 0, lambda: tf.io.encode_jpeg(image), lambda: "")

    assert ("EncodeJpeg",) in lacking(compress.get_concrete_function())


@pytest.mark.parametrize("norm", ["linf", "l2"])
def test_the_attacks_graphs(norm, traced):
    target, surrogate = (prgf_tf.load_model(convolutional(66, seed)) for seed in (0, 1))
    images = random_images(2, shape=(66, 66, 3))
    common = {"norm": norm, "epsilon": 1e-4, "max_queries": 70, "checks": False}
    for method in ("prgf_bs", "prgf_ga", "nes", "spsa", "bandits", "nattack", "gfcs", "prgf_plus"):
        prior = {"dataprior": True, "dataprior_size": 8} if method == "prgf_bs" else {}
        prgf_tf.attack(target, images, surrogates=surrogate, method=method, **common, **prior)
    prgf_tf.audit(target, images, norm=norm, black_box=False, checks=False)
    assert_all_run_on_a_gpu(traced, "_ascend", "_differentiate", "_symbolic_reply", "offset")


def test_a_real_networks_graphs(hub, traced):
    images = np.random.default_rng(0).random((1, 64, 64, 3), "f")
    target = prgf_tf.load_model(f"hf://{RESNET_18}", image_size=64)
    prgf_tf.attack(
        target, images, surrogates=target, method="prgf_plus", max_queries=3, checks=False
    )
    assert_all_run_on_a_gpu(traced, "_differentiate", "_symbolic_reply")
