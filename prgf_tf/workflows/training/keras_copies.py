"""The Keras model behind a classifier, and copies of it."""

import contextlib
import inspect
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.formats.keras_models import is_keras_model, layers_within
from prgf_tf.classifiers.network import TorchNetwork
from prgf_tf.core.errors import InputError, brief

MODEL = "model.keras"


def keras_model_of(classifier: Classifier) -> keras.Model:
    if isinstance(model := classifier.keras_model, keras.Model):
        return model
    if is_keras_model(model):
        advice = (
            "Only Keras 2 loads it. Build the network in Keras 3 and copy the weights with "
            "`set_weights`, or call `prgf_tf.perturb` in your own training loop"
        )
    elif isinstance(classifier.undefended.network, TorchNetwork):
        advice = (
            "For PyTorch, add adversarial training to your own loop, with a library such as "
            "torchattacks or ART, and test the result with `prgf audit` and `prgf compare`"
        )
    else:
        advice = (
            "Give the .keras or .h5 file that it was made from, and then export or convert the "
            "result as before. If it was trained in another library, add adversarial training "
            "there, and test the result with `prgf audit` and `prgf compare`"
        )
    raise InputError(
        f"{classifier.name} is no Keras 3 model, and only those can be hardened. {advice}"
    )


def declare_tags(model: keras.Model, given: Classifier) -> None:
    """Gives the copy of a multi-label model the loss by which Keras files show that they are."""
    given = given.undefended
    if given.is_multi_label:
        has_sigmoids = given.format.probabilities or given.network.ends_in_sigmoids
        from_logits = not (has_sigmoids or given.network.gives_logits)
        model.compile("sgd", keras.losses.BinaryCrossentropy(from_logits=from_logits))


def saved_bytes(model: keras.Model) -> bytes:
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        model.save(path := Path(scratch, MODEL))
        return path.read_bytes()


def _saved_and_loaded(model: keras.Model) -> keras.Model:
    """The file holds no code but the model's own. The result is not compiled."""
    own: dict[str, Any] = {type(layer).__name__: type(layer) for layer in layers_within(model)}
    for activation in (getattr(layer, "activation", None) for layer in layers_within(model)):
        own |= {activation.__name__: activation} if inspect.isfunction(activation) else {}
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        model.save(path := Path(scratch, MODEL))
        return keras.saving.load_model(path, own, compile=False, safe_mode=False)


def copy_of(model: keras.Model) -> keras.Model:
    """Through a file, which shows before any training that the result can be saved."""
    try:
        return _saved_and_loaded(model)
    except Exception as error:  # the user's own layers run here
        raise InputError(
            f"{model.name} cannot be saved as a .keras file and loaded again ({brief(error)}). "
            "Mend that, or call `prgf_tf.perturb` in your own training loop"
        ) from error


@contextlib.contextmanager
def unfrozen(model: keras.Model) -> Iterator[None]:
    """A head over frozen features can learn little robustness."""
    flags = [(layer, layer.trainable) for layer in layers_within(model)]
    for layer, _ in flags:
        layer.trainable = True
    try:
        yield
    finally:
        for layer, flag in flags:  # the outer ones first, since each sets all within it
            layer.trainable = flag
