"""Asking for decisions alone."""

import numpy as np

from prgf_tf.core.requests import Asking, QueryLabel


def fool(points: np.ndarray) -> Asking[np.ndarray]:
    return (yield QueryLabel(points)).are_met


def fools(point: np.ndarray) -> Asking[bool]:
    return bool((yield from fool(point[None]))[0])
