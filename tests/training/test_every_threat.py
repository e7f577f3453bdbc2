"""Hardening against everyday changes, pixels and a user's own threats."""

import json

import keras
import numpy as np
import pytest

from prgf_tf import InputError, Transformation, audit, harden, perturb
from tests.helpers import linear_model, random_images
from tests.training.two_features import LowerRows, fragile, made_up

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA, OTHERS = made_up(300), made_up(60, seed=1)


def lower_half_shifted(image, shift, rng):
    image[1:] += shift
    return image


GLARE = Transformation("glare", lower_half_shifted, lambda e: [-e, e], [0.1, 0.2])


def figure(model, threat, epsilon):
    found = audit(model, *OTHERS, threat=threat, epsilons=[epsilon], black_box=False, checks=False)
    return found.summary["curve"][0]["robust_accuracy"]


@pytest.mark.parametrize(
    "sizes",
    [{"brightness": 0.15}, {"noise": 0.4, GLARE: 0.2}, {"pixels": 2}, {LowerRows(): 0.2}],
    ids=lambda sizes: ",".join(str(getattr(each, "name", each)) for each in sizes),
)
def test_an_audit_finds_the_result_more_robust(sizes):
    hardened = harden(fragile(), *DATA, epsilon=sizes)
    for threat, epsilon in sizes.items():
        assert figure(hardened, threat, epsilon) > max(
            0.9, figure(fragile(), threat, epsilon) + 0.1
        )


def test_the_command_takes_all_of_imagenet_c_beside_a_threat_from_a_module(prgf, tmp_path):
    (tmp_path / "dimming.py").write_text(
        "import prgf_tf\ndim = prgf_tf.Transformation('dim', lambda x, e, rng: x * (1 - e))\n"
    )
    np.save("images.npy", random_images(24, shape=(32, 32, 3)))
    linear_model(shape=(32, 32, 3)).save("given.keras")
    flags = "--model=given.keras", "--input_dir=images.npy", "--output_dir=out", "--audit_images=2"
    threats = "--threat=imagenet_c,python:dimming:dim", "--epsilon=2,0.5", "--epochs=2"
    assert prgf("harden", *flags, *threats).status == 0
    profile = json.loads((tmp_path / "out" / "after" / "profile.json").read_text())
    ladders = [[rung["epsilon"] for rung in each["curve"]] for each in profile["threats"].values()]
    assert ladders == [[1, 2]] * 15 + [[0.5]]


def test_perturb_takes_the_worse_of_a_grids_changes():
    images, labels = OTHERS[0] / np.float32(255), OTHERS[1]
    threat = Transformation("glare", lower_half_shifted, lambda e: [-e, e], [0.2])
    found = perturb(fragile(), images, labels, epsilon=0.2, threat=threat, seed=0).numpy()
    shifts = (found - images)[:, 1:].mean(axis=(1, 2, 3))
    np.testing.assert_allclose(abs(shifts), 0.2, atol=1e-5)
    assert np.mean(np.sign(shifts) == 1 - 2 * labels) > 0.85  # the draws mostly hold the worse


def test_a_faulty_transformation_is_refused_before_the_training():
    threat = Transformation("faulty", lambda x, e, rng: 255 * x)
    with pytest.raises(InputError, match="0 to 255"):
        harden(fragile(), *DATA, threat=threat, epsilon=1, callbacks=[keras.callbacks.Callback()])
