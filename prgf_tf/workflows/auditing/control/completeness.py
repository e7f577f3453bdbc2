"""Whether the gradient sees the whole decision, and not only a smooth branch beside it."""

from dataclasses import replace

import numpy as np

from prgf_tf.classifiers.network import Obstacles
from prgf_tf.core.plan import GradientStrategy
from prgf_tf.workflows.auditing.control.gradient_tests import GradientTests

_PRECISION = 2.0**-13  # of a line; over so little of it, a smooth margin hardly moves
_JUMP = 0.1  # of the margin at the line's ends


def blind_spots(tests: GradientTests, strategy: GradientStrategy) -> list[str]:
    """The graph shows a decision wherever it acts. The boundaries show one that no graph holds."""
    if strategy.twin:
        return []
    if unseen := ", ".join(sorted(_obstacles(tests, strategy).unseen)):
        return [f"a decision within the model acts through {unseen}, where no gradient can follow"]
    if jumps := unexplained_jumps(tests, strategy):
        return [
            f"on {jumps} of {len(tests.lines.samples)} lines between images, the class changes "
            "while the scores behind the gradient are far from a tie, so something else decides"
        ]
    return []


def unexplained_jumps(tests: GradientTests, strategy: GradientStrategy) -> int:
    """Where smooth scores decide, their margin is zero at the boundary. A vote's changes sign."""
    setup, lines, known = tests.plan.setup, tests.lines, _obstacles(tests, strategy)
    is_blurred = setup.traits.answers_at_random or setup.traits.defence or strategy.ignores_top
    if known.has_steps or is_blurred or not lines.samples:
        return 0

    def margins(distances: np.ndarray) -> np.ndarray:
        pairs = zip(
            lines.samples, tests.followed_logits(strategy, lines.at(distances)), strict=True
        )
        return np.array([tests.plan.goal.margin(row, sample.label) for sample, row in pairs])

    tie = _JUMP * np.abs([margins(0 * lines.lengths), margins(lines.lengths)]).max(axis=0)
    before, beyond = map(margins, lines.boundary(_PRECISION * lines.lengths))
    if strategy.has_decisions:
        return int(((before > tie) | (beyond < -tie)).sum())
    return int((np.maximum(np.abs(before), np.abs(beyond)) > tie).sum())


def _obstacles(tests: GradientTests, strategy: GradientStrategy) -> Obstacles:
    """The rewritten graph shows them, whichever gradient is taken."""
    strategy = replace(strategy, rewritten=True)
    if not tests.is_possible(strategy):
        return Obstacles()
    tests.gradients(strategy)  # PyTorch's show only once it has run
    return tests.graph(strategy).obstacles
