"""An audit with an attack, a threat and a goal from outside the package."""

import json

import numpy as np
import pytest

from prgf_tf import Goal, InputError, Query, RunError, attack, audit
from tests.audits.linear import IMAGES, LABELS, curve
from tests.helpers import linear_logits, linear_weights
from tests.own_code import BehindTheNextClass, RedOnly, one_by_one

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROWS, NEXT = np.arange(len(IMAGES)), (LABELS + 1) % 5
LOGITS, NORMALS = (
    linear_logits(IMAGES / 255),
    linear_weights()[:, NEXT] - linear_weights()[:, LABELS],
)
GAPS = LOGITS[ROWS, LABELS] - LOGITS[ROWS, NEXT]
RED_RADII = GAPS / np.abs(NORMALS[::3]).sum(axis=0)


def test_all_three_give_the_closed_form(target):
    ladder = (1.002 * np.sort(RED_RADII)[[2, 7]]).tolist()
    found = audit(
        target,
        IMAGES,
        threat=RedOnly(),
        goal=BehindTheNextClass(),
        attacks=[one_by_one],
        epsilons=ladder,
        max_queries=384,
    )
    assert curve(found, "white_box") == curve(found, "black_box") == [9 / 12, 4 / 12]
    assert found.summary["reliable"], found.summary["warnings"]
    assert found.summary["control"]["planted"] > 0
    np.testing.assert_allclose([each.distance for each in found.results], RED_RADII, rtol=0.01)
    for result, image in zip(found.results, IMAGES, strict=True):
        for example in filter(None, (result.white_box, result.black_box, *result.eight_bit)):
            np.testing.assert_array_equal(
                example.adversarial[..., 1:], image[..., 1:] / np.float32(255)
            )


@pytest.mark.parametrize("method", ["prgf_ga", "gfcs", "prgf_plus", "square", "prgf_label"])
def test_our_attacks_serve_a_goal_of_the_users(target, surrogate, method):
    epsilon = 3 * (GAPS / np.abs(NORMALS).sum(axis=0)).max()
    run = attack(
        target,
        IMAGES,
        surrogates=surrogate,
        method=method,
        goal=BehindTheNextClass,
        norm="linf",
        epsilon=epsilon,
    )
    logits = linear_logits([result.adversarial for result in run.results])
    assert run.summary["success_rate"] == 1
    assert (logits[ROWS, NEXT] > logits[ROWS, LABELS]).all()


def test_the_flags_and_the_folder(prgf, files, tmp_path):
    own = (
        "--threat=python:tests.own_code:RedOnly",
        "--goal=python:tests.own_code:BehindTheNextClass",
    )
    flags = *files.flags, "--noblack_box", "--output_dir=out"
    assert "--epsilons is needed" in prgf("audit", *flags, *own).err
    assert prgf("audit", *flags, *own, "--epsilons=0.1").status == 0
    settings = json.loads((tmp_path / "out" / "audit.json").read_text())["settings"]
    assert (settings["norm"], settings["goal"]) == ("RedOnly", "BehindTheNextClass")
    assert prgf("report", "out").status == prgf("compare", "out", "out").status == 0
    assert "the goal BehindTheNextClass is met" in (tmp_path / "out" / "report.html").read_text()
    assert "goal was BehindTheNextClass" in prgf("audit", *flags, own[0], "--epsilons=0.1").err


def test_an_attack_for_the_two_norms_refuses_another_threat(target):
    with pytest.raises(InputError, match="square is defined for l2 and linf only"):
        attack(target, IMAGES, method="square", threat=RedOnly(), epsilon=0.1)


def test_an_error_in_a_goal_shows_its_line(target):
    class Broken(Goal):
        def margin(self, logits, label):
            return logits[..., 99]

    with pytest.raises(RunError, match=r"logits\[\.\.\., 99\].*IndexError"):
        attack(target, IMAGES, method="square", goal=Broken())


def test_an_error_in_a_later_attack_is_no_find_for_the_control():
    def fails_on_black(images):
        is_black = images.max(axis=(1, 2, 3))[:, None] == 0
        return np.where(is_black, np.nan, linear_logits(images))

    def gives_up(problem):
        yield Query(problem.image[None])

    def asks_about_black(problem):
        yield Query(np.zeros_like(problem.image)[None])

    attacks = [gives_up, asks_about_black]
    found = audit(fails_on_black, IMAGES, attacks=attacks, black_box=False, epsilons=[0.02])
    control = found.summary["control"]
    assert control["planted"] > 0 and control["found"] == 0 and not control["passed"]
