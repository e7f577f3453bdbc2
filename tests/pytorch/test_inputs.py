"""Images as PyTorch users hold them, and what their modules may do to them."""

import numpy as np
import pytest

from prgf_tf import InputError, PrgfError, attack, audit, load_model
from tests.helpers import linear_logits, records, write_images
from tests.pytorch.modules import BATCH, chained, linear_module

torch = pytest.importorskip("torch", reason="needs PyTorch: make torch")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
X, Y = torch.tensor(BATCH).permute(0, 3, 1, 2), torch.tensor(linear_logits(BATCH).argmax(axis=1))
QUICK = {"method": "square", "max_queries": 20, "checks": False}
data = torch.utils.data
PAIRS = data.TensorDataset(X, Y)


class Streamed(data.IterableDataset):
    def __iter__(self):
        return ({"pixel_values": x, "labels": y} for x, y in zip(X, Y, strict=True))


@pytest.mark.parametrize(
    "given",
    [
        (PAIRS,),
        (data.Subset(PAIRS, range(6)),),
        *((data.DataLoader(PAIRS, batch_size=size),) for size in (None, 1, 3, 4)),
        (data.DataLoader(PAIRS, 4, collate_fn=lambda pairs: tuple(zip(*pairs, strict=True))),),
        (Streamed(),),
        (data.DataLoader(Streamed(), batch_size=4),),
        (data.TensorDataset(X), Y),
        (list(zip(X, Y, strict=True)),),
        (X.clone().requires_grad_(), Y),
        (list(X.double().requires_grad_()), list(Y)),
        ((X * 255).round().to(torch.uint8), torch.nn.functional.one_hot(Y, 5).float()),
    ],
)
def test_each_form_gives_what_arrays_do(given, target):
    expected = attack(target, BATCH, Y.numpy(), **QUICK)
    assert records(attack(target, *given, **QUICK)) == records(expected)


@pytest.mark.parametrize("images", [X.bfloat16(), X.half(), X[0], X[:, :1]])
def test_any_tensor(images, target):
    run = attack(target, images, **QUICK)
    expected = images.float().reshape(-1, *images.shape[-3:]).permute(0, 2, 3, 1)
    np.testing.assert_allclose(
        [r.clean for r in run.results], expected.expand(-1, -1, -1, 3), atol=1e-6
    )


def test_an_image_folder_with_and_without_its_normalisation(target, tmp_path):
    from torchvision import datasets, transforms

    write_images(tmp_path / "images" / "all", labelled=False)
    plain = datasets.ImageFolder(tmp_path / "images")
    assert records(attack(target, plain, Y, **QUICK)) == records(attack(target, BATCH, Y, **QUICK))
    mean, std = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]
    plain.transform = transforms.Compose([transforms.ToTensor(), transforms.Normalize(mean, std)])
    for given in (plain, data.DataLoader(plain, 4), torch.stack([x for x, _ in plain])):
        with pytest.raises(InputError) as raised:
            audit(target, given)
        assert f"mean={mean}, std={std}" in str(raised.value)


@pytest.mark.parametrize(
    "before",
    [
        lambda x: x.sub_(0.5).add_(0.5),
        lambda x: torch.from_numpy(x.cpu().numpy().clip(0, 1)),
        lambda x: x.detach(),
    ],
)
def test_a_forward_that_changes_its_input_or_leaves_autograd_gets_the_same_audit(before):
    plain, odd = (
        audit(module, X, Y, epsilons=[0.005, 0.05], black_box=False).summary
        for module in (linear_module(), chained(before, linear_module()).eval())
    )
    assert odd["reliable"]
    assert [row["robust_accuracy"] for row in odd["curve"]] == [
        row["robust_accuracy"] for row in plain["curve"]
    ]


def test_scores_may_come_as_an_array():
    module = chained(linear_module(), lambda scores: scores.detach().numpy()).eval()
    np.testing.assert_allclose(load_model(module).logits(BATCH), linear_logits(BATCH), atol=1e-4)
    found = audit(module, X, Y, epsilons=[0.1], max_queries=300).summary
    assert found["curve"][0]["robust_accuracy"] == 0


@pytest.mark.parametrize("role", ["target", "surrogate"])
@pytest.mark.parametrize("sound_calls", [0, 1, 3, 8])
@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_its_error_comes_in_its_own_words(direction, sound_calls, role, target, capfd):
    calls = iter(range(sound_calls))

    def fail(*_):
        if next(calls, None) is None:
            raise KeyError("my own words")

    def before(images):
        if images.requires_grad:
            images.register_hook(fail) if direction == "backward" else fail()
        return images

    module = chained(before, linear_module()).eval()
    with pytest.raises(PrgfError) as raised:
        if role == "target":
            audit(module, X, Y, black_box=False)
        else:
            attack(target, X, surrogates=module, method="gfcs", epsilon=0.01, max_queries=200)
    message = str(raised.value)
    assert "KeyError: 'my own words'" in message
    assert not any(word in message for word in ("Graph", "Traceback", "node", "\n")), message
    assert "Traceback" not in capfd.readouterr().err


def test_a_dynamically_quantised_module_answers_for_each_image_alone():
    torch.manual_seed(0)
    layers = torch.nn.Flatten(), torch.nn.Linear(192, 16), torch.nn.ReLU(), torch.nn.Linear(16, 5)
    module = torch.ao.quantization.quantize_dynamic(torch.nn.Sequential(*layers)).eval()
    expected = [module(x[None].contiguous())[0].numpy() for x in X]
    np.testing.assert_array_equal(load_model(module).logits(BATCH), expected)
    summary = audit(module, X, epsilons=[0.1], max_queries=200).summary
    assert summary["reliable"]
    assert "it is quantised" in str(summary["warnings"])
