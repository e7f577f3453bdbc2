"""Takes an image's runs through their steps: in the target's graph, or one by one on the host."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from prgf_tf.attacks.white_box.oracle import GradientOracle, GradientSample
from prgf_tf.core.ascent import AscentObservation, AscentState, Runs, take_ascent_step
from prgf_tf.core.ball import Ball
from prgf_tf.core.graphs import Array, join_columns, separate_rows, take_rows
from prgf_tf.core.requests import Ascend, Asking
from prgf_tf.core.shapes import unit_rows


def start_runs(oracle: GradientOracle, points: np.ndarray, **numbers: Any) -> Runs:
    table = np.empty((len(AscentState._fields), len(points)))
    for row, value in zip(table, AscentState(**numbers), strict=True):
        row[:] = value
    centers, still = (np.broadcast_to(row, points.shape) for row in (oracle.center, 0 * points[0]))
    return Runs(centers, points, still, points, AscentState(*table))


def with_numbers(runs: Runs, **changes: Any) -> Runs:
    whole = {name: np.full(len(runs.numbers.step), value, float) for name, value in changes.items()}
    return runs._replace(numbers=runs.numbers._replace(**whole))


def only(runs: Runs, rows: np.ndarray) -> Runs:
    return Runs.of_columns(take_rows(runs.columns(), rows))


def row_of(matrix: Array, row: int) -> np.ndarray:
    """A copy on the host. A view would keep its whole batch in memory."""
    return np.array(matrix[row])


def advance(
    oracle: GradientOracle, runs: Runs, candidate_classes: np.ndarray, most: float
) -> Asking[Runs]:
    """By at most so many gradients each. `best` and `kept` are then of these steps alone."""
    runs = with_numbers(runs, allowed=most, best=-np.inf)
    if oracle.steps_in_graph:
        runs = yield from _in_graph(oracle, runs, candidate_classes)
        oracle.has_seen_slope |= bool(runs.numbers.has_slope.any())
        return runs
    now = runs.numbers
    sample = yield from oracle.sample(
        runs.points, candidate_classes, now.radius, now.present_softness
    )
    return step_on_host(oracle, runs, candidate_classes, sample)


def step_on_host(
    oracle: GradientOracle, runs: Runs, candidate_classes: np.ndarray, sample: GradientSample
) -> Runs:
    scores = (
        sample.leads_of(candidate_classes),
        sample.class_margins.max(axis=1),
        sample.margins,
        sample.slack,
    )
    seen = AscentObservation(sample.points, sample.gradients, *np.array(scores, np.float64))
    return take_ascent_step(runs, seen, _OnHost(oracle.ball))


def _in_graph(oracle: GradientOracle, runs: Runs, candidate_classes: np.ndarray) -> Asking[Runs]:
    """A call ends when some of the runs in its batch do. The others go on in a later one."""
    aims, places = oracle.aims(candidate_classes), np.arange(len(candidate_classes))
    *images, numbers = runs.columns()
    columns = *(separate_rows(each) if each.ndim == 2 else each for each in images), numbers
    ended, order = [], []
    while len(places):
        columns = yield Ascend(*columns, *take_rows(aims, places))
        is_active = AscentState(*columns[-1].T).is_active
        if not is_active.all():
            ended.append(take_rows(columns, ~is_active))
            order += places[~is_active].tolist()
            places, columns = places[is_active], take_rows(columns, is_active)
    return Runs.of_columns(take_rows(join_columns(ended), np.argsort(order)))


@dataclass(frozen=True)
class _OnHost:
    """`AscentArithmetic` for the runs of one image."""

    ball: Ball
    numpy = np

    def distances(self, points: Array, centers: Array) -> Array:
        return self.ball.distances(points)

    def gains(self, gradients: Array, before: Array, after: Array) -> Array:
        return np.einsum("ij,ij->i", gradients, after - before)

    def chosen(self, flags: Array, first: Array, second: Array) -> Array:
        return np.where(flags[:, None], first, second) if flags.any() else second

    def turned(self, directions: Array, momentum: Array, gradients: Array) -> tuple[Array, Array]:
        kept = momentum[:, None].astype(np.float32) * directions
        unit = unit_rows(gradients)
        return kept + unit, np.einsum("ij,ij->i", unit, gradients).astype(np.float64)

    def moved(self, runs: Runs, factors: Array, lengths: Array, radii: Array) -> Array:
        scaled = runs.centers + factors[:, None].astype(np.float32) * (runs.points - runs.centers)
        return self.ball.ascend_on_host(scaled, runs.directions, lengths, radii)
