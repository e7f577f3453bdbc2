import json

import numpy as np
import pytest

from prgf_tf import audit, evaluate
from tests.audits.linear import EPSILON, IMAGES

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def audited(target, images, folder):
    audit(target, images, epsilons=[EPSILON], black_box=False, output_dir=folder)


def attacked(target, images, folder):
    np.save(path := folder.with_suffix(".npy"), images)
    evaluate(target, path, method="square", max_queries=1, output_dir=folder)


@pytest.mark.parametrize("run", [audited, attacked])
def test_images_are_paired_by_content_and_not_by_name(prgf, target, tmp_path, run):
    for name, images in {
        "a": IMAGES[:6],
        "others": IMAGES[6:],
        "shifted": IMAGES[2:8] / 255,
    }.items():
        run(target, images, tmp_path / name)
    refused = prgf("compare", "a", "others")
    assert (refused.status, "same name are other images" in refused.err) == (2, True)
    outcome = prgf("compare", "a", "shifted", "--json")
    found = json.loads(outcome.out)
    assert (found["images_compared"], found["images_left_out"]) == (4, 4)
    assert "are of other images" in outcome.err
    assert run is attacked or found["smallest_epsilon"]["ratio"] == pytest.approx(1, abs=0.01)
