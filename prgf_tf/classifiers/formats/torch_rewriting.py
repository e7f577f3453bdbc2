"""A PyTorch module with its forward pass as it is, and substitutes on the way back.

It is the counterpart of `classifiers/backward/rewriting.py`, and is imported only once there is a
module, and so PyTorch.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from prgf_tf.classifiers.backward.decisions import SoftDecisions
from prgf_tf.classifiers.formats.torch_decisions import (
    TorchArrays,
    described,
    may_decide,
    tensors_in,
)
from prgf_tf.classifiers.network import Obstacles
from prgf_tf.core.plan import BRANCH_SHARE

_STEPS = {"round", "floor", "ceil", "trunc", "fix", "sign", "sgn"}
_SINGULAR = {"sqrt", "rsqrt", "log", "pow", "__pow__"}  # 0 times infinity on the way back
_EXITS = {"numpy", "__array__", "tolist"}
_TO_PYTHON = {*_EXITS, "item", "__bool__", "__int__", "__index__", "__float__", "is_nonzero"}
_PYTHON = "Python's own code"
_PRODUCTS = {"conv2d", "linear", "matmul", "__matmul__"}
_SUMS = {"add", "add_", "__add__", "__iadd__"}
_ALIKE = 0.5  # correlation with the images, of a tensor that was made from them


class Rewriter(TorchFunctionMode):
    def __init__(
        self,
        images: torch.Tensor,
        softness: torch.Tensor,
        holds_gates: torch.Tensor,
        shortcut: bool,
        width: int,
        damps: bool,
    ) -> None:
        super().__init__()
        self._images, self._softness, self._shortcut = images, softness, shortcut
        self._width, self._damps = width, damps
        self.tables: list[torch.Tensor] = []
        self.before_head: list[torch.Tensor] = []  # what the last dense layer has read
        self.gaps: set[str] = set()
        self._has_steps = False
        self._decisions = SoftDecisions(TorchArrays(len(images)), softness, holds_gates, width)
        self._in_python: set[str] = set()  # by these, a decision has left the tensors

    def report(self, followed: torch.Tensor, obstacles: Obstacles) -> None:
        obstacles.gaps |= self.gaps | self._decisions.bridged
        obstacles.unseen |= self._in_python | self._decisions.unfollowed_in(followed)
        obstacles.has_decisions |= self._decisions.has_major
        obstacles.has_steps |= self._has_steps or self._decisions.has_minor

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, _name(function)
        is_inference, is_recorded = torch.is_inference_mode_enabled(), torch.is_grad_enabled()
        if not any(map(torch.is_tensor, _flat(args))):
            return function(*args, **kwargs)
        with torch.inference_mode(False), torch.enable_grad():
            kept = int(name in _EXITS or name == "__get__" or _changes_its_argument(name))
            args = (*args[:kept], *map(self._rejoined, args[kept:]))
            inputs = tensors_in((args, kwargs))
            dependent = list(filter(_is_dependent, _flat(args)))
            decided = list(filter(self._decisions.is_decision, inputs))
            if dependent or decided:
                if not is_recorded:
                    self.gaps.add("inference_mode" if is_inference else "no_grad")
                depth = self._depth_after(name, dependent) if dependent else _depth_of(decided)
                if decided or may_decide(name):
                    result = self._decide(name, function, args, kwargs, depth)
                else:
                    result = self._substitute(name, function, args, kwargs)
                    self._pass_on(name, inputs, result)
                for each in _flat([result]):
                    if _is_dependent(each) or self._decisions.is_decision(each):
                        each.prgf_depth = depth
                return self._noted(result)
        result = function(*args, **kwargs)
        self._pass_on(name, inputs, result)
        return result

    def _pass_on(self, name: str, inputs: list[torch.Tensor], result: Any) -> None:
        self._decisions.propagate_unfollowed(
            inputs, inputs[:1] if result is None else tensors_in(result)
        )
        if name in _TO_PYTHON:
            self._in_python |= self._decisions.unfollowed_in(inputs[0])
            if _depth_of(inputs) and self._decisions.may_be_gate(inputs[0]):  # a detector's score
                self._in_python.add(_PYTHON)

    def _decide(self, name: str, function: Any, args: Any, kwargs: Any, depth: int) -> Any:
        inputs = tensors_in((args, kwargs))
        if name in _TO_PYTHON:
            is_range_check = inputs[0].numel() == 1 and not depth
            if self._decisions.is_major(inputs[0]) and not is_range_check:
                self._in_python.add(_PYTHON)
            return function(*args, **kwargs)
        first, in_place = inputs[0], _changes_its_argument(name)
        if in_place and not self._decisions.is_decision(first):
            inputs[0] = first.clone()
            self._decisions.propagate_unfollowed([first], inputs[:1])
        result = function(*args, **kwargs)
        outputs = [first] if in_place else tensors_in(result)
        operation = described(name, function, args, kwargs, in_place)
        bridged = outputs and self._decisions.follow(operation, inputs, outputs)
        if not bridged or bridged[0] is outputs[0]:
            return result
        if not in_place:
            return bridged[0]
        first.copy_(bridged[0])
        self._decisions.propagate_unfollowed(bridged, [first])
        return result

    def _depth_after(self, name: str, inputs: list[torch.Tensor]) -> int:
        """The most products on a way from the images. A sum's deeper term is a residual branch."""
        depths = [getattr(each, "prgf_depth", 0) for each in inputs]
        is_residual = name in _SUMS and len(set(depths)) == 2
        if self._damps and is_residual and inputs[0].shape == inputs[1].shape:
            shares = torch.where(self._softness > 0, BRANCH_SHARE, 1.0)
            inputs[depths.index(max(depths))].register_hook(partial(_scaled, shares))
        return max(depths) + (name in _PRODUCTS)

    def _substitute(self, name: str, function: Any, args: Any, kwargs: Any) -> Any:
        first, plain = args[0], name.removesuffix("_")
        in_place = _changes_its_argument(name) or kwargs.get("inplace")
        if name in _EXITS or name in ("detach", "detach_", "data", "requires_grad_"):
            self.gaps.add(name.strip("_"))
            if name in _EXITS:
                return function(first.detach(), *args[1:], **kwargs)
            return first.view_as(first)
        if name == "linear" and first.shape[:-1] == self._images.shape[:1]:
            self.before_head = [first.clone()]
        limits = args[1:3] or (kwargs.get("min_val"), kwargs.get("max_val"))
        if plain in ("relu", "relu6") or (plain == "hardtanh" and limits == (0, 6)):
            ceiling = None if plain == "relu" else 6.0
            result = _SoftRelu.apply(first.clone() if in_place else first, self._softness, ceiling)
        elif plain in _STEPS or name == "floor_divide" or kwargs.get("rounding_mode"):
            self.gaps.add(plain)
            self._has_steps |= not self._decisions.are_few(first)
            result = _bridged(function(first.detach().clone(), *args[1:], **kwargs), first, 1)
        else:
            if name in ("sigmoid", "softmax"):
                first = self._decisions.with_gates_held(first, name == "softmax")
            if name in _SINGULAR and _is_dependent(first):
                first = first.view_as(first)
                first.register_hook(lambda back: back.nan_to_num(0, 0, 0))
            return function(first, *args[1:], **kwargs)
        return first.copy_(result) if in_place else result

    def _rejoined(self, values: Any) -> Any:
        """Images that left autograd, as whole numbers or through NumPy, come back to it.

        With the shortcut, all that looks like the images leads straight to them.
        """
        if not self._is_like_images(values):
            return values
        if _is_dependent(values):
            return _bridged(values, self._images, 2) if self._shortcut else values
        pair = torch.stack([values.detach().flatten(), self._images.detach().flatten().to(values)])
        if not torch.corrcoef(pair.float())[0, 1].abs() > _ALIKE:
            return values
        self.gaps.add("a cast or a copy")
        self._has_steps = True
        return _bridged(values, self._images, 2)

    def _noted(self, values: Any) -> Any:
        """Keeps what looks like scores."""
        has_rows = _is_dependent(values) and values.shape[:1] == self._images.shape[:1]
        if has_rows and values[0].numel() == self._width:
            self.tables.append(values.clone())
            self._decisions.propagate_unfollowed([values], self.tables[-1:])
        return values

    def _is_like_images(self, values: Any) -> bool:
        is_float = torch.is_tensor(values) and values.is_floating_point()
        return is_float and values.shape == self._images.shape


def _name(function: Callable[..., Any]) -> str:
    """A property, such as `data`, is reached through its getter."""
    name = getattr(function, "__name__", "").partition(".")[0]  # an exported one has an overload
    owner = getattr(getattr(function, "__self__", None), "__name__", "")
    return owner if name == "__get__" and owner in ("data", "T") else name


def _changes_its_argument(name: str) -> bool:
    is_operator = name.startswith("__")
    if name in (*_TO_PYTHON, "__invert__", "__iter__"):
        return False
    return name.startswith(("__i", "__set")) if is_operator else name.endswith("_")


def _flat(args: Any) -> list[Any]:
    return [each for arg in args for each in (arg if isinstance(arg, list | tuple) else [arg])]


def _depth_of(tensors: list[torch.Tensor]) -> int:
    return max(getattr(each, "prgf_depth", 0) for each in tensors)


def _is_dependent(values: Any) -> bool:
    return torch.is_tensor(values) and values.grad_fn is not None


def _by_image(values: torch.Tensor, images: int) -> torch.Tensor:
    """A row for each image, or a single one where the values do not divide among them."""
    return values.reshape(images if values.numel() % images == 0 else 1, -1)


def _scaled(shares: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
    rows = _by_image(values, len(shares))
    return (shares[: len(rows)].to(values) * rows).reshape(values.shape)


def _bridged(values: torch.Tensor, source: torch.Tensor, whole_axes: int) -> torch.Tensor:
    """As if `values` were a linear function of `source`, with a slope for each of `whole_axes`."""
    values = values.detach().clone()
    if values.shape != source.shape or not values.is_floating_point():
        return values
    source = source.to(values.device)  # a detour through NumPy ends on the host
    x, y = (t.reshape(*t.shape[:whole_axes], -1).float() for t in (source.detach(), values))
    x = x - x.mean(-1, keepdim=True)
    slope = (x * y).sum(-1) / (x * x).sum(-1)
    slope = torch.where(slope.isfinite() & (slope != 0), slope, 1)
    slope = slope.reshape(slope.shape + (1,) * (values.ndim - slope.ndim))
    return values + (slope * (source - source.detach())).to(values)


class _SoftRelu(torch.autograd.Function):
    """The derivative rises from 0 to 1 over `softness` times the root mean square of an image."""

    @staticmethod
    def forward(context: Any, inputs: Any, softness: Any, ceiling: float | None) -> Any:
        rows = _by_image(inputs, len(softness)).float()
        width = softness[: len(rows)].to(rows) * rows.square().mean(1, keepdim=True).sqrt()
        inside = rows if ceiling is None else torch.minimum(rows, ceiling - rows)
        context.gate = (inside / (width + 1e-30)).sigmoid_().reshape(inputs.shape).to(inputs)
        return inputs.clamp(0, ceiling)

    @staticmethod
    def backward(context: Any, *upstream: Any) -> Any:
        return upstream[0] * context.gate, None, None
