"""A rough forecast of how long cells take on this machine."""

import time
from collections.abc import Sequence
from functools import cache

import numpy as np

from prgf_tf.classifiers.loading.catalogue import locate
from prgf_tf.engine.options import Inputs
from prgf_tf.workflows.paper.cells import Cell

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
_IMAGES_FOR_A_VERDICT = 40  # some are misclassified, and the forecast is rough


def queries_an_image(cell: Cell) -> float:
    """Returns the mean queries if the attack does as well as in the paper."""
    paper, budget = cell.paper or _USUAL, cell.settings.max_queries
    rate = paper["success_rate"]
    return rate * min(paper["mean_queries"], budget) + (1 - rate) * budget


def seconds_an_image(cells: Sequence[Cell], inputs: Inputs) -> float:
    """Returns how long one image takes in all of these cells together."""
    seconds = 0.0
    for cell in cells:
        source, is_here = locate(cell.target, inputs.options.checkpoint_dir)
        is_local = is_here and (source.startswith("hf://") or "://" not in source)
        timed_model = cell.target if is_local and inputs.model else None
        work = _WORK[cell.dataset, cell.paper_target]
        seconds += queries_an_image(cell) * _seconds_a_query(timed_model, work)
    return seconds


def on_targets_that_fit(cells: Sequence[Cell], seconds: float, inputs: Inputs) -> list[Cell]:
    """Returns the cells of the quickest target, and of as many more as could all get a verdict."""
    by_target: dict[str, list[Cell]] = {}
    for cell in cells:
        by_target.setdefault(cell.target, []).append(cell)
    if len(by_target) == 1:
        return list(cells)
    chosen, *slower = sorted(by_target.values(), key=lambda own: seconds_an_image(own, inputs))
    images = min(_IMAGES_FOR_A_VERDICT, inputs.number_images or _IMAGES_FOR_A_VERDICT)
    for own in slower:
        if images * seconds_an_image(chosen + own, inputs) <= seconds:
            chosen = chosen + own
    return [cell for cell in cells if cell in chosen]


@cache
def _seconds_a_query(timed_model: str | None, work: float) -> float:
    """Times the model, if one is given, or else a matrix product in place of so much work."""
    import tensorflow as tf

    from prgf_tf.classifiers.loading.load import load_model

    if timed_model:
        model = load_model(timed_model)
        shape = model.shape_for((224, 224, 3))
        images = np.zeros((32 if shape[0] <= 64 else 4, *shape), np.float32)
        run, share = lambda: model.logits(images), 1 / len(images)
    else:
        square = tf.ones([2000, 2000])
        run, share = lambda: np.asarray(square @ square), work / 8 / _SHARE_OF_PEAK
    run()
    started = time.perf_counter()
    run()
    return (time.perf_counter() - started) * share
