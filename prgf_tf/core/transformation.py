"""Threats that apply an everyday change, chosen from a grid of its parameters."""

import math
from abc import abstractmethod
from functools import cache
from typing import Any

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import Shape, rows
from prgf_tf.core.threat import GREY_LEVEL, Threat, on_grey_levels

_SAME = 1e-4  # of a value, on another device


class Transformation(Threat):
    """A subclass defines `in_graph`, and either `step` or `grid`.

    Parameters are a matrix with a row for each changed image.
    """

    kind, takes_a_mask = "grid", False
    finds_smallest = True  # its grid rises in strength
    limit = math.inf  # of ε
    step: float  # between the strengths of its grid
    signs: tuple[int, ...] = (1,)

    @staticmethod
    @abstractmethod
    def in_graph(image: Any, parameters: Any) -> Any:
        """From one H×W×C tensor to N×H×W×C. The values are clipped to [0, 1] for you."""

    def grid(self, epsilon: float, rng: np.random.Generator) -> np.ndarray:
        """The parameters within ε, in the order in which they are tried."""
        strengths = [*self.step * np.arange(1, math.ceil(epsilon / self.step - 1e-6)), epsilon]
        return np.outer(strengths, self.signs).reshape(-1, 1).round(9)

    def grid_size(self, epsilon: float) -> int:
        """Returns the number of points in the grid of ε."""
        return len(_grid_points(self, epsilon))

    def grid_includes(self, epsilon: float, smaller: float) -> bool:
        """Returns whether trying the grid of ε also tries every point of the smaller ε's grid."""
        return _grid_points(self, smaller) <= _grid_points(self, epsilon)

    def strength(self, parameters: np.ndarray) -> np.ndarray:
        """For each row, in the unit of ε."""
        return np.abs(parameters[:, 0])

    @abstractmethod
    def describe_grid(self) -> str: ...

    def apply(self, image: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        changed = _graph(type(self), image.shape)(image, parameters.astype(np.float32))
        return np.asarray(changed).clip(0, 1)

    def measure(self, points: np.ndarray, clean: np.ndarray, parameters: Any) -> np.ndarray:
        """Their strength, where the points are what the parameters give, or that in 8 bits."""
        if parameters is None:
            return self.size(points - clean)
        parameters = np.atleast_2d(parameters)
        errors = rows(np.abs(points - self.apply(clean, parameters))).max(axis=1)
        is_rounded = rows(np.abs(points - on_grey_levels(points))).max(axis=1) < _SAME
        is_same = errors <= _SAME + is_rounded * GREY_LEVEL / 2
        return np.where(is_same, self.strength(parameters), np.inf)

    def size(self, changes: np.ndarray) -> np.ndarray:
        """Without its parameters, no change is known to be allowed."""
        return np.where(rows(changes).any(axis=1), np.inf, 0.0)

    def project(self, changes: np.ndarray, epsilon: Any) -> np.ndarray:
        return 0 * changes

    def steepest(self, gradients: np.ndarray) -> np.ndarray:
        return 0 * gradients

    def round(self, levels: np.ndarray, clean: np.ndarray, epsilon: float) -> np.ndarray:
        return np.rint(levels)

    def enlarge(self, change: np.ndarray, clean: np.ndarray, epsilon: float) -> np.ndarray:
        return clean + change

    def check_epsilon(self, epsilon: float, flag: str) -> None:
        super().check_epsilon(epsilon, flag)
        if epsilon > self.limit:
            raise InputError(f"{flag}={epsilon:g}: {self.name} takes at most {self.limit:g}")


@cache
def _grid_points(threat: Transformation, epsilon: float) -> frozenset[tuple[float, ...]]:
    return frozenset(map(tuple, threat.grid(epsilon, np.random.default_rng(0)).tolist()))


@cache
def _graph(kind: type[Transformation], shape: Shape) -> Any:
    import tensorflow as tf

    from prgf_tf.core.graphs import MATRIX, graph

    return graph(tf.TensorSpec(shape), MATRIX)(kind.in_graph).concrete
