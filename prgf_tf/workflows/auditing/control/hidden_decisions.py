"""Tests whether the gradient sees the model's whole decision, and not just a smooth branch of it.

A vote or a gate may decide the class while a smooth branch beside it supplies a plausible gradient.
The model's graph shows such a decision wherever it acts there. One that acts outside the graph
shows at the decision boundary, where the scores behind the gradient are then far from a tie.

This is part of the *control*, by which an audit tests that its attacks work on the model. A *line*
runs from one of the control's images to an image that meets the attacker's goal, so it crosses the
boundary. The *followed* scores are those that the strategy differentiates, which may be taken from
before the model's last operations.
"""

from dataclasses import replace

import numpy as np

from prgf_tf.classifiers.network import Obstacles
from prgf_tf.core.plan import GradientStrategy
from prgf_tf.workflows.auditing.control.gradient_tests import GradientTests

# The boundary is located to this share of a line. Over so little, a smooth margin hardly moves.
_BOUNDARY_PRECISION = 2.0**-13
# A margin counts as a tie up to this share of the larger of the margins at the line's two ends.
_TIE_SHARE = 0.1


def hidden_decision_failures(tests: GradientTests, strategy: GradientStrategy) -> list[str]:
    """Returns a list with one reason to fail the control if a decision is hidden, or an empty list.

    A strategy that takes the gradient of a twin, which is a smooth stand-in for the target, is not
    tested, since the twin's graph and boundary are not the target's.
    """
    if strategy.twin:
        return []
    operations = ", ".join(sorted(_obstacles_in_graph(tests, strategy).unseen))
    if operations:
        return [
            f"a decision within the model acts through {operations}, where no gradient can follow"
        ]
    jumps = count_unexplained_jumps(tests, strategy)
    if jumps:
        return [
            f"on {jumps} of {len(tests.lines.samples)} lines between images, the class changes "
            "while the scores behind the gradient are far from a tie, so something else decides"
        ]
    return []


def count_unexplained_jumps(tests: GradientTests, strategy: GradientStrategy) -> int:
    """Returns on how many lines the class changes although the followed scores do not say so.

    Where smooth scores decide, their margin is about zero on both sides of the boundary. The margin
    of a vote jumps there, so it need only have the right sign on each side. The count is 0 where
    rounding, randomness, a defence or a misleading top score would spoil the test.
    """
    traits = tests.plan.setup.traits
    lines = tests.lines
    obstacles = _obstacles_in_graph(tests, strategy)
    is_test_spoiled = traits.answers_at_random or traits.defence or strategy.ignores_top
    if obstacles.has_steps or is_test_spoiled or not lines.samples:
        return 0

    def margins_at(distances: np.ndarray) -> np.ndarray:
        """Returns the goal's margin at a point of each line. It is positive where that is met."""
        logits = tests.followed_logits(strategy, lines.points_at(distances))
        pairs = zip(logits, lines.samples, strict=True)
        return np.array([tests.plan.goal.margin(row, sample.label) for row, sample in pairs])

    at_start = margins_at(np.zeros_like(lines.lengths))
    at_end = margins_at(lines.lengths)
    tie = _TIE_SHARE * np.maximum(np.abs(at_start), np.abs(at_end))

    distances_before, distances_beyond = lines.locate_boundary(_BOUNDARY_PRECISION * lines.lengths)
    before = margins_at(distances_before)
    beyond = margins_at(distances_beyond)
    if strategy.has_decisions:
        is_unexplained = (before > tie) | (beyond < -tie)
    else:
        is_unexplained = np.maximum(np.abs(before), np.abs(beyond)) > tie
    return int(is_unexplained.sum())


def _obstacles_in_graph(tests: GradientTests, strategy: GradientStrategy) -> Obstacles:
    """Returns the operations that stand in the gradient's way.

    They are found by the rewritten backward pass, which bridges operations that have no gradient.
    So that pass is used here even if the strategy takes the model's own gradient.
    """
    strategy = replace(strategy, rewritten=True)
    if not tests.has_gradient(strategy):
        return Obstacles()
    return tests.obstacles(strategy)
