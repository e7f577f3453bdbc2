"""Describes PyTorch's functions and tensors to `classifiers/backward/decisions.py`.

That module gives a gradient to the decisions within a model, such as comparisons, votes and gates,
by keeping a soft version beside each flag or index. It knows no framework. This module tells it
which of its rules fit each PyTorch function, and supplies its operations on tensors.
"""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch

from prgf_tf.classifiers.backward.decision_operations import DecisionOperation, DecisionRule

Tensor: TypeAlias = torch.Tensor

# These are names of PyTorch's functions, as `_plain_name` spells them.
_GREATER = {"gt", "ge", "greater", "greater_equal"}
_LESS = {"lt", "le", "less", "less_equal"}
_EQUALITIES = {"eq", "ne"}
_CHOICES = {"argmax", "argmin", "max", "min", "topk", "sort", "argsort"}
_CASTS = {"to", "type", "type_as", "float", "double", "half", "long", "int", "bool", "to_copy"}
_ARITHMETIC = {"add", "sub", "rsub", "mul", "div", "truediv", "true_divide", "neg"}
_LOOKUPS = {"getitem", "index", "index_select", "embedding", "take", "where"}
_GATHERS = {"gather", "take_along_dim", "masked_fill", "scatter", "scatter_add", "setitem"}
_RESHAPES = {"view", "view_as", "reshape", "flatten", "squeeze", "unsqueeze"}
_TRANSPOSES = {"permute", "transpose", "t", "T"}
_SLICES_AND_JOINS = {"getitem", "select", "slice", "stack", "cat", "unbind", "split", "chunk"}
_COPIES = {"expand", "expand_as", "repeat", "clone", "contiguous", "detach", "cpu"}

# A soft flag is a float in [0, 1]. These functions do to soft flags what the named ones do to
# booleans.
_SOFT_LOGIC: dict[str, Callable[..., Tensor]] = {
    **dict.fromkeys(_CASTS, lambda a, *_, **__: a),
    **dict.fromkeys(("invert", "logical_not", "bitwise_not"), lambda a: 1 - a),
    **dict.fromkeys(("and", "logical_and", "bitwise_and"), lambda a, b: a * b),
    **dict.fromkeys(("or", "logical_or", "bitwise_or"), lambda a, b: a + b - a * b),
    "any": torch.amax,
    "all": torch.amin,
}
# A function may be of several kinds, whose rules are tried in this order.
_NAMES_BY_KIND: dict[DecisionRule, Container[str]] = {
    DecisionRule.MOVES: _RESHAPES | _TRANSPOSES | _SLICES_AND_JOINS | _COPIES,
    DecisionRule.MAPS: (
        {"one_hot", "mod", "floordiv"}
        | _LOOKUPS
        | _CASTS
        | _ARITHMETIC
        | _GREATER
        | _LESS
        | _EQUALITIES
    ),
    DecisionRule.CHOOSES: _CHOICES,
    DecisionRule.COMPARES: _GREATER | _LESS,
    DecisionRule.COUNTS: {*_SOFT_LOGIC, *_ARITHMETIC, "sum", "mean"},
    DecisionRule.POOLS: {"mode"},
    DecisionRule.SELECTS: _LOOKUPS | _GATHERS | _EQUALITIES,
    DecisionRule.MATCHES: {"eq"},
}
# These functions make a flag or an index out of floats.
_DECIDING = _CHOICES | _GREATER | _LESS | {"eq"}


def may_start_decision(name: str) -> bool:
    """Returns whether the named function can turn floats into a flag or an index."""
    return _plain_name(name) in _DECIDING


def _plain_name(name: str) -> str:
    """Returns one name for all forms of a function: `add` for `add_`, `__iadd__` and `__radd__`."""
    plain = name.strip("_")
    if name.startswith(("__i", "__r")) and plain[1:] in (*_ARITHMETIC, "and", "or"):
        return plain[1:]
    return plain


def tensors_in(values: Any) -> list[Tensor]:
    """Returns the tensors within nested lists, tuples and dicts, in order."""
    if isinstance(values, list | tuple | dict):
        children = values.values() if isinstance(values, dict) else values
        return [tensor for child in children for tensor in tensors_in(child)]
    return [values] if torch.is_tensor(values) else []


def _with_tensors(values: Any, replacements: Iterator[Tensor]) -> Any:
    """Returns a copy of the nested `values` with each tensor replaced by the next replacement."""
    if isinstance(values, dict):
        return {key: _with_tensors(value, replacements) for key, value in values.items()}
    if type(values) in (list, tuple):
        return type(values)(_with_tensors(value, replacements) for value in values)
    return next(replacements) if torch.is_tensor(values) else values


def describe_call(
    name: str, function: Any, args: Any, kwargs: Any, in_place: bool
) -> DecisionOperation:
    """Describes one call of a PyTorch function, whose inputs are `tensors_in((args, kwargs))`."""
    call = _TorchCall(_plain_name(name), function, args, kwargs, in_place)
    kinds = [kind for kind, names in _NAMES_BY_KIND.items() if call.name in names]
    return DecisionOperation(call.name, kinds, call.exact_outputs, call.soft_output, call.dim)


@dataclass(frozen=True)
class _TorchCall:
    """A call of a PyTorch function that can be repeated with other tensors as its inputs."""

    name: str  # As `_plain_name` spells it.
    function: Any
    args: Any
    kwargs: Any
    in_place: bool

    @property
    def dim(self) -> Any:
        """Returns the axis along which the function chooses or pools, if it does either."""
        position = 2 if self.name == "topk" else 1
        return self._argument("dim", position, default=-1)

    def exact_outputs(self, inputs: list[Tensor]) -> list[Tensor]:
        """Returns the function's own outputs for these inputs."""
        return tensors_in(self._apply(self.function, inputs))

    def soft_output(self, inputs: list[Tensor]) -> Tensor:
        """Returns the differentiable counterpart of the function's output, for float inputs.

        For a choice, that is a score for each option. For a comparison, it is a difference that is
        positive where the comparison holds. For logic and arithmetic, it is the soft result.
        """
        if self.name in _CHOICES:
            return self._option_scores(inputs[0])
        if self.name in (*_GREATER, *_LESS, "eq"):
            sign = -1 if self.name in _LESS else 1
            return self._apply(torch.sub, inputs) * sign
        return self._apply(_SOFT_LOGIC.get(self.name, self.function), inputs)

    def _option_scores(self, values: Tensor) -> Tensor:
        """Returns scores whose highest is chosen first, with the options along the last axis."""
        if self.name == "topk":
            prefers_largest = self._argument("largest", 3, default=True)
        elif self.name in ("sort", "argsort"):
            prefers_largest = self._argument("descending", 2, default=False)
        else:
            prefers_largest = self.name in ("max", "argmax")
        if self.name in ("argmax", "argmin") and self._argument("dim", 1, default=None) is None:
            scores = values.flatten()  # Without an axis, these choose from the whole tensor.
        else:
            scores = values.movedim(self.dim, -1)
        return scores if prefers_largest else -scores

    def _argument(self, keyword: str, position: int, default: Any) -> Any:
        """Returns an argument of the call that may be given by keyword or by position."""
        if keyword in self.kwargs:
            return self.kwargs[keyword]
        return self.args[position] if position < len(self.args) else default

    def _apply(self, function: Any, inputs: list[Tensor]) -> Any:
        """Calls `function` with this call's arguments, but with `inputs` for its tensors."""
        if self.in_place:
            inputs = [inputs[0].clone(), *inputs[1:]]
        args, kwargs = _with_tensors((self.args, self.kwargs), iter(inputs))
        result = function(*args, **kwargs)
        # An assignment such as `__setitem__` returns nothing, and changes its first input.
        return inputs[0] if result is None else result


class TorchArrays:
    """The operations on tensors that `SoftDecisions` needs, for one batch in PyTorch.

    It implements the protocol `Arrays`.
    """

    numpy = torch  # PyTorch has the needed NumPy functions under the same names.

    def __init__(self, batch_size: int) -> None:
        self._batch_size = batch_size

    def key(self, values: Tensor) -> int:
        return id(values)

    def has_gradient(self, values: Tensor) -> bool:
        return values.grad_fn is not None

    def is_float(self, values: Tensor) -> bool:
        return values.is_floating_point()

    def is_boolean(self, values: Tensor) -> bool:
        return values.dtype == torch.bool

    def size(self, values: Tensor) -> int:
        return values.numel()

    def length(self, values: Tensor) -> int:
        return len(values)

    def size_per_image(self, values: Tensor) -> float:
        """Returns the tensor's number of values for each image in the batch."""
        return values.numel() / self._batch_size

    def to_float32(self, values: Tensor) -> Tensor:
        return values.float()

    def cast_like(self, values: Tensor, like: Tensor) -> Tensor:
        return values.to(like.dtype)

    def detached(self, values: Tensor) -> Tensor:
        return values.detach()

    def reshape_like(self, values: Tensor, like: Tensor) -> Tensor:
        return values.reshape(like.shape)

    def broadcast_like(self, values: Tensor, like: Tensor) -> Tensor:
        return values.expand(like.shape)

    def arange_like(self, like: Tensor) -> Tensor:
        """Returns 0, 1, 2 and so on, in the shape of `like`."""
        return torch.arange(like.numel(), device=like.device).reshape(like.shape)

    def rows_by_image(self, values: Tensor) -> Tensor:
        return one_row_per_image(values, self._batch_size)

    def gather_rows(self, table: Tensor, indices: Tensor) -> Tensor:
        return table[indices]

    def with_gradient_signs(self, values: Tensor, signs: Tensor) -> Tensor:
        """Returns a copy of `values` whose gradient is given the `signs`, where those are not 0."""

        def with_signs(gradient: Tensor) -> Tensor:
            return gradient.where(signs == 0, signs.to(gradient) * gradient.abs())

        copy = values.clone()
        if copy.requires_grad:
            copy.register_hook(with_signs)
        return copy

    def softmax(self, scores: Tensor) -> Tensor:
        return scores.softmax(-1)

    def top_values(self, scores: Tensor, count: int) -> Tensor:
        return scores.topk(count).values


def one_row_per_image(values: Tensor, batch_size: int) -> Tensor:
    """Reshapes to [batch_size, -1], or to one row if the values do not divide among the images."""
    row_count = batch_size if values.numel() % batch_size == 0 else 1
    return values.reshape(row_count, -1)
