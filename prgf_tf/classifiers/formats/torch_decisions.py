"""PyTorch's functions and tensors as `classifiers/backward/decisions.py` takes them."""

from collections.abc import Callable, Container
from typing import Any, TypeAlias

import torch

from prgf_tf.classifiers.backward.decision_operations import DecisionOperation, DecisionRule

Tensor: TypeAlias = torch.Tensor
_ABOVE, _BELOW = {"gt", "ge", "greater", "greater_equal"}, {"lt", "le", "less", "less_equal"}
_CASTS = {"to", "type", "type_as", "float", "double", "half", "long", "int", "bool", "_to_copy"}
_ON_SHARES: dict[str, Callable[..., Tensor]] = {
    **dict.fromkeys(_CASTS, lambda a, *_, **__: a),
    **dict.fromkeys(("invert", "logical_not", "bitwise_not"), lambda a: 1 - a),
    **dict.fromkeys(("and", "logical_and", "bitwise_and"), lambda a, b: a * b),
    **dict.fromkeys(("or", "logical_or", "bitwise_or"), lambda a, b: a + b - a * b),
    "any": torch.amax,
    "all": torch.amin,
}
_LINEAR = {"add", "sub", "rsub", "mul", "div", "truediv", "true_divide", "neg"}
_LOOKUPS = {"getitem", "index", "index_select", "embedding", "take", "where"}
_NAMES: dict[DecisionRule, Container[str]] = {
    DecisionRule.MOVES: {
        *("view", "view_as", "reshape", "flatten", "squeeze", "unsqueeze", "permute", "transpose"),
        *("t", "T", "getitem", "select", "slice", "stack", "cat", "unbind", "split", "chunk"),
        *("expand", "expand_as", "repeat", "clone", "contiguous", "detach", "cpu"),
    },
    DecisionRule.MAPS: {
        "one_hot",
        "eq",
        "ne",
        "mod",
        "floordiv",
        *_LOOKUPS,
        *_CASTS,
        *_LINEAR,
        *_ABOVE,
        *_BELOW,
    },
    DecisionRule.CHOOSES: {"argmax", "argmin", "max", "min", "topk", "sort", "argsort"},
    DecisionRule.COMPARES: _ABOVE | _BELOW,
    DecisionRule.COUNTS: {*_ON_SHARES, *_LINEAR, "sum", "mean"},
    DecisionRule.POOLS: {"mode"},
    DecisionRule.SELECTS: {
        *_LOOKUPS,
        *("gather", "take_along_dim", "masked_fill", "scatter", "scatter_add", "setitem"),
        *("eq", "ne"),
    },
    DecisionRule.MATCHES: {"eq"},
}


def plain_name(name: str) -> str:
    """`add` for `add_`, `__iadd__` and `__radd__` too."""
    plain = name.strip("_")
    has_prefix = name.startswith(("__i", "__r")) and plain[1:] in (*_LINEAR, "and", "or")
    return plain[1:] if has_prefix else plain


def may_decide(name: str) -> bool:
    return any(
        plain_name(name) in _NAMES[k]
        for k in (DecisionRule.CHOOSES, DecisionRule.COMPARES, DecisionRule.MATCHES)
    )


def tensors_in(values: Any) -> list[Tensor]:
    if isinstance(values, list | tuple | dict):
        parts = values.values() if isinstance(values, dict) else values
        return [tensor for part in parts for tensor in tensors_in(part)]
    return [values] if torch.is_tensor(values) else []


def _with_tensors(values: Any, tensors: Any) -> Any:
    if isinstance(values, dict):
        return {key: _with_tensors(value, tensors) for key, value in values.items()}
    if type(values) in (list, tuple):
        return type(values)(_with_tensors(value, tensors) for value in values)
    return next(tensors) if torch.is_tensor(values) else values


def described(
    name: str, function: Any, args: Any, kwargs: Any, in_place: bool
) -> DecisionOperation:
    """Its inputs are `tensors_in((args, kwargs))`."""
    name = plain_name(name)

    def setting(key: str, place: int, usual: Any) -> Any:
        return kwargs.get(key, args[place] if len(args) > place else usual)

    axis = setting("dim", 1 + (name == "topk"), -1)

    def call(function: Any, given: list[Tensor]) -> Any:
        given = [given[0].clone(), *given[1:]] if in_place else given
        new_args, new_kwargs = _with_tensors((args, kwargs), iter(given))
        result = function(*new_args, **new_kwargs)
        return given[0] if result is None else result

    def on_floats(given: list[Tensor]) -> Tensor:
        if name in _NAMES[DecisionRule.CHOOSES]:
            rises = setting("largest", 3, True) if name == "topk" else "max" in name
            rises = setting("descending", 2, False) if "sort" in name else rises
            is_whole = name.startswith("argm") and setting("dim", 1, None) is None
            scores = given[0].flatten() if is_whole else given[0].movedim(axis, -1)
            return scores if rises else -scores
        if name in (*_ABOVE, *_BELOW, "eq"):
            return call(torch.sub, given) * (-1 if name in _BELOW else 1)
        return call(_ON_SHARES.get(name, function), given)

    kinds = [kind for kind, names in _NAMES.items() if name in names]
    return DecisionOperation(
        name, kinds, lambda given: tensors_in(call(function, given)), on_floats, axis
    )


class TorchArrays:
    numpy = torch

    def __init__(self, images: int) -> None:
        self._images = images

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
        return values.numel() / self._images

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
        return torch.arange(like.numel(), device=like.device).reshape(like.shape)

    def rows_by_image(self, values: Tensor) -> Tensor:
        return values.reshape(self._images if values.numel() % self._images == 0 else 1, -1)

    def gather_rows(self, table: Tensor, places: Tensor) -> Tensor:
        return table[places]

    def with_gradient_signs(self, values: Tensor, signs: Tensor) -> Tensor:
        same = values.clone()
        if same.requires_grad:
            same.register_hook(lambda back: back.where(signs == 0, signs.to(back) * back.abs()))
        return same

    def softmax(self, scores: Tensor) -> Tensor:
        return scores.softmax(-1)

    def top_values(self, scores: Tensor, count: int) -> Tensor:
        return scores.topk(count).values
