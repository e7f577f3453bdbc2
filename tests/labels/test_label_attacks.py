"""Attacks on decisions alone, against a linear model whose boundaries are known."""

import numpy as np
import pytest

from prgf_tf import InputError, attack, audit
from prgf_tf.attacks.catalogue import LABEL_METHODS
from tests.audits.linear import curve
from tests.fitting.models import network, pictures
from tests.helpers import (
    Counted,
    linear_logits,
    linear_model,
    random_images,
    records,
    smallest_radii,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
IMAGES = 64 + random_images(8) // 2
CASES = [("rays", "linf"), *((m, n) for m in ("hopskipjump", "prgf_label") for n in ("l2", "linf"))]


def number(images):
    return linear_logits(images).argmax(axis=1)


@pytest.mark.parametrize(("method", "norm"), CASES)
def test_a_failure_records_a_distance_near_the_true_one(method, norm, target):
    radii = smallest_radii(IMAGES / 255, norm)
    options = {"method": method, "norm": norm, "epsilon": 0.9 * radii.min(), "max_queries": 2000}
    run = attack(target, IMAGES, checks=False, **options)
    found = np.array([result.fooled_at for result in run.results])
    assert run.summary["failures"] == len(IMAGES)
    assert (found >= radii * (1 - 1e-4)).all()
    assert np.median(found / radii) < (2.5 if method == "rays" else 2)
    assert run.summary["median_fooled_at"] == pytest.approx(np.median(found))


@pytest.mark.parametrize("method", LABEL_METHODS)
def test_no_score_reaches_the_method_or_the_fit(method):
    model, backbone, images = network(5, 1), network(), pictures(6)

    def results(target, **more):
        options = {"method": method, "norm": "linf", "max_queries": 150, "trace": True}
        return records(attack(target, images, surrogates=backbone, **options, **more))

    def scrambled(batch):
        logits = model(batch).numpy()
        return np.sin(1e3 * logits) + 3 * (logits == logits.max(axis=1, keepdims=True))

    assert results(scrambled, labels_only=True) == results(lambda batch: model(batch).numpy())


def test_rays_flips_ever_smaller_blocks_with_the_channels_first():
    asked = []

    def constant(batch):
        asked.extend(batch)
        return np.tile([1.0, 0.3], (len(batch), 1))

    options = {"method": "rays", "norm": "linf", "max_queries": 8, "checks": False}
    attack(constant, np.full((1, 2, 2, 3), 128, np.uint8), **options)
    flipped = [np.flatnonzero(x.transpose(2, 0, 1) == 0).tolist() for x in asked[-8:]]
    blocks = [(0, 0), (0, 12), (0, 6), (6, 12), (0, 3), (3, 6), (6, 9), (9, 12)]
    assert flipped == [list(range(*block)) for block in blocks]


@pytest.mark.parametrize("norm", ["l2", "linf"])
@pytest.mark.parametrize("method", ["hopskipjump", "prgf_label"])
def test_a_targeted_attack_starts_from_an_image_of_that_class(method, norm):
    wanted = int(number(IMAGES / 255)[0])
    options = {"method": method, "norm": norm, "target_class": wanted, "max_queries": 2000}
    run = attack(number, IMAGES, epsilon={"l2": 1.3, "linf": 0.13}[norm], **options)
    fooled = [result for result in run.results if result.status == "success"]
    assert len(fooled) >= run.summary["attacked"] - 1 > 2
    assert set(number([result.adversarial for result in fooled])) == {wanted}


def test_a_surrogate_saves_queries_and_a_useless_one_costs_few(target):
    def spent(*surrogates):
        options = {"method": "prgf_label", "epsilon": 0.6, "max_queries": 600}
        return sum(
            r.queries for r in attack(target, IMAGES, surrogates=surrogates, **options).results
        )

    alone = spent()
    assert spent(linear_model(noise=0.7)) < 0.5 * alone
    assert spent(linear_model(seed=7)) < alone + 25 * len(IMAGES)


def test_a_target_that_never_changes_its_mind_is_no_evidence():
    run = attack(lambda batch: np.full(len(batch), 3), IMAGES, method="prgf_label", max_queries=99)
    assert not run.summary["reliable"]
    assert "did not change at any distance" in run.summary["warnings"][-1]


def test_hidden_scores_refuse_a_method_that_needs_them(target):
    with pytest.raises(InputError, match="--labels_only.*rays, hopskipjump, prgf_label"):
        attack(target, IMAGES, method="square", labels_only=True)


@pytest.mark.parametrize("norm", ["l2", "linf"])
def test_an_audit_by_labels_says_so_and_is_never_below_the_truth(norm, tmp_path):
    radii, counted = smallest_radii(IMAGES / 255, norm), Counted(number)
    ladder = [float(np.median(radii)), 3 * float(radii.max())]
    found = audit(counted, IMAGES, norm=norm, epsilons=ladder, max_queries=500, output_dir=tmp_path)
    assert found.summary["reliable"]
    assert found.summary["total_queries"] == counted.images
    assert 0.5 <= curve(found)[0] < 1
    assert curve(found)[1] == 0
    assert next(iter(found.summary["settings"]["attacks"]["black_box"])) == "prgf_label"
    assert "saw labels only" in (tmp_path / "report.html").read_text()


def test_hiding_the_scores_leaves_the_white_box_track_as_it_is(target):
    radii = smallest_radii(IMAGES / 255, "l2")
    found = audit(
        target, IMAGES, norm="l2", epsilons=[np.median(radii)], max_queries=50, labels_only=True
    )
    assert curve(found) == [0.5]
    assert list(found.summary["settings"]["attacks"]["black_box"]) == ["prgf_label"]


def test_an_image_whose_scores_do_not_respond_is_attacked_by_its_label():
    first = IMAGES[0] / 255

    def saturated_near_the_first(batch):
        logits = linear_logits(batch)
        is_near = np.abs(batch - first).max(axis=(1, 2, 3)) < 0.2
        return np.where(is_near[:, None], 9 * np.eye(5)[logits.argmax(axis=1)], logits)

    epsilon = 1.7 * smallest_radii(first[None], "linf")[0]
    options = {"epsilons": [epsilon], "max_queries": 600, "white_box": False}
    found = audit(saturated_near_the_first, IMAGES, **options)
    attacks = [result.black_box and result.black_box.attack for result in found.results]
    assert attacks[0] == "prgf_label"
    assert "prgf_label" not in attacks[1:]


def test_rank_takes_the_methods_for_labels(prgf, files):
    done = prgf(
        "rank", *files.flags, "--labels_only", "--norms=l2,linf", "--seeds=1", "--max_queries=150"
    )
    assert done.status == 0
    assert [done.out.count(method) for method in LABEL_METHODS] >= [1, 2, 2]
