"""The bridge to any PyTorch module."""

import sys

import numpy as np
import pytest

from prgf_tf import InputError, attack, audit, load_model
from prgf_tf.classifiers.gradients import gradient_graph
from prgf_tf.classifiers.loading.export import export
from prgf_tf.core.requests import SurrogateGradient
from tests.helpers import linear_logits, linear_weights, smallest_radii
from tests.pytorch.modules import BATCH, chained, linear_module

torch = pytest.importorskip("torch", reason="needs PyTorch: make torch")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("precision", ["float", "double"])
def test_as_a_target_in_its_own_precision(precision):
    model = load_model(getattr(linear_module(), precision)())
    np.testing.assert_allclose(model.logits(BATCH), linear_logits(BATCH), atol=1e-4)
    assert attack(model, BATCH, method="rgf").summary["success_rate"] == 1


def test_as_a_surrogate_it_gives_the_gradient_that_keras_does(target):
    module = linear_module()
    theirs, ours = (attack(target, BATCH, surrogates=s, method="gfcs") for s in (module, target))
    for first, second in zip(theirs.results, ours.results, strict=True):
        np.testing.assert_allclose(first.adversarial, second.adversarial, atol=1e-5)
    assert all(parameter.grad is None for parameter in module.parameters())


def test_a_gradient_takes_one_forward_pass_even_of_a_module_that_changes_its_input():
    class Counting(torch.nn.Sequential):
        calls = 0

        def forward(self, images):
            self.calls += 1
            return super().forward(images.mul_(2))

    module = Counting(*linear_module()).eval()
    model = load_model(module, image_size=8)
    weights = np.random.default_rng(0).normal(size=(len(BATCH), model.num_classes))
    request, module.calls = SurrogateGradient.linear(BATCH.reshape(len(BATCH), -1), weights), 0
    gradients, _ = gradient_graph([model], (8, 8, 3), False)(*vars(request).values())
    assert module.calls == 1
    np.testing.assert_allclose(gradients[:, 0], 2 * weights @ linear_weights().T, atol=1e-4)


def test_an_audit_has_its_gradient():
    radius = float(np.median(smallest_radii(BATCH, "l2")))
    found = audit(linear_module(), BATCH, norm="l2", epsilons=[radius], max_queries=5)
    assert found.summary["curve"][0]["white_box_accuracy"] == 0.5


def test_through_python_and_with_named_outputs(prgf, files, tmp_path, monkeypatch):
    class Named(torch.nn.Sequential):
        def forward(self, images):
            return {"features": images.flatten(1), "logits": super().forward(images), "loss": None}

    monkeypatch.setattr(sys.modules["tests.helpers"], "net", Named(*linear_module()).eval(), False)
    source = "python:tests.helpers:net"
    flags = f"--model={source}", f"--surrogates={source}", "--method=prgf_ga", "--fail_above=0.99"
    assert prgf("attack", *files.flags, *flags).status == 3
    with pytest.raises(InputError, match="calls back into Python"):
        export(load_model(source, image_size=8), tmp_path / "served")


def test_training_mode_is_refused_whenever_it_is_switched_on():
    module = linear_module()
    model = load_model(module)
    module[1].train()
    for given in (module, model):
        with pytest.raises(InputError, match=r"part `1`.*training mode.*\.eval\(\)"):
            attack(given, BATCH, method="rgf")


def test_a_module_may_answer_yes_or_no_after_a_sigmoid():
    module = chained(linear_module(), lambda logits: logits[:, :1].sigmoid() > 0.5).eval()
    answers = load_model(module, image_size=8).logits(BATCH).argmax(axis=1)
    np.testing.assert_array_equal(answers, linear_logits(BATCH)[:, 0] > 0)
