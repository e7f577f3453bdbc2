"""`harden` and `perturb` on PyTorch modules, and the way of the result back to its library."""

import json
import sys

import keras
import numpy as np
import pytest
from PIL import Image

from prgf_tf import InputError, harden, load_model, perturb
from tests.helpers import linear_model, linear_weights, random_images
from tests.training.two_features import EPSILON, fragile, made_up

torch = pytest.importorskip("torch", reason="needs PyTorch: make torch")
timm, transformers = map(pytest.importorskip, ("timm", "transformers"))
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = made_up(200)
nn = torch.nn


class Fragile(nn.Module):
    """The model of `two_features`, with a statistic, dropout, a softmax and a second output."""

    def __init__(self):
        super().__init__()
        self.norm, self.drop = nn.BatchNorm2d(1, eps=1e-9), nn.Dropout(0.05)
        self.head, self.size = nn.Linear(36, 2), nn.Linear(36, 1)
        weights, biases = fragile().get_weights()
        self.head.load_state_dict({"weight": torch.tensor(weights.T), "bias": torch.tensor(biases)})

    def forward(self, images):
        features = self.norm(images).flatten(1)
        return {
            "probabilities": self.head(self.drop(features)).softmax(1),
            "size": self.size(features),
        }


def as_batch(images):
    return torch.tensor(images / 255, dtype=torch.float32).permute(0, 3, 1, 2)


def robust_accuracy(module):
    """In closed form, on other images."""
    images, labels = made_up(200, seed=1)
    slopes = (module.head.weight[1] - module.head.weight[0]) * module.norm.weight
    worst = as_batch(images) - EPSILON * torch.tensor(2.0 * labels - 1)[:, None, None, None] * (
        slopes.sign().reshape(1, 6, 6)
    )
    return np.mean(module(worst.float())["probabilities"].argmax(1).numpy() == labels)


def test_a_module_comes_back_robust_and_of_its_own_class_and_the_given_one_is_untouched(tmp_path):
    torch.manual_seed(0)
    module = Fragile()
    module.head.requires_grad_(False)
    before = {name: each.clone() for name, each in module.state_dict().items()}
    hardened = harden(
        module, *DATA, epsilon=EPSILON, channels=1, output_dir=tmp_path, audit_images=9
    )
    assert module.training and all(each.grad is None for each in module.parameters())
    torch.testing.assert_close(module.state_dict(), before)
    assert type(hardened) is Fragile and list(hardened.state_dict()) == list(before)
    assert [each.requires_grad for each in hardened.head.parameters()] == [False, False]
    assert (robust_accuracy(module.eval()), robust_accuracy(hardened)) == (0, 1)
    torch.testing.assert_close(hardened.norm.running_mean, before["norm.running_mean"])
    given, now = (each(as_batch(DATA[0]))["size"] for each in (module, hardened))
    assert (now - given).square().mean() < 0.05 * given.var()

    (loaded := Fragile()).load_state_dict(torch.load(tmp_path / "state_dict.pt"))
    torch.testing.assert_close(loaded.state_dict(), hardened.state_dict())
    summary = json.loads((tmp_path / "hardening.json").read_text())
    assert summary["comparison"]["linf"]["curve"][-1]["robust_accuracy"]["second"] == 1


def test_frozen_weights_can_be_kept_and_a_stopped_training_resumes(tmp_path):
    class Stopping(keras.callbacks.Callback):
        def on_epoch_begin(self, epoch, logs=None):
            if epoch == 2:
                raise KeyboardInterrupt

    module = Fragile().eval()
    module.norm.requires_grad_(False)
    given = {"epsilon": EPSILON, "channels": 1, "keep_frozen": True, "output_dir": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        harden(module, *DATA, callbacks=[Stopping()], **given)
    assert (tmp_path / "checkpoint.npz").is_file()
    hardened, again = (harden(module, *DATA, **given) for _ in range(2))
    assert robust_accuracy(hardened) == 1 and hardened.norm.weight == 1
    torch.testing.assert_close(again.state_dict(), hardened.state_dict())
    with torch.no_grad():
        module.head.bias += 1e-3
    with pytest.raises(InputError, match="other weights"):
        harden(module, *DATA, **given)


def test_the_command_takes_a_module_by_its_name(prgf, tmp_path):
    (tmp_path / "my_module.py").write_text(
        "from tests.pytorch.test_hardening import Fragile\nmodel = Fragile().eval()\n"
    )
    (tmp_path / "card.toml").write_text('source = "python:my_module:model"\nchannels = 1\n')
    np.savez("images.npz", images=DATA[0], labels=DATA[1])
    flags = "--model=card.toml", "--input_dir=images.npz", "--output_dir=out", "--audit_images=10"
    done = prgf("harden", *flags, "--threat=brightness", "--epsilon=0.15")
    assert done.status == 0 and "Written: out/state_dict.pt" in done.out, done.err
    del sys.modules["my_module"]


def small_timm(name, folder):
    module = timm.create_model(name, num_classes=3).eval()
    timm.models.save_for_hf(module, folder, safe_serialization=True)
    return module


def small_transformer(name, folder):
    sizes = {"hidden_size": 24, "num_hidden_layers": 1, "num_attention_heads": 3, "num_labels": 3}
    config = transformers.ViTConfig(intermediate_size=40, image_size=32, patch_size=8, **sizes)
    module = transformers.ViTForImageClassification(config).eval()
    module.save_pretrained(folder)
    transformers.ViTImageProcessor(size={"height": 32, "width": 32}).save_pretrained(folder)
    return module


@pytest.mark.parametrize("is_object", [False, True], ids=["folder", "object"])
@pytest.mark.parametrize(
    ("make", "name"),
    [(small_timm, "resnet10t"), (small_timm, "resnet18"), (small_transformer, "vit")],
)
def test_a_librarys_model_gives_a_folder_that_the_library_loads(make, name, is_object, tmp_path):
    torch.manual_seed(0)
    module, out = make(name, tmp_path / "given"), tmp_path / "out"
    images = random_images(24, shape=(32, 32, 3))
    card = {"image_size": 32, "mean": (0.4, 0.5, 0.6), "std": (0.3, 0.2, 0.1), "resize": "stretch"}
    options = {"threat": "blur", "epsilon": 1, "epochs": 1, "checks": False, "crop_fraction": 1}
    given = module if is_object else tmp_path / "given"
    hardened = harden(given, images, output_dir=out, **options, **card)
    assert type(hardened) is type(module)
    picture = Image.fromarray(images[0])
    if make is small_timm:
        loaded = timm.create_model(f"local-dir:{out}", pretrained=True).eval()
        transform = timm.data.create_transform(**timm.data.resolve_model_data_config(loaded))
        theirs = loaded(transform(picture)[None])
    else:
        loaded = transformers.AutoModelForImageClassification.from_pretrained(out)
        processor = transformers.AutoImageProcessor.from_pretrained(out)
        theirs = loaded(**processor(picture, return_tensors="pt")).logits
    torch.testing.assert_close(loaded.state_dict(), hardened.state_dict())
    ours = load_model(hardened, **card).logits(images[:1] / 255)
    np.testing.assert_allclose(theirs.detach(), ours, atol=1e-3)
    for name in (out, out / "model.toml"):
        np.testing.assert_allclose(load_model(name).logits(images[:1] / 255), ours, atol=1e-3)


def test_what_cannot_be_trained_or_called_back_is_named(tmp_path):
    module, options = Fragile().eval(), {"epsilon": EPSILON, "channels": 1}
    saving = keras.callbacks.ModelCheckpoint(tmp_path / "model.keras")
    with pytest.raises(InputError, match="ModelCheckpoint saves Keras files"):
        harden(module, *DATA, callbacks=[saving], **options)
    with pytest.raises(InputError, match="exported program"):
        harden(torch.export.export(module, (as_batch(DATA[0][:2]),)), *DATA, **options)
    with pytest.raises(InputError, match="leave out --keep_frozen"):
        harden(module.requires_grad_(False), *DATA, keep_frozen=True, **options)


IMAGES, LABELS = random_images(6) / np.float32(255), np.array([0, 1, 0, 1, 1, 0])


def linear_module():
    """The model of `linear_model`, on images with the channels first."""
    weights, dense = linear_weights(classes=2), nn.Linear(192, 2)
    rows = weights.reshape(8, 8, 3, 2).transpose(3, 2, 0, 1).reshape(2, 192)
    dense.load_state_dict({"weight": torch.tensor(rows), "bias": torch.tensor(-weights.sum(0) / 2)})
    return nn.Sequential(nn.BatchNorm2d(3, eps=1e-9), nn.Flatten(), dense)


@pytest.mark.parametrize(
    ("threat", "epsilon"),
    [
        ("linf", 0.05),
        ("l2", 0.5),
        ("l1", 3),
        ("pixels", 2),
        ("patch", 2),
        ("spatial", 9),
        ("blur", 1),
    ],
)
def test_perturb_gives_what_it_gives_for_keras_and_changes_nothing(threat, epsilon):
    module, images = linear_module(), torch.tensor(IMAGES).permute(0, 3, 1, 2)
    options = {"threat": threat, "epsilon": epsilon, "steps": 4, "seed": 1}
    with torch.no_grad():
        found = perturb(module, images, torch.tensor(LABELS), **options)
    expected = perturb(linear_model(classes=2), IMAGES, LABELS, **options)
    assert torch.is_tensor(found) and not found.requires_grad
    np.testing.assert_allclose(found.permute(0, 2, 3, 1), expected, atol=1e-4)
    assert module[0].training and not module[0].running_mean.any()
    assert all(each.grad is None for each in module.parameters())


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
def test_perturb_keeps_the_type_and_the_normalisation_and_stays_within_epsilon(dtype):
    images = ((torch.tensor(IMAGES).permute(0, 3, 1, 2) - 0.5) / 0.25).to(dtype)
    found = perturb(linear_module().to(dtype), images, LABELS, epsilon=0.03, mean=0.5, std=0.25)
    changes = (found.double() - images.double()).abs() * 0.25
    assert found.dtype == dtype and changes.mean() > 0.02 and changes.max() <= 0.03 + 1e-6
