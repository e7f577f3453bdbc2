"""Images that are neither grey nor RGB."""

import keras
import numpy as np
import pytest
import tensorflow as tf
import tifffile
from PIL import Image

import prgf_tf

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SIDE, CLASSES = 6, 3
QUICK = {"method": "square", "norm": "linf", "max_queries": 2, "checks": False}


def images_of(bands, count=3):
    return np.random.default_rng(bands).integers(0, 256, (count, SIDE, SIDE, bands), np.uint8)


def weights_of(bands):
    weights = np.random.default_rng(1).normal(size=(SIDE * SIDE * bands, CLASSES))
    return (weights - weights.mean(axis=0)).astype("f")


def linear(bands, channels_first=False):
    layers = [keras.Input((SIDE, SIDE, bands))]
    if channels_first:
        layers = [keras.Input((bands, SIDE, SIDE)), keras.layers.Permute((2, 3, 1))]
    model = keras.Sequential([*layers, keras.layers.Flatten(), keras.layers.Dense(CLASSES)])
    model.set_weights([weights_of(bands), np.zeros(CLASSES)])
    return model


def logits_of(images):
    return images.reshape(len(images), -1) @ weights_of(images.shape[3])


@pytest.fixture(scope="module", params=[2, 4, 13])
def bands(request):
    return request.param


@pytest.fixture(scope="module")
def model(bands):
    return prgf_tf.load_model(linear(bands))


def assert_sees(run, images):
    np.testing.assert_allclose([r.clean for r in run.results], images / 255, atol=1e-6)
    assert [r.label for r in run.results] == logits_of(images / 255).argmax(axis=1).tolist()


def test_arrays_and_loaders_keep_every_band(model, bands):
    images = images_of(bands)
    one_hot = np.eye(CLASSES)[logits_of(images / 255).argmax(axis=1)]
    pairs = tf.data.Dataset.from_tensor_slices((images, one_hot))
    deep, first = images.astype(np.uint16) * 257, images.transpose(0, 3, 1, 2)
    for given in (images, images / 255, deep, first, list(images), pairs, pairs.batch(2)):
        assert_sees(prgf_tf.attack(model, given, **QUICK), images)
    assert_sees(prgf_tf.attack(model, images[0], **QUICK), images[:1])


def first_image(path, shape):
    model = prgf_tf.load_model(lambda x: x[:, 0, 0, :2], image_size=shape[:2], channels=shape[2])
    return prgf_tf.evaluate(model, path, "predictions", **QUICK).results[0].clean


@pytest.mark.parametrize("count", [2, 4])
def test_a_png_keeps_all_sixteen_bits(count, tmp_path):
    values = np.random.default_rng(0).integers(2**16, size=(SIDE, SIDE, count), dtype=np.uint16)
    (path := tmp_path / "a.png").write_bytes(tf.io.encode_png(values).numpy())
    np.testing.assert_allclose(first_image(path, values.shape), values / 65535, atol=1e-6)


@pytest.mark.parametrize("form", ["named axes", "plain pages", "appended"])
def test_pages_are_bands_also_where_there_are_as_many_as_columns(form, tmp_path):
    image, path = images_of(SIDE)[0], tmp_path / "a.tif"
    planes = image.transpose(2, 0, 1)
    if form == "appended":
        for plane in planes:
            tifffile.imwrite(path, plane, append=True)
    else:
        metadata = {"axes": "CYX"} if form == "named axes" else None
        tifffile.imwrite(path, planes, photometric="minisblack", metadata=metadata)
    np.testing.assert_allclose(first_image(path, image.shape), image / 255, atol=1e-6)


def test_files_keep_every_band(model, bands, tmp_path):
    images, grey = images_of(bands, 7), {"photometric": "minisblack", "metadata": None}
    planes = images.transpose(0, 3, 1, 2)
    (folder := tmp_path / "images").mkdir()
    tifffile.imwrite(folder / "0.tif", images[0], planarconfig="contig", **grey)
    tifffile.imwrite(folder / "1.tif", planes[1], planarconfig="separate", **grey)
    tifffile.imwrite(folder / "2.tif", planes[2], **grey)  # a page for each band
    tifffile.imwrite(folder / "3.tif", images[3])
    tifffile.imwrite(folder / "4.tif", planes[4].astype(np.uint16) * 257, photometric="minisblack")
    tifffile.imwrite(folder / "5.tif", images[5] / 255, planarconfig="contig", **grey)
    turned = {"extratags": [(274, "H", 1, 6)], "planarconfig": "contig", "compression": "lzw"}
    tifffile.imwrite(folder / "6.tif", np.rot90(images[6]), **turned, **grey)
    np.save(tmp_path / "x.npy", images)
    np.savez(tmp_path / "x.npz", images=planes)
    for given in (folder, tmp_path / "x.npy", tmp_path / "x.npz"):
        assert_sees(prgf_tf.evaluate(model, given, **QUICK), images)


def test_an_image_of_other_bands_gets_an_error(model, bands, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", images_of(bands)[0])
    tifffile.imwrite(tmp_path / "b.tif", images_of(3)[0])
    Image.fromarray(images_of(1)[0, ..., 0]).save(tmp_path / "c.png")
    good, *others = prgf_tf.evaluate(model, tmp_path, **QUICK).results
    assert good.status != "error"
    assert all(f"the model takes {bands}" in result.message for result in others)


def test_saved_images_hold_every_band_and_the_run_resumes(model, bands, tmp_path):
    np.save(tmp_path / "x.npy", images_of(bands))
    settings = QUICK | {"epsilon": 0.3, "max_queries": 50, "output_dir": tmp_path / "out"}
    run = prgf_tf.evaluate(model, tmp_path / "x.npy", **settings)
    assert prgf_tf.evaluate(model, tmp_path / "x.npy", **settings).results == run.results
    assert (tmp_path / "out/report.html").read_text().count("data:image/png") >= 3
    exact = np.load(tmp_path / "out/00000.npy")
    saved = np.asarray(Image.open(tmp_path / "out/00000.png"))
    last_band = saved[..., -1] if bands < 5 else saved[3 * SIDE :, :SIDE]
    np.testing.assert_array_equal(last_band, np.rint(255 * exact[..., -1]))
    again = prgf_tf.evaluate(model, tmp_path / "out/00000.png", **QUICK)
    assert_sees(again, np.rint(255 * exact)[None])


def test_a_model_that_states_no_shape_gets_the_bands_that_it_takes(bands):
    def function(images):
        return tf.reshape(images, [len(images), -1]) @ weights_of(bands)

    model = prgf_tf.load_model(function, image_size=SIDE, outputs="logits")
    for _ in range(2):
        assert_sees(prgf_tf.attack(model, images_of(bands), **QUICK), images_of(bands))


def test_channels_first_and_a_mean_for_each_band(bands):
    images, mean = images_of(bands) / 255, np.linspace(0.1, 0.5, bands)
    model = prgf_tf.load_model(linear(bands, channels_first=True), mean=mean.tolist(), std=0.5)
    np.testing.assert_allclose(model.logits(images), logits_of((images - mean) / 0.5), atol=1e-3)


def test_an_rgb_model_takes_a_fourth_channel_for_alpha():
    assert_sees(prgf_tf.attack(linear(3), images_of(4), **QUICK), images_of(4)[..., :3])


@pytest.mark.parametrize("method", ["prgf_plus", "prgf_label"])
def test_attacks_with_a_prior_on_colours_succeed(model, bands, method):
    settings = QUICK | {"method": method, "epsilon": 0.3, "max_queries": 300}
    for result in prgf_tf.attack(model, images_of(bands, 2), **settings).results:
        assert logits_of(result.adversarial[None]).argmax() != result.label


def test_an_audit_gives_the_exact_figure():
    images, weights, epsilon = images_of(4, 20) / 255, weights_of(4), 0.03
    labels, robust = logits_of(images).argmax(axis=1), 0
    for image, label in zip(images.reshape(20, -1, 1), labels, strict=True):
        slopes = weights - weights[:, [label]]
        margins = (slopes * (image + epsilon * np.sign(slopes)).clip(0, 1)).sum(axis=0)
        robust += np.delete(margins, label).max() < 0
    audit = prgf_tf.audit(linear(4), images, labels, epsilons=[epsilon], black_box=False)
    assert 0 < robust < 20
    assert audit.summary["curve"][-1]["robust_accuracy"] == pytest.approx(robust / 20)


def test_what_needs_colour_refuses_them(model, bands):
    images = images_of(bands)
    for threats in ({"threat": "jpeg"}, {"threats": "blur,jpeg"}):
        with pytest.raises(prgf_tf.InputError, match=f"jpeg needs grey or RGB.* {bands} bands"):
            prgf_tf.audit(model, images, checks=False, **threats)
    with pytest.raises(prgf_tf.InputError, match="jpeg defence needs grey or RGB"):
        prgf_tf.load_model(linear(bands), defence="jpeg")
    with pytest.raises(prgf_tf.InputError, match=f"takes RGB images, and the target takes {bands}"):
        prgf_tf.attack(model, images, surrogates=linear(3), method="prgf_ga")


def test_a_profile_of_all_threats_leaves_jpeg_out():
    profile = prgf_tf.audit(
        linear(5), images_of(5, 1), threats="all", black_box=False, checks=False, time_limit=0.01
    )
    assert len(profile.audits) == 10
    assert "jpeg" not in {*profile.audits, *profile.summary["not_measured"]}


def test_an_input_without_the_models_bands_is_refused(model, bands):
    with pytest.raises(prgf_tf.InputError, match=f"no image can be read.*takes {bands} bands"):
        prgf_tf.audit(model, images_of(3))
    with pytest.raises(prgf_tf.InputError, match="the model takes grey or RGB"):
        prgf_tf.audit(linear(3), images_of(13))
