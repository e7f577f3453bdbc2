"""Takes one image's runs of gradient ascent through their steps, in the graph or on the host.

A run is one trajectory of projected gradient ascent toward one candidate class, and
`core/ascent.py` defines its step. Where it can, the engine takes several steps in one call of the
target's graph. Otherwise this module asks for each gradient, and takes the same step in NumPy.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from prgf_tf.attacks.white_box.oracle import GradientOracle, GradientSample
from prgf_tf.core.ascent import AscentObservation, AscentState, Runs, take_ascent_step
from prgf_tf.core.ball import Ball
from prgf_tf.core.graphs import Array, join_columns, separate_rows, take_rows
from prgf_tf.core.requests import Ascend, Asking
from prgf_tf.core.shapes import unit_rows


def start_runs(oracle: GradientOracle, points: np.ndarray, **settings: Any) -> Runs:
    """Returns a new run from each of the N×D points.

    The settings are fields of `AscentState`. Each is one value for all runs, or one for each.
    """
    table = np.empty((len(AscentState._fields), len(points)))
    for row, value in zip(table, AscentState(**settings), strict=True):
        row[:] = value
    centers = np.broadcast_to(oracle.center, points.shape)
    zero_directions = np.broadcast_to(0 * points[0], points.shape)
    return Runs(centers, points, zero_directions, points, AscentState(*table))


def set_for_all_runs(runs: Runs, **values: Any) -> Runs:
    """Returns the runs with these fields of their `AscentState` set to the same value in each."""
    count = len(runs.numbers.step)
    changes = {name: np.full(count, value, float) for name, value in values.items()}
    return runs._replace(numbers=runs.numbers._replace(**changes))


def select_runs(runs: Runs, selection: np.ndarray) -> Runs:
    """Returns the runs that a mask or an array of indices selects."""
    return Runs.of_columns(take_rows(runs.columns(), selection))


def copy_row(matrix: Array, row: int) -> np.ndarray:
    """Returns a copy of a row on the host. A view would keep its whole batch in memory."""
    return np.array(matrix[row])


def advance_runs(
    oracle: GradientOracle, runs: Runs, candidate_classes: np.ndarray, max_steps: float
) -> Asking[Runs]:
    """Returns the runs after up to `max_steps` steps each, or after a single step on the host.

    The best point that a run then holds, and its value, come from these steps alone.
    """
    runs = set_for_all_runs(runs, allowed=max_steps, best=-np.inf)
    if oracle.steps_in_graph:
        runs = yield from _advance_in_graph(oracle, runs, candidate_classes)
        oracle.has_seen_slope |= bool(runs.numbers.has_slope.any())
        return runs
    sample = yield from oracle.sample(
        runs.points, candidate_classes, runs.numbers.radius, runs.numbers.present_softness
    )
    return step_on_host(oracle, runs, candidate_classes, sample)


def step_on_host(
    oracle: GradientOracle, runs: Runs, candidate_classes: np.ndarray, sample: GradientSample
) -> Runs:
    """Returns the runs after one step, given the model's output at their present points."""
    margins_and_slack = (
        sample.candidate_margins(candidate_classes),
        sample.class_margins.max(axis=1),
        sample.top_margins,
        sample.slack,
    )
    reading = AscentObservation(
        sample.points, sample.gradients, *np.array(margins_and_slack, np.float64)
    )
    return take_ascent_step(runs, reading, _HostArithmetic(oracle.ball))


def _advance_in_graph(
    oracle: GradientOracle, runs: Runs, candidate_classes: np.ndarray
) -> Asking[Runs]:
    """Sends `Ascend` requests until no run is active, and returns the runs in their first order.

    A call of the graph ends when some of the runs in its batch do, and those may belong to other
    images. The runs that are still active go on in a later call.
    """
    loss_terms = oracle.loss_terms(candidate_classes)
    *images, table = runs.columns()
    # Images that an earlier call has returned are already arrays of separate rows.
    images = [separate_rows(each) if each.ndim == 2 else each for each in images]
    columns = (*images, table)

    active_indices = np.arange(len(candidate_classes))
    ended_columns = []
    ended_indices = []
    while len(active_indices):
        columns = yield Ascend(*columns, *take_rows(loss_terms, active_indices))
        is_active = AscentState(*columns[-1].T).is_active
        if not is_active.all():
            ended_columns.append(take_rows(columns, ~is_active))
            ended_indices += active_indices[~is_active].tolist()
            active_indices = active_indices[is_active]
            columns = take_rows(columns, is_active)
    return Runs.of_columns(take_rows(join_columns(ended_columns), np.argsort(ended_indices)))


@dataclass(frozen=True)
class _HostArithmetic:
    """Implements the step's `AscentArithmetic` in NumPy, for runs that all belong to one image."""

    ball: Ball
    numpy = np

    def distances(self, points: Array, centers: Array) -> Array:
        """Returns each point's distance from the clean image, in the threat's norm."""
        return self.ball.distances(points)

    def gains(self, gradients: Array, before: Array, after: Array) -> Array:
        """Returns the rise that each gradient predicts for the move from `before` to `after`."""
        return np.einsum("ij,ij->i", gradients, after - before)

    def chosen(self, flags: Array, first: Array, second: Array) -> Array:
        """Returns the rows of `first` where the flag is set, and those of `second` elsewhere."""
        if not flags.any():
            return second
        return np.where(flags[:, None], first, second)

    def turned(self, directions: Array, momentum: Array, gradients: Array) -> tuple[Array, Array]:
        """Returns the directions after a momentum update, and the gradients' ℓ2 lengths."""
        carried_over = momentum[:, None].astype(np.float32) * directions
        unit_gradients = unit_rows(gradients)
        lengths = np.einsum("ij,ij->i", unit_gradients, gradients).astype(np.float64)
        return carried_over + unit_gradients, lengths

    def moved(self, runs: Runs, factors: Array, lengths: Array, radii: Array) -> Array:
        """Returns the points after their changes are scaled by `factors` and a step is taken."""
        scaled = runs.centers + factors[:, None].astype(np.float32) * (runs.points - runs.centers)
        return self.ball.ascend_on_host(scaled, runs.directions, lengths, radii)
