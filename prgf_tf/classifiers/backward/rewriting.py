"""A TensorFlow model with its forward pass as it is, and substitutes on the way back.

Whatever cuts the gradient is bridged by a straight line (BPDA, Athalye et al. 2018), and the
derivative of ReLU is smoothed. `loading/formats/torch_rewriting.py` does the same for PyTorch.
"""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from prgf_tf.classifiers.backward.decisions import SoftDecisions
from prgf_tf.classifiers.backward.graph_decisions import GraphArrays, described
from prgf_tf.classifiers.backward.inlining import GraphOperation, Tensors, inlined
from prgf_tf.classifiers.backward.softening import CEILINGS, PRODUCTS, soft_relu
from prgf_tf.classifiers.network import GradientOverrides, Obstacles, TracedOutputs

_OF_SHAPE_ALONE = {"Shape", "ShapeN", "Size", "Rank", "ZerosLike", "OnesLike"}
_STOPS = {"StopGradient", "PreventGradient"}
_STEPS = {"Round", "Rint", "Floor", "Ceil", "FloorDiv", "Sign"}
_SINGULAR = {"Sqrt", "Rsqrt", "Log", "Pow", "RealDiv", "Exp"}  # 0 times infinity on the way back
_DECIDING = {"ArgMax", "ArgMin", "If", "StatelessIf", "Case", "StatelessCase"}
_ADDITIONS = {"BiasAdd", "Add", "AddV2"}


def rewritten(
    scores_of: Callable[[tf.Tensor], tf.Tensor], images: tf.Tensor, wanted: GradientOverrides
) -> TracedOutputs:
    rewriter = _Rewriter(images, wanted)
    scores = inlined(scores_of, images, rewriter)
    tables = [
        _fitted(table, tf.shape(images)[0], wanted.width) for table in rewriter.tables or [scores]
    ]
    followed = scores if wanted.layer is None else tables[wanted.layer]
    decisions = rewriter.decisions
    unseen = decisions.unseen_in(scores if wanted.layer is None else rewriter.tables[wanted.layer])
    has_steps = rewriter.has_steps or decisions.has_minor
    obstacles = Obstacles(
        rewriter.gaps | decisions.bridged, set(unseen), decisions.has_major, has_steps
    )
    return TracedOutputs(scores, followed, tf.stack(tables, axis=1), obstacles)


def _fitted(table: tf.Tensor, rows: tf.Tensor, width: int) -> tf.Tensor:
    """One whose rows are not the images' is of no use, but must not stop the graph."""
    table = tf.cast(tf.reshape(table, [-1, width]), tf.float32)[:rows]
    return tf.pad(table, [[0, rows - tf.shape(table)[0]], [0, 0]])


class _Rewriter:
    def __init__(self, images: tf.Tensor, wanted: GradientOverrides) -> None:
        self._images, self._wanted, self._rows = images, wanted, tf.shape(images)[0]
        # For each tensor that depends on the images, the last floats on the way to it.
        self._source = {images.ref(): images}
        self._connected = {images.ref()}  # a gradient gets from these to the images
        self._differentiable: dict[Any, bool] = {}
        self.tables: Tensors = []
        self.gaps: set[str] = set()
        self.has_steps = False
        arrays = GraphArrays(images, self._connected)
        self.decisions = SoftDecisions(arrays, wanted.softness, wanted.holds_gates, wanted.width)

    def __call__(self, operation: GraphOperation, inputs: Tensors) -> Tensors:
        dependent = [each for each in inputs if each.ref() in self._source]
        if not dependent or operation.type in _OF_SHAPE_ALONE:
            return operation.build(inputs)
        connected = [each for each in dependent if each.ref() in self._connected]
        source = self._source[(connected or dependent)[0].ref()]
        if operation.type in _ADDITIONS and len(dependent) == 1 and source.op.type == "MatMul":
            # Read before its bias, a product takes a kernel that rounds by the batch's size.
            self.tables = [table for table in self.tables if table is not source]
        outputs = self._build(operation, inputs)
        bridged = self.decisions.follow(described(operation, inputs), inputs, outputs)
        is_gap = not bridged and (not connected or self._cuts(operation, inputs, outputs))
        built, outputs = bridged or outputs, list(bridged or outputs)
        for index, output in enumerate(outputs):
            if output.dtype.is_floating:
                if is_gap:
                    self.gaps.add(operation.type)
                    self.has_steps |= bool(output.shape) and not self.decisions.are_few(output)
                    output = _bridged(output, source, self._rows)
                outputs[index] = output = self._noted(output)
            self._source[output.ref()] = output if output.dtype.is_floating else source
            carries = output.dtype.is_complex or output.dtype == tf.variant
            if output.dtype.is_floating or (carries and not is_gap):
                self._connected.add(output.ref())
        hidden = _decisions_within(operation)
        if "PyFunc" in operation.type and any(map(self.decisions.may_route, connected)):
            hidden |= {"Python's own code" for each in outputs if not each.dtype.is_floating}
        self.decisions.pass_on(built, outputs, *hidden)
        return outputs

    def _build(self, operation: GraphOperation, inputs: Tensors) -> Tensors:
        if operation.type in _STOPS or operation.has_own_gradient:
            self.gaps.add(operation.type if operation.type in _STOPS else "custom_gradient")
        if operation.type in _STOPS:
            return [tf.identity(inputs[0])]
        if operation.type in CEILINGS:
            return [soft_relu(inputs[0], CEILINGS[operation.type], self._wanted.softness)]
        if operation.type in ("Sigmoid", "Softmax"):
            inputs = [self.decisions.gated(inputs[0], operation.type == "Softmax")]
        if operation.type in _SINGULAR:
            inputs = [_finite_back(t) if t.ref() in self._connected else t for t in inputs]
        return operation.build(inputs)

    def _cuts(self, operation: GraphOperation, inputs: Tensors, outputs: Tensors) -> bool:
        if operation.bodies:
            return any(map(_is_step, operation.within()))
        floats = [each for each in outputs if each.dtype.is_floating]
        if _is_step(operation) or not floats:
            return _is_step(operation) and operation.type not in _STOPS
        places = tuple(i for i, each in enumerate(inputs) if each.ref() in self._connected)
        if (key := (operation.type, places)) not in self._differentiable:
            self._differentiable[key] = _has_gradient(floats[0], [inputs[i] for i in places])
        return not self._differentiable[key]

    def _noted(self, values: tf.Tensor) -> tf.Tensor:
        """Keeps what looks like scores, and gives what looks like the images a shortcut to them."""
        if (values.shape.rank or 0) < 2:
            return values
        if values.shape[1:].num_elements() == self._wanted.width:
            self.tables.append(values)
        for axes in ([0, 1, 2, 3], [0, 3, 1, 2]):
            if tuple(values.shape[1:]) == tuple(self._images.shape[axis] for axis in axes[1:]):
                self.has_steps |= any("PyFunc" in gap for gap in self.gaps)
                images = tf.transpose(self._images, axes)
                pixels = [axes.index(1), axes.index(2)]
                # A dilated convolution moves pixels into the batch, and may keep the images' size.
                is_taken = self._wanted.shortcut & (tf.shape(values)[0] == self._rows)
                return _with_shortcut(values, images, pixels, is_taken)
        return values


def _decisions_within(loop: GraphOperation) -> set[str]:
    """Nothing in a loop is replaced. One without a layer is preprocessing, and has its checks."""
    inner = {each.type for each in loop.within()}
    return inner & _DECIDING if inner & PRODUCTS else set()


def _is_step(operation: GraphOperation) -> bool:
    if operation.type == "Cast":
        before, after = (tf.as_dtype(operation.node.attr[key].type) for key in ("SrcT", "DstT"))
        return bool(before.is_floating and after.is_integer)
    return operation.type in _STEPS | _STOPS or "PyFunc" in operation.type


def _has_gradient(output: tf.Tensor, inputs: Tensors) -> bool:
    try:
        return any(each is not None for each in tf.gradients(output, inputs, stop_gradients=inputs))
    except LookupError:
        return False


@tf.custom_gradient
def _finite_back(values: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
    def pull_back(upstream: tf.Tensor) -> tf.Tensor:
        return tf.where(tf.math.is_finite(upstream), upstream, tf.zeros_like(upstream))

    return tf.identity(values), pull_back


def _bridged(values: tf.Tensor, source: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
    """As if each of `values` were a linear function of its own element of `source`."""

    @tf.custom_gradient
    def bridge(before: tf.Tensor, after: tf.Tensor) -> tuple[tf.Tensor, Callable[..., Any]]:
        def along_the_line(upstream: tf.Tensor) -> tf.Tensor:
            x = tf.reshape(before, [rows, -1, 1])
            shape = [rows, tf.shape(x)[1], -1]  # several may come from one, as in a one-hot code
            slope = _slope(x, tf.reshape(after, shape), [1])
            back = tf.reduce_sum(slope * tf.cast(tf.reshape(upstream, shape), tf.float32), axis=2)
            return tf.cast(tf.reshape(back, tf.shape(before)), before.dtype)

        def pull_back(upstream: tf.Tensor) -> tuple[tf.Tensor, None]:
            size = tf.maximum(tf.size(before), 1)
            fits = (tf.size(after) % size == 0) & (size % rows == 0)
            return tf.cond(
                fits, lambda: along_the_line(upstream), lambda: tf.zeros_like(before)
            ), None

        return tf.identity(after), pull_back

    return bridge(source, tf.stop_gradient(values))


def _with_shortcut(
    values: tf.Tensor, images: tf.Tensor, pixels: list[int], is_taken: tf.Tensor
) -> tf.Tensor:
    @tf.custom_gradient
    def fork(start: tf.Tensor, here: tf.Tensor) -> tuple[tf.Tensor, Callable[..., Any]]:
        def pull_back(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            def straight() -> tuple[tf.Tensor, tf.Tensor]:
                back = _slope(start, here, pixels) * tf.cast(upstream, tf.float32)
                return back, tf.zeros_like(upstream)

            return tf.cond(is_taken, straight, lambda: (tf.zeros_like(start), upstream))

        return tf.identity(here), pull_back

    return fork(images, values)


def _slope(x: tf.Tensor, y: tf.Tensor, axes: list[int]) -> tf.Tensor:
    """Of the least-squares line, or 1 where the values do not tell."""
    x, y = (tf.cast(each, tf.float32) for each in (x, y))
    x, y = (each - tf.reduce_mean(each, axes, keepdims=True) for each in (x, y))
    slope = tf.reduce_sum(x * y, axes, keepdims=True) / tf.reduce_sum(x * x, axes, keepdims=True)
    return tf.where(tf.math.is_finite(slope) & (slope != 0), slope, 1.0)
