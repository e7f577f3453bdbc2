"""Defines `perturb`, which gives a user's own training loop the attacks of a hardening.

The attacks work on N×H×W×C images in [0, 1]. This module converts a batch from the model's own
layout, range and dtype to that form, and the result back.
"""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import tensorflow as tf

from prgf_tf.classifiers.card import Card, parse_card
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.formats.callables import callable_network
from prgf_tf.classifiers.formats.keras_models import is_keras_model
from prgf_tf.classifiers.formats.torch_modules import is_torch_module
from prgf_tf.classifiers.preprocessing import (
    black_and_white_values,
    format_range_keys,
    from_model_values,
)
from prgf_tf.core.errors import InputError
from prgf_tf.core.options import as_whole_number
from prgf_tf.core.threat import Threat
from prgf_tf.workflows.training.adversaries import is_numpy_transformation
from prgf_tf.workflows.training.live_model import LiveKerasModel, LiveModel
from prgf_tf.workflows.training.options import parse_epsilon, parse_threat

_CACHED_MODELS = 4  # each keeps its traced graphs, and also keeps the model in memory
# Images may leave the model's range by this share of it. A resize or added noise does so by less.
_MAX_OVERSHOOT = 0.25
_MACHINE_EPSILONS = {tf.float16: 2.0**-10, tf.bfloat16: 2.0**-7}  # of the half-precision types
_SEED_LIMIT = 2**31 - 1  # a seed is an int32


@tf.autograph.experimental.do_not_convert
def perturb(
    model: Any,
    images: Any,
    labels: Any,
    *,
    epsilon: Any,
    threat: Threat | str = "linf",
    steps: int = 10,
    seed: Any = None,
    **card: Any,
) -> Any:
    """Attacks a batch on the current weights of a Keras model or a PyTorch module.

    Use it for adversarial training in your own loop. It calls the model as in inference and changes
    nothing in it. For Keras it also works within `tf.function` and `train_step`. Its attacks are
    weaker than those of `audit`, so do not measure robustness with them.

    Args:
        model: A Keras model or a PyTorch module, or the result of `load_model` for one.
        images: A batch in the layout and the range that the model takes.
        labels: A class number for each image, or rows that are one-hot or multi-hot.
        epsilon: The size of the attack in the threat's unit, for values that run from 0 to 1. It
            may be a tensor or a variable, so that it can rise during the training.
        threat: Any single threat that `audit` takes.
        steps: How many gradients the attack takes.
        seed: An integer or a tensor that makes the random draws repeat. By default each call draws
            anew.
        **card: Keys of a card, which say what the model does not declare, such as
            `input_range=(0, 255)`. A model from `load_model` brings its own.

    Returns:
        The attacked images as a tensor of the model's framework, in the layout and the range of
        `images`.

    Raises:
        InputError: If the model has no gradient, the images lie far outside its range, or a label
            is no class. Within a graph, the last two raise TensorFlow's `InvalidArgumentError`.

    Example:
        >>> import keras
        >>> import numpy as np
        >>> import prgf_tf
        >>> layers = [keras.Input((4, 4, 1)), keras.layers.Flatten(), keras.layers.Dense(2)]
        >>> model = keras.Sequential(layers)
        >>> images = np.full((2, 4, 4, 1), 0.5, np.float32)
        >>> attacked = prgf_tf.perturb(model, images, [0, 1], epsilon=0.1, seed=0)
        >>> attacked.shape
        TensorShape([2, 4, 4, 1])
        >>> round(float(np.abs(attacked - images).max()), 3)
        0.1
    """
    threat = parse_threat(threat)
    steps = as_whole_number("steps", steps, 1)
    given_card = parse_card(card, "perturb")
    module = getattr(model.network, "module", None) if isinstance(model, Classifier) else model
    if is_torch_module(module):
        return _perturb_torch(
            model, module, images, labels, epsilon, threat, steps, seed, given_card
        )
    return _perturb_keras(model, images, labels, epsilon, threat, steps, seed, given_card)


def _perturb_keras(
    model: Any,
    images: Any,
    labels: Any,
    epsilon: Any,
    threat: Threat,
    steps: int,
    seed: Any,
    card: Card,
) -> tf.Tensor:
    """Does the work of `perturb` for a Keras model, eagerly or within the caller's graph."""
    # The value of a tensor or a variable may not be known yet, and a rising ε may start at zero.
    is_tensor_or_variable = tf.is_tensor(epsilon) or hasattr(epsilon, "assign")
    if not is_tensor_or_variable and epsilon != 0:
        epsilon = parse_epsilon(threat, epsilon)
    images = _as_batch(images)
    labels = _as_tensor(labels, "labels")
    if not getattr(model, "built", True):
        # The model is built here, so that its weights belong to the caller's strategy.
        model(images, training=False)
    perturber = _cached_perturber(model, card, tuple(images.shape[1:]))

    if seed is None:
        seed = tf.random.uniform([], 0, _SEED_LIMIT, tf.int32)
    epsilon = tf.cast(tf.convert_to_tensor(epsilon), tf.float32)
    seed = tf.cast(seed, tf.int32)
    if not tf.executing_eagerly():
        return perturber.attack(images, labels, epsilon, seed, threat, steps)
    with perturber.assertions_as_input_errors():
        return perturber.attack_compiled(images, labels, epsilon, seed, threat, steps)


def _perturb_torch(
    model: Any,
    module: Any,
    images: Any,
    labels: Any,
    epsilon: Any,
    threat: Threat,
    steps: int,
    seed: Any,
    card: Card,
) -> Any:
    """Does the work of `perturb` for a PyTorch `module`. `model` is that, or its `Classifier`."""
    import torch

    from prgf_tf.workflows.training.live_torch_model import modes_restored, to_numpy

    images = torch.as_tensor(images).detach()
    if torch.is_tensor(epsilon):
        epsilon = float(epsilon)
    if epsilon:  # a rising ε may start at zero
        epsilon = parse_epsilon(threat, epsilon)
    if seed is None:
        seed = torch.randint(_SEED_LIMIT, ())
    seed = int(seed)

    if images.is_floating_point():
        batch = _as_batch(to_numpy(images))
        result_dtype = images.dtype
        machine_epsilon = torch.finfo(images.dtype).eps
    else:
        batch = _as_batch(images.cpu().numpy())
        result_dtype = None  # it stays float32
        machine_epsilon = 0.0
    labels = _as_tensor(to_numpy(torch.as_tensor(labels)), "labels")

    with modes_restored(module), tf.device("CPU"):
        module.eval()
        perturber = _cached_perturber(model, card, tuple(batch.shape[1:]))
        with perturber.assertions_as_input_errors():
            result = perturber.attack(batch, labels, epsilon, seed, threat, steps, machine_epsilon)
    return torch.tensor(result.numpy()).to(images.device, result_dtype)


def _as_batch(images: Any) -> tf.Tensor:
    """Returns the images as a tensor, which must be N×H×W or have one more axis for channels."""
    images = _as_tensor(images, "images")
    if images.shape.rank not in (3, 4) or not images.shape[1:].is_fully_defined():
        raise InputError(
            f"`images` has the shape {images.shape}; expected a batch of images of one known size"
        )
    return images


def _as_tensor(values: Any, argument_name: str) -> tf.Tensor:
    try:
        return tf.convert_to_tensor(values)
    except (ValueError, TypeError):
        raise InputError(f"`{argument_name}` must be one array or tensor") from None


@lru_cache(_CACHED_MODELS)
def _cached_perturber(model: Any, card: Card, image_dims: tuple[int, ...]) -> "_Perturber":
    """Returns the perturber for this model and size of image, which a loop needs at every step."""
    # Making one runs the model, and a new thread is outside the caller's graph, tape and strategy.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(_Perturber, model, card, image_dims).result()


class _Perturber:
    """Attacks the batches of a training loop for one model, and converts them there and back."""

    def __init__(self, model: Any, card: Card, image_dims: tuple[int, ...]) -> None:
        """Prepares the model for images whose shape, in its own layout, is `image_dims`."""
        self._live = _live_model(model, card)
        classifier = self._live.classifier
        self._form = classifier.form
        shape: Any = image_dims
        if self._form.channels_first:
            shape = (*image_dims[1:], image_dims[0])
        elif len(image_dims) == 2:
            shape = (*image_dims, 1)
        self._live.prepare(shape)
        self._card = classifier.card
        self._num_classes = classifier.num_classes
        self._graphs: dict[Any, Any] = {}

        # A model from `load_model`, or one that takes a range such as 0 to 255, may also be given
        # images in [0, 1]. Where black is not 0, those could not be told from a bright batch in the
        # model's own range.
        black, white = black_and_white_values(self._card)
        takes_wider_range_from_zero = not black.any() and white.min() > 1
        self._accepts_unit_range = isinstance(model, Classifier) or takes_wider_range_from_zero

        self._range_message = (
            "perturb: the images leave the range of the model, which is taken to be "
            f"{format_range_keys(self._card)}. Give its own as input_range=, mean= and std="
        )
        self._label_message = (
            f"perturb: each label must be one class from 0 to {self._num_classes - 1}. For a model "
            "with tags, add multi_label=True"
        )

    @contextlib.contextmanager
    def assertions_as_input_errors(self) -> Iterator[None]:
        """Raises `InputError` in place of TensorFlow's error if an assertion of `attack` fails."""
        try:
            yield
        except tf.errors.InvalidArgumentError as error:
            for message in (self._range_message, self._label_message):
                if message in error.message:
                    raise InputError(message) from None
            raise

    def attack_compiled(
        self,
        batch: tf.Tensor,
        labels: tf.Tensor,
        epsilon: Any,
        seed: Any,
        threat: Threat,
        steps: int,
    ) -> tf.Tensor:
        """Runs `attack` as a graph where it can, which is traced once for batches of any size."""
        if is_numpy_transformation(threat):
            return self.attack(batch, labels, epsilon, seed, threat, steps)
        specs = [tf.TensorSpec([None, *each.shape[1:]], each.dtype) for each in (batch, labels)]
        key = (*specs, threat, steps)
        if key not in self._graphs:
            attack = partial(self.attack, threat=threat, steps=steps)
            function = tf.function(lambda *tensors: attack(*tensors), autograph=False)
            self._graphs[key] = function.get_concrete_function(*specs, epsilon, seed)
        return self._graphs[key](batch, labels, epsilon, seed)

    def attack(
        self,
        batch: tf.Tensor,
        labels: tf.Tensor,
        epsilon: Any,
        seed: Any,
        threat: Threat,
        steps: int,
        machine_epsilon: float = 0.0,
    ) -> tf.Tensor:
        """Returns the attacked batch in the layout of the given one, and as the model takes it.

        A batch of integers comes back as float32, and any other keeps its dtype. If the caller
        casts the result to another dtype, `machine_epsilon` is the precision of that.
        """
        images, came_in_unit_range = self._to_unit_images(batch)
        label_mask = self._label_mask(labels)
        with tf.control_dependencies(self._assertions(images, label_mask)):
            clipped = tf.clip_by_value(images, 0.0, 1.0)

        # A value that lies a little outside the range keeps its distance from the range's end.
        overshoot = images - clipped
        attacked = overshoot + self._live.attack(
            clipped,
            label_mask,
            candidate_mask=tf.ones_like(label_mask),
            epsilon=epsilon,
            seed=tf.stack([seed, 0]),
            threat=threat,
            steps=steps,
            overshoot=overshoot,
        )

        after = self._from_unit_images(attacked, came_in_unit_range, batch)
        if not batch.dtype.is_floating:
            return after
        # Only the change is taken from the round trip, so that untouched values stay exact.
        before = self._from_unit_images(images, came_in_unit_range, batch)
        return _add_change(batch, before, after, machine_epsilon)

    def _assertions(self, images: tf.Tensor, label_mask: tf.Tensor) -> list[Any]:
        """Asserts that the images lie about in [0, 1], and that each has exactly one class."""
        is_in_range = tf.reduce_max(tf.abs(images - 0.5)) <= 0.5 + _MAX_OVERSHOOT
        class_counts = tf.reduce_sum(tf.cast(label_mask, tf.int32), axis=1)
        are_labels_valid = tf.reduce_all(class_counts == 1) | self._live.classifier.is_multi_label
        return [
            tf.debugging.Assert(is_in_range, [self._range_message]),
            tf.debugging.Assert(are_labels_valid, [self._label_message]),
        ]

    def _to_unit_images(self, batch: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor | None]:
        """Returns the batch as N×H×W×C float32 images in [0, 1], and whether it came in that range.

        The second result is a boolean tensor, or None where that is not tested.
        """
        values = tf.cast(batch, tf.float32)
        if values.shape.rank == 3:
            values = values[..., None]
        elif self._form.channels_first:
            values = tf.transpose(values, [0, 2, 3, 1])
        if batch.dtype == tf.uint8:
            return values / 255, None
        images = from_model_values(values, self._card)
        if not self._accepts_unit_range:
            return images, None
        is_in_unit_range = (tf.reduce_min(values) >= 0) & (tf.reduce_max(values) <= 1)
        return tf.where(is_in_unit_range, values, images), is_in_unit_range

    def _from_unit_images(
        self, images: tf.Tensor, came_in_unit_range: tf.Tensor | None, batch: tf.Tensor
    ) -> tf.Tensor:
        """Converts images in [0, 1] to float32 values in the shape of `batch`.

        They are in the model's range, unless the batch came in [0, 1].
        """
        form = replace(self._form, dtype="float32")
        values = form.convert(images, self._card)
        if came_in_unit_range is not None:
            values = tf.where(came_in_unit_range, form.convert(images, Card()), values)
        return tf.ensure_shape(tf.reshape(values, tf.shape(batch)), batch.shape)

    def _label_mask(self, labels: tf.Tensor) -> tf.Tensor:
        """Returns N×classes booleans from class numbers, or from one-hot or multi-hot rows."""
        if labels.shape.rank == 2 and labels.shape[1] == self._num_classes:
            rows = tf.cast(labels, tf.float32)
            if self._live.classifier.is_multi_label:
                return rows > 0.5
            # A smoothed or mixed row counts for its largest class. A multi-hot row keeps all its
            # ones, so that the assertion refuses it.
            is_largest = tf.one_hot(tf.argmax(rows, axis=1), self._num_classes, True, False)
            return is_largest | (rows == 1)
        if labels.shape.rank is not None and labels.shape[1:].num_elements() not in (1, None):
            raise InputError(
                f"`labels` has the shape {labels.shape}; expected a class for each image, or rows "
                f"of {self._num_classes}"
            )
        classes = tf.cast(tf.round(tf.cast(tf.reshape(labels, [-1]), tf.float32)), tf.int32)
        return tf.one_hot(classes, self._num_classes, True, False)


def _live_model(model: Any, card: Card) -> LiveModel:
    """Wraps a Keras model, a PyTorch module, or the one of those within a `Classifier`."""
    if isinstance(model, Classifier):
        loaded = model.undefended
        card = card.over(loaded.card)
        model = loaded.keras_model
        if model is None:
            model = getattr(loaded.network, "module", None)
    elif card.label_offset is None:
        # The labels of a training loop count every output, also a background class.
        card = replace(card, label_offset=0)

    if is_keras_model(model):
        return LiveKerasModel(model, card)
    if not is_torch_module(model):
        raise InputError(
            "`perturb` takes a Keras model or a PyTorch module, and no file, name or function"
        )
    # This import needs PyTorch.
    from prgf_tf.workflows.training.live_torch_model import LiveTorchModel, unwrap_distributed

    module = unwrap_distributed(model)
    classifier = Classifier(type(module).__name__, callable_network(module, card), card)
    return LiveTorchModel(module, classifier)


def _add_change(
    batch: tf.Tensor, before: tf.Tensor, after: tf.Tensor, machine_epsilon: float
) -> tf.Tensor:
    """Adds the float32 change `after - before` to a floating-point batch, in the batch's dtype.

    In half precision the change is first shortened, so that rounding cannot take a value beyond ε.
    """
    change = after - before
    machine_epsilon = max(machine_epsilon, _MACHINE_EPSILONS.get(batch.dtype, 0.0))
    is_half_precision = machine_epsilon > _MACHINE_EPSILONS[tf.float16] / 2
    if is_half_precision:
        max_rounding_error = machine_epsilon * tf.abs(after) / 2
        change = tf.sign(change) * tf.nn.relu(tf.abs(change) - max_rounding_error)
    sum_dtype = tf.float64 if batch.dtype == tf.float64 else tf.float32
    return tf.cast(tf.cast(batch, sum_dtype) + tf.cast(change, sum_dtype), batch.dtype)
