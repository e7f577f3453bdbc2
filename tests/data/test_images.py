import pickle
import struct
import tarfile
import zlib

import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat

from prgf_tf import InputError
from prgf_tf.data.class_names import Classes
from prgf_tf.data.sources import find_images, label_images
from tests.helpers import random_images

COLOUR, GREY = (200, 100, 50), (124, 124, 124)


def samples(path, shape=(6, 6, 3), classes=10):
    return list(label_images(find_images(path), path, None, 99, Classes(classes)).samples(shape))


def plain(mode="RGB"):
    return Image.new("RGB", (20, 11), COLOUR).convert(mode, palette=Image.Palette.ADAPTIVE)


@pytest.mark.parametrize(
    ("name", "image", "expected"),
    [
        *(
            (f"é a.{suffix}", plain(), COLOUR)
            for suffix in ("PNG", "JPG", "jpeg", "webp", "bmp", "tif")
        ),
        ("grey.png", plain("L"), GREY),
        ("grey and alpha.png", plain("LA"), GREY),
        ("palette.png", plain("P"), COLOUR),
        ("opaque.png", plain("RGBA"), COLOUR),
        ("clear.png", Image.new("RGBA", (9, 9), (1, 2, 3, 0)), (255, 255, 255)),
        ("cmyk.jpg", plain("CMYK"), COLOUR),
        *(
            (f"deep.{s}", Image.fromarray(np.full((9, 9), 124 * 257, np.uint16)), GREY)
            for s in ("png", "tiff")
        ),
    ],
)
def test_formats_and_modes(tmp_path, name, image, expected):
    image.save(tmp_path / name)
    for junk in (".DS_Store", f"._{name}", "Thumbs.db"):
        (tmp_path / junk).write_text("junk")
    (sample,) = samples(tmp_path)
    assert sample.name == name
    np.testing.assert_allclose(sample.pixels * 255, np.full((6, 6, 3), expected), atol=3.5)


def test_exif_rotation_and_pils_bilinear_resize(tmp_path):
    image, exif = Image.fromarray(random_images(1, shape=(20, 11, 3))[0]), Image.Exif()
    exif[0x0112] = 6
    image.save(tmp_path / "a.png", exif=exif)
    expected = image.rotate(-90, expand=True).resize((7, 5), Image.Resampling.BILINEAR)
    np.testing.assert_allclose(samples(tmp_path, (5, 7, 3))[0].pixels * 255, expected, atol=1e-4)


def test_bad_files_become_errors_of_their_own(tmp_path):
    plain().save(tmp_path / "good.png")
    good = (tmp_path / "good.png").read_bytes()
    header = b"IHDR" + struct.pack(">II", 13_000, 13_000) + good[24:29]
    (tmp_path / "huge.png").write_bytes(
        good[:12] + header + struct.pack(">I", zlib.crc32(header)) + good[33:]
    )
    (tmp_path / "cut.png").write_bytes(good[:50])
    (tmp_path / "text.jpg").write_text("not an image")
    errors = {sample.name: sample.error for sample in samples(tmp_path)}
    assert errors["good.png"] is None
    assert "150,000,000 pixels" in errors["huge.png"]
    assert "cannot be read" in errors["cut.png"]
    assert "not a PNG" in errors["text.jpg"]


IMAGES, LABELS = random_images(5, shape=(32, 32, 3)), [3, 8, 8, 0, 6]
PLANES = IMAGES.transpose(0, 3, 1, 2).reshape(5, -1)


def assert_holds_the_images(path, labels=LABELS):
    found = samples(path, (32, 32, 3))
    np.testing.assert_allclose([sample.pixels * 255 for sample in found], IMAGES, atol=1e-3)
    assert [sample.label for sample in found] == labels


@pytest.mark.parametrize(
    "array", [IMAGES, IMAGES / 255, IMAGES.astype("f"), IMAGES.transpose(0, 3, 1, 2)]
)
def test_arrays(tmp_path, array):
    np.save(tmp_path / "x.npy", array)
    assert_holds_the_images(tmp_path / "x.npy", [None] * 5)
    np.savez_compressed(tmp_path / "x.npz", images=array, labels=np.eye(10)[LABELS])
    assert_holds_the_images(tmp_path / "x.npz")


def test_normalised_arrays_are_not_taken_for_images(tmp_path):
    np.save(tmp_path / "x.npy", IMAGES / 127.5 - 1)
    assert "values run from -1 to 1" in samples(tmp_path / "x.npy")[0].error


@pytest.mark.parametrize("name", ["test_batch", "test_batch.bin", "test_batch.mat"])
def test_cifar10_downloads(tmp_path, name):
    path = tmp_path / "cifar-10-batches" / name
    path.parent.mkdir()
    if name.endswith(".mat"):
        savemat(path, {"data": PLANES, "labels": np.array(LABELS, np.uint8)[:, None]})
    elif name.endswith(".bin"):
        path.write_bytes(np.column_stack([LABELS, PLANES]).astype(np.uint8).tobytes())
    else:
        path.write_bytes(pickle.dumps({b"data": PLANES, b"labels": LABELS}, protocol=2))
    with tarfile.open(tmp_path / "cifar.tar.gz", "w:gz") as tar:
        tar.add(path.parent, path.parent.name)
    for given in (path, path.parent, tmp_path, tmp_path / "cifar.tar.gz"):
        assert_holds_the_images(given)


def test_a_pickle_cannot_run_code(tmp_path):
    (tmp_path / "test_batch").write_bytes(pickle.dumps({"data": print}))
    with pytest.raises(InputError, match="asks to run builtins.print"):
        find_images(tmp_path)


@pytest.mark.parametrize(
    ("folders", "classes", "expected"),
    [
        (["Truck", "cat"], 10, [9, 3]),
        (["10", "2"], 20, [10, 2]),
        (["n01443537", "n02108422"], 1000, [1, 243]),
        (["ill", "well"], 2, [0, 1]),
    ],
)
def test_class_folders(tmp_path, folders, classes, expected):
    for folder in folders:
        (tmp_path / folder).mkdir()
        plain().save(tmp_path / folder / "a.png")
    assert [sample.label for sample in samples(tmp_path, classes=classes)] == expected


def test_folders_that_are_not_classes(tmp_path):
    for folder in ("monday", "tuesday"):
        (tmp_path / folder).mkdir()
        plain().save(tmp_path / folder / "a.png")
    assert [sample.label for sample in samples(tmp_path)] == [None, None]
    (tmp_path / "monday").rename(tmp_path / "cat")
    with pytest.raises(InputError, match="class folder .*tuesday"):
        samples(tmp_path)
