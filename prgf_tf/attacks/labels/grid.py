"""Tries every point of a threat's grid, until one fools the target. Decisions are enough."""

from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Transform
from prgf_tf.core.transformation import Transformation

_FEWEST, _MOST = 2, 16  # points at a time; most images fall to the first few


def grid(problem: Problem) -> Asking[None]:
    threat, budget = problem.plan.threat, problem.plan.settings.max_queries
    assert isinstance(threat, Transformation)
    points, done = threat.grid(problem.epsilon, problem.rng), 0
    while done < len(points):
        # All draws of a random threat count, so they are sent together.
        count = len(points) if threat.is_random else min(max(done // 2, _FEWEST), _MOST)
        # Once the budget is spent, one more point is asked for, so the engine sees the grid cut.
        count = max(1, min(count, budget - done))
        yield Transform(points[done : done + count])
        done += count
