"""A Keras model as a `Network`."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.declared.measuring import measure
from prgf_tf.classifiers.formats.activations import before_activation, last_operation
from prgf_tf.classifiers.formats.folding import fold_batch_norm
from prgf_tf.classifiers.formats.scaling import declared_top
from prgf_tf.classifiers.loading.losses import loss_of_output
from prgf_tf.classifiers.network import KerasNetwork, Network
from prgf_tf.classifiers.other_tasks import Loss
from prgf_tf.classifiers.replies.outputs import Reply, named_outputs, pick_reply
from prgf_tf.core.errors import InputError

_LARGEST_FROZEN_MODEL = 80_000_000  # weights; larger constants make the graph slow to optimise


def is_keras_model(candidate: object) -> bool:
    is_keras_2 = any(base.__module__.startswith("tf_keras.") for base in type(candidate).__mro__)
    return isinstance(candidate, keras.Model) or (is_keras_2 and hasattr(candidate, "inputs"))


def layers_within(layer: Any) -> Iterator[Any]:
    """Itself, and its layers to any depth."""
    yield layer
    # Only a model has `layers`, though a user's own layer may hold others too.
    for inner in getattr(layer, "layers", None) or getattr(layer, "_layers", ()):
        yield from layers_within(inner)


def _hash_weights(model: Any) -> str:
    digest = hashlib.sha256(str([type(layer).__name__ for layer in model.layers]).encode())
    for weight in model.get_weights():
        digest.update(np.ascontiguousarray(weight).data)
    return digest.hexdigest()


def renewable_keras_network(model: Any, card: Card) -> Network:
    """For a model that its owner may go on training, though the graph holds a copy of it."""
    network, state = keras_network(model, card), _state(model)
    losses = getattr(model, "loss", None)

    def renewed() -> Network | None:
        is_same = _hash_weights(model) == network.fingerprint and _state(model) == state
        is_same = is_same and getattr(model, "loss", None) is losses
        return None if is_same else renewable_keras_network(model, card)

    network.renew = renewed
    return network


def _state(value: Any, depth: int = 0) -> Any:
    """What else a trace turns into constants: layers' settings, and what their functions read."""
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, int | float | str | np.generic):
        return value
    if inspect.isfunction(value) and depth < 2:
        found = inspect.getclosurevars(value)
        read = [*found.nonlocals.values(), *found.globals.values()]
        return id(value), [_state(each, depth + 1) for each in read]
    if isinstance(value, list | tuple) and depth < 2:
        return [_state(each, depth + 1) for each in value]
    if hasattr(value, "trainable_weights") and depth == 0:
        own = {k: _state(v, 1) for k, v in vars(value).items() if k[0] != "_" and k != "built"}
        own = {key: state for key, state in own.items() if state is not None}
        return own, [_state(layer) for layer in getattr(value, "layers", ())]
    return None


def keras_network(
    model: Any,
    card: Card,
    fingerprint: str | None = None,
    call: Callable[[Any], Any] | None = None,
    losses: Any = None,
) -> KerasNetwork:
    """Returns a network that holds a copy of the weights, or else that runs the model by `call`.

    `losses` are those that its file records, since a file is loaded without compiling it.
    """
    if isinstance(model, keras.Model) and (backend := keras.backend.backend()) != "tensorflow":
        raise InputError(
            f"Keras runs on {backend}; set KERAS_BACKEND=tensorflow before it is imported, "
            "or give the model as a function from a NumPy batch to scores"
        )
    inputs = getattr(model, "inputs", None) or []
    if len(inputs) > 1:
        raise InputError(f"it has {len(inputs)} inputs; wrap it as python:MODULE:CALLABLE")
    output_names = list(getattr(model, "output_names", None) or [])
    takes_dict = bool(inputs) and isinstance(getattr(model, "input", None), dict)
    frozen = _frozen(model) if isinstance(model, keras.Model) and not call else None
    forward = call or frozen

    def reply(batch: tf.Tensor) -> Reply:
        given = dict.fromkeys(model.input, batch) if takes_dict else batch
        outputs = forward(given) if forward else model(given, training=False)
        if isinstance(outputs, list | tuple) and len(outputs) == len(output_names):
            outputs = dict(zip(output_names, outputs, strict=True))
        scores, classes = pick_reply(outputs, card.output_name)
        network.loss = _loss_of(
            scores, outputs, output_names, losses or getattr(model, "loss", None)
        )
        logits = before_activation(scores)
        network.gives_logits = logits is not None
        network.ends_in_sigmoids = logits is None and last_operation(scores).type == "Sigmoid"
        network.declared_top = declared_top(batch)
        return Reply(scores if logits is None else logits, classes)

    network = KerasNetwork(
        call=reply,
        input_shape=tuple(inputs[0].shape) if inputs else None,
        input_dtype=tf.as_dtype(inputs[0].dtype).name if inputs else "float32",
        fingerprint="" if call else fingerprint or _hash_weights(model),
        hashes_weights=True,
        resources=[seed.value for seed in _seeds(model)] if frozen else model,
        model=model,
    )
    network.declared.add(_declared(model, network, card))
    return network


def _loss_of(scores: tf.Tensor, outputs: Any, layer_names: list[str], losses: Any) -> Loss | None:
    """A dict of losses goes by the output's key or its layer's name, and a list by its place."""
    named = named_outputs(outputs)
    keys = list(named) if list(named) == layer_names else sorted(named)
    position = next((index for index, key in enumerate(keys) if named[key] is scores), None)
    if position is None:
        return None
    return loss_of_output(losses, [keys[position], *layer_names[position : position + 1]], position)


def _declared(model: Any, network: Network, card: Card) -> Card:
    """A KerasHub model applies its preprocessor in `predict` alone, and not when it is called."""
    is_keras_hub = any(base.__module__.startswith("keras_hub.") for base in type(model).__mro__)
    preprocessor = getattr(model, "preprocessor", None)
    if not is_keras_hub or getattr(preprocessor, "image_converter", None) is None:
        return Card()
    convert = model.preprocessor.image_converter
    channels = 1 if (network.input_shape or [3])[-1] == 1 else 3
    return measure(lambda p: convert(p[None].astype("f"))[0], channels, "its preprocessor", card)


def _frozen(model: keras.Model) -> Any:
    """The model with its weights as constants, which lets TensorFlow fuse and pre-pack them."""
    if not model.built or model.count_params() > _LARGEST_FROZEN_MODEL:
        return None
    model = fold_batch_norm(model)
    state = [(weight, weight.numpy()) for weight in model.weights]

    def forward(batch: Any) -> Any:
        with _FrozenWeights([(weight, tf.constant(value)) for weight, value in state]):
            return model(batch, training=False)

    return forward


class _FrozenWeights(keras.StatelessScope):
    """All other state moves on, or a random layer would make the same draw in every call."""

    def add_update(self, update: tuple[Any, Any]) -> None:
        variable, value = update
        if self.get_current_value(variable) is None:
            variable.value.assign(value)
        else:
            super().add_update(update)


def _seeds(model: keras.Model) -> list[Any]:
    weights = set(map(id, model.weights))
    return [variable for variable in model.variables if id(variable) not in weights]
