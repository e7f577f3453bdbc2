"""timm and transformers models in every form, beside what those libraries compute themselves."""

import json
import pickle

import numpy as np
import pytest
from PIL import Image

from prgf_tf import InputError, LoadOptions, attack, audit, load_model
from tests.helpers import RESNET_18, VIT, photograph

torch = pytest.importorskip("torch", reason="needs PyTorch: make torch")
timm, transformers = map(pytest.importorskip, ("timm", "transformers"))
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PHOTOS = [photograph(), photograph()[:333]]
SMALL_VIT = {
    **{"hidden_size": 24, "num_hidden_layers": 2, "num_attention_heads": 3},
    **{"intermediate_size": 40, "image_size": 36, "patch_size": 8},
}
SMALL_RESNET = {"embedding_size": 8, "hidden_sizes": [8, 16], "depths": [2, 1]}


def shaken(module):
    """So that no weight, bias or statistic is at a value which would hide a mistake."""
    torch.manual_seed(0)
    for name, tensor in module.state_dict().items():
        if tensor.is_floating_point():
            noise = torch.rand_like(tensor) if "running_var" in name else torch.randn_like(tensor)
            tensor += noise * (0.1 if tensor.ndim < 2 else 0.3 / tensor[0].numel() ** 0.5)
    return module.eval()


def framed(model):
    return np.stack([model.framing.fit(photo, model.shape_for((0, 0, 3))) for photo in PHOTOS])


def logits_of(module, values):
    with torch.no_grad():
        outputs = module(torch.as_tensor(values, dtype=torch.float32))
    return getattr(outputs, "logits", outputs).numpy()


def assert_follows(model, module, preprocess):
    """From a photograph to what the network gets, and from there to the logits."""
    images = framed(model)
    ours = model.form.convert(images, model.card).numpy()
    ours = ours if model.form.channels_first else ours.transpose(0, 3, 1, 2)
    theirs = np.stack([preprocess(Image.fromarray(photo)) for photo in PHOTOS])
    assert np.abs(ours - theirs).mean() < 0.2 / 255 * np.ptp(theirs)
    expected = logits_of(module, ours)
    np.testing.assert_allclose(model.logits(images), expected, atol=1e-4 * max(1, expected.std()))


def timms(module):
    return timm.data.create_transform(**timm.data.resolve_model_data_config(module))


def pixel_values(processor):
    return lambda image: np.asarray(processor(image)["pixel_values"][0])


def saved(folder, *parts):
    for part in parts:
        part.save_pretrained(folder)
    return folder


def edit(path, **keys):
    path.write_text(json.dumps(json.loads(path.read_text()) | keys))


def test_resnet_18_by_name_as_a_folder_and_as_an_object(hub, tmp_path):
    module = timm.create_model(f"hf-hub:{RESNET_18}", pretrained=True).eval()
    timm.models.save_for_hf(module, tmp_path, safe_serialization=True)
    for form in (f"hf://{RESNET_18}", tmp_path, module):
        assert_follows(model := load_model(form), module, timms(module))
        assert model.network.is_graph == (form is not module)


@pytest.mark.parametrize("name", ["microsoft/resnet-50", VIT])
def test_transformers_models_by_name_as_a_folder_an_object_and_a_pipeline(hub, name, tmp_path):
    pipeline = transformers.pipeline("image-classification", name, device="cpu")
    module, processor = pipeline.model, pipeline.image_processor
    models = [load_model(form) for form in (f"hf://{name}", saved(tmp_path, module, processor))]
    assert all(model.network.is_graph for model in models)
    assert_follows(models[0], module, pixel_values(processor))
    expected = models[0].logits(framed(models[0]))
    for model in (models[1], load_model(module), load_model(pipeline)):
        np.testing.assert_allclose(model.logits(framed(model)), expected, atol=1e-4)
    assert (
        model.card.class_names[expected[0].argmax()]
        == pipeline(Image.fromarray(PHOTOS[0]))[0]["label"]
    )


@pytest.mark.parametrize(
    ("architecture", "arguments", "declared", "is_native"),
    [
        ("resnet26", {}, {"crop_mode": "squash", "interpolation": "bilinear"}, True),
        ("resnet34", {}, {"crop_mode": "border", "input_size": (3, 48, 64)}, True),
        ("wide_resnet50_2", {}, {"input_size": (3, 40, 64), "crop_pct": 0.9}, True),
        ("resnet18", {"global_pool": "max"}, {}, False),
        ("resnet18", {"act_layer": "silu"}, {}, False),
        ("convnext_atto", {}, {}, False),
        ("test_vit", {"img_size": 32}, {"input_size": (3, 32, 32)}, False),
    ],
)
def test_timm_folders(architecture, arguments, declared, is_native, tmp_path):
    overlay = {"input_size": (3, 64, 64), **declared}
    module = timm.create_model(
        architecture, num_classes=3, pretrained_cfg_overlay=overlay, **arguments
    )
    timm.models.save_for_hf(shaken(module), tmp_path, {"label_names": [*"abc"]}, arguments, True)
    assert_follows(model := load_model(tmp_path), module, timms(module))
    assert (model.network.is_graph, model.card.class_names) == (is_native, tuple("abc"))
    assert_follows(load_model(module), module, timms(module))


def test_a_retrained_timm_object_with_a_card_of_its_own_keeps_the_images_size():
    module = timm.create_model("resnet10t", num_classes=10).eval()
    assert load_model(module).image_size == (176, 176)
    assert load_model(module, mean=0.5, std=0.25).image_size is None


def test_a_timm_model_in_transformers_wrapper(hub, tmp_path):
    wrapper = transformers.AutoModelForImageClassification.from_pretrained(RESNET_18)
    for form in (wrapper, saved(tmp_path, wrapper)):
        assert_follows(load_model(form), wrapper, timms(wrapper.timm_model))


def test_a_timm_object_is_taken_as_it_is_now_and_not_as_it_began():
    module = timm.create_model("test_vit", in_chans=1, img_size=32).eval()
    module.head = torch.nn.Linear(module.num_features, 4).eval()
    model = load_model(module)
    assert (model.shape_for((0, 0, 3)), model.num_classes) == ((32, 32, 1), 4)
    assert model.card.class_names is None


@pytest.mark.parametrize(
    ("family", "settings", "is_native"),
    [
        ("ViT", SMALL_VIT | {"qkv_bias": False, "layer_norm_eps": 1e-2}, True),
        ("ViT", SMALL_VIT | {"hidden_act": "relu"}, False),
        ("ResNet", SMALL_RESNET | {"layer_type": "basic", "downsample_in_first_stage": True}, True),
        ("ResNet", SMALL_RESNET | {"downsample_in_bottleneck": True}, True),
        ("ConvNext", {"hidden_sizes": [8, 16], "depths": [1, 1], "num_stages": 2}, False),
        ("DeiT", SMALL_VIT, False),
    ],
)
def test_transformers_folders(family, settings, is_native, tmp_path):
    config = getattr(transformers, f"{family}Config")(num_labels=3, **settings)
    module = shaken(getattr(transformers, f"{family}ForImageClassification")(config))
    processor = transformers.ConvNextImageProcessor(size={"shortest_edge": 36}, crop_pct=0.8)
    assert_follows(
        model := load_model(saved(tmp_path, module, processor)), module, pixel_values(processor)
    )
    assert (model.network.is_graph, model.card.class_names) == (is_native, None)
    again = type(module).from_pretrained(tmp_path)
    assert_follows(load_model(again), module, pixel_values(processor))


@pytest.fixture(scope="module")
def small_resnet():
    config = transformers.ResNetConfig(num_labels=3, **SMALL_RESNET)
    return shaken(transformers.ResNetForImageClassification(config))


@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("ViT", {"do_normalize": False, "do_rescale": False, "resample": 3}),
        ("ConvNext", {}),
        *((family, {}) for family in ("DeiT", "Bit", "Levit", "PoolFormer")),
        ("MobileViT", {"size": {"shortest_edge": 288}}),
        ("EfficientNet", {"rescale_offset": True, "rescale_factor": 1 / 127.5, "resample": 2}),
    ],
)
def test_any_image_processor_is_followed(family, settings, small_resnet, tmp_path):
    processor = getattr(transformers, f"{family}ImageProcessor")(**settings)
    model = load_model(saved(tmp_path, small_resnet, processor))
    assert_follows(model, small_resnet, pixel_values(processor))


def test_a_processor_without_a_name_is_that_of_the_models_family(tmp_path):
    config = transformers.DeiTConfig(**SMALL_VIT)
    module = shaken(transformers.DeiTForImageClassification(config))
    settings = {"size": 42, "crop_size": 36}
    (saved(tmp_path, module) / "preprocessor_config.json").write_text(json.dumps(settings))
    processor = transformers.DeiTImageProcessor(**settings)
    assert_follows(load_model(tmp_path), module, pixel_values(processor))


def test_a_processor_that_no_card_can_follow_is_refused(small_resnet, tmp_path):
    saved(tmp_path, small_resnet, transformers.DeiTImageProcessor(do_resize=False))
    with pytest.raises(InputError, match="does more than resize, crop and normalise"):
        load_model(tmp_path)
    assert load_model(tmp_path, image_size=32, input_range=(-1, 1)).num_classes == 3


def test_a_bridged_folder_guides_an_attack_and_has_a_white_box_track(tmp_path):
    module = shaken(timm.create_model("test_vit", num_classes=3, img_size=32))
    timm.models.save_for_hf(module, tmp_path, None, {"img_size": 32}, True)
    run = attack(tmp_path, PHOTOS, surrogates=tmp_path, method="gfcs", epsilon=8, max_queries=30)
    assert run.summary["success_rate"] == 1
    found = audit(tmp_path, PHOTOS, epsilons=[0.2], max_queries=1)
    assert found.summary["curve"][0]["white_box_accuracy"] == 0


def test_what_is_no_classifier_is_refused_in_any_form(small_resnet, tmp_path):
    for module in (small_resnet.resnet, timm.create_model("test_resnet", num_classes=0).eval()):
        with pytest.raises(InputError, match="no image classifier"):
            load_model(module)
    edit(saved(tmp_path, small_resnet.resnet) / "config.json", architectures=None)
    with pytest.raises(InputError, match="lack classifier.*left random"):
        load_model(tmp_path)


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_pickled_weights_need_unsafe_load(small_resnet, tmp_path):
    processor = transformers.ViTImageProcessor(size=32)
    (saved(tmp_path, small_resnet, processor) / "model.safetensors").unlink()
    (tmp_path / "pytorch_model.bin").write_bytes(pickle.dumps(Touches(tmp_path / "ran")))
    with pytest.raises(InputError, match="--unsafe_load"):
        load_model(tmp_path)
    assert not (tmp_path / "ran").exists()
    torch.save(small_resnet.state_dict(), tmp_path / "pytorch_model.bin")
    model = load_model(tmp_path, options=LoadOptions(unsafe_load=True))
    assert_follows(model, small_resnet, pixel_values(processor))


def test_nothing_that_a_configuration_names_is_run(small_resnet, tmp_path):
    ran, unsafe = tmp_path / "ran", LoadOptions(unsafe_load=True)
    (tmp_path / "own.py").write_text(f"open({str(ran)!r}, 'w')")
    (tmp_path / "own.bin").write_bytes(pickle.dumps(Touches(ran)))
    code = dict.fromkeys(["AutoConfig", "AutoModelForImageClassification"], "own.Own")
    config = saved(tmp_path, small_resnet, transformers.BitImageProcessor()) / "config.json"
    edit(config, auto_map=code, transformers_weights="own.bin", attn_implementation="own")
    edit(tmp_path / "preprocessor_config.json", auto_map={"AutoImageProcessor": "own.Own"})
    assert load_model(tmp_path, options=unsafe).num_classes == 3
    edit(config, model_type="own")
    with pytest.raises(InputError, match="never run"):
        load_model(tmp_path, options=unsafe)
    edit(config, architecture="resnet18", model_args={"checkpoint_path": str(tmp_path / "own.bin")})
    with pytest.raises(InputError, match="checkpoint_path"):
        load_model(tmp_path)
    assert not ran.exists()
