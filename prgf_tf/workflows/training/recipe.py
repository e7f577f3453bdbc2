"""The learning rate and the augmentation, chosen by what the given model tolerates."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from prgf_tf.core.clock import Clock
from prgf_tf.workflows.training import losses
from prgf_tf.workflows.training.split import Split, TrainingBatch
from prgf_tf.workflows.training.trainer import Targets, Trainer

_RATES = 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5
_TRIAL_STEPS, _JUDGING_BATCHES = 8, 4
_KEPT_BY_A_RATE = 0.8  # of the right answers; the training brings back the others
_SHIFT = 1 / 24  # of the side
_SURVIVING = 0.75  # the share of a class's right answers that an augmentation must leave
_FEWEST_RIGHT = 3  # images of a class, to show that it survives


class TrainingRecipe(NamedTuple):
    learning_rate: float
    shifted: list[int]  # the classes or tags that survive a shift
    flipped: list[int]  # those that survive a flip from left to right

    def augmented(self, batch: TrainingBatch, rng: np.random.Generator) -> TrainingBatch:
        """Returns the batch with each image shifted and flipped as far as its classes allow."""

        def allowed(classes: list[int]) -> np.ndarray:
            return (np.delete(batch.truths, classes, axis=1).sum(axis=1) == 0) & bool(classes)

        flips = allowed(self.flipped) & (rng.random(len(batch.images)) < 0.5)
        return batch._replace(images=_moved(batch.images, allowed(self.shifted), flips, rng))


def choose_recipe(
    trainer: Trainer, split: Split, size: int, seed: int, clock: Clock
) -> TrainingRecipe:
    """Returns the highest harmless rate, and the augmentations that keep each class's label."""
    batches = split.batches_of([*split.watched, *split.validation], size)
    shifted, flipped = _surviving_classes(trainer, batches, clock.share(0.5))
    first = itertools.islice(split.training_batches(size, [seed]), _TRIAL_STEPS + _JUDGING_BATCHES)
    return TrainingRecipe(_highest_rate(trainer, list(first), clock), shifted, flipped)


def _surviving_classes(
    trainer: Trainer, batches: Iterable[TrainingBatch], clock: Clock
) -> list[list[int]]:
    """Returns the classes that survive a shift, and those that survive a flip."""
    rng, classes = np.random.default_rng(0), trainer.live.classifier.num_classes
    right = np.zeros((3, classes))  # as they are, shifted and flipped
    mistakes: list[list[tuple[int, int]]] = [[], []]  # a class, and what it has turned into
    for images, truths in itertools.takewhile(lambda _: clock.left > 0, batches):
        yes, no = np.ones(len(images), bool), np.zeros(len(images), bool)
        views = images, _moved(images, yes, no, rng), _moved(images, no, yes, rng)
        class_margins = [trainer.class_margins(view, truths) for view in views]
        are_right = [each.max(axis=1) < 0 for each in class_margins]
        right += [truths[each].sum(axis=0) for each in are_right]
        for found, changed, stays in zip(mistakes, class_margins[1:], are_right[1:], strict=True):
            rows, own = np.nonzero(truths & (are_right[0] & ~stays)[:, None])
            found += zip(own.tolist(), changed[rows].argmax(axis=1).tolist(), strict=True)
    return [_survivors(right[0], *each) for each in zip(right[1:], mistakes, strict=True)]


def _survivors(before: np.ndarray, after: np.ndarray, mistakes: list[tuple[int, int]]) -> list[int]:
    """Where "left" turns into "right", neither survives, even if the model is blind one way."""
    fails = after < _SURVIVING * before
    survives = ~fails & (before >= _FEWEST_RIGHT)
    for own in np.flatnonzero(fails):
        answers = np.bincount([answer for each, answer in mistakes if each == own])
        if 2 * answers.max() > before[own]:
            survives[answers.argmax()] = False
    return np.flatnonzero(survives).tolist()


def _moved(
    images: np.ndarray, shifts: np.ndarray, flips: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Returns the images, with those marked shifted by a few pixels or flipped left to right."""
    height, width = images.shape[1:3]
    most = np.array([round(_SHIFT * height), round(_SHIFT * width)])
    offsets = rng.integers(-most, most + 1, (len(images), 2)) * shifts[:, None]
    moved = np.empty_like(images)
    for row, (down, right) in enumerate(offsets):
        columns = np.arange(width)[:: -1 if flips[row] else 1] + right
        rows = images[row].take(np.arange(height) + down, axis=0, mode="clip")
        moved[row] = rows.take(columns, axis=1, mode="clip")
    return moved


def _highest_rate(trainer: Trainer, batches: Sequence[TrainingBatch], clock: Clock) -> float:
    """Returns the highest rate at which a few clean steps do little harm to the other batches."""
    trained, judging = batches[:_TRIAL_STEPS], batches[_TRIAL_STEPS:]

    def right() -> float:
        """Sums the probability of each right answer, so that an unsure answer counts little."""
        by_image = [
            losses.cross_entropies(trainer.logits(images), truths, 1.0, trainer.is_multi_label)
            for images, truths in judging
        ]
        return float(np.exp(-np.concatenate(by_image)).sum())

    at_first, state = max(right(), np.finfo(float).tiny), trainer.state()

    # It bisects. Where the time ends first, it takes the middle of the rates that are left.
    highest, lowest = 0, len(_RATES) - 1
    while highest < lowest:
        middle = (highest + lowest) // 2
        for done, (clean, truths) in enumerate(trained):
            if clock.left > 0:
                trainer.learning_rate = _RATES[middle] * (1 - done / len(trained))
                trainer.update(clean, clean, Targets.plain(truths))
        kept = right() / at_first if clock.left > 0 else None
        trainer.restore(state)
        if kept is None:
            return _RATES[middle]
        highest, lowest = (highest, middle) if kept >= _KEPT_BY_A_RATE else (middle + 1, lowest)
    return _RATES[lowest]
