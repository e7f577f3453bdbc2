"""What a training has done so far, and which of its weights are best."""

import math
from dataclasses import dataclass, field

from prgf_tf.workflows.training.recipe import TrainingRecipe
from prgf_tf.workflows.training.trainer import Weights
from prgf_tf.workflows.training.validation import Baseline, ValidationScore

# Later weights are mostly the better ones, so earlier ones must lead by more than chance. This is
# the advantage of the last over the first, in standard errors of an accuracy near one half.
_FAVOUR_FOR_LATER = 3.0


@dataclass
class Course:
    """With the trainer's own state, this is all that a training needs to resume."""

    recipe: TrainingRecipe
    class_weights: list[float]  # for each group of `class_balance`
    progress: float = 0.0
    steps: int = 0
    pressure: float = 1.0  # it falls where the price is exceeded, which softens the attacks
    baseline: Baseline | None = None
    scores: list[ValidationScore] = field(default_factory=list)  # the first is of the given weights
    best_weights: Weights = field(default_factory=list)
    costly_weights: Weights = field(default_factory=list)

    @property
    def best(self) -> ValidationScore:
        """The most robust of the validations that gain and do no harm, or else the first.

        A gain at ε/2 alone is not worth any clean accuracy.
        """
        given = self.scores[0]
        worthwhile = (
            each
            for each in self._gains()
            if sum(each.robust_accuracy) > sum(given.robust_accuracy)
            or each.clean_accuracy >= given.clean_accuracy
        )
        return max((each for each in worthwhile if not each.harm), key=_rank, default=given)

    @property
    def costly(self) -> ValidationScore | None:
        """The most robust of the validations that do harm, if it is more robust than `best`."""
        least = self.best.merit
        harmful = (e for e in self._gains() if e.harm and not e.is_blend)
        return max((e for e in harmful if e.merit > least), key=_rank, default=None)

    def _gains(self) -> list[ValidationScore]:
        least = self.scores[0].merit
        return [e for e in self.scores[1:] if e.merit > least and not e.has_collapsed]


def _rank(score: ValidationScore) -> tuple[float, float]:
    favour = _FAVOUR_FOR_LATER * score.progress * 0.5 / math.sqrt(score.images)
    return score.merit + favour, score.clean_accuracy
