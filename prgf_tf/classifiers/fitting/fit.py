"""Queries the target on the training images, and fits a head for each backbone that needs one.

Each training image gives one row of the regression: a backbone's features, and the target's logits.
All backbones share the same queries. A backbone stops early if it turns out to have the target's
own classes, or to be useless. In a search, the backbones are then ranked, and the best are kept.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.batching import padded_to_multiple
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.fitting.head import Head, fit_head, sequential_error
from prgf_tf.classifiers.fitting.training_images import TrainingImages
from prgf_tf.classifiers.gradients import convert_to_shape
from prgf_tf.classifiers.loading.backbones import SEARCH
from prgf_tf.core.clock import Clock
from prgf_tf.core.shapes import Shape
from prgf_tf.data.dataset import Dataset

_BATCH_SIZE = 4  # images in one call of a backbone; the clock is checked between batches
_MIN_ROWS = 4  # with fewer usable rows, there is nothing to fit a head to
# The numbers of rows after which a fit may end early, if its outcome is already plain.
_EARLY_STOP_ROWS = (24, 48, 96)

# Two models have the same classes if they agree on this share of the decisions that chance would
# not make alike (Cohen's kappa), and if that agreement is this many standard errors above chance.
_MIN_KAPPA = 0.4
_MIN_STANDARD_ERRORS = 4

_MIN_EXPLAINED = 0.05  # a head that explains a smaller share of the variance is useless
# A search keeps the backbones whose error is at most this many times the least. The target's own
# backbone is ahead of the others by more.
_MAX_RELATIVE_ERROR = 1.2

_LABEL_MARGIN = 5.0  # the margin in logits that a bare label is taken to have over other classes
# Logits further below the best one are raised to this gap, since so small a probability has
# usually underflowed.
_MAX_LOGIT_GAP = 25.0


@dataclass(frozen=True)
class BackboneFit:
    """The outcome of the fit for one backbone.

    Attributes:
        head: The fitted head. It is None if the backbone has the target's classes in the same
            order, and so is used as it is.
        rows: The number of rows that the outcome rests on.
        relative_error: In a search, its error over that of the best backbone.
        is_kept: False if a search has preferred other backbones.
    """

    head: Head | None
    rows: int
    relative_error: float | None = None
    is_kept: bool = True

    @property
    def is_useless(self) -> bool:
        return self.head is not None and self.head.explained < _MIN_EXPLAINED

    def as_record(self) -> dict[str, Any]:
        """Returns the outcome as a summary records it."""
        explained = None
        matched_classes = None
        if self.head is None:
            kind = "own"
        elif self.head.own_classes is None:
            kind = "fitted"
            explained = self.head.explained
        else:
            kind = "matched"
            explained = self.head.explained
            matched_classes = self.head.own_classes.tolist()
        return {
            "rows": self.rows,
            "head": kind,
            "explained": explained,
            "classes": matched_classes,
            "useless": self.is_useless,
            "relative_error": self.relative_error,
            "kept": self.is_kept,
        }


class HeadFitter:
    """Fits the backbones' heads to one target. It makes no query until `finish` is called.

    Attributes:
        backbones: The surrogates that may need a head.
        training_images: The images that the target is queried on.
        fits: The outcome for each backbone that is done.
        evaluations: The number of images that the target has evaluated for the fit.
    """

    def __init__(
        self,
        target: Classifier,
        backbones: Sequence[Classifier],
        dataset: Dataset,
        shape: Shape,
        sees_labels: bool,
    ) -> None:
        """With `sees_labels`, the fit gets only the target's decisions, as the attack does."""
        self._target = target
        self._shape = shape
        self._sees_labels = sees_labels
        self.backbones = backbones
        self.training_images = TrainingImages(dataset, shape, target.framing)
        self.fits: dict[Classifier, BackboneFit] = {}
        self.evaluations = 0

    def finish(self, clock: Clock | None = None) -> dict[Classifier, BackboneFit]:
        """Fits the heads that are missing, and returns all fits. It raises if the time runs out."""
        missing = [backbone for backbone in self.backbones if backbone not in self.fits]
        tables = [_BackboneRows(backbone, self._shape) for backbone in missing]
        unsettled = self._collect_rows(tables, clock)

        fits = {table: table.fit(self._target.num_classes) for table in unsettled}
        searched = [table for table in unsettled if table.is_searched]
        if searched:
            # The tiny term keeps the ratios finite where a backbone has no error at all.
            errors = np.array([table.sequential_error() for table in searched]) + 1e-300
            relative_errors = errors / errors.min()
            are_kept = choose_backbones(relative_errors)
            for table, error, is_kept in zip(searched, relative_errors, are_kept, strict=True):
                fits[table] = replace(fits[table], relative_error=float(error), is_kept=is_kept)
        for table, fit in fits.items():
            self.fits[table.backbone] = fit
        return self.fits

    def as_record(self) -> dict[str, Any] | None:
        """Returns the fits as a summary records them, or None if there are none."""
        if not self.fits:
            return None
        backbones = [
            {"name": backbone.name, "chosen_by": backbone.chosen_by, **fit.as_record()}
            for backbone, fit in self.fits.items()
        ]
        return {"evaluations": self.evaluations, "backbones": backbones}

    def _collect_rows(
        self, tables: list["_BackboneRows"], clock: Clock | None
    ) -> list["_BackboneRows"]:
        """Adds the training images to the tables, and returns those whose fit did not end early."""
        training_images = iter(self.training_images)
        queried = 0
        while tables:
            batch = list(itertools.islice(training_images, _BATCH_SIZE))
            if not batch:
                break
            if clock:
                clock.check()
            sources = np.array([source for source, _ in batch])
            images = np.array([image for _, image in batch])
            logits = self._query_target(images, seed=queried)
            queried += len(batch)
            for table in tables:
                table.add(images, logits, sources)
                # A search compares its backbones on the same rows, so none of them stops early.
                if queried in _EARLY_STOP_ROWS and not table.is_searched:
                    early_fit = table.early_fit()
                    if early_fit:
                        self.fits[table.backbone] = early_fit
            tables = [table for table in tables if table.backbone not in self.fits]
        return tables

    def _query_target(self, images: np.ndarray, seed: int) -> np.ndarray:
        """Returns the logits that a head should give for the images, [image, class]."""
        evaluations_before = self._target.evaluations
        self._target.network.reseed([seed])
        # Any model takes pairs, and with a fixed size --batch_size cannot change the last bits.
        pairs = [images[start : start + 2] for start in range(0, len(images), 2)]
        logits = np.concatenate([self._target.logits(pair) for pair in pairs])
        self.evaluations += self._target.evaluations - evaluations_before

        if self._sees_labels:
            threshold = 0 if self._target.is_multi_label else logits.max(axis=1, keepdims=True)
            decisions = np.where(logits >= threshold, _LABEL_MARGIN, 0.0)
            return decisions + 0 * logits  # a reply that is not finite stays so, and is dropped
        score_format = self._target.undefended.format
        if score_format.probabilities and not score_format.are_tags:
            return np.maximum(logits, logits.max(axis=1, keepdims=True) - _MAX_LOGIT_GAP)
        return logits


class _BackboneRows:
    """The rows that have been collected for one backbone's regression.

    A row holds the number of its source image, the target's logits, and the backbone's blocks of
    features. The first block is the backbone's own logits.
    """

    def __init__(self, backbone: Classifier, shape: Shape) -> None:
        def feature_blocks(images: tf.Tensor) -> list[tf.Tensor]:
            resized = convert_to_shape(images, backbone.shape_for(shape))
            logits, features = backbone.surrogate_pass(resized, with_features=True)
            return [logits, *features]

        self.backbone = backbone
        self.is_searched = backbone.chosen_by == SEARCH
        self._shape = shape
        self._feature_blocks = tf.function(feature_blocks, autograph=False).get_concrete_function(
            tf.TensorSpec([None, *shape])
        )
        self._batches: list[list[np.ndarray]] = []  # each has the layout of `_columns`

    def add(self, images: np.ndarray, logits: np.ndarray, sources: np.ndarray) -> None:
        """Adds a row for each image, unless one of its logits or features is not finite."""
        padded = tf.constant(padded_to_multiple(_BATCH_SIZE, images), tf.float32)
        blocks = [block.numpy()[: len(images)] for block in self._feature_blocks(padded)]
        columns = [sources, logits, *blocks]
        is_finite = np.isfinite(np.column_stack(columns)).all(axis=1)
        self._batches.append([column[is_finite] for column in columns])

    def early_fit(self) -> BackboneFit | None:
        """Returns the outcome if more rows would not change it, and otherwise None."""
        sources, logits, backbone_logits, *_ = self._columns()
        if _have_same_classes(logits, backbone_logits):
            return BackboneFit(head=None, rows=len(logits))
        # A head is given up only at the last of the stops, and only if no row is a mere crop.
        if len(set(sources)) == _EARLY_STOP_ROWS[-1]:
            fit = self.fit(num_classes=logits.shape[1])
            if fit.is_useless:
                return fit
        return None

    def fit(self, num_classes: int) -> BackboneFit:
        """Returns the outcome for the rows so far. With too few, it is a head that is useless."""
        row_count = sum(len(sources) for sources, *_ in self._batches)
        if row_count < _MIN_ROWS:
            grey_images = np.full((_MIN_ROWS, *self._shape), 0.5)
            self._batches = []
            self.add(grey_images, np.zeros((_MIN_ROWS, num_classes)), np.arange(_MIN_ROWS))
        sources, logits, *blocks = self._columns()
        if _have_same_classes(logits, blocks[0]):
            return BackboneFit(head=None, rows=len(logits))
        return BackboneFit(head=fit_head(blocks, logits, sources), rows=len(logits))

    def sequential_error(self) -> float:
        """Returns the error by which a search ranks this backbone."""
        _, logits, *blocks = self._columns()
        return sequential_error(blocks, logits)

    def _columns(self) -> list[np.ndarray]:
        """Returns the sources, the target's logits, and each block of features, for all rows."""
        return [np.concatenate(parts) for parts in zip(*self._batches, strict=True)]


def choose_backbones(relative_errors: Sequence[float] | np.ndarray) -> list[bool]:
    """Returns for each backbone of a search whether it is kept.

    Those that are about as good as the best are kept. But if the first, which is the cheapest, is
    among them, then none is the target's own backbone. Several are then no better as surrogates
    than that one, so it alone is kept.
    """
    are_good = [bool(error <= _MAX_RELATIVE_ERROR) for error in relative_errors]
    if are_good[0]:
        return [True] + [False] * (len(are_good) - 1)
    return are_good


def _have_same_classes(target_logits: np.ndarray, backbone_logits: np.ndarray) -> bool:
    """Returns whether two models decide alike far more often than they would by chance.

    It uses Cohen's kappa, which needs no more of a reply than its best class.
    """
    if target_logits.shape != backbone_logits.shape or len(target_logits) == 0:
        return False
    target_classes = target_logits.argmax(axis=1)
    backbone_classes = backbone_logits.argmax(axis=1)
    agreement = (target_classes == backbone_classes).mean()
    chance = (target_classes[:, None] == backbone_classes).mean()
    standard_error = (chance * (1 - chance) / len(target_classes)) ** 0.5
    required_excess = max(_MIN_KAPPA * (1 - chance), _MIN_STANDARD_ERRORS * standard_error)
    return bool(agreement - chance > required_excess)
