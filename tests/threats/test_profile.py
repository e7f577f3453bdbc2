import json

import numpy as np
import pytest

from prgf_tf import InputError, Profile, audit, compare, load_model
from prgf_tf.core.clock import Clock
from prgf_tf.core.threats import GROUPS
from tests.audits.linear import IMAGES, LABELS, curve
from tests.helpers import Counted, linear_logits, random_images, write_images

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_the_command_writes_an_audit_for_each_threat_and_one_page(prgf, files, tmp_path):
    flags = "audit", *files.flags, "--max_queries=775", "--number_images=3", "--noblack_box"
    done = prgf(*flags, "--threats=all", "--output_dir=all", "--min_robust_accuracy=0.9")
    summary = json.loads((tmp_path / "all" / "profile.json").read_text())
    page = (tmp_path / "all" / "report.html").read_text()
    assert done.status == 3 and "patch: robust accuracy 0 " in done.out
    assert list(summary["threats"]) == GROUPS["all"]
    assert summary["reliable"] and summary["finished"], summary["warnings"]
    assert page.count('<svg class="prgf-chart"') == page.count('<div class="strip">') == 11
    assert "0% against an attacker who may paint" in page or "against one who may paint" in page
    fooled = sum(each["curve"][-1]["robust_accuracy"] < 1 for each in summary["threats"].values())
    assert page.count('alt="Original: ') == fooled

    assert prgf(*flags, "--threat=pixels", "--output_dir=one").status == 0
    alone = json.loads((tmp_path / "one" / "audit.json").read_text())
    assert alone["curve"] == summary["threats"]["pixels"]["curve"]
    assert prgf("compare", "one", "all/pixels").status == 0
    assert "holds a profile" in prgf(*flags, "--output_dir=all").err
    assert "holds a single run" in prgf(*flags, "--threats=blur", "--output_dir=one").err
    assert "profiles alone" in prgf("compare", "one", "all").err

    other = f"--model={files.surrogate}", "--threats=blur,brightness", "--output_dir=other"
    assert prgf(*flags, *other).status == 0
    figures = json.loads(prgf("compare", "all", "other", "--json").out)
    alone = json.loads(json.dumps(compare("all/blur", "other/blur")))
    assert f"blur: {alone.pop('reasons_to_block')[0]}" in figures["reasons_to_block"]
    assert figures["threats"]["blur"] == alone
    assert "l1 is not compared" in figures["reasons_to_block"]
    assert figures["not_compared"]["l1"] == "only A has it"
    assert prgf("report", "all").status == 0
    assert (tmp_path / "all" / "report.html").read_text() == page


def test_the_model_is_checked_once():
    def evaluations(threats):
        counted = Counted()
        found = audit(load_model(counted), IMAGES, threats=threats)
        assert found.summary["total_queries"] <= counted.images
        return counted.images

    alone = evaluations("blur") + evaluations("contrast")
    assert evaluations("blur,contrast") <= alone - len(IMAGES)


def test_a_time_limit_is_shared_and_the_profile_resumes(tmp_path):
    counted = Counted()
    clock = Clock(170, now=lambda: counted.images / 10)
    asked = {"threats": "brightness,contrast,jpeg", "output_dir": tmp_path / "out"}
    images = write_images(tmp_path / "images", 30)
    cut = audit(load_model(counted), images, time_limit=clock, **asked)
    assert counted.images / 10 <= 170
    assert all(each.summary["images"] >= 10 for each in cut.audits.values())
    assert cut.summary["reliable"] and not cut.summary["finished"]
    resumed = audit(load_model(counted), images, **asked)
    whole = audit(load_model(counted), images, threat="jpeg")
    assert curve(resumed.audits["jpeg"]) == curve(whole)
    assert resumed.summary["finished"]


def test_under_a_time_limit_every_threat_gets_a_figure_and_cheap_ones_more_images(target):
    clock = Clock(600, now=lambda: target.evaluations / 25)
    threats = "pixels,patch,l1,l2,linf,blur"
    found = audit(target, random_images(200), threats=threats, black_box=False, time_limit=clock)
    images = {name: each.summary["images"] for name, each in found.audits.items()}
    assert min(images.values()) >= 4
    assert images["blur"] > 2 * images["l1"]
    assert clock.elapsed < 1.05 * 600
    assert all(each.summary["reliable"] for each in found.audits.values())


def test_the_threats_that_test_the_gradient_in_l2_share_that_test(target):
    def evaluations(threats):
        found = audit(target, IMAGES[:1], threats=threats, black_box=False, checks=False)
        return found.summary["total_queries"]

    test_and_attack = evaluations("l2")
    saved = test_and_attack + evaluations("pixels") - evaluations("l2,pixels")
    assert saved > test_and_attack / 2


def test_a_threat_without_an_attack_is_named_and_passes_no_gate():
    model = load_model(lambda batch: np.eye(5)[linear_logits(batch).argmax(axis=1)])
    found = audit(model, IMAGES, LABELS, threats=["pixels", "brightness"])
    assert isinstance(found, Profile) and list(found.audits) == ["brightness"]
    assert "Not measured: pixels" in repr(found)
    assert found.reasons_to_block(0) == ["pixels was not measured"]
    result = next(each for each in found.audits["brightness"].results if each.black_box)
    assert linear_logits(result.black_box.adversarial[None]).argmax() != result.label


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"threats": "l1,fog"}, "--threats=fog: expected one of"),
        ({"threats": []}, "--threats is empty"),
        ({"threats": "all", "threat": "l1"}, "give only one"),
        ({"threats": "all", "epsilons": [1]}, "a unit of its own"),
        ({"threats": "l1,blur", "mask": np.ones((8, 8))}, "blur changes the whole image"),
        ({"threats": "blur", "attacks": ["square"]}, "square supports none"),
    ],
)
def test_what_cannot_work_is_refused(target, asked, message):
    with pytest.raises(InputError, match=message):
        audit(target, IMAGES, **asked)
