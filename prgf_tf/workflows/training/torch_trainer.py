"""Trains, copies and saves a PyTorch module for a hardening.

The loss is the TensorFlow code that a Keras model trains with, and PyTorch backpropagates its
gradient from the module's outputs. This file imports PyTorch, so it is imported only once there is
a module to train.
"""

import copy
import hashlib
import io
import pickle
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf
import torch

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.formats.torch_devices import chosen_device
from prgf_tf.classifiers.formats.torch_programs import exported_input
from prgf_tf.core.errors import InputError, brief
from prgf_tf.workflows.training.library_folders import LIBRARY_FILES, library_files
from prgf_tf.workflows.training.live_torch_model import LiveTorchModel, modes_restored, to_numpy
from prgf_tf.workflows.training.trainer import (
    TrainableModel,
    Trainer,
    TrainingTargets,
    WeightArrays,
)

_STATE_DICT_FILE = "state_dict.pt"
_ADAM_STATE_KEYS = ("step", "exp_avg", "exp_avg_sq")
_KERAS_SAVING_CALLBACKS = (keras.callbacks.ModelCheckpoint, keras.callbacks.BackupAndRestore)


class TrainableTorchModel(TrainableModel):
    """Makes the trainer, the copies and the files of a given PyTorch module."""

    file_names = (_STATE_DICT_FILE, *LIBRARY_FILES)
    memory_errors = (MemoryError, torch.OutOfMemoryError)

    def __init__(self, given: Classifier, card: Card) -> None:
        """Wraps the given model. Under `card`, a trained copy is read just as that one is."""
        self._classifier = given.undefended
        self._card = card
        network: Any = self._classifier.network
        if network.library:
            # A timm or transformers model may be running in TensorFlow, so its module is built.
            self._module = network.library.build().requires_grad_()
        elif _is_exported_program(network.module):
            raise InputError(
                f"{given.name} is an exported program; harden the module that it is of"
            )
        else:
            self._module = network.module

    def digest(self) -> str:
        names = list(self._module.state_dict())
        digest = hashlib.sha256(str(names).encode())
        for tensor in _weight_tensors(self._module):
            digest.update(to_numpy(tensor).tobytes())
        return digest.hexdigest()

    def make_trainer(self, sample_images: np.ndarray, keep_frozen: bool, seed: int) -> Trainer:
        return TorchTrainer(self._module, self._classifier, sample_images, keep_frozen, seed)

    def copy_with_weights(self, weights: WeightArrays) -> torch.nn.Module:
        module = _copy_module(self._module)
        _assign(_weight_tensors(module), weights)
        return module

    def copy_with_saved_weights(self, weights_file: Path) -> torch.nn.Module:
        module = _copy_module(self._module)
        try:
            module.load_state_dict(torch.load(weights_file, "cpu", weights_only=True))
        except (OSError, RuntimeError, EOFError, pickle.UnpicklingError) as error:
            raise InputError(f"{weights_file} does not fit the model ({brief(error)})") from error
        return module

    def serialise(self, model: torch.nn.Module) -> tuple[dict[str, bytes], Card | None]:
        """Returns the `state_dict`, and for timm or transformers also their folder and a card."""
        on_cpu = _copy_module(model).cpu()
        buffer = io.BytesIO()
        torch.save(on_cpu.state_dict(), buffer)
        files = {_STATE_DICT_FILE: buffer.getvalue()}
        folder_files = library_files(on_cpu, self._classifier, self._card)
        if not folder_files:
            return files, None
        # The folder may run in TensorFlow, and says itself how its input is laid out.
        return files | folder_files, replace(self._card, source=".", layout=None)


class TorchTrainer(Trainer):
    """Trains a float32 copy of a PyTorch module with Adam.

    Between updates the copy is in evaluation mode and its weights need no gradient, since an attack
    needs only the gradient of the images.
    """

    live: LiveTorchModel

    def __init__(
        self,
        given: Any,
        classifier: Classifier,
        sample_images: np.ndarray,
        keep_frozen: bool,
        seed: int,
    ) -> None:
        module = _copy_module(given).to(chosen_device(), torch.float32).eval()
        live = LiveTorchModel(module, classifier)
        super().__init__(live, LiveTorchModel(given, classifier), sample_images)

        parameters = [each for each in module.parameters() if each.is_floating_point()]
        self._trained = [each for each in parameters if each.requires_grad or not keep_frozen]
        if not self._trained:
            advice = "; leave out --keep_frozen" if parameters else ""
            raise InputError(f"{classifier.name} has no weights that can be trained{advice}")
        module.requires_grad_(False)

        self._optimizer = _adam_with_state(self._trained)
        self.fit_model = _KerasStandIn(self.get_weights, self.set_weights)
        self._seed_rng = np.random.default_rng(seed)
        self._compiled_loss = tf.function(
            self._loss_with_gradients, autograph=False, reduce_retracing=True
        )

    def _compile(
        self, function: Callable[..., Any], specs: Sequence[tf.TensorSpec]
    ) -> Callable[..., Any]:
        return function  # a module cannot run in a TensorFlow graph

    def fit(
        self, step: Callable[[], dict[str, float]], callbacks: Sequence[Any], **fit_arguments: Any
    ) -> None:
        for callback in callbacks:
            if isinstance(callback, _KERAS_SAVING_CALLBACKS):
                raise InputError(
                    f"the callback {type(callback).__name__} saves Keras files, and the model is a "
                    "PyTorch module. Give an `output_dir`, which keeps a checkpoint"
                )
        # Dropout draws from PyTorch's global generator, which the caller gets back as it was.
        with torch.random.fork_rng():
            torch.manual_seed(int(self._seed_rng.integers(2**31)))
            super().fit(step, callbacks, **fit_arguments)

    def update(
        self, attacked: np.ndarray, clean: np.ndarray, targets: TrainingTargets
    ) -> tuple[float, float]:
        images = attacked
        given_auxiliary = []
        if self.auxiliary_outputs:
            given_auxiliary = self._select_auxiliary(self.given.outputs(clean).all_outputs)
            images = np.concatenate([attacked, clean])

        with modes_restored(self.live.module), torch.enable_grad():
            self._set_training(True)
            scores, all_outputs = self.live.forward(self.live.to_device(images))
            outputs = [scores, *self._select_auxiliary(all_outputs)]
            arrays = [to_numpy(output) for output in outputs]
            loss, accuracy, gradients = self._compiled_loss(arrays, given_auxiliary, targets)
            self._backpropagate(outputs, gradients)
            self._set_training(False)

        if self._max_gradient_norm:
            torch.nn.utils.clip_grad_norm_(self._trained, self._max_gradient_norm, foreach=True)
        self._optimizer.param_groups[0]["lr"] = self.learning_rate
        self._optimizer.step()
        self._optimizer.zero_grad()
        return float(loss), float(accuracy)

    def _set_training(self, is_training: bool) -> None:
        """Switches the module's mode, and whether its trained weights get gradients.

        Batch normalisation always stays in evaluation mode, because a few images could not estimate
        its statistics.
        """
        for submodule in self.live.module.modules():
            has_statistics = getattr(submodule, "running_mean", None) is not None
            submodule.training = is_training and not has_statistics
        for parameter in self._trained:
            parameter.requires_grad_(is_training)

    def _loss_with_gradients(
        self, outputs: list[tf.Tensor], given_auxiliary: list[tf.Tensor], targets: TrainingTargets
    ) -> tuple[tf.Tensor, tf.Tensor, list[tf.Tensor]]:
        """Returns the loss, the accuracy, and the gradient of the loss at each of the outputs.

        `outputs` has the scores, followed by the auxiliary outputs.
        """
        scores, *auxiliary = outputs
        logits = self.live.classifier.format.symbolic_logits(scores)
        loss, accuracy = self._loss_and_accuracy(logits, auxiliary, given_auxiliary, targets)
        return loss, accuracy, tf.gradients(loss, outputs)

    def _backpropagate(self, outputs: list[torch.Tensor], gradients: list[tf.Tensor]) -> None:
        """Carries the gradients at the outputs back to the trained weights."""
        connected_outputs = []
        connected_gradients = []
        for output, gradient in zip(outputs, gradients, strict=True):
            if output.requires_grad:
                connected_outputs.append(output)
                connected_gradients.append(self.live.to_device(gradient))
        if not connected_outputs:
            raise InputError(f"{self.live.classifier.name}: no gradient reaches its weights")
        torch.autograd.backward(connected_outputs, connected_gradients)

    def get_weights(self) -> WeightArrays:
        return _to_arrays(_weight_tensors(self.live.module))

    def set_weights(self, weights: WeightArrays) -> None:
        _assign(_weight_tensors(self.live.module), weights)

    def get_state(self) -> WeightArrays:
        return _to_arrays(self._state_tensors())

    def set_state(self, state: WeightArrays) -> None:
        _assign(self._state_tensors(), state)

    def _state_tensors(self) -> list[torch.Tensor]:
        tensors = _weight_tensors(self.live.module)
        for parameter in self._trained:
            tensors += [self._optimizer.state[parameter][key] for key in _ADAM_STATE_KEYS]
        return tensors


class _KerasStandIn(keras.Model):
    """Takes the module's place in Keras's `fit`, so that Keras's callbacks work for PyTorch.

    Callbacks get and set the module's weights through it. Its optimizer only holds the learning
    rate.
    """

    def __init__(
        self, get_weights: Callable[[], WeightArrays], set_weights: Callable[..., None]
    ) -> None:
        super().__init__(name="pytorch_module")
        self.get_weights = get_weights
        self.set_weights = set_weights
        self.built = True
        self.compile(keras.optimizers.SGD(), jit_compile=False)


def copy_in_evaluation_mode(module: torch.nn.Module) -> torch.nn.Module:
    """Returns a copy in evaluation mode. An exported program has no mode, and is returned as is."""
    return module if _is_exported_program(module) else _copy_module(module).eval()


def _is_exported_program(module: torch.nn.Module) -> bool:
    return bool(exported_input(module))  # no other module declares its input


def _adam_with_state(parameters: list[torch.Tensor]) -> torch.optim.Adam:
    """Returns Adam with Keras's epsilon, and with its state already filled with zeros.

    PyTorch would create the state in the first step, but `get_state` needs it before that too.
    """
    optimizer = torch.optim.Adam(parameters, eps=keras.config.epsilon(), foreach=True)
    for parameter in parameters:
        zeros = (torch.tensor(0.0), torch.zeros_like(parameter), torch.zeros_like(parameter))
        optimizer.state[parameter] = dict(zip(_ADAM_STATE_KEYS, zeros, strict=True))
    return optimizer


def _copy_module(module: torch.nn.Module) -> torch.nn.Module:
    """Returns a deep copy, also of a module that has just run a forward pass."""
    # A pass leaves tensors with a gradient history in some layers, and PyTorch refuses to copy
    # those. So `deepcopy` is told that detached clones are their copies.
    already_copied = {}
    for submodule in module.modules():
        for value in vars(submodule).values():
            if torch.is_tensor(value) and not value.is_leaf:
                already_copied[id(value)] = value.detach().clone()
    try:
        return copy.deepcopy(module, already_copied)
    except Exception as error:  # the user's own classes run here, and may raise anything
        raise InputError(
            f"{type(module).__name__} cannot be copied ({brief(error)}). Mend that, or call "
            "`prgf_tf.perturb` in your own training loop"
        ) from error


def _weight_tensors(module: torch.nn.Module) -> list[torch.Tensor]:
    """Returns the module's floating-point weights and statistics. They share its memory."""
    values = module.state_dict().values()
    return [value for value in values if torch.is_tensor(value) and value.is_floating_point()]


def _to_arrays(tensors: Sequence[torch.Tensor]) -> WeightArrays:
    """Returns copies of the tensors, which later updates do not change."""
    return [to_numpy(tensor).copy() for tensor in tensors]


def _assign(tensors: Sequence[torch.Tensor], values: WeightArrays) -> None:
    with torch.no_grad():
        for tensor, value in zip(tensors, values, strict=True):
            tensor.copy_(torch.tensor(value))
