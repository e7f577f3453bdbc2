"""Asks the target about the training images, and fits a head for each backbone that needs one."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.batching import padded_to
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.fitting.head import Head, fit_head, sequential_error
from prgf_tf.classifiers.fitting.training_images import TrainingImages
from prgf_tf.classifiers.gradients import converted
from prgf_tf.classifiers.loading.backbones import SEARCH
from prgf_tf.core.clock import Clock
from prgf_tf.core.shapes import Shape
from prgf_tf.data.dataset import Dataset

_BATCH = 4
_LOOKS = 24, 48, 96  # rows, after which a plain case is settled
_SAME_CLASSES = 0.4  # of the decisions that chance would not make alike
_USELESS = 0.05  # of the variance
_AS_GOOD = 1.2  # times the least error in a search; the target's own backbone leads by more
_CONFIDENCE = 5.0  # the lead that a decision is taken to have
_DEEPEST = 25.0  # below the best class; a smaller probability has mostly underflowed


@dataclass(frozen=True)
class Fit:
    """Without a head, the backbone has the target's classes in their order, and serves as it is."""

    head: Head | None
    rows: int
    relative_error: float | None = None  # in a search, where the best backbone has 1
    is_kept: bool = True

    @property
    def is_useless(self) -> bool:
        return self.head is not None and self.head.explained < _USELESS

    def as_record(self) -> dict[str, Any]:
        own = None if self.head is None else self.head.own_classes
        return {
            "rows": self.rows,
            "head": "own" if self.head is None else "fitted" if own is None else "matched",
            "explained": self.head and self.head.explained,
            "classes": None if own is None else own.tolist(),
            "useless": self.is_useless,
            "relative_error": self.relative_error,
            "kept": self.is_kept,
        }


class Fitting:
    """It asks the target nothing until a surrogate is needed."""

    def __init__(
        self,
        target: Classifier,
        backbones: Sequence[Classifier],
        dataset: Dataset,
        shape: Shape,
        sees_labels: bool,
    ) -> None:
        self._target, self.backbones, self._shape = target, backbones, shape
        self.training_images = TrainingImages(dataset, shape, target.framing)
        self.fits: dict[Classifier, Fit] = {}
        self.evaluations, self._sees_labels = 0, sees_labels

    def finish(self, clock: Clock | None = None) -> dict[Classifier, Fit]:
        """Fits the heads that are missing, and returns all fits. It raises if the time runs out."""
        waiting = [HeadState(b, self._shape) for b in self.backbones if b not in self.fits]
        training_images, asked = iter(self.training_images), 0
        while waiting and (batch := list(itertools.islice(training_images, _BATCH))):
            if clock:
                clock.check()
            sources, images = map(np.array, zip(*batch, strict=True))
            logits, asked = self._ask(images, asked), asked + len(batch)
            for state in waiting:
                state.see(images, logits, sources)
                if asked in _LOOKS and not state.is_searched and (fit := state.early_fit()):
                    self.fits[state.backbone] = fit
            waiting = [state for state in waiting if state.backbone not in self.fits]
        fits = {state: state.fit(self._target.num_classes) for state in waiting}
        if searched := [state for state in waiting if state.is_searched]:
            errors = np.array([state.error() for state in searched]) + 1e-300
            errors /= errors.min()
            for state, error, is_kept in zip(searched, errors, choose(errors), strict=True):
                fits[state] = replace(fits[state], relative_error=float(error), is_kept=is_kept)
        self.fits |= {state.backbone: fit for state, fit in fits.items()}
        return self.fits

    def as_record(self) -> dict[str, Any] | None:
        fits = [
            {"name": model.name, "chosen_by": model.chosen_by, **fit.as_record()}
            for model, fit in self.fits.items()
        ]
        return {"evaluations": self.evaluations, "backbones": fits} if fits else None

    def _ask(self, images: np.ndarray, seed: int) -> np.ndarray:
        before = self._target.evaluations
        self._target.network.reseed([seed])
        # In pairs, which any model takes; --batch_size must not change the last bits.
        pairs = (images[start : start + 2] for start in range(0, len(images), 2))
        logits = np.concatenate([self._target.logits(pair) for pair in pairs])
        self.evaluations += self._target.evaluations - before
        if self._sees_labels:
            best = 0 if self._target.is_multi_label else logits.max(axis=1, keepdims=True)
            return _CONFIDENCE * (logits >= best) + 0 * logits
        scores = self._target.undefended.format
        if scores.probabilities and not scores.are_tags:
            return np.maximum(logits, logits.max(axis=1, keepdims=True) - _DEEPEST)
        return logits


class HeadState:
    """One backbone's rows."""

    def __init__(self, backbone: Classifier, shape: Shape) -> None:
        def read(images: tf.Tensor) -> list[tf.Tensor]:
            seen = converted(images, backbone.shape_for(shape))
            logits, features = backbone.inside(seen, with_features=True)
            return [logits, *features]

        self.backbone, self._shape = backbone, shape
        self.is_searched = backbone.chosen_by == SEARCH  # then it needs the same rows as the others
        self._read = tf.function(read, autograph=False).get_concrete_function(
            tf.TensorSpec([None, *shape])
        )
        self._batches: list[list[np.ndarray]] = []

    def see(self, images: np.ndarray, logits: np.ndarray, sources: np.ndarray) -> None:
        blocks = self._read(tf.constant(padded_to(_BATCH, images), tf.float32))
        columns = [sources, logits, *(block.numpy()[: len(images)] for block in blocks)]
        is_finite = np.isfinite(np.column_stack(columns)).all(axis=1)
        self._batches.append([column[is_finite] for column in columns])

    def _columns(self) -> list[np.ndarray]:
        return [np.concatenate(parts) for parts in zip(*self._batches, strict=True)]

    def early_fit(self) -> Fit | None:
        """Where more rows would change nothing."""
        sources, logits, own, *_ = self._columns()
        if _decide_alike(logits, own):
            return Fit(None, len(logits))
        if len(set(sources)) == _LOOKS[-1] and (fit := self.fit(logits.shape[1])).is_useless:
            return fit
        return None

    def error(self) -> float:
        _, logits, *blocks = self._columns()
        return sequential_error(blocks, logits)

    def fit(self, classes: int) -> Fit:
        if sum(len(batch[0]) for batch in self._batches) < _BATCH:  # then it learns nothing
            grey = np.full((_BATCH, *self._shape), 0.5)
            self._batches = []
            self.see(grey, np.zeros((_BATCH, classes)), np.arange(_BATCH))
        sources, logits, *blocks = self._columns()
        head = None if _decide_alike(logits, blocks[0]) else fit_head(blocks, logits, sources)
        return Fit(head, len(logits))


def choose(relative_errors: Sequence[float] | np.ndarray) -> list[bool]:
    """Those about as good as the best. If the first, the cheapest, is among them, none is the
    target's own, and then several guide no better than that one alone."""
    are_good = [bool(error <= _AS_GOOD) for error in relative_errors]
    return [True] + [False] * (len(are_good) - 1) if are_good[0] else are_good


def _decide_alike(first: np.ndarray, second: np.ndarray) -> bool:
    """By Cohen's kappa, which needs no more of a reply than its best class."""
    if first.shape != second.shape or not len(first):
        return False
    ours, theirs = first.argmax(axis=1), second.argmax(axis=1)
    chance = (ours[:, None] == theirs).mean()
    margin = max(_SAME_CLASSES * (1 - chance), 4 * (chance * (1 - chance) / len(ours)) ** 0.5)
    return bool((ours == theirs).mean() - chance > margin)
