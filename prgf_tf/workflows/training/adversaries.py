"""Attacks on a whole batch, for training. Images are N×H×W×C in [0, 1].

Unlike an audit's attacks they never stop early: a loss is to be raised, and not just an example
found. ε may be a tensor. They run in a graph for a Keras model, and eagerly for a PyTorch module.
"""

from collections.abc import Callable
from functools import cache, partial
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

_FIRST_STEP, _FIRST_L2_STEP = 1.5, 3.0  # in radii; the later ones shrink evenly
_L1_VALUES = 1.5  # that a step moves, for each channel and unit of ε
_HALVINGS = 16
_MOST_CHOSEN = 2048  # values that an ℓ1 step moves, or pixels that are painted
_GAIN_JITTER = 0.2  # so that each step tries some other pixels
_SHARE_AT_EPSILON = 0.8
_MOST_CHANGES = 4  # of a transformation's grid, among which the worst is taken
_PLACE_SHARPNESS, _PART_WAY, _FIRST_COLOUR_STEP = 3.0, 0.3, 0.8
_DRAWS_A_STEP = 2  # a pass without a gradient takes under half the time
_TO_THE_EDGE = 0.5  # a power on uniform draws, since the strongest changes are mostly the worst


class TrainingTask(NamedTuple):
    """One attack on a batch."""

    margins: Callable[[tf.Tensor], tf.Tensor]  # one for each image; above 0 it is about fooled
    gradients: Callable[[tf.Tensor], tf.Tensor]  # of those margins
    images: tf.Tensor
    epsilon: tf.Tensor
    steps: int
    seed: tf.Tensor

    def uniform(self, shape: Any, draw: Any = 0) -> tf.Tensor:
        """Returns random numbers between -1 and 1."""
        return tf.random.stateless_uniform(shape, self.seed + tf.stack([0, draw]), -1, 1)


def adversary_for(threat: Threat) -> Callable[[TrainingTask], tf.Tensor]:
    """Returns the attack that trains against the threat."""
    if not runs_on_host(threat):
        return _IN_GRAPH.get(threat.name) or partial(_by_own_steps, threat)
    assert isinstance(threat, Transformation)
    return partial(_transformed, threat)


def runs_on_host(threat: Threat) -> bool:
    """Returns whether the threat is a function of NumPy images that needs no gradient."""
    return threat.is_everyday and threat.name not in _IN_GRAPH


def _in_ball(
    steps: GraphSteps, noise: float, first_step: float
) -> Callable[[TrainingTask], tf.Tensor]:
    """Returns projected gradient ascent from `noise` radii away, with the audit's own steps."""

    def started(images: tf.Tensor, epsilon: tf.Tensor, draws: tf.Tensor) -> tf.Tensor:
        return _around(images, steps.project(epsilon * _rows(draws), noise * epsilon + 1e-30))

    def ascended(
        images: tf.Tensor, epsilon: tf.Tensor, points: tf.Tensor, slopes: tf.Tensor, share: Any
    ) -> tf.Tensor:
        changes, length = _rows(points - images), first_step * share * epsilon
        return _around(images, steps.ascend(changes, _rows(images), _rows(slopes), length, epsilon))

    @cache
    def compiled(shape: Shape) -> Graph:
        batch = tf.TensorSpec([None, *shape])
        return Graph(ascended, (batch, SCALAR, batch, batch, SCALAR))

    def attack(task: TrainingTask) -> tf.Tensor:
        images, epsilon = task.images, task.epsilon
        ascend = compiled(tuple(images.shape[1:])) if tf.executing_eagerly() else ascended

        def step(share: tf.Tensor, points: tf.Tensor) -> tf.Tensor:
            return ascend(images, epsilon, points, task.gradients(points), share)

        start = started(images, epsilon, task.uniform(tf.shape(images)))
        return _shrinking_steps(task.steps, step, start)

    return attack


def _l1(task: TrainingTask) -> tf.Tensor:
    """Sparse steps, and a projection that knows where [0, 1] ends (Croce and Hein 2021)."""
    centers, epsilon = _rows(task.images), task.epsilon
    count = tf.cast(_L1_VALUES * task.images.shape[3] * epsilon, tf.int32)
    count = tf.clip_by_value(count, 1, min(centers.shape[1], _MOST_CHOSEN))

    def step(share: tf.Tensor, points: tf.Tensor) -> tf.Tensor:
        gradients, points = _rows(task.gradients(points)), _rows(points)
        slopes = tf.where(tf.where(gradients > 0, points < 1, points > 0), tf.abs(gradients), 0.0)
        is_steep = _are_largest(slopes, count)
        length = _FIRST_STEP * share * epsilon / tf.cast(count, tf.float32)
        changes = points - centers + tf.where(is_steep, length * tf.sign(gradients), 0.0)
        room = tf.where(changes > 0, 1 - centers, centers)
        kept = _cut_to(L1.inside * epsilon, tf.abs(changes), room)
        return _around(task.images, tf.sign(changes) * kept)

    return _shrinking_steps(task.steps, step, task.images)


def _are_largest(values: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
    """Marks at most so many of each row's largest positive values.

    No shape depends on `count`, or XLA would compile again for each ε.
    """
    width = min(values.shape[1], _MOST_CHOSEN)
    places = tf.math.top_k(values, width).indices
    rows = tf.broadcast_to(tf.range(tf.shape(values)[0])[:, None], tf.shape(places))
    marks = tf.broadcast_to(tf.cast(tf.range(width) < count, tf.float32), tf.shape(places))
    marked = tf.scatter_nd(tf.stack([rows, places], axis=2), marks, tf.shape(values))
    return (marked > 0) & (values > 0)


def _cut_to(total: tf.Tensor, sizes: tf.Tensor, room: tf.Tensor) -> tf.Tensor:
    """Takes the same off each of a row's sizes, until what fits in the `room` is within `total`."""

    def left(cuts: tf.Tensor) -> tf.Tensor:
        return tf.minimum(tf.nn.relu(sizes - cuts), room)

    cuts = width = tf.reduce_max(sizes, axis=1, keepdims=True)
    for _ in range(_HALVINGS):
        width /= 2
        fits = tf.reduce_sum(left(cuts - width), axis=1, keepdims=True) <= total
        cuts = tf.where(fits, cuts - width, cuts)
    return left(cuts)


def _pixels(task: TrainingTask) -> tf.Tensor:
    """Paints the pixels that gain most by all the gradients so far, and keeps the worst try."""
    images, count = task.images, tf.cast(tf.round(task.epsilon), tf.int32)

    def another(
        step: tf.Tensor, worst: tf.Tensor, largest: tf.Tensor, points: tf.Tensor, total: tf.Tensor
    ) -> tuple[tf.Tensor, ...]:
        total += tf.math.l2_normalize(task.gradients(points), axis=[1, 2, 3], epsilon=1e-30)
        colours = tf.cast(total > 0, tf.float32)
        gains = tf.reduce_sum(total * (colours - images), axis=3, keepdims=True)
        gains *= 1 + _GAIN_JITTER * task.uniform(tf.shape(gains), step)
        is_painted = tf.reshape(_are_largest(_rows(gains), tf.maximum(count, 1)), tf.shape(gains))
        points = tf.where(is_painted, colours, images)
        is_worse = (margins := task.margins(points)) > largest
        worst = tf.where(is_worse[:, None, None, None], points, worst)
        return step + 1, worst, tf.maximum(margins, largest), points, total

    lowest = tf.fill(tf.shape(images)[:1], float("-inf"))
    return _loop(task.steps, another, images, lowest, images, tf.zeros_like(images))[0]


def _patch(task: TrainingTask) -> tf.Tensor:
    """The worst of some places that the gradient favours, and then steps on its colours."""
    images, gradients = task.images, task.gradients(task.images)
    if task.steps > 1:  # the clean image's says little about so large a change
        gradients += task.gradients(
            images + _PART_WAY * (tf.cast(gradients > 0, "float32") - images)
        )
    colours = tf.cast(gradients > 0, tf.float32)
    gains = tf.reduce_sum(gradients * (colours - images), axis=3)
    down, across = (_windows(length, task.epsilon) for length in images.shape[1:3])
    sums = tf.einsum("th,nhw,lw->ntl", down, gains, across)
    keys = _PLACE_SHARPNESS * tf.math.log(tf.reshape(sums, [tf.shape(sums)[0], -1]) + 1e-30)

    def painted(cover: tf.Tensor) -> tf.Tensor:
        return tf.where(cover > 0, colours, images)

    def draw_cover(draw: tf.Tensor) -> tf.Tensor:
        seed, lefts = task.seed + tf.stack([0, draw]), tf.shape(across)[0]
        places = tf.random.stateless_categorical(keys, 1, seed, tf.int32)[:, 0]
        sides = tf.gather(down, places // lefts), tf.gather(across, places % lefts)
        return tf.einsum("nh,nw->nhw", *sides)[..., None]

    cover = _worst(
        _DRAWS_A_STEP * task.steps, draw_cover, lambda cover: task.margins(painted(cover))
    )

    def step(share: tf.Tensor, points: tf.Tensor) -> tf.Tensor:
        change = _FIRST_COLOUR_STEP * share * cover * tf.sign(task.gradients(points))
        return tf.clip_by_value(points + change, 0.0, 1.0)

    return _shrinking_steps(task.steps - 2, step, painted(cover))


def _windows(length: int, side: tf.Tensor) -> tf.Tensor:
    """Returns a row for each start of a square along an axis, with 1 where it lies.

    The row is empty where the square would not fit, so that no shape depends on its side.
    """
    side = tf.minimum(tf.cast(tf.round(side), tf.int32), length)
    starts = tf.range(length)[:, None]
    offsets = tf.range(length) - starts
    return tf.cast((offsets >= 0) & (offsets < side) & (starts + side <= length), tf.float32)


def _spatial(fills_black: bool, task: TrainingTask) -> tf.Tensor:
    """The worst of some draws, which does better than gradients (Engstrom et al. 2019)."""

    def draw_moved(draw: tf.Tensor) -> tf.Tensor:
        shares = task.uniform([tf.shape(task.images)[0], 3], draw)
        shares = tf.sign(shares) * tf.abs(shares) ** _TO_THE_EDGE
        images = rotate_and_shift(
            task.images, task.epsilon * shares / DEGREES_PER_UNIT, fills_black
        )
        return tf.clip_by_value(tf.ensure_shape(images, task.images.shape), 0.0, 1.0)

    return _worst(_DRAWS_A_STEP * task.steps, draw_moved, task.margins)


def _transformed(threat: Transformation, task: TrainingTask) -> tf.Tensor:
    """The worst of a few of the grid's changes. Most are at ε, and some at any audited strength."""

    def changed(images: np.ndarray, epsilon: np.ndarray, seed: np.ndarray) -> np.ndarray:
        if epsilon <= 0:
            return images
        rng, results = np.random.default_rng(np.abs(seed)), []
        rungs = threat.epsilons_up_to(float(f"{epsilon:.6g}"))  # as it was before float32
        for image in images:
            strength = rungs[-1 if rng.random() < _SHARE_AT_EPSILON else rng.integers(len(rungs))]
            grid = threat.changes_at(strength, threat.draw_seeds(rng)[:1])
            results.append(threat.changed_images(image, [grid[rng.integers(len(grid))]]))
        return np.concatenate(results)

    def drawn(draw: Any) -> tf.Tensor:
        return _on_host(changed, task.images, task.epsilon, task.seed + tf.stack([0, draw]))

    # Where the grid has a single change, only chance would make one draw worse than another.
    some_epsilon = threat.ladder(task.images.shape[1:])[-1:]
    points = max((len(threat.changes_at(each)) for each in some_epsilon), default=None)
    count = 1 if points == 1 else min(_MOST_CHANGES, _DRAWS_A_STEP * task.steps)
    return drawn(0) if count == 1 else _worst(count, drawn, task.margins)


def _by_own_steps(threat: Threat, task: TrainingTask) -> tf.Tensor:
    """Projected gradient ascent in a user's own threat, whose steps are in NumPy."""

    def ascended(
        points: np.ndarray, clean: np.ndarray, gradients: np.ndarray, length: Any, radius: Any
    ) -> np.ndarray:
        return (clean + threat.ascend(points, clean, gradients, length, radius)).clip(0, 1)

    def step(share: tf.Tensor, points: tf.Tensor) -> tf.Tensor:
        length = _FIRST_STEP * share * task.epsilon
        return _on_host(ascended, points, task.images, task.gradients(points), length, task.epsilon)

    return _shrinking_steps(task.steps, step, task.images)


def _on_host(function: Callable[..., np.ndarray], images: tf.Tensor, *others: Any) -> tf.Tensor:
    """Returns the images that a function of arrays makes from these. Its errors pass if eager."""

    def as_float32(*arrays: Any) -> np.ndarray:
        return function(*arrays).astype(np.float32)

    if tf.executing_eagerly():
        return tf.constant(as_float32(*map(np.asarray, (images, *others))))
    made = tf.numpy_function(as_float32, [images, *others], tf.float32)
    return tf.ensure_shape(made, images.shape)


def _worst(count: int, drawn: Callable[..., tf.Tensor], margins: Callable[..., Any]) -> tf.Tensor:
    """For each image, the draw with the largest margin."""

    def another(done: tf.Tensor, best: tf.Tensor, largest: tf.Tensor) -> tuple[tf.Tensor, ...]:
        is_worse = (margin := margins(new := drawn(done + 1))) > largest
        best = tf.where(is_worse[:, None, None, None], new, best)
        return done + 1, best, tf.where(is_worse, margin, largest)

    first = drawn(tf.constant(0))
    return _loop(count - 1, another, first, margins(first))[0]


def _shrinking_steps(count: int, step: Callable[..., tf.Tensor], start: tf.Tensor) -> tf.Tensor:
    def another(done: tf.Tensor, points: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return done + 1, step(1 - tf.cast(done, tf.float32) / count, points)

    if tf.executing_eagerly():  # Python counts faster than eager operations do
        for done in range(count):
            start = step(tf.constant(1 - done / count), start)
        return start
    return _loop(count, another, start)[0]


def _loop(count: int, body: Callable[..., Any], *state: tf.Tensor) -> list[tf.Tensor]:
    def shaped(done: tf.Tensor, *now: tf.Tensor) -> list[tf.Tensor]:
        done, *after = body(done, *now)
        return [done, *(tf.ensure_shape(a, b.shape) for a, b in zip(after, state, strict=True))]

    _, *last = tf.while_loop(lambda done, *_: done < count, shaped, [0, *state])
    return last


def _rows(images: tf.Tensor) -> tf.Tensor:
    return tf.reshape(images, [-1, images.shape[1:].num_elements()])


def _around(images: tf.Tensor, changes: tf.Tensor) -> tf.Tensor:
    return tf.clip_by_value(images + tf.reshape(changes, [-1, *images.shape[1:]]), 0.0, 1.0)


_IN_GRAPH: dict[str, Callable[[TrainingTask], tf.Tensor]] = {
    "linf": _in_ball(Linf.graph_steps(), 1.0, _FIRST_STEP),
    "l2": _in_ball(L2.graph_steps(), 0.1, _FIRST_L2_STEP),
    "l1": _l1,
    "pixels": _pixels,
    "patch": _patch,
    "spatial": partial(_spatial, False),
    "spatial_black": partial(_spatial, True),
}
