"""Audits toward one class."""

import json
from functools import cache

import numpy as np
import pytest
import tensorflow as tf
from PIL import Image
from scipy.optimize import linprog

from prgf_tf import InputError, audit, compare, load_model
from tests.audits.linear import curve, linear, names
from tests.helpers import linear_logits, linear_model, linear_weights, random_images

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
IMAGES = random_images(24)
LABELS = linear_logits(IMAGES / 255).argmax(axis=1)
AIM, NAMES = 2, ["approve", "hold", "reject", "review", "void"]
OTHERS = np.flatnonzero(LABELS != AIM)


@cache
def exact_radii():
    """In ℓ∞ and within [0, 1], by a linear program over the change and its size."""
    weights = linear_weights().astype(np.float64)
    normals, size = np.delete(weights - weights[:, [AIM]], AIM, axis=1).T, len(weights)
    ones = np.ones((size, 1))
    rows = np.block([[normals, np.zeros((4, 1))], [np.eye(size), -ones], [-np.eye(size), -ones]])
    radii = []
    for image in IMAGES[OTHERS].reshape(len(OTHERS), -1) / 255:
        limits = np.concatenate([-normals @ (image - 0.5), np.zeros(2 * size)])
        bounds = [*zip(-image, 1 - image, strict=True), (0, None)]
        radii.append(linprog(np.eye(size + 1)[-1], rows, limits, bounds=bounds).fun)
    return np.array(radii)


def test_the_white_box_figures_are_those_of_a_linear_program(target):
    radii = exact_radii()
    ladder = (1.005 * np.sort(radii)[3::4]).tolist()
    found = audit(target, IMAGES, LABELS, target_class=AIM, epsilons=ladder, black_box=False)
    assert [result.image for result in found.results] == [f"{i:05d}" for i in OTHERS]
    assert curve(found) == [np.mean(radii > epsilon) for epsilon in ladder]
    np.testing.assert_allclose([result.distance for result in found.results], radii, rtol=0.02)
    assert {e.prediction for r in found.results for e in (r.white_box, *r.eight_bit) if e} == {AIM}
    control = found.summary["control"]
    assert (found.summary["reliable"], control["found"], control["planted"]) == (True, 6, 6)


@pytest.mark.parametrize("labels_only", [False, True])
def test_the_black_box_track_reaches_the_class(target, labels_only):
    radii = exact_radii()
    ladder = [float(np.median(radii)), 4 * radii.max()]
    found = audit(
        target, IMAGES, target_class=AIM, epsilons=ladder, white_box=False, labels_only=labels_only
    )
    assert found.summary["images"] == len(OTHERS)
    assert curve(found)[0] >= np.mean(radii > ladder[0])
    assert curve(found)[1] == 0
    examples = [result.black_box.adversarial for result in found.results]
    assert set(linear_logits(examples).argmax(axis=1)) == {AIM}


def test_a_wrong_image_counts_until_it_is_of_the_target_class(target):
    """One is wrong in a harmless way, and one is in the target class as it is."""
    wrong, there = OTHERS[exact_radii().argmax()], np.flatnonzero(LABELS == AIM)[0]
    other = next(label for label in (0, 1) if label != LABELS[wrong])
    found = audit(
        target,
        IMAGES[[wrong, there]],
        [other, 0],
        target_class=AIM,
        epsilons=[1e-4],
        checks=False,
        max_queries=20,
    )
    assert (found.summary["clean_accuracy"], curve(found)) == (0, [0.5])
    assert [(r.status, r.attacked) for r in found.results] == [
        ("misclassified", True),
        ("misclassified", False),
    ]


def test_a_gradient_that_is_wrong_for_that_class_alone_fails_the_control():
    twin = load_model(lambda images: linear(images) * np.float32([1, 1, -1, 1, 1]))
    found = audit(
        linear_logits, IMAGES[:8], twin=twin, target_class=AIM, epsilons=[0.02], black_box=False
    )
    assert "control_failed" in names(found)


@pytest.fixture
def folders(tmp_path):
    for index, (image, label) in enumerate(zip(IMAGES, LABELS, strict=True)):
        (folder := tmp_path / "images" / NAMES[label]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(folder / f"{index}.png")


def test_classes_by_name_in_the_flags_the_gate_and_the_report(prgf, files, folders, tmp_path):
    flags = f"--model={files.target}", "--input_dir=images", "--noblack_box", "--epsilons=8/255"
    goal = "--target_class=reject", "--source_classes=approve,1"
    sources = np.isin(LABELS[OTHERS], [0, 1])
    exact = np.mean(exact_radii()[sources] > 8 / 255)
    for lowest, status in ((exact, 0), (exact + 0.01, 3)):
        outcome = prgf(
            "audit", *flags, *goal, "--output_dir=aimed", f"--min_robust_accuracy={lowest}"
        )
        assert outcome.status == status, outcome.err
    summary = json.loads((tmp_path / "aimed" / "audit.json").read_text())
    assert (summary["images"], summary["settings"]["target_class"]) == (sources.sum(), AIM)
    page = (tmp_path / "aimed" / "report.html").read_text()
    assert "wins when the model answers reject (2)" in outcome.out
    assert "Only the images of approve (0), hold (1) were taken" in page
    assert "class 2" not in page

    assert "target_class was 2" in prgf("audit", *flags, "--output_dir=aimed").err
    assert prgf("audit", *flags, "--output_dir=any").status == 0
    assert "only the easiest confusions" in (tmp_path / "any" / "report.html").read_text()
    with pytest.raises(InputError, match="different goals"):
        compare(tmp_path / "aimed", tmp_path / "any")
    assert "did you mean reject?" in prgf("audit", *flags, "--target_class=rejct").err


@pytest.mark.parametrize("sample", ["first", "random"])
@pytest.mark.parametrize("labels", [LABELS, None], ids=["labelled", "unlabelled"])
def test_the_images_are_taken_from_the_source_classes_of_the_whole_input(sample, labels):
    model, last = load_model(linear_model(), class_names=NAMES), int(np.bincount(LABELS).argmax())
    found = audit(
        model,
        IMAGES,
        labels,
        source_classes=[NAMES[last]],
        number_images=4,
        sample=sample,
        epsilons=[0.2],
        black_box=False,
    )
    assert [result.label for result in found.results] == [last] * 4
    assert found.summary["reliable"]
    with pytest.raises(InputError, match="no image is left"):
        audit(model, IMAGES, labels, source_classes=[last], target_class=last)


def test_a_random_model_counts_the_draws_that_miss_the_class():
    def noisy(images):
        return linear(images) + 0.01 * tf.random.normal([tf.shape(images)[0], 5])

    radii, images = exact_radii()[:2], IMAGES[OTHERS[:2]]
    ladder = [0.5 * radii.min(), 1.5 * radii.max()]
    found = audit(noisy, images, [0, 1], target_class=AIM, epsilons=ladder, black_box=False)
    assert curve(found) == [1, 0]
