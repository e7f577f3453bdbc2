"""Defines what a framework must supply so that `SoftDecisions` can follow a model's decisions.

It describes each of the model's operations as a `DecisionOperation`, and implements `Arrays` for
its tensors. `graph_decisions.py` does so for TensorFlow, and `classifiers/formats/` for PyTorch.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Protocol

Tensor = Any  # of either framework


class DecisionRule(Enum):
    """Names the ways in which an operation can make a decision, or carry one on."""

    # These can make a new decision from floats.
    COMPARES = auto()  # as `>` does; `on_floats` gives a difference, positive where it holds
    MATCHES = auto()  # as `==` does; `on_floats` gives a difference, zero where it holds
    CHOOSES = (
        auto()
    )  # as `argmax` does; `on_floats` gives scores, with the options in the last axis
    # These need a decision among their inputs.
    MOVES = auto()  # it rearranges its first input, or joins several, as `reshape` and `stack` do
    MAPS = auto()  # each index gives a value or a row of its own, as in `one_hot`
    COUNTS = auto()  # `on_floats` does to probabilities what it does to booleans and counts
    POOLS = auto()  # it takes the most common index along `axis`
    SELECTS = auto()  # the decision picks among its other inputs, as in `where`


@dataclass(frozen=True)
class DecisionOperation:
    """Describes one operation of a model, in terms that do not depend on the framework.

    Attributes:
        name: The framework's name for it, which reports show.
        rules: The rules that may apply to it, in the order in which they are tried.
        run: Runs the same operation on other inputs, and returns its outputs.
        on_floats: Computes its differentiable counterpart, as `DecisionRule` describes.
        axis: The axis along which it chooses or pools.
    """

    name: str
    rules: Sequence[DecisionRule]
    run: Callable[[list[Tensor]], list[Tensor]]
    on_floats: Callable[[list[Tensor]], Tensor]
    axis: int = -1


class Arrays(Protocol):
    """Supplies the functions on tensors that differ between frameworks, for one batch of images.

    Attributes:
        numpy: A module that has NumPy's functions for the framework's tensors.
    """

    numpy: Any

    def key(self, values: Tensor) -> Hashable:
        """Returns a key that identifies the tensor for as long as it lives."""

    def has_gradient(self, values: Tensor) -> bool:
        """Returns whether a gradient gets from the tensor back to the images."""

    def is_float(self, values: Tensor) -> bool: ...

    def is_boolean(self, values: Tensor) -> bool: ...

    def size(self, values: Tensor) -> int:
        """Returns the number of elements, leaving out a batch axis of unknown length."""

    def length(self, values: Tensor) -> Any:
        """Returns the length of the first axis, which may itself be a tensor."""

    def size_per_image(self, values: Tensor) -> float:
        """Returns the number of elements for each image, or infinity if that is unknown."""

    def to_float32(self, values: Tensor) -> Tensor: ...

    def cast_like(self, values: Tensor, like: Tensor) -> Tensor: ...

    def detached(self, values: Tensor) -> Tensor:
        """Returns the same values without a gradient."""

    def reshape_like(self, values: Tensor, like: Tensor) -> Tensor: ...

    def broadcast_like(self, values: Tensor, like: Tensor) -> Tensor: ...

    def arange_like(self, like: Tensor) -> Tensor:
        """Returns 0, 1, 2 and so on, in the shape of `like`."""

    def rows_by_image(self, values: Tensor) -> Tensor:
        """Returns a row for each image, or one row if the values do not divide among the images."""

    def gather_rows(self, table: Tensor, indices: Tensor) -> Tensor:
        """Returns `table[indices]`."""

    def with_gradient_signs(self, values: Tensor, signs: Tensor) -> Tensor:
        """Returns the same values, whose gradient takes these signs wherever they are not 0."""

    def softmax(self, scores: Tensor) -> Tensor:
        """Returns the softmax along the last axis."""

    def top_values(self, scores: Tensor, count: int) -> Tensor:
        """Returns the `count` highest values along the last axis, in descending order."""
