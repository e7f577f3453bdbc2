"""What `make gpu` runs. Each test needs a GPU that its library can use."""

import numpy as np
import pytest
import tensorflow as tf

from prgf_tf import attack, audit, load_model
from prgf_tf.classifiers import device, gpu_detection
from tests.audits.linear import EPSILON, EXACT, IMAGES, LABELS, curve
from tests.helpers import NORM_METHODS, SHAPE, linear_logits, linear_model, linear_weights, norm_for

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def in_tensorflow(noise=0.0):
    if not device.tensorflow_has_gpu():
        pytest.skip(gpu_detection.why_no_gpu(gpu_detection.TENSORFLOW))
    return load_model(linear_model(noise=noise), device="gpu")


def in_pytorch(noise=0.0):
    if not gpu_detection.torch_has_gpu():
        pytest.skip("PyTorch is missing, or has no GPU")
    import torch

    convolution = torch.nn.Conv2d(3, linear_weights().shape[1], SHAPE[:2])
    weights = linear_weights(noise=noise)
    convolution.weight.data = torch.tensor(weights.reshape(*SHAPE, -1)).permute(3, 2, 0, 1).clone()
    convolution.bias.data = torch.tensor(-0.5 * weights.sum(axis=0))
    return load_model(torch.nn.Sequential(convolution, torch.nn.Flatten()).eval().cuda())


@pytest.fixture(params=[in_tensorflow, in_pytorch])
def make(request):
    return request.param


def test_scores_have_full_precision(make):
    np.testing.assert_allclose(make().logits(IMAGES / 255), linear_logits(IMAGES / 255), atol=1e-4)


def test_an_audit_gives_the_closed_form(make):
    found = audit(make(), IMAGES, LABELS, epsilons=[EPSILON], max_queries=100, device="gpu")
    assert (curve(found), found.summary["reliable"]) == ([EXACT], True)
    assert all("on the GPU" in place for place in found.summary["settings"]["devices"].values())


@pytest.mark.parametrize("method", NORM_METHODS)
def test_every_method_finds_real_examples(make, method):
    norm, epsilon = ("l2", 3.0) if norm_for(method) == "l2" else ("linf", 0.3)
    settings = {"method": method, "norm": norm, "epsilon": epsilon, "max_queries": 2000}
    run = attack(make(), IMAGES[:4], surrogates=make(noise=1.0), device="gpu", **settings)
    found = [result for result in run.results if result.status == "success"]
    decisions = linear_logits(np.array([result.adversarial for result in found])).argmax(axis=1)
    assert found and (decisions != [result.label for result in found]).all()


def test_the_cpu_can_be_chosen_beside_a_gpu():
    in_tensorflow()
    places = set()

    def model(images):
        places.add(tf.zeros([1]).device)
        return linear_logits(images)

    attack(model, IMAGES[:2], method="rgf", max_queries=60, device="cpu")
    assert all("CPU" in place for place in places)
