"""The images that a head is fitted on: the user's own, and crops of them."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import tensorflow as tf

from prgf_tf.core.shapes import Shape
from prgf_tf.data.dataset import Dataset, Entry
from prgf_tf.data.framing import Framing

_USUAL_ROWS, _MOST_ROWS = 400, 1000
_FEWEST_ROWS, _ROWS_AN_IMAGE = 64, 16
_SMALLEST_CROP, _LARGEST_CROP = 0.35, 0.8  # of the side


class TrainingImages:
    """They depend on neither the seed nor the order of the images."""

    def __init__(self, dataset: Dataset, shape: Shape, framing: Framing) -> None:
        self._shape, self._framing = shape, framing
        most = min(max(len(dataset.entries), _USUAL_ROWS), _MOST_ROWS)
        chosen = (_shuffled(dataset.entries) + _shuffled(dataset.spare))[:most]
        self.images = replace(dataset, entries=[replace(entry, label=None) for entry in chosen])
        self.count = min(max(_ROWS_AN_IMAGE * len(chosen), _FEWEST_ROWS), most)

    def __iter__(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each with the number of the image that it is from."""
        return itertools.islice(self._without_end(), self.count)

    def _without_end(self) -> Iterator[tuple[int, np.ndarray]]:
        rng = np.random.default_rng(0)
        for turn in range(self.count):
            for source, sample in enumerate(self.images.samples(self._shape, self._framing)):
                if sample.pixels is not None:
                    yield source, _crop(sample.pixels, rng) if turn else sample.pixels


def _shuffled(entries: Sequence[Entry]) -> list[Entry]:
    by_name = sorted(entries, key=lambda entry: entry.name)
    return [by_name[index] for index in np.random.default_rng(0).permutation(len(by_name))]


def _crop(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    side = rng.uniform(_SMALLEST_CROP, _LARGEST_CROP)
    corner = rng.random(2) * (1 - side)
    box = np.array([[*corner, *corner + side]], np.float32)
    return tf.image.crop_and_resize(image[None], box, [0], image.shape[:2]).numpy()[0].clip(0, 1)
