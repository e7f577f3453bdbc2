"""Several steps of the white-box attack in one call, with the images left on the device."""

from functools import cache, partial
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.backward.target_gradient import TargetGradientGraph
from prgf_tf.classifiers.memory import OutOfMemoryBackoff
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

_NUMBERS = tf.TensorSpec([None, len(AscentState._fields)], tf.float64)
_RUNS = MATRIX, MATRIX, MATRIX, MATRIX, _NUMBERS
_MOST_IDLE = 1 / 8  # of a batch's runs, which have ended while the others go on


class AscentGraph:
    """Answers `Ascend`."""

    def __init__(self, gradients: TargetGradientGraph, threat: type[Threat]) -> None:
        self._gradients, self._step = gradients, step_graph(threat)
        self._memory = OutOfMemoryBackoff(gradients.subject)
        aims, count = (MASK, MASK, MASK, MATRIX), tf.TensorSpec([], tf.int32)
        self.concrete = graph(*_RUNS, *aims, FLAG, count)(self._ascend).concrete

    def __call__(self, *request: Array, shortcut: bool, most_steps: int) -> Columns:
        """From a request's fields to the columns of its runs."""
        return self._memory.run(lambda *part: self._run(part, shortcut, most_steps), *request)

    def _run(self, request: Columns, shortcut: bool, most_steps: int) -> Columns:
        # As for a single gradient, an odd batch could take other kernels. A copy is no idle run.
        count = len(request[0])
        padded = (
            take_rows(request, np.arange(count + 1).clip(0, count - 1)) if count % 2 else request
        )
        steps, *images, numbers = self.concrete(
            *map(joined_rows, padded), tf.constant(shortcut), tf.constant(most_steps)
        )
        self._gradients.count(int(steps) * len(padded[0]))
        return slice_rows((*map(separate_rows, images), np.asarray(numbers)), 0, count)

    def _ascend(self, centers: tf.Tensor, *others: tf.Tensor) -> Columns:
        *state, rising, falling, correct_classes, sharpness, shortcut, most_steps = others

        def running(numbers: tf.Tensor) -> tf.Tensor:
            return tf.reduce_sum(tf.cast(_unstacked(numbers).is_active, tf.float32))

        fewest, weights = (1 - _MOST_IDLE) * running(state[-1]), tf.zeros(tf.shape(rising))

        def step(count: tf.Tensor, *state: tf.Tensor) -> Columns:
            now = _unstacked(state[-1])
            softness = tf.where(now.is_active, tf.cast(now.present_softness, tf.float32), 0.0)
            answer = self._gradients.concrete(
                state[0], weights, rising, falling, sharpness, softness[:, None], shortcut
            )
            return count + 1, *self._step(centers, *state, *answer[:3], rising, correct_classes)

        count, *state = tf.while_loop(
            lambda count, *state: (count < most_steps) & (running(state[-1]) > fewest),
            step,
            (0, *state),
            parallel_iterations=1,
        )
        return count, centers, *state


def ascent_graph(gradients: TargetGradientGraph, threat: type[Threat]) -> AscentGraph:
    """The same graph for the same model, so that a second run traces nothing."""
    if threat not in gradients.derived:
        gradients.derived[threat] = AscentGraph(gradients, threat)
    return gradients.derived[threat]


@cache
def step_graph(threat: type[Threat]) -> Any:
    """It holds no model, and so serves all."""
    steps = threat.graph_steps()
    assert steps
    arithmetic = _InGraph(steps)

    def step(*given: tf.Tensor) -> Columns:
        (
            centers,
            points,
            directions,
            kept,
            table,
            gradients,
            followed,
            logits,
            rising,
            correct_classes,
        ) = given
        runs = Runs(centers, points, directions, kept, _unstacked(table))
        class_margins, slack = (
            _leads(followed, correct_classes),
            rounding_slack(logits, arithmetic.numpy),
        )
        tops = (
            tf.where(rising, class_margins, -np.inf),
            class_margins,
            _leads(logits, correct_classes),
        )
        scores = (*(tf.reduce_max(each, axis=1) for each in tops), slack)
        seen = AscentObservation(points, gradients, *(tf.cast(each, tf.float64) for each in scores))
        after, is_active = take_ascent_step(runs, seen, arithmetic), runs.numbers.is_active
        new = *after[1:4], tf.stack(after.numbers, axis=1)
        return tf.cond(
            tf.reduce_all(is_active),
            lambda: new,
            lambda: tuple(map(partial(arithmetic.chosen, is_active), new, given[1:5])),
        )

    return graph(*_RUNS, MATRIX, MATRIX, MATRIX, MASK, MASK)(step).concrete


def _unstacked(table: tf.Tensor) -> AscentState:
    return AscentState(*tf.unstack(table, len(AscentState._fields), axis=1))


def _leads(logits: tf.Tensor, correct_classes: tf.Tensor) -> tf.Tensor:
    class_margins = logits - tf.reduce_max(
        tf.where(correct_classes, logits, -np.inf), axis=1, keepdims=True
    )
    return tf.where(
        correct_classes,
        -np.inf,
        tf.where(tf.math.is_finite(class_margins), class_margins, INVALID_MARGIN),
    )


class _InGraph:
    """`AscentArithmetic` as TensorFlow operations."""

    numpy = tf.experimental.numpy

    def __init__(self, steps: GraphSteps) -> None:
        self._steps = steps

    def distances(self, points: Array, centers: Array) -> Array:
        return self._steps.size(points - centers)

    def gains(self, gradients: Array, before: Array, after: Array) -> Array:
        return tf.cast(tf.reduce_sum(gradients * (after - before), axis=1), tf.float64)

    def chosen(self, flags: Array, first: Array, second: Array) -> Array:
        return tf.raw_ops.Select(condition=flags, x=first, y=second)  # by whole rows

    def turned(self, directions: Array, momentum: Array, gradients: Array) -> tuple[Array, Array]:
        unit, lengths = steady_unit_rows(gradients)
        return _column(momentum) * directions + unit, lengths

    def moved(self, runs: Runs, factors: Array, lengths: Array, radii: Array) -> Array:
        changes = _column(factors) * (runs.points - runs.centers)
        changes = self._steps.ascend(
            changes, runs.centers, runs.directions, _column(lengths), _column(radii)
        )
        return tf.clip_by_value(runs.centers + changes, 0.0, 1.0)


def _column(values: tf.Tensor) -> tf.Tensor:
    return tf.cast(values, tf.float32)[:, None]
