"""Makes a `Network` from a Keras model in memory, be it of Keras 3 or of Keras 2.

A Keras 3 model is frozen for speed: its batch normalisations are folded into the convolutions, and
its weights become constants of the graph. A final softmax or single sigmoid is skipped.
"""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.declared.measuring import measure_preprocessing
from prgf_tf.classifiers.declared.objects import inherits_from_package
from prgf_tf.classifiers.formats.activations import comes_from_sigmoid, logits_before_activation
from prgf_tf.classifiers.formats.batch_norm_folding import fold_batch_norm
from prgf_tf.classifiers.formats.input_scaling import expected_white_value
from prgf_tf.classifiers.loading.losses import loss_of_output
from prgf_tf.classifiers.network import KerasNetwork, Network
from prgf_tf.classifiers.other_tasks import TrainingLoss
from prgf_tf.classifiers.replies.outputs import Reply, named_outputs, pick_reply
from prgf_tf.core.errors import InputError

# A model with more weights is not frozen, since such large constants make a graph slow to optimise.
_MOST_FROZEN_WEIGHTS = 80_000_000
# A snapshot of a layer's settings no longer looks into functions and sequences at this depth. A
# layer is at depth 0 and its attributes at depth 1, so it sees only what those hold directly.
_SNAPSHOT_DEPTH = 2


def is_keras_model(candidate: object) -> bool:
    """Returns whether the object is a model of Keras 3 or Keras 2, without importing Keras 2."""
    if isinstance(candidate, keras.Model):
        return True
    return inherits_from_package(candidate, "tf_keras.") and hasattr(candidate, "inputs")


def layers_within(layer: Any) -> Iterator[Any]:
    """Yields the layer or model itself, and then all the layers that it holds, to any depth."""
    yield layer
    # Only a model has `layers`, but a user's own layer may hold other layers too.
    for inner in getattr(layer, "layers", None) or getattr(layer, "_layers", ()):
        yield from layers_within(inner)


def keras_network(
    model: Any,
    card: Card,
    fingerprint: str | None = None,
    call: Callable[[Any], Any] | None = None,
    losses: Any = None,
) -> KerasNetwork:
    """Returns the network for a Keras model, with a frozen copy of its weights where possible.

    What the model's graph reveals, such as its loss and whether it gives logits, is set on the
    network when its `call` is first traced.

    Args:
        model: A model with one input.
        card: The user's card, which may choose among several outputs.
        fingerprint: What identifies the model. The default is a hash of its weights.
        call: A function that runs the model. If it is given, the weights are not copied, and the
            network has no fingerprint.
        losses: The losses that the model's file records, since a file is loaded without compiling
            it. The default is those that the model was compiled with.
    """
    _require_tensorflow_backend(model)
    inputs = getattr(model, "inputs", None) or []
    if len(inputs) > 1:
        raise InputError(f"it has {len(inputs)} inputs; wrap it as python:MODULE:CALLABLE")
    output_names = list(getattr(model, "output_names", None) or [])
    takes_dict = bool(inputs) and isinstance(getattr(model, "input", None), dict)

    frozen_call = None
    if call is None and isinstance(model, keras.Model):
        frozen_call = _frozen_call(model)

    def run_model(batch: tf.Tensor) -> Any:
        model_input = dict.fromkeys(model.input, batch) if takes_dict else batch
        if call is not None:
            return call(model_input)
        if frozen_call is not None:
            return frozen_call(model_input)
        return model(model_input, training=False)

    def reply_to(batch: tf.Tensor) -> Reply:
        outputs = run_model(batch)
        if isinstance(outputs, list | tuple) and len(outputs) == len(output_names):
            outputs = dict(zip(output_names, outputs, strict=True))
        scores, classes = pick_reply(outputs, card.output_name)
        model_losses = losses or getattr(model, "loss", None)
        network.loss = _loss_of_scores(scores, outputs, output_names, model_losses)
        logits = logits_before_activation(scores)
        network.gives_logits = logits is not None
        network.ends_in_sigmoids = logits is None and comes_from_sigmoid(scores)
        network.declared_white = expected_white_value(batch)
        return Reply(scores if logits is None else logits, classes)

    if call is not None:
        fingerprint = ""
    elif not fingerprint:
        fingerprint = _hash_weights(model)
    network = KerasNetwork(
        call=reply_to,
        input_shape=tuple(inputs[0].shape) if inputs else None,
        input_dtype=tf.as_dtype(inputs[0].dtype).name if inputs else "float32",
        fingerprint=fingerprint,
        hashes_weights=True,
        resources=model if frozen_call is None else _random_states(model),
        model=model,
    )
    network.declared.add(_keras_hub_card(model, network, card))
    return network


def _require_tensorflow_backend(model: Any) -> None:
    backend = keras.backend.backend()
    if isinstance(model, keras.Model) and backend != "tensorflow":
        raise InputError(
            f"Keras runs on {backend}; set KERAS_BACKEND=tensorflow before it is imported, "
            "or give the model as a function from a NumPy batch to scores"
        )


def _hash_weights(model: Any) -> str:
    """Returns a hash of the model's types of layer and of all its weights."""
    layer_types = [type(layer).__name__ for layer in model.layers]
    digest = hashlib.sha256(str(layer_types).encode())
    for weight in model.get_weights():
        digest.update(np.ascontiguousarray(weight).data)
    return digest.hexdigest()


def _loss_of_scores(
    scores: tf.Tensor, outputs: Any, layer_names: list[str], losses: Any
) -> TrainingLoss | None:
    """Returns the loss of the one among the model's `outputs` that `scores` is.

    A dict of losses is indexed by an output's key or by the name of its layer. A list is indexed
    by position, and Keras sorts a dict of outputs by key for that.
    """
    named = named_outputs(outputs)
    keys = list(named) if list(named) == layer_names else sorted(named)
    for position, key in enumerate(keys):
        if named[key] is scores:
            names = [key]
            if position < len(layer_names):
                names.append(layer_names[position])
            return loss_of_output(losses, names, position)
    return None


def _keras_hub_card(model: Any, network: Network, user_card: Card) -> Card:
    """Returns the preprocessing of a KerasHub model, or an empty card for any other model.

    Such a model applies its preprocessor only in `predict`, and not when it is called.
    """
    if not inherits_from_package(model, "keras_hub."):
        return Card()
    image_converter = getattr(getattr(model, "preprocessor", None), "image_converter", None)
    if image_converter is None:
        return Card()

    def preprocess(image: np.ndarray) -> Any:
        return image_converter(image[None].astype(np.float32))[0]

    channels = 1 if network.input_shape and network.input_shape[-1] == 1 else 3
    return measure_preprocessing(preprocess, channels, "its preprocessor", user_card)


def _frozen_call(model: keras.Model) -> Callable[[Any], Any] | None:
    """Returns a function that runs the model with a copy of its weights as constants.

    Constants let TensorFlow fuse operations and pack the weights in advance. The result is None
    for a model that is not built yet, or is too large.
    """
    if not model.built or model.count_params() > _MOST_FROZEN_WEIGHTS:
        return None
    folded = fold_batch_norm(model)
    weight_values = [(weight, weight.numpy()) for weight in folded.weights]

    def call(batch: Any) -> Any:
        constants = [(weight, tf.constant(value)) for weight, value in weight_values]
        with _FrozenWeights(constants):
            return folded(batch, training=False)

    return call


class _FrozenWeights(keras.StatelessScope):
    """A scope that replaces the given weights, and lets all other variables change as usual.

    A plain `StatelessScope` withholds every update. A random layer's seed would then never advance,
    and the layer would make the same draw in every call.
    """

    def add_update(self, update: tuple[Any, Any]) -> None:
        variable, value = update
        if self.get_current_value(variable) is None:
            variable.value.assign(value)
        else:
            super().add_update(update)


def _random_states(model: keras.Model) -> list[Any]:
    """Returns the TensorFlow variables that a frozen model still uses: its random layers' seeds."""
    weight_ids = {id(weight) for weight in model.weights}
    return [variable.value for variable in model.variables if id(variable) not in weight_ids]


def renewable_keras_network(model: Any, card: Card) -> Network:
    """Returns the network for a model that its owner may go on training or changing.

    The network's graph holds a copy of the model. Its `renewed` method therefore returns a new
    network once the weights, the layers' settings or the loss have changed.
    """
    network = keras_network(model, card)
    settings = _settings_snapshot(model)
    losses = getattr(model, "loss", None)

    def renew_if_changed() -> Network | None:
        is_unchanged = (
            _hash_weights(model) == network.fingerprint
            and _settings_snapshot(model) == settings
            and getattr(model, "loss", None) is losses
        )
        return None if is_unchanged else renewable_keras_network(model, card)

    network.renew = renew_if_changed
    return network


def _settings_snapshot(value: Any, depth: int = 0) -> Any:
    """Returns a comparable record of what tracing turns into constants, other than the weights.

    That is each layer's public attributes, and the values that functions among those read from
    their closures and globals. The result is None for a value of a kind that is not followed.
    """
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, int | float | str | np.generic):
        return value
    if inspect.isfunction(value) and depth < _SNAPSHOT_DEPTH:
        variables = inspect.getclosurevars(value)
        values_read = [*variables.nonlocals.values(), *variables.globals.values()]
        return id(value), [_settings_snapshot(each, depth + 1) for each in values_read]
    if isinstance(value, list | tuple) and depth < _SNAPSHOT_DEPTH:
        return [_settings_snapshot(each, depth + 1) for each in value]
    if hasattr(value, "trainable_weights") and depth == 0:
        return _layer_snapshot(value)
    return None


def _layer_snapshot(layer: Any) -> tuple[dict[str, Any], list[Any]]:
    """Returns the snapshots of a layer's own public attributes, and of the layers within it."""
    attributes = {}
    for name, value in vars(layer).items():
        if name.startswith("_") or name == "built":
            continue
        snapshot = _settings_snapshot(value, depth=1)
        if snapshot is not None:
            attributes[name] = snapshot
    return attributes, [_settings_snapshot(inner) for inner in getattr(layer, "layers", ())]
