"""Trains, copies and saves a Keras model for a hardening."""

import inspect
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.formats.keras_models import layers_within
from prgf_tf.core.errors import InputError, brief
from prgf_tf.workflows.training.live_model import LiveKerasModel
from prgf_tf.workflows.training.trainer import (
    TARGETS_SPEC,
    TrainableModel,
    Trainer,
    TrainingTargets,
    WeightArrays,
)

_MODEL_FILE = "model.keras"


class TrainableKerasModel(TrainableModel):
    """Makes the trainer, the copies and the `.keras` file of a given Keras model."""

    file_names = (_MODEL_FILE,)

    def __init__(self, given: Classifier, card: Card) -> None:
        """Wraps the given model. Under `card`, a trained copy is read just as that one is."""
        self._classifier = given.undefended
        self._model = given.keras_model
        self._card = card

    def digest(self) -> str:
        return self._classifier.network.fingerprint

    def make_trainer(self, sample_images: np.ndarray, keep_frozen: bool, seed: int) -> Trainer:
        undefended_card = replace(self._card, defence=None)
        return KerasTrainer(self._model, undefended_card, sample_images, keep_frozen)

    def copy_with_weights(self, weights: WeightArrays) -> keras.Model:
        model = copy_keras_model(self._model)
        model.set_weights(weights)
        self._mark_if_multi_label(model)
        return model

    def copy_with_saved_weights(self, weights_file: Path) -> keras.Model:
        """Loads only the weights, since the layers in somebody else's folder could hold code."""
        model = copy_keras_model(self._model)
        try:
            model.load_weights(weights_file)
        except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
            raise InputError(f"{weights_file} does not fit the model ({brief(error)})") from error
        self._mark_if_multi_label(model)
        return model

    def serialise(self, model: keras.Model) -> tuple[dict[str, bytes], Card]:
        with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
            path = Path(scratch, _MODEL_FILE)
            model.save(path)
            return {_MODEL_FILE: path.read_bytes()}, replace(self._card, source=_MODEL_FILE)

    def _mark_if_multi_label(self, model: keras.Model) -> None:
        """Compiles the copy of a multi-label model with a binary cross-entropy.

        When the copy is loaded again, that loss shows that its outputs are tags.
        """
        given = self._classifier
        if given.is_multi_label:
            has_sigmoids = given.format.probabilities or given.network.ends_in_sigmoids
            from_logits = not (has_sigmoids or given.network.gives_logits)
            model.compile("sgd", keras.losses.BinaryCrossentropy(from_logits=from_logits))


class KerasTrainer(Trainer):
    """Trains a copy of a Keras model with Adam.

    Its `fit_model` is that copy itself, so the user's callbacks save and change the real model.
    """

    live: LiveKerasModel

    def __init__(
        self, given: keras.Model, card: Card, sample_images: np.ndarray, keep_frozen: bool
    ) -> None:
        model = copy_keras_model(given)
        self.fit_model = model
        super().__init__(LiveKerasModel(model, card), LiveKerasModel(given, card), sample_images)

        trainable_if_unfrozen = _trainable_if_unfrozen(model)
        self._trained = model.trainable_variables if keep_frozen else trainable_if_unfrozen
        if not self._trained:
            advice = "; leave out --keep_frozen" if trainable_if_unfrozen else ""
            raise InputError(f"{given.name} has no weights that can be trained{advice}")

        optimizer = keras.optimizers.Adam(global_clipnorm=self._max_gradient_norm)
        if self.live.uses_float16:
            optimizer = keras.optimizers.LossScaleOptimizer(optimizer)
        # The base class is called because a subclass may have a `compile` of its own.
        keras.Model.compile(model, optimizer, jit_compile=False, auto_scale_loss=False)
        optimizer.build(self._trained)
        specs = (self._images_spec, self._images_spec, TARGETS_SPEC)
        self._compiled_update = self._compile(self._update_in_graph, specs)

    def _compile(
        self, function: Callable[..., Any], specs: Sequence[tf.TensorSpec]
    ) -> Callable[..., Any]:
        return tf.function(
            lambda *tensors: function(*tensors), input_signature=specs, autograph=False
        )

    def update(
        self, attacked: np.ndarray, clean: np.ndarray, targets: TrainingTargets
    ) -> tuple[float, float]:
        loss, accuracy = self._compiled_update(attacked, clean, targets)
        return float(loss), float(accuracy)

    def _update_in_graph(
        self, attacked: tf.Tensor, clean: tf.Tensor, targets: TrainingTargets
    ) -> tuple[tf.Tensor, tf.Tensor]:
        images = attacked
        given_auxiliary = []
        if self.auxiliary_outputs:
            given_auxiliary = self._select_auxiliary(self.given.outputs(clean).all_outputs)
            images = tf.concat([attacked, clean], axis=0)

        optimizer = self.fit_model.optimizer
        values = [variable.value for variable in self._trained]
        with tf.GradientTape() as tape:
            tape.watch(values)  # by itself the tape would miss the frozen ones
            with self.live.training_mode():
                logits, all_outputs = self.live.outputs(images)
            auxiliary = self._select_auxiliary(all_outputs)
            loss, accuracy = self._loss_and_accuracy(logits, auxiliary, given_auxiliary, targets)
            for model_loss in self.fit_model.losses:  # from regularisers and `add_loss`
                loss += tf.reduce_sum(tf.cast(model_loss, tf.float32))
            scaled_loss = optimizer.scale_loss(loss)
        gradients = tape.gradient(scaled_loss, values, unconnected_gradients="zero")
        optimizer.apply(gradients, self._trained)
        return loss, accuracy

    def get_weights(self) -> WeightArrays:
        return self.fit_model.get_weights()

    def set_weights(self, weights: WeightArrays) -> None:
        self.fit_model.set_weights(weights)

    def get_state(self) -> WeightArrays:
        return [variable.numpy() for variable in self._state_variables()]

    def set_state(self, state: WeightArrays) -> None:
        for variable, value in zip(self._state_variables(), state, strict=True):
            variable.assign(value)

    def _state_variables(self) -> list[Any]:
        return [*self.fit_model.weights, *self.fit_model.optimizer.variables]


def copy_keras_model(model: keras.Model) -> keras.Model:
    """Returns a copy of the model that is not compiled.

    The copy goes through a file, so a model that cannot be saved fails before it is trained.
    """
    custom_objects = _custom_objects(model)
    try:
        with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
            path = Path(scratch, _MODEL_FILE)
            model.save(path)
            # Safe mode can be off, since the file holds no code but that of the model in memory.
            return keras.saving.load_model(path, custom_objects, compile=False, safe_mode=False)
    except Exception as error:  # the user's own layers run here, and may raise anything
        raise InputError(
            f"{model.name} cannot be saved as a .keras file and loaded again ({brief(error)}). "
            "Mend that, or call `prgf_tf.perturb` in your own training loop"
        ) from error


def _custom_objects(model: keras.Model) -> dict[str, Any]:
    """Returns the model's layer classes and activation functions by name, for loading it again."""
    objects: dict[str, Any] = {type(layer).__name__: type(layer) for layer in layers_within(model)}
    for layer in layers_within(model):
        activation = getattr(layer, "activation", None)
        if inspect.isfunction(activation):
            objects[activation.__name__] = activation
    return objects


def _trainable_if_unfrozen(model: keras.Model) -> list[Any]:
    """Returns the weights that would train if no layer were frozen, each of them once.

    They all train by default, because a head over frozen features can learn little robustness. The
    layers' `trainable` flags stay as they are, so that a checkpoint has them too.
    """
    variable_by_id = {}
    for layer in layers_within(model):
        for variable in layer._trainable_variables:
            if "float" in variable.dtype:
                variable_by_id[id(variable)] = variable
    return list(variable_by_id.values())
