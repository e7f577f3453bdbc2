"""Gives a PyTorch module a gradient that an attack can use, and leaves its forward values alone.

Whatever cuts the gradient, such as rounding, `detach` or a detour through NumPy, is replaced by a
straight line in the backward pass (BPDA, Athalye et al. 2018). The derivative of ReLU is smoothed,
and decisions get a soft version. `classifiers/backward/rewriting.py` does the same for TensorFlow.

This module imports PyTorch, so it is itself imported only once there is a PyTorch model.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from prgf_tf.classifiers.backward.decisions import SoftDecisions
from prgf_tf.classifiers.formats.torch_decisions import (
    TorchArrays,
    describe_call,
    may_start_decision,
    one_row_per_image,
    tensors_in,
)
from prgf_tf.classifiers.network import Obstacles
from prgf_tf.core.plan import BRANCH_SHARE

# These functions have a derivative of zero almost everywhere.
_STEP_FUNCTIONS = {"round", "floor", "ceil", "trunc", "fix", "sign", "sgn"}
# These can have an infinite derivative, which gives NaN where the gradient that reaches them is 0.
_SINGULAR_FUNCTIONS = {"sqrt", "rsqrt", "log", "pow", "__pow__"}
# These give a tensor that is cut off from autograd's graph, or serve to begin a new one.
_DETACHING = {"detach", "detach_", "data", "requires_grad_"}
# These take a tensor's values out of PyTorch: all of them, or a single one.
_TO_ARRAY = {"numpy", "__array__", "tolist"}
_TO_PYTHON = {*_TO_ARRAY, "item", "__bool__", "__int__", "__index__", "__float__", "is_nonzero"}
# Each of these counts as one layer in a tensor's depth.
_LAYER_PRODUCTS = {"conv2d", "linear", "matmul", "__matmul__"}
_ADDITIONS = {"add", "add_", "__add__", "__iadd__"}

# Reports give this name to the obstacle of a decision that acts outside PyTorch.
_PYTHON_CODE = "Python's own code"
# A tensor without a gradient was made from the images if it has their shape, and correlates with
# them by more than this.
_MIN_IMAGE_CORRELATION = 0.5
# This is added to the width of a smoothed ReLU, so that a softness of 0 gives a sharp step.
_SMALLEST_RELU_WIDTH = 1e-30


class TorchGradientRewriter(TorchFunctionMode):
    """A context for one forward pass, in which each PyTorch call gets a usable gradient.

    It intercepts every call that takes a tensor. Each tensor that depends on the images is marked
    with its *depth*: the most convolutions and matrix products on any path from the images to it.

    Attributes:
        score_tables: Copies of all tensors so far that have as many values as the scores, in order.
        head_input: A copy of what the last dense layer has read, or None before there is one.
    """

    def __init__(
        self,
        images: torch.Tensor,
        softness: torch.Tensor,
        holds_gates: torch.Tensor,
        use_shortcut: bool,
        score_count: int,
        damps_branches: bool,
    ) -> None:
        """Prepares for a pass over `images`.

        Args:
            images: The batch with respect to which the gradient will be taken.
            softness: How much to smooth the derivative of ReLU, of shape [batch, 1].
            holds_gates: Of shape [batch, 1], and positive for the images whose gradient should lead
                away from the thresholds of the model's gates.
            use_shortcut: Whether the gradient skips the model's preprocessing, and goes from each
                tensor of the images' shape straight to them.
            score_count: The number of scores for each image.
            damps_branches: Whether to scale down the gradient through residual branches, for the
                images that have any softness.
        """
        super().__init__()
        self._images = images
        self._softness = softness
        self._use_shortcut = use_shortcut
        self._score_count = score_count
        self._damps_branches = damps_branches
        arrays = TorchArrays(len(images))
        self._decisions = SoftDecisions(arrays, softness, holds_gates, score_count)

        self.score_tables: list[torch.Tensor] = []
        self.head_input: torch.Tensor | None = None
        self._bridged_names: set[str] = set()  # What cut the gradient, and was bridged.
        self._has_steps = False  # Whether any of that acts on many values, as rounding does.
        self._escaped_decisions: set[str] = set()  # By what a decision has left PyTorch.

    def report_obstacles(self, output: torch.Tensor, obstacles: Obstacles) -> None:
        """Adds to `obstacles` what this pass has met on its way to `output`."""
        obstacles.gaps |= self._bridged_names | self._decisions.bridged
        obstacles.unseen |= self._escaped_decisions | self._decisions.unfollowed_in(output)
        obstacles.has_decisions |= self._decisions.has_major
        obstacles.has_steps |= self._has_steps or self._decisions.has_minor

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        """Runs one intercepted call. If it depends on the images, autograd always records it."""
        kwargs = kwargs or {}
        if not any(map(torch.is_tensor, _flattened(args))):
            return function(*args, **kwargs)
        name = _function_name(function)
        was_inference_mode = torch.is_inference_mode_enabled()
        was_grad_enabled = torch.is_grad_enabled()

        with torch.inference_mode(False), torch.enable_grad():
            args = self._with_images_reconnected(name, args)
            inputs = tensors_in((args, kwargs))
            dependent = list(filter(_depends_on_images, _flattened(args)))
            decisions = list(filter(self._decisions.is_decision, inputs))
            if dependent or decisions:
                if not was_grad_enabled:
                    self._bridged_names.add("inference_mode" if was_inference_mode else "no_grad")
                depth = _result_depth(name, dependent, decisions)
                if self._damps_branches and name in _ADDITIONS:
                    self._damp_residual_branch(dependent)
                if decisions or may_start_decision(name):
                    result = self._call_with_soft_decision(name, function, args, kwargs, depth)
                else:
                    result = self._call_with_usable_gradient(name, function, args, kwargs)
                    self._track_unseen_decisions(name, inputs, result)
                self._note_result(result, depth)
                return result

        # The call does not depend on the images, so it runs in the module's own autograd mode.
        result = function(*args, **kwargs)
        self._track_unseen_decisions(name, inputs, result)
        return result

    def _with_images_reconnected(self, name: str, args: Any) -> tuple[Any, ...]:
        """Returns the positional arguments, with those that look like the images reconnected.

        The first stays the same object if the call changes it, reads a property of it, or takes it
        out of PyTorch.
        """
        if name in _TO_ARRAY or name == "__get__" or _is_in_place(name):
            return (args[0], *map(self._reconnected, args[1:]))
        return tuple(map(self._reconnected, args))

    def _reconnected(self, values: Any) -> Any:
        """Gives a gradient back to images that have left autograd, as integers or through NumPy.

        With the shortcut, a tensor of the images' shape that does have a gradient is also connected
        straight to them. Anything else is returned as it is.
        """
        is_float = torch.is_tensor(values) and values.is_floating_point()
        if not is_float or values.shape != self._images.shape:
            return values
        has_gradient = _depends_on_images(values)
        if has_gradient and not self._use_shortcut:
            return values
        if not has_gradient:
            if not self._correlates_with_images(values):
                return values
            self._bridged_names.add("a cast or a copy")
            self._has_steps = True
        # With channels first, each image and channel gets its own slope, as a normalisation needs.
        return _with_linear_gradient(values, self._images, slope_axes=2)

    def _correlates_with_images(self, values: torch.Tensor) -> bool:
        pair = torch.stack([values.detach().flatten(), self._images.detach().flatten().to(values)])
        return bool(torch.corrcoef(pair.float())[0, 1].abs() > _MIN_IMAGE_CORRELATION)

    def _damp_residual_branch(self, terms: list[torch.Tensor]) -> None:
        """Scales down the gradient of a sum's deeper term, if the sum ends a residual block."""
        depths = [_depth(term) for term in terms]
        if len(set(depths)) == 2 and terms[0].shape == terms[1].shape:
            shares = torch.where(self._softness > 0, BRANCH_SHARE, 1.0)
            branch = terms[depths.index(max(depths))]
            branch.register_hook(partial(_scale_per_image, shares))

    def _call_with_usable_gradient(self, name: str, function: Any, args: Any, kwargs: Any) -> Any:
        """Runs a call that involves no decision, and replaces a gradient that would fail."""
        first, *other_args = args
        if name in _TO_ARRAY:
            # PyTorch refuses this for a tensor with a gradient. `_reconnected` picks it up later.
            self._bridged_names.add(name.strip("_"))
            return function(first.detach(), *other_args, **kwargs)
        if name in _DETACHING:
            self._bridged_names.add(name.strip("_"))
            return first.view_as(first)
        if name == "linear" and first.shape[:-1] == self._images.shape[:1]:
            self.head_input = first.clone()

        base_name = name.removesuffix("_")
        in_place = _is_in_place(name) or kwargs.get("inplace")
        if base_name == "relu" or _is_relu6(base_name, args, kwargs):
            ceiling = None if base_name == "relu" else 6.0
            inputs = first.clone() if in_place else first
            result = _TorchSoftRelu.apply(inputs, self._softness, ceiling)
        elif base_name in _STEP_FUNCTIONS or name == "floor_divide" or kwargs.get("rounding_mode"):
            self._bridged_names.add(base_name)
            self._has_steps |= not self._decisions.are_few(first)
            rounded = function(first.detach().clone(), *other_args, **kwargs)
            result = _with_linear_gradient(rounded, first, slope_axes=1)
        else:
            if name in ("sigmoid", "softmax"):
                first = self._decisions.with_gates_held(first, name == "softmax")
            if name in _SINGULAR_FUNCTIONS and _depends_on_images(first):
                first = _with_finite_gradient(first)
            return function(first, *other_args, **kwargs)
        return first.copy_(result) if in_place else result

    def _call_with_soft_decision(
        self, name: str, function: Any, args: Any, kwargs: Any, depth: int
    ) -> Any:
        """Runs a call that makes or uses a flag or an index, and follows its soft version."""
        inputs = tensors_in((args, kwargs))
        first = inputs[0]
        if name in _TO_PYTHON:
            # One flag for the whole batch before any layer is only a check of the input's range.
            is_range_check = first.numel() == 1 and depth == 0
            if self._decisions.is_major(first) and not is_range_check:
                self._escaped_decisions.add(_PYTHON_CODE)
            return function(*args, **kwargs)

        in_place = _is_in_place(name)
        if in_place and not self._decisions.is_decision(first):
            # The soft version needs the values from before the call overwrites them.
            inputs[0] = first.clone()
            self._decisions.propagate_unfollowed([first], [inputs[0]])
        result = function(*args, **kwargs)
        outputs = [first] if in_place else tensors_in(result)
        if not outputs:
            return result

        operation = describe_call(name, function, args, kwargs, in_place)
        with_gradient = self._decisions.follow(operation, inputs, outputs)
        if not with_gradient or with_gradient[0] is outputs[0]:
            return result
        if not in_place:
            return with_gradient[0]
        first.copy_(with_gradient[0])
        self._decisions.propagate_unfollowed(with_gradient, [first])
        return result

    def _track_unseen_decisions(self, name: str, inputs: list[torch.Tensor], result: Any) -> None:
        """Notes where a decision that has no gradient goes: into `result`, or out to Python."""
        # An assignment such as `__setitem__` returns nothing, and changes its first input.
        outputs = inputs[:1] if result is None else tensors_in(result)
        self._decisions.propagate_unfollowed(inputs, outputs)
        if name in _TO_PYTHON:
            self._escaped_decisions |= self._decisions.unfollowed_in(inputs[0])
            # A few values from behind a layer may be a detector's score, on which Python branches.
            if max(map(_depth, inputs)) > 0 and self._decisions.may_be_gate(inputs[0]):
                self._escaped_decisions.add(_PYTHON_CODE)

    def _note_result(self, result: Any, depth: int) -> None:
        """Marks the tensors in a result with their depth, and keeps one that looks like scores."""
        for tensor in _flattened([result]):
            if _depends_on_images(tensor) or self._decisions.is_decision(tensor):
                tensor.prgf_depth = depth
        is_batch = _depends_on_images(result) and result.shape[:1] == self._images.shape[:1]
        if is_batch and result[0].numel() == self._score_count:
            table = result.clone()
            self.score_tables.append(table)
            self._decisions.propagate_unfollowed([result], [table])


def _function_name(function: Callable[..., Any]) -> str:
    """Returns the name of an intercepted function, or of the property if that is `data` or `T`."""
    # In an exported program, the name ends in that of an overload, as in `relu.default`.
    name = getattr(function, "__name__", "").partition(".")[0]
    # A property arrives as the `__get__` method of its descriptor.
    property_name = getattr(getattr(function, "__self__", None), "__name__", "")
    if name == "__get__" and property_name in ("data", "T"):
        return property_name
    return name


def _is_in_place(name: str) -> bool:
    """Returns whether the function changes its first argument, as `add_` and `__iadd__` do."""
    # Some of these begin like an in-place operator, but are none.
    if name in _TO_PYTHON or name in ("__invert__", "__iter__"):
        return False
    if name.startswith("__"):
        return name.startswith(("__i", "__set"))
    return name.endswith("_")


def _is_relu6(name: str, args: Any, kwargs: Any) -> bool:
    """Returns whether the call is a ReLU6, which PyTorch also writes as `hardtanh` from 0 to 6."""
    if name == "hardtanh":
        limits = args[1:3] if len(args) > 1 else (kwargs.get("min_val"), kwargs.get("max_val"))
        return limits == (0, 6)
    return name == "relu6"


def _flattened(args: Any) -> list[Any]:
    """Returns the arguments, with each list or tuple among them replaced by its items."""
    flat: list[Any] = []
    for argument in args:
        if isinstance(argument, list | tuple):
            flat.extend(argument)
        else:
            flat.append(argument)
    return flat


def _depends_on_images(values: Any) -> bool:
    """Returns whether autograd has recorded the value, which counts as coming from the images."""
    return torch.is_tensor(values) and values.grad_fn is not None


def _depth(tensor: torch.Tensor) -> int:
    return getattr(tensor, "prgf_depth", 0)


def _result_depth(name: str, dependent: list[torch.Tensor], decisions: list[torch.Tensor]) -> int:
    """Returns the depth of a call's result, from its inputs with a gradient or its decisions."""
    if not dependent:
        return max(map(_depth, decisions))
    deepest = max(map(_depth, dependent))
    return deepest + 1 if name in _LAYER_PRODUCTS else deepest


def _scale_per_image(shares: torch.Tensor, gradient: torch.Tensor) -> torch.Tensor:
    """Multiplies each image's part of a gradient by its row of `shares`, of shape [batch, 1]."""
    rows = one_row_per_image(gradient, len(shares))
    return (shares[: len(rows)].to(gradient) * rows).reshape(gradient.shape)


def _with_finite_gradient(values: torch.Tensor) -> torch.Tensor:
    """Returns a view of `values` whose gradient has 0 in place of NaN and infinity."""
    view = values.view_as(values)
    view.register_hook(lambda gradient: gradient.nan_to_num(0, 0, 0))
    return view


def _with_linear_gradient(
    values: torch.Tensor, source: torch.Tensor, slope_axes: int
) -> torch.Tensor:
    """Returns a copy of `values` with the gradient of an elementwise linear function of `source`.

    The slope is that of the least-squares line, or 1 where that is zero or undefined. One slope is
    fitted for each position in the first `slope_axes` axes. If `values` are not floats of the shape
    of `source`, the copy has no gradient.
    """
    values = values.detach().clone()
    if values.shape != source.shape or not values.is_floating_point():
        return values
    source = source.to(values.device)  # A detour through NumPy ends on the host.
    grouped_shape = (*values.shape[:slope_axes], -1)
    x = source.detach().reshape(grouped_shape).float()
    y = values.reshape(grouped_shape).float()
    x = x - x.mean(-1, keepdim=True)
    slope = (x * y).sum(-1) / (x * x).sum(-1)
    slope = torch.where(slope.isfinite() & (slope != 0), slope, 1)
    slope = slope.reshape(slope.shape + (1,) * (values.ndim - slope.ndim))
    # The added term is zero, and contributes only its gradient.
    return values + (slope * (source - source.detach())).to(values)


class _TorchSoftRelu(torch.autograd.Function):
    """ReLU, or ReLU with a ceiling, whose derivative is a sigmoid instead of a step.

    The sigmoid's width is `softness` times the root mean square of an image's inputs to the layer.
    """

    @staticmethod
    def forward(context: Any, inputs: Any, softness: Any, ceiling: float | None) -> Any:
        rows = one_row_per_image(inputs, len(softness)).float()
        root_mean_square = rows.square().mean(1, keepdim=True).sqrt()
        width = softness[: len(rows)].to(rows) * root_mean_square
        # This distance to the nearer kink is positive where the unit is active.
        distance = rows if ceiling is None else torch.minimum(rows, ceiling - rows)
        derivative = (distance / (width + _SMALLEST_RELU_WIDTH)).sigmoid_()
        context.derivative = derivative.reshape(inputs.shape).to(inputs)
        return inputs.clamp(0, ceiling)

    @staticmethod
    def backward(context: Any, *upstream: Any) -> Any:
        return upstream[0] * context.derivative, None, None
