import io
import json
import sys
import tarfile
import zlib

import keras
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

from prgf_tf import InputError, LoadOptions, attack, load_model
from prgf_tf.classifiers import defences
from prgf_tf.classifiers.loading.card_files import built_in_cards, read_card
from prgf_tf.classifiers.loading.locations import hub_folder, locate
from tests.helpers import FIXTURES, linear_model, linear_weights, random_images, records
from tests.loading.archives import serving_archive, tarred


def reference_input(size):
    return np.random.RandomState(0).uniform(size=(1, size, size, 3))


def write_checkpoint(network, folder, version):
    """Returns the input and the logits that Slim's own definition gives for these weights."""
    expected = json.loads((FIXTURES / "slim" / f"{network}.json").read_text())

    def value(name, shape):
        rng, kind = np.random.RandomState(zlib.crc32(name.encode())), name.rsplit("/")[-1]
        if kind == "weights":
            return rng.standard_normal(shape) * np.sqrt(2 / np.prod(shape[:-1]))
        if kind in ("gamma", "moving_variance"):
            return rng.uniform(0.8, 1.2, shape)
        return 0.1 * rng.standard_normal(shape)

    names, path = list(expected["variables"]), str(folder / f"{network}.ckpt")
    data = [value(*item).astype("f") for item in expected["variables"].items()]
    if version == 1:
        tf.raw_ops.Save(filename=path, tensor_names=names, data=data)
    else:
        tf.raw_ops.SaveV2(
            prefix=path, tensor_names=names, shape_and_slices=[""] * len(names), tensors=data
        )
    return reference_input(expected["image_size"]), np.array(expected["logits"][-1000:])


def assert_reproduces(model, images, logits):
    assert np.abs(model.logits(images)[0] - logits).max() < 1e-3 * logits.std()


def test_vgg_16_from_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert not locate("vgg-16")[1]
    expected = write_checkpoint("vgg_16", tmp_path, version=2)
    assert locate("vgg-16")[1]
    assert_reproduces(load_model("vgg-16"), *expected)


def test_inception_v4_from_the_checkpoint_dir(tmp_path):
    expected = write_checkpoint("inception_v4", tmp_path, version=1)
    options = LoadOptions(checkpoint_dir=str(tmp_path))
    assert_reproduces(load_model("inception-v4", options=options), *expected)


@pytest.mark.parametrize("name", [f"efficientnet-lite{n}" for n in range(3)])
def test_efficientnet_lite(name):
    expected = json.loads((FIXTURES / "efficientnet_lite.json").read_text())[name]
    logits = load_model(name).logits(reference_input(expected["image_size"]))
    np.testing.assert_allclose(logits[0, :20], expected["first_20_logits"], atol=1e-4)
    assert "torch" not in sys.modules


@pytest.fixture
def archives():
    with serving_archive() as server:
        yield server


def test_every_built_in_download_is_over_https():
    cards = [read_card(path) for path in built_in_cards().values()]
    addresses = [
        text for card in cards for text in (card.url, card.source) if "://" in (text or "")
    ]
    assert len(addresses) >= 7
    assert all(address.startswith("https://") for address in addresses)


def test_resnet_50_is_downloaded_once(archives, tmp_path):
    (tmp_path / "source").mkdir()
    expected = write_checkpoint("resnet_v1_50", tmp_path / "source", version=1)
    archives.body = tarred(tmp_path / "source")
    assert_reproduces(load_model("resnet-50", url=archives.url), *expected)
    assert locate("resnet-50")[1]


def test_a_damaged_checkpoint_is_named(tmp_path):
    (tmp_path / "vgg_16.ckpt").write_text("junk")
    with pytest.raises(InputError, match="vgg_16.ckpt is not a TensorFlow checkpoint"):
        load_model("vgg-16", options=LoadOptions(checkpoint_dir=str(tmp_path)))


def hub_archive(folder):
    """As on TF Hub: no signature, any image size, a `training` argument, and 1001 logits."""

    class Module(tf.Module):
        weights = None

        @tf.function
        def __call__(self, inputs, training=False):
            return (tf.reshape(tf.image.resize(inputs, (8, 8)), [-1, 192]) - 0.5) @ self.weights

    module = Module()
    module.weights = tf.Variable(linear_weights(classes=1001))
    for training in (False, True):
        module.__call__.get_concrete_function(tf.TensorSpec([None, None, None, 3]), training)
    tf.saved_model.save(module, str(folder), signatures={})
    return tarred(folder)


def test_a_hub_model_as_target_and_surrogate(archives, tmp_path):
    archives.body, archives.cut = hub_archive(tmp_path / "module"), True
    with pytest.raises(InputError, match="cannot download"):
        load_model(archives.url)
    assert not any(path.is_dir() for path in hub_folder(archives.url).parent.iterdir())

    archives.cut, images = False, random_images(3)
    labels = ((images.reshape(3, -1) / 255 - 0.5) @ linear_weights(classes=1001))[:, 1:].argmax(1)
    run = attack(archives.url, images, labels, surrogates=archives.url, method="prgf_ga")
    assert run.summary["successes"] == 3
    assert archives.paths == ["/m/5?tf-hub-format=compressed"] * 2

    (hub_folder(archives.url) / "saved_model.pb").unlink()  # as a cleaner of old files would
    assert load_model(archives.url, image_size=8).num_classes == 1000


def test_offline_says_where_to_put_the_files(archives, tmp_path, monkeypatch):
    monkeypatch.setenv("TFHUB_CACHE_DIR", str(tmp_path / "hub"))
    archives.shutdown()
    archives.server_close()
    with pytest.raises(InputError, match=f"connection failed.*unpack it into {tmp_path / 'hub'}"):
        load_model(archives.url)


@pytest.mark.parametrize("kind", ["relative", "absolute", "link"])
def test_an_archive_cannot_write_outside_its_folder(archives, tmp_path, kind):
    member = tarfile.TarInfo(
        {"relative": "../../escaped", "absolute": f"{tmp_path}/escaped", "link": "escaped"}[kind]
    )
    if kind == "link":
        member.type, member.linkname = tarfile.SYMTYPE, str(tmp_path)
    archives.body = tarred(member=member)
    with pytest.raises(InputError, match="could leave its folder"):
        load_model(archives.url)
    assert not list(tmp_path.rglob("escaped"))


def test_keras_applications_get_their_own_preprocessing(monkeypatch):
    network = linear_model(classes=1000)

    def constructor(weights):
        assert weights == "imagenet"
        return network

    constructor.__module__ = keras.applications.ResNet50.__module__
    monkeypatch.setattr(keras.applications, "ResNet50", constructor)
    images = random_images(2).astype("f")
    expected = network(keras.applications.resnet50.preprocess_input(images.copy()))
    np.testing.assert_allclose(
        load_model("keras:resnet50").logits(images / 255), expected, atol=0.02
    )


def test_the_jpeg_defence_is_quality_75():
    image = np.asarray(Image.fromarray(random_images(1)[0]).resize((32, 32)))
    errors = {}
    for quality in (60, 75, 90):
        buffer = io.BytesIO()
        Image.fromarray(image).save(buffer, "JPEG", quality=quality)
        ours = defences.jpeg_round_trip((image[None] / 255).astype("f")).numpy()[0] * 255
        errors[quality] = np.abs(ours - np.asarray(Image.open(buffer))).mean()
    assert min(errors, key=errors.get) == 75


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("defence", ["jpeg", "random"])
def test_defended_targets_are_attacked_with_ten_times_the_sigma(defence, surrogate):
    model = load_model(linear_model(), defence=defence)
    options = {"surrogates": surrogate, "method": "prgf_ga", "epsilon": 3, "max_queries": 400}
    run = attack(model, random_images(3), **options)
    assert run.summary["settings"]["sigma"] == pytest.approx(0.01 * 192**0.5)
    assert run.summary["successes"] >= 2
    assert records(attack(model, random_images(3)[:1], **options)) == records(run)[:1]


def test_the_random_defence_shares_its_draws_within_a_call():
    model, twins = (
        load_model(linear_model(), defence="random"),
        np.repeat(random_images(1) / 255, 2, 0),
    )
    first, second = model.logits(twins), model.logits(twins)
    assert (first[0] == first[1]).all()
    assert (first[0] != second[0]).all()
