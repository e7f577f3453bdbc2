"""Chooses a training's learning rate and augmentation by trying what the given model tolerates.

The best learning rate differs widely between models, so it is found by a few trial steps. A shift
or a flip is used only for the classes whose predictions survive it, so that "left" is never trained
as "right".
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from prgf_tf.core.clock import Clock
from prgf_tf.workflows.training import losses
from prgf_tf.workflows.training.split import ImageSplit, TrainingBatch
from prgf_tf.workflows.training.trainer import Trainer, TrainingTargets

_LEARNING_RATES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5)  # falling, as the bisection needs
_TRIAL_STEPS = 8  # clean training steps with which a rate is tried
_EVALUATION_BATCHES = 4  # further batches, on which the harm of those steps is measured
# A rate must keep this share of the correct predictions. The training brings back the others.
_MIN_KEPT_BY_RATE = 0.8

_MAX_SHIFT = 1 / 24  # as a share of the image's side
_MIN_KEPT_BY_AUGMENTATION = 0.75  # the share of a class's correct predictions that must survive it
_MIN_CORRECT_IMAGES = 3  # of a class; fewer cannot show that an augmentation is safe for it
_AUGMENTATION_TIME_SHARE = 0.5  # of the time for the recipe; the rest is for the learning rate


class TrainingRecipe(NamedTuple):
    """Holds the learning rate and the augmentation that were chosen for a model."""

    learning_rate: float  # the schedule scales this by its warm-up and its decay
    shifted_classes: list[int]  # the classes or tags whose images may be shifted
    flipped_classes: list[int]  # those whose images may be flipped from left to right

    def augment(self, batch: TrainingBatch, rng: np.random.Generator) -> TrainingBatch:
        """Returns the batch with random shifts and flips, where an image's classes allow them."""
        may_shift = _have_only_classes(batch.label_mask, self.shifted_classes)
        may_flip = _have_only_classes(batch.label_mask, self.flipped_classes)
        flips = may_flip & (rng.random(len(batch.images)) < 0.5)
        return batch._replace(images=_shift_and_flip(batch.images, may_shift, flips, rng))


def choose_recipe(
    trainer: Trainer, split: ImageSplit, batch_size: int, seed: int, clock: Clock
) -> TrainingRecipe:
    """Returns the highest harmless learning rate, and the augmentations that keep each label.

    The trainer's weights and optimizer are left as they were.
    """
    monitored = split.batches_of([*split.monitored_training, *split.validation], batch_size)
    shifted, flipped = _augmentable_classes(
        trainer, monitored, clock.share(_AUGMENTATION_TIME_SHARE)
    )
    batches = split.training_batches(batch_size, [seed])
    trial = list(itertools.islice(batches, _TRIAL_STEPS))
    evaluation = list(itertools.islice(batches, _EVALUATION_BATCHES))
    learning_rate = _highest_harmless_rate(trainer, trial, evaluation, clock)
    return TrainingRecipe(learning_rate, shifted, flipped)


def _augmentable_classes(
    trainer: Trainer, batches: Iterable[TrainingBatch], clock: Clock
) -> tuple[list[int], list[int]]:
    """Returns the classes whose predictions survive a shift, and those that survive a flip."""
    rng = np.random.default_rng(0)
    num_classes = trainer.live.classifier.num_classes
    shift_tally = _AugmentationTally(num_classes)
    flip_tally = _AugmentationTally(num_classes)
    for images, label_mask in batches:
        if clock.left <= 0:
            break
        all_images = np.ones(len(images), bool)
        no_images = np.zeros(len(images), bool)
        shifted = _shift_and_flip(images, shifts=all_images, flips=no_images, rng=rng)
        flipped = _shift_and_flip(images, shifts=no_images, flips=all_images, rng=rng)
        was_correct = trainer.class_margins(images, label_mask).max(axis=1) < 0
        shift_tally.add(label_mask, was_correct, trainer.class_margins(shifted, label_mask))
        flip_tally.add(label_mask, was_correct, trainer.class_margins(flipped, label_mask))
    return shift_tally.safe_classes(), flip_tally.safe_classes()


class _AugmentationTally:
    """Counts, class by class, what one augmentation does to the model's predictions."""

    def __init__(self, num_classes: int) -> None:
        self._correct_before = np.zeros(num_classes)
        self._correct_after = np.zeros(num_classes)
        self._confusions: list[tuple[int, int]] = []  # a true class, and what it has turned into

    def add(self, label_mask: np.ndarray, was_correct: np.ndarray, margins: np.ndarray) -> None:
        """Counts a batch. `margins` are the N×classes margins of the augmented images."""
        is_correct = margins.max(axis=1) < 0
        self._correct_before += label_mask[was_correct].sum(axis=0)
        self._correct_after += label_mask[is_correct].sum(axis=0)
        became_wrong = was_correct & ~is_correct
        rows, true_classes = np.nonzero(label_mask & became_wrong[:, None])
        predictions = margins[rows].argmax(axis=1)
        self._confusions += zip(true_classes.tolist(), predictions.tolist(), strict=True)

    def safe_classes(self) -> list[int]:
        """Returns the classes that keep enough of their correct predictions.

        Where most of "left" turns into "right", neither is safe, even if the model does not notice
        the change in the other direction.
        """
        is_harmed = self._correct_after < _MIN_KEPT_BY_AUGMENTATION * self._correct_before
        is_safe = ~is_harmed & (self._correct_before >= _MIN_CORRECT_IMAGES)
        for harmed in np.flatnonzero(is_harmed):
            counts = np.bincount([wrong for true, wrong in self._confusions if true == harmed])
            if 2 * counts.max() > self._correct_before[harmed]:
                is_safe[counts.argmax()] = False
        return np.flatnonzero(is_safe).tolist()


def _have_only_classes(label_mask: np.ndarray, classes: list[int]) -> np.ndarray:
    """Marks the images that have no class or tag outside `classes`, or none if that is empty."""
    if not classes:
        return np.zeros(len(label_mask), bool)
    return np.delete(label_mask, classes, axis=1).sum(axis=1) == 0


def _shift_and_flip(
    images: np.ndarray, shifts: np.ndarray, flips: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Shifts and flips the N×H×W×C images for which `shifts` and `flips` are true.

    A shift is by a few random pixels, and what comes into view repeats the image's edge.
    """
    height, width = images.shape[1:3]
    max_offsets = np.array([round(_MAX_SHIFT * height), round(_MAX_SHIFT * width)])
    offsets = rng.integers(-max_offsets, max_offsets + 1, (len(images), 2))
    offsets[~shifts] = 0
    result = np.empty_like(images)
    for index, (row_offset, column_offset) in enumerate(offsets):
        rows = np.arange(height) + row_offset
        columns = np.arange(width) + column_offset
        if flips[index]:
            columns = columns[::-1]
        image = images[index].take(rows, axis=0, mode="clip")
        result[index] = image.take(columns, axis=1, mode="clip")
    return result


def _highest_harmless_rate(
    trainer: Trainer,
    trial: Sequence[TrainingBatch],
    evaluation: Sequence[TrainingBatch],
    clock: Clock,
) -> float:
    """Returns the highest rate at which clean steps on `trial` do little harm on `evaluation`.

    It bisects the list of rates. If the time runs out, it takes the middle of those that are left.
    """
    correct_at_first = max(_expected_correct(trainer, evaluation), np.finfo(float).tiny)
    initial_state = trainer.get_state()
    first = 0
    last = len(_LEARNING_RATES) - 1
    while first < last:
        middle = (first + last) // 2
        rate = _LEARNING_RATES[middle]
        for step, (images, label_mask) in enumerate(trial):
            if clock.left > 0:
                trainer.learning_rate = rate * (1 - step / len(trial))
                trainer.update(images, images, TrainingTargets.from_labels(label_mask))
        if clock.left <= 0:
            trainer.set_state(initial_state)
            return rate

        share_kept = _expected_correct(trainer, evaluation) / correct_at_first
        trainer.set_state(initial_state)
        if share_kept >= _MIN_KEPT_BY_RATE:
            last = middle
        else:
            first = middle + 1
    return _LEARNING_RATES[last]


def _expected_correct(trainer: Trainer, batches: Sequence[TrainingBatch]) -> float:
    """Sums the probabilities of the true labels, so that an unsure prediction counts for little."""
    cross_entropies = [
        losses.cross_entropies(trainer.logits(images), label_mask, 1.0, trainer.is_multi_label)
        for images, label_mask in batches
    ]
    return float(np.exp(-np.concatenate(cross_entropies)).sum())
