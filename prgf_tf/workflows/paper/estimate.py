"""A rough forecast of how long cells take on this machine."""

import time
from functools import cache

import numpy as np

from prgf_tf.workflows.paper.cells import Cell, short_name

# Approximate multiply-adds of one forward pass, in billions, for models that are not on disk.
_WORK = {
    ("imagenet", "inception-v3"): 5.7,
    ("imagenet", "vgg-16"): 15.5,
    ("imagenet", "resnet-50"): 3.5,
    ("cifar10", "resnet-50"): 1.3,
    ("cifar10", "densenet-121"): 0.9,
    ("cifar10", "senet-18"): 0.56,
}
_USUAL = {"success_rate": 1.0, "mean_queries": 300.0}  # for a row that the paper lacks
_SHARE_OF_PEAK = 0.7  # a network is slower than one large matrix product


def expected_queries(cell: Cell, images: int) -> int:
    """If the attack does as well as in the paper."""
    paper, budget = cell.paper or _USUAL, cell.settings.max_queries
    rate = paper["success_rate"]
    return round(images * (rate * min(paper["mean_queries"], budget) + (1 - rate) * budget))


@cache
def seconds_a_query(dataset: str, target: str, is_local: bool) -> float:
    """Timed on the model where it is here, and else on a matrix product."""
    import tensorflow as tf

    from prgf_tf.classifiers.loading.load import load_model

    if is_local:
        model = load_model(target)
        shape = model.shape_for((224, 224, 3))
        images = np.zeros((32 if shape[0] <= 64 else 4, *shape), np.float32)
        run, share = lambda: model.logits(images), 1 / len(images)
    else:
        square = tf.ones([2000, 2000])
        work = _WORK.get((dataset, short_name(target)), _WORK[dataset, "resnet-50"])
        run, share = lambda: np.asarray(square @ square), work / 8 / _SHARE_OF_PEAK
    run()
    started = time.perf_counter()
    run()
    return (time.perf_counter() - started) * share
