"""A folder resumes only with the search that began it."""

import json

import numpy as np
import pytest

from prgf_tf import evaluate
from prgf_tf.core.errors import InputError
from prgf_tf.data.sources import RUN_MARKER
from tests.helpers import linear_model, random_images

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SMALL, LARGE = (16, 16, 3), (66, 66, 3)


@pytest.mark.parametrize(
    ("options", "shape", "revision", "has_changed"),
    [
        ({"method": "gfcs", "target_class": 0, "loss": "ce"}, SMALL, 1, True),
        ({"method": "gfcs", "target_class": 0, "loss": "cw"}, SMALL, 1, False),
        ({"method": "gfcs", "loss": "ce"}, SMALL, 1, False),
        ({"method": "prgf_plus"}, LARGE, 5, True),
        ({"method": "prgf_plus", "without": ["softness"]}, LARGE, 2, True),
        ({"method": "prgf_plus"}, SMALL, 2, False),
        ({"method": "prgf_label", "without": ["softness"]}, LARGE, 1, True),
        ({"method": "prgf_label"}, LARGE, 4, False),
        ({"method": "prgf_ga"}, LARGE, 1, False),
    ],
)
def test_only_a_run_whose_search_has_changed_is_refused(
    options, shape, revision, has_changed, tmp_path
):
    np.save(images := tmp_path / "images.npy", random_images(1, shape=shape))
    model, folder = linear_model(shape=shape), tmp_path / "run"

    def run():
        fixed = {"surrogates": model, "max_queries": 12, "output_dir": folder, "checks": False}
        return [result.queries for result in evaluate(model, images, **fixed, **options).results]

    first = run()
    manifest = json.loads((folder / RUN_MARKER).read_text())
    manifest["identity"]["method_revision"] = revision
    del manifest["identity"]["goal"]  # as release 0.1.0 wrote it
    (folder / RUN_MARKER).write_text(json.dumps(manifest))
    if has_changed:
        with pytest.raises(InputError, match=f"an earlier {options['method']}"):
            run()
    else:
        assert run() == first
