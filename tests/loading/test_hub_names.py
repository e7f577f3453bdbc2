"""Names on Hugging Face, and all that can go wrong with them, against a loopback hub."""

import pickle
import time

import numpy as np
import pytest
from huggingface_hub import constants

from prgf_tf import InputError, load_model
from prgf_tf.classifiers.hubs.repositories import Repository, repository_of
from tests.helpers import random_images, read_summary, write_images
from tests.loading.fake_hub import serving_hub, small_model, small_weights, write_folder

NAME = "hf://acme/bugs"
BATCH = (random_images(3, shape=(16, 16, 3)) / 255).astype("f")


@pytest.fixture
def fake(tmp_path, monkeypatch):
    with serving_hub() as hub:
        for name, value in {
            "ENDPOINT": hub.url,
            "HUGGINGFACE_CO_URL_TEMPLATE": hub.url + "/{repo_id}/resolve/{revision}/{filename}",
            "HF_HUB_CACHE": str(tmp_path / "hub"),
            "HF_TOKEN_PATH": str(tmp_path / "token"),
            "HF_HUB_OFFLINE": False,
        }.items():
            monkeypatch.setattr(constants, name, value)
        monkeypatch.delenv("HF_TOKEN", raising=False)
        hub.first = hub.push(small_model())
        yield hub


@pytest.mark.parametrize(
    ("source", "revision"),
    [
        ("hf://a/b.c_1", None),
        ("hf://a/b.c_1@refs/pr/3", "refs/pr/3"),
        ("hf-hub:a/b.c_1", None),
        ("https://huggingface.co/a/b.c_1", None),
        ("https://hf.co/a/b.c_1/?library=timm", None),
        ("huggingface.co/a/b.c_1/tree/v2", "v2"),
        ("https://huggingface.co/a/b.c_1/blob/refs%2Fpr%2F3/config.json", "refs/pr/3"),
    ],
)
def test_the_ways_to_write_a_name(source, revision):
    assert repository_of(source) == Repository("a/b.c_1", revision)


@pytest.mark.parametrize(
    "source",
    ["a/b", "https://huggingface.co.example/a/b", "https://huggingface.co/a/b/resolve/main/m.tgz"],
)
def test_other_sources_are_not_for_the_hub(source):
    assert repository_of(source) is None


def test_a_bare_name_contacts_nobody(fake, tmp_path):
    (card := tmp_path / "card.toml").write_text('source = "acme/bugs"')
    for model in ("acme/bugs", card):
        with pytest.raises(InputError, match="write hf://acme/bugs$"):
            load_model(model)
    assert not fake.requests


def test_a_name_gives_what_its_folder_does_and_downloads_nothing_else(fake, tmp_path):
    fake.push(small_model() | {"pytorch_model.bin": b"", "modeling.py": b""})
    folder = write_folder(tmp_path / "model", small_model())
    expected = load_model(folder).logits(BATCH)
    for source in (NAME, "https://huggingface.co/acme/bugs", folder / "model.safetensors"):
        np.testing.assert_array_equal(load_model(source).logits(BATCH), expected)
    assert not [path for path in fake.requests if path.endswith((".bin", ".py"))]


def test_a_worker_gets_the_same_revision_though_the_branch_has_moved(fake):
    model = load_model(NAME)
    fake.push(small_model(small_weights(seed=1)))
    workers = pickle.loads(pickle.dumps(model.loader)).load()
    for same in (workers, load_model(f"{NAME}@{fake.first}")):
        np.testing.assert_array_equal(same.logits(BATCH), model.logits(BATCH))
    assert not np.allclose(load_model(NAME).logits(BATCH), model.logits(BATCH))


def test_a_run_records_the_revision_and_goes_on_while_the_weights_stay(fake, prgf, tmp_path):
    images = write_images(tmp_path / "images", labelled=False)
    flags = f"--model={NAME}", f"--surrogates={NAME}", f"--input_dir={images}", "--max_queries=5"
    for command in ("attack", "audit"):
        outcome = prgf(command, *flags, f"--output_dir={command}")
        assert (
            f"{NAME} at 1111111: stretched to 16x16 (bilinear), range [0, 1], mean (0.4, 0.5, "
            "0.6), std (0.2, 0.3, 0.4), 3 class names; as it declares" in outcome.out
        )
    settings = read_summary(tmp_path / "attack")["settings"]
    assert [settings["model_revision"]] == settings["surrogate_revisions"] == [fake.first]
    assert f'"model_revision": "{fake.first}"' in (tmp_path / "audit" / "audit.json").read_text()
    fake.push(small_model() | {"README.md": b"New"})
    assert prgf("attack", *flags, "--output_dir=attack").status == 0
    fake.push(small_model(small_weights(seed=1)))
    assert "other model weights" in prgf("attack", *flags, "--output_dir=attack").err


def test_without_the_hub_the_cache_serves_or_the_cause_is_named(fake, monkeypatch):
    expected = load_model(NAME).logits(BATCH)
    fake.stop()
    for is_offline, cause in ((False, "cannot be reached"), (True, "HF_HUB_OFFLINE is set")):
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", is_offline)
        model = load_model(NAME)
        np.testing.assert_array_equal(model.logits(BATCH), expected)
        assert model.network.revision == fake.first
        with pytest.raises(InputError, match=f"not in the cache, and .*{cause}"):
            load_model("hf://acme/other")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("hf://acme/other", "no such repository"),
        (f"{NAME}@v9", "no branch, tag or commit called v9"),
        ("hf://bugs", "expected hf://OWNER/NAME"),
        ("hf://acme/a--b", "no valid name"),
    ],
)
def test_what_is_not_there(fake, source, message):
    with pytest.raises(InputError, match=f"^{source}: .*{message}"):
        load_model(source)


def test_a_gated_repository_needs_the_token(fake, monkeypatch):
    fake.token = "hf_made_up"
    with pytest.raises(InputError, match="is gated.*HF_TOKEN"):
        load_model(NAME)
    monkeypatch.setenv("HF_TOKEN", fake.token)
    assert load_model(NAME).num_classes == 3


def test_a_broken_download_is_named_and_the_next_one_mends_it(fake, monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda seconds: None)  # between the library's retries
    fake.cut = "model.safetensors"
    with pytest.raises(InputError, match="download of model.safetensors broke off"):
        load_model(NAME)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    with pytest.raises(InputError, match="model.safetensors is missing.*HF_HUB_OFFLINE"):
        load_model(NAME)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    fake.cut = None
    assert load_model(NAME).num_classes == 3


def test_a_damaged_cache_says_what_to_delete(fake, tmp_path):
    load_model(NAME)
    (blob,) = (path.resolve() for path in (tmp_path / "hub").rglob("model.safetensors"))
    blob.chmod(0o644)
    blob.write_bytes(blob.read_bytes()[:-8] + bytes(8))
    with pytest.raises(InputError, match=f"model.safetensors is damaged.*Delete {blob}"):
        load_model(NAME)
    blob.unlink()
    assert load_model(NAME).num_classes == 3


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (small_model(architectures=["ResNetModel"]), "a ResNetModel, and no image classifier"),
        ({"config.json": b'{"architecture": "resnet18", "num_classes": 0}'}, "no image classifier"),
        (
            small_model(model_type="own", auto_map={"AutoModel": "m.Own"}),
            "own code, which is never",
        ),
        ({"config.json": small_model()["config.json"], "pytorch_model.bin": b""}, "--unsafe_load"),
        ({"model.onnx": b""}, "has no config.json"),
    ],
)
def test_what_cannot_be_used_is_refused_before_its_weights_come(fake, files, message):
    fake.push(files)
    with pytest.raises(InputError, match=message):
        load_model(NAME)
    assert not [path for path in fake.requests if path.endswith((".bin", ".safetensors"))]
