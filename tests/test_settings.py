import pickle

import pytest

from prgf_tf import InputError, Settings
from prgf_tf.attacks.catalogue import METHODS
from prgf_tf.core.threats import THREATS
from prgf_tf.engine.settings import resolve_plan


@pytest.mark.parametrize(
    ("side", "norm", "expected"),
    [
        (299, "l2", ("ce", 16.3769, 2, 0.051788)),
        (299, "linfty", ("ce", 0.05, 0.005, 0.051788)),
        (32, "l2", ("cw", 1, 0.25, 0.055426)),
        (32, "linf", ("cw", 8 / 255, 2 / 255, 0.055426)),
    ],
)
def test_presets_are_the_papers(side, norm, expected):
    plan = resolve_plan(Settings(norm=norm), (side, side, 3))
    assert plan.loss == expected[0]
    assert (plan.epsilon, plan.step_size, plan.sigma) == pytest.approx(expected[1:], 1e-4)


@pytest.mark.parametrize("shape", [(32, 32, 3), (50, 50, 3), (40, 200, 1)])
def test_the_data_prior_refuses_small_images(shape):
    with pytest.raises(InputError, match="too small"):
        resolve_plan(Settings(dataprior=True), shape)


@pytest.mark.parametrize("method", METHODS)
def test_settings_pickle(method):
    settings = Settings(
        method=method, norm=next(n for n, t in THREATS.items() if METHODS[method].supports(t))
    )
    assert pickle.loads(pickle.dumps(settings)) == settings


@pytest.mark.parametrize("blank", ["", " ", "\t", "-\n"])
def test_a_blank_class_is_refused_by_its_flag(blank):
    with pytest.raises(InputError, match="target_class"):
        Settings(target_class=blank)
