"""A folder resumes only with the search that began it."""

import json

import numpy as np
import pytest

from prgf_tf import InputError, audit, evaluate
from tests.helpers import random_images

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize(
    ("run", "options", "method"),
    [
        (evaluate, {"method": "prgf_plus"}, "prgf_plus"),
        (audit, {"threat": "blur", "epsilons": [1]}, "grid"),
    ],
)
def test_a_run_whose_search_has_changed_is_refused(run, options, method, target, tmp_path):
    np.save(images := tmp_path / "images.npy", random_images(1))

    def start():
        return run(target, images, max_queries=12, output_dir=tmp_path / "run", **options).results

    assert start() == start()
    record = json.loads((marker := tmp_path / "run" / "run.json").read_text())
    for stage in record["stages"].values():
        stage["method_revision"] = 0
    marker.write_text(json.dumps(record))
    with pytest.raises(InputError, match=f"an earlier {method}.*--overwrite"):
        start()
