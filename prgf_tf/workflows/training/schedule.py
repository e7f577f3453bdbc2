"""The course of a training: ε rises, the learning rate falls, and the best weights are kept.

All go by its progress from 0 to 1, which runs faster than the steps where time is short.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import numpy as np

from prgf_tf.core.clock import Clock
from prgf_tf.workflows.training import class_balance
from prgf_tf.workflows.training.adversaries import runs_on_host
from prgf_tf.workflows.training.course import Course
from prgf_tf.workflows.training.plan import HardeningPlan
from prgf_tf.workflows.training.split import TrainingBatch
from prgf_tf.workflows.training.trainer import Targets, Trainer
from prgf_tf.workflows.training.validation import Validation, ValidationScore, Validator

_RAMP, _WARM_UP = 0.3, 0.02  # of the progress
_BEYOND = 1.1  # it trains at so many ε, since its attack is weaker than an audit's
_VALIDATIONS, _BLENDS = 10, 3
_SAVING_PAUSE, _SHARE_FOR_SAVING = 2.0, 0.02  # seconds, and of the time
# This share of a batch stays clean beside everyday changes, which take images far from the clean.
_CLEAN_BESIDE_CHANGES = 0.25
_CLEAN_WITHOUT_PRESSURE = 0.6  # the share that stays clean as the pressure nears 0
_LEAST_GAP = 0.05  # of accuracy; it keeps a share of the batch for a threat that is overcome
_WAITS_FOR_GAINS = keras.callbacks.EarlyStopping, keras.callbacks.ReduceLROnPlateau
_EASING, _TIGHTENING = 0.6, 1.25  # what a validation does to the pressure


class Schedule(keras.callbacks.Callback):
    """Takes the steps of a training, and follows them as the first callback of `fit`."""

    def __init__(
        self,
        plan: HardeningPlan,
        trainer: Trainer,
        course: Course,
        clock: Clock,
        save: Callable[[], None],
        callbacks: Sequence[Any],
    ) -> None:
        """`callbacks` are the user's."""
        super().__init__()
        self._trainer, self._course, self._options = trainer, course, plan.options
        self._validator = Validator(trainer, plan.split, plan.options, plan.validation_batch_size)
        self._given, self._group_sizes = plan.target.undefended, plan.split.group_sizes
        self._total_steps = plan.epochs * plan.steps_an_epoch
        self._everyday_share = float(np.mean([*map(runs_on_host, plan.options.threats.values())]))
        self._clock, self._save, self._callbacks = clock, save, callbacks
        self._validation_seconds = self._next_saving = self._stepped_at = 0.0
        self._epoch_figures: list[tuple[float, float]] = []  # of each step
        trainer.learning_rate = course.recipe.learning_rate
        # It is None once a callback of the user's is in charge of the rate.
        self._last_rate: float | None = trainer.learning_rate
        if any(isinstance(each, keras.callbacks.LearningRateScheduler) for each in callbacks):
            self._last_rate = None

    def step(self, batches: Iterator[TrainingBatch]) -> dict[str, float]:
        """Trains on the next batch, and returns the epoch's mean figures so far."""
        course, trainer, (clean, truths) = self._course, self._trainer, next(batches)
        weights = np.array(course.class_weights)
        weights = class_balance.loss_weights(weights, truths, trainer.is_multi_label)
        targets = Targets.plain(truths)._replace(weights=weights)
        # The given model knows more than a few labels tell, and agreeing with it keeps the clean
        # accuracy. That holds an attacked model back, so there it only serves to meet the price.
        if distillation := max(self._everyday_share, 1 - course.pressure):
            given = self._given.logits(clean).astype(np.float32)
            targets = targets._replace(given_logits=given, distillation=np.float32(distillation))
        self._epoch_figures.append(trainer.update(self._attacked(clean, truths), clean, targets))
        loss, right = np.mean(self._epoch_figures, axis=0).tolist()
        return {"loss": loss, "robust_accuracy": right}

    def _attacked(self, images: np.ndarray, truths: np.ndarray) -> np.ndarray:
        """The threats share a batch, so several take no longer than one.

        Each image goes to a threat by chance, and most to those that cost the most accuracy.
        """
        course, options = self._course, self._options
        rng = np.random.default_rng([options.seed, course.steps])
        least = _CLEAN_BESIDE_CHANGES * self._everyday_share
        clean_share = least + (_CLEAN_WITHOUT_PRESSURE - least) * (1 - course.pressure)
        rows = np.arange(int(clean_share * len(images)), len(images))
        ramp = min(1, (course.progress + 1 / self._total_steps) / _RAMP)
        last = course.scores[-1]
        gaps = last.clean_accuracy - np.array(last.robust_accuracy) + _LEAST_GAP
        attacked, counts = images.copy(), rng.multinomial(len(rows), gaps / gaps.sum())
        rows_by_threat = np.split(rows, counts.cumsum()[:-1])
        for (threat, size), own in zip(options.epsilon.items(), rows_by_threat, strict=True):
            if not runs_on_host(threat):  # those draw their strengths
                size *= _BEYOND * ramp * course.pressure**0.5
            if len(own):
                seed = rng.integers(2**30, size=2)
                attacked[own] = self._trainer.attacked(
                    images[own], truths[own], threat, size, options.steps, seed
                )
        return attacked

    def on_train_begin(self, logs: Any = None) -> None:
        if not self._course.scores:
            self._validate()

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._epoch_figures = []

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        course, trainer = self._course, self._trainer
        if trainer.learning_rate != self._last_rate:
            self._last_rate = None
            return
        warmth = min(1, (course.progress + 1 / self._total_steps) / _WARM_UP)
        decay = math.cos(math.pi / 2 * course.progress) ** 2
        trainer.learning_rate = warmth * decay * course.recipe.learning_rate
        self._last_rate = trainer.learning_rate

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        course, now, before = self._course, self._clock.now(), self._course.progress
        took, self._stepped_at = now - (self._stepped_at or now), now
        validations = 1 + _BLENDS if course.costly else 1
        left = max(self._clock.left - validations * self._validation_seconds, 0)
        by_time = (1 - course.progress) * took / (took + left) if left else 1
        course.progress = min(1, course.progress + max(1 / self._total_steps + 1e-12, by_time))
        course.steps += 1
        if int(_VALIDATIONS * course.progress) > int(_VALIDATIONS * before):
            self._steer(self._validate())
        if course.progress == 1:
            self.model.stop_training = True
        elif now >= self._next_saving:
            self._save()
            pause = (self._clock.now() - now) / _SHARE_FOR_SAVING
            self._next_saving = now + max(_SAVING_PAUSE, pause)

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        """Logs only a fresh validation. The user's callbacks get one after every epoch."""
        course = self._course
        if self._callbacks and course.scores[-1].progress < course.progress:
            self._validate()
        if (score := course.scores[-1]).progress == course.progress:
            logs["val_loss"], logs["val_accuracy"] = score.loss, score.clean_accuracy
            logs["val_robust_accuracy"] = float(np.mean(score.robust_accuracy))
        if course.progress <= _RAMP:  # no figure at the whole ε need improve yet
            for each in self._callbacks:
                if isinstance(each, _WAITS_FOR_GAINS):
                    each.wait = -1  # it counts this epoch next

    def on_train_end(self, logs: Any = None) -> None:
        if self._course.scores[-1].progress < self._course.progress:  # a callback has ended it
            self._validate()

    def blend(self) -> None:
        """Tries weights between the best ones and more robust ones that cost too much.

        Such blends trade one accuracy for the other (Wortsman et al. 2022).
        """
        course, low, high = self._course, 0.0, 1.0
        if not (costly := course.costly):
            return
        ends = list(zip(course.best_weights, course.costly_weights, strict=True))
        for _ in range(_BLENDS):
            if self._clock.left <= 0:
                return
            share = (low + 2 * high) / 3  # most of the robustness lies near the costly end
            self._trainer.set_weights([_between(a, b, share) for a, b in ends])
            if self._validate(costly).score.harm:
                high = share
            else:
                low = share

    def _validate(self, blended_with: ValidationScore | None = None) -> Validation:
        course, began = self._course, self._clock.now()
        progress = blended_with.progress if blended_with else course.progress
        found = self._validator.validate(progress, course.baseline, self._clock)
        score = found.score._replace(is_blend=blended_with is not None)
        if course.baseline:  # the first also traces graphs
            self._validation_seconds = self._clock.now() - began
        course.baseline = found.baseline
        course.scores.append(score)
        if course.best is score:
            course.best_weights = self._trainer.weights()
        elif course.costly is score:
            course.costly_weights = self._trainer.weights()
        return found

    def _steer(self, found: Validation) -> None:
        """Shifts the weights of the classes, and eases the attacks where they cost too much."""
        course, score = self._course, found.score
        course.class_weights = class_balance.adjusted(
            np.array(course.class_weights),
            self._group_sizes,
            found.lost,
            found.watched,
            self._trainer.is_multi_label,
        ).tolist()
        # While the rate is high, accuracy dips by more than it will have lost at the end.
        dip = (1 - course.progress) * 0.5 / math.sqrt(score.images)
        lost = found.baseline.clean_accuracy - score.clean_accuracy
        if lost > self._options.max_clean_loss + dip:
            course.pressure *= _EASING
        elif not score.harm:
            course.pressure = min(1, _TIGHTENING * course.pressure)


def _between(first: np.ndarray, second: np.ndarray, share: float) -> np.ndarray:
    """Returns the weights that share of the way to the second. Equal ones stay as they are."""
    if first.dtype.kind in "biu":
        return second
    return (first + share * (second - first)).astype(first.dtype)
