"""Defines `Transport`, the interface that the client needs from each serving protocol.

The module also has what the protocols share: limits, the input to assume where a server declares
none, and the reading of the token and the certificates.
"""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.classifiers.loading.signatures import Binding, Signature
from prgf_tf.classifiers.replies.outputs import Reply, TensorInfo
from prgf_tf.classifiers.serving.address import Version
from prgf_tf.core.credentials import remember_secret
from prgf_tf.core.errors import InputError
from prgf_tf.data.text import read_text

# A batch as a server takes it: an array of pixels, or a string for each image, such as a PNG file.
Images = np.ndarray | list[bytes]

# A larger reply is refused. As JSON, 512 rows of 21,000 scores take half of this.
MAX_REPLY_BYTES = 2**28
# These are the most bytes that one float32 is expected to take in a request.
BINARY_BYTES_PER_VALUE = 4
JSON_BYTES_PER_VALUE = 14


@dataclass(frozen=True)
class ServedModelInfo:
    """Holds what a server reports about a model.

    Attributes:
        version: The version that replies, or None if the server does not tell it.
        signatures: The model's signatures by name. The name is "" in a protocol that has none.
        max_batch_size: The most images that a request may hold, if the server has a limit.
        outputs_with_class_names: The outputs whose class names the server can list.
        max_request_bytes: The size of the largest request that the server takes.
    """

    version: Version | None
    signatures: Mapping[str, Signature]
    max_batch_size: int | None = None
    outputs_with_class_names: frozenset[str] = frozenset()
    max_request_bytes: float = math.inf


class Transport(Protocol):
    """Speaks one serving protocol. A failed request raises a `Fault`, and is not retried here."""

    @property
    def bytes_per_value(self) -> int:
        """Returns an upper bound on the bytes that one float takes in a request."""

    def describe(self) -> ServedModelInfo:
        """Returns what the server reports about the model that the address names."""

    def predict(self, version: Version | None, binding: Binding, images: Images) -> Reply:
        """Sends the images to that version of the model, and returns its reply."""


def assumed_inputs(card: Card, reason: str) -> dict[str, TensorInfo]:
    """Returns the one input to assume, by the card, for a server that declares none.

    Raises `InputError` if the card has no image size. Its message begins with `reason`, which says
    why the input is unknown.
    """
    if card.image_size is None:
        raise InputError(
            f"{reason}. If the address is right, give the model's size with --image_size"
        )
    if card.example_feature or card.encoding in ("png", "raw"):
        info = TensorInfo("string", (None,))
    elif card.encoding == "integers":
        info = TensorInfo("uint8", None)
    else:
        info = TensorInfo("float32", None)
    return {card.input_name or "input-0": info}


def in_output_precision(reply: Reply, binding: Binding) -> Reply:
    """Returns the reply as arrays, with the scores in float32 unless the output is float64.

    The digits that a server prints for a float32 give that exact value only when read as float32.
    """
    precision = "float64" if binding.output.dtype == "float64" else "float32"
    classes = None if reply.classes is None else np.asarray(reply.classes)
    return Reply(np.asarray(reply.scores, precision), classes)


def read_token(options: LoadOptions) -> str | None:
    """Returns the bearer token that the options name, if any, and hides it in later messages.

    No error repeats an option's value that names no variable or file, since that value may be the
    token itself, given by mistake.
    """
    if options.token_env and options.token_file:
        raise InputError("give --token_env or --token_file, not both")
    if options.token_env:
        token = os.environ.get(options.token_env, "")
        origin = "the variable named by --token_env"
    elif options.token_file:
        if not os.path.exists(options.token_file):
            raise InputError("the file named by --token_file does not exist")
        token = read_text(Path(options.token_file)).text
        origin = f"--token_file {options.token_file}"
    else:
        return None
    token = token.strip().removeprefix("Bearer ")
    if not re.fullmatch(r"[!-~]+", token):
        raise InputError(f"{origin} is empty, or holds more than one word of ASCII")
    remember_secret(token)
    return token


def read_certificates(options: LoadOptions) -> str | None:
    """Returns the PEM text of the authorities to trust, or None to trust the system's."""
    if options.ca_cert is None:
        return None
    text = read_text(Path(options.ca_cert)).text
    if "BEGIN CERTIFICATE" not in text:
        raise InputError(f"--ca_cert: {options.ca_cert} is not a PEM certificate")
    return text
