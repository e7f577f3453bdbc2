"""What can be shown of the bridge's devices without a GPU."""

import numpy as np
import pytest

from prgf_tf import RunError, attack, audit, load_model
from prgf_tf.classifiers.backward.target_gradient import target_gradient_graph
from prgf_tf.classifiers.formats import pretrained, torch_devices, torch_programs
from prgf_tf.core.requests import TargetGradient
from tests.audits.linear import EPSILON, EXACT, IMAGES, LABELS, curve
from tests.helpers import RESNET_18, SHAPE, records

torch = pytest.importorskip("torch", reason="needs PyTorch: make torch")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

from prgf_tf.classifiers.formats.torch_rewriting import (  # noqa: E402
    TorchGradientRewriter,
    _with_linear_gradient,
)
from tests.pytorch.test_obstacles import Module  # noqa: E402


def precisions():
    backends = torch.backends
    return backends.cudnn.conv.fp32_precision, backends.cuda.matmul.fp32_precision


@pytest.mark.parametrize("is_set_the_newer_way", [False, True])
def test_tf32_is_off_in_both_passes_and_restored(is_set_the_newer_way, request):
    seen = set()

    def noting(linear, images):
        seen.add(precisions())
        if images.requires_grad:
            images.register_hook(lambda _: seen.add(precisions()))
        return linear(images)

    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    if is_set_the_newer_way:
        torch.backends.cuda.matmul.fp32_precision = "tf32"
    else:
        torch.set_float32_matmul_precision("high")
    attack(Module(noting), IMAGES[:2], surrogates=Module(noting), method="prgf_ga", max_queries=60)
    assert (seen, precisions()) == ({("ieee", "ieee")}, ("tf32", "tf32"))
    assert torch.backends.cudnn.allow_tf32


def test_dlpack_gives_the_results_of_the_way_through_numpy(monkeypatch):
    def run():
        module = Module(lambda linear, images: linear(images.mul_(1)))
        guided = attack(module, IMAGES[:3], surrogates=module, method="prgf_ga", max_queries=80)
        return records(guided), curve(
            audit(module, IMAGES, LABELS, epsilons=[EPSILON], black_box=False)
        )

    usual, passed, to_tensorflow = run(), [], torch_devices.to_tensorflow
    monkeypatch.setattr(torch_devices, "shares_device", lambda module: True)
    monkeypatch.setattr(
        torch_devices, "to_tensorflow", lambda t: passed.append(1) or to_tensorflow(t)
    )
    assert run() == usual
    assert passed and usual[1] == [EXACT]
    failing = Module(lambda linear, images: 1 / 0 if images.requires_grad else linear(images))
    graph = target_gradient_graph(load_model(failing), SHAPE)
    with pytest.raises(RunError, match="ZeroDivisionError"):
        graph.answer(TargetGradient.linear(IMAGES[:1].reshape(1, -1).astype("f"), np.ones((1, 5))))


OBSTACLES = {
    "relu": lambda linear, x: linear(torch.nn.functional.relu6(x.relu() + x.sqrt())),
    "rounding": lambda linear, x: linear((255 * x).round() / 255),
    "a gate": lambda linear, x: torch.where(linear(x)[:, :1] > 0, linear(x), linear(1 - x)),
    "a vote": lambda linear, x: torch.nn.functional.one_hot(linear(x).argmax(1), 5).float(),
    "no_grad": lambda linear, x: torch.no_grad()(linear)(x).softmax(1),
}


@pytest.mark.parametrize("shortcut", [False, True])
@pytest.mark.parametrize("name", OBSTACLES)
def test_the_substitutes_keep_to_the_modules_device(name, shortcut):
    """`meta` refuses a tensor of the CPU, as a GPU does."""
    module = Module(OBSTACLES[name]).to("meta")
    images = torch.empty(2, 3, *SHAPE[:2], device="meta", requires_grad=True)
    column, given = torch.empty(2, 1, device="meta"), images.clone()
    with TorchGradientRewriter(images, column, column, shortcut, 5, damps_branches=True):
        scores = module(given)
    assert torch.autograd.grad(scores.sum(), images)[0].device == images.device


def test_a_bridge_joins_two_devices():
    images = torch.rand(2, 3, 4, 4, requires_grad=True)
    joined = _with_linear_gradient(torch.empty_like(images, device="meta"), images, 2)
    assert joined.is_meta and joined.requires_grad


def test_programs_and_named_models_move_to_the_chosen_device(hub, tmp_path, monkeypatch):
    path, moved = tmp_path / "model.pt2", []
    module = Module(lambda linear, x: linear(x) + torch.ones(5, device=x.device))
    torch.export.save(torch.export.export(module, (torch.rand(2, 3, *SHAPE[:2]),)), path)
    for home in (torch_devices, pretrained):
        monkeypatch.setattr(home, "chosen_device", lambda: "meta")
    program = torch_programs.load_program(path, False)
    assert program(torch.empty(2, 3, *SHAPE[:2], device="meta")).is_meta
    wrap = pretrained.torch_network
    monkeypatch.setattr(pretrained, "torch_network", lambda m, c: moved.append(m) or wrap(m, c))
    assert load_model(f"hf://{RESNET_18}").network.runtime().library == "PyTorch"
    assert all(tensor.is_meta for tensor in moved[0].state_dict().values())
