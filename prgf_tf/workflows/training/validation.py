"""Scores a training's current weights on the validation images.

A validation measures the clean and the robust accuracy. It also says whether the weights do *harm*,
which is to lose too much clean accuracy, overall or in one class, or to change an auxiliary output
too much. The first validation is of the given weights, and is the baseline for the others.
"""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from prgf_tf.core.clock import Clock
from prgf_tf.core.goal import Label, predict
from prgf_tf.core.threat import Threat
from prgf_tf.core.transformation import Transformation, evenly_spaced
from prgf_tf.data.dataset import Entry
from prgf_tf.workflows.training import class_balance, losses
from prgf_tf.workflows.training.adversaries import is_numpy_transformation
from prgf_tf.workflows.training.options import HardeningOptions
from prgf_tf.workflows.training.split import ImageSplit, TrainingBatch
from prgf_tf.workflows.training.trainer import Trainer

# These limit the time of a validation. With many threats, fewer images are attacked.
_MAX_ATTACKS = 1500  # images times threats
_MIN_IMAGES = 100  # however many threats there are
_TIME_SHARE = 0.02  # of a time limit, for each of a validation's two passes over images

_MIN_ATTACK_STEPS = 10  # an attack takes the training's number of steps if that is more
_EVERYDAY_CHANGES = 4  # tried from the grid of an everyday threat, at a forward pass each
# An image that survives the untargeted attack is attacked toward single classes, one after another.
_CANDIDATES_BY_MARGIN = 2  # the classes with the highest margins
_CANDIDATES_BY_DISTANCE = 2  # of the others, those whose decision boundaries seem nearest
_SLOPE_PROBES = 8  # random changes that estimate the slopes, at a forward pass each
_MIN_SLOPE = 1e-9  # it avoids a division by zero where a margin does not react

# Robustness at ε/2 has this weight in the merit, so that it ranks weights which all fail at ε.
_HALF_EPSILON_WEIGHT = 0.1
_ROUNDING_TOLERANCE = 1e-9  # a loss of exactly `max_clean_loss` must not count as harm

# A model has collapsed if it predicts other classes at most this often, relative to their labels.
_COLLAPSE_RATIO = 0.1
_MIN_OTHER_LABELS = 3  # fewer images of other classes cannot show a collapse


class ValidationScore(NamedTuple):
    """Holds the figures of one validation, as an entry of `validation` in `hardening.json`.

    Attributes:
        progress: How far the training had come, from 0 to 1.
        images: How many images were attacked.
        clean_accuracy: The accuracy on those images without an attack.
        robust_accuracy: The accuracy under attack, for each threat.
        merit: The number by which weights are ranked. It is the robust accuracy averaged over the
            threats and balanced over the classes, plus a little of that at ε/2.
        loss: The mean cross-entropy of the attacked images.
        has_collapsed: Whether the model predicts one class for nearly all images.
        harm: Why these weights cost too much, as a phrase that follows "they", or else None.
        is_blend: Whether the weights are a blend of two validated sets.
    """

    progress: float
    images: int
    clean_accuracy: float
    robust_accuracy: list[float]
    merit: float
    loss: float
    has_collapsed: bool
    harm: str | None
    is_blend: bool = False

    @property
    def mean_robust_accuracy(self) -> float:
        return float(np.mean(self.robust_accuracy))


class ValidationBaseline(NamedTuple):
    """Holds what the first validation found for the given weights, and how many images it used.

    Every later validation uses the same images.
    """

    attacked_images: int
    extra_images: int  # these are only classified, to monitor the accuracy of each class
    clean_accuracy: float
    correct_counts: list[int]  # for each group of `class_balance`


class ValidationResult(NamedTuple):
    """Holds a validation's score, and what the schedule needs to steer the training."""

    score: ValidationScore
    baseline: ValidationBaseline
    lost_counts: np.ndarray  # for each group, how many fewer images are correct than at first
    monitored_sizes: np.ndarray  # for each group, how many images were classified


class _ImageMeasurements(NamedTuple):
    """Holds what was measured on N attacked images. Each array has one row an image."""

    label_mask: np.ndarray  # N×classes
    logits: np.ndarray  # N×classes, of the clean images
    margins: np.ndarray  # N×classes, of the clean images
    is_robust: np.ndarray  # N×threats
    robust_share_at_half: np.ndarray  # the share of the threats that an image survives at ε/2
    attacked_loss: np.ndarray  # the cross-entropy under attack, averaged over the threats
    drifts: np.ndarray  # N×auxiliary outputs; each row has the drifts of the image's batch


class Validator:
    """Validates the current weights of a trainer."""

    def __init__(
        self, trainer: Trainer, split: ImageSplit, options: HardeningOptions, batch_size: int
    ) -> None:
        self._trainer = trainer
        self._split = split
        self._options = options
        self._batch_size = batch_size
        self._is_multi_label = trainer.is_multi_label

    def validate(
        self, progress: float, baseline: ValidationBaseline | None, clock: Clock
    ) -> ValidationResult:
        """Scores the current weights against the baseline.

        Without a `baseline` it makes one, from as many images as the clock allows.
        """
        measured = self._measure(self._batches_to_attack(baseline, clock))
        image_count = len(measured.label_mask)
        clean_accuracy = float(_are_correct(measured.margins).mean())
        extra_batches = self._extra_batches(image_count, baseline, clock)
        correct_counts, monitored_sizes, extra_count = self._count_by_group(measured, extra_batches)
        if baseline is None:
            baseline = ValidationBaseline(
                image_count, extra_count, clean_accuracy, correct_counts.tolist()
            )

        lost_counts = np.array(baseline.correct_counts) - correct_counts
        clean_loss = baseline.clean_accuracy - clean_accuracy
        drifts = measured.drifts.mean(axis=0)
        predictions = [predict(row, self._is_multi_label) for row in measured.logits]
        labels = [predict(row, self._is_multi_label) for row in measured.label_mask]
        score = ValidationScore(
            progress=progress,
            images=image_count,
            clean_accuracy=clean_accuracy,
            robust_accuracy=measured.is_robust.mean(axis=0).tolist(),
            merit=_merit(measured),
            loss=float(measured.attacked_loss.mean()),
            has_collapsed=has_collapsed(predictions, labels),
            harm=self._describe_harm(clean_loss, lost_counts, monitored_sizes, drifts),
        )
        return ValidationResult(score, baseline, lost_counts, monitored_sizes)

    def _batches_to_attack(
        self, baseline: ValidationBaseline | None, clock: Clock
    ) -> Iterator[TrainingBatch]:
        """Returns the batches of validation images on which robustness is measured."""
        entries = self._split.validation
        if baseline is not None:
            return self._split.batches_of(entries[: baseline.attacked_images], self._batch_size)
        max_images = max(_MIN_IMAGES, _MAX_ATTACKS // len(self._options.epsilons))
        return self._batches_in_time(entries[:max_images], clock)

    def _extra_batches(
        self, attacked_count: int, baseline: ValidationBaseline | None, clock: Clock
    ) -> Iterator[TrainingBatch]:
        """Returns batches of further images, which are only classified, to monitor each class."""
        entries = [*self._split.validation[attacked_count:], *self._split.monitored_training]
        if baseline is not None:
            return self._split.batches_of(entries[: baseline.extra_images], self._batch_size)
        return self._batches_in_time(entries, clock)

    def _batches_in_time(self, entries: Sequence[Entry], clock: Clock) -> Iterator[TrainingBatch]:
        """Yields batches until the caller has spent a validation's share of the time on them."""
        batches = self._split.batches_of(entries, self._batch_size)
        # The first batch is not timed, since graphs are traced for it.
        yield from itertools.islice(batches, 1)
        start = clock.now()
        for batch in batches:
            if clock.now() - start > _TIME_SHARE * clock.limit:
                return
            yield batch

    def _count_by_group(
        self, measured: _ImageMeasurements, extra_batches: Iterable[TrainingBatch]
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """Classifies the extra images, and counts them together with the measured ones.

        Returns the correct images of each group, all the images of each group, and the number of
        extra images.
        """
        is_multi_label = self._is_multi_label
        label_mask = measured.label_mask
        correct = class_balance.correct_counts(measured.margins, label_mask, is_multi_label)
        sizes = class_balance.group_membership(label_mask, is_multi_label).sum(axis=0)
        extra_count = 0
        for images, label_mask in extra_batches:
            margins = self._trainer.class_margins(images, label_mask)
            correct += class_balance.correct_counts(margins, label_mask, is_multi_label)
            sizes += class_balance.group_membership(label_mask, is_multi_label).sum(axis=0)
            extra_count += len(images)
        return correct, sizes, extra_count

    def _describe_harm(
        self,
        clean_loss: float,
        lost_counts: np.ndarray,
        monitored_sizes: np.ndarray,
        drifts: np.ndarray,
    ) -> str | None:
        """Returns why the weights cost too much, or None if they do not. NaN counts as too much."""
        max_clean_loss = self._options.max_clean_loss
        if not clean_loss <= max_clean_loss + _ROUNDING_TOLERANCE:
            return f"cost {100 * clean_loss:.1f} points of clean accuracy"
        group = class_balance.group_with_excess_loss(lost_counts, monitored_sizes, max_clean_loss)
        if group is not None:
            kind = "tag" if self._is_multi_label else "class"
            number = group % self._trainer.live.classifier.num_classes  # a tag has two groups
            points = 100 * lost_counts[group] / monitored_sizes[group]
            return f"cost {kind} {number} {points:.0f} points"
        if not (drifts <= losses.MAX_DRIFT).all():
            return f"changed another output by {drifts.max():.0%} of its variance"
        return None

    def _measure(self, batches: Iterable[TrainingBatch]) -> _ImageMeasurements:
        """Measures all the batches, and joins their rows."""
        parts = [self._measure_batch(batch) for batch in batches]
        return _ImageMeasurements(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def _measure_batch(self, batch: TrainingBatch) -> _ImageMeasurements:
        """Classifies one batch, and attacks it under every threat."""
        logits = self._trainer.logits(batch.images)
        margins = losses.class_margins(logits, batch.label_mask, self._is_multi_label).numpy()
        is_correct = _are_correct(margins)

        robust_by_threat = []
        robust_at_half_by_threat = []
        loss_by_threat = []
        for threat, epsilon in self._options.epsilon.items():
            if isinstance(threat, Transformation) and is_numpy_transformation(threat):
                attacked_margins = self._worst_margins_under_changes(batch, threat, epsilon)
                survives = _are_correct(attacked_margins)
                survives_half = survives  # such a change is not tried again at ε/2
            else:
                survives, attacked_margins = self._run_attacks(batch, margins, threat, epsilon)
                survives_half = self._survives_half_epsilon(batch, survives, threat, epsilon)
            robust_by_threat.append(survives & is_correct)
            robust_at_half_by_threat.append(survives_half & is_correct)
            # The cross-entropy is the softplus of the margins' soft maximum.
            loss_by_threat.append(np.logaddexp(0, np.logaddexp.reduce(attacked_margins, axis=1)))

        return _ImageMeasurements(
            label_mask=batch.label_mask,
            logits=logits,
            margins=margins,
            is_robust=np.stack(robust_by_threat, axis=1),
            robust_share_at_half=np.mean(robust_at_half_by_threat, axis=0),
            attacked_loss=np.mean(loss_by_threat, axis=0),
            drifts=np.tile(self._trainer.drifts(batch.images), (len(batch.images), 1)),
        )

    def _worst_margins_under_changes(
        self, batch: TrainingBatch, threat: Transformation, epsilon: float
    ) -> np.ndarray:
        """Returns the largest N×classes margins under a few of the threat's changes at ε."""
        margins = []
        for change in evenly_spaced(threat.changes_at(epsilon), _EVERYDAY_CHANGES):
            # A random change differs from image to image, but is the same in every validation.
            changed = [
                threat.changed_images(image, [change._replace(seed=row)])
                for row, image in enumerate(batch.images)
            ]
            margins.append(self._trainer.class_margins(np.concatenate(changed), batch.label_mask))
        return np.max(margins, axis=0)

    def _run_attacks(
        self, batch: TrainingBatch, clean_margins: np.ndarray, threat: Threat, epsilon: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns whether each image survives all the attacks, and its margins after the first.

        The first attack is the training's untargeted one. With many classes it pulls toward all of
        them at once, and can miss the nearest. So the images that survive it are then attacked
        toward single candidate classes.
        """
        trainer = self._trainer
        images, label_mask = batch
        steps = max(_MIN_ATTACK_STEPS, self._options.steps)
        attacked = trainer.attack(images, label_mask, threat, epsilon, steps, _attack_seed(0))
        untargeted_margins = trainer.class_margins(attacked, label_mask)
        survives = _are_correct(clean_margins) & _are_correct(untargeted_margins)
        if threat.is_everyday or not survives.any():
            return survives, untargeted_margins

        probe_size = threat.pixel_change(epsilon, trainer.image_shape)
        candidates = self._candidate_classes(batch, clean_margins, probe_size)
        for run, classes in enumerate(candidates.T, start=1):
            rows = np.flatnonzero(survives)
            if len(rows) == 0:
                break
            candidate_mask = classes[rows, None] == np.arange(label_mask.shape[1])
            seed = _attack_seed(run)
            attacked = trainer.attack(
                images[rows], label_mask[rows], threat, epsilon, steps, seed, candidate_mask
            )
            survives[rows] = _are_correct(trainer.class_margins(attacked, label_mask[rows]))
        return survives, untargeted_margins

    def _candidate_classes(
        self, batch: TrainingBatch, margins: np.ndarray, probe_size: float
    ) -> np.ndarray:
        """Returns a row of wrong classes for each image, toward which it is worth attacking.

        The first have the highest margins. The others have the nearest decision boundaries, as
        estimated from how far their margins move under noise of ±`probe_size`.
        """
        wrong_class_count = np.isfinite(margins).sum(axis=1).min()
        by_margin = np.argsort(-margins, axis=1)
        if wrong_class_count <= _CANDIDATES_BY_MARGIN + _CANDIDATES_BY_DISTANCE:
            return by_margin[:, :wrong_class_count]
        highest = by_margin[:, :_CANDIDATES_BY_MARGIN]

        # NaN sorts last, so it excludes the correct class, and below those already chosen.
        margins = np.where(np.isfinite(margins), margins, np.nan)
        rng = np.random.default_rng(0)
        squared_changes = np.zeros_like(margins)
        for _ in range(_SLOPE_PROBES):
            noise = rng.choice(np.array([-probe_size, probe_size], np.float32), batch.images.shape)
            noisy_margins = self._trainer.class_margins(batch.images + noise, batch.label_mask)
            squared_changes += np.square(noisy_margins - margins)
        distances = -margins / (np.sqrt(squared_changes) + _MIN_SLOPE)
        np.put_along_axis(distances, highest, np.nan, axis=1)
        nearest = np.argsort(distances, axis=1)[:, :_CANDIDATES_BY_DISTANCE]
        return np.concatenate([highest, nearest], axis=1)

    def _survives_half_epsilon(
        self, batch: TrainingBatch, survives_epsilon: np.ndarray, threat: Threat, epsilon: float
    ) -> np.ndarray:
        """Returns whether each image survives ε/2. Only those that fail at ε are attacked again."""
        survives = survives_epsilon.copy()
        rows = np.flatnonzero(~survives_epsilon)
        if len(rows) > 0:
            images = batch.images[rows]
            label_mask = batch.label_mask[rows]
            attacked = self._trainer.attack(
                images, label_mask, threat, epsilon / 2, self._options.steps, _attack_seed(0)
            )
            survives[rows] = _are_correct(self._trainer.class_margins(attacked, label_mask))
        return survives


def has_collapsed(predictions: Sequence[Label], labels: Iterable[Label]) -> bool:
    """Returns whether nearly all images get the same prediction, although their labels differ."""
    if not predictions:
        return False
    commonest, count = Counter(predictions).most_common(1)[0]
    other_predictions = len(predictions) - count
    other_labels = sum(label != commonest for label in labels)
    return other_labels >= _MIN_OTHER_LABELS and other_predictions <= _COLLAPSE_RATIO * other_labels


def _merit(measured: _ImageMeasurements) -> float:
    """Returns the mean of two averages of robustness: one over the images, one over the classes."""
    at_epsilon = measured.is_robust.mean(axis=1)
    by_image = at_epsilon + _HALF_EPSILON_WEIGHT * measured.robust_share_at_half
    by_class = [by_image[members].mean() for members in measured.label_mask.T if members.any()]
    # The images of a multi-label model may have no tag at all.
    class_mean = np.mean(by_class) if by_class else by_image.mean()
    return float(by_image.mean() + class_mean) / 2


def _are_correct(margins: np.ndarray) -> np.ndarray:
    """Returns for each row of N×classes margins whether its image is classified correctly."""
    return margins.max(axis=1) < 0


def _attack_seed(run: int) -> np.ndarray:
    """Returns the seed of a batch's attack with this number, the same in every validation."""
    return np.array([run, 0])
