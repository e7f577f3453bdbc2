"""Defines `ModelProbe`, through which the checks query a target on a few of the user's images.

Queries cost time and may cost money. So the probe keeps the target's outputs for its images, and
`cached_on_probe` lets other modules keep there what they have measured.
"""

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

# The checks look at this many images. More would show weaker effects, and cost more queries.
IMAGES_CHECKED = 24
# The probe sends this many images at a time.
_BATCH_SIZE = 8
# If that fails it sends this many, since the model may be one that needs a small --batch_size.
_FALLBACK_BATCH_SIZE = 2
# A pixel may leave [0, 1] by this much when it is converted to a card's range and back.
_RANGE_TOLERANCE = 1e-6

_Function = TypeVar("_Function", bound=Callable[..., Any])


class ModelProbe:
    """Queries a target on a few of the user's images, and keeps what it learns.

    The outputs depend on neither the seed nor the method, so several attacks can share one probe.
    Images are read and queries are sent only when something first needs them. *Scores* are the
    numbers that the model returns, which may be probabilities, and *logits* are derived from them.

    Attributes:
        target: The model under attack, with any defence. The probe's queries count as its own.
        model: The target without its defence. This is what the probe evaluates, since a defence
            would hide whether the model gets the input that it expects.
        dataset: The run's images. The probe also draws on those that the run leaves out.
        shape: The height, width and channels that images are brought to.
        image_count: The most images that the probe takes.
        cache: The results of the functions that are decorated with `cached_on_probe`.
    """

    def __init__(
        self, target: Classifier, dataset: Dataset, shape: Shape, image_count: int = IMAGES_CHECKED
    ) -> None:
        self.target = target
        self.model = target.undefended
        self.dataset = dataset
        self.shape = shape
        self.image_count = image_count
        self.cache: dict[Any, Any] = {}
        self._batch_size = _BATCH_SIZE
        self._seconds_per_image: list[float] = []  # one value for each batch so far

    @functools.cached_property
    def entries(self) -> list[Entry]:
        """The entries that the probe takes, from all over the input and from every class."""
        all_entries = [*self.dataset.entries, *self.dataset.left_out]
        return spread_over_classes(all_entries, self.image_count)

    @functools.cached_property
    def _images_and_labels(self) -> tuple[np.ndarray, list[Any]]:
        chosen = replace(self.dataset, entries=self.entries)
        samples = chosen.samples(self.shape, self.target.framing)
        readable = [sample for sample in samples if sample.pixels is not None]
        images = np.array([sample.pixels for sample in readable])
        return images, [sample.label for sample in readable]

    @property
    def images(self) -> np.ndarray:
        """The readable ones of `entries`, as [image, height, width, channel] in [0, 1]."""
        images, _ = self._images_and_labels
        return images

    @property
    def labels(self) -> np.ndarray | None:
        """The class of each image, or None if any is unlabelled or has tags instead."""
        _, labels = self._images_and_labels
        if any(label is None or isinstance(label, tuple) for label in labels):
            return None
        return np.array(labels)

    @property
    def tags(self) -> np.ndarray | None:
        """Which tags the images have, as booleans [image, tag], or None if they have no tags."""
        _, labels = self._images_and_labels
        tag_count = self.target.num_classes
        if not labels or not all(isinstance(label, tuple) for label in labels):
            return None
        return np.array([tag_signs(label, tag_count) > 0 for label in labels])

    @functools.cached_property
    def scores(self) -> np.ndarray:
        """The model's scores for `images`, as [image, score]."""
        return self.ask_scores(self.images)

    @functools.cached_property
    def logits(self) -> np.ndarray:
        """The model's logits for `images`, as [image, class]."""
        return self.model.to_logits(self.scores)

    @property
    def has_finite_scores(self) -> bool:
        """Whether at least one image can be read and gets finite scores."""
        return len(self.images) > 0 and bool(np.isfinite(self.scores).all(axis=1).any())

    @functools.cached_property
    def extreme_images(self) -> np.ndarray:
        """Four images, in this order: black, white, noise, and the negative of the first image.

        A working model does not give them all the same scores, however alike the user's are.
        """
        first = self.images[0]
        black = 0 * first
        white = black + 1
        noise = np.random.default_rng(0).integers(256, size=first.shape) / 255
        return np.stack([black, white, noise, 1 - first])

    @functools.cached_property
    def all_scores(self) -> np.ndarray:
        """The scores for `images` and `extreme_images`, without any row that is not finite."""
        scores = np.concatenate([self.scores, self.ask_scores(self.extreme_images)])
        return scores[np.isfinite(scores).all(axis=1)]

    @functools.cached_property
    def base_images(self) -> np.ndarray:
        """Up to three images, rounded to 8 bits, around which the model's response is measured.

        They are the ones with the smallest, the median and the largest margin.
        """
        is_finite = np.isfinite(self.logits).all(axis=1)
        by_margin = np.argsort(top_two_margins(self.logits[is_finite]), kind="stable")
        chosen = np.unique(by_margin[[0, len(by_margin) // 2, -1]])
        return to_bytes(self.images[is_finite][chosen]).astype(np.float32) / 255

    @property
    def keeps_to_unit_range(self) -> bool:
        """Whether the target may only be sent values in [0, 1].

        That holds for a server, where a request that it refuses can fail other clients' too.
        """
        return self.model.network.is_remote

    def ask_scores(self, images: np.ndarray) -> np.ndarray:
        """Returns the model's scores for any images. After a failure it tries smaller batches."""
        try:
            return self._scores_in_batches(images, self._batch_size)
        except RunError:
            if self._batch_size == _FALLBACK_BATCH_SIZE:
                raise
        self._batch_size = _FALLBACK_BATCH_SIZE
        return self._scores_in_batches(images, self._batch_size)

    def ask_logits(self, images: np.ndarray) -> np.ndarray:
        """Returns the model's logits for any images, as [image, class]."""
        return self.model.to_logits(self.ask_scores(images))

    def try_logits(self, images: np.ndarray, batch_size: int | None = None) -> np.ndarray | None:
        """Returns the logits for input that even a sound model may refuse.

        The result is None if the model fails or gives values that are not finite. It is also None,
        without any query, if a server would have to be sent values outside [0, 1].
        """
        if self.keeps_to_unit_range and not _is_in_unit_range(images):
            return None
        if batch_size is None:
            batch_size = self._batch_size
        try:
            with np.errstate(all="ignore"):
                logits = self.model.to_logits(self._scores_in_batches(images, batch_size))
        except RunError:
            return None
        return logits if np.isfinite(logits).all() else None

    def seconds_per_query(self) -> float:
        """Returns the target's best time for one image, or 0 if there is nothing to time."""
        # The first batch may include the model's set-up, so at least two are timed.
        while len(self._seconds_per_image) < 2 and len(self.images) > 0:
            self.ask_scores(self.images[:_BATCH_SIZE])
        return min(self._seconds_per_image, default=0.0)

    def _scores_in_batches(self, images: np.ndarray, batch_size: int) -> np.ndarray:
        if self.keeps_to_unit_range:
            images = images.clip(0, 1)
        scores = []
        for start in range(0, len(images), batch_size):
            scores.append(self._timed_scores(images[start : start + batch_size]))
        return np.concatenate(scores)

    def _timed_scores(self, batch: np.ndarray) -> np.ndarray:
        started = time.perf_counter()
        scores = self.target.undefended_scores(batch)
        self._seconds_per_image.append((time.perf_counter() - started) / len(batch))
        return scores


def cached_on_probe(function: _Function) -> _Function:
    """Decorates a function so that it runs only once for each probe and set of arguments.

    The function takes a `ModelProbe` first. Its other arguments must be positional and hashable.
    """

    @functools.wraps(function)
    def cached(model_probe: ModelProbe, *arguments: Any) -> Any:
        key = (function, arguments)
        if key not in model_probe.cache:
            model_probe.cache[key] = function(model_probe, *arguments)
        return model_probe.cache[key]

    return cached  # type: ignore[return-value]


def top_two_margins(logits: np.ndarray) -> np.ndarray:
    """Returns the gap between the two highest logits in each row of [image, class]."""
    return np.ptp(np.sort(logits)[:, -2:], axis=1)


def count_correct(logits: np.ndarray, labels: np.ndarray) -> int:
    """Returns the number of rows of [image, class] whose highest logit is the label's."""
    return int((logits.argmax(axis=1) == labels).sum())


def spread_over_classes(entries: Sequence[Entry], count: int) -> list[Entry]:
    """Returns up to `count` entries from all over `entries`, in their original order.

    Each class gets an equal share as far as it has images, so that a rare class is seen too.
    """
    indices_by_class: dict[object, list[int]] = {}
    for index, entry in enumerate(entries):
        indices_by_class.setdefault(entry.label, []).append(index)
    classes = evenly_spaced(list(indices_by_class.values()), count)

    # The smallest classes go first, so that what they cannot use of their share goes to the others.
    chosen: list[int] = []
    for classes_done, indices in enumerate(sorted(classes, key=len)):
        share = (count - len(chosen)) // (len(classes) - classes_done)
        chosen += evenly_spaced(indices, share)
    return [entries[index] for index in sorted(chosen)]


def evenly_spaced(items: Any, count: int) -> list[Any]:
    """Returns up to `count` items of a sequence, at even distances from its first to its last."""
    positions = np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)
    return [items[position] for position in positions]


def _is_in_unit_range(images: np.ndarray) -> bool:
    return bool(np.abs(images - 0.5).max() <= 0.5 + _RANGE_TOLERANCE)
