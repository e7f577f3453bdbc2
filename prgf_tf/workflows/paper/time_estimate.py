"""Estimates roughly how long cells will take on this machine, for `--dry_run` and `--time_limit`.

The number of queries is taken from the paper. The time of a query is measured on the user's own
target if that is on disk, and is otherwise scaled from the time of a matrix product.
"""

import time
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from prgf_tf.classifiers.loading.locations import locate
from prgf_tf.engine.options import Inputs
from prgf_tf.workflows.paper.cells import Cell

# One forward pass of each of the paper's targets takes about this many billion multiply-adds.
_GIGA_MULTIPLY_ADDS = {
    ("imagenet", "inception-v3"): 5.7,
    ("imagenet", "vgg-16"): 15.5,
    ("imagenet", "resnet-50"): 3.5,
    ("cifar10", "resnet-50"): 1.3,
    ("cifar10", "densenet-121"): 0.9,
    ("cifar10", "senet-18"): 0.56,
}
# These figures are assumed for a row that the paper lacks.
_TYPICAL_METRICS = {"success_rate": 1.0, "mean_queries": 300.0}
# A target is only added if it can get this many images. That is more than a verdict needs, since
# some images are misclassified and the estimate is rough.
_IMAGES_FOR_A_VERDICT = 40

# The square matrices whose product is timed have this side.
_MATRIX_SIDE = 2000
# A network runs at about this share of the speed of one large matrix product.
_SHARE_OF_PEAK_SPEED = 0.7
# A model that takes any size is timed at this one.
_DEFAULT_SHAPE = (224, 224, 3)
# A model is timed on a small batch, or on a larger one if its images are small.
_TIMED_BATCH = 4
_TIMED_BATCH_OF_SMALL_IMAGES = 32
_MAX_SMALL_IMAGE_HEIGHT = 64


def queries_per_image(cell: Cell) -> float:
    """Returns the mean queries, failures included, if the attack does as well as in the paper."""
    metrics = cell.paper if cell.paper else _TYPICAL_METRICS
    budget = cell.settings.max_queries
    success_rate = metrics["success_rate"]
    return success_rate * min(metrics["mean_queries"], budget) + (1 - success_rate) * budget


def seconds_per_image(cells: Sequence[Cell], inputs: Inputs) -> float:
    """Returns how long one image takes in all of these cells together."""
    seconds = 0.0
    for cell in cells:
        source, is_available = locate(cell.target, inputs.options.checkpoint_dir)
        runs_here = source.startswith("hf://") or "://" not in source
        timed_model = cell.target if inputs.model and is_available and runs_here else None
        giga_multiply_adds = _GIGA_MULTIPLY_ADDS[cell.dataset, cell.paper_target]
        seconds += queries_per_image(cell) * _seconds_per_query(timed_model, giga_multiply_adds)
    return seconds


def on_targets_that_fit(cells: Sequence[Cell], seconds: float, inputs: Inputs) -> list[Cell]:
    """Returns the cells of the quickest target, and of as many more as fit in `seconds`.

    Targets fit if all of their cells can get enough images for a verdict.
    """
    cells_by_target: dict[str, list[Cell]] = {}
    for cell in cells:
        cells_by_target.setdefault(cell.target, []).append(cell)
    if len(cells_by_target) == 1:
        return list(cells)

    images = _IMAGES_FOR_A_VERDICT
    if inputs.number_images:
        images = min(images, inputs.number_images)
    columns = sorted(cells_by_target.values(), key=lambda column: seconds_per_image(column, inputs))
    chosen = columns[0]
    for column in columns[1:]:
        if images * seconds_per_image(chosen + column, inputs) <= seconds:
            chosen = chosen + column
    return [cell for cell in cells if cell in chosen]


@cache
def _seconds_per_query(timed_model: str | None, giga_multiply_adds: float) -> float:
    """Times the model if one is given, and else estimates the time of so many multiply-adds."""
    if timed_model:
        return _time_model(timed_model)
    return _time_multiply_adds(giga_multiply_adds)


def _time_model(source: str) -> float:
    from prgf_tf.classifiers.loading.load import load_model  # it imports TensorFlow

    model = load_model(source)
    shape = model.shape_for(_DEFAULT_SHAPE)
    is_small = shape[0] <= _MAX_SMALL_IMAGE_HEIGHT
    batch_size = _TIMED_BATCH_OF_SMALL_IMAGES if is_small else _TIMED_BATCH
    images = np.zeros((batch_size, *shape), np.float32)
    return _time_second_call(lambda: model.logits(images)) / batch_size


def _time_multiply_adds(giga_multiply_adds: float) -> float:
    import tensorflow as tf  # only here, so that --help does not wait for it

    matrix = tf.ones([_MATRIX_SIDE, _MATRIX_SIDE])
    giga_multiply_adds_of_product = _MATRIX_SIDE**3 / 1e9
    products_per_query = giga_multiply_adds / giga_multiply_adds_of_product / _SHARE_OF_PEAK_SPEED
    return _time_second_call(lambda: np.asarray(matrix @ matrix)) * products_per_query


def _time_second_call(function: Callable[[], object]) -> float:
    """Returns the seconds that a call takes, once a first call has done any setting up."""
    function()
    started = time.perf_counter()
    function()
    return time.perf_counter() - started
