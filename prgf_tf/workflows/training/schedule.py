"""The course of a training: ε rises, the learning rate falls, and the best weights are kept.

All go by its progress from 0 to 1, which runs faster than the steps where time is short.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import keras
import numpy as np

from prgf_tf.core.clock import Clock
from prgf_tf.core.goal import predict
from prgf_tf.workflows.training.recipe import Recipe
from prgf_tf.workflows.training.split import Batch, Split
from prgf_tf.workflows.training.trainer import Trainer
from prgf_tf.workflows.training.validation import Score, has_collapsed

_RAMP, _WARM_UP = 0.3, 0.02  # of the progress
_VALIDATIONS = 10
_SHARE_FOR_A_VALIDATION = 0.02  # of a time limit
_SAVING_PAUSE, _SHARE_FOR_SAVING = 2.0, 0.02  # seconds, and of the time


@dataclass
class Course:
    """With the trainer's own state, this is all that a training needs to resume."""

    recipe: Recipe
    progress: float = 0.0
    steps: int = 0
    scores: list[Score] = field(default_factory=list)  # the first is of the given weights
    best_weights: list[np.ndarray] = field(default_factory=list)

    @property
    def best(self) -> Score:
        return max(reversed(self.scores), key=lambda score: score.merit)


class Schedule(keras.callbacks.Callback):
    def __init__(
        self,
        trainer: Trainer,
        course: Course,
        split: Split,
        batch_size: int,
        total_steps: int,
        clock: Clock,
        save: Callable[[], None],
    ) -> None:
        super().__init__()
        self._trainer, self._course, self._split = trainer, course, split
        self._batch_size, self._total_steps = batch_size, total_steps
        self._clock, self._save = clock, save
        self._validation_seconds = self._next_saving = self._stepped_at = 0.0

    def on_train_begin(self, logs: Any = None) -> None:
        self._trainer.shifts.assign(float(self._course.recipe.shifts))
        self._trainer.flips.assign(self._course.recipe.flips / 2)
        if not self._course.scores:
            self._validate()

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        progress = self._course.progress + 1 / self._total_steps
        self._trainer.strength.assign(min(1, progress / _RAMP))
        share = min(1, progress / _WARM_UP) * math.cos(math.pi / 2 * self._course.progress) ** 2
        self._trainer.optimizer.learning_rate = share * self._course.recipe.learning_rate

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        course, now = self._course, self._clock.now()
        took, self._stepped_at = now - (self._stepped_at or now), now
        left = max(self._clock.left - self._validation_seconds, 0)
        by_time = (1 - course.progress) * took / (took + left) if left else 1
        course.progress = min(1, course.progress + max(1 / self._total_steps + 1e-12, by_time))
        course.steps += 1
        if int(_VALIDATIONS * course.progress) > int(_VALIDATIONS * course.scores[-1].progress):
            self._validate()
        if course.progress == 1:
            self._trainer.stop_training = True
        elif now >= self._next_saving:
            self._save()
            self._next_saving = now + max(
                _SAVING_PAUSE, (self._clock.now() - now) / _SHARE_FOR_SAVING
            )

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        score = self._course.scores[-1]
        logs["val_accuracy"] = score.clean_accuracy
        logs["val_robust_accuracy"] = float(np.mean(score.robust_accuracy))

    def on_train_end(self, logs: Any = None) -> None:
        if self._course.scores[-1].progress < self._course.progress:  # another callback ended it
            self._validate()

    def _validate(self) -> None:
        """Under a time limit, the first one finds how many images each can afford."""
        course, is_multi_label = self._course, self._split.model_probe.target.is_multi_label
        entries = self._split.validation[: course.scores[0].images if course.scores else None]
        self._trainer.withstood.get_concrete_function()
        began, rows = self._clock.now(), list[tuple[Any, ...]]()
        for batch in self._split.batches_of(entries, self._batch_size):
            rows += zip(batch.truths, *self._judged(batch), strict=True)
            self._validation_seconds = self._clock.now() - began
            is_long = self._validation_seconds > _SHARE_FOR_A_VALIDATION * self._clock.limit
            if is_long and not course.scores:
                break
        truths, logits, are_right, withstood = map(np.array, zip(*rows, strict=True))
        answers, labels = (
            [predict(row, is_multi_label) for row in each] for each in (logits, truths)
        )
        robust = (withstood & are_right[:, None]).mean(axis=0).tolist()
        clean, is_collapsed = float(are_right.mean()), has_collapsed(answers, labels)
        score = Score(course.progress, len(rows), clean, robust, is_collapsed)
        course.scores.append(score)
        if course.best is score:
            course.best_weights = self._trainer.network.get_weights()

    def _judged(self, batch: Batch) -> list[np.ndarray]:
        found = *self._trainer.answers(*batch), self._trainer.withstood(*batch)
        return [each.numpy() for each in found]
