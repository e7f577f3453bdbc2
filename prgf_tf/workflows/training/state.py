"""Keeps what a training has done so far, and decides which of its validated weights are best."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from prgf_tf.workflows.training.recipe import TrainingRecipe
from prgf_tf.workflows.training.trainer import WeightArrays
from prgf_tf.workflows.training.validation import ValidationBaseline, ValidationScore

# Later weights are mostly the better ones, so earlier ones must be ahead by more than chance. This
# is the bonus of the last weights over the first, in standard errors of an accuracy near one half.
_BONUS_FOR_LATER_WEIGHTS = 3.0


@dataclass
class TrainingState:
    """Holds all that a training needs to resume, besides the trainer's weights and optimizer.

    Attributes:
        recipe: The learning rate and the augmentation.
        class_weights: The weight in the loss of each group of `class_balance`.
        progress: How far the schedule has come, from 0 to 1.
        steps: How many steps have been taken.
        attack_strength: A factor from 0 to 1 that falls while the training costs too much clean
            accuracy. A lower one leaves more images clean and makes ε smaller.
        baseline: What the first validation found for the given weights.
        scores: Every validation so far. The first is of the given weights.
        best_weights: The weights of the last validation that became `best`.
        costly_weights: The most robust weights that did harm, and beat the best of their time.
        costly_index: The place of their validation in `scores`.
    """

    recipe: TrainingRecipe
    class_weights: list[float]
    progress: float = 0.0
    steps: int = 0
    attack_strength: float = 1.0
    baseline: ValidationBaseline | None = None
    scores: list[ValidationScore] = field(default_factory=list)
    best_weights: WeightArrays = field(default_factory=list)
    costly_weights: WeightArrays = field(default_factory=list)
    costly_index: int | None = None

    @property
    def best(self) -> ValidationScore:
        """Returns the most robust validation that improves on the given weights and does no harm.

        If there is none, it returns the validation of the given weights.
        """
        given = self.scores[0]
        acceptable = []
        for score in self._improvements():
            # The merit also counts robustness at ε/2, but a gain there alone is not worth any
            # clean accuracy.
            gains_at_full_epsilon = sum(score.robust_accuracy) > sum(given.robust_accuracy)
            keeps_clean_accuracy = score.clean_accuracy >= given.clean_accuracy
            if not score.harm and (gains_at_full_epsilon or keeps_clean_accuracy):
                acceptable.append(score)
        return max(acceptable, key=_rank, default=given)

    @property
    def too_costly(self) -> ValidationScore | None:
        """Returns the validation of `costly_weights`, as long as it has more merit than `best`."""
        if self.costly_index is None:
            return None
        costly = self.scores[self.costly_index]
        return costly if costly.merit > self.best.merit else None

    def add(self, score: ValidationScore, get_weights: Callable[[], WeightArrays]) -> None:
        """Adds a validation, and keeps its weights if they are the best, or the best harmful ones.

        Blends do not count as harmful weights, since they are made from those.
        """
        self.scores.append(score)
        best = self.best
        harmful = [each for each in self._improvements() if each.harm and not each.is_blend]
        more_robust = [each for each in harmful if each.merit > best.merit]
        if score is best:
            self.best_weights = get_weights()
        elif score is max(more_robust, key=_rank, default=None):
            self.costly_weights = get_weights()
            self.costly_index = len(self.scores) - 1

    def _improvements(self) -> list[ValidationScore]:
        """Returns the validations that have more merit than the first, and have not collapsed."""
        given, *later = self.scores
        return [score for score in later if score.merit > given.merit and not score.has_collapsed]


def _rank(score: ValidationScore) -> tuple[float, float]:
    """Orders validations by merit, with a bonus for later ones. Clean accuracy breaks ties."""
    # The standard error of an accuracy near one half is 0.5/√n.
    bonus = _BONUS_FOR_LATER_WEIGHTS * score.progress * 0.5 / math.sqrt(score.images)
    return score.merit + bonus, score.clean_accuracy
