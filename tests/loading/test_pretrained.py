"""timm and transformers models in TensorFlow. tests/pytorch sets more of them beside those two."""

import json
import sys

import ml_dtypes
import numpy as np
import pytest
from safetensors.numpy import save

from prgf_tf import InputError, attack, load_model
from prgf_tf.classifiers.gradients import gradient_graph
from prgf_tf.classifiers.loading.export import export
from prgf_tf.core.requests import SurrogateGradient
from tests import helpers
from tests.helpers import FIXTURES, RESNET_18, checked, failed, needs_shared, random_images
from tests.loading.fake_hub import PROCESSOR, small_model, small_weights, write_folder

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
EXPECTED = json.loads((FIXTURES / "hub_logits.json").read_text())["first_20_logits"]
BATCH = (random_images(3, shape=(16, 16, 3)) / 255).astype("f")


@pytest.fixture(autouse=True)
def without_pytorch(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_downloaded_model_has_its_librarys_logits_and_a_true_gradient(hub, name):
    image = np.random.RandomState(0).uniform(size=(1, 28, 28, 3)).repeat(8, 1).repeat(8, 2)
    model = load_model(f"hf://{name}")
    (alone,) = model.logits(image)
    np.testing.assert_allclose(alone[:20], EXPECTED[name], atol=1e-3)
    assert model.card.class_names[1].startswith("goldfish")
    request = SurrogateGradient.linear(image.reshape(1, -1).astype("f"), np.eye(1, 1000))
    gradient = gradient_graph([model], (224, 224, 3), False)(*vars(request).values())[0].numpy()
    length = np.linalg.norm(gradient)
    step = 1e-3 * gradient.reshape(image.shape) / length
    ahead, behind, among_others = model.logits(np.concatenate([image + step, image - step, image]))
    assert (ahead[0] - behind[0]) / 2e-3 == pytest.approx(length, rel=0.1)
    np.testing.assert_array_equal(among_others, alone)


def test_a_backbone_is_no_classifier(hub):
    with pytest.raises(InputError, match="a Dinov2Model, and no image classifier"):
        load_model("hf://facebook/dinov2-small")


@needs_shared
def test_resnet_18_has_its_accuracy(hub):
    images, labels = helpers.reference_images("imagenet", 100)
    model = load_model(f"hf://{RESNET_18}")
    framed = np.stack([model.framing.fit(image, (224, 224, 3)) for image in images])
    answers = [model.logits(part).argmax(axis=1) for part in np.split(framed, 25)]
    assert (np.concatenate(answers) == labels).sum() >= 92


def test_the_ball_lies_around_the_cropped_image_before_normalisation(tmp_path):
    processor = {"size": 16, "crop_pct": 0.5}
    folder = write_folder(tmp_path / "m", small_model(processor=processor))
    photo = random_images(1, shape=(32, 48, 3))
    (result,) = attack(
        folder, photo, method="square", norm="linf", epsilon=0.1, max_queries=3
    ).results
    np.testing.assert_allclose(result.clean, photo[0, 8:24, 16:32] / 255, atol=1e-6)
    assert np.abs(result.adversarial - result.clean).max() <= 0.1 + 1e-6


@pytest.mark.parametrize(
    ("card", "values"),
    [
        ({}, lambda x: (x - PROCESSOR["image_mean"]) / PROCESSOR["image_std"]),
        ({"mean": 0.1}, lambda x: (x - 0.1) / PROCESSOR["image_std"]),
        ({"mean": 0, "std": 1}, lambda x: x),
        ({"input_range": (-1, 1)}, lambda x: 2 * x - 1),
    ],
)
def test_a_card_overrides_what_is_declared(card, values, tmp_path):
    bare = load_model(write_folder(tmp_path / "bare", small_model(processor=None)))
    model = load_model(write_folder(tmp_path / "m", small_model()), **card)
    np.testing.assert_allclose(model.logits(BATCH), bare.logits(values(BATCH)), atol=1e-5)
    assert ("but for the card's" in model.describe_declared()) == bool(card)


def test_without_its_processor_a_run_is_not_reliable_until_a_card_speaks(tmp_path):
    folder = write_folder(tmp_path / "m", small_model(processor=None))
    photo = [helpers.photograph()]
    message = failed(checked(load_model(folder, image_size=128), photo))["normalisation"]
    assert "preprocessor_config.json" in message and "mean = [0.485" in message
    assert "normalisation" not in checked(load_model(folder, image_size=128, std=0.2), photo)


def test_an_export_holds_the_normalisation(tmp_path):
    model = load_model(write_folder(tmp_path / "m", small_model()))
    served = load_model(export(model, tmp_path / "served"))
    np.testing.assert_allclose(served.logits(BATCH), model.logits(BATCH), atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float16, ml_dtypes.bfloat16])
def test_weights_in_shards_and_half_precision(dtype, tmp_path):
    weights = {name: each.astype(dtype) for name, each in small_weights().items()}
    places = {name: f"part{index % 2}.safetensors" for index, name in enumerate(weights)}
    files = small_model({name: each.astype("f") for name, each in weights.items()})
    whole = load_model(write_folder(tmp_path / "whole", files))
    del files["model.safetensors"]
    files["model.safetensors.index.json"] = json.dumps({"weight_map": places}).encode()
    for part in set(places.values()):
        files[part] = save({name: each for name, each in weights.items() if places[name] == part})
    sharded = load_model(write_folder(tmp_path / "sharded", files))
    np.testing.assert_array_equal(sharded.logits(BATCH), whole.logits(BATCH))


def test_the_weights_that_are_named_are_the_ones_taken(tmp_path):
    tuned = small_model(small_weights(seed=1))
    write_folder(tmp_path, small_model() | {"tuned.safetensors": tuned["model.safetensors"]})
    expected = load_model(write_folder(tmp_path / "tuned", tuned)).logits(BATCH)
    np.testing.assert_array_equal(
        load_model(tmp_path / "tuned.safetensors").logits(BATCH), expected
    )


def timm_config(**keys):
    return {"config.json": json.dumps({"architecture": "resnet18", **keys}).encode()}


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        (small_model(hidden_act="gelu"), "hidden_act"),
        (small_model(anti_aliasing=True), "anti_aliasing"),
        (small_model(model_type="convnext"), "convnext"),
        (small_model(small_weights() | {"resnet.gate": np.ones(1, "f")}), "resnet.gate"),
        (small_model(depths=[2]), "layers.1"),
        (small_model(embedding_size=8), "of shape"),
        (small_model(processor=PROCESSOR | {"do_center_crop": True}), "ViTImageProcessor"),
        (small_model(processor={"image_processor_type": "BitImageProcessor"}), "BitImage"),
        (timm_config(architecture="resnetblur18"), "resnetblur18"),
        (timm_config(global_pool="max"), "global_pool"),
        (timm_config(model_args={"output_stride": 16}), "output_stride"),
    ],
)
def test_what_is_not_fully_known_is_never_approximated(files, cause, tmp_path):
    with pytest.raises(InputError, match=rf"{cause}.*'\.\[torch\]'"):
        load_model(write_folder(tmp_path / "m", files))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"config.json": b"{"}, "config.json is damaged"),
        ({"config.json": b"[]"}, "config.json is damaged"),
        ({"config.json": b"{}"}, "names neither"),
        ({"config.json": b'{"architecture": "resnet18", "pretrained_cfg": 3}'}, "cannot be built"),
        ({"config.json": None}, "need the model's config.json"),
        ({"model.safetensors": b"version https://git-lfs"}, "model.safetensors is damaged"),
        ({"model.safetensors": None}, "has no model.safetensors"),
        ({"preprocessor_config.json": b'{"image_std": 0}'}, "image processor: `std`"),
        (
            {
                "model.safetensors": None,
                "model.safetensors.index.json": b'{"weight_map": {"a": "../b"}}',
            },
            "has no ../b",
        ),
    ],
)
def test_a_faulty_folder(changes, message, tmp_path):
    files = {name: each for name, each in (small_model() | changes).items() if each is not None}
    with pytest.raises(InputError, match=f"^{tmp_path}.*{message}"):
        load_model(write_folder(tmp_path / "m", files))
