"""The one type that the engine sees: images in [0, 1] in, one logit a class out."""

import contextlib
import copy
import threading
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.backward.softening import trace_softened
from prgf_tf.classifiers.batch_dependence import LAST_BITS, SUBTLE, batch_effect
from prgf_tf.classifiers.batching import call_in_graph, call_on_host, size_in_graph
from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.compiling import ForwardGraph
from prgf_tf.classifiers.input_form import InputForm
from prgf_tf.classifiers.memory import OutOfMemoryBackoff
from prgf_tf.classifiers.network import (
    GradientOverrides,
    GraphNetwork,
    KerasNetwork,
    LiteRtNetwork,
    Network,
    OnnxNetwork,
    SurrogatePass,
    TorchNetwork,
)
from prgf_tf.classifiers.other_tasks import TrainedFor, regression_refusal
from prgf_tf.classifiers.preprocessing import PREPROCESSING_KEYS, describe, framing_of, states_range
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


class Classifier:
    """A model together with its preprocessing. Make one with `load_model`."""

    def __init__(self, name: str, network: Network, card: Card) -> None:
        self.name = name
        self.revision = 0  # rises whenever graphs that were built on this model may be out of date
        self.recipe: Any = None  # how a worker loads the same model, where one can
        self.inner: Classifier | None = None  # the model behind a defence
        self.is_backbone = network.is_headless  # a head is fitted, whatever its number of classes
        self.chosen_by: str | None = None  # the word of --surrogates that stands for it
        self.is_surrogate = False  # then any model serves that has a gradient, a regression too
        self._given_card, self._evaluations = card, 0
        self._lock, self._memory = threading.Lock(), OutOfMemoryBackoff(name)
        self._set_up(network)

    def _set_up(self, network: Network) -> None:
        self.network, self.card = network, _overriding(self._given_card, network.declared.card)
        self.form = InputForm.of(network, self.card)
        self.image_size, self.channels = self.form.image_size, self.form.channels
        self.framing = framing_of(self.card)
        self.range_is_inferred = False
        self.runs_alone = isinstance(network, OnnxNetwork) and network.mixes_batch
        self._format: ScoreFormat | None = None
        self._forget_graphs()

    def _forget_graphs(self) -> None:
        self.forward = ForwardGraph(self._symbolic_reply)
        self.derived: dict[Any, Any] = {}  # other graphs that are built on this model
        self.revision += 1

    def refresh(self) -> None:
        """Catches up with a model object that has been trained or changed since it was loaded."""
        if self.inner:
            self.inner.refresh()
            self.network.fingerprint = self.inner.network.fingerprint
        elif renewed := self.network.renewed():
            self._set_up(renewed)
        elif not self.network.is_graph:
            self.revision += 1  # a function's weights cannot be seen

    def with_card(self, card: Card) -> "Classifier":
        """Another classifier on the same network, with these keys changed."""
        changed = Classifier(self.name, self.network, card.over(self._given_card))
        changed.is_surrogate = self.is_surrogate
        return changed

    def corrected(self, card: Card) -> "Classifier":
        """Returns a copy that takes the range and normalisation of the card, as a check found them.

        The copy does not treat them as stated by the user, so other checks may still doubt them.
        """
        copied = copy.copy(self)
        copied.card, copied.range_is_inferred, copied._lock = card, False, threading.Lock()
        copied._forget_graphs()
        return copied

    @property
    def undefended(self) -> "Classifier":
        """The model behind a defence, or else this one."""
        return self.inner or self

    @property
    def keras_model(self) -> Any:
        """The Keras model behind any defence, as it was loaded, or else None."""
        network = self.undefended.network
        return network.model if isinstance(network, KerasNetwork) else None

    @property
    def declared_top(self) -> float | None:
        """The value of white that a Keras model's own first layers expect."""
        return self.network.declared_top if isinstance(self.network, KerasNetwork) else None

    @property
    def has_stated_range(self) -> bool:
        return states_range(self._given_card)

    @property
    def has_stated_size(self) -> bool:
        return self._given_card.image_size is not None

    @property
    def evaluations(self) -> int:
        """Every image that the model has been given, padding and retries included."""
        return self._evaluations + self.network.repeated()

    @property
    def format(self) -> ScoreFormat:
        if self._format is None:
            if self.image_size is None:
                raise InputError(f"{self.name}: its size is not known; set `image_size` in a card")
            self.prepare(self.shape_for((*self.image_size, 3)))
        assert self._format is not None
        return self._format

    @property
    def num_classes(self) -> int:
        """Or the number of tags."""
        return self.format.classes

    def assume_classes(self, count: int) -> None:
        """For a model whose top-k lists do not show how many it has."""
        if self.format.is_count_assumed:
            self._format = self.format.with_num_classes(count)

    def needs_head_for(self, target: "Classifier") -> bool:
        return self.is_backbone or self.num_classes != target.num_classes

    @property
    def is_multi_label(self) -> bool:
        """Each logit is then of a tag of its own, which the image has where it is above 0."""
        return self.undefended.format.are_tags

    @property
    def takes_any_size(self) -> bool:
        return self.form.takes_any_size

    @property
    def takes_bytes(self) -> bool:
        return self.form.is_bytes

    @property
    def rounds_input(self) -> bool:
        is_quantised = isinstance(self.network, LiteRtNetwork) and self.network.rounds_input
        return self.takes_bytes or is_quantised

    @property
    def lacks_gradient(self) -> str | None:
        """The reason, where the model's form alone rules a gradient out."""
        if reason := self.undefended.network.lacks_gradient:
            return reason
        if self.inner:
            return f"it is behind the {self.card.defence} defence"
        if self._format and self._format.top_k:
            is_label = self._format.listed == 1
            return "it returns " + ("a label" if is_label else "a list of its best classes")
        return "it takes 8-bit input" if self.takes_bytes else None

    def describe_declared(self, with_framing: bool = True) -> str | None:
        """Its preprocessing, where the model declares any. A surrogate's framing plays no part."""
        if self.inner:
            return self.inner.describe_declared(with_framing)
        if not self.network.declared.has_preprocessing:
            return None
        changed = ", ".join(key for key in PREPROCESSING_KEYS if getattr(self._given_card, key))
        exception = f", but for the card's {changed}" if changed else ""
        return f"{describe(self.card, with_framing)}; as it declares{exception}"

    def shape_for(self, offered: Shape) -> Shape:
        """The model's input shape, completed from `offered` where the model takes any."""
        return (*(self.image_size or offered[:2]), self.channels or offered[2])

    def prepare(self, shape: Shape) -> None:
        """Learns the form of the scores from made-up images, once."""
        if self._format is not None:
            return
        try:
            for key in ("mean", "std"):
                if len(getattr(self.card, key) or [0]) not in (1, shape[2]):
                    raise InputError(f"`{key}` needs one number for each of {shape[2]} channels")
            reply = self._first_reply(shape)  # which may change the card
            found = ScoreFormat.detect(reply, self.network, self.card)
            self.runs_alone = self.runs_alone or self._mixes_batch(shape)
            is_stated = bool(self._given_card.class_names)
            self.card = self.card.fitted(found.classes, found.label_offset, is_stated)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from error
        self._format = found

    def _first_reply(self, shape: Shape) -> Reply:
        images = np.random.default_rng(0).integers(256, size=(2, *shape)) / 255
        images[1] = np.linspace(0, 255, shape[1]).round()[:, None] / 255
        replies = [self._reply(images.astype(np.float32), False, InputError)]
        top = self.declared_top or 1
        if top > 1 and not (states_range(self.card) or self.takes_bytes):
            self.card, self.range_is_inferred = replace(self.card, input_range=(0.0, top)), True
            self._forget_graphs()
            replies = [self._reply(images.astype(np.float32), False, InputError)]
        self._follow_loss(replies[0].scores)
        if self.card.multi_label and not (self.card.outputs or self.network.ends_in_sigmoids):
            # Logits can lie between 0 and 1 by chance, but leave that range for an outsized input.
            # A server gets valid images instead, since it may batch ours with those of others.
            others = varied_images(shape) if self.network.is_remote else 40 * images - 20
            with contextlib.suppress(InputError), np.errstate(all="ignore"):
                replies.append(self._reply(others.astype(np.float32), False, InputError))
        may_be_label = may_be_class_numbers(replies[0], self.network, self.card)
        if replies[0].classes is not None or may_be_label or self.card.outputs == "labels":
            pairs = varied_images(shape).reshape(-1, 2, *shape)
            replies += [self._reply(pair, False, InputError) for pair in pairs]
            if len({reply.scores.shape[1] for reply in replies}) > 1:
                raise InputError("its lists of classes differ in length; return the same number")
        return Reply.joined(replies)

    def _follow_loss(self, scores: np.ndarray) -> None:
        """Refuses a regression, and reads a multi-label model as one, unless the card says else.

        A model that ends in a softmax picks one class, whichever loss it was trained with.
        """
        card = self.card
        loss = self.network.loss if isinstance(self.network, GraphNetwork) else None
        if loss is None or self._ends_in_softmax(scores):
            return
        has_activation = self.network.ends_in_sigmoids or self.network.gives_logits
        look_like_probabilities = scores.min() >= 0 and scores.max() <= 1
        if loss.takes_logits and look_like_probabilities and not (has_activation or card.outputs):
            self.card = card = replace(card, outputs="logits")
        if card.multi_label is not None:
            return
        if loss.trained_for is TrainedFor.REGRESSION:
            if not (card.outputs or self.is_surrogate):
                raise regression_refusal(loss)
        # To call sigmoids "logits" is how a card says that the highest of them decides.
        elif scores.shape[1] > 1 and not (
            self.network.ends_in_sigmoids and card.outputs == "logits"
        ):
            self.card = replace(card, multi_label=True)

    def _ends_in_softmax(self, scores: np.ndarray) -> bool:
        if scores.shape[1] == 1 or self.network.ends_in_sigmoids:
            return False
        adds_up_to_one = scores.min() >= 0 and np.allclose(scores.sum(axis=1), 1, atol=1e-3)
        return self.network.gives_logits or bool(adds_up_to_one)  # a softmax that is skipped or not

    def _mixes_batch(self, shape: Shape) -> bool:
        if self.network.is_graph or self.form.fixed_batch == 1 or self.inner:
            return False
        effect = batch_effect(lambda pair: self._reply(pair, False, InputError), shape)
        return effect > LAST_BITS and (effect < SUBTLE or self.network.is_whole_model)

    def logits(self, images: Array, xla: bool = False) -> np.ndarray:
        """float64 logits for a batch of height by width by channels images in [0, 1]."""
        return self.to_logits(self.scores(images, xla))

    def undefended_scores(self, images: Array) -> np.ndarray:
        """The scores of the model behind any defence. They count as evaluations of this one."""
        if self.inner:
            self._count(len(images))
        return self.undefended.scores(images)

    def scores(self, images: Array, xla: bool = False) -> np.ndarray:
        """The numbers that the model returns, a row an image."""
        if not tf.is_tensor(images):
            images = np.asarray(images, np.float32)
        self.prepare(tuple(images.shape[1:]))
        reply, expected = self._reply(images, xla, RunError), self.format
        try:
            scores = expected.rows(reply)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from error
        if scores.shape[1] != expected.width:
            raise RunError(
                f"{self.name} returned {scores.shape[1]} scores an image, "
                f"after {expected.width} at first"
            )
        if expected.probabilities and expected.listed != 1 and (reply.scores < -1e-6).any():
            raise RunError(
                f"{self.name} seemed to return probabilities, but some are negative; "
                'set `outputs = "logits"` in a card'
            )
        return scores

    def to_logits(self, scores: np.ndarray) -> np.ndarray:
        # Infinite scores must not hide behind the floor on probabilities.
        return self.format.to_logits(np.where(np.isfinite(scores), scores, np.nan))

    def symbolic_logits(self, images: tf.Tensor) -> tf.Tensor:
        """`logits` as float32 TensorFlow operations, for gradients."""
        return self.format.symbolic_logits(self.symbolic_scores(images))

    def symbolic_scores(self, images: tf.Tensor) -> tf.Tensor:
        """The model's own scores, as TensorFlow operations."""
        return self._symbolic_reply(images).scores

    def inside(
        self, images: tf.Tensor, softness: tf.Tensor | None = None, with_features: bool = False
    ) -> SurrogatePass:
        """`symbolic_logits` for at least two images. `softness` has a row for each."""
        if softness is None and not with_features:
            return SurrogatePass(self.symbolic_logits(images), [])
        width = self.format.width
        if isinstance(self.network, TorchNetwork) and not self.form.fixed_batch:
            column = tf.zeros([tf.shape(images)[0], 1]) if softness is None else softness
            wanted = GradientOverrides(
                column, tf.constant(False), width, None, with_features, True, 0 * column
            )
            followed = self.network.traced(self.form.convert(images, self.card), wanted).followed
            scores, features = followed[:, :width], [followed[:, width:]]
        else:
            scores, features = trace_softened(self.symbolic_scores, images, softness, width)
        return SurrogatePass(self.format.symbolic_logits(scores), features if with_features else [])

    def _symbolic_reply(self, images: tf.Tensor) -> Reply:
        inputs = self.form.convert(images, self.card)
        return call_in_graph(self.network.call, inputs, self.form.fixed_batch)

    def _reply(self, images: Array, xla: bool, error_type: type[PrgfError]) -> Reply:
        return Reply(*self._memory.run(lambda part: self._evaluate(part, xla, error_type), images))

    def _evaluate(self, images: Array, xla: bool, error_type: type[PrgfError]) -> Columns:
        on_device = self.network.call_on_device if isinstance(self.network, TorchNetwork) else None
        try:
            if self.network.is_graph:
                scores, classes = self.forward(images, xla)
                self.count_graph_call(int(images.shape[0]))
            elif on_device and not (self.form.fixed_batch or self.runs_alone):
                self._count(count := int(images.shape[0]))
                inputs = self.form.convert(tf.convert_to_tensor(images), self.card)
                scores, classes = on_device(inputs).as_rows(count)
            else:
                batch = self._on_host(images)
                scores, classes = call_on_host(
                    self._counted_call, batch, self.form.fixed_batch, self.runs_alone
                )
        except (PrgfError, tf.errors.ResourceExhaustedError, MemoryError):
            raise
        except Exception as error:
            who, doubt = ("it", self.form.doubt) if error_type is InputError else (self.name, "")
            raise error_type(
                f"{who} failed on images of shape {tuple(images.shape)}: "
                f"{type(error).__name__}: {brief(error)}{doubt}"
            ) from error
        scores = floor_impossible_logits(np.asarray(scores, np.float64))
        return scores, *([] if classes is None else [np.asarray(classes)])

    def _on_host(self, images: Array) -> np.ndarray:
        if self.form.takes_as_is(self.card):
            batch = np.asarray(images, np.float32)
        else:
            batch = np.asarray(self.form.convert(tf.convert_to_tensor(images), self.card))
        # A server's client only reads; a user's function may write, and so gets a copy.
        return batch if self.network.is_remote else batch.copy()

    def count_graph_call(self, images: int) -> None:
        """For a graph that is built on `symbolic_scores`, which pads its batch."""
        self._count(size_in_graph(images, self.form.fixed_batch))

    def _counted_call(self, batch: np.ndarray) -> Reply:
        self._count(len(batch))
        return self.network.call(batch)

    def _count(self, images: int) -> None:
        with self._lock:
            self._evaluations += images


def _overriding(card: Card, declared: Card) -> Card:
    """A declared mean and deviation are in the units of the declared range, and go with it."""
    if card.input_range not in (None, declared.input_range):
        declared = replace(declared, mean=None, std=None)
    return card.over(declared)
