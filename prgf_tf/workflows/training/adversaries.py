"""Attacks that are one graph on a batch, for training. Images are N×H×W×C in [0, 1].

Unlike an audit's attacks they never stop early: a loss is to be raised, and not just an example
found. ε may be a tensor.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import tensorflow as tf

from prgf_tf.core.threat import Threat
from prgf_tf.core.threats.l1 import L1
from prgf_tf.core.threats.l2 import L2
from prgf_tf.core.threats.linf import Linf
from prgf_tf.core.threats.spatial import DEGREES_PER_UNIT, moved

_FIRST_STEP, _FIRST_L2_STEP = 1.5, 3.0  # in radii; the later ones shrink evenly
_L1_VALUES = 1.5  # that a step moves, for each channel and unit of ε
_HALVINGS = 16
_PLACE_SHARPNESS, _PART_WAY, _FIRST_COLOUR_STEP = 3.0, 0.3, 0.8
_DRAWS_A_STEP = 2  # a pass without a gradient takes under half the time
_TO_THE_EDGE = 0.5  # a power on uniform draws, since the strongest changes are mostly the worst


class Task(NamedTuple):
    margins: Callable[[tf.Tensor], tf.Tensor]  # one for each image; above 0 it is about fooled
    images: tf.Tensor
    epsilon: tf.Tensor
    steps: int
    seed: tf.Tensor
    loss_scale: float = 1.0  # lest a float16 gradient round to zero

    def gradients(self, points: tf.Tensor) -> tf.Tensor:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(points)
            total = self.loss_scale * tf.reduce_sum(self.margins(points))
        if (found := tape.gradient(total, points)) is None:
            raise NoGradient
        return tf.where(tf.math.is_finite(found), found, 0.0)

    def uniform(self, shape: Any, draw: Any = 0) -> tf.Tensor:
        """Between -1 and 1."""
        return tf.random.stateless_uniform(shape, self.seed + tf.stack([0, draw]), -1, 1)


class NoGradient(Exception):
    pass


def _in_ball(threat: Threat, noise: float, first_step: float, task: Task) -> tf.Tensor:
    """Projected gradient ascent from `noise` radii away, with the audit's own steps."""
    steps, centers, epsilon = threat.graph_steps(), _rows(task.images), task.epsilon
    assert steps

    def step(share: tf.Tensor, points: tf.Tensor) -> tf.Tensor:
        changes, gradients = _rows(points) - centers, _rows(task.gradients(points))
        moved = steps.ascend(changes, centers, gradients, first_step * share * epsilon, epsilon)
        return _around(task.images, moved)

    start = steps.project(epsilon * task.uniform(tf.shape(centers)), noise * epsilon + 1e-30)
    return _shrinking_steps(task.steps, step, _around(task.images, start))


def _l1(task: Task) -> tf.Tensor:
    """Sparse steps, and a projection that knows where [0, 1] ends (Croce and Hein 2021)."""
    centers, epsilon = _rows(task.images), task.epsilon
    count = tf.cast(_L1_VALUES * task.images.shape[3] * epsilon, tf.int32)
    count = tf.clip_by_value(count, 1, centers.shape[1])

    def step(share: tf.Tensor, points: tf.Tensor) -> tf.Tensor:
        gradients, points = _rows(task.gradients(points)), _rows(points)
        slopes = tf.where(tf.where(gradients > 0, points < 1, points > 0), tf.abs(gradients), 0.0)
        is_steep = (slopes >= tf.math.top_k(slopes, count).values[:, -1:]) & (slopes > 0)
        length = _FIRST_STEP * share * epsilon / tf.cast(count, tf.float32)
        changes = points - centers + tf.where(is_steep, length * tf.sign(gradients), 0.0)
        room = tf.where(changes > 0, 1 - centers, centers)
        kept = _cut_to(L1.inside * epsilon, tf.abs(changes), room)
        return _around(task.images, tf.sign(changes) * kept)

    return _shrinking_steps(task.steps, step, task.images)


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


def _patch(task: Task) -> tf.Tensor:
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
    """A row for each place of a square along an axis, with 1 where it lies."""
    side = tf.minimum(tf.cast(tf.round(side), tf.int32), length)
    offsets = tf.range(length) - tf.range(length - tf.maximum(side, 1) + 1)[:, None]
    return tf.cast((offsets >= 0) & (offsets < side), tf.float32)


def _spatial(fills_black: bool, task: Task) -> tf.Tensor:
    """The worst of some draws, which does better than gradients (Engstrom et al. 2019)."""

    def draw_moved(draw: tf.Tensor) -> tf.Tensor:
        shares = task.uniform([tf.shape(task.images)[0], 3], draw)
        shares = tf.sign(shares) * tf.abs(shares) ** _TO_THE_EDGE
        images = moved(task.images, task.epsilon * shares / DEGREES_PER_UNIT, fills_black)
        return tf.clip_by_value(tf.ensure_shape(images, task.images.shape), 0.0, 1.0)

    return _worst(_DRAWS_A_STEP * task.steps, draw_moved, task.margins)


def _worst(count: int, drawn: Callable[..., tf.Tensor], margins: Callable[..., Any]) -> tf.Tensor:
    """For each image, the draw with the largest margin."""

    def another(draw: tf.Tensor, best: tf.Tensor, largest: tf.Tensor) -> tuple[tf.Tensor, ...]:
        is_worse = (margin := margins(new := drawn(draw))) > largest
        best = tf.where(is_worse[:, None, None, None], new, best)
        return draw + 1, best, tf.where(is_worse, margin, largest)

    first = drawn(tf.constant(0))
    return _loop(count, another, first, tf.fill(tf.shape(first)[:1], float("-inf")))[0]


def _shrinking_steps(count: int, step: Callable[..., tf.Tensor], start: tf.Tensor) -> tf.Tensor:
    def another(done: tf.Tensor, points: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return done + 1, step(1 - tf.cast(done, tf.float32) / count, points)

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


ADVERSARIES: dict[str, Callable[[Task], tf.Tensor]] = {
    "linf": partial(_in_ball, Linf(), 1.0, _FIRST_STEP),
    "l2": partial(_in_ball, L2(), 0.1, _FIRST_L2_STEP),
    "l1": _l1,
    "patch": _patch,
    "spatial": partial(_spatial, False),
    "spatial_black": partial(_spatial, True),
}
