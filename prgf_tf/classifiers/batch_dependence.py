"""Scores that depend on the rest of the batch, as after dynamic quantisation.

An example that fools such a model in one batch may not fool it alone, so each image runs alone.
"""

from collections.abc import Callable

import numpy as np

from prgf_tf.classifiers.replies.outputs import Reply
from prgf_tf.core.shapes import Shape

LAST_BITS = 1e-5
# Beyond this, a function or server is more likely miswired than quantised, and a check says so.
SUBTLE = 0.05


def batch_effect(ask: Callable[[np.ndarray], Reply], shape: Shape) -> float:
    """How far a neighbour moves an image's scores, as a share of the largest score.

    Both batches have the same size, and so the same kernels. A random model counts as 0.
    """
    noise = np.random.default_rng(0).integers(256, size=(2, *shape))
    faint, vivid = (96 + noise[0] // 4) / 255, noise[1] / 255

    def beside(neighbour: np.ndarray) -> np.ndarray:
        return np.nan_to_num(ask(np.array([faint, neighbour], np.float32)).scores, True, 0, 0, 0)

    alone, joined = beside(faint), beside(vivid)
    if alone.shape != joined.shape:
        return 0.0
    size = max(np.abs(alone).max(), np.abs(joined).max(), 1e-30)
    effect = float(np.abs(alone[0] - joined[0]).max() / size)
    if effect > LAST_BITS and not np.array_equal(beside(faint), alone):
        return 0.0
    return effect
