"""Defines the ways in which a request to a server fails, whatever the protocol.

The HTTP and gRPC connections turn their status codes into these exceptions. The client decides by
an exception's class whether to retry the request, to split it, or to give up.
"""

import re
import threading
from collections.abc import Iterable
from typing import Any

from prgf_tf.core.credentials import redacted

_TOO_LARGE_MESSAGE = re.compile(
    r"larger than max|too large|exceeds (the )?(max|limit)|batch.size must be <=", re.IGNORECASE
)
_OUT_OF_MEMORY_MESSAGE = re.compile(r"\bOOM\b|out of memory|failed to allocate", re.IGNORECASE)
# Matches the name of a header or field that tells which model replied, such as `deployedModelId`,
# once that name is in lower case and without hyphens and underscores.
_MODEL_IDENTITY_KEY = re.compile(r"(model(id|name|version|versionid)?|productionvariant)$")


class Fault(Exception):
    """A request has failed, and unless a subclass says otherwise it would fail again.

    The message quotes the server, with any credentials removed.
    """

    def __init__(self, message: str) -> None:
        super().__init__(redacted(message))


class TransientFault(Fault):
    """A request met a time-out, an overload or a dropped connection, and may pass if repeated.

    `retry_after` is the number of seconds that the server has asked us to wait.
    """

    def __init__(self, message: str, retry_after: float = 0.0) -> None:
        super().__init__(message)
        self.retry_after = retry_after


class RequestTooLarge(Fault):
    """The request exceeds a limit of the server, so its images may pass in smaller requests."""


class ServerOutOfMemory(RequestTooLarge, TransientFault):
    """The server ran out of memory.

    A request that cannot be split is retried, since other requests may yet free the memory.
    """


class RequestRejected(Fault):
    """An HTTP server has read the request and rejected it, but may accept it in another form."""

    def combined_with(self, second: "RequestRejected", second_form: str) -> "RequestRejected":
        """Returns one fault for two forms of a request, since either reply may name the cause."""
        if str(self) == str(second):
            return self
        return RequestRejected(f"{self}; {second_form}, {second}")


class NotFound(Fault):
    """The server has no such model, version or route, or the model's graph lacks something."""


class Unimplemented(Fault):
    """The server does not know this call, or cannot run an operation of the model's graph."""


class AccessRefused(Fault):
    """The server wants a token, or does not accept ours."""

    def __init__(self, message: str) -> None:
        super().__init__(f"access is refused (see --token_env and --token_file): {message}")


class SplitTraffic(Fault):
    """Several models reply at one address, so their scores cannot be compared."""


def size_fault(message: str) -> RequestTooLarge | None:
    """Returns a fault if a server's message blames the request's size, and otherwise None."""
    if _OUT_OF_MEMORY_MESSAGE.search(message):
        return ServerOutOfMemory(message)
    if _TOO_LARGE_MESSAGE.search(message):
        return RequestTooLarge(message)
    return None


class SplitTrafficDetector:
    """Checks that every prediction names the same model as the first did. It is thread-safe."""

    def __init__(self) -> None:
        self._first_identity: dict[str, str] | None = None
        # A second identity is kept once it has been seen, so that no later reply is trusted.
        self._other_identity: dict[str, str] | None = None
        self._lock = threading.Lock()

    def check(self, fields: Iterable[tuple[str, Any]]) -> None:
        """Raises `SplitTraffic` if this reply, or an earlier one, came from a second model.

        `fields` holds the reply's headers and top-level fields, as pairs of name and value.
        """
        identity = _model_identity(fields)
        with self._lock:
            if self._first_identity is None:
                self._first_identity = identity
            elif identity != self._first_identity:
                self._other_identity = identity
            first = self._first_identity
            other = self._other_identity
        if other is None:
            return
        key = min(key for key in first | other if first.get(key) != other.get(key))
        first_name = first.get(key) or "an unnamed one"
        other_name = other.get(key) or "an unnamed one"
        raise SplitTraffic(
            f"the models {first_name} and {other_name} share its traffic (by `{key}` in its "
            "replies), and their scores cannot be compared. Give an endpoint that has only one"
        )


def _model_identity(fields: Iterable[tuple[str, Any]]) -> dict[str, str]:
    """Returns those headers and fields of a reply that tell which model gave it."""
    identity = {}
    for key, value in fields:
        plain_key = re.sub("[-_]", "", key.lower())
        if isinstance(value, str | int) and _MODEL_IDENTITY_KEY.search(plain_key):
            identity[key.lower()] = str(value)
    return identity
