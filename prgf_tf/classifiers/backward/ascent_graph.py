"""Takes several steps of the white-box attack in one call of a graph, for a batch of runs.

The images stay on the device between the steps. `core/ascent.py` defines the step itself, and this
module puts it in a TensorFlow loop together with the target's gradient. The runs of a batch may
belong to different images.
"""

from functools import cache
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.backward.target_gradient import TargetGradientGraph
from prgf_tf.classifiers.batching import OutOfMemoryBackoff
from prgf_tf.core.ascent import (
    INVALID_MARGIN,
    AscentObservation,
    AscentState,
    Runs,
    rounding_slack,
    take_ascent_step,
)
from prgf_tf.core.graphs import (
    FLAG,
    MASK,
    MATRIX,
    Array,
    Columns,
    graph,
    joined_rows,
    separate_rows,
    slice_rows,
    steady_unit_rows,
    take_rows,
)
from prgf_tf.core.threat import GraphSteps, Threat

# In a graph, the runs' `AscentState` travel as one table, with a row for each run.
_TABLE_SPEC = tf.TensorSpec([None, len(AscentState._fields)], tf.float64)
# These are the columns of `Runs`: the centers, the points, the directions, the best points so far,
# and the table.
_RUNS_SIGNATURE = (MATRIX, MATRIX, MATRIX, MATRIX, _TABLE_SPEC)

# A run that has ended still costs a gradient in each step of its batch. So a call returns once this
# share of its runs has ended, and the others go on in a new batch.
_MAX_IDLE_SHARE = 1 / 8


def ascent_graph(gradients: TargetGradientGraph, threat: type[Threat]) -> "AscentGraph":
    """Returns the graph for a model and a threat. It is cached, so that it is traced only once."""
    if threat not in gradients.derived:
        gradients.derived[threat] = AscentGraph(gradients, threat)
    return gradients.derived[threat]


class AscentGraph:
    """Answers `Ascend` requests for one model and one kind of threat.

    Attributes:
        concrete: The traced function, which holds the whole loop.
    """

    def __init__(self, gradients: TargetGradientGraph, threat: type[Threat]) -> None:
        self._gradients = gradients
        self._step = _step_graph(threat)
        self._memory = OutOfMemoryBackoff(gradients.description)
        loss_signature = (MASK, MASK, MASK, MATRIX)
        step_count_spec = tf.TensorSpec([], tf.int32)
        signature = (*_RUNS_SIGNATURE, *loss_signature, FLAG, step_count_spec)
        self.concrete = graph(*signature)(self._ascend).concrete

    def __call__(self, *request: Array, shortcut: bool, max_steps: int) -> Columns:
        """Returns the columns of the runs after up to `max_steps` steps.

        `request` holds the fields of an `Ascend`. With `shortcut`, the gradient skips all that is
        done to the images before the model's first layer.
        """
        return self._memory.run(lambda *part: self._run(part, shortcut, max_steps), *request)

    def _run(self, request: Columns, shortcut: bool, max_steps: int) -> Columns:
        """Calls the graph on one batch, and counts the model's evaluations."""
        run_count = len(request[0])
        if run_count % 2 == 1:
            # As for a single gradient, an odd batch could take other kernels and give other bits.
            # The padding is a copy of the last run, so that it is not idle.
            request = take_rows(request, np.append(np.arange(run_count), run_count - 1))
        tensors = [joined_rows(column) for column in request]
        step_count, *images, table = self.concrete(
            *tensors, tf.constant(shortcut), tf.constant(max_steps)
        )
        self._gradients.count_evaluations(int(step_count) * len(request[0]))
        columns = (*map(separate_rows, images), np.asarray(table))
        return slice_rows(columns, 0, run_count)

    def _ascend(
        self,
        centers: tf.Tensor,
        points: tf.Tensor,
        directions: tf.Tensor,
        best_points: tf.Tensor,
        table: tf.Tensor,
        rising: tf.Tensor,
        falling: tf.Tensor,
        is_correct: tf.Tensor,
        sharpness: tf.Tensor,
        shortcut: tf.Tensor,
        max_steps: tf.Tensor,
    ) -> Columns:
        """Builds the loop. It returns the number of steps taken, and the runs' new columns."""
        min_active_count = (1 - _MAX_IDLE_SHARE) * _count_active(table)
        no_weights = tf.zeros(tf.shape(rising))

        def should_continue(step_count: tf.Tensor, *loop_columns: tf.Tensor) -> tf.Tensor:
            *_, table = loop_columns
            return (step_count < max_steps) & (_count_active(table) > min_active_count)

        def take_step(step_count: tf.Tensor, *loop_columns: tf.Tensor) -> Columns:
            points, _, _, table = loop_columns
            numbers = _unstack_table(table)
            softness = tf.where(
                numbers.is_active, tf.cast(numbers.present_softness, tf.float32), 0.0
            )
            gradients, followed, logits, _ = self._gradients.concrete(
                points, no_weights, rising, falling, sharpness, softness[:, None], shortcut
            )
            new_columns = self._step(
                centers, *loop_columns, gradients, followed, logits, rising, is_correct
            )
            return step_count + 1, *new_columns

        step_count, *loop_columns = tf.while_loop(
            should_continue,
            take_step,
            (0, points, directions, best_points, table),
            parallel_iterations=1,
        )
        return step_count, centers, *loop_columns


@cache
def _step_graph(threat: type[Threat]) -> Any:
    """Returns the traced function that takes one step, given the model's output and gradient.

    It holds no model, so all models share it. It returns the runs' columns but for the centers.
    """
    threat_steps = threat.graph_steps()
    assert threat_steps
    arithmetic = _GraphArithmetic(threat_steps)

    def take_step(
        centers: tf.Tensor,
        points: tf.Tensor,
        directions: tf.Tensor,
        best_points: tf.Tensor,
        table: tf.Tensor,
        gradients: tf.Tensor,
        followed: tf.Tensor,
        logits: tf.Tensor,
        rising: tf.Tensor,
        is_correct: tf.Tensor,
    ) -> Columns:
        runs = Runs(centers, points, directions, best_points, _unstack_table(table))
        reading = _read_output(points, gradients, followed, logits, rising, is_correct)
        new_runs = take_ascent_step(runs, reading, arithmetic)
        new_table = tf.stack(new_runs.numbers, axis=1)
        old_columns = (points, directions, best_points, table)
        new_columns = (new_runs.points, new_runs.directions, new_runs.kept, new_table)
        is_active = runs.numbers.is_active

        def with_ended_runs_unchanged() -> Columns:
            pairs = zip(new_columns, old_columns, strict=True)
            return tuple(arithmetic.chosen(is_active, new, old) for new, old in pairs)

        return tf.cond(tf.reduce_all(is_active), lambda: new_columns, with_ended_runs_unchanged)

    return graph(*_RUNS_SIGNATURE, MATRIX, MATRIX, MATRIX, MASK, MASK)(take_step).concrete


def _read_output(
    points: tf.Tensor,
    gradients: tf.Tensor,
    followed: tf.Tensor,
    logits: tf.Tensor,
    rising: tf.Tensor,
    is_correct: tf.Tensor,
) -> AscentObservation:
    """Reduces the logits at N points to the margins that a step needs.

    `followed` are the N×classes logits that were differentiated, and `logits` the model's own. The
    masks, in the same shape, mark each run's candidate classes and its correct classes.
    """
    followed_margins = _class_margins(followed, is_correct)
    margins_and_slack = (
        tf.reduce_max(tf.where(rising, followed_margins, -np.inf), axis=1),
        tf.reduce_max(followed_margins, axis=1),
        tf.reduce_max(_class_margins(logits, is_correct), axis=1),
        rounding_slack(logits, tf.experimental.numpy),
    )
    return AscentObservation(
        points, gradients, *(tf.cast(each, tf.float64) for each in margins_and_slack)
    )


def _class_margins(logits: tf.Tensor, is_correct: tf.Tensor) -> tf.Tensor:
    """Returns each logit less the highest logit of a correct class, as N×classes.

    A correct class gets -inf, and a margin that is not finite becomes `INVALID_MARGIN`.
    """
    top_correct = tf.reduce_max(tf.where(is_correct, logits, -np.inf), axis=1, keepdims=True)
    margins = logits - top_correct
    margins = tf.where(tf.math.is_finite(margins), margins, INVALID_MARGIN)
    return tf.where(is_correct, -np.inf, margins)


def _unstack_table(table: tf.Tensor) -> AscentState:
    return AscentState(*tf.unstack(table, len(AscentState._fields), axis=1))


def _count_active(table: tf.Tensor) -> tf.Tensor:
    """Returns the number of runs that have not ended, as a float."""
    return tf.reduce_sum(tf.cast(_unstack_table(table).is_active, tf.float32))


class _GraphArithmetic:
    """Implements the step's `AscentArithmetic` as TensorFlow operations, for one kind of threat."""

    numpy = tf.experimental.numpy

    def __init__(self, threat_steps: GraphSteps) -> None:
        self._steps = threat_steps

    def distances(self, points: Array, centers: Array) -> Array:
        """Returns each point's distance from its clean image, in the threat's norm."""
        return self._steps.size(points - centers)

    def gains(self, gradients: Array, before: Array, after: Array) -> Array:
        """Returns the rise that each gradient predicts for the move from `before` to `after`."""
        return tf.cast(tf.reduce_sum(gradients * (after - before), axis=1), tf.float64)

    def chosen(self, flags: Array, first: Array, second: Array) -> Array:
        """Returns the rows of `first` where the flag is set, and those of `second` elsewhere."""
        return tf.raw_ops.Select(condition=flags, x=first, y=second)

    def turned(self, directions: Array, momentum: Array, gradients: Array) -> tuple[Array, Array]:
        """Returns the directions after a momentum update, and the gradients' ℓ2 lengths."""
        unit_gradients, lengths = steady_unit_rows(gradients)
        return _float32_column(momentum) * directions + unit_gradients, lengths

    def moved(self, runs: Runs, factors: Array, lengths: Array, radii: Array) -> Array:
        """Returns the points after their changes are scaled by `factors` and a step is taken."""
        changes = _float32_column(factors) * (runs.points - runs.centers)
        changes = self._steps.ascend(
            changes, runs.centers, runs.directions, _float32_column(lengths), _float32_column(radii)
        )
        return tf.clip_by_value(runs.centers + changes, 0.0, 1.0)


def _float32_column(values: tf.Tensor) -> tf.Tensor:
    return tf.cast(values, tf.float32)[:, None]
