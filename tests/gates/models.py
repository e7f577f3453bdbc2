"""Models for `--model=python:tests.gates.models:NAME`, all of one linear function."""

import numpy as np

from tests.audits.linear import linear
from tests.helpers import linear_logits, random_images

with_gradient = linear


def without_gradient(images):
    return linear_logits(np.asarray(images))


def labels_only(images):
    return np.eye(5)[without_gradient(images).argmax(axis=1)]


def constant(images):
    return without_gradient(images) + np.array([100, 0, 0, 0, 0])


def always_wrong(images):
    return np.roll(without_gradient(images), 1, axis=1)


def failing_on_changes(images):
    """Its scores are no numbers for the fourth image, once that has been changed."""
    distances = np.abs(np.asarray(images)[:, None] - random_images(12) / 255).mean(axis=(2, 3, 4))
    is_changed = (distances[:, 3] > 1e-6) & (distances[:, 3] < 0.27) & (distances.argmin(1) == 3)
    return np.where(is_changed[:, None], np.nan, without_gradient(images))


class Stopping:
    """It presses Ctrl-C once it has evaluated `limit` images."""

    def __init__(self, limit=np.inf, function=linear_logits):
        self.limit, self.function, self.images = limit, function, 0

    def __call__(self, images):
        self.images += len(images)
        if self.images > self.limit:
            self.limit = np.inf
            raise KeyboardInterrupt
        return self.function(np.asarray(images))
