"""Training, copying and saving a Keras model."""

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
    Targets,
    Trainable,
    Trainer,
    Weights,
)

MODEL = "model.keras"


class KerasTrainer(Trainer):
    """Its driver is the trained copy itself, so callbacks save and change the real model."""

    live: LiveKerasModel

    def __init__(
        self, given: keras.Model, card: Card, images: np.ndarray, keep_frozen: bool
    ) -> None:
        self.driver = model = copy_of(given)
        super().__init__(LiveKerasModel(model, card), LiveKerasModel(given, card), images)
        self._trained = model.trainable_variables if keep_frozen else _all_trainable(model)
        if not self._trained:
            frozen = "; leave out --keep_frozen" if _all_trainable(model) else ""
            raise InputError(f"{given.name} has no weights that can be trained{frozen}")
        optimizer = keras.optimizers.Adam(global_clipnorm=self._longest_gradient)
        if self.live.uses_float16:
            optimizer = keras.optimizers.LossScaleOptimizer(optimizer)
        keras.Model.compile(model, optimizer, jit_compile=False, auto_scale_loss=False)
        optimizer.build(self._trained)
        specs = self._images_spec, self._images_spec, TARGETS_SPEC
        self._update = self._compiled(self._update_in_graph, specs)

    def _compiled(
        self, function: Callable[..., Any], specs: Sequence[tf.TensorSpec]
    ) -> Callable[..., Any]:
        return tf.function(lambda *given: function(*given), input_signature=specs, autograph=False)

    def update(
        self, attacked: np.ndarray, clean: np.ndarray, targets: Targets
    ) -> tuple[float, float]:
        loss, right = self._update(attacked, clean, targets)
        return float(loss), float(right)

    def _update_in_graph(
        self, images: tf.Tensor, clean: tf.Tensor, targets: Targets
    ) -> tuple[tf.Tensor, tf.Tensor]:
        optimizer, given = self.driver.optimizer, []
        if self.other_outputs:
            given = self._others_of(self.given.outputs(clean).every)
            images = tf.concat([images, clean], axis=0)
        values = [variable.value for variable in self._trained]
        with tf.GradientTape() as tape:
            tape.watch(values)  # by itself it would miss the frozen ones
            with self.live.as_in_training():
                logits, every = self.live.outputs(images)
            loss, right = self._loss(logits, self._others_of(every), given, targets)
            for added in self.driver.losses:
                loss += tf.reduce_sum(tf.cast(added, tf.float32))
            scaled = optimizer.scale_loss(loss)
        gradients = tape.gradient(scaled, values, unconnected_gradients="zero")
        optimizer.apply(gradients, self._trained)
        return loss, right

    def weights(self) -> Weights:
        return self.driver.get_weights()

    def set_weights(self, weights: Weights) -> None:
        self.driver.set_weights(weights)

    def state(self) -> Weights:
        return [variable.numpy() for variable in self._variables()]

    def restore(self, state: Weights) -> None:
        for variable, value in zip(self._variables(), state, strict=True):
            variable.assign(value)

    def _variables(self) -> list[Any]:
        return [*self.driver.weights, *self.driver.optimizer.variables]


class TrainableKerasModel(Trainable):
    file_names = (MODEL,)

    def __init__(self, given: Classifier, card: Card) -> None:
        """`card` is what the result needs to be read as the given model is."""
        self._given, self._model, self._card = given, given.keras_model, card

    def digest(self) -> str:
        return self._given.undefended.network.fingerprint

    def trainer(self, images: np.ndarray, keep_frozen: bool, seed: int) -> Trainer:
        return KerasTrainer(self._model, replace(self._card, defence=None), images, keep_frozen)

    def copy_with(self, weights: Weights) -> keras.Model:
        model = copy_of(self._model)
        model.set_weights(weights)
        return self._with_tags_declared(model)

    def copy_from(self, weights_file: Path) -> keras.Model:
        """Loads the weights alone, since the layers in somebody else's folder could hold code."""
        model = copy_of(self._model)
        try:
            model.load_weights(weights_file)
        except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
            raise InputError(f"{weights_file} does not fit the model ({brief(error)})") from error
        return self._with_tags_declared(model)

    def files(self, model: keras.Model) -> tuple[dict[str, bytes], Card]:
        with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
            model.save(path := Path(scratch, MODEL))
            return {MODEL: path.read_bytes()}, replace(self._card, source=MODEL)

    def _with_tags_declared(self, model: keras.Model) -> keras.Model:
        """Gives the copy of a multi-label model the loss by which Keras files show that."""
        given = self._given.undefended
        if given.is_multi_label:
            has_sigmoids = given.format.probabilities or given.network.ends_in_sigmoids
            from_logits = not (has_sigmoids or given.network.gives_logits)
            model.compile("sgd", keras.losses.BinaryCrossentropy(from_logits=from_logits))
        return model


def _all_trainable(model: keras.Model) -> list[Any]:
    """Returns the weights that would train if no layer were frozen.

    A head over frozen features can learn little robustness. The layers' flags stay as they are, so
    that a checkpoint has them too.
    """
    weights = (each for layer in layers_within(model) for each in layer._trainable_variables)
    return list({id(each): each for each in weights if "float" in each.dtype}.values())


def copy_of(model: keras.Model) -> keras.Model:
    """Returns a copy that is not compiled. It goes through a file, so it is known to be savable."""
    own: dict[str, Any] = {type(layer).__name__: type(layer) for layer in layers_within(model)}
    for activation in (getattr(layer, "activation", None) for layer in layers_within(model)):
        own |= {activation.__name__: activation} if inspect.isfunction(activation) else {}
    try:
        with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
            model.save(path := Path(scratch, MODEL))
            # The file holds no code but the model's own.
            return keras.saving.load_model(path, own, compile=False, safe_mode=False)
    except Exception as error:  # the user's own layers run here
        raise InputError(
            f"{model.name} cannot be saved as a .keras file and loaded again ({brief(error)}). "
            "Mend that, or call `prgf_tf.perturb` in your own training loop"
        ) from error
