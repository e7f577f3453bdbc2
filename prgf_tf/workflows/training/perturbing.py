"""`perturb`, for a training loop of the user's own."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import lru_cache
from typing import Any

import tensorflow as tf

from prgf_tf.classifiers.card import Card, parse_card
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.formats.keras_models import is_keras_model
from prgf_tf.classifiers.preprocessing import ends_of, from_model_values, range_keys
from prgf_tf.core.errors import InputError
from prgf_tf.core.values import whole
from prgf_tf.workflows.training.live_model import LiveModel
from prgf_tf.workflows.training.options import checked_epsilon, trainable_threat

_MODELS_KEPT = 4
_MOST_OVERSHOOT = 0.25  # of the range; a resize or added noise leaves it by less


@tf.autograph.experimental.do_not_convert
def perturb(
    model: Any,
    images: Any,
    labels: Any,
    *,
    epsilon: Any,
    threat: str = "linf",
    steps: int = 10,
    seed: Any = None,
    **card: Any,
) -> tf.Tensor:
    """Attacks a batch on a Keras model's present weights, and returns the images as a tensor.

    It works within `tf.function` and `train_step`, and changes nothing in the model. `images` are
    as the model takes them, and so is the result. `labels` are class numbers, or rows that are
    one-hot or multi-hot. `threat` is "linf", "l2", "l1", "patch", "spatial" or "spatial_black".
    `epsilon` is in its
    unit, in which values run from 0 to 1, and may be a tensor or a variable. `steps` is the number
    of gradients. A `seed`, which may be a tensor too, makes the draws repeat.

    Other keyword arguments are the keys of a card. They say what the model does not declare, such
    as `input_range=(0, 255)`. A Keras model from `load_model` brings its own.
    """
    threat, steps = trainable_threat(threat), whole("steps", steps, 1)
    if not (tf.is_tensor(epsilon) or hasattr(epsilon, "assign") or epsilon == 0):
        epsilon = checked_epsilon(threat, epsilon)
    images, labels = (_as_tensor(*each) for each in ((images, "images"), (labels, "labels")))
    if images.shape.rank not in (3, 4) or not images.shape[1:].is_fully_defined():
        raise InputError(
            f"`images` has the shape {images.shape}; expected a batch of images of one known size"
        )
    if not getattr(model, "built", True):
        model(images, training=False)  # here, so that its weights belong to the caller's strategy
    perturber = _perturber(model, parse_card(card, "perturb"), tuple(images.shape[1:]))
    seed = tf.random.uniform([], 0, 2**31 - 1, tf.int32) if seed is None else seed
    numbers = tf.cast(tf.convert_to_tensor(epsilon), tf.float32), tf.cast(seed, tf.int32)
    if not tf.executing_eagerly():
        return perturber.in_graph(images, labels, *numbers, threat, steps)
    try:
        return perturber.run(images, labels, *numbers, threat, steps)
    except tf.errors.InvalidArgumentError as error:
        if mistakes := [each for each in perturber.mistakes if each in error.message]:
            raise InputError(mistakes[0]) from None
        raise


def _as_tensor(values: Any, name: str) -> tf.Tensor:
    try:
        return tf.convert_to_tensor(values)
    except (ValueError, TypeError):
        raise InputError(f"`{name}` must be one array or tensor") from None


@lru_cache(_MODELS_KEPT)
def _perturber(model: Any, card: Card, dims: tuple[int, ...]) -> "_Perturber":
    # It runs the model, and a new thread is outside the caller's graph, tape and strategy.
    with ThreadPoolExecutor(1) as outside:
        return outside.submit(_Perturber, model, card, dims).result()


class _Perturber:
    def __init__(self, model: Any, card: Card, dims: tuple[int, ...]) -> None:
        is_loaded = isinstance(model, Classifier)
        if is_loaded:
            model, card = (inner := model.undefended).keras_model, card.over(inner.card)
        else:  # the labels of a training loop count every output
            card = replace(card, label_offset=card.label_offset or 0)
        if not is_keras_model(model):
            raise InputError(
                "`perturb` takes a Keras model, and no file, function or other library's"
            )
        self._live = LiveModel(model, card)
        self._form = form = self._live.classifier.form
        shape = (*dims[1:], dims[0]) if form.channels_first else (*dims, 1)[:3]
        self._live.prepare(shape)  # type: ignore[arg-type]
        self._card, self._classes = self._live.classifier.card, self._live.classifier.num_classes
        # Where black is not 0, a bright batch in the model's own values could lie within [0, 1].
        black, white = ends_of(self._card)
        self._may_be_unit = is_loaded or (not black.any() and white.min() > 1)
        self._function = tf.function(self.in_graph, autograph=False)
        self._traces: dict[Any, Any] = {}
        self.mistakes = (
            f"perturb: the images leave the range of the model, which is taken to be "
            f"{range_keys(self._card)}. Give its own as input_range=, mean= and std=",
            f"perturb: each label must be one class from 0 to {self._classes - 1}. For a model "
            "with tags, add multi_label=True",
        )

    def run(self, images: tf.Tensor, labels: tf.Tensor, *others: Any) -> tf.Tensor:
        """As a graph even where functions run eagerly, since a softmax is seen only in one."""
        specs = tuple(tf.TensorSpec([None, *t.shape[1:]], t.dtype) for t in (images, labels))
        if (key := (*specs, *others[2:])) not in self._traces:
            self._traces[key] = self._function.get_concrete_function(*specs, *others)
        return self._traces[key](images, labels, *others)

    def in_graph(
        self, given: tf.Tensor, labels: tf.Tensor, epsilon: Any, seed: Any, threat: str, steps: int
    ) -> tf.Tensor:
        values = tf.cast(given, tf.float32)
        images, is_unit = self._unit_images(values, given.dtype)
        is_inside = tf.reduce_max(tf.abs(images - 0.5)) <= 0.5 + _MOST_OVERSHOOT
        truths = self._truths(labels)
        counts = tf.reduce_sum(tf.cast(truths, tf.int32), axis=1)
        are_classes = tf.reduce_all(counts == 1) | self._live.classifier.is_multi_label
        pairs = zip((is_inside, are_classes), self.mistakes, strict=True)
        with tf.control_dependencies([tf.debugging.Assert(ok, [text]) for ok, text in pairs]):
            images = tf.clip_by_value(images, 0.0, 1.0)
        found = self._live.attacked(images, truths, threat, epsilon, steps, tf.stack([seed, 0]))
        own = replace(self._form, dtype="float32")
        result = own.convert(found, self._card)
        if is_unit is not None:
            result = tf.where(is_unit, own.convert(found, Card()), result)
        result = tf.ensure_shape(tf.reshape(result, tf.shape(given)), given.shape)
        return tf.cast(result, given.dtype) if given.dtype.is_floating else result

    def _unit_images(self, values: tf.Tensor, dtype: tf.DType) -> tuple[tf.Tensor, Any]:
        """N×H×W×C in [0, 1], and whether they came so to a model that takes another range."""
        if values.shape.rank == 3:
            values = values[..., None]
        elif self._form.channels_first:
            values = tf.transpose(values, [0, 2, 3, 1])
        if dtype == tf.uint8:
            return values / 255, None
        images = from_model_values(values, self._card)
        if not self._may_be_unit:
            return images, None
        is_unit = (tf.reduce_min(values) >= 0) & (tf.reduce_max(values) <= 1)
        return tf.where(is_unit, values, images), is_unit

    def _truths(self, labels: tf.Tensor) -> tf.Tensor:
        if labels.shape.rank == 2 and labels.shape[1] == self._classes:
            marks = tf.cast(labels, tf.float32)
            if self._live.classifier.is_multi_label:
                return marks > 0.5
            # Smoothed or mixed rows count for their largest class, and multi-hot ones are refused.
            is_largest = tf.one_hot(tf.argmax(marks, axis=1), self._classes, True, False)
            return is_largest | (marks == 1)
        if labels.shape.rank is not None and labels.shape[1:].num_elements() not in (1, None):
            raise InputError(
                f"`labels` has the shape {labels.shape}; expected a class for each image, or rows "
                f"of {self._classes}"
            )
        numbers = tf.cast(tf.round(tf.cast(tf.reshape(labels, [-1]), tf.float32)), tf.int32)
        return tf.one_hot(numbers, self._classes, True, False)
