"""Traces a TensorFlow model with its forward pass as it is, and a backward pass fit for an attack.

The backward pass differs from the model's own in these ways:

- Whatever cuts the gradient, such as rounding, is bridged by a straight line (BPDA, Athalye et al.
  2018). `stop_gradient` and custom gradients are ignored.
- Discrete decisions get the gradient of a soft version, from `decisions.py`.
- The derivative of ReLU is smoothed, and a gradient that is not finite is dropped where it arises.
- On request, the gradient skips the preprocessing, or starts from a layer before the output.

`classifiers/formats/torch_rewriting.py` does the same for PyTorch.
"""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from prgf_tf.classifiers.backward.decisions import SoftDecisions
from prgf_tf.classifiers.backward.graph_decisions import GraphArrays, describe_operation
from prgf_tf.classifiers.backward.inlining import GraphOperation, Tensors, call_inlined
from prgf_tf.classifiers.backward.softening import LAYER_OPERATIONS, RELU_CEILINGS, soft_relu
from prgf_tf.classifiers.network import GradientOverrides, Obstacles, TracedOutputs

# These sets hold types of operation.
_SHAPE_ONLY = {"Shape", "ShapeN", "Size", "Rank", "ZerosLike", "OnesLike"}  # ignore the values
_GRADIENT_STOPS = {"StopGradient", "PreventGradient"}
_STEP_FUNCTIONS = {"Round", "Rint", "Floor", "Ceil", "FloorDiv", "Sign"}
# The backward pass of these can multiply 0 by infinity.
_SINGULAR = {"Sqrt", "Rsqrt", "Log", "Pow", "RealDiv", "Exp"}
_DECISIONS = {"ArgMax", "ArgMin", "If", "StatelessIf", "Case", "StatelessCase"}
_ADDITIONS = {"BiasAdd", "Add", "AddV2"}

# These orders of the axes turn a batch of images into NHWC and into NCHW.
_IMAGE_LAYOUTS = ([0, 1, 2, 3], [0, 3, 1, 2])


def trace_with_overrides(
    scores_of: Callable[[tf.Tensor], tf.Tensor], images: tf.Tensor, overrides: GradientOverrides
) -> TracedOutputs:
    """Adds `scores_of(images)` to the graph that is being traced, with a rewritten backward pass.

    The result also has every inner tensor with the shape of the scores, and the obstacles met.
    """
    rewriter = _GraphRewriter(images, overrides)
    scores = call_inlined(scores_of, images, rewriter)
    score_layers = rewriter.score_layers if rewriter.score_layers else [scores]
    matrices = [
        _as_score_matrix(layer, tf.shape(images)[0], overrides.width) for layer in score_layers
    ]

    decisions = rewriter.decisions
    if overrides.layer is None:
        followed = scores
        unfollowed = decisions.unfollowed_in(scores)
    else:
        followed = matrices[overrides.layer]
        unfollowed = decisions.unfollowed_in(rewriter.score_layers[overrides.layer])
    bridged = rewriter.bridged | decisions.bridged
    has_steps = rewriter.has_steps or decisions.has_minor
    obstacles = Obstacles(bridged, set(unfollowed), decisions.has_major, has_steps)
    return TracedOutputs(scores, followed, tf.stack(matrices, axis=1), obstacles)


def _as_score_matrix(values: tf.Tensor, batch_size: tf.Tensor, width: int) -> tf.Tensor:
    """Returns the values as a float32 matrix of `batch_size`×`width`, cut or padded to fit.

    A tensor whose rows are not the images' is of no use, but it must not make the graph fail.
    """
    matrix = tf.cast(tf.reshape(values, [-1, width]), tf.float32)[:batch_size]
    return tf.pad(matrix, [[0, batch_size - tf.shape(matrix)[0]], [0, 0]])


class _GraphRewriter:
    """Builds a model's operations one by one, and replaces the gradients that would not do.

    Attributes:
        score_layers: The tensors so far that have the shape of the scores, in their order.
        bridged: The types of the operations that would have cut or replaced the gradient.
        has_steps: Whether one of those acts on many values an image, as rounding does.
        decisions: Follows the comparisons, votes and gates.
    """

    def __init__(self, images: tf.Tensor, overrides: GradientOverrides) -> None:
        self._images = images
        self._overrides = overrides
        self._batch_size = tf.shape(images)[0]
        # For each tensor that depends on the images, the last float tensor on the path to it.
        self._float_sources = {images.ref(): images}
        # These are the tensors from which a gradient gets back to the images.
        self._connected = {images.ref()}
        # Caches whether a type of operation has a gradient for the inputs at some positions.
        self._is_differentiable: dict[tuple[str, tuple[int, ...]], bool] = {}
        self.score_layers: Tensors = []
        self.bridged: set[str] = set()
        self.has_steps = False
        self.decisions = SoftDecisions(
            GraphArrays(images, self._connected),
            overrides.softness,
            overrides.holds_gates,
            overrides.width,
        )

    def __call__(self, operation: GraphOperation, inputs: Tensors) -> Tensors:
        """Builds one operation, and returns outputs from which a gradient reaches the images."""
        dependent = [each for each in inputs if each.ref() in self._float_sources]
        if not dependent or operation.type in _SHAPE_ONLY:
            return operation.build(inputs)
        connected = [each for each in dependent if each.ref() in self._connected]
        main_input = connected[0] if connected else dependent[0]
        source = self._float_sources[main_input.ref()]
        if operation.type in _ADDITIONS and len(dependent) == 1 and source.op.type == "MatMul":
            # This adds a bias, and the product before it must not be read as a layer of scores.
            # It would then take a kernel whose rounding depends on the size of the batch.
            self.score_layers = [layer for layer in self.score_layers if layer is not source]

        built = self._build(operation, inputs)
        followed = self.decisions.follow(describe_operation(operation, inputs), inputs, built)
        if followed is None:
            needs_bridge = not connected or self._cuts_gradient(operation, inputs, built)
        else:
            needs_bridge = False
            built = followed
        outputs = [self._connect(operation, output, source, needs_bridge) for output in built]

        hidden = self._hidden_decisions(operation, connected, outputs)
        self.decisions.propagate_unfollowed(built, outputs, *hidden)
        return outputs

    def _build(self, operation: GraphOperation, inputs: Tensors) -> Tensors:
        """Builds the operation, or a substitute with the same values and a better gradient."""
        if operation.type in _GRADIENT_STOPS:
            self.bridged.add(operation.type)
            return [tf.identity(inputs[0])]
        if operation.has_custom_gradient:  # its copy has the ordinary gradient
            self.bridged.add("custom_gradient")
        if operation.type in RELU_CEILINGS:
            return [soft_relu(inputs[0], RELU_CEILINGS[operation.type], self._overrides.softness)]
        if operation.type in ("Sigmoid", "Softmax"):
            is_softmax = operation.type == "Softmax"
            inputs = [self.decisions.with_gates_held(inputs[0], is_softmax)]
        if operation.type in _SINGULAR:
            inputs = [
                _with_finite_gradient(each) if each.ref() in self._connected else each
                for each in inputs
            ]
        return operation.build(inputs)

    def _cuts_gradient(self, operation: GraphOperation, inputs: Tensors, outputs: Tensors) -> bool:
        """Returns whether the operation, as it was built, stops the gradient to its inputs."""
        if operation.bodies:  # nothing inside is replaced, so it is bridged as a whole
            return any(map(_hides_gradient, operation.nested_operations()))
        if _hides_gradient(operation):
            return operation.type not in _GRADIENT_STOPS  # those were built as identities
        float_outputs = [each for each in outputs if each.dtype.is_floating]
        if not float_outputs:
            return False
        positions = tuple(i for i, each in enumerate(inputs) if each.ref() in self._connected)
        key = (operation.type, positions)
        if key not in self._is_differentiable:
            connected = [inputs[i] for i in positions]
            self._is_differentiable[key] = _has_gradient(float_outputs[0], connected)
        return not self._is_differentiable[key]

    def _connect(
        self, operation: GraphOperation, output: tf.Tensor, source: tf.Tensor, needs_bridge: bool
    ) -> tf.Tensor:
        """Records that an output depends on the images, and returns the tensor to use for it.

        Only floats can be bridged. Any other output remembers its `source`, so that the bridge can
        reach back there from where the model makes floats of it again.
        """
        if not output.dtype.is_floating:
            self._float_sources[output.ref()] = source
            can_carry_gradient = output.dtype.is_complex or output.dtype == tf.variant
            if can_carry_gradient and not needs_bridge:
                self._connected.add(output.ref())
            return output

        if needs_bridge:
            self.bridged.add(operation.type)
            has_known_rank = bool(output.shape)
            if has_known_rank and not self.decisions.are_few(output):
                self.has_steps = True
            output = _with_linear_gradient(output, source, self._batch_size)
        if output.shape.rank is not None and output.shape.rank >= 2:
            if output.shape[1:].num_elements() == self._overrides.width:
                self.score_layers.append(output)
            output = self._offer_shortcut(output)
        self._float_sources[output.ref()] = output
        self._connected.add(output.ref())
        return output

    def _offer_shortcut(self, values: tf.Tensor) -> tf.Tensor:
        """Gives a tensor with the shape of the images an optional gradient straight to them."""
        for axes in _IMAGE_LAYOUTS:
            image_shape = tuple(self._images.shape[axis] for axis in axes[1:])
            if tuple(values.shape[1:]) != image_shape:
                continue
            # Python code that ran before this point is preprocessing, which may round the images.
            if any("PyFunc" in name for name in self.bridged):
                self.has_steps = True
            images = tf.transpose(self._images, axes)
            pixel_axes = [axes.index(1), axes.index(2)]
            # A dilated convolution moves pixels into the batch, and may keep the images' size.
            is_taken = self._overrides.shortcut & (tf.shape(values)[0] == self._batch_size)
            return _with_shortcut(values, images, pixel_axes, is_taken)
        return values

    def _hidden_decisions(
        self, operation: GraphOperation, connected_inputs: Tensors, outputs: Tensors
    ) -> set[str]:
        """Returns names for the decisions inside an operation, where no gradient can follow them.

        Nothing inside a loop, a condition or Python code is replaced. A loop or a condition without
        any layer is taken for preprocessing, whose decisions are checks of the input.
        """
        nested_types = {each.type for each in operation.nested_operations()}
        hidden = set()
        if nested_types & LAYER_OPERATIONS:
            hidden = nested_types & _DECISIONS
        if "PyFunc" in operation.type:
            reads_a_gate = any(map(self.decisions.may_be_gate, connected_inputs))
            has_discrete_output = any(not each.dtype.is_floating for each in outputs)
            if reads_a_gate and has_discrete_output:
                hidden.add("Python's own code")
        return hidden


def _hides_gradient(operation: GraphOperation) -> bool:
    """Returns whether it is a step function, a cast to integers, a gradient stop or Python code."""
    if operation.type == "Cast":
        from_type = tf.as_dtype(operation.node.attr["SrcT"].type)
        to_type = tf.as_dtype(operation.node.attr["DstT"].type)
        return bool(from_type.is_floating and to_type.is_integer)
    return operation.type in _STEP_FUNCTIONS | _GRADIENT_STOPS or "PyFunc" in operation.type


def _has_gradient(output: tf.Tensor, inputs: Tensors) -> bool:
    """Returns whether TensorFlow can differentiate the output by any of these direct inputs."""
    try:
        gradients = tf.gradients(output, inputs, stop_gradients=inputs)
    except LookupError:  # no gradient is registered for the operation
        return False
    return any(gradient is not None for gradient in gradients)


@tf.custom_gradient
def _with_finite_gradient(values: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
    """Returns the same values. Where their gradient is NaN or infinite, it becomes 0."""

    def backward(upstream: tf.Tensor) -> tf.Tensor:
        return tf.where(tf.math.is_finite(upstream), upstream, tf.zeros_like(upstream))

    return tf.identity(values), backward


def _with_linear_gradient(values: tf.Tensor, source: tf.Tensor, batch_size: tf.Tensor) -> tf.Tensor:
    """Returns the same values, as if each were a linear function of its own element of `source`.

    The slope is fitted for each image. Several values may come from one element, as in a one-hot
    code. Where the sizes allow no such pairing, the gradient is zero.
    """

    @tf.custom_gradient
    def bridge(before: tf.Tensor, after: tf.Tensor) -> tuple[tf.Tensor, Callable[..., Any]]:
        def along_the_line(upstream: tf.Tensor) -> tf.Tensor:
            elements = tf.reshape(before, [batch_size, -1, 1])
            shape = [batch_size, tf.shape(elements)[1], -1]  # image, element, value
            slope = _fitted_slope(elements, tf.reshape(after, shape), [1])
            upstream = tf.cast(tf.reshape(upstream, shape), tf.float32)
            gradient = tf.reduce_sum(slope * upstream, axis=2)
            return tf.cast(tf.reshape(gradient, tf.shape(before)), before.dtype)

        def backward(upstream: tf.Tensor) -> tuple[tf.Tensor, None]:
            size = tf.maximum(tf.size(before), 1)
            can_pair = (tf.size(after) % size == 0) & (size % batch_size == 0)
            gradient = tf.cond(
                can_pair, lambda: along_the_line(upstream), lambda: tf.zeros_like(before)
            )
            return gradient, None

        return tf.identity(after), backward

    return bridge(source, tf.stop_gradient(values))


def _with_shortcut(
    values: tf.Tensor, images: tf.Tensor, pixel_axes: list[int], is_taken: tf.Tensor
) -> tf.Tensor:
    """Returns the same values. If `is_taken`, their gradient goes straight to the images.

    It then skips all operations in between, as if they scaled each channel of each image.
    """

    @tf.custom_gradient
    def fork(original: tf.Tensor, processed: tf.Tensor) -> tuple[tf.Tensor, Callable[..., Any]]:
        def backward(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            def by_shortcut() -> tuple[tf.Tensor, tf.Tensor]:
                slope = _fitted_slope(original, processed, pixel_axes)
                return slope * tf.cast(upstream, tf.float32), tf.zeros_like(upstream)

            def by_ordinary_path() -> tuple[tf.Tensor, tf.Tensor]:
                return tf.zeros_like(original), upstream

            return tf.cond(is_taken, by_shortcut, by_ordinary_path)

        return tf.identity(processed), backward

    return fork(images, values)


def _fitted_slope(x: tf.Tensor, y: tf.Tensor, axes: list[int]) -> tf.Tensor:
    """Returns the least-squares slope of y in x along the axes, or 1 where it is 0 or undefined."""
    x = tf.cast(x, tf.float32)
    y = tf.cast(y, tf.float32)
    x = x - tf.reduce_mean(x, axes, keepdims=True)
    y = y - tf.reduce_mean(y, axes, keepdims=True)
    slope = tf.reduce_sum(x * y, axes, keepdims=True) / tf.reduce_sum(x * x, axes, keepdims=True)
    return tf.where(tf.math.is_finite(slope) & (slope != 0), slope, 1.0)
