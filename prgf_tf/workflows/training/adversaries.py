"""Defines the attacks that adversarial training runs on whole batches, one for each kind of threat.

An audit's attacks stop at the first adversarial example. These take a fixed number of steps, since
they are to raise a loss, and since a training needs one graph of a fixed length. They run in a
graph for a Keras model and eagerly for a PyTorch module, on N×H×W×C images in [0, 1].

- ℓ∞, ℓ2 and a user's own `Threat` get projected gradient ascent (Madry et al. 2018).
- ℓ1 gets sparse steps, and a projection that respects [0, 1] (Croce and Hein 2021).
- Rotation and shift get the worst of some random draws (Engstrom et al. 2019), and other everyday
  changes get one draw or the worst of a few.
- Pixels and patches get the project's own attacks, which paint where the gradient promises most.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from prgf_tf.core.graphs import SCALAR, Graph
from prgf_tf.core.shapes import Shape
from prgf_tf.core.threat import GraphSteps, Threat
from prgf_tf.core.threats.l1 import L1
from prgf_tf.core.threats.l2 import L2
from prgf_tf.core.threats.linf import Linf
from prgf_tf.core.threats.spatial import DEGREES_PER_UNIT, rotate_and_shift
from prgf_tf.core.transformation import Transformation

# The first step has this length in units of ε, and the later ones shrink linearly.
_FIRST_STEP = 1.5
_FIRST_L2_STEP = 3.0
# The random start lies within this distance of the clean image, in units of ε.
_LINF_START_RADIUS = 1.0
_L2_START_RADIUS = 0.1

_L1_VALUES_PER_STEP = 1.5  # how many values an ℓ1 step moves, for each channel and unit of ε
_L1_BISECTIONS = 16  # each one doubles the precision of the projection
_MAX_SELECTED = 2048  # it caps the values that an ℓ1 step moves, and the pixels that are painted
_PIXEL_GAIN_JITTER = 0.2  # relative noise on the gains, so that each step tries some other pixels

_PATCH_RATING_STEPS = 2  # this many of the gradients rate the places, and the others refine colours
_PATCH_PARTIAL_PAINT = 0.3  # the second gradient is taken this far toward the first one's colours
_PATCH_PLACE_EXPONENT = 3.0  # on a place's gain; a higher one favours the best places more
_PATCH_FIRST_COLOUR_STEP = 0.8  # as a share of the range from black to white

_DRAWS_PER_STEP = 2  # a forward pass takes under half the time of a gradient
_SPATIAL_EXPONENT = 0.5  # it pushes uniform draws toward ±ε, where changes are mostly the worst
_SHARE_AT_FULL_EPSILON = 0.8  # of everyday changes; the others draw any of the audited strengths
_MAX_EVERYDAY_DRAWS = 4  # the worst of these is taken, and each costs a forward pass
_TINY = 1e-30  # it keeps divisions and logarithms finite


class BatchAttackTask(NamedTuple):
    """Holds all that an attack on one batch needs, and stands between it and the model.

    Attributes:
        margins: Returns one soft margin for each image of a batch. The attack raises these, and an
            image is misclassified at about zero.
        gradients: Returns the gradients of those margins with respect to the images.
        images: The clean images.
        epsilon: The size of the threat. It is a tensor, so a rising ε needs no new graph.
        steps: How many gradients the attack may take.
        seed: Two int32 values, from which all random draws are derived.
    """

    margins: Callable[[tf.Tensor], tf.Tensor]
    gradients: Callable[[tf.Tensor], tf.Tensor]
    images: tf.Tensor
    epsilon: tf.Tensor
    steps: int
    seed: tf.Tensor

    def seed_of(self, draw: Any) -> tf.Tensor:
        """Returns the stateless seed for the draw with this number."""
        return self.seed + tf.stack([0, draw])

    def uniform(self, shape: Any, draw: Any = 0) -> tf.Tensor:
        """Returns random numbers between -1 and 1. The same `draw` gives the same numbers."""
        return tf.random.stateless_uniform(shape, self.seed_of(draw), -1, 1)


def adversary_for(threat: Threat) -> Callable[[BatchAttackTask], tf.Tensor]:
    """Returns the attack that trains against the threat. It maps a task to the attacked images."""
    if threat.name in _TENSORFLOW_ATTACKS:
        return _TENSORFLOW_ATTACKS[threat.name]
    if is_numpy_transformation(threat):
        assert isinstance(threat, Transformation)
        return partial(_attack_by_transformation, threat)
    return partial(_attack_in_users_threat, threat)


def is_numpy_transformation(threat: Threat) -> bool:
    """Returns whether the threat is an everyday change that is made in NumPy, without gradients.

    That is any everyday change but rotation and shift, which run in TensorFlow.
    """
    return threat.is_everyday and threat.name not in _TENSORFLOW_ATTACKS


class _BallAttack:
    """Runs projected gradient ascent from a random start, with the same step as an audit takes.

    `start_radius` and `first_step` are in units of ε.
    """

    def __init__(self, threat_steps: GraphSteps, start_radius: float, first_step: float) -> None:
        self._threat_steps = threat_steps
        self._start_radius = start_radius
        self._first_step = first_step
        self._graph_by_shape: dict[Shape, Graph] = {}

    def __call__(self, task: BatchAttackTask) -> tf.Tensor:
        images = task.images
        # Outside a graph, one call of a small graph stands in for the step's many operations.
        ascend = self._graph(tuple(images.shape[1:])) if tf.executing_eagerly() else self._ascend

        def step(decay: tf.Tensor, points: tf.Tensor) -> tf.Tensor:
            return ascend(images, task.epsilon, points, task.gradients(points), decay)

        noise = task.epsilon * _flattened(task.uniform(tf.shape(images)))
        changes = self._threat_steps.project(noise, self._start_radius * task.epsilon + _TINY)
        return _take_decaying_steps(task.steps, step, _with_changes(images, changes))

    def _ascend(
        self,
        images: tf.Tensor,
        epsilon: tf.Tensor,
        points: tf.Tensor,
        gradients: tf.Tensor,
        decay: tf.Tensor,
    ) -> tf.Tensor:
        """Returns the points after one projected step."""
        length = self._first_step * decay * epsilon
        changes = self._threat_steps.ascend(
            _flattened(points - images), _flattened(images), _flattened(gradients), length, epsilon
        )
        return _with_changes(images, changes)

    def _graph(self, shape: Shape) -> Graph:
        """Returns `_ascend` as a graph, which is traced once for each shape of image."""
        if shape not in self._graph_by_shape:
            batch = tf.TensorSpec([None, *shape])
            self._graph_by_shape[shape] = Graph(self._ascend, (batch, SCALAR, batch, batch, SCALAR))
        return self._graph_by_shape[shape]


def _attack_in_users_threat(threat: Threat, task: BatchAttackTask) -> tf.Tensor:
    """Runs projected gradient ascent in a user's own threat, whose steps are written in NumPy."""

    def ascend(
        points: np.ndarray, clean: np.ndarray, gradients: np.ndarray, length: Any, radius: Any
    ) -> np.ndarray:
        return (clean + threat.ascend(points, clean, gradients, length, radius)).clip(0, 1)

    def step(decay: tf.Tensor, points: tf.Tensor) -> tf.Tensor:
        length = _FIRST_STEP * decay * task.epsilon
        gradients = task.gradients(points)
        return _call_numpy(ascend, points, task.images, gradients, length, task.epsilon)

    return _take_decaying_steps(task.steps, step, task.images)


def _attack_l1(task: BatchAttackTask) -> tf.Tensor:
    """Moves only the steepest values in each step, and projects onto the ℓ1 ball within [0, 1]."""
    clean = _flattened(task.images)
    channels = task.images.shape[3]
    count = tf.cast(_L1_VALUES_PER_STEP * channels * task.epsilon, tf.int32)
    count = tf.clip_by_value(count, 1, min(clean.shape[1], _MAX_SELECTED))

    def step(decay: tf.Tensor, points: tf.Tensor) -> tf.Tensor:
        gradients = _flattened(task.gradients(points))
        values = _flattened(points)
        can_move = tf.where(gradients > 0, values < 1, values > 0)
        is_steep = _mark_largest(tf.where(can_move, tf.abs(gradients), 0.0), count)
        length = _FIRST_STEP * decay * task.epsilon / tf.cast(count, tf.float32)
        changes = values - clean + tf.where(is_steep, length * tf.sign(gradients), 0.0)
        room = tf.where(changes > 0, 1 - clean, clean)
        magnitudes = _project_l1(tf.abs(changes), room, L1.inside * task.epsilon)
        return _with_changes(task.images, tf.sign(changes) * magnitudes)

    return _take_decaying_steps(task.steps, step, task.images)


def _project_l1(magnitudes: tf.Tensor, room: tf.Tensor, radius: tf.Tensor) -> tf.Tensor:
    """Shrinks each row of N×D magnitudes until its sum is at most `radius`.

    One threshold is subtracted from all of a row, and each result is capped by its `room` before
    the edge of [0, 1]. Bisection finds the smallest threshold that suffices.
    """

    def shrunk(thresholds: tf.Tensor) -> tf.Tensor:
        return tf.minimum(tf.nn.relu(magnitudes - thresholds), room)

    thresholds = tf.reduce_max(magnitudes, axis=1, keepdims=True)
    width = thresholds
    for _ in range(_L1_BISECTIONS):
        width = width / 2
        lower = thresholds - width
        suffices = tf.reduce_sum(shrunk(lower), axis=1, keepdims=True) <= radius
        thresholds = tf.where(suffices, lower, thresholds)
    return shrunk(thresholds)


def _attack_pixels(task: BatchAttackTask) -> tf.Tensor:
    """Paints the ε pixels that gain most by all the gradients so far, and keeps the worst try."""
    images = task.images
    pixel_count = tf.maximum(tf.cast(tf.round(task.epsilon), tf.int32), 1)

    def try_once(
        index: tf.Tensor,
        worst: tf.Tensor,
        worst_margins: tf.Tensor,
        points: tf.Tensor,
        gradient_sum: tf.Tensor,
    ) -> tuple[tf.Tensor, ...]:
        gradient_sum += tf.math.l2_normalize(task.gradients(points), axis=[1, 2, 3], epsilon=_TINY)
        colours = _extreme_colours(gradient_sum)
        gains = tf.reduce_sum(gradient_sum * (colours - images), axis=3, keepdims=True)
        gains *= 1 + _PIXEL_GAIN_JITTER * task.uniform(tf.shape(gains), index)
        is_painted = tf.reshape(_mark_largest(_flattened(gains), pixel_count), tf.shape(gains))
        points = tf.where(is_painted, colours, images)

        margins = task.margins(points)
        is_worse = margins > worst_margins
        worst = tf.where(is_worse[:, None, None, None], points, worst)
        return worst, tf.maximum(margins, worst_margins), points, gradient_sum

    no_margins = tf.fill(tf.shape(images)[:1], float("-inf"))
    worst, *_ = _repeat(task.steps, try_once, images, no_margins, images, tf.zeros_like(images))
    return worst


def _attack_patch(task: BatchAttackTask) -> tf.Tensor:
    """Tries a square of side ε where the gradient favours it, and refines the worst one's colours.

    A *cover* is N×H×W×1, with ones under each image's patch.
    """
    images = task.images
    gradients = task.gradients(images)
    if task.steps >= _PATCH_RATING_STEPS:
        # The clean image's gradient says little about so large a change.
        partly_painted = images + _PATCH_PARTIAL_PAINT * (_extreme_colours(gradients) - images)
        gradients += task.gradients(partly_painted)
    colours = _extreme_colours(gradients)

    pixel_gains = tf.reduce_sum(gradients * (colours - images), axis=3)
    rows_by_top = _window_masks(images.shape[1], task.epsilon)
    columns_by_left = _window_masks(images.shape[2], task.epsilon)
    place_gains = tf.einsum("th,nhw,lw->ntl", rows_by_top, pixel_gains, columns_by_left)
    place_gains = tf.reshape(place_gains, [tf.shape(place_gains)[0], -1])
    place_logits = _PATCH_PLACE_EXPONENT * tf.math.log(place_gains + _TINY)

    def draw_cover(draw: tf.Tensor) -> tf.Tensor:
        places = tf.random.stateless_categorical(place_logits, 1, task.seed_of(draw), tf.int32)
        width = tf.shape(columns_by_left)[0]
        rows = tf.gather(rows_by_top, places[:, 0] // width)
        columns = tf.gather(columns_by_left, places[:, 0] % width)
        return tf.einsum("nh,nw->nhw", rows, columns)[..., None]

    def painted(cover: tf.Tensor) -> tf.Tensor:
        return tf.where(cover > 0, colours, images)

    worst_cover = _worst_of_draws(
        _DRAWS_PER_STEP * task.steps, draw_cover, lambda cover: task.margins(painted(cover))
    )

    def refine(decay: tf.Tensor, points: tf.Tensor) -> tf.Tensor:
        change = _PATCH_FIRST_COLOUR_STEP * decay * worst_cover * tf.sign(task.gradients(points))
        return tf.clip_by_value(points + change, 0.0, 1.0)

    return _take_decaying_steps(task.steps - _PATCH_RATING_STEPS, refine, painted(worst_cover))


def _window_masks(length: int, side: tf.Tensor) -> tf.Tensor:
    """Returns a length×length matrix, whose row i has ones under the window that starts at i.

    A row is all zeros where the window would not fit, so that no shape depends on `side`.
    """
    side = tf.minimum(tf.cast(tf.round(side), tf.int32), length)
    starts = tf.range(length)[:, None]
    offsets = tf.range(length) - starts
    return tf.cast((offsets >= 0) & (offsets < side) & (starts + side <= length), tf.float32)


def _attack_spatial(task: BatchAttackTask, fills_black: bool) -> tf.Tensor:
    """Takes the worst of some random rotations with shifts, which does better than gradients."""

    def draw_images(draw: tf.Tensor) -> tf.Tensor:
        # Each image gets an angle and two shifts, as signed shares of what ε allows.
        shares = task.uniform([tf.shape(task.images)[0], 3], draw)
        shares = tf.sign(shares) * tf.abs(shares) ** _SPATIAL_EXPONENT
        images = rotate_and_shift(
            task.images, task.epsilon * shares / DEGREES_PER_UNIT, fills_black
        )
        return tf.clip_by_value(tf.ensure_shape(images, task.images.shape), 0.0, 1.0)

    return _worst_of_draws(_DRAWS_PER_STEP * task.steps, draw_images, task.margins)


def _attack_by_transformation(threat: Transformation, task: BatchAttackTask) -> tf.Tensor:
    """Takes the worst of a few random changes from the threat's grid."""

    def draw_images(draw: Any) -> tf.Tensor:
        change = partial(_randomly_changed, threat)
        return _call_numpy(change, task.images, task.epsilon, task.seed_of(draw))

    usual_epsilons = threat.ladder(task.images.shape[1:])
    if len(usual_epsilons) > 0 and len(threat.changes_at(usual_epsilons[-1])) == 1:
        # With a single change in the grid, only chance would make one draw worse than another.
        return draw_images(0)
    draws = min(_MAX_EVERYDAY_DRAWS, _DRAWS_PER_STEP * task.steps)
    return _worst_of_draws(draws, draw_images, task.margins)


def _randomly_changed(
    threat: Transformation, images: np.ndarray, epsilon: np.ndarray, seed: np.ndarray
) -> np.ndarray:
    """Applies a random change to each image. Most are at ε, and some at any audited strength."""
    if epsilon <= 0:
        return images
    rng = np.random.default_rng(np.abs(seed))
    # Rounding to six digits recovers ε as it was before it became a float32.
    strengths = threat.epsilons_up_to(float(f"{epsilon:.6g}"))
    changed = []
    for image in images:
        if rng.random() < _SHARE_AT_FULL_EPSILON:
            strength = strengths[-1]
        else:
            strength = strengths[rng.integers(len(strengths))]
        grid = threat.changes_at(strength, threat.draw_seeds(rng)[:1])
        change = grid[rng.integers(len(grid))]
        changed.append(threat.changed_images(image, [change]))
    return np.concatenate(changed)


def _worst_of_draws(
    count: int, draw: Callable[..., tf.Tensor], margins_of: Callable[[tf.Tensor], tf.Tensor]
) -> tf.Tensor:
    """Returns for each image the one of `draw(0)` to `draw(count - 1)` with the largest margin."""

    def draw_again(
        index: tf.Tensor, worst: tf.Tensor, worst_margins: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        drawn = draw(index + 1)
        margins = margins_of(drawn)
        is_worse = margins > worst_margins
        worst = tf.where(is_worse[:, None, None, None], drawn, worst)
        return worst, tf.where(is_worse, margins, worst_margins)

    first = draw(tf.constant(0))
    worst, _ = _repeat(count - 1, draw_again, first, margins_of(first))
    return worst


def _take_decaying_steps(
    count: int, step: Callable[[tf.Tensor, tf.Tensor], tf.Tensor], points: tf.Tensor
) -> tf.Tensor:
    """Repeats `points = step(decay, points)`, while `decay` falls linearly from 1 to 1/count."""
    if tf.executing_eagerly():  # Python counts faster than eager operations do
        for index in range(count):
            points = step(tf.constant(1 - index / count), points)
        return points

    def step_in_graph(index: tf.Tensor, current: tf.Tensor) -> tuple[tf.Tensor]:
        return (step(1 - tf.cast(index, tf.float32) / count, current),)

    return _repeat(count, step_in_graph, points)[0]


def _repeat(count: int, body: Callable[..., Any], *initial: tf.Tensor) -> list[tf.Tensor]:
    """Repeats `state = body(index, *state)` in a `tf.while_loop`, and returns the last state."""

    def iteration(index: tf.Tensor, *state: tf.Tensor) -> list[tf.Tensor]:
        # A loop in a graph requires that its tensors keep their static shapes.
        pairs = zip(body(index, *state), initial, strict=True)
        return [index + 1, *(tf.ensure_shape(new, first.shape) for new, first in pairs)]

    _, *final = tf.while_loop(lambda index, *_: index < count, iteration, [0, *initial])
    return final


def _call_numpy(function: Callable[..., np.ndarray], images: tf.Tensor, *others: Any) -> tf.Tensor:
    """Calls a NumPy function on tensors. It must return images of the same shape as it gets.

    Outside a graph it is called directly, so that its exceptions reach the caller as they are.
    """

    def call_for_float32(*arrays: Any) -> np.ndarray:
        return function(*arrays).astype(np.float32)

    if tf.executing_eagerly():
        return tf.constant(call_for_float32(*map(np.asarray, (images, *others))))
    result = tf.numpy_function(call_for_float32, [images, *others], tf.float32)
    return tf.ensure_shape(result, images.shape)


def _mark_largest(values: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
    """Returns N×D booleans that mark up to `count` of each row's largest positive values.

    No shape depends on `count`, or XLA would compile again for each ε.
    """
    width = min(values.shape[1], _MAX_SELECTED)
    columns = tf.math.top_k(values, width).indices
    rows = tf.broadcast_to(tf.range(tf.shape(values)[0])[:, None], tf.shape(columns))
    marks = tf.broadcast_to(tf.cast(tf.range(width) < count, tf.float32), tf.shape(columns))
    marked = tf.scatter_nd(tf.stack([rows, columns], axis=2), marks, tf.shape(values))
    return (marked > 0) & (values > 0)


def _extreme_colours(gradients: tf.Tensor) -> tf.Tensor:
    """Returns the images in [0, 1] that gain most along the gradients: each value is 0 or 1."""
    return tf.cast(gradients > 0, tf.float32)


def _flattened(images: tf.Tensor) -> tf.Tensor:
    """Returns the images as an N×D matrix."""
    return tf.reshape(images, [-1, images.shape[1:].num_elements()])


def _with_changes(images: tf.Tensor, changes: tf.Tensor) -> tf.Tensor:
    """Adds N×D changes to the images, and clips the result to [0, 1]."""
    return tf.clip_by_value(images + tf.reshape(changes, [-1, *images.shape[1:]]), 0.0, 1.0)


# These attacks are written wholly in TensorFlow. The keys are the names of their threats.
_TENSORFLOW_ATTACKS: dict[str, Callable[[BatchAttackTask], tf.Tensor]] = {
    "linf": _BallAttack(Linf.graph_steps(), _LINF_START_RADIUS, _FIRST_STEP),
    "l2": _BallAttack(L2.graph_steps(), _L2_START_RADIUS, _FIRST_L2_STEP),
    "l1": _attack_l1,
    "pixels": _attack_pixels,
    "patch": _attack_patch,
    "spatial": partial(_attack_spatial, fills_black=False),
    "spatial_black": partial(_attack_spatial, fills_black=True),
}
