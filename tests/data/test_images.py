import pickle
import struct
import tarfile
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.io import savemat

from prgf_tf import InputError, evaluate
from prgf_tf.data.class_names import CIFAR10, Classes
from prgf_tf.data.framing import Framing
from prgf_tf.data.labelling import label_images
from prgf_tf.data.pixels import read_image
from prgf_tf.data.sources import find_images
from tests.helpers import random_images

COLOUR, GREY = (200, 100, 50), (124, 124, 124)


def samples(path, shape=(6, 6, 3), classes=10):
    return list(
        label_images(find_images(path), path, None, 99, Classes(classes)).samples(shape, Framing())
    )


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
    with pytest.raises(InputError, match=r"from -1 to 1.*mean=\[0.5\], std=\[0.5\]"):
        samples(tmp_path / "x.npy")
    np.save(tmp_path / "x.npy", np.concatenate([IMAGES / 255, IMAGES[:1] / 127.5 - 1]))
    assert [bool(sample.error) for sample in samples(tmp_path / "x.npy")] == [False] * 5 + [True]


@pytest.mark.parametrize("layout", [(0, 1, 2, 3), (0, 3, 1, 2)])
@pytest.mark.parametrize(
    ("mean", "std", "brightest"),
    [
        ([0.485, 0.456, 0.406], [0.229, 0.224, 0.225], 180),
        ([0.4914, 0.4822, 0.4465], [0.247, 0.2435, 0.2616], 255),
        ([0.4914, 0.4822, 0.4465], [0.2023, 0.1994, 0.201], 255),
        ([0.3, 0.6, 0.45], [0.15, 0.25, 0.35], 255),
    ],
)
def test_the_normalisation_of_normalised_images_is_told(mean, std, brightest, layout, tmp_path):
    images = np.random.default_rng(0).integers(brightest + 1, size=(40, 12, 12, 3)) / 255
    np.save(tmp_path / "x.npy", ((images - mean) / std).astype("f").transpose(layout))
    with pytest.raises(InputError) as raised:
        samples(tmp_path / "x.npy")
    assert f"load_model(model, mean={mean}, std={std})" in str(raised.value)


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
    with pytest.raises(InputError, match="class folder .*monday.*--labels=predictions"):
        samples(tmp_path)
    (tmp_path / "monday").rename(tmp_path / "cat")
    with pytest.raises(InputError, match="class folder .*tuesday"):
        samples(tmp_path)


def folders_with_images(root, folders):
    for folder in folders:
        (root / folder).mkdir(parents=True)
        plain().save(root / folder / "a.png")


@pytest.mark.parametrize(
    ("folders", "classes", "message"),
    [
        (["train/cat", "train/dog", "test/cat", "test/dog"], 2, "--input_dir=.*test$"),
        (["seg_train/cat", "val/cat"], 10, "--input_dir=.*val$"),
        (["train", "test"], 2, "not classes"),
        ([name.replace("automobile", "car") for name in CIFAR10], 10, "bird is class 2.* is 1"),
        (["1", "2"], 2, "--first_label=1"),
    ],
)
def test_folders_that_could_mean_something_else(tmp_path, folders, classes, message):
    folders_with_images(tmp_path, folders)
    with pytest.raises(InputError, match=message):
        samples(tmp_path, classes=classes)


def test_a_train_may_be_a_vehicle(tmp_path):
    folders_with_images(tmp_path, ["bus", "train"])
    assert [sample.label for sample in samples(tmp_path, classes=2)] == [0, 1]


def test_every_file_is_read_or_named(prgf, files, tmp_path):
    folder = tmp_path / "images"
    folder.mkdir()
    readable = ["a.avif", "a.gif", "a.pgm", "a.ppm", "a.tga", "no suffix"]
    for name in [*readable, ".hidden.png"]:
        plain().save(folder / name, None if "." in name else "PNG")
    for name in ("a.heic", "b.heic", "notes.txt"):
        (folder / name).write_text("BM, but nothing that Pillow reads")
    assert [s.name for s in samples(folder) if s.pixels is not None] == readable
    outcome = prgf("attack", *files.flags, "--input_dir=images", "--max_queries=1")
    assert "1 not images, such as notes.txt" in outcome.out
    assert "1 hidden, such as .hidden.png; 2 of a format that Pillow cannot" in outcome.err


RAMP = np.linspace(0, 1, 48 * 3).reshape(8, 6, 3)
DEEP = (RAMP * 65535).round().astype(np.uint16)


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        (DEEP, {"compression": "lzw"}, RAMP),
        (DEEP.transpose(2, 0, 1), {"photometric": "rgb", "planarconfig": "separate"}, RAMP),
        (DEEP[..., 0] >> 4, {"bitspersample": 12}, RAMP[..., :1]),
        (DEEP[..., 0], {"photometric": "miniswhite", "byteorder": ">"}, 1 - RAMP[..., :1]),
        (DEEP, {"extratags": [(274, "H", 1, 6)]}, np.rot90(RAMP, -1)),
        (np.dstack([DEEP, 0 * DEEP[..., 0]]), {"extrasamples": ["unassalpha"]}, 0 * RAMP + 1),
        (RAMP, {"photometric": "rgb", "bigtiff": True}, RAMP),
        ((RAMP[..., 0] * 255).round().astype("f"), {}, RAMP[..., :1]),
        ((RAMP[..., 0] * 255).round().astype("i4"), {}, RAMP[..., :1]),
    ],
)
def test_deep_tiffs(tmp_path, values, options, expected):
    tifffile.imwrite(tmp_path / "a.tif", values, **options)
    np.testing.assert_allclose(read_image(tmp_path / "a.tif"), expected, atol=0.002)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.array([[-1000, 2000]], "i2"), {}, "from -1000 to 2000"),
        (
            np.ones((4, 4, 6), "u2"),
            {"photometric": "minisblack", "planarconfig": "contig"},
            "6 bands",
        ),
        (np.ones((4, 4, 4), "u2"), {"photometric": "separated"}, "SEPARATED"),
    ],
)
def test_other_tiffs_are_refused_with_the_cause(tmp_path, values, options, message):
    tifffile.imwrite(tmp_path / "a.tif", values, **options)
    with pytest.raises(InputError, match=message):
        read_image(tmp_path / "a.tif")


def test_twelve_bits_in_a_file_of_sixteen_are_pointed_out(tmp_path, target):
    Image.fromarray(DEEP[..., 2] >> 4).save(tmp_path / "a.png")
    with pytest.warns(UserWarning, match=r"narrow_range.*a.png.* to 4095 of 65535"):
        evaluate(target, tmp_path, method="square", max_queries=1, checks=False)


def test_an_archive_is_unpacked_only_as_far_as_needed(tmp_path):
    np.savez_compressed(tmp_path / "x.npz", images=random_images(200, shape=(32, 32, 3)))
    content = bytearray((tmp_path / "x.npz").read_bytes())
    content[-2000:-1000] = bytes(1000)
    (tmp_path / "x.npz").write_bytes(content)
    entries = find_images(tmp_path / "x.npz").entries
    np.testing.assert_array_equal(entries[3].read(), IMAGES[3])
    with pytest.raises(InputError, match="damaged"):
        entries[-1].read()


def test_an_archive_in_column_order_with_labels_from_one(tmp_path):
    np.savez(tmp_path / "x.npz", x_test=np.asfortranarray(IMAGES), y_test=np.add(LABELS, 1), y=[0])
    found = label_images(find_images(tmp_path / "x.npz"), None, None, 9, Classes(10, first=1))
    assert [entry.label for entry in found.entries] == LABELS
    np.testing.assert_array_equal([entry.read() for entry in found.entries], IMAGES)


def test_a_label_file_overrules_the_folders(tmp_path):
    folders_with_images(tmp_path, ["cat", "dog"])
    (tmp_path / "labels.csv").write_text("cat/a.png,dog\ndog/a.png,cat\n")
    assert [sample.label for sample in samples(tmp_path)] == [5, 3]
