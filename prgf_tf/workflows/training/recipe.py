"""The learning rate and the augmentation, chosen by what the given model tolerates."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from prgf_tf.workflows.training.split import Batch
from prgf_tf.workflows.training.trainer import Trainer, augmented

_RATES = 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5
TRIAL_STEPS = 8
# Shares of the right answers that may be lost. Many images bring back more of what a rate destroys.
_LOST_TO_A_SHIFT, _LOST_TO_A_FLIP = 0.25, 0.05
_LOST_TO_A_RATE = {1000: 0.1, 8000: 0.35}


class Recipe(NamedTuple):
    learning_rate: float
    shifts: bool
    flips: bool


def choose_recipe(
    trainer: Trainer, batches: Sequence[Batch], images: int, must_hurry: Callable[[], bool]
) -> Recipe:
    """The highest rate at which a few clean steps do little harm, and the changes that keep the
    labels. The first `TRIAL_STEPS` batches are trained on, and the others judge."""
    trained, judging = batches[:TRIAL_STEPS], batches[TRIAL_STEPS:]

    def right(shifts: float = 0, flips: float = 0) -> int:
        changed = ((augmented(b.images, shifts, flips, [0, 0]), b.truths) for b in judging)
        return sum(int(np.sum(trainer.answers(*batch)[1])) for batch in changed)

    at_first, state = right(), trainer.state()
    allowed = np.interp(images, [*_LOST_TO_A_RATE], [*_LOST_TO_A_RATE.values()])

    def is_harmless(rate: float) -> bool:
        trainer.optimizer.learning_rate = rate
        for batch in itertools.takewhile(lambda _: not must_hurry(), trained):
            trainer.clean_step(*batch)
        is_shown = not must_hurry() and right() >= (1 - allowed) * at_first
        trainer.restore(state)
        return bool(is_shown)

    shifts = right(shifts=1) >= (1 - _LOST_TO_A_SHIFT) * at_first
    flips = right(flips=1) >= (1 - _LOST_TO_A_FLIP) * at_first
    return Recipe(next(filter(is_harmless, _RATES[:-1]), _RATES[-1]), shifts, flips)
