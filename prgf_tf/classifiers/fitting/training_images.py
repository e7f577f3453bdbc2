"""Supplies the images that a head is fitted on: the user's own, and then random crops of them."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import tensorflow as tf

from prgf_tf.core.shapes import Shape
from prgf_tf.data.dataset import Dataset, Entry
from prgf_tf.data.framing import Framing

# Each row of the fit costs a query of the target, and a pass of each backbone.
_ROWS_PER_IMAGE = 16  # the image itself, and crops for the rest
_MIN_ROWS = 64  # however few images there are
_USUAL_MAX_ROWS = 400  # it is exceeded only to give each attacked image a row
_MAX_ROWS = 1000  # however many images are attacked

# The range of a crop's side, as a share of the image's.
_MIN_CROP_SIDE = 0.35
_MAX_CROP_SIDE = 0.8


class TrainingImages:
    """The images of a fit. They depend on neither the run's seed nor the order of the dataset.

    Attributes:
        images: The chosen images, without labels. Those that are attacked come first.
        count: The number of rows, crops included.
    """

    def __init__(self, dataset: Dataset, shape: Shape, framing: Framing) -> None:
        self._shape = shape
        self._framing = framing
        max_rows = min(max(len(dataset.entries), _USUAL_MAX_ROWS), _MAX_ROWS)
        candidates = _in_fixed_random_order(dataset.entries)
        candidates += _in_fixed_random_order(dataset.spare)
        chosen = candidates[:max_rows]
        self.images = replace(dataset, entries=[replace(entry, label=None) for entry in chosen])
        self.count = min(max(_ROWS_PER_IMAGE * len(chosen), _MIN_ROWS), max_rows)

    def __iter__(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yields the pixels of each row, after the index of the image that they come from."""
        return itertools.islice(self._images_then_crops(), self.count)

    def _images_then_crops(self) -> Iterator[tuple[int, np.ndarray]]:
        """Goes through the images once as they are, and then again and again with new crops."""
        rng = np.random.default_rng(0)
        # So many epochs are enough for one readable image, and still end if there is none.
        for epoch in range(self.count):
            for source, sample in enumerate(self.images.samples(self._shape, self._framing)):
                if sample.pixels is None:
                    continue
                if epoch == 0:
                    yield source, sample.pixels
                else:
                    yield source, _random_crop(sample.pixels, rng)


def _in_fixed_random_order(entries: Sequence[Entry]) -> list[Entry]:
    """Shuffles the entries into an order that depends only on their names."""
    by_name = sorted(entries, key=lambda entry: entry.name)
    return [by_name[index] for index in np.random.default_rng(0).permutation(len(by_name))]


def _random_crop(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Returns a random part of the image with the same proportions, enlarged to its size."""
    side = rng.uniform(_MIN_CROP_SIDE, _MAX_CROP_SIDE)
    top_left = rng.random(2) * (1 - side)
    bottom_right = top_left + side
    box = np.array([[*top_left, *bottom_right]], np.float32)
    crops = tf.image.crop_and_resize(image[None], box, [0], image.shape[:2])
    return crops.numpy()[0].clip(0, 1)
