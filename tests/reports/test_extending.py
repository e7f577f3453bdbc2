"""A larger number of images adds to a finished folder."""

import shutil

import numpy as np
import pytest

from prgf_tf import InputError, audit, evaluate
from tests.fitting.models import network, pictures
from tests.helpers import Counted, linear_logits, random_images, records
from tests.reports.test_folder import contents

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

IMAGES = random_images(40)
LABELS = linear_logits(IMAGES / 255).argmax(axis=1)
QUICK = {"method": "square", "max_queries": 60, "checks": False}


@pytest.mark.parametrize("goal", [{}, {"source_classes": [0, 1]}], ids=["all", "some classes"])
def test_it_ends_as_one_run_would_and_attacks_no_image_again(tmp_path, goal):
    def run(count, folder):
        return evaluate(
            Counted(), archive, output_dir=tmp_path / folder, number_images=count, **QUICK, **goal
        )

    np.savez(archive := tmp_path / "images.npz", images=IMAGES, labels=LABELS)
    run(3, "grown")
    saved = {path: path.stat().st_mtime_ns for path in (tmp_path / "grown").glob("*.npy")}
    grown = [run(count, "grown") for count in (5, 9, 9)][-1]
    assert records(grown) == records(run(9, "at once"))
    assert contents(tmp_path / "grown") == contents(tmp_path / "at once")
    assert grown.summary["settings"]["number_images"] == 9
    assert saved and all(path.stat().st_mtime_ns == time for path, time in saved.items())


def test_other_images_or_weights_do_not_slip_in_with_it(files, tmp_path):
    def run(model, images, count):
        evaluate(model, images, output_dir=tmp_path / "out", number_images=count, **QUICK)

    changed = shutil.copytree(files.images, tmp_path / "changed")
    shutil.copy(changed / "001.png", changed / "000.png")
    for count in (2, 4):
        run(Counted(), files.images, count)
        with pytest.raises(InputError, match="other images"):
            run(Counted(), changed, 6)
        with pytest.raises(InputError, match="other model weights"):
            run(Counted(lambda batch: 1.1 * linear_logits(batch)), files.images, 6)
    with pytest.raises(InputError, match="was 4 and is now 3, and a folder can only grow"):
        run(Counted(), files.images, 3)


def test_a_run_with_a_fitted_surrogate_grows(tmp_path):
    np.savez(archive := tmp_path / "images.npz", images=pictures(8))
    options = QUICK | {"method": "prgf_plus", "max_queries": 3, "surrogates": network()}
    few, more = (
        evaluate(network(5, 1), archive, output_dir=tmp_path / "out", number_images=n, **options)
        for n in (2, 4)
    )
    assert records(more)[:2] == records(few)
    assert more.summary["attacked"] == 4


@pytest.mark.parametrize(
    ("labels", "goal"), [(LABELS, {}), (None, {"target_class": 1})], ids=["labelled", "targeted"]
)
def test_an_audits_sample_grows(tmp_path, labels, goal):
    def run(count, folder, **more):
        options = {"epsilons": [0.1, 0.4], "attacks": ["square"], "max_queries": 20, **goal, **more}
        return audit(
            Counted(), IMAGES, labels, number_images=count, output_dir=tmp_path / folder, **options
        )

    few = run(6, "grown")
    saved = {path: path.stat().st_mtime_ns for path in (tmp_path / "grown").rglob("*.npy")}
    stopped = run(14, "grown", time_limit=1e-3).summary
    assert (stopped["images"], stopped["images_asked_for"], stopped["finished"]) == (6, 14, False)
    grown, at_once = run(14, "grown"), run(14, "at once")
    assert {each.image for each in few.results} < {each.image for each in grown.results}
    assert grown.results == at_once.results
    assert saved and all(path.stat().st_mtime_ns == time for path, time in saved.items())


def test_a_profile_grows(tmp_path):
    def run(count, folder):
        options = {"threats": ["linf", "l2"], "attacks": ["square"], "max_queries": 10}
        return audit(
            Counted(), IMAGES, LABELS, number_images=count, output_dir=tmp_path / folder, **options
        )

    run(3, "grown")
    grown, at_once = run(5, "grown"), run(5, "at once")
    assert grown.summary["finished"]
    for threat in ("linf", "l2"):
        assert len(grown.audits[threat].results) == 5
        assert grown.audits[threat].results == at_once.audits[threat].results
