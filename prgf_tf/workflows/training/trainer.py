"""Adversarial training (Madry et al. 2018): what one step does, for either library.

Keras's `fit` drives the steps and calls the callbacks. `keras_trainer.py` and `torch_trainer.py`
each add how the weights are updated, read and saved.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.core.graphs import MASK, MATRIX, SCALAR
from prgf_tf.core.threat import Threat
from prgf_tf.workflows.training import losses
from prgf_tf.workflows.training.adversaries import runs_on_host
from prgf_tf.workflows.training.live_model import LiveModel

_LONGEST_GRADIENT = 1.0  # a longer one is scaled down to this
_SMALLEST_VARIANCE = 1e-12
Weights = list[np.ndarray]


class OtherOutput(NamedTuple):
    """An output beside the scores, which the training holds to the given model's."""

    place: int  # among all outputs
    variance: float  # between images


class Targets(NamedTuple):
    """What the answers to a batch should be, with a row for each image in each array."""

    truths: np.ndarray
    weights: np.ndarray  # of the cross-entropy, with one column or else one for each tag
    given_logits: np.ndarray  # of the given model, for the clean images
    distillation: np.float32  # the weight of agreeing with those

    @classmethod
    def plain(cls, truths: np.ndarray) -> "Targets":
        ones = np.ones((len(truths), 1), np.float32)
        return cls(truths, ones, np.zeros(truths.shape, np.float32), np.float32(0))


TARGETS_SPEC = Targets(MASK, MATRIX, MATRIX, SCALAR)


class Trainer(ABC):
    """Trains a copy of the given model. `live` is that copy, and `given` stays as it is.

    `driver` is the compiled Keras model whose `fit` runs the steps, and which callbacks see.
    """

    driver: keras.Model

    def __init__(self, live: LiveModel, given: LiveModel, images: np.ndarray) -> None:
        """`images` are a batch of clean training images."""
        self.live, self.given, self.shape = live, given, images.shape[1:]
        live.prepare(self.shape)
        self.is_multi_label = live.classifier.is_multi_label
        self.other_outputs = list(self._find_other_outputs(images))
        # The gradient of other outputs is steep, and would scale that of the classes to nothing.
        self._longest_gradient = None if self.other_outputs else _LONGEST_GRADIENT
        self._images_spec = tf.TensorSpec([None, *self.shape])
        self._attacks: dict[tuple[str, int], Callable[..., tf.Tensor]] = {}

    def _find_other_outputs(self, images: np.ndarray) -> Iterator[OtherOutput]:
        """Yields the outputs that are neither the scores nor those in another form."""
        logits, every = self.live.outputs(images)
        if len(every) < 2:
            return
        self.given.prepare(self.shape)
        for place, output in enumerate(np.asarray(each, np.float32) for each in every):
            if output.shape[:1] == (len(images),) and not _restates(output, logits.numpy()):
                variance = max(float(output.var(axis=0).mean()), _SMALLEST_VARIANCE)
                yield OtherOutput(place, variance)

    def logits(self, images: np.ndarray) -> np.ndarray:
        return self.live.outputs(images).logits.numpy()

    def class_margins(self, images: np.ndarray, truths: np.ndarray) -> np.ndarray:
        """Returns by how much each wrong class or tag is ahead, with a row for each image."""
        return losses.class_margins(self.logits(images), truths, self.is_multi_label).numpy()

    def drifts(self, images: np.ndarray) -> list[float]:
        """Returns the mean squared change of each other output, as a share of its variance."""
        if not self.other_outputs:
            return []
        now, before = (model.outputs(images).every for model in (self.live, self.given))
        return [
            float(np.square(np.float32(now[place]) - np.float32(before[place])).mean() / variance)
            for place, variance in self.other_outputs
        ]

    def attacked(
        self,
        images: np.ndarray,
        truths: np.ndarray,
        threat: Threat,
        epsilon: float,
        steps: int,
        seed: np.ndarray,
        aims: np.ndarray | None = None,
    ) -> np.ndarray:
        """Returns the images attacked toward the classes that `aims` marks, or else toward any."""
        if (key := (threat.name, steps)) not in self._attacks:
            attack = partial(self.live.attacked, threat=threat, steps=steps)
            specs = self._images_spec, MASK, MASK, SCALAR, tf.TensorSpec([2], tf.int32)
            self._attacks[key] = attack if runs_on_host(threat) else self._compiled(attack, specs)
        aims = np.ones(truths.shape, bool) if aims is None else aims
        given = images, truths, aims, np.float32(epsilon), seed.astype(np.int32)
        return self._attacks[key](*map(tf.constant, given)).numpy()

    def _loss(
        self,
        logits: tf.Tensor,
        every: Sequence[tf.Tensor],
        given: Sequence[tf.Tensor],
        targets: Targets,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns the loss, and the share of the attacked images that are right.

        Where there are other outputs, the batch has the clean images after the attacked ones, and
        `every` and `given` hold those outputs alone.
        """
        truths, weights, given_logits, distillation = targets
        logits = logits[: (count := tf.shape(truths)[0])]
        loss = tf.reduce_mean(losses.cross_entropies(logits, truths, weights, self.is_multi_label))
        loss += distillation * losses.disagreement(logits, given_logits, self.is_multi_label)
        if self.other_outputs:
            variances = [each.variance for each in self.other_outputs]
            loss += losses.drift([each[count:] for each in every], given, variances)
        are_right = losses.are_right(logits, truths, self.is_multi_label)
        return loss, tf.reduce_mean(tf.cast(are_right, tf.float32))

    def _others_of(self, every: Sequence[Any]) -> list[Any]:
        return [every[each.place] for each in self.other_outputs]

    def fit(
        self, step: Callable[[], dict[str, float]], callbacks: Sequence[Any], **arguments: Any
    ) -> None:
        """Calls `step` for each batch of Keras's `fit`, which takes the other `arguments`."""
        self.driver.train_function = lambda iterator: step()
        self.driver.make_train_function = lambda force=False: None
        placeholders = tf.data.Dataset.from_tensors(0).repeat()
        # A subclass's own `fit` may preprocess its data, and there are none.
        keras.Model.fit(self.driver, placeholders, callbacks=callbacks, shuffle=False, **arguments)

    @property
    def learning_rate(self) -> float:
        return float(self.driver.optimizer.learning_rate)

    @learning_rate.setter
    def learning_rate(self, rate: float) -> None:
        self.driver.optimizer.learning_rate = rate

    @abstractmethod
    def _compiled(
        self, function: Callable[..., Any], specs: Sequence[tf.TensorSpec]
    ) -> Callable[..., Any]:
        """Returns a function that calls the model, as a graph if the model can run in one."""

    @abstractmethod
    def update(
        self, attacked: np.ndarray, clean: np.ndarray, targets: Targets
    ) -> tuple[float, float]:
        """Takes one step of the optimizer. Returns the loss and the share of right answers."""

    @abstractmethod
    def weights(self) -> Weights:
        """Returns a copy of the model's weights and statistics."""

    @abstractmethod
    def set_weights(self, weights: Weights) -> None: ...

    @abstractmethod
    def state(self) -> Weights:
        """Returns the weights and all of the optimizer's state."""

    @abstractmethod
    def restore(self, state: Weights) -> None: ...


class Trainable(ABC):
    """The given model, with what depends on its library: its trainer, its copies and its files."""

    file_names: tuple[str, ...]  # all that `files` may give; the first holds the weights
    memory_errors: tuple[type[BaseException], ...] = (MemoryError,)

    @abstractmethod
    def digest(self) -> str:
        """Returns a hash of the given weights."""

    @abstractmethod
    def trainer(self, images: np.ndarray, keep_frozen: bool, seed: int) -> Trainer: ...

    @abstractmethod
    def copy_with(self, weights: Weights) -> Any:
        """Returns a copy of the given model with a trainer's weights."""

    @abstractmethod
    def copy_from(self, weights_file: Any) -> Any:
        """Returns a copy of the given model with the weights in the first of its files."""

    @abstractmethod
    def files(self, model: Any) -> tuple[dict[str, bytes], Card | None]:
        """Returns a trained copy's files by name, and the card that loads them if one can."""


def _restates(output: np.ndarray, logits: np.ndarray) -> bool:
    """Returns whether an output is the scores, as logits or as probabilities."""
    rows = output.reshape(len(output), -1)
    if rows.shape[1] == 1:  # one sigmoid, which rises with the second class
        order = np.argsort(logits[:, -1] - logits[:, 0], kind="stable")
        return logits.shape[1] == 2 and bool((np.diff(rows[order, 0]) >= 0).all())
    if rows.shape[1] not in (logits.shape[1], logits.shape[1] + 1):  # one may be the background
        return False
    by_logit = np.take_along_axis(rows[:, -logits.shape[1] :], logits.argsort(axis=1), axis=1)
    return bool((np.diff(by_logit, axis=1) >= 0).all())
