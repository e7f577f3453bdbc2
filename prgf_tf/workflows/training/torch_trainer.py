"""Training, copying and saving a PyTorch module. It is imported only once there is a module."""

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
from prgf_tf.workflows.training.live_module import LiveModule, modes_restored, to_host
from prgf_tf.workflows.training.trainer import (
    Targets,
    Trainable,
    Trainer,
    Weights,
)

STATE_DICT = "state_dict.pt"
_ADAM_STATE = "step", "exp_avg", "exp_avg_sq"
_SAVES_KERAS_FILES = keras.callbacks.ModelCheckpoint, keras.callbacks.BackupAndRestore


class _Driver(keras.Model):
    """Stands for the module in Keras's `fit`. Its optimizer only holds the learning rate."""

    def __init__(
        self, get_weights: Callable[[], Weights], set_weights: Callable[..., None]
    ) -> None:
        super().__init__(name="pytorch_module")
        self.get_weights, self.set_weights, self.built = get_weights, set_weights, True
        self.compile(keras.optimizers.SGD(), jit_compile=False)


class TorchTrainer(Trainer):
    live: LiveModule

    def __init__(
        self, given: Any, classifier: Classifier, images: np.ndarray, keep_frozen: bool, seed: int
    ) -> None:
        module = _copy_of(given).to(chosen_device(), torch.float32).eval()
        super().__init__(LiveModule(module, classifier), LiveModule(given, classifier), images)
        floating = [each for each in module.parameters() if each.is_floating_point()]
        self._trained = [each for each in floating if each.requires_grad or not keep_frozen]
        if not self._trained:
            frozen = "; leave out --keep_frozen" if floating else ""
            raise InputError(f"{classifier.name} has no weights that can be trained{frozen}")
        module.requires_grad_(False)  # an attack needs only the gradient of the images
        self._optimizer = torch.optim.Adam(self._trained, eps=keras.config.epsilon(), foreach=True)
        for each in self._trained:  # so that the state has one form from the first step on
            zeros = torch.tensor(0.0), torch.zeros_like(each), torch.zeros_like(each)
            self._optimizer.state[each] = dict(zip(_ADAM_STATE, zeros, strict=True))
        self.driver, self._seeds = (
            _Driver(self.weights, self.set_weights),
            np.random.default_rng(seed),
        )
        self._gradients = tf.function(self._loss_gradients, autograph=False, reduce_retracing=True)

    def _compiled(
        self, function: Callable[..., Any], specs: Sequence[tf.TensorSpec]
    ) -> Callable[..., Any]:
        return function

    def fit(
        self, step: Callable[[], dict[str, float]], callbacks: Sequence[Any], **arguments: Any
    ) -> None:
        for each in callbacks:
            if isinstance(each, _SAVES_KERAS_FILES):
                raise InputError(
                    f"the callback {type(each).__name__} saves Keras files, and the model is a "
                    "PyTorch module. Give an `output_dir`, which keeps a checkpoint"
                )
        # Dropout draws from PyTorch's global generator, which the caller gets back as it was.
        with torch.random.fork_rng():
            torch.manual_seed(int(self._seeds.integers(2**31)))
            super().fit(step, callbacks, **arguments)

    def update(
        self, attacked: np.ndarray, clean: np.ndarray, targets: Targets
    ) -> tuple[float, float]:
        live, given = self.live, []
        if self.other_outputs:
            given = self._others_of(self.given.outputs(clean).every)
            attacked = np.concatenate([attacked, clean])
        with modes_restored(live.module), torch.enable_grad():
            self._set_training(True)
            scores, every = live.forward(live.on_device(attacked))
            outputs = [scores, *self._others_of(every)]
            loss, right, upstream = self._gradients(list(map(to_host, outputs)), given, targets)
            pairs = [pair for pair in zip(outputs, upstream, strict=True) if pair[0].requires_grad]
            if not pairs:
                raise InputError(f"{live.classifier.name}: no gradient reaches its weights")
            torch.autograd.backward(
                [output for output, _ in pairs], [live.on_device(each) for _, each in pairs]
            )
            self._set_training(False)
        if self._longest_gradient:
            torch.nn.utils.clip_grad_norm_(self._trained, self._longest_gradient, foreach=True)
        self._optimizer.param_groups[0]["lr"] = self.learning_rate
        self._optimizer.step()
        self._optimizer.zero_grad()
        return float(loss), float(right)

    def _set_training(self, is_training: bool) -> None:
        """Batch normalisation alone keeps its statistics, which a few images could not estimate."""
        for part in self.live.module.modules():
            part.training = is_training and getattr(part, "running_mean", None) is None
        for each in self._trained:
            each.requires_grad_(is_training)

    def _loss_gradients(
        self,
        outputs: list[tf.Tensor],
        given: list[tf.Tensor],
        targets: Targets,
    ) -> tuple[tf.Tensor, tf.Tensor, list[tf.Tensor]]:
        scores, *others = outputs
        logits = self.live.classifier.format.symbolic_logits(scores)
        loss, right = self._loss(logits, others, given, targets)
        return loss, right, tf.gradients(loss, outputs)

    def weights(self) -> Weights:
        return _values_of(_tensors_of(self.live.module))

    def set_weights(self, weights: Weights) -> None:
        _assign(_tensors_of(self.live.module), weights)

    def state(self) -> Weights:
        return _values_of(self._state_tensors())

    def restore(self, state: Weights) -> None:
        _assign(self._state_tensors(), state)

    def _state_tensors(self) -> list[torch.Tensor]:
        of_adam = (
            self._optimizer.state[each][key] for each in self._trained for key in _ADAM_STATE
        )
        return [*_tensors_of(self.live.module), *of_adam]


class TrainableModule(Trainable):
    file_names = STATE_DICT, *LIBRARY_FILES
    memory_errors = MemoryError, torch.OutOfMemoryError

    def __init__(self, given: Classifier, card: Card) -> None:
        """`card` is what the result needs to be read as the given model is."""
        self._classifier, self._card = given.undefended, card
        network: Any = self._classifier.network
        self._library = network.library
        if self._library:
            self._module = self._library.build().requires_grad_()
        elif exported_input(network.module):
            raise InputError(
                f"{given.name} is an exported program; harden the module that it is of"
            )
        else:
            self._module = network.module

    def digest(self) -> str:
        digest = hashlib.sha256(str(list(self._module.state_dict())).encode())
        for tensor in _tensors_of(self._module):
            digest.update(to_host(tensor).tobytes())
        return digest.hexdigest()

    def trainer(self, images: np.ndarray, keep_frozen: bool, seed: int) -> Trainer:
        return TorchTrainer(self._module, self._classifier, images, keep_frozen, seed)

    def copy_with(self, weights: Weights) -> torch.nn.Module:
        module = _copy_of(self._module)
        _assign(_tensors_of(module), weights)
        return module

    def copy_from(self, weights_file: Path) -> torch.nn.Module:
        module = _copy_of(self._module)
        try:
            module.load_state_dict(torch.load(weights_file, "cpu", weights_only=True))
        except (OSError, RuntimeError, EOFError, pickle.UnpicklingError) as error:
            raise InputError(f"{weights_file} does not fit the model ({brief(error)})") from error
        return module

    def files(self, model: torch.nn.Module) -> tuple[dict[str, bytes], Card | None]:
        on_host = _copy_of(model).cpu()
        torch.save(on_host.state_dict(), buffer := io.BytesIO())
        folder = library_files(on_host, self._classifier, self._card)
        # The folder may run in TensorFlow, and says itself how its input is laid out.
        card = replace(self._card, source=".", layout=None) if folder else None
        return {STATE_DICT: buffer.getvalue(), **folder}, card


def evaluating_copy(module: torch.nn.Module) -> torch.nn.Module:
    """Returns a copy in evaluation mode. An exported program has no mode, and is returned as is."""
    return module if exported_input(module) else _copy_of(module).eval()


def _copy_of(module: torch.nn.Module) -> torch.nn.Module:
    # A pass leaves tensors with a history in some layers, and PyTorch refuses to copy those.
    held = (each for part in module.modules() for each in vars(part).values())
    detached = {id(t): t.detach().clone() for t in held if torch.is_tensor(t) and not t.is_leaf}
    try:
        return copy.deepcopy(module, detached)
    except Exception as error:  # the user's own classes run here
        raise InputError(
            f"{type(module).__name__} cannot be copied ({brief(error)}). Mend that, or call "
            "`prgf_tf.perturb` in your own training loop"
        ) from error


def _tensors_of(module: torch.nn.Module) -> list[torch.Tensor]:
    """Returns the module's own weights and statistics, and not copies of them."""
    values = module.state_dict().values()
    return [each for each in values if torch.is_tensor(each) and each.is_floating_point()]


def _values_of(tensors: Sequence[torch.Tensor]) -> Weights:
    return [to_host(each).copy() for each in tensors]


def _assign(tensors: Sequence[torch.Tensor], values: Weights) -> None:
    with torch.no_grad():
        for tensor, value in zip(tensors, values, strict=True):
            tensor.copy_(torch.tensor(value))
