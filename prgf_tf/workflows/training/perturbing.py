"""`perturb`, for a training loop of the user's own."""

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
from prgf_tf.workflows.training.adversaries import runs_on_host
from prgf_tf.workflows.training.live_model import LiveKerasModel, LiveModel
from prgf_tf.workflows.training.options import checked_epsilon, trainable_threat

_MODELS_KEPT = 4
_PRECISIONS = {tf.float16: 2.0**-10, tf.bfloat16: 2.0**-7}
_MOST_OVERSHOOT = 0.25  # of the range; a resize or added noise leaves it by less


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
    """Attacks a batch on the present weights of a Keras model or a PyTorch module.

    It returns the images as a tensor of the model's library, and changes nothing in the model. For
    Keras it works within `tf.function` and `train_step`. `images` are as the model takes them, and
    so is the result. `labels` are class numbers, or rows that are one-hot or multi-hot.

    `threat` is any that `audit` takes. `epsilon` is in its unit, in which values run from 0 to 1,
    and may be a tensor or a variable. `steps` is the number of gradients. A `seed`, which may be a
    tensor too, makes the draws repeat.

    Other keyword arguments are the keys of a card. They say what the model does not declare, such
    as `input_range=(0, 255)`. A model from `load_model` brings its own.
    """
    chosen, steps = trainable_threat(threat), as_whole_number("steps", steps, 1)
    keys, network = parse_card(card, "perturb"), getattr(model, "network", None)
    module = getattr(network, "module", None) if isinstance(model, Classifier) else model
    if is_torch_module(module):
        return _perturb_module(model, module, images, labels, epsilon, chosen, steps, seed, keys)
    if not (tf.is_tensor(epsilon) or hasattr(epsilon, "assign") or epsilon == 0):
        epsilon = checked_epsilon(chosen, epsilon)
    images, labels = _as_batch(images), _as_tensor(labels, "labels")
    if not getattr(model, "built", True):
        model(images, training=False)  # here, so that its weights belong to the caller's strategy
    perturber = _perturber(model, keys, tuple(images.shape[1:]))
    seed = tf.random.uniform([], 0, 2**31 - 1, tf.int32) if seed is None else seed
    numbers = tf.cast(tf.convert_to_tensor(epsilon), tf.float32), tf.cast(seed, tf.int32)
    if not tf.executing_eagerly():
        return perturber.attacked(images, labels, *numbers, chosen, steps)
    with perturber.naming_mistakes():
        return perturber.run(images, labels, *numbers, chosen, steps)


def _perturb_module(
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
    """Does what `perturb` does, for a PyTorch module or a classifier of one."""
    import torch

    from prgf_tf.workflows.training.live_module import modes_restored, to_host

    given = torch.as_tensor(images).detach()
    size = float(epsilon) if torch.is_tensor(epsilon) else epsilon
    size = size and checked_epsilon(threat, size)
    seed = int(torch.randint(2**31 - 1, ()) if seed is None else seed)
    values = _as_batch(to_host(given) if given.is_floating_point() else given.cpu().numpy())
    labels = _as_tensor(to_host(torch.as_tensor(labels)), "labels")
    rounding = torch.finfo(given.dtype).eps if given.is_floating_point() else 0.0
    with modes_restored(module), tf.device("CPU"):
        module.eval()
        perturber = _perturber(model, card, tuple(values.shape[1:]))
        with perturber.naming_mistakes():
            found = perturber.attacked(values, labels, size, seed, threat, steps, rounding)
    return torch.tensor(found.numpy()).to(given.device, given.dtype if rounding else None)


def _as_batch(images: Any) -> tf.Tensor:
    images = _as_tensor(images, "images")
    if images.shape.rank not in (3, 4) or not images.shape[1:].is_fully_defined():
        raise InputError(
            f"`images` has the shape {images.shape}; expected a batch of images of one known size"
        )
    return images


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


def _live_model(model: Any, card: Card) -> LiveModel:
    loaded = model.undefended if isinstance(model, Classifier) else None
    if loaded:
        model, card = (
            loaded.keras_model or getattr(loaded.network, "module", None),
            card.over(loaded.card),
        )
    else:  # the labels of a training loop count every output
        card = replace(card, label_offset=card.label_offset or 0)
    if is_keras_model(model):
        return LiveKerasModel(model, card)
    if not is_torch_module(model):
        raise InputError(
            "`perturb` takes a Keras model or a PyTorch module, and no file, name or function"
        )
    from prgf_tf.workflows.training.live_module import LiveModule, unwrapped

    module = unwrapped(model)
    return LiveModule(
        module, Classifier(type(module).__name__, callable_network(module, card), card)
    )


class _Perturber:
    """Converts a training loop's batches for the attacks, and back."""

    def __init__(self, model: Any, card: Card, dims: tuple[int, ...]) -> None:
        is_loaded, self._live = isinstance(model, Classifier), _live_model(model, card)
        self._form = form = self._live.classifier.form
        shape = (*dims[1:], dims[0]) if form.channels_first else (*dims, 1)[:3]
        self._live.prepare(shape)  # type: ignore[arg-type]
        self._card, self._classes = self._live.classifier.card, self._live.classifier.num_classes
        # Where black is not 0, a bright batch in the model's own values could lie within [0, 1].
        black, white = black_and_white_values(self._card)
        self._may_be_unit = is_loaded or (not black.any() and white.min() > 1)
        self._traces: dict[Any, Any] = {}
        self.mistakes = (
            f"perturb: the images leave the range of the model, which is taken to be "
            f"{format_range_keys(self._card)}. Give its own as input_range=, mean= and std=",
            f"perturb: each label must be one class from 0 to {self._classes - 1}. For a model "
            "with tags, add multi_label=True",
        )

    @contextlib.contextmanager
    def naming_mistakes(self) -> Iterator[None]:
        try:
            yield
        except tf.errors.InvalidArgumentError as error:
            if mistakes := [each for each in self.mistakes if each in error.message]:
                raise InputError(mistakes[0]) from None
            raise

    def run(
        self,
        images: tf.Tensor,
        labels: tf.Tensor,
        epsilon: Any,
        seed: Any,
        threat: Threat,
        steps: int,
    ) -> tf.Tensor:
        """Calls `attacked` as a graph, which is traced once for batches of any size."""
        if runs_on_host(threat):
            return self.attacked(images, labels, epsilon, seed, threat, steps)
        specs = tuple(tf.TensorSpec([None, *t.shape[1:]], t.dtype) for t in (images, labels))
        if (key := (*specs, threat, steps)) not in self._traces:
            attack = partial(self.attacked, threat=threat, steps=steps)
            function = tf.function(lambda *given: attack(*given), autograph=False)
            self._traces[key] = function.get_concrete_function(*specs, epsilon, seed)
        return self._traces[key](images, labels, epsilon, seed)

    def attacked(
        self,
        given: tf.Tensor,
        labels: tf.Tensor,
        epsilon: Any,
        seed: Any,
        threat: Threat,
        steps: int,
        rounding: float = 0.0,
    ) -> tf.Tensor:
        """Returns the attacked batch. `rounding` is the precision of a type that it will get."""
        values = tf.cast(given, tf.float32)
        images, is_unit = self._unit_images(values, given.dtype)
        is_inside = tf.reduce_max(tf.abs(images - 0.5)) <= 0.5 + _MOST_OVERSHOOT
        truths = self._truths(labels)
        counts = tf.reduce_sum(tf.cast(truths, tf.int32), axis=1)
        are_classes = tf.reduce_all(counts == 1) | self._live.classifier.is_multi_label
        pairs = zip((is_inside, are_classes), self.mistakes, strict=True)
        with tf.control_dependencies([tf.debugging.Assert(ok, [text]) for ok, text in pairs]):
            inside = tf.clip_by_value(images, 0.0, 1.0)
        # A value that lies a little outside the range keeps its distance from the range's end.
        offsets, aims, seeds = images - inside, tf.ones_like(truths), tf.stack([seed, 0])
        found = offsets + self._live.attacked(
            inside, truths, aims, epsilon, seeds, threat=threat, steps=steps, offsets=offsets
        )
        before, after = (self._as_given(each, is_unit, given) for each in (images, found))
        if not given.dtype.is_floating:
            return after
        changes, rounding = after - before, max(rounding, _PRECISIONS.get(given.dtype, 0.0))
        if rounding > _PRECISIONS[tf.float16] / 2:  # lest rounding take a value beyond ε
            changes = tf.sign(changes) * tf.nn.relu(tf.abs(changes) - rounding * tf.abs(after) / 2)
        exact = given.dtype if given.dtype == tf.float64 else tf.float32
        return tf.cast(tf.cast(given, exact) + tf.cast(changes, exact), given.dtype)

    def _as_given(self, images: tf.Tensor, is_unit: Any, given: tf.Tensor) -> tf.Tensor:
        """Returns N×H×W×C images in [0, 1] with the shape and the values of the given batch."""
        own = replace(self._form, dtype="float32")
        values = own.convert(images, self._card)
        if is_unit is not None:
            values = tf.where(is_unit, own.convert(images, Card()), values)
        return tf.ensure_shape(tf.reshape(values, tf.shape(given)), given.shape)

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
