"""Defines `Classifier`, the one type of model that the engine sees.

It hides the differences between models: their runtimes, their preprocessing, the batch sizes that
they take, and whether they return logits, probabilities, their best classes or a label.
"""

import contextlib
import copy
import threading
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.backward.softening import trace_softened
from prgf_tf.classifiers.batch_dependence import (
    MAX_QUANTISATION_EFFECT,
    MAX_ROUNDING_EFFECT,
    measure_batch_effect,
)
from prgf_tf.classifiers.batching import (
    OutOfMemoryBackoff,
    call_in_graph,
    call_on_host,
    padded_count_in_graph,
)
from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.forward_graph import ForwardGraph
from prgf_tf.classifiers.input_form import InputForm
from prgf_tf.classifiers.loading.losses import card_implied_by_loss
from prgf_tf.classifiers.network import (
    GradientOverrides,
    KerasNetwork,
    LiteRtNetwork,
    Network,
    OnnxNetwork,
    SurrogatePass,
    TorchNetwork,
)
from prgf_tf.classifiers.preprocessing import (
    PREPROCESSING_KEYS,
    describe_preprocessing,
    framing_of,
    states_range,
)
from prgf_tf.classifiers.replies.outputs import Reply
from prgf_tf.classifiers.replies.score_format import (
    ScoreFormat,
    floor_impossible_logits,
    may_be_class_numbers,
)
from prgf_tf.classifiers.replies.top_k import varied_images
from prgf_tf.core.errors import InputError, PrgfError, RunError, brief
from prgf_tf.core.graphs import Array, Columns
from prgf_tf.core.shapes import Shape

_PROBABILITY_TOLERANCE = 1e-6  # rounding may take a probability this far below zero
_OUTSIZED_PIXEL = 20  # so far beyond [0, 1] that an input of this size drives logits out of it


class Classifier:
    """A model together with its preprocessing: it maps images in [0, 1] to one logit a class.

    Make one with `load_model`, and give it wherever a model is expected.

    Example:
        >>> import numpy as np
        >>> from prgf_tf import load_model
        >>> model = load_model(lambda x: x.mean(axis=(1, 2)), image_size=4, outputs="logits")
        >>> model.num_classes
        3
        >>> model.logits(np.full((1, 4, 4, 3), [0.25, 0.5, 1.0])).tolist()
        [[0.25, 0.5, 1.0]]
    """

    def __init__(self, name: str, network: Network, card: Card) -> None:
        self.name = name
        self.revision = 0  # rises whenever graphs that were built on this model may be out of date
        self.loader: Any = None  # the `ModelLoader` by which a worker loads it, if there is one
        self.inner: Classifier | None = None  # the model behind the defence, if this is a defence
        self.is_backbone = network.is_headless  # if so, it gets a head whatever its classes are
        self.chosen_by: str | None = None  # the word of --surrogates that chose it, such as "auto"
        self.is_surrogate = False  # if so, any model with a gradient will do, even a regression
        self._stated_card = card  # what the user has stated, without what the model declares
        self._evaluations = 0
        self._evaluations_lock = threading.Lock()
        self._backoff = OutOfMemoryBackoff(name)
        self._set_network(network)

    def _set_network(self, network: Network) -> None:
        """Takes on the network, and forgets all that was learned about an earlier one."""
        self.card = _combine_cards(self._stated_card, network.declared.card)
        self.network = network
        self.form = InputForm.of(network, self.card)
        self.image_size = self.form.image_size
        self.channels = self.form.channels
        self.framing = framing_of(self.card)
        self.range_is_inferred = False  # whether `input_range` was read from the first layers
        # Whether each image needs a call of its own, since its scores would depend on its batch.
        self.runs_alone = isinstance(network, OnnxNetwork) and network.mixes_batch
        self._format: ScoreFormat | None = None
        self._forget_graphs()

    def _forget_graphs(self) -> None:
        self.forward = ForwardGraph(self._symbolic_reply)
        self.derived: dict[Any, Any] = {}  # a cache of other graphs that are built on this model
        self.revision += 1

    def refresh(self) -> None:
        """Catches up with a model object that has been trained or changed since it was loaded."""
        if self.inner:
            self.inner.refresh()
            self.network.fingerprint = self.inner.network.fingerprint
            return
        renewed = self.network.renewed()
        if renewed:
            self._set_network(renewed)
        elif not self.network.is_graph:
            self.revision += 1  # a function's weights cannot be seen, so they may have changed

    def with_card(self, card: Card) -> "Classifier":
        """Returns another classifier on the same network, with the keys that `card` sets."""
        changed = Classifier(self.name, self.network, card.over(self._stated_card))
        changed.is_surrogate = self.is_surrogate
        return changed

    def corrected(self, card: Card) -> "Classifier":
        """Returns a copy that takes the range and normalisation of the card, as a check found them.

        The copy does not treat them as stated by the user, so other checks may still doubt them.
        """
        copied = copy.copy(self)
        copied.card = card
        copied.range_is_inferred = False
        copied._evaluations_lock = threading.Lock()
        copied._forget_graphs()
        return copied

    # What is known about the model.

    @property
    def undefended(self) -> "Classifier":
        """The model behind the defence, or this one if there is no defence."""
        return self.inner or self

    @property
    def keras_model(self) -> Any:
        """The Keras model behind any defence, as it was loaded, or None for any other model."""
        network = self.undefended.network
        return network.model if isinstance(network, KerasNetwork) else None

    @property
    def declared_white(self) -> float | None:
        """The value of white that a Keras model's own first layers expect, if they show it."""
        return self.network.declared_white if isinstance(self.network, KerasNetwork) else None

    @property
    def has_stated_range(self) -> bool:
        """Whether the user has stated `input_range`, `mean` or `std`."""
        return states_range(self._stated_card)

    @property
    def has_stated_size(self) -> bool:
        """Whether the user has stated `image_size`."""
        return self._stated_card.image_size is not None

    @property
    def evaluations(self) -> int:
        """The number of images that the model has been given, padding and retries included."""
        return self._evaluations + self.network.repeated()

    @property
    def format(self) -> ScoreFormat:
        """What the model's scores mean. The first use may call the model to find that out."""
        if self._format is None:
            if self.image_size is None:
                raise InputError(f"{self.name}: its size is not known; set `image_size` in a card")
            self.prepare(self.shape_for((*self.image_size, 3)))
        assert self._format is not None
        return self._format

    @property
    def num_classes(self) -> int:
        """The number of classes, or for a multi-label model the number of tags."""
        return self.format.classes

    @property
    def is_multi_label(self) -> bool:
        """Whether each logit stands for a tag, which an image has where that logit is above 0."""
        return self.undefended.format.are_tags

    @property
    def takes_any_size(self) -> bool:
        return self.form.takes_any_size

    @property
    def takes_bytes(self) -> bool:
        """Whether the model's input is integers."""
        return self.form.is_bytes

    @property
    def rounds_input(self) -> bool:
        """Whether images are rounded on their way in, by an integer input or by quantisation."""
        is_quantised = isinstance(self.network, LiteRtNetwork) and self.network.rounds_input
        return self.takes_bytes or is_quantised

    @property
    def lacks_gradient(self) -> str | None:
        """The reason why the model's form alone rules a gradient out, or None if it does not."""
        reason = self.undefended.network.lacks_gradient
        if reason:
            return reason
        if self.inner:
            return f"it is behind the {self.card.defence} defence"
        if self._format and self._format.top_k:
            if self._format.listed == 1:
                return "it returns a label"
            return "it returns a list of its best classes"
        if self.takes_bytes:
            return "it takes 8-bit input"
        return None

    def assume_classes(self, count: int) -> None:
        """Sets the number of classes, but only for a model whose top-k lists do not show it."""
        if self.format.is_count_assumed:
            self._format = self.format.with_num_classes(count)

    def needs_head_for(self, target: "Classifier") -> bool:
        """Returns whether this model needs a fitted head to be a surrogate for the target."""
        return self.is_backbone or self.num_classes != target.num_classes

    def shape_for(self, offered: Shape) -> Shape:
        """Returns the model's input shape, with the sizes of `offered` where it takes any."""
        size = self.image_size or offered[:2]
        channels = self.channels or offered[2]
        return (*size, channels)

    def describe_declared(self, with_framing: bool = True) -> str | None:
        """Returns the preprocessing as a line for the user, or None if the model declares none.

        `with_framing` includes how images are resized, which plays no part for a surrogate.
        """
        if self.inner:
            return self.inner.describe_declared(with_framing)
        if not self.network.declared.has_preprocessing:
            return None
        description = f"{describe_preprocessing(self.card, with_framing)}; as it declares"
        overridden = [key for key in PREPROCESSING_KEYS if getattr(self._stated_card, key)]
        if overridden:
            description += f", but for the card's {', '.join(overridden)}"
        return description

    # Finding out what the model's scores mean.

    def prepare(self, shape: Shape) -> None:
        """Learns the format of the scores from made-up images of this shape, unless it is known.

        That may add to the card what the model reveals: its input range, or that it is multi-label.

        Raises:
            InputError: If the model fails on those images, or its replies contradict the card.
        """
        if self._format is not None:
            return
        try:
            _require_normalisation_fits(self.card, channels=shape[2])
            replies = self._probe_and_complete_card(shape)
            score_format = ScoreFormat.detect(replies, self.network, self.card)
            if not self.runs_alone:
                self.runs_alone = self._scores_depend_on_batch(shape)
            self.card = self.card.with_aligned_class_names(
                score_format.classes,
                score_format.label_offset,
                are_names_stated=bool(self._stated_card.class_names),
            )
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from error
        self._format = score_format

    def _probe_and_complete_card(self, shape: Shape) -> Reply:
        """Returns the joined replies to as many made-up images as it takes to tell their format."""
        images = _noise_and_ramp(shape)
        first_reply = self._probe(images)  # this traces a Keras model, which shows its layers
        if self._adopt_declared_range():
            first_reply = self._probe(images)
        self.card = card_implied_by_loss(
            self.card, self.network, first_reply.scores, self.is_surrogate
        )
        replies = [first_reply]

        if self.card.multi_label and not (self.card.outputs or self.network.ends_in_sigmoids):
            # Logits can lie between 0 and 1 by chance, but leave that range for an outsized input.
            # A server gets valid images instead, since it may batch ours with those of others.
            if self.network.is_remote:
                further_images = varied_images(shape)
            else:
                further_images = 2 * _OUTSIZED_PIXEL * images - _OUTSIZED_PIXEL
            with contextlib.suppress(InputError), np.errstate(all="ignore"):
                replies.append(self._probe(further_images))

        may_be_label = may_be_class_numbers(first_reply, self.network, self.card)
        if first_reply.classes is not None or may_be_label or self.card.outputs == "labels":
            # Such a reply names only a few classes, so it takes many images to see more of them.
            for pair in varied_images(shape).reshape(-1, 2, *shape):
                replies.append(self._probe(pair))
            if len({reply.scores.shape[1] for reply in replies}) > 1:
                raise InputError("its lists of classes differ in length; return the same number")
        return Reply.joined(replies)

    def _adopt_declared_range(self) -> bool:
        """Takes on the range that the first layers expect, and returns whether the card changed."""
        white = self.declared_white or 1
        if white <= 1 or states_range(self.card) or self.takes_bytes:
            return False
        self.card = replace(self.card, input_range=(0.0, white))
        self.range_is_inferred = True
        self._forget_graphs()
        return True

    def _scores_depend_on_batch(self, shape: Shape) -> bool:
        """Returns whether other images in a batch move the scores, as after dynamic quantisation.

        A large effect in a function or a server is more likely a mistake, which a check reports.
        """
        if self.network.is_graph or self.form.fixed_batch == 1 or self.inner:
            return False
        effect = measure_batch_effect(self._probe, shape)
        may_be_quantised = effect < MAX_QUANTISATION_EFFECT or self.network.is_whole_model
        return effect > MAX_ROUNDING_EFFECT and may_be_quantised

    def _probe(self, images: np.ndarray) -> Reply:
        """Returns the reply to made-up images. A failure here is one of the user's setup."""
        return self._reply(images.astype(np.float32), xla=False, error_type=InputError)

    # Evaluating images.

    def logits(self, images: Array, xla: bool = False) -> np.ndarray:
        """Returns the model's logits for a batch of images.

        Args:
            images: An array or tensor of the shape [batch, height, width, channels], in [0, 1].
            xla: Whether to compile a TensorFlow model with XLA.

        Returns:
            A float64 array of the shape [batch, classes]. For a model that returns probabilities,
            these are their logarithms, or for a multi-label model their log-odds.
        """
        return self.to_logits(self.scores(images, xla))

    def scores(self, images: Array, xla: bool = False) -> np.ndarray:
        """Returns the numbers that the model itself gives, with a row for each image.

        Raises:
            RunError: If the model fails, or its scores have another format than they first had.
        """
        if not tf.is_tensor(images):
            images = np.asarray(images, np.float32)
        self.prepare(tuple(images.shape[1:]))
        reply = self._reply(images, xla, RunError)
        expected = self.format
        try:
            scores = expected.rows(reply)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from error
        if scores.shape[1] != expected.width:
            raise RunError(
                f"{self.name} returned {scores.shape[1]} scores an image, "
                f"after {expected.width} at first"
            )
        # The score that comes with a lone label is ignored, so it may be anything.
        must_be_probabilities = expected.probabilities and expected.listed != 1
        if must_be_probabilities and (reply.scores < -_PROBABILITY_TOLERANCE).any():
            raise RunError(
                f"{self.name} seemed to return probabilities, but some are negative; "
                'set `outputs = "logits"` in a card'
            )
        return scores

    def undefended_scores(self, images: Array) -> np.ndarray:
        """Returns the scores of the model behind any defence, and counts them as this one's."""
        if self.inner:
            self._count(len(images))
        return self.undefended.scores(images)

    def to_logits(self, scores: np.ndarray) -> np.ndarray:
        """Converts the result of `scores` to logits."""
        # An infinite score becomes NaN, or the floor on probabilities could hide it.
        return self.format.to_logits(np.where(np.isfinite(scores), scores, np.nan))

    def _reply(self, images: Array, xla: bool, error_type: type[PrgfError]) -> Reply:
        """Returns the model's reply, in several calls if the batch does not fit in memory."""
        tables = self._backoff.run(lambda part: self._evaluate(part, xla, error_type), images)
        return Reply(*tables)

    def _evaluate(self, images: Array, xla: bool, error_type: type[PrgfError]) -> Columns:
        """Returns the scores, and the classes if the model lists any. Raises `error_type`."""
        try:
            scores, classes = self._call_network(images, xla)
        except (PrgfError, tf.errors.ResourceExhaustedError, MemoryError):
            raise
        except Exception as error:  # a user's model can fail in any way
            failure = (
                f"failed on images of shape {tuple(images.shape)}: "
                f"{type(error).__name__}: {brief(error)}"
            )
            if error_type is InputError:  # `prepare` puts the name in front
                raise error_type(f"it {failure}{self.form.layout_hint}") from error
            raise error_type(f"{self.name} {failure}") from error
        scores = floor_impossible_logits(np.asarray(scores, np.float64))
        if classes is None:
            return (scores,)
        return scores, np.asarray(classes)

    def _call_network(self, images: Array, xla: bool) -> Reply:
        """Calls the network as a graph, with tensors on its device, or else with NumPy arrays."""
        if self.network.is_graph:
            reply = self.forward(images, xla)
            self.count_graph_call(int(images.shape[0]))
            return reply
        if isinstance(self.network, TorchNetwork):
            takes_any_batch = not (self.form.fixed_batch or self.runs_alone)
            if self.network.call_on_device and takes_any_batch:
                count = int(images.shape[0])
                self._count(count)
                inputs = self.form.convert(tf.convert_to_tensor(images), self.card)
                return self.network.call_on_device(inputs).as_rows(count)
        batch = self._as_host_input(images)
        return call_on_host(self._counted_call, batch, self.form.fixed_batch, self.runs_alone)

    def _as_host_input(self, images: Array) -> np.ndarray:
        """Returns the images as a NumPy array in the model's own form."""
        if self.form.takes_as_is(self.card):
            batch = np.asarray(images, np.float32)
        else:
            batch = np.asarray(self.form.convert(tf.convert_to_tensor(images), self.card))
        # A server's client only reads. A user's function may write, and so gets a copy.
        return batch if self.network.is_remote else batch.copy()

    def _counted_call(self, batch: np.ndarray) -> Reply:
        self._count(len(batch))
        return self.network.call(batch)

    def count_graph_call(self, images: int) -> None:
        """Counts a call of a graph that is built on `symbolic_scores`, and the padding it adds."""
        self._count(padded_count_in_graph(images, self.form.fixed_batch))

    def _count(self, images: int) -> None:
        with self._evaluations_lock:
            self._evaluations += images

    # The model as TensorFlow operations, for gradients.

    def symbolic_logits(self, images: tf.Tensor) -> tf.Tensor:
        """Returns `logits` as float32 TensorFlow operations."""
        return self.format.symbolic_logits(self.symbolic_scores(images))

    def symbolic_scores(self, images: tf.Tensor) -> tf.Tensor:
        """Returns the model's own scores as TensorFlow operations."""
        return self._symbolic_reply(images).scores

    def _symbolic_reply(self, images: tf.Tensor) -> Reply:
        inputs = self.form.convert(images, self.card)
        return call_in_graph(self.network.call, inputs, self.form.fixed_batch)

    def surrogate_pass(
        self, images: tf.Tensor, softness: tf.Tensor | None = None, with_features: bool = False
    ) -> SurrogatePass:
        """Returns `symbolic_logits`, with a smoothed gradient or with inner features if asked.

        Args:
            images: A batch of at least two images.
            softness: How far ReLU's derivative is smoothed, as a column with a row for each image.
            with_features: Whether to return the features behind the scores too.
        """
        if softness is None and not with_features:
            return SurrogatePass(self.symbolic_logits(images), [])
        width = self.format.width
        if isinstance(self.network, TorchNetwork) and not self.form.fixed_batch:
            if softness is None:
                softness = tf.zeros([tf.shape(images)[0], 1])
            overrides = GradientOverrides(
                softness=softness,
                shortcut=tf.constant(False),
                width=width,
                layer=None,
                with_features=with_features,
                damps_branches=True,
                holds_gates=0 * softness,
            )
            outputs = self.network.traced(self.form.convert(images, self.card), overrides)
            scores = outputs.followed[:, :width]
            features = [outputs.followed[:, width:]]
        else:
            scores, features = trace_softened(self.symbolic_scores, images, softness, width)
        return SurrogatePass(self.format.symbolic_logits(scores), features if with_features else [])


def _combine_cards(stated: Card, declared: Card) -> Card:
    """Returns the keys that the user has stated, and those that the model declares for the rest.

    A declared mean and deviation are in the units of the declared range, so another range drops
    them too.
    """
    if stated.input_range not in (None, declared.input_range):
        declared = replace(declared, mean=None, std=None)
    return stated.over(declared)


def _require_normalisation_fits(card: Card, channels: int) -> None:
    for key, values in (("mean", card.mean), ("std", card.std)):
        if values and len(values) not in (1, channels):
            raise InputError(f"`{key}` needs one number for each of {channels} channels")


def _noise_and_ramp(shape: Shape) -> np.ndarray:
    """Returns two 8-bit images in [0, 1]: fixed noise, and a ramp from black to white."""
    images = np.random.default_rng(0).integers(256, size=(2, *shape)) / 255
    images[1] = np.linspace(0, 255, shape[1]).round()[:, None] / 255
    return images
