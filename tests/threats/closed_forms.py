"""The smallest sparse change that fools the linear model, by brute force or a linear program."""

import numpy as np
from scipy.optimize import linprog

from tests.helpers import SHAPE, linear_logits, linear_weights, random_images

EVERYWHERE = np.ones(SHAPE[:2], bool)
# Each leans further toward a class, so that it takes more than a pixel or two.
_LEANING = np.sign(linear_weights().T[np.arange(8) % 5]).reshape(-1, *SHAPE)
IMAGES = (64 + random_images(8) // 2 + _LEANING * np.arange(8)[:, None, None, None] * 5).astype("B")


def _l1(normal, image, gap):
    room = np.where(normal > 0, 1 - image, image).ravel()
    bounds = [(0, most) for most in room]
    found = linprog(np.ones(room.size), [-np.abs(normal).ravel()], [-gap], bounds=bounds)
    return found.fun if found.success else np.inf


def _gains(normal, image):
    return np.maximum(normal * (1 - image), -normal * image).sum(axis=2)


def _pixels(normal, image, gap):
    is_enough = np.sort(_gains(normal, image), axis=None)[::-1].cumsum() > gap
    return is_enough.argmax() + 1 if is_enough.any() else np.inf


def _patch(normal, image, gap):
    gains = _gains(normal, image)
    for side in range(1, len(image) + 1):
        places = np.ndindex(len(image) + 1 - side, len(image) + 1 - side)
        if any(gains[top : top + side, left : left + side].sum() > gap for top, left in places):
            return side
    return np.inf


def _linf(normal, image, gap):
    return gap / np.abs(normal).sum()


def _l2(normal, image, gap):
    return gap / np.linalg.norm(normal)


# Each gives the smallest change of an image that gains `gap` along `normal`.
SMALLEST = {"l1": _l1, "pixels": _pixels, "patch": _patch, "linf": _linf, "l2": _l2}


def smallest_sizes(images, threat, mask=EVERYWHERE):
    """Those for ℓ∞ and ℓ2 ignore [0, 1]."""
    solve, sizes = SMALLEST[threat], []
    normals = linear_weights().T.reshape(-1, *SHAPE).astype(float) * mask[..., None]
    for image, logits in zip(images / 255, linear_logits(images / 255), strict=True):
        top = logits.argmax()
        candidate_classes = (
            candidate_class for candidate_class in range(len(logits)) if candidate_class != top
        )
        sizes.append(
            min(
                solve(normals[r] - normals[top], image, logits[top] - logits[r])
                for r in candidate_classes
            )
        )
    return np.array(sizes, float)


def size_of(change, threat):
    rows, columns = np.nonzero(np.abs(change).max(axis=2) > 1e-6)
    return {
        "l1": np.abs(change).sum(),
        "l2": np.linalg.norm(change),
        "linf": np.abs(change).max(),
        "pixels": len(rows),
        "patch": 1 + max(np.ptp(rows), np.ptp(columns)) if len(rows) else 0,
    }[threat]
