"""A timm model that was saved to a folder is checked as the same object is."""

import json
import shutil

import huggingface_hub
import numpy as np
import pytest

from prgf_tf import InputError, load_model
from tests.helpers import checked, failed, random_images

torch = pytest.importorskip("torch", reason="needs PyTorch: make torch")
timm = pytest.importorskip("timm")
IMAGES = 96 + random_images(8, shape=(32, 32, 3)) // 2
PLAIN = torch.tensor(IMAGES / 255).float().permute(0, 3, 1, 2)
ARCHITECTURES = ["resnet18.a1_in1k", "test_resnet.r160_in1k"]  # in TensorFlow and in PyTorch


def fine_tuned(name, folder, is_normalised=True, **statistics):
    """Its batch normalisations have the statistics of the images, as after training on them."""
    torch.manual_seed(0)
    module = timm.create_model(name, num_classes=3)
    used = module.pretrained_cfg | statistics
    mean, std = (torch.tensor(used[key])[:, None, None] for key in ("mean", "std"))
    for part in module.modules():
        if hasattr(part, "running_mean"):
            part.momentum = 1.0
    with torch.no_grad():
        module((PLAIN - mean) / std if is_normalised else PLAIN)
    timm.models.save_for_hf(module.eval(), folder, safe_serialization=True)
    return module


def declared(model, images=IMAGES[:2]):
    return {name for name in failed(checked(model, images)) if name.startswith("declared_")}


def test_the_size_of_a_model_that_runs_in_tensorflow_is_checked(tmp_path):
    fine_tuned(ARCHITECTURES[0], tmp_path)
    assert "declared_size" in declared(tmp_path)


def test_a_size_that_the_user_has_saved_is_not_doubted(tmp_path):
    module = fine_tuned(ARCHITECTURES[0], tmp_path / "first")
    module.pretrained_cfg |= {"input_size": (3, 96, 96)}
    timm.models.save_for_hf(module, tmp_path / "own", safe_serialization=True)
    assert "declared_size" not in declared(tmp_path / "own")


def test_the_size_is_checked_however_the_folder_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    fine_tuned(ARCHITECTURES[1], folder := tmp_path / "net")
    cached, commit = tmp_path / "models--acme--net", "a" * 40
    shutil.copytree(folder, cached / "snapshots" / commit)
    (cached / "refs").mkdir()
    (cached / "refs" / "main").write_text(commit)
    (card := tmp_path / "card.toml").write_text('source = "net"\n')
    for source in (card, "hf://acme/net", timm.create_model(f"local-dir:{folder}", True).eval()):
        assert "declared_size" in declared(source), source


@pytest.mark.parametrize("name", ARCHITECTURES)
@pytest.mark.parametrize("is_normalised", [False, True])
def test_the_normalisation_is_checked_as_that_of_the_object(name, is_normalised, tmp_path):
    module = fine_tuned(name, tmp_path, is_normalised)
    expected = set() if is_normalised else {"declared_normalisation"}
    for source in (module, tmp_path):
        assert declared(load_model(source, image_size=32), IMAGES) == expected


@pytest.mark.parametrize(
    ("name", "mean", "std"),
    [
        (ARCHITECTURES[0], [0.5] * 3, [0.5] * 3),
        (ARCHITECTURES[1], [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]),
    ],
)
def test_training_with_the_other_usual_normalisation_is_noticed(name, mean, std, tmp_path):
    fine_tuned(name, tmp_path, mean=mean, std=std)
    assert declared(load_model(tmp_path, image_size=32), IMAGES) == {"declared_normalisation"}
    assert not declared(load_model(tmp_path, image_size=32, mean=mean, std=std), IMAGES)


def test_a_published_head_of_other_than_1000_classes_is_not_new(tmp_path):
    name = "vit_tiny_patch16_224.augreg_in21k"
    timm.models.save_for_hf(timm.create_model(name), tmp_path, safe_serialization=True)
    assert not declared(tmp_path)


def test_position_embeddings_are_never_resized(tmp_path):
    """Earlier releases of timm do not save the size that a model was built for."""
    module = timm.create_model("test_vit", img_size=32, num_classes=3).eval()
    timm.models.save_for_hf(module, tmp_path, safe_serialization=True)
    config = json.loads((tmp_path / "config.json").read_text())
    config.pop("model_args", None)
    config["pretrained_cfg"]["input_size"] = [3, 160, 160]
    (tmp_path / "config.json").write_text(json.dumps(config))
    with pytest.raises(InputError, match="pos_embed .* `image_size`"):
        load_model(tmp_path)
    logits = load_model(tmp_path, image_size=32).logits(IMAGES / 255)
    np.testing.assert_allclose(logits, module(2 * PLAIN - 1).detach(), atol=1e-4)
