import numpy as np
import pytest

from prgf_tf import attack
from prgf_tf.attacks.plus.belief import MEMORY, Belief
from prgf_tf.attacks.plus.sphere import unit
from prgf_tf.attacks.registry import METHODS
from prgf_tf.engine.diagnostics import cosine
from tests.helpers import SHAPE, linear_model, random_images


@pytest.mark.parametrize("queries", [12, 3 * MEMORY])
def test_the_belief_recovers_a_gradient_in_the_surrogates_span(queries):
    rng = np.random.default_rng(0)
    span = np.array([unit(row) for row in rng.standard_normal((6, 192), "f")])
    gradient = rng.normal(size=6) @ span
    belief = Belief(SHAPE, np.zeros(2), rng)
    belief.add_gradients(span)
    for index in range(queries):
        offset = 0.05 * unit(rng.standard_normal(6, "f") @ span)
        belief.add_query(offset, np.array([0, gradient @ offset]), move_here=index == 3)
    mean, error = belief.infer(np.array([-1, 1]), span[0], trust=1, breadth=0, condition=True)
    assert cosine(mean, gradient) > 0.99
    assert np.linalg.norm(error) < 0.05 * np.linalg.norm(mean)


@pytest.mark.parametrize("part", METHODS["prgf_plus"].parts)
def test_each_part_can_be_switched_off(part, target):
    poor = linear_model(seed=7)

    def traces(*without):
        options = {"method": "prgf_plus", "epsilon": 0.3, "max_queries": 30, "trace": True}
        run = attack(target, random_images(4), surrogates=poor, without=without, **options)
        return [result.trace for result in run.results]

    assert traces(part) != traces()
