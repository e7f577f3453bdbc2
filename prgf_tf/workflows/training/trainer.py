"""Defines the parts of adversarial training (Madry et al. 2018) that Keras and PyTorch share.

A `Trainer` attacks batches and computes the loss, and Keras's `fit` drives its steps and calls the
callbacks in either framework. `keras_trainer.py` and `torch_trainer.py` add how the weights are
updated, copied and saved.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.core.graphs import MASK, MATRIX, SCALAR
from prgf_tf.core.threat import Threat
from prgf_tf.workflows.training import losses
from prgf_tf.workflows.training.adversaries import is_numpy_transformation
from prgf_tf.workflows.training.live_model import LiveModel

WeightArrays = list[np.ndarray]

_MAX_GRADIENT_NORM = 1.0  # a longer gradient of the weights is scaled down to this
_MIN_VARIANCE = 1e-12  # a drift is divided by the variance, which is zero for a constant output
_SEED_SPEC = tf.TensorSpec([2], tf.int32)


class AuxiliaryOutput(NamedTuple):
    """Describes an output beside the scores, such as a second head or an embedding.

    The training holds it close to what the given model returns for clean images.
    """

    position: int  # among all the model's floating-point outputs
    variance: float  # between images, averaged over the output's values


class TrainingTargets(NamedTuple):
    """Holds what the loss of one batch needs, besides the model's outputs."""

    label_mask: np.ndarray  # N×classes booleans, which mark each image's class or tags
    loss_weights: np.ndarray  # of the cross-entropy, N×1 or N×tags
    given_logits: np.ndarray  # the given model's for the clean images, N×classes
    distillation_weight: np.float32  # of the loss for disagreeing with `given_logits`

    @classmethod
    def from_labels(cls, label_mask: np.ndarray) -> "TrainingTargets":
        """Returns the targets for an unweighted cross-entropy without distillation."""
        return cls(
            label_mask,
            loss_weights=np.ones((len(label_mask), 1), np.float32),
            given_logits=np.zeros(label_mask.shape, np.float32),
            distillation_weight=np.float32(0),
        )


TARGETS_SPEC = TrainingTargets(MASK, MATRIX, MATRIX, SCALAR)  # for the signature of a graph


class Trainer(ABC):
    """Trains a copy of the given model. Its methods take N×H×W×C images in [0, 1], as arrays.

    Attributes:
        live: The copy that is trained.
        given: The user's model, which never changes.
        fit_model: The compiled Keras model whose `fit` runs the steps, and which callbacks see.
        auxiliary_outputs: The model's outputs beside its scores.
    """

    fit_model: keras.Model

    def __init__(self, live: LiveModel, given: LiveModel, sample_images: np.ndarray) -> None:
        """Inspects the model's outputs on `sample_images`, a batch of clean training images."""
        self.live = live
        self.given = given
        self.image_shape = sample_images.shape[1:]
        live.prepare(self.image_shape)
        self.is_multi_label = live.classifier.is_multi_label
        self.auxiliary_outputs = self._find_auxiliary_outputs(sample_images)
        # The gradient of auxiliary outputs is steep, so clipping would scale that of the classes
        # down to nothing.
        self._max_gradient_norm = None if self.auxiliary_outputs else _MAX_GRADIENT_NORM
        self._images_spec = tf.TensorSpec([None, *self.image_shape])
        self._attack_functions: dict[tuple[str, int], Callable[..., tf.Tensor]] = {}

    def _find_auxiliary_outputs(self, images: np.ndarray) -> list[AuxiliaryOutput]:
        """Returns the outputs that have a row for each image, and are not the scores."""
        logits, outputs = self.live.outputs(images)
        if len(outputs) < 2:
            return []
        self.given.prepare(self.image_shape)
        auxiliary = []
        for position, tensor in enumerate(outputs):
            output = np.asarray(tensor, np.float32)
            is_per_image = output.shape[:1] == (len(images),)
            if is_per_image and not _is_form_of_scores(output, logits.numpy()):
                variance = max(float(output.var(axis=0).mean()), _MIN_VARIANCE)
                auxiliary.append(AuxiliaryOutput(position, variance))
        return auxiliary

    def logits(self, images: np.ndarray) -> np.ndarray:
        return self.live.outputs(images).logits.numpy()

    def class_margins(self, images: np.ndarray, label_mask: np.ndarray) -> np.ndarray:
        """Returns the N×classes margins. An image is correct if all of its are negative."""
        return losses.class_margins(self.logits(images), label_mask, self.is_multi_label).numpy()

    def drifts(self, images: np.ndarray) -> list[float]:
        """Returns how far each auxiliary output has moved, as `losses.drift` measures it."""
        if not self.auxiliary_outputs:
            return []
        outputs = self.live.outputs(images).all_outputs
        given_outputs = self.given.outputs(images).all_outputs
        return [
            float(losses.drift(outputs[position], given_outputs[position], variance, np.mean))
            for position, variance in self.auxiliary_outputs
        ]

    def attack(
        self,
        images: np.ndarray,
        label_mask: np.ndarray,
        threat: Threat,
        epsilon: float,
        steps: int,
        seed: np.ndarray,
        candidate_mask: np.ndarray | None = None,
    ) -> np.ndarray:
        """Returns the images after an attack on the current weights.

        `seed` has two integers. `candidate_mask` has N×classes booleans that mark the classes to
        aim at, and by default the attack aims at all the wrong ones.
        """
        attack = self._attack_function(threat, steps)
        if candidate_mask is None:
            candidate_mask = np.ones(label_mask.shape, bool)
        arguments = images, label_mask, candidate_mask, np.float32(epsilon), seed.astype(np.int32)
        return attack(*map(tf.constant, arguments)).numpy()

    def _attack_function(self, threat: Threat, steps: int) -> Callable[..., tf.Tensor]:
        """Returns the attack with so many steps. It is made once, and compiled where it can be."""
        key = (threat.name, steps)
        if key not in self._attack_functions:
            attack: Callable[..., tf.Tensor] = partial(self.live.attack, threat=threat, steps=steps)
            if not is_numpy_transformation(threat):
                attack = self._compile(attack, (self._images_spec, MASK, MASK, SCALAR, _SEED_SPEC))
            self._attack_functions[key] = attack
        return self._attack_functions[key]

    def _loss_and_accuracy(
        self,
        logits: tf.Tensor,
        auxiliary: Sequence[tf.Tensor],
        given_auxiliary: Sequence[tf.Tensor],
        targets: TrainingTargets,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns the training loss, and the accuracy on the N attacked images.

        If the model has auxiliary outputs, its batch has the N clean images after the attacked
        ones. `logits` and `auxiliary` then have 2N rows, while `given_auxiliary` has the given
        model's N rows for the clean images.
        """
        label_mask, loss_weights, given_logits, distillation_weight = targets
        count = tf.shape(label_mask)[0]
        logits = logits[:count]
        by_image = losses.cross_entropies(logits, label_mask, loss_weights, self.is_multi_label)
        loss = tf.reduce_mean(by_image)
        distillation = losses.distillation_loss(logits, given_logits, self.is_multi_label)
        loss += distillation_weight * distillation
        if self.auxiliary_outputs:
            on_clean_images = [output[count:] for output in auxiliary]
            variances = [output.variance for output in self.auxiliary_outputs]
            loss += losses.drift_loss(on_clean_images, given_auxiliary, variances)
        are_correct = losses.are_correct(logits, label_mask, self.is_multi_label)
        return loss, tf.reduce_mean(tf.cast(are_correct, tf.float32))

    def _select_auxiliary(self, all_outputs: Sequence[Any]) -> list[Any]:
        return [all_outputs[output.position] for output in self.auxiliary_outputs]

    def fit(
        self, step: Callable[[], dict[str, float]], callbacks: Sequence[Any], **fit_arguments: Any
    ) -> None:
        """Runs Keras's `fit`, with `step` in place of its own training step.

        `step` fetches its batch itself and returns the logs, so `fit` gets only placeholders.
        """
        self.fit_model.train_function = lambda iterator: step()
        self.fit_model.make_train_function = lambda force=False: None
        placeholders = tf.data.Dataset.from_tensors(0).repeat()
        # The base class is called because a subclass's `fit` might preprocess the placeholders.
        keras.Model.fit(
            self.fit_model, placeholders, callbacks=callbacks, shuffle=False, **fit_arguments
        )

    @property
    def learning_rate(self) -> float:
        """Returns the rate of `fit_model`'s optimizer, where a user's callback may change it."""
        return float(self.fit_model.optimizer.learning_rate)

    @learning_rate.setter
    def learning_rate(self, rate: float) -> None:
        self.fit_model.optimizer.learning_rate = rate

    @abstractmethod
    def _compile(
        self, function: Callable[..., Any], specs: Sequence[tf.TensorSpec]
    ) -> Callable[..., Any]:
        """Turns a function that calls the model into a graph, if the model can run in one."""

    @abstractmethod
    def update(
        self, attacked: np.ndarray, clean: np.ndarray, targets: TrainingTargets
    ) -> tuple[float, float]:
        """Takes one optimizer step. Returns the loss, and the accuracy on the attacked images."""

    @abstractmethod
    def get_weights(self) -> WeightArrays:
        """Returns a copy of the model's weights and statistics."""

    @abstractmethod
    def set_weights(self, weights: WeightArrays) -> None:
        """Loads arrays of the form that `get_weights` returns."""

    @abstractmethod
    def get_state(self) -> WeightArrays:
        """Returns a copy of the weights and of all the optimizer's state."""

    @abstractmethod
    def set_state(self, state: WeightArrays) -> None:
        """Loads arrays of the form that `get_state` returns."""


class TrainableModel(ABC):
    """Wraps the given model, and makes its trainer, its copies and its files in its own framework.

    Attributes:
        file_names: All the files that `serialise` may return. The first holds the weights.
        memory_errors: The exceptions, besides TensorFlow's, that mean that memory has run out.
    """

    file_names: tuple[str, ...]
    memory_errors: tuple[type[BaseException], ...] = (MemoryError,)

    @abstractmethod
    def digest(self) -> str:
        """Returns a hash of the given weights."""

    @abstractmethod
    def make_trainer(self, sample_images: np.ndarray, keep_frozen: bool, seed: int) -> Trainer:
        """Returns a trainer for a new copy. `sample_images` is a batch of clean training images."""

    @abstractmethod
    def copy_with_weights(self, weights: WeightArrays) -> Any:
        """Returns a copy of the given model with weights from `Trainer.get_weights`."""

    @abstractmethod
    def copy_with_saved_weights(self, weights_file: Path) -> Any:
        """Returns a copy of the given model with the weights from the first of `file_names`."""

    @abstractmethod
    def serialise(self, model: Any) -> tuple[dict[str, bytes], Card | None]:
        """Returns a trained copy's files by name, and the card that loads them, if any card can."""


def _is_form_of_scores(output: np.ndarray, logits: np.ndarray) -> bool:
    """Returns whether an output is just the scores again, such as logits or probabilities.

    It is taken to be if it is in the same order as the N×classes logits.
    """
    rows = output.reshape(len(output), -1)
    width = rows.shape[1]
    num_classes = logits.shape[1]
    if width == 1:
        # A single sigmoid stands for two classes, and rises with the margin of the second.
        image_order = np.argsort(logits[:, -1] - logits[:, 0], kind="stable")
        return num_classes == 2 and bool((np.diff(rows[image_order, 0]) >= 0).all())
    if width not in (num_classes, num_classes + 1):  # the first column may be a background class
        return False
    sorted_by_logit = np.take_along_axis(rows[:, -num_classes:], logits.argsort(axis=1), axis=1)
    return bool((np.diff(sorted_by_logit, axis=1) >= 0).all())
