"""A target and some images to try it on. What is found out is kept, and asked only once."""

import functools
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.core.errors import RunError
from prgf_tf.core.goal import tag_signs
from prgf_tf.core.shapes import Shape
from prgf_tf.data.dataset import Dataset, Entry
from prgf_tf.data.pixels import to_bytes

IMAGES_CHECKED = 24
_BATCH, _SMALL_BATCH = 8, 2
_ROUNDING = 1e-6  # by which a value may leave [0, 1] on its way to a card and back
_Function = TypeVar("_Function", bound=Callable[..., Any])


def remembered(function: _Function) -> _Function:
    """Keeps the results of a function of a `ModelProbe` and of other, hashable arguments."""

    @functools.wraps(function)
    def recall(model_probe: "ModelProbe", *arguments: Any) -> Any:
        if (function, arguments) not in model_probe.memory:
            model_probe.memory[function, arguments] = function(model_probe, *arguments)
        return model_probe.memory[function, arguments]

    return recall  # type: ignore[return-value]


class ModelProbe:
    """Asks a target about a few of the user's images, and keeps what it learns.

    The answers depend on neither the seed nor the method, so several attacks can share one probe.
    """

    def __init__(
        self, target: Classifier, dataset: Dataset, shape: Shape, count: int = IMAGES_CHECKED
    ) -> None:
        self.target, self.dataset, self.shape = target, dataset, shape
        self.model = target.undefended  # a defence would hide how the model is wired
        self.memory: dict[Any, Any] = {}
        self.count, self._batch = count, _BATCH
        self._seconds_per_image: list[float] = []  # of each batch so far

    @functools.cached_property
    def entries(self) -> list[Entry]:
        return spread([*self.dataset.entries, *self.dataset.left_out], self.count)

    @functools.cached_property
    def _chosen(self) -> tuple[np.ndarray, list[Any]]:
        samples = replace(self.dataset, entries=self.entries).samples(
            self.shape, self.target.framing
        )
        readable = [sample for sample in samples if sample.pixels is not None]
        return np.array([s.pixels for s in readable]), [s.label for s in readable]

    @property
    def images(self) -> np.ndarray:
        return self._chosen[0]

    @property
    def labels(self) -> np.ndarray | None:
        """The images' classes, if they have any."""
        labels = self._chosen[1]
        return None if any(isinstance(each, tuple | None) for each in labels) else np.array(labels)

    @property
    def tags(self) -> np.ndarray | None:
        """A row of booleans for each image, if they have tags."""
        labels, count = self._chosen[1], self.target.num_classes
        if not (labels and all(isinstance(each, tuple) for each in labels)):
            return None
        return np.array([tag_signs(each, count) > 0 for each in labels])

    @functools.cached_property
    def scores(self) -> np.ndarray:
        """The model's own numbers for `images`."""
        return self.ask_scores(self.images)

    @functools.cached_property
    def logits(self) -> np.ndarray:
        return self.model.to_logits(self.scores)

    @functools.cached_property
    def extremes(self) -> np.ndarray:
        """Black, white, noise and a negative: a working model does not answer alike to all."""
        first = self.images[0]
        noise = np.random.default_rng(0).integers(256, size=first.shape) / 255
        return np.stack([0 * first, 0 * first + 1, noise, 1 - first])

    @functools.cached_property
    def all_scores(self) -> np.ndarray:
        """The finite rows of scores for `images` and `extremes`."""
        rows = np.concatenate([self.scores, self.ask_scores(self.extremes)])
        return rows[np.isfinite(rows).all(axis=1)]

    @functools.cached_property
    def anchors(self) -> np.ndarray:
        """The least, a middling and the most confident image, on the 8-bit grid."""
        finite = np.isfinite(self.logits).all(axis=1)
        order = np.argsort(margins(self.logits[finite]), kind="stable")
        chosen = np.unique(order[[0, len(order) // 2, -1]])
        return to_bytes(self.images[finite][chosen]).astype(np.float32) / 255

    @property
    def has_answers(self) -> bool:
        """Whether some image can be read, and gets scores that are numbers."""
        return len(self.images) > 0 and bool(np.isfinite(self.scores).all(axis=1).any())

    def ask_scores(self, images: np.ndarray) -> np.ndarray:
        try:
            return self._in_batches(images, self._batch)
        except RunError:
            if self._batch == _SMALL_BATCH:
                raise
        self._batch = _SMALL_BATCH  # the model may be one that needs a small --batch_size
        return self._in_batches(images, self._batch)

    def ask(self, images: np.ndarray) -> np.ndarray:
        return self.model.to_logits(self.ask_scores(images))

    @property
    def keeps_to_range(self) -> bool:
        """A server gets only values in [0, 1]: one that it refuses fails others' requests too."""
        return self.model.network.is_remote

    def may_send(self, images: np.ndarray) -> bool:
        return not self.keeps_to_range or bool(np.abs(images - 0.5).max() <= 0.5 + _ROUNDING)

    def _in_batches(self, images: np.ndarray, batch: int) -> np.ndarray:
        if self.keeps_to_range:
            images = images.clip(0, 1)
        parts = [images[start : start + batch] for start in range(0, len(images), batch)]
        return np.concatenate([self._timed_scores(part) for part in parts])

    def _timed_scores(self, images: np.ndarray) -> np.ndarray:
        started = time.perf_counter()
        scores = self.target.undefended_scores(images)
        self._seconds_per_image.append((time.perf_counter() - started) / len(images))
        return scores

    def seconds_per_query(self) -> float:
        """Returns the target's best time for an image. The first batch may have set it up."""
        while len(self._seconds_per_image) < 2 and len(self.images):
            self.ask_scores(self.images[:_BATCH])
        return min(self._seconds_per_image, default=0.0)

    def try_asking(self, images: np.ndarray, batch: int | None = None) -> np.ndarray | None:
        """For inputs that a sound model may refuse. A server is not given the chance."""
        if not self.may_send(images):
            return None
        try:
            with np.errstate(all="ignore"):
                logits = self.model.to_logits(self._in_batches(images, batch or self._batch))
        except RunError:
            return None
        return logits if np.isfinite(logits).all() else None


def margins(logits: np.ndarray) -> np.ndarray:
    return np.ptp(np.sort(logits)[:, -2:], axis=1)


def spread(entries: Sequence[Entry], count: int) -> list[Entry]:
    """From all over `entries`, and from each class alike, so that a rare class is seen too."""
    by_class: dict[object, list[int]] = {}
    for index, entry in enumerate(entries):
        by_class.setdefault(entry.label, []).append(index)
    groups = sorted(evenly(list(by_class.values()), count), key=len)
    chosen: list[int] = []
    for done, group in enumerate(groups):
        chosen += evenly(group, (count - len(chosen)) // (len(groups) - done))
    return [entries[index] for index in sorted(chosen)]


def evenly(items: Any, count: int) -> list[Any]:
    places = np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)
    return [items[place] for place in places]
