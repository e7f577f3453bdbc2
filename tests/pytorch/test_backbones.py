"""Models without a head, and PyTorch modules with other classes, as surrogates."""

import json

import numpy as np
import pytest

from prgf_tf import InputError, LoadOptions, attack, load_model
from prgf_tf.classifiers.loading.load import load_surrogate
from tests.fitting.models import pictures
from tests.pytorch.test_libraries import SMALL_RESNET, SMALL_VIT, shaken

torch = pytest.importorskip("torch", reason="needs PyTorch: make torch")
transformers = pytest.importorskip("transformers")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SMALL_DINO = {"hidden_size": 24, "num_hidden_layers": 2, "num_attention_heads": 3, "patch_size": 4}


@pytest.mark.parametrize(
    ("kind", "settings"),
    [("ResNet", SMALL_RESNET), ("ViT", SMALL_VIT), ("Dinov2", {**SMALL_DINO, "image_size": 52})],
)
def test_a_bare_transformers_model_gives_its_features(kind, settings, tmp_path):
    config = getattr(transformers, f"{kind}Config")(**settings)
    module = shaken(getattr(transformers, f"{kind}Model")(config))
    module.save_pretrained(tmp_path)
    processor = {"crop_size": {"height": 36, "width": 36}, "image_mean": 0.4, "image_std": 0.2}
    (tmp_path / "preprocessor_config.json").write_text(json.dumps(processor))
    images = (pictures(3, (36, 36, 3)) / 255).astype("f")
    with torch.no_grad():
        outputs = module(torch.tensor((images - 0.4) / 0.2).permute(0, 3, 1, 2))
    theirs = outputs.last_hidden_state[:, 0] if kind == "ViT" else outputs.pooler_output.flatten(1)
    backbone = load_surrogate(tmp_path, (36, 36, 3), LoadOptions())
    assert backbone.is_backbone
    np.testing.assert_allclose(backbone.logits(images), theirs, atol=1e-4)
    with pytest.raises(InputError, match="no image classifier"):
        load_model(tmp_path)


def test_a_module_with_two_classes_serves_by_what_its_last_layer_reads():
    torch.manual_seed(0)
    nn, images = torch.nn, pictures(24)
    body = nn.Sequential(nn.Conv2d(3, 12, 3), nn.ReLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten())
    backbone, target = (nn.Sequential(body, nn.Linear(12, count)).eval() for count in (2, 6))
    run = attack(target, images, surrogates=backbone, method="prgf_ga", max_queries=2, checks=False)
    assert run.summary["fit"]["backbones"][0]["explained"] > 0.95
