"""Against real KServe. `make kserve` installs it in an environment of its own, and runs these."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

from prgf_tf import InputError, attack, audit, load_model
from tests.helpers import linear_logits, linear_weights, random_images, read_results, records

pytestmark = [
    pytest.mark.skipif("PRGF_KSERVE_PYTHON" not in os.environ, reason="run by `make kserve`"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]
IMAGES = random_images(4)


@pytest.fixture(scope="module")
def kserve(tmp_path_factory):
    np.save(weights := tmp_path_factory.mktemp("kserve") / "weights.npy", linear_weights())
    command = os.environ["PRGF_KSERVE_PYTHON"], Path(__file__).with_name("kserve_app.py"), weights
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            _, http, grpc = next(
                line for line in process.stdout if line.startswith("ports ")
            ).split()
            over_http = {name: f"http://127.0.0.1:{http}/{name}/models" for name in ("v1", "v2")}
            yield over_http | {"grpc": f"grpc://127.0.0.1:{grpc}"}
        finally:
            process.kill()


def local(images):
    return linear_logits(images).astype("f")


@pytest.mark.parametrize(
    ("protocol", "name"), [("v1", "plain"), ("v2", "plain"), ("v2", "described"), ("grpc", "plain")]
)
@pytest.mark.parametrize("method", ["prgf_ga", "prgf_plus", "square"])
def test_results_equal_the_local_run(kserve, surrogate, protocol, name, method):
    served = load_model(f"{kserve[protocol]}/{name}", image_size=None if name == "described" else 8)
    options = {"surrogates": surrogate, "method": method, "epsilon": 0.4, "max_queries": 200}
    theirs, ours = (attack(model, IMAGES, trace=True, **options) for model in (served, local))
    assert records(theirs) == records(ours)
    assert theirs.summary["reliable"] and theirs.summary["successes"]


@pytest.mark.parametrize("protocol", ["v1", "v2", "grpc"])
def test_the_best_two_by_name(kserve, protocol):
    served = load_model(f"{kserve[protocol]}/best", image_size=8, class_names=list("abcde"))
    assert records(attack(served, IMAGES, method="rgf")) == records(
        attack(local, IMAGES, method="rgf")
    )


@pytest.mark.parametrize("protocol", ["v1", "v2", "grpc"])
def test_an_audit_by_names_alone_equals_the_local_one(kserve, protocol):
    served = load_model(f"{kserve[protocol]}/name", image_size=8, class_names=list("abcde"))
    options = {"epsilons": [0.02, 0.1], "max_queries": 200, "white_box": False}
    theirs, ours = (
        audit(served, IMAGES, **options),
        audit(local, IMAGES, labels_only=True, **options),
    )
    assert theirs.results == ours.results
    assert theirs.summary["reliable"]
    assert theirs.summary["curve"][-1]["robust_accuracy"] < 0.5


@pytest.mark.parametrize("protocol", ["v1", "v2", "grpc"])
def test_the_command_and_its_errors(kserve, protocol, prgf, files, tmp_path):
    command = "attack", *files.flags, f"--model={kserve[protocol]}/plain"
    refused = prgf(*command)
    assert (refused.status, "--image_size" in refused.err) == (2, True)
    assert prgf(*command, "--image_size=8", "--output_dir=out").status == 0
    assert {result["status"] for result in read_results(tmp_path / "out")} == {"success"}
    with pytest.raises(InputError, match="absent does not exist"):
        load_model(f"{kserve[protocol]}/absent", image_size=8)
