import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from prgf_tf.core.ball import Ball
from prgf_tf.core.goal import Untargeted, built_in_goal
from prgf_tf.core.objective import Objective
from prgf_tf.core.threat import NoEightBitImage
from prgf_tf.core.threats import THREATS

ORDER = {"l2": 2, "linf": np.inf}


@given(st.integers(0, 999), st.sampled_from(list(ORDER)), st.floats(1 / 255, 1))
def test_projection_and_rounding_stay_in_the_ball(seed, norm, epsilon):
    rng = np.random.default_rng(seed)
    ball = Ball(rng.integers(256, size=(10, 10, 3)).astype("f") / 255, THREATS[norm], epsilon)
    outside = (ball.center + rng.choice([-1, 1], 300) * rng.random(300) ** (seed % 3)).astype("f")
    projected = ball.project(outside[None]).numpy()[0]
    np.testing.assert_allclose(ball.project_on_host(outside), projected, atol=1e-6)
    rounded = ball.round(projected)
    np.testing.assert_allclose(rounded * 255, np.rint(rounded * 255), atol=1e-4)
    assert np.abs(rounded - projected).max() <= 1.001 / 255
    for point in (projected, rounded):
        assert np.linalg.norm(point - ball.center, ORDER[norm]) <= epsilon + 1e-6
        assert 0 <= point.min() <= point.max() <= 1


def test_rounding_keeps_the_budget_where_all_pixels_would_round_outward():
    ball = Ball(np.full((10, 10, 1), 128 / 255, "f"), THREATS["l2"], 6 / 255)
    rounded = ball.round(ball.center + 0.6 / 255)
    assert np.count_nonzero(rounded - ball.center) in (35, 36)


def test_a_ball_between_grey_levels_may_hold_no_image():
    ball = Ball(np.full((10, 10, 1), 100.5 / 255, "f"), THREATS["l2"], 2 / 255)
    with pytest.raises(NoEightBitImage):
        ball.round(ball.center)


@pytest.mark.parametrize(
    ("target_class", "loss", "expected"),
    [
        (None, "ce", -np.log(0.7)),
        (None, "cw", np.log(2 / 7)),
        (2, "ce", np.log(0.1)),
        (2, "cw", np.log(1 / 7)),
    ],
)
def test_losses(target_class, loss, expected):
    assert Objective(built_in_goal(target_class, None, False), 0, loss).loss(
        np.log([0.7, 0.2, 0.1]) + 5
    ) == pytest.approx(expected)


def test_cross_entropy_responds_where_the_probability_rounds_to_one():
    assert Objective(Untargeted(), 0, "ce").loss(np.array([60.0, 0.0])) == pytest.approx(
        np.exp(-60), abs=0
    )


def test_a_rounded_image_counts_also_where_the_clean_one_is_nearly_on_a_grey_level():
    ball = Ball(np.full((2, 2, 1), 100.00009 / 255, "f"), THREATS["linf"], 2 / 255)
    assert ball.allows(ball.round(ball.center - 1))
