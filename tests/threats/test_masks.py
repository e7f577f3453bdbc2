import json

import numpy as np
import pytest
from PIL import Image

from prgf_tf import InputError, Query, attack, audit
from prgf_tf.data.framing import Framing
from prgf_tf.data.masks import read_mask
from tests.audits.linear import IMAGES, curve
from tests.helpers import NORM_METHODS, norm_for
from tests.threats import closed_forms
from tests.threats.closed_forms import smallest_sizes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MASK = np.zeros((8, 8), bool)
MASK[1:6, 3:8] = True
MASK[2::2, 4::2] = False  # holes, which a patch must span


def keeps_to_the_mask(adversarial, image):
    return np.array_equal(adversarial[~MASK], (image / np.float32(255))[~MASK])


@pytest.mark.parametrize("threat", ["linf", "l2", "l1", "pixels", "patch"])
def test_a_masked_audit_gives_the_closed_form(target, threat):
    images = IMAGES[2:8] if threat in ("linf", "l2") else closed_forms.IMAGES[2:]
    exact = smallest_sizes(images, threat, MASK)
    epsilon = np.sort(exact)[3] * (1 if threat in ("pixels", "patch") else 1.02)
    found = audit(target, images, threat=threat, epsilons=[epsilon], mask=MASK, max_queries=40)
    assert (exact > smallest_sizes(images, threat)).any()
    assert curve(found) == [np.mean(exact > epsilon)]
    np.testing.assert_allclose([result.distance for result in found.results], exact, rtol=0.02)
    assert found.summary["reliable"], found.summary["warnings"]
    for result, image in zip(found.results, images, strict=True):
        for example in filter(None, (result.white_box, result.black_box, *result.eight_bit)):
            assert keeps_to_the_mask(example.adversarial, image)


@pytest.mark.parametrize("method", [*NORM_METHODS, "sparse_rs"])
def test_every_method_succeeds_within_a_mask(target, surrogate, method):
    threat = "pixels" if method == "sparse_rs" else norm_for(method)
    epsilon = 3 * smallest_sizes(IMAGES[:2], threat, MASK).max()
    asked = {"method": method, "threat": threat, "epsilon": epsilon, "max_queries": 2000}
    run = attack(target, IMAGES[:2], surrogates=surrogate, mask=MASK, checks=False, **asked)
    assert run.summary["success_rate"] == 1
    assert all(map(keeps_to_the_mask, (result.adversarial for result in run.results), IMAGES))


def test_an_attack_cannot_act_outside_the_mask(target):
    def outside(problem):
        while True:
            noise = problem.rng.random(problem.image.shape)
            yield Query(np.where(MASK[..., None], problem.image, noise))

    asked = {"method": outside, "norm": "linf", "epsilon": 1, "max_queries": 20, "checks": False}
    assert attack(target, IMAGES, **asked).summary["success_rate"] == 1
    assert attack(target, IMAGES, mask=MASK, **asked).summary["success_rate"] == 0


def test_a_mask_reads_alike_however_it_is_saved(tmp_path):
    white = 255 * MASK.astype("B")
    files = {
        "bits.png": Image.fromarray(MASK),
        "ones.png": Image.fromarray(MASK.astype("B")),
        "red.png": Image.fromarray(np.dstack([white, 0 * white, 0 * white])),
        "opaque.png": Image.fromarray(white).convert("RGBA"),
        "lossy.jpg": Image.fromarray(white),
        "palette.gif": Image.fromarray(white),
    }
    for name, image in files.items():
        image.save(tmp_path / name)
    np.save(tmp_path / "floats.npy", MASK[None, ..., None].astype(float))
    for given in [*tmp_path.iterdir(), MASK.tolist(), white]:
        np.testing.assert_array_equal(read_mask(given).region[..., 0], MASK, str(given))
    assert read_mask(np.ones((8, 8))).region.all()


def test_a_mask_is_resized_with_the_images():
    large = read_mask(MASK.repeat(4, 0).repeat(4, 1))
    framed = large.framed(Framing(), (8, 8, 3), (32, 32, 3))
    np.testing.assert_array_equal(framed.region[..., 0], MASK)
    with pytest.raises(InputError, match="it has 32x32 pixels; expected 16x16 or 8x8"):
        large.framed(Framing(), (8, 8, 3), (16, 16, 3))


def test_the_flag_and_the_folder(prgf, files, tmp_path):
    Image.fromarray(MASK).save("mask.png")
    Image.fromarray(~MASK).save("other.png")
    Image.fromarray(MASK & False).save("black.png")
    Image.new("RGBA", (8, 8)).save("clear.png")
    flags = "attack", *files.flags, "--threat=patch", "--max_queries=5", "--output_dir=out"
    for name, cause in [("none", "no such file"), ("black", "no pixel"), ("clear", "transparent")]:
        done = prgf(*flags, f"--mask={name}.png")
        assert done.status == 2
        assert f"--mask={name}.png" in done.err and cause in done.err
    assert "whole image" in prgf(*flags, "--mask=mask.png", "--threat=blur").err
    assert prgf(*flags, "--mask=mask.png").status == 0
    settings = json.loads((tmp_path / "out" / "summary.json").read_text())["settings"]
    assert (settings["mask"]["pixels"], settings["method"]) == (21, "prgf_sparse")
    assert "a different run" in prgf(*flags, "--mask=other.png").err
    assert "a different run" in prgf(*flags).err
