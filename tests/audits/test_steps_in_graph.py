"""The white-box steps in the target's graph, against the same on the host."""

import keras
import numpy as np
import pytest
import tensorflow as tf

from prgf_tf import audit, load_model
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.engine.executor import LocalExecutor
from prgf_tf.engine.options import Inputs
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.auditing.plan import AuditPlan
from prgf_tf.workflows.auditing.planning import plan_audits
from prgf_tf.workflows.auditing.workflow import run_plans
from tests.helpers import SHAPE, linear_model, linear_weights, random_images, smallest_radii

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LONG_ROWS = (80, 80, 3)  # they stay tensors between two calls


def network(shape):
    keras.utils.set_random_seed(0)
    hidden = keras.layers.Conv2D(8, 4, strides=4, activation="relu"), keras.layers.Flatten()
    return load_model(keras.Sequential([keras.Input(shape), *hidden, keras.layers.Dense(4)]))


def distances(found):
    return [(each.white_box or each.beyond_ladder).distance for each in found.results]


@pytest.mark.parametrize(("shape", "norm"), [(SHAPE, "l2"), (LONG_ROWS, "linf")])
def test_no_batch_changes_a_result_and_the_host_finds_the_same(shape, norm, monkeypatch):
    options = AuditOptions(norm=norm, black_box=False)
    plans = plan_audits(Inputs(network(shape), random_images(6, shape=shape)), [options])
    devices = DeviceOptions(), DeviceOptions(as_on_gpu=True), DeviceOptions(steps_per_call=1)
    executors = list(map(LocalExecutor, devices))
    first, *others = (run_plans(plans, executor=executor) for executor in executors)
    # Exactly, unless this processor's kernels give the bare network other bits in another batch.
    logits, images = plans.first.setup.target.logits, random_images(4, shape=shape) / 255
    is_steady = np.array_equal(logits(images)[:2], logits(images[:2]))
    for other in others:
        np.testing.assert_allclose(distances(other), distances(first), 0 if is_steady else 1e-4)
    assert all(executor.usage["Ascend"].rows > 6 * 10 for executor in executors)
    monkeypatch.setattr(AuditPlan, "_may_step_in_graph", lambda *_: False)
    np.testing.assert_allclose(distances(run_plans(plans)), distances(first), rtol=0.02)


def test_every_step_in_the_graph_is_counted_and_a_call_takes_several():
    sizes, weights = [], linear_weights()

    def model(images):
        counted = tf.numpy_function(
            lambda x: sizes.append(len(x)) or np.float32(0), [images], "float32"
        )
        with tf.control_dependencies([counted]):
            return (tf.reshape(images, [-1, len(weights)]) - 0.5) @ weights

    plans = plan_audits(Inputs(model, random_images(3)), [AuditOptions(black_box=False)])
    before, executor = plans.first.setup.target.evaluations - sum(sizes), LocalExecutor()
    run_plans(plans, executor=executor)
    assert executor.usage["Ascend"].rows > 100
    assert plans.first.setup.target.evaluations - sum(sizes) == before


@pytest.mark.parametrize("as_on_gpu", [False, True])
def test_the_rows_that_pad_a_batch_stay_images(as_on_gpu):
    def model(images):
        checked = tf.debugging.check_numerics(images, "no image")
        return (tf.reshape(checked, [-1, 192]) - 0.5) @ linear_weights()

    plans = plan_audits(Inputs(model, random_images(3)), [AuditOptions(black_box=False)])
    found = run_plans(plans, executor=LocalExecutor(DeviceOptions(as_on_gpu=as_on_gpu)))
    assert found.summary["reliable"] and len(distances(found)) == 3


def test_a_graph_that_decides_a_little_sooner_than_the_target_still_leads_to_its_examples(
    monkeypatch,
):
    images, logits = random_images(3) / 255, Classifier.logits
    model = load_model(linear_model())
    clean = model.logits(images)

    def stricter(self, batch, xla=False):
        nearest = np.abs(np.asarray(batch)[:, None] - images).sum(axis=(2, 3, 4)).argmin(axis=1)
        return 0.98 * logits(self, batch, xla) + 0.02 * clean[nearest]

    monkeypatch.setattr(Classifier, "logits", stricter)
    found = audit(model, images, epsilons=[1e-4], black_box=False, checks=False)
    np.testing.assert_allclose(distances(found), smallest_radii(images, "linf") / 0.98, rtol=0.05)
