"""The networks of `keras.applications`, each with its own preprocessing."""

import contextlib
import inspect
import re
import sys
from typing import Any

import keras
import tensorflow as tf

from prgf_tf.classifiers.card import Card, parse_card
from prgf_tf.classifiers.formats.keras_models import keras_network
from prgf_tf.classifiers.network import Network
from prgf_tf.core.errors import InputError, brief


def find_application(name: str) -> Any:
    """The constructor called `name`, whatever its case and punctuation, or None."""
    wanted = re.sub("[-_]", "", name.lower().removeprefix("keras.applications."))
    constructors = inspect.getmembers(keras.applications, inspect.isfunction)
    return next((f for n, f in constructors if n.lower().replace("_", "") == wanted), None)


def application_network(name: str, card: Card) -> Network:
    constructor = find_application(name)
    if constructor is None:
        raise InputError(f"keras.applications has no network called {name}")
    try:
        with contextlib.redirect_stdout(sys.stderr):  # Keras's download bar
            model = constructor(weights="imagenet")
    except Exception as error:  # Keras reports a failed download as a bare Exception
        raise InputError(
            f"Keras cannot fetch its weights: {brief(error)}. "
            "Fetch the file yourself, and put it in ~/.keras/models"
        ) from error
    preprocess = sys.modules[constructor.__module__].preprocess_input
    network = keras_network(model, card)
    bare = network.call
    network.call = lambda batch: bare(preprocess(tf.identity(batch)))
    defaults: dict[str, Any] = {"input_range": (0, 255), "class_names": "imagenet"}
    if model.input_shape[1] is None:
        defaults["image_size"] = 224
    network.declared.card = parse_card(defaults, name)
    return network
