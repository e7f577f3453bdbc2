"""The model that is loaded is the one that its user means."""

import json
import warnings

import huggingface_hub
import numpy as np
import pytest
from safetensors.numpy import load_file, save_file

from prgf_tf import InputError, attack, load_model
from tests.helpers import checked, failed, random_images

torch = pytest.importorskip("torch", reason="needs PyTorch: make torch")
timm, transformers = pytest.importorskip("timm"), pytest.importorskip("transformers")
IMAGES = random_images(24, shape=(32, 32, 3))


def saved(folder, seed=0, side=32):
    torch.manual_seed(seed)
    config = transformers.ResNetConfig(embedding_size=8, hidden_sizes=[8], depths=[1], num_labels=3)
    transformers.ResNetForImageClassification(config).save_pretrained(folder)
    transformers.ViTImageProcessor(size={"height": side, "width": side}).save_pretrained(folder)
    return folder


@pytest.fixture
def snapshot(tmp_path, monkeypatch):
    """The folder of a branch of acme/net, in a cache that is used offline."""
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)

    def folder(branch):
        commit = branch.encode().hex().ljust(40, "0")
        (refs := tmp_path / "models--acme--net" / "refs").mkdir(parents=True, exist_ok=True)
        (refs / branch).write_text(commit)
        return refs.parent / "snapshots" / commit

    return folder


@pytest.mark.parametrize(
    "address",
    [
        "https://huggingface.co/acme/net/tree/main/runs/500",
        "https://huggingface.co/acme/net/blob/main/runs/500/model.safetensors",
        "hf://acme/net/runs/500@main",
    ],
)
def test_a_subfolder_is_honoured_also_by_a_worker(snapshot, address):
    expected = load_model(saved(saved(snapshot("main")) / "runs/500", 1)).logits(IMAGES[:2] / 255)
    model = load_model(address)
    for each in (model, model.loader.load()):
        np.testing.assert_allclose(each.logits(IMAGES[:2] / 255), expected, atol=1e-6)
    with pytest.raises(InputError):
        load_model(address.replace("500", "600"))


def test_an_object_gets_the_processor_of_its_own_revision_or_none(snapshot, tmp_path):
    saved(snapshot("main")), saved(snapshot("v2"), 1, side=48)
    load = transformers.AutoModelForImageClassification.from_pretrained
    assert load_model(load("acme/net", revision="v2", cache_dir=tmp_path)).image_size == (48, 48)
    saved(saved(tmp_path / "local") / "large", side=48)
    assert load_model(load(tmp_path / "local", subfolder="large")).image_size is None


def test_an_adapter_is_never_left_out(snapshot, tmp_path):
    (tmp_path / "alone").mkdir()
    for folder in (saved(snapshot("main")), tmp_path / "alone"):
        (folder / "adapter_config.json").write_text(json.dumps({"peft_type": "LORA"}))
    for source in (snapshot("main"), "hf://acme/net", tmp_path / "alone"):
        with pytest.raises(InputError, match="adapter"):
            load_model(source)


def test_nor_are_weights_that_no_layer_uses(tmp_path):
    timm.models.save_for_hf(
        timm.create_model("test_resnet"), tmp_path / "timm", safe_serialization=True
    )
    for folder in (saved(tmp_path / "transformers"), tmp_path / "timm"):
        path = folder / "model.safetensors"
        save_file(load_file(path) | {"extra.lora_A.weight": np.ones((2, 8), "f")}, path)
        with pytest.raises(InputError, match="extra.lora_A"):
            load_model(folder)


def test_clip_and_volumes_are_named():
    tiny = {
        "hidden_size": 16,
        "intermediate_size": 16,
        "num_hidden_layers": 1,
        "num_attention_heads": 1,
    }
    with pytest.raises(InputError, match="zero-shot"):
        load_model(
            transformers.CLIPModel(
                transformers.CLIPConfig(text_config=tiny, vision_config=tiny)
            ).eval()
        )
    with pytest.raises(InputError, match="Volumes"):
        checked(torch.nn.Conv3d(1, 2, 3).eval(), IMAGES)


def test_the_size_that_a_timm_object_was_built_for_counts():
    assert load_model(timm.create_model("mixer_s32_224", img_size=64).eval()).image_size == (64, 64)
    resnet = timm.create_model("test_resnet", num_classes=3).eval()
    assert "declared_size" in failed(checked(resnet, IMAGES))
    assert "declared_size" not in checked(load_model(resnet, image_size=32), IMAGES)


def trained(module, values):
    """To tell the images apart, as `values`."""
    labels, optimiser = torch.arange(24) % 3, torch.optim.Adam(module.parameters(), 2e-3)
    for _ in range(60):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(module(values), labels).backward()
        optimiser.step()
    return module.eval(), labels.numpy()


@pytest.mark.parametrize("was_normalised", [False, True])
@pytest.mark.parametrize(
    ("name", "arguments"),
    [("test_resnet", {}), ("test_vit", {"img_size": 32, "embed_dim": 32, "depth": 1})],
)
def test_a_timm_object_that_was_trained_anew(name, arguments, was_normalised):
    torch.manual_seed(0)
    images = 96 + IMAGES // 2
    values = torch.tensor(images / 255).float().permute(0, 3, 1, 2)
    module = timm.create_model(name, num_classes=3, **arguments)
    module, labels = trained(module, 2 * values - 1 if was_normalised else values)
    with warnings.catch_warnings(action="ignore"):
        model = load_model(module, image_size=32)
        summary = attack(model, images, labels, method="square", max_queries=1).summary
    found = [check["name"] for check in summary["checks"] if check["undermines"]]
    is_right = ("mean (" in summary["settings"]["preprocessing"]) == was_normalised
    assert is_right or "declared_normalisation" in found
    assert is_right or (name == "test_vit") == was_normalised
    if name == "test_resnet":  # its batch normalisation tells
        assert ("declared_normalisation" in found) != was_normalised
    if name == "test_vit":
        assert "declared_normalisation" in failed(checked(module, images))
