import numpy as np
import pytest
import tensorflow as tf

from prgf_tf.core import graphs


@pytest.fixture(params=[True, False], ids=["as on a CPU", "as on a GPU"], autouse=True)
def either_way(request, monkeypatch):
    monkeypatch.setattr(graphs, "_may_call_directly", lambda: request.param)


@pytest.mark.parametrize(
    "kind", [np.float32, np.float64, lambda rows: tf.constant(rows, "float32")]
)
def test_a_graph_takes_arrays_tensors_and_numbers(kind):
    moved = graphs.offset(kind([[1, 2]]), kind([[2, 0], [0, 4]]), 0.5)
    assert moved.dtype == tf.float32
    assert moved.numpy().tolist() == [[2, 2], [1, 4]]


def test_a_graph_is_traced_once_for_all_sizes():
    traces = []

    @graphs.graph(graphs.VECTOR)
    def total_and_is_empty(values):
        traces.append(values.shape)
        return tf.reduce_sum(values), tf.size(values) == 0

    for size in range(4):
        total, is_empty = total_and_is_empty(np.ones(size))
        assert (total.numpy(), is_empty.numpy()) == (size, size == 0)
    assert len(traces) == 1
