"""How good the present weights are, on the images that choose among them."""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from prgf_tf.core.clock import Clock
from prgf_tf.core.goal import Label, predict
from prgf_tf.core.threat import Threat
from prgf_tf.core.transformation import Transformation, evenly_spaced
from prgf_tf.data.dataset import Entry
from prgf_tf.workflows.training import class_balance, losses
from prgf_tf.workflows.training.adversaries import runs_on_host
from prgf_tf.workflows.training.options import HardeningOptions
from prgf_tf.workflows.training.split import Split, TrainingBatch
from prgf_tf.workflows.training.trainer import Trainer

_COLLAPSED, _FEWEST_OTHERS = 0.1, 3
_STEPS = 10  # of each attack, or the training's if those are more
_TARGETS_BY_SCORE, _TARGETS_BY_SLOPE, _SLOPE_PROBES = 2, 2, 8
_CHANGES = 4  # of an everyday threat's grid
_MOST_ATTACKS, _FEWEST_IMAGES = 1500, 100  # with many threats, fewer images are attacked
_WEIGHT_OF_HALF = 0.1  # of the robust accuracy at ε/2, in the merit
_SHARE_OF_TIME = 0.02  # of a time limit, for the attacks of one validation
_LAST_BITS = 1e-9


class ValidationScore(NamedTuple):
    """One validation. It is an entry of `validation` in `hardening.json`."""

    progress: float  # of the training, from 0 to 1
    images: int
    clean_accuracy: float
    robust_accuracy: list[float]  # by threat
    merit: float  # the robust accuracy over all threats and classes, and a little of that at ε/2
    loss: float  # the cross-entropy of the attacked images
    has_collapsed: bool
    harm: str | None  # why these weights cost too much, where they do
    is_blend: bool = False  # of two trained sets of weights


class Baseline(NamedTuple):
    """What the first validation has found of the given weights, and how many images it took."""

    images: int
    watched: int
    clean_accuracy: float
    hits: list[int]  # for each group of `class_balance`


class Validation(NamedTuple):
    score: ValidationScore
    baseline: Baseline
    lost: np.ndarray  # for each group, by how many images it is worse than with the given weights
    watched: np.ndarray  # and how many it has


class Validator:
    def __init__(
        self, trainer: Trainer, split: Split, options: HardeningOptions, size: int
    ) -> None:
        self._trainer, self._split, self._options, self._size = trainer, split, options, size
        self._is_multi_label = trainer.is_multi_label

    def validate(self, progress: float, baseline: Baseline | None, clock: Clock) -> Validation:
        """Without a `baseline` it makes one, with as many images as the clock allows."""
        split, options = self._split, self._options
        usual = max(_FEWEST_IMAGES, _MOST_ATTACKS // len(options.epsilons))
        entries = split.validation[: baseline.images if baseline else usual]
        rows = [self._judged(batch) for batch in self._in_time(entries, baseline, clock)]
        truths, logits, class_margins, withstood, at_half, attacked_losses, drifts = map(
            np.concatenate, zip(*rows, strict=True)
        )
        others = [*split.validation[len(truths) :], *split.watched]
        others = others[: baseline.watched if baseline else None]
        hits, watched, count = self._hits(
            class_margins, truths, self._in_time(others, baseline, clock)
        )
        clean = float((class_margins < 0).all(axis=1).mean())
        baseline = baseline or Baseline(len(truths), count, clean, hits.tolist())
        lost = np.array(baseline.hits) - hits
        answers, labels = ([predict(r, self._is_multi_label) for r in t] for t in (logits, truths))
        score = ValidationScore(
            progress,
            len(truths),
            clean,
            withstood.mean(axis=0).tolist(),
            _balanced(withstood.mean(axis=1) + _WEIGHT_OF_HALF * at_half, truths),
            float(attacked_losses.mean()),
            has_collapsed(answers, labels),
            self._harm(baseline.clean_accuracy - clean, lost, watched, drifts.mean(axis=0)),
        )
        return Validation(score, baseline, lost, watched)

    def _in_time(
        self, entries: Sequence[Entry], baseline: Baseline | None, clock: Clock
    ) -> Iterable[TrainingBatch]:
        """Yields the batches. The first validation ends early where the time limit is short."""
        batches = self._split.batches_of(entries, self._size)
        yield from itertools.islice(batches, 1)  # it is not timed, since graphs are traced for it
        began = clock.now()
        for batch in batches:
            if not baseline and clock.now() - began > _SHARE_OF_TIME * clock.limit:
                return
            yield batch

    def _hits(
        self, class_margins: np.ndarray, truths: np.ndarray, more: Iterable[TrainingBatch]
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """Returns each group's right answers and images, and the number of images in `more`."""
        hits = class_balance.hits(class_margins, truths, self._is_multi_label)
        watched, count = class_balance.members(truths, self._is_multi_label).sum(axis=0), 0
        for batch in more:
            class_margins = self._trainer.class_margins(*batch)
            hits += class_balance.hits(class_margins, batch.truths, self._is_multi_label)
            watched += class_balance.members(batch.truths, self._is_multi_label).sum(axis=0)
            count += len(class_margins)
        return hits, watched, count

    def _harm(
        self, clean_loss: float, lost: np.ndarray, watched: np.ndarray, drifts: np.ndarray
    ) -> str | None:
        price = self._options.max_clean_loss
        if not clean_loss <= price + _LAST_BITS:
            return f"cost {100 * clean_loss:.1f} points of clean accuracy"
        if (group := class_balance.lost_group(lost, watched, price)) is not None:
            number = group % self._trainer.live.classifier.num_classes
            kind = "tag" if self._is_multi_label else "class"
            return f"cost {kind} {number} {100 * lost[group] / watched[group]:.0f} points"
        if not (drifts <= losses.MOST_DRIFT).all():
            return f"changed another output by {drifts.max():.0%} of its variance"
        return None

    def _judged(self, batch: TrainingBatch) -> tuple[np.ndarray, ...]:
        """Returns the arrays that `validate` unpacks, each with a row for each image."""
        trainer, (images, truths) = self._trainer, batch
        logits = trainer.logits(images)
        class_margins = losses.class_margins(logits, truths, self._is_multi_label).numpy()
        columns, halves, attacked_losses = [], [], []
        for threat, epsilon in self._options.epsilon.items():
            if isinstance(threat, Transformation) and runs_on_host(threat):
                withstood, worst = self._under_changes(batch, threat, epsilon)
                halves.append(withstood)
            else:
                withstood, worst = self._under_attacks(batch, class_margins, threat, epsilon)
                halves.append(self._at_half(batch, withstood, threat, epsilon))
            columns.append(withstood * (class_margins < 0).all(axis=1))
            attacked_losses.append(np.logaddexp(0, np.logaddexp.reduce(worst, axis=1)))
        drifts = np.tile(trainer.drifts(images), (len(images), 1))
        at_half = np.mean(halves, axis=0) * (class_margins < 0).all(axis=1)
        return (
            truths,
            logits,
            class_margins,
            np.stack(columns, 1),
            at_half,
            np.mean(attacked_losses, 0),
            drifts,
        )

    def _at_half(
        self, batch: TrainingBatch, withstood: np.ndarray, threat: Threat, epsilon: float
    ) -> np.ndarray:
        """Returns whether each image withstands ε/2. That ranks weights which all fail at ε."""
        stands = withstood.copy()
        if len(rows := np.flatnonzero(~withstood)):
            images, truths, seed = batch.images[rows], batch.truths[rows], np.array([0, 0])
            found = self._trainer.attacked(
                images, truths, threat, epsilon / 2, self._options.steps, seed
            )
            stands[rows] = (self._trainer.class_margins(found, truths) < 0).all(axis=1)
        return stands

    def _under_changes(
        self, batch: TrainingBatch, threat: Transformation, epsilon: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns whether each image withstands some changes at ε, and its worst leads."""
        class_margins = []
        for change in evenly_spaced(threat.changes_at(epsilon), _CHANGES):
            seeded = (change._replace(seed=row) for row in range(len(batch.images)))
            pairs = zip(batch.images, seeded, strict=True)
            changed = np.concatenate(
                [threat.changed_images(image, [each]) for image, each in pairs]
            )
            class_margins.append(self._trainer.class_margins(changed, batch.truths))
        worst = np.max(class_margins, axis=0)
        return (worst < 0).all(axis=1), worst

    def _under_attacks(
        self, batch: TrainingBatch, clean_leads: np.ndarray, threat: Threat, epsilon: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns whether each image withstands all attacks, and its leads after the first.

        The first attack is the training's. With many classes that one pulls toward all at once,
        and misses the nearest. So the images that stand are then attacked toward single classes.
        """
        trainer, (images, truths) = self._trainer, batch
        steps = max(_STEPS, self._options.steps)
        found = trainer.attacked(images, truths, threat, epsilon, steps, np.array([0, 0]))
        first = trainer.class_margins(found, truths)
        stands = np.maximum(first, clean_leads).max(axis=1) < 0
        if threat.is_everyday or not stands.any():
            return stands, first
        targets = self._targets(batch, clean_leads, threat.pixel_change(epsilon, trainer.shape))
        for run, classes in enumerate(targets.T, 1):
            if not len(rows := np.flatnonzero(stands)):
                break
            aims = classes[rows, None] == np.arange(truths.shape[1])
            seed = np.array([run, 0])
            found = trainer.attacked(images[rows], truths[rows], threat, epsilon, steps, seed, aims)
            stands[rows] = (trainer.class_margins(found, truths[rows]) < 0).all(axis=1)
        return stands, first

    def _targets(self, batch: TrainingBatch, class_margins: np.ndarray, noise: float) -> np.ndarray:
        """Returns for each image the wrong classes that lead, and those that noise moves most."""
        wrong = np.isfinite(class_margins).sum(axis=1).min()
        by_score = np.argsort(-class_margins, axis=1)
        if wrong <= _TARGETS_BY_SCORE + _TARGETS_BY_SLOPE:
            return by_score[:, :wrong]
        rng, spread = np.random.default_rng(0), np.zeros_like(class_margins)
        class_margins = np.where(np.isfinite(class_margins), class_margins, np.nan)
        for _ in range(_SLOPE_PROBES):
            signs = rng.choice(np.array([-noise, noise], np.float32), batch.images.shape)
            spread += np.square(
                self._trainer.class_margins(batch.images + signs, batch.truths) - class_margins
            )
        distances = -class_margins / (np.sqrt(spread) + _LAST_BITS)
        np.put_along_axis(distances, by_score[:, :_TARGETS_BY_SCORE], np.nan, axis=1)
        by_slope = np.argsort(distances, axis=1)[:, :_TARGETS_BY_SLOPE]  # NaN comes last
        return np.concatenate([by_score[:, :_TARGETS_BY_SCORE], by_slope], axis=1)


def _balanced(shares: np.ndarray, truths: np.ndarray) -> float:
    """Returns the mean of two accuracies: that over the images, and the mean of the classes'."""
    by_class = [shares[column].mean() for column in truths.T if column.any()]
    return float(shares.mean() + np.mean(by_class or shares)) / 2


def has_collapsed(answers: Sequence[Label], labels: Iterable[Label]) -> bool:
    """Whether nearly all images get one answer, though their labels differ."""
    if not answers:
        return False
    usual, count = Counter(answers).most_common(1)[0]
    others = sum(label != usual for label in labels)
    return others >= _FEWEST_OTHERS and len(answers) - count <= _COLLAPSED * others
