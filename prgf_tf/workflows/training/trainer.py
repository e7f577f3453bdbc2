"""Adversarial training (Madry et al. 2018), as a Keras model that wraps the one it trains."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from prgf_tf.core.graphs import MASK
from prgf_tf.core.shapes import Shape
from prgf_tf.workflows.training.live_model import LiveModel
from prgf_tf.workflows.training.options import HardeningOptions

_BEYOND = 1.1  # it trains at so many ε, since its attack is weaker than an audit's
_VALIDATION_STEPS = 10
_LONGEST_GRADIENT = 1.0
_SHIFT = 1 / 24  # of the side


class Trainer(keras.Model):
    """Its caller sets `strength`, which is the share of ε in use, and the learning rate.

    The model always runs as in inference. Its batch normalisation so keeps its statistics, which a
    few images could not estimate, and each step trains the very function that was attacked.
    """

    def __init__(self, live: LiveModel, shape: Shape, options: HardeningOptions) -> None:
        super().__init__(name=f"hardening_{live.model.name}", dtype="float32")
        self.network, self._live, self._options = live.model, live, options
        self.strength, self.shifts, self.flips = (
            self.add_weight(shape=(), initializer="zeros", trainable=False) for _ in range(3)
        )
        self._means = [keras.metrics.Mean(name) for name in ("loss", "robust_accuracy")]
        self.built = True
        optimizer = keras.optimizers.Adam(global_clipnorm=_LONGEST_GRADIENT)
        if live.uses_float16:
            optimizer = keras.optimizers.LossScaleOptimizer(optimizer)
        # XLA has no kernel for a rotation.
        self.compile(optimizer, jit_compile=False, auto_scale_loss=False)
        self.optimizer.build(self.trainable_variables)
        self.signature = tf.TensorSpec([None, *shape]), MASK
        self.clean_step, self.answers, self.withstood = (
            tf.function(each, input_signature=self.signature, autograph=False)
            for each in (self._update, self._answers, self._withstood)
        )

    @property
    def metrics(self) -> list[Any]:
        return self._means

    def call(self, inputs: Any) -> Any:
        return self.network(inputs)

    def save(self, *arguments: Any, **more: Any) -> None:
        """For callbacks such as `ModelCheckpoint`."""
        self.network.save(*arguments, **more)

    @tf.autograph.experimental.do_not_convert
    def train_step(self, batch: tuple[tf.Tensor, tf.Tensor]) -> dict[str, tf.Tensor]:
        """The threats share a batch, so several take no longer than one."""
        (images, truths), epsilons = batch, self._options.epsilons
        step = tf.cast(self.optimizer.iterations, tf.int32)
        seeds = tf.random.split(tf.stack([self._options.seed % 2**31, step]), 1 + len(epsilons))
        images, parts = augmented(images, self.shifts, self.flips, seeds[-1]), []
        for index, (threat, epsilon) in enumerate(epsilons.items()):
            own = images[index :: len(epsilons)], truths[index :: len(epsilons)]
            size = _BEYOND * self.strength * epsilon
            found = self._live.attacked(*own, threat, size, self._options.steps, seeds[index])
            parts.append((found, own[1]))
        values = self._update(*(tf.concat(each, 0) for each in zip(*parts, strict=True)))
        for mean, each in zip(self._means, values, strict=True):
            mean.update_state(each)
        return {mean.name: mean.result() for mean in self._means}

    def _update(self, images: tf.Tensor, truths: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        values = [variable.value for variable in self.trainable_variables]
        with tf.GradientTape() as tape:
            tape.watch(values)  # by itself it would miss those that were loaded as frozen
            logits = self._live.logits(images)
            penalties = [tf.cast(each, tf.float32) for each in self.network.losses]
            loss = tf.reduce_mean(self._live.losses(logits, truths)) + sum(penalties)
            scaled = self.optimizer.scale_loss(loss)
        self.optimizer.apply(tape.gradient(scaled, values, unconnected_gradients="zero"))
        return loss, tf.cast(self._live.are_right(logits, truths), tf.float32)

    def _answers(self, images: tf.Tensor, truths: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        logits = self._live.logits(images)
        return logits, self._live.are_right(logits, truths)

    def _withstood(self, images: tf.Tensor, truths: tf.Tensor) -> tf.Tensor:
        """A column for each threat."""
        steps, seed, columns = max(_VALIDATION_STEPS, self._options.steps), tf.constant([0, 0]), []
        for threat, epsilon in self._options.epsilons.items():
            found = self._live.attacked(images, truths, threat, epsilon, steps, seed)
            columns.append(self._answers(found, truths)[1])
        return tf.stack(columns, axis=1)

    def state(self) -> list[np.ndarray]:
        return [each.numpy() for each in (*self.weights, *self.optimizer.variables)]

    def restore(self, state: list[np.ndarray]) -> None:
        for variable, value in zip((*self.weights, *self.optimizer.variables), state, strict=True):
            variable.assign(value)


def augmented(images: tf.Tensor, shifts: Any, flips: Any, seed: Any) -> tf.Tensor:
    """These shares of the images are shifted by a few pixels, and flipped left to right."""
    count, (_, height, width, channels) = tf.shape(images)[0], images.shape
    draws = tf.random.stateless_uniform([4, count, 1], seed)
    for axis, length in ((1, height), (2, width)):
        most = round(_SHIFT * length)
        offsets = tf.cast(draws[axis] * (2 * most + 1), tf.int32) - most
        places = tf.range(length) + tf.where(draws[0] < shifts, offsets, 0)
        places = tf.clip_by_value(places, 0, length - 1)
        if axis == 2:
            places = tf.where(draws[3] < flips, length - 1 - places, places)
        images = tf.gather(images, places, axis=axis, batch_dims=1)
    return tf.ensure_shape(images, [None, height, width, channels])
