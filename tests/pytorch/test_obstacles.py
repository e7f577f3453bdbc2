"""PyTorch modules that decide as the linear model does, and hide it."""

import operator

import numpy as np
import pytest

from prgf_tf import audit, load_model
from prgf_tf.classifiers.backward.target_gradient import target_gradient_graph
from prgf_tf.core.requests import TargetGradient
from tests.audits.linear import EPSILON, EXACT, IMAGES, LABELS, curve
from tests.classifiers.residual import assert_branch_is_damped
from tests.helpers import SHAPE, linear_logits, linear_weights

torch = pytest.importorskip("torch", reason="needs PyTorch: make torch")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Module(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.kernel, self.function = torch.nn.Parameter(torch.tensor(linear_weights())), function
        self.eval()

    def linear(self, images):
        return (images.permute(0, 2, 3, 1).flatten(1) - 0.5) @ self.kernel

    def forward(self, images):
        return self.function(self.linear, images)


def reversed_margin(logits):
    first, second = logits.topk(2).values.split(1, dim=1)
    return logits + (logits == first) * (50 - 1.7 * (first - second))


class Opaque(torch.autograd.Function):
    forward = staticmethod(lambda context, logits: logits.clone())
    backward = staticmethod(lambda context, upstream: 0 * upstream)


OBSTACLES = {
    "no_grad": torch.no_grad()(lambda net, x: net(x)),
    "inference_mode": torch.inference_mode()(lambda net, x: net(x)),
    "detach": lambda net, x: net(x.detach()).detach(),
    "data": lambda net, x: net(x.data),
    "round": lambda net, x: net((255 * x).round() / 255),
    "in place": lambda net, x: net(x.mul_(255).round_().div_(255)),
    "cast": lambda net, x: net((255 * x + 0.5).to(torch.uint8).float() / 255),
    "numpy": lambda net, x: net(torch.from_numpy(x.detach().cpu().numpy().copy())),
    "ripple": lambda net, x: net(x + 2e-5 * torch.sin(3e6 * x)),
    "reversed margin": lambda net, x: reversed_margin(net(x)),
    "own backward": lambda net, x: Opaque.apply(net(x)),
    "own backward at the input": lambda net, x: net(Opaque.apply(x)),
}


@pytest.mark.parametrize("name", OBSTACLES)
def test_an_obstacle_is_seen_through_and_named(name):
    found = audit(Module(OBSTACLES[name]), IMAGES, LABELS, epsilons=[EPSILON], max_queries=1)
    assert curve(found, "white_box") == [EXACT]
    assert found.summary["reliable"]
    assert found.summary["control"]["obstacles"]


def test_scores_that_come_from_numpy_fail_the_control():
    module = Module(
        lambda net, x: torch.tensor(linear_logits(x.detach().permute(0, 2, 3, 1).numpy()))
    )
    found = audit(module, IMAGES, LABELS, epsilons=[EPSILON], max_queries=1)
    assert (curve(found, "white_box"), found.summary["reliable"]) == ([None], False)


@pytest.mark.parametrize("classes", [1, 5])
def test_a_saturated_activation_is_left_out(classes):
    activation = torch.nn.Softmax(1) if classes > 1 else torch.sigmoid
    model = load_model(Module(lambda net, x: activation(500 * net(x)[:, :classes])))
    expected = 500 * linear_logits(IMAGES / 255)[:, :classes]
    np.testing.assert_allclose(model.logits(IMAGES / 255)[:, -classes:], expected, atol=0.05)


@pytest.mark.parametrize("relu", [torch.nn.ReLU(inplace=True), torch.relu, torch.nn.ReLU6()])
def test_relu_is_exact_on_the_way_there_and_smooth_on_the_way_back(relu):
    model = load_model(Module(lambda net, x: relu(net(x))), image_size=8)
    points, softness = (IMAGES[:2] / 255).reshape(2, -1).astype("f"), [0, 0.5]
    rising = np.tile(np.arange(model.num_classes) == 1, (2, 1))
    gradients, logits, *_ = target_gradient_graph(model, SHAPE).answer(
        TargetGradient.between(points, rising, rising & False, softness)
    )
    inputs, ceiling = linear_logits(IMAGES[:2] / 255), getattr(relu, "max_val", np.inf)
    np.testing.assert_allclose(logits, inputs.clip(0, ceiling), atol=1e-4)
    inside = np.minimum(inputs, ceiling - inputs)[:, 1]
    gates = [inside[0] > 0, 1 / (1 + np.exp(-inside[1] / (0.5 * np.sqrt(np.mean(inputs[1] ** 2)))))]
    np.testing.assert_allclose(gradients, np.outer(gates, linear_weights()[:, 1]), atol=1e-4)


@pytest.mark.parametrize("add", [operator.add, operator.iadd, lambda a, b: torch.add(b, a)])
def test_a_surrogates_residual_branch_counts_for_less_in_a_view(add):
    kernel = torch.tensor(linear_weights(1, (5,)))

    def block(net, images):
        skip = net(images)
        return add(skip @ kernel, skip)

    assert_branch_is_damped(load_model(Module(block), image_size=8), kernel.numpy())


def test_a_term_that_is_spread_over_the_other_is_no_residual_branch():
    column = torch.tensor(linear_weights(1, (5,)))[:, :1]

    def block(net, images):
        skip = net(images)
        return skip + skip @ column

    model = load_model(Module(block), image_size=8)
    assert_branch_is_damped(model, column.numpy().repeat(5, axis=1), by=1)
