"""The benchmark beside AutoAttack, at an ε that some images withstand."""

import pytest

from benchmarks import white_box
from prgf_tf.classifiers.device import DeviceOptions
from tests.helpers import SHARED, needs_shared

pytest.importorskip("pyautoattack", reason="needs AutoAttack: make torch")


@needs_shared
def test_both_sides_attack_the_same_model_and_count_their_gradients(monkeypatch):
    task = white_box._WhiteBoxTask("mnist/certified", "mnist.npz", 8, "linf", 0.15)
    monkeypatch.setattr(white_box, "_AUTOATTACK_TASKS", [task])
    (record,) = white_box.compare_with_autoattack(SHARED, None, DeviceOptions())
    assert 0 < record["our robust %"] == record["AutoAttack's robust %"] < 100
    assert 0 < record["our gradients"] < record["its gradients"] / 2
