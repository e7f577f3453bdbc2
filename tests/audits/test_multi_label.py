"""Models whose outputs are tags."""

import json

import numpy as np
import pytest
from scipy.special import expit, logit

from prgf_tf import InputError, attack, audit, load_model
from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.declared.processors import card_from_files
from prgf_tf.results.audit.audit import read_audit
from tests.audits.linear import IMAGES, curve, names
from tests.helpers import (
    NORM_METHODS,
    checked,
    failed,
    linear_logits,
    linear_model,
    linear_weights,
    softmax,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LOGITS, SLOPES = linear_logits(IMAGES / 255), np.abs(linear_weights()).sum(axis=0)
TAGS, RADII = (LOGITS > 0).astype(int), np.abs(LOGITS) / SLOPES  # by image and tag


def between(radii):
    """A ladder just above a third and two thirds of them."""
    return (1.002 * np.sort(radii)[[3, 7]]).tolist()


@pytest.mark.parametrize(
    ("activation", "card", "labels"),
    [
        (None, {}, TAGS),
        (None, {}, 2 * TAGS - 1),
        ("sigmoid", {}, TAGS),
        ("sigmoid", {"multi_label": True}, None),
    ],
    ids=["multi-hot", "signs", "sigmoids", "card"],
)
def test_an_image_is_robust_where_every_tag_holds(activation, card, labels):
    model, radii = load_model(linear_model(activation=activation), **card), RADII.min(axis=1)
    found = audit(model, IMAGES, labels, epsilons=between(radii), black_box=False)
    assert (found.summary["clean_accuracy"], curve(found)) == (1, [8 / 12, 4 / 12])
    assert found.summary["reliable"], found.summary["warnings"]
    np.testing.assert_allclose(
        [result.distance for result in found.results], radii, rtol=0.01, atol=1e-5
    )
    assert [result.label for result in found.results] == [tuple(np.flatnonzero(t)) for t in TAGS]
    assert model.is_multi_label == bool(card)  # labels do not change the caller's model


def test_one_tag_with_a_threshold_of_its_own():
    model = load_model(linear_model(), multi_label=True, tag_thresholds=[0.5, 0.9, 0.5, 0.5, 0.5])
    radii = np.abs(LOGITS[:, 1] - logit(0.9)) / SLOPES[1]
    found = audit(model, IMAGES, target_class=1, epsilons=between(radii), max_queries=50)
    assert curve(found) == [8 / 12, 4 / 12]
    assert min(np.subtract(curve(found, "black_box"), curve(found))) >= 0


@pytest.mark.parametrize("method", NORM_METHODS)
def test_every_method_flips_a_tag(method, surrogate):
    ball = {"norm": "linf", "epsilon": 0.1} if method != "autozoom" else {"epsilon": 1.5}
    model = load_model(lambda batch: expit(linear_logits(batch)), multi_label=True)
    run = attack(model, IMAGES[:3], surrogates=surrogate, method=method, checks=False, **ball)
    assert run.summary["success_rate"] == 1
    for result, before in zip(run.results, TAGS, strict=False):
        after = linear_logits(result.adversarial[None])[0] > 0
        assert result.prediction == tuple(np.flatnonzero(after)) != tuple(np.flatnonzero(before))


def test_columns_of_tags_and_the_folder(prgf, files, tmp_path):
    np.save(tmp_path / "images.npy", IMAGES)
    tags = ["cat", "dog", "sofa", "<b>", "snow"]
    rows = [f"{i:05d},{','.join(map(str, row[::-1]))}" for i, row in enumerate(TAGS)]
    (tmp_path / "tags.csv").write_text("\n".join([f"image,{','.join(tags[::-1])}", *rows]))
    (tmp_path / "card.toml").write_text(
        f'source = "{files.target}"\nclass_names = {json.dumps(tags)}'
    )
    flags = "--model=card.toml", "--input_dir=images.npy", "--labels=tags.csv", "--max_queries=30"
    for _ in range(2):  # the second resumes
        outcome = prgf("audit", *flags, "--epsilons=1/255", "--output_dir=out")
        assert outcome.status == 0, outcome.err
    found = read_audit(tmp_path / "out")
    assert curve(found) == [np.mean(RADII.min(axis=1) > 1 / 255)]
    assert found.results[0].label == tuple(np.flatnonzero(TAGS[0]))
    page = (tmp_path / "out" / "report.html").read_text()
    assert "adds or drops any tag" in page
    assert "<td>&lt;b&gt; (3)</td>" in page
    outcome = prgf("attack", *flags, "--method=square", "--target_class=dog", "--output_dir=one")
    assert outcome.status == 0, outcome.err
    assert "adds or drops the tag dog (1)" in (tmp_path / "one" / "report.html").read_text()


def test_tags_in_another_order_are_no_pass(target):
    found = audit(target, IMAGES, 1 - TAGS, epsilons=[0.01], black_box=False)
    assert ("clean_accuracy" in names(found), found.summary["reliable"]) == (True, False)
    assert not failed(checked(target, IMAGES, TAGS))


def test_labels_that_may_be_a_mistake_are_refused(target):
    nearly_one_hot = np.eye(5)[LOGITS.argmax(axis=1)]
    nearly_one_hot[4] = 0
    with pytest.raises(InputError, match="image 00004: it marks 0 classes.*multi_label = true"):
        audit(target, IMAGES, nearly_one_hot)
    with pytest.raises(InputError, match="picks exactly one"):
        audit(lambda batch: softmax(linear_logits(batch)), IMAGES, TAGS)
    with pytest.raises(InputError, match="more than the model's 5 tags"):
        audit(target, IMAGES, np.hstack([TAGS, TAGS]))


def test_a_declared_problem_type():
    assert card_from_files(None, {"problem_type": "multi_label_classification"}, Card()).multi_label
    assert not card_from_files(
        None, {"problem_type": "single_label_classification"}, Card()
    ).multi_label
    with pytest.raises(InputError, match="declares a regression"):
        card_from_files(None, {"problem_type": "regression"}, Card())


def test_with_labels_only_the_attacker_sees_which_tags_there_are(target):
    found = audit(target, IMAGES[:6], TAGS[:6], epsilons=[0.1], white_box=False, labels_only=True)
    assert (curve(found), found.summary["reliable"]) == ([0], True)
