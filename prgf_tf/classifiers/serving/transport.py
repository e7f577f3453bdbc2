"""What the protocols have in common."""

import math
import os
import re
import threading
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.classifiers.loading.signatures import Binding, Signature
from prgf_tf.classifiers.replies.outputs import Reply, TensorInfo
from prgf_tf.classifiers.serving.address import Version
from prgf_tf.core.credentials import redacted, remember_secret
from prgf_tf.core.errors import InputError
from prgf_tf.data.text import read_text

Images = np.ndarray | list[bytes]
LARGEST_REPLY = 2**28  # bytes; 512 rows of 21,000 scores take half of that as JSON
_TOO_LARGE = re.compile(
    r"larger than max|too large|exceeds (the )?(max|limit)|batch.size must be <=", re.IGNORECASE
)
_OUT_OF_MEMORY = re.compile(r"\bOOM\b|out of memory|failed to allocate", re.IGNORECASE)
# The end of the name of a header or field that tells who answered, without its - and _.
_NAMES_A_MODEL = re.compile(r"(model(id|name|version|versionid)?|productionvariant)$")
_DTYPES = {"DT_FLOAT": "float32", "DT_DOUBLE": "float64", "DT_HALF": "float16"}


class Fault(Exception):
    """A failed request that would fail again. Its message has the server's own words."""

    def __init__(self, message: str) -> None:
        super().__init__(redacted(message))


class PassingFault(Fault):
    """A time-out, an overload or a dropped connection."""

    def __init__(self, message: str, retry_after: float = 0.0) -> None:
        super().__init__(message)
        self.retry_after = retry_after


class TooLarge(Fault):
    """The same images may pass in smaller requests."""


class OutOfMemory(TooLarge, PassingFault):
    """Where the request cannot be split, other requests may yet free the memory."""


class NotFound(Fault):
    """The server has no such model, version or route, or its graph lacks something."""


class NotImplementedThere(Fault):
    """The server does not know this call, or cannot run an operation of its graph."""


class Refused(Fault):
    """The server does not let us in."""

    def __init__(self, message: str) -> None:
        super().__init__(f"access is refused (see --token_env and --token_file): {message}")


class SplitTraffic(Fault):
    """Several models answer at one address."""


class OneModel:
    """Compares how each prediction names its model with how the first did."""

    def __init__(self) -> None:
        self._first: dict[str, str] | None = None
        self._other: dict[str, str] | None = None  # kept, so that no later reply is trusted
        self._lock = threading.Lock()

    def require(self, fields: Iterable[tuple[str, Any]]) -> None:
        """Takes a reply's headers and top-level fields, as names and values."""
        names = {
            key.lower(): str(value)
            for key, value in fields
            if isinstance(value, str | int)
            and _NAMES_A_MODEL.search(re.sub("[-_]", "", key.lower()))
        }
        with self._lock:
            if self._first is None:
                self._first = names
            elif names != self._first:
                self._other = names
            first, other = self._first, self._other
        if other is not None:
            key = min(key for key in first | other if first.get(key) != other.get(key))
            one, two = (each.get(key) or "an unnamed one" for each in (first, other))
            raise SplitTraffic(
                f"the models {one} and {two} share its traffic (by `{key}` in its replies), and "
                "their scores cannot be compared. Give an endpoint that has only one"
            )


@dataclass(frozen=True)
class Served:
    """What a server says of the version that answers."""

    version: Version | None
    signatures: Mapping[str, Signature]
    batch_limit: int | None = None
    labelled: frozenset[str] = frozenset()  # the outputs whose class names it can tell
    byte_limit: float = math.inf  # of a request


class Transport(Protocol):
    @property
    def bytes_a_value(self) -> int:
        """An upper bound for one float on the wire."""

    def describe(self) -> Served: ...

    def predict(self, version: Version | None, binding: Binding, images: Images) -> Reply: ...


def fault_of_size(message: str) -> TooLarge | None:
    if _OUT_OF_MEMORY.search(message):
        return OutOfMemory(message)
    return TooLarge(message) if _TOO_LARGE.search(message) else None


def undeclared(card: Card, why: str) -> dict[str, TensorInfo]:
    """The input of a server that does not describe it."""
    if card.image_size is None:
        raise InputError(f"{why}. If the address is right, give the model's size with --image_size")
    if card.example_feature or card.encoding in ("png", "raw"):
        info = TensorInfo("string", (None,))
    else:
        info = TensorInfo("uint8" if card.encoding == "integers" else "float32", None)
    return {card.input_name or "input-0": info}


def scores_as_sent(reply: Reply, binding: Binding) -> Reply:
    """Digits that round-trip give the server's float32 exactly only when read as float32."""
    precision = "float64" if binding.output.dtype == "float64" else "float32"
    classes = None if reply.classes is None else np.asarray(reply.classes)
    return Reply(np.asarray(reply.scores, precision), classes)


def dtype_name(proto_name: str) -> str:
    return _DTYPES.get(proto_name, proto_name.removeprefix("DT_").lower())


def read_token(options: LoadOptions) -> str | None:
    if options.token_env and options.token_file:
        raise InputError("give --token_env or --token_file, not both")
    # A value that names nothing is not repeated: it may be the token itself, given by mistake.
    if options.token_env:
        token, origin = os.environ.get(options.token_env, ""), "the variable named by --token_env"
    elif options.token_file:
        if not os.path.exists(options.token_file):
            raise InputError("the file named by --token_file does not exist")
        token, origin = (
            read_text(Path(options.token_file)).text,
            f"--token_file {options.token_file}",
        )
    else:
        return None
    token = token.strip().removeprefix("Bearer ")
    if not re.fullmatch(r"[!-~]+", token):
        raise InputError(f"{origin} is empty, or holds more than one word of ASCII")
    remember_secret(token)
    return token


def read_certificates(options: LoadOptions) -> str | None:
    if options.ca_cert is None:
        return None
    text = read_text(Path(options.ca_cert)).text
    if "BEGIN CERTIFICATE" not in text:
        raise InputError(f"--ca_cert: {options.ca_cert} is not a PEM certificate")
    return text
