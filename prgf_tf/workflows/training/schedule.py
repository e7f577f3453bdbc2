"""Steers a training: ε rises, the learning rate falls, and the best validated weights are kept.

The schedule goes by the training's *progress* from 0 to 1, and not by its steps. Where time is
short, progress runs faster than the steps, so a time limit shortens the whole schedule and does not
cut it off at a high learning rate.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import numpy as np

from prgf_tf.core.clock import Clock
from prgf_tf.workflows.training import class_balance
from prgf_tf.workflows.training.adversaries import is_numpy_transformation
from prgf_tf.workflows.training.plan import HardeningPlan
from prgf_tf.workflows.training.split import TrainingBatch
from prgf_tf.workflows.training.state import TrainingState
from prgf_tf.workflows.training.trainer import Trainer, TrainingTargets
from prgf_tf.workflows.training.validation import ValidationResult, ValidationScore, Validator

_EPSILON_RAMP = 0.3  # an attacker's ε rises from zero over this share of the progress
_WARM_UP = 0.02  # the learning rate rises from zero over this share
_EPSILON_FACTOR = 1.1  # it trains beyond ε, since its attack is weaker than an audit's
_PROGRESS_SLACK = 1e-12  # added to each step, so that rounding cannot leave the sum short of 1

_VALIDATIONS = 10  # they are evenly spaced, and each is a chance to keep weights and to steer
_BLENDS = 3  # each narrows the search at the end, and costs one more validation

# This share of a batch stays clean beside everyday changes, which take images far from the clean.
_CLEAN_SHARE_FOR_EVERYDAY_CHANGES = 0.25
_CLEAN_SHARE_AT_ZERO_STRENGTH = 0.6  # the share that stays clean as the attack strength nears 0
# This is added to the accuracy that each threat costs, so one that is overcome still gets images.
_MIN_ACCURACY_GAP = 0.05
_WEAKENING = 0.6  # the factor on the attack strength after a validation that has lost too much
_STRENGTHENING = 1.25  # the factor after one that does no harm

_MIN_CHECKPOINT_INTERVAL = 2.0  # in seconds; a kill loses the work since the last checkpoint
_CHECKPOINT_TIME_SHARE = 0.02  # a large model is saved less often, to take at most this share

# These callbacks count the epochs without improvement in their attribute `wait`.
_CALLBACKS_WITH_PATIENCE = (keras.callbacks.EarlyStopping, keras.callbacks.ReduceLROnPlateau)


class TrainingSchedule(keras.callbacks.Callback):
    """Supplies the training step to Keras's `fit`, and follows the training as its first callback.

    It records all that it finds in the `TrainingState`. Call `try_blends` once `fit` has ended.
    """

    def __init__(
        self,
        plan: HardeningPlan,
        trainer: Trainer,
        state: TrainingState,
        clock: Clock,
        save_checkpoint: Callable[[], None],
        user_callbacks: Sequence[Any],
    ) -> None:
        super().__init__()
        self._trainer = trainer
        self._state = state
        self._clock = clock
        self._save_checkpoint = save_checkpoint
        self._user_callbacks = user_callbacks
        self._options = plan.options
        self._given_model = plan.target.undefended
        self._group_sizes = plan.split.training_group_sizes
        self._total_steps = plan.total_steps
        self._validator = Validator(trainer, plan.split, plan.options, plan.validation_batch_size)
        # This is the share of the threats that are everyday changes, besides rotation and shift.
        are_everyday = [is_numpy_transformation(threat) for threat in plan.options.threats.values()]
        self._everyday_share = float(np.mean(are_everyday))

        self._validation_seconds = 0.0  # how long the last validation took
        self._next_checkpoint_time = 0.0
        self._last_step_time = 0.0  # it is zero until a step has ended
        self._epoch_metrics: list[tuple[float, float]] = []  # each step's loss and accuracy

        trainer.learning_rate = state.recipe.learning_rate
        # The rate that was last set here, or None once a callback of the user's is in charge of it.
        self._own_rate: float | None = trainer.learning_rate
        if any(isinstance(each, keras.callbacks.LearningRateScheduler) for each in user_callbacks):
            self._own_rate = None

    def train_step(self, batches: Iterator[TrainingBatch]) -> dict[str, float]:
        """Attacks the next batch and trains on it. Returns the epoch's mean metrics so far."""
        batch = next(batches)
        targets = self._targets_for(batch)
        attacked = self._attack(batch)
        self._epoch_metrics.append(self._trainer.update(attacked, batch.images, targets))
        loss, accuracy = np.mean(self._epoch_metrics, axis=0).tolist()
        return {"loss": loss, "robust_accuracy": accuracy}

    def _targets_for(self, batch: TrainingBatch) -> TrainingTargets:
        """Returns the labels with their class weights, and with the given model's logits if needed.

        The given model knows more than a few labels tell, and agreeing with it keeps the clean
        accuracy. Against an attacker that holds the model back, so there it is used only as far as
        the attacks have had to be weakened.
        """
        loss_weights = class_balance.loss_weights(
            np.array(self._state.class_weights), batch.label_mask, self._trainer.is_multi_label
        )
        targets = TrainingTargets.from_labels(batch.label_mask)._replace(loss_weights=loss_weights)
        distillation_weight = max(self._everyday_share, 1 - self._state.attack_strength)
        if distillation_weight == 0:
            return targets
        return targets._replace(
            given_logits=self._given_model.logits(batch.images).astype(np.float32),
            distillation_weight=np.float32(distillation_weight),
        )

    def _attack(self, batch: TrainingBatch) -> np.ndarray:
        """Returns the batch's images, of which the first few may stay clean.

        The threats share the other images, so several threats take no longer than one.
        """
        images, label_mask = batch
        rng = np.random.default_rng([self._options.seed, self._state.steps])
        rows_by_threat = self._assign_rows(len(images), rng)
        strength_factor = self._state.attack_strength**0.5
        epsilon_scale = _EPSILON_FACTOR * self._ramp(_EPSILON_RAMP) * strength_factor

        attacked = images.copy()
        threats = self._options.epsilon.items()
        for (threat, epsilon), rows in zip(threats, rows_by_threat, strict=True):
            if len(rows) == 0:
                continue
            if not is_numpy_transformation(threat):  # those draw their own strengths up to ε
                epsilon *= epsilon_scale
            seed = rng.integers(2**30, size=2)
            attacked[rows] = self._trainer.attack(
                images[rows], label_mask[rows], threat, epsilon, self._options.steps, seed
            )
        return attacked

    def _assign_rows(self, batch_size: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Returns the rows of the batch that each threat attacks.

        The numbers are drawn at random, and favour the threats that cost the most accuracy in the
        last validation.
        """
        min_clean_share = _CLEAN_SHARE_FOR_EVERYDAY_CHANGES * self._everyday_share
        weakness = 1 - self._state.attack_strength
        clean_share = min_clean_share + (_CLEAN_SHARE_AT_ZERO_STRENGTH - min_clean_share) * weakness
        rows = np.arange(int(clean_share * batch_size), batch_size)

        score = self._state.scores[-1]
        gaps = score.clean_accuracy - np.array(score.robust_accuracy) + _MIN_ACCURACY_GAP
        counts = rng.multinomial(len(rows), gaps / gaps.sum())
        return np.split(rows, counts.cumsum()[:-1])

    def _ramp(self, length: float) -> float:
        """Returns a factor that rises to 1 over this much progress, counting the coming step."""
        return min(1, (self._state.progress + 1 / self._total_steps) / length)

    def on_train_begin(self, logs: Any = None) -> None:
        """Validates the given weights, unless the training is resumed."""
        if not self._state.scores:
            self._validate()

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._epoch_metrics = []

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        """Sets the learning rate, with a warm-up and a cosine decay.

        Once a callback of the user's has changed the rate, it is left to that callback.
        """
        if self._trainer.learning_rate != self._own_rate:
            self._own_rate = None
            return
        decay = math.cos(math.pi / 2 * self._state.progress) ** 2
        factor = self._ramp(_WARM_UP) * decay
        self._trainer.learning_rate = factor * self._state.recipe.learning_rate
        self._own_rate = self._trainer.learning_rate  # as the optimizer has rounded it

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        """Advances the progress, and then validates, stops or saves a checkpoint as is due."""
        state = self._state
        now = self._clock.now()
        previous_progress = state.progress
        state.progress = min(1, state.progress + self._progress_of_step(now))
        state.steps += 1
        self._last_step_time = now

        if int(_VALIDATIONS * state.progress) > int(_VALIDATIONS * previous_progress):
            result = self._validate()
            self._adjust_class_weights(result)
            self._adjust_attack_strength(result)

        if state.progress == 1:
            self.model.stop_training = True
        elif now >= self._next_checkpoint_time:
            self._save_checkpoint()
            interval = (self._clock.now() - now) / _CHECKPOINT_TIME_SHARE
            self._next_checkpoint_time = now + max(_MIN_CHECKPOINT_INTERVAL, interval)

    def _progress_of_step(self, now: float) -> float:
        """Returns the progress of the step that has just ended.

        That is its share of all the planned steps, or more if the training would otherwise overrun
        the time limit. Time is set aside for the last validation, and for any blends.
        """
        step_seconds = now - self._last_step_time if self._last_step_time else 0.0
        final_validations = 1 + _BLENDS if self._state.too_costly else 1
        seconds_left = self._clock.left - final_validations * self._validation_seconds
        if seconds_left <= 0:
            by_time = 1.0
        else:
            by_time = (1 - self._state.progress) * step_seconds / (step_seconds + seconds_left)
        return max(1 / self._total_steps + _PROGRESS_SLACK, by_time)

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        """Logs the validation if it is of the current weights.

        The user's callbacks may depend on those logs, so with any, every epoch is validated.
        """
        state = self._state
        if self._user_callbacks and not self._is_validated:
            self._validate()
        if self._is_validated:
            score = state.scores[-1]
            logs["val_loss"] = score.loss
            logs["val_accuracy"] = score.clean_accuracy
            logs["val_robust_accuracy"] = score.mean_robust_accuracy

        if state.progress <= _EPSILON_RAMP:
            # While ε is still rising, no metric at the full ε has to improve.
            for callback in self._user_callbacks:
                if isinstance(callback, _CALLBACKS_WITH_PATIENCE):
                    callback.wait = -1  # it is about to count this epoch, which brings it to 0

    def on_train_end(self, logs: Any = None) -> None:
        """Validates the last weights if a callback has ended the training early."""
        if not self._is_validated:
            self._validate()

    @property
    def _is_validated(self) -> bool:
        """Returns whether no step has been taken since the last validation."""
        return self._state.scores[-1].progress == self._state.progress

    def try_blends(self) -> None:
        """Validates weights between the best ones and more robust ones that cost too much.

        Such blends trade clean for robust accuracy (Wortsman et al. 2022). The search narrows in on
        the blend nearest to the costly weights that does no harm.
        """
        state = self._state
        too_costly = state.too_costly
        if too_costly is None:
            return
        # A good blend replaces `state.best_weights`, while the search keeps its two ends.
        ends = list(zip(state.best_weights, state.costly_weights, strict=True))
        harmless_share = 0.0
        harmful_share = 1.0
        for _ in range(_BLENDS):
            if self._clock.left <= 0:
                return
            # Most of the robustness lies near the costly end, so the search leans that way.
            share = (harmless_share + 2 * harmful_share) / 3
            self._trainer.set_weights([_blend(best, costly, share) for best, costly in ends])
            if self._validate(blended_with=too_costly).score.harm:
                harmful_share = share
            else:
                harmless_share = share

    def _validate(self, blended_with: ValidationScore | None = None) -> ValidationResult:
        """Scores the current weights, and keeps them if they are the new best or too costly ones.

        A blend is recorded with the progress of the costly weights that it was `blended_with`.
        """
        state = self._state
        start = self._clock.now()
        progress = state.progress if blended_with is None else blended_with.progress
        result = self._validator.validate(progress, state.baseline, self._clock)
        if state.baseline is not None:  # the first validation also traces graphs, so it is slower
            self._validation_seconds = self._clock.now() - start
        state.baseline = result.baseline

        score = result.score._replace(is_blend=blended_with is not None)
        state.add(score, self._trainer.get_weights)
        return result

    def _adjust_class_weights(self, result: ValidationResult) -> None:
        """Gives more weight in the loss to the classes that have lost accuracy."""
        self._state.class_weights = class_balance.adjusted_weights(
            np.array(self._state.class_weights),
            self._group_sizes,
            result.lost_counts,
            result.monitored_sizes,
            self._trainer.is_multi_label,
        ).tolist()

    def _adjust_attack_strength(self, result: ValidationResult) -> None:
        """Weakens the attacks if they cost too much clean accuracy, and restores them if not."""
        state = self._state
        score = result.score
        # While the learning rate is high, accuracy dips by more than it will have lost at the end.
        # So a dip of up to one standard error is allowed at first, and none at the end.
        allowed_dip = (1 - state.progress) * 0.5 / math.sqrt(score.images)
        clean_loss = result.baseline.clean_accuracy - score.clean_accuracy
        if clean_loss > self._options.max_clean_loss + allowed_dip:
            state.attack_strength *= _WEAKENING
        elif not score.harm:
            state.attack_strength = min(1, _STRENGTHENING * state.attack_strength)


def _blend(first: np.ndarray, second: np.ndarray, share: float) -> np.ndarray:
    """Returns the weights that lie this share of the way from the first to the second.

    Values that are equal in both stay exactly as they are. Integers and booleans cannot be blended,
    and are taken from the second.
    """
    if first.dtype.kind in "biu":
        return second
    return (first + share * (second - first)).astype(first.dtype)
