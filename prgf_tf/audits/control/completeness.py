"""Whether the gradient sees the whole decision, and not only a smooth branch beside it."""

from dataclasses import replace

import numpy as np

from prgf_tf.attacks.white_box.settings import GradientStrategy
from prgf_tf.audits.control.trials import Trials
from prgf_tf.classifiers.network import Obstacles
from prgf_tf.core.objective import Goal

_PRECISION = 2.0**-13  # of a line; over so little of it, a smooth margin hardly moves
_JUMP = 0.1  # of the margin at the line's ends


def blind_spots(trials: Trials, way: GradientStrategy) -> list[str]:
    """The graph shows a decision wherever it acts. The boundaries show one that no graph holds."""
    if way.twin:
        return []
    if unseen := ", ".join(sorted(_obstacles(trials, way).unseen)):
        return [f"a decision within the model acts through {unseen}, where no gradient can follow"]
    if jumps := unexplained_jumps(trials, way):
        return [
            f"on {jumps} of {len(trials.lines.samples)} lines between images, the class changes "
            "while the scores behind the gradient are far from a tie, so something else decides"
        ]
    return []


def unexplained_jumps(trials: Trials, way: GradientStrategy) -> int:
    """Where smooth scores decide, their margin is zero at the boundary. A vote's changes sign."""
    job, lines, known = trials.plan.job, trials.lines, _obstacles(trials, way)
    is_blurred = job.plan.traits.answers_at_random or job.plan.traits.defence or way.ignores_top
    if known.has_steps or is_blurred or not lines.samples:
        return 0
    reject_class = trials.plan.options.reject_class
    goals = [Goal(each.label or 0, None, "cw", None, reject_class) for each in lines.samples]

    def margins(distances: np.ndarray) -> np.ndarray:
        pairs = zip(goals, trials.followed_logits(way, lines.at(distances)), strict=True)
        return np.array([goal.margin(goal.without_rejection(row)) for goal, row in pairs])

    tie = _JUMP * np.abs([margins(0 * lines.lengths), margins(lines.lengths)]).max(axis=0)
    before, beyond = map(margins, lines.boundary(_PRECISION * lines.lengths))
    if way.has_decisions:
        return int(((before > tie) | (beyond < -tie)).sum())
    return int((np.maximum(np.abs(before), np.abs(beyond)) > tie).sum())


def _obstacles(trials: Trials, way: GradientStrategy) -> Obstacles:
    """The rewritten graph shows them, whichever gradient is taken."""
    way = replace(way, rewritten=True)
    if not trials.is_possible(way):
        return Obstacles()
    trials.gradients(way)  # PyTorch's show only once it has run
    return trials.graph(way).obstacles
