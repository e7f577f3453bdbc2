import contextlib
import itertools
import threading

import keras
import numpy as np
import pytest
import tensorflow as tf

from benchmarks.pairs import job_for
from prgf_tf import RunError, attack, load_model
from prgf_tf.classifiers.batch_dependence import batch_invariant_gradients
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.forward_graph import ForwardGraph
from prgf_tf.classifiers.gradients import gradient_graph
from prgf_tf.core.requests import SurrogateGradient
from prgf_tf.data.arrays import dataset_from_arrays
from prgf_tf.engine.batch_queue import BatchQueue
from prgf_tf.engine.executor import LocalExecutor
from prgf_tf.engine.settings import Settings
from prgf_tf.workflows.attacking import run_job
from tests.helpers import linear_logits, linear_model, random_images, records


def limited_to(most, sizes):
    def model(batch):
        if len(batch) > most:
            raise tf.errors.ResourceExhaustedError(None, None, "out of memory")
        sizes.append(len(batch))
        return linear_logits(batch).astype("f")

    return model


def test_single_queries_of_many_images_share_batches():
    sizes = []
    attack(limited_to(99, sizes), random_images(40), method="square", epsilon=0.01, max_queries=20)
    assert sum(sizes) / len(sizes) > 15


@pytest.mark.parametrize("method", ["square", "rgf"])
def test_a_few_images_keep_two_batches_in_flight(method, target, monkeypatch):
    meeting, calls, run = threading.Barrier(2, timeout=60), itertools.count(), BatchQueue.run

    def in_pairs(lane, batch):
        if next(calls) < 6:
            meeting.wait()  # breaks unless another batch runs beside this one
        return run(lane, batch)

    monkeypatch.setattr(BatchQueue, "run", in_pairs)
    monkeypatch.setattr("prgf_tf.classifiers.device.tensorflow_has_gpu", lambda: False)
    done = attack(target, random_images(8), method=method, epsilon=0.9, max_queries=300)
    assert done.summary["attacked"] == 8
    assert next(calls) > 6


@pytest.mark.parametrize("method", ["square", "prgf_ga"])
def test_batching_changes_no_result_and_repeats_exactly(method, target, surrogate):
    guides = [surrogate] * (method == "prgf_ga")
    settings = Settings(method=method, max_queries=120)
    job = job_for(target, guides, dataset_from_arrays(random_images(11)), settings)
    job.counter.take()  # the checks' evaluations
    first, again, small = (
        run_job(job, executor=LocalExecutor(size))
        for size in (None, None, DeviceOptions(batch_size=3))
    )
    assert records(first) == records(again) == records(small)
    assert first.summary["total_queries"] == again.summary["total_queries"]


def test_running_out_of_memory_halves_the_batch_and_changes_no_result():
    roomy, tight = (
        attack(limited_to(most, []), random_images(12), method="rgf") for most in (99, 5)
    )
    assert records(roomy) == records(tight)


def test_no_memory_for_one_image_is_a_clear_error():
    with pytest.raises(RunError, match="out of memory"):
        attack(limited_to(0, []), random_images(1), method="rgf")


def test_xla_gives_the_same_outcomes():
    job = job_for(
        load_model(linear_model()),
        [],
        dataset_from_arrays(random_images(3)),
        Settings(method="rgf"),
    )
    plain, compiled = (
        run_job(job, executor=LocalExecutor(DeviceOptions(xla=x))) for x in (False, True)
    )
    assert [r.queries for r in plain.results] == [r.queries for r in compiled.results]


def test_tf32_is_off(target):
    assert not tf.config.experimental.tensor_float_32_execution_enabled()


@pytest.mark.parametrize("error", [tf.errors.InternalError, tf.errors.UnknownError])
def test_any_failure_of_xla_is_survived_and_told(error, monkeypatch):
    run_graph = ForwardGraph._run

    def without_libdevice(self, images, xla):
        if xla:
            raise error(None, None, "libdevice not found at ./libdevice.10.bc")
        return run_graph(self, images, xla)

    monkeypatch.setattr(ForwardGraph, "_run", without_libdevice)
    images = dataset_from_arrays(random_images(3))
    job = job_for(load_model(linear_model()), [], images, Settings(method="rgf"))
    plain, compiled = (run_job(job, executor=LocalExecutor(DeviceOptions(xla=x))) for x in (0, 1))
    assert records(plain) == records(compiled)
    assert (plain.summary["warnings"], compiled.summary["reliable"]) == ([], True)
    assert "libdevice not found" in compiled.summary["warnings"][0]
    assert run_job(job, executor=LocalExecutor(DeviceOptions(xla=False))).summary["warnings"] == []


def test_a_run_on_a_gpu_says_that_it_may_not_repeat(target, monkeypatch):
    monkeypatch.setattr("prgf_tf.classifiers.device.tensorflow_has_gpu", lambda: True)
    with pytest.warns(UserWarning, match="gpu_repeatability.*not be repeatable"):
        assert attack(target, random_images(2), method="rgf").summary["reliable"]


def test_a_surrogates_gradient_does_not_depend_on_its_batch():
    keras.utils.set_random_seed(0)
    convolutions = [keras.layers.Conv2D(32, 3, activation="relu") for _ in range(2)]
    head = keras.layers.Flatten(), keras.layers.Dense(5)
    model = load_model(keras.Sequential([keras.Input((16, 16, 3)), *convolutions, *head]))
    assert model.num_classes == 5
    differentiate = gradient_graph([model], (16, 16, 3), False)
    rng = np.random.default_rng(0)
    request = vars(
        SurrogateGradient.linear(rng.random((16, 768), "f"), rng.normal(size=(16, 5)))
    ).values()
    together = differentiate(*request)[0]
    for count in range(1, 14):
        apart = differentiate(*(column[3 : 3 + count] for column in request))[0]
        np.testing.assert_array_equal(apart, together[3 : 3 + count])


@pytest.mark.parametrize("turns", [*itertools.product([False, True], repeat=2)])
def test_the_steady_gradient_of_a_product_is_tensorflows(turns):
    matrices = [tf.constant(each) for each in np.random.default_rng(0).normal(size=(3, 4, 4))]

    @tf.function(autograph=False)
    def gradients(is_steady):
        with batch_invariant_gradients() if is_steady else contextlib.nullcontext():
            product = tf.matmul(*matrices[:2], *turns)
        return tf.gradients(product, matrices[:2], matrices[2])

    np.testing.assert_allclose(gradients(True), gradients(False))
