"""The examples that an audit saves as image files fool the model as they are."""

import numpy as np
import pytest
from PIL import Image

from prgf_tf import audit
from prgf_tf.results.audit.audit import read_audit
from tests.audits.linear import IMAGES, LABELS
from tests.helpers import linear_logits, smallest_radii

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("white_box", [True, False])
@pytest.mark.parametrize(
    ("norm", "ladder"), [("linf", [0.5 / 255, 2 / 255, 6 / 255]), ("l2", [0.1, 0.3])]
)
def test_each_rung_has_a_png_that_uses_all_of_it(target, tmp_path, norm, ladder, white_box):
    options = {"white_box": white_box, "black_box": not white_box, "max_queries": 200}
    found = audit(
        target, IMAGES, LABELS, norm=norm, epsilons=ladder, output_dir=tmp_path, **options
    )
    assert read_audit(tmp_path).results == found.results
    for image, result in zip(IMAGES, found.results, strict=True):
        for example in result.eight_bit:
            saved = np.asarray(Image.open(tmp_path / f"{example.file}.png")) / 255
            assert linear_logits([saved]).argmax() == example.prediction != result.label
            size = np.linalg.norm((saved - image / 255).ravel(), 2 if norm == "l2" else np.inf)
            assert 0.97 * example.epsilon < size <= example.epsilon + 1e-7
    radii = smallest_radii(IMAGES / 255, norm)
    for rung, saved in [
        *zip(found.summary["curve"], found.summary["eight_bit_examples"], strict=True)
    ][-2:]:
        fooled = round(len(IMAGES) * (1 - rung["robust_accuracy"]))
        least = (radii < 0.9 * rung["epsilon"]).sum() if white_box else fooled - 1
        assert 0 < least <= saved <= fooled
    assert (
        "finer than an 8-bit file can carry" in (tmp_path / "report.html").read_text()
        or norm == "l2"
    )


def test_below_a_grey_level_the_report_calls_no_picture_adversarial(target, tmp_path):
    audit(target, IMAGES, LABELS, epsilons=[0.9 / 255], black_box=False, output_dir=tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert ("Changed, before rounding" in page, "Adversarial:" in page) == (True, False)
    assert not (tmp_path / "examples").exists()


def test_images_between_grey_levels_get_them_too(target):
    images = (IMAGES + np.random.default_rng(0).random(IMAGES.shape)) / 255
    found = audit(target, images, epsilons=[12 / 255], black_box=False)
    for image, result in zip(images, found.results, strict=True):
        ((example,), levels) = result.eight_bit, 255 * result.eight_bit[0].adversarial
        np.testing.assert_allclose(levels, levels.round(), atol=1e-4)
        assert linear_logits([example.adversarial]).argmax() != result.label
        assert np.abs(example.adversarial - image).max() <= 12 / 255 + 1e-6
