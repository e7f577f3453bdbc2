"""One server over HTTP: connections, TLS, the token, and what each failure means."""

import http.client
import io
import json
import socket
import ssl
import time
from typing import Any, NamedTuple

import urllib3

from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.classifiers.serving.address import Address
from prgf_tf.classifiers.serving.transport import (
    LARGEST_REPLY,
    Fault,
    NotFound,
    NotImplementedThere,
    OneModel,
    PassingFault,
    Refused,
    TooLarge,
    fault_of_size,
    read_certificates,
)
from prgf_tf.core.credentials import redacted
from prgf_tf.core.errors import InputError, brief

_PASSING_STATUSES = (408, 429, 503, 504)
_CONNECT_SECONDS = 5.0
_QUOTED = 2**16  # characters of a reply that an error is made from

Body = list[Any]  # bytes or views of them, which are sent in turn and not joined


class Rejected(Fault):
    """The server has read the request, and may take it in another form."""

    def followed_by(self, second: "Rejected", form: str) -> "Rejected":
        """Returns one fault for two forms of a request. Either reply may name the cause."""
        return self if str(self) == str(second) else Rejected(f"{self}; {form}, {second}")


class Response(NamedTuple):
    status: int
    headers: urllib3.HTTPHeaderDict
    data: bytes
    reason: str  # the words after the status


class _BeforeDeadline(io.RawIOBase):
    """A socket's time-out is for each read, and a reply that drips would never meet it."""

    def __init__(self, connection: socket.socket, stream: Any) -> None:
        self._connection, self._stream = connection, stream
        self._deadline = time.monotonic() + (connection.gettimeout() or 0)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if (left := self._deadline - time.monotonic()) <= 0:
            raise TimeoutError
        self._connection.settimeout(left)
        return self._stream.readinto(buffer)

    def close(self) -> None:
        self._stream.close()
        super().close()


class _TimedResponse(http.client.HTTPResponse):
    def __init__(self, connection: socket.socket, *more: Any, **options: Any) -> None:
        super().__init__(connection, *more, **options)
        self.fp = io.BufferedReader(_BeforeDeadline(connection, self.fp.detach()))


class Http:
    def __init__(self, address: Address, options: LoadOptions, token: str | None) -> None:
        self._headers = {"Content-Type": "application/json"}
        self._one_model = OneModel()
        if token:
            self._headers["Authorization"] = f"Bearer {token}"
        try:
            context = ssl.create_default_context(cadata=read_certificates(options))
        except ssl.SSLError as error:
            raise InputError(f"--ca_cert: {options.ca_cert}: {brief(error)}") from error
        self._pool = urllib3.connection_from_url(
            f"{address.scheme}://{address.host}",
            maxsize=options.concurrency,
            retries=False,
            timeout=urllib3.Timeout(
                connect=min(_CONNECT_SECONDS, options.timeout), read=options.timeout
            ),
            **({"ssl_context": context} if address.uses_tls else {}),
        )
        bases, timed = (self._pool.ConnectionCls,), {"response_class": _TimedResponse}
        self._pool.ConnectionCls = type("TimedConnection", bases, timed)

    def request(
        self, path: str, body: Body | None = None, headers: dict[str, str] | None = None
    ) -> Response:
        method, headers = "POST" if body else "GET", self._headers | (headers or {})
        if body:
            headers["Content-Length"] = str(sum(map(len, body)))
        try:
            reply = _whole(
                self._pool.urlopen(
                    method, path, body, headers, redirect=False, preload_content=False
                )
            )
        except (urllib3.exceptions.HTTPError, OSError) as error:
            raise _connection_fault(error) from None
        if reply.status != 200:
            raise _status_fault(reply)
        return reply

    def json(self, path: str) -> Any:
        return parse_json(self.request(path).data)

    def prediction(self, reply: Response, key: str, length: int | None = None) -> dict[str, Any]:
        """Returns the JSON in the first `length` bytes of a reply, whose scores are under `key`."""
        content = parse_json(reply.data[:length])
        if not isinstance(content, dict):
            content = {key: content}
        if (rows := content.get(key)) in (None, [], {}):
            raise Fault(with_words(f"the reply has the wrong shape: it lacks `{key}`", content))
        if isinstance(rows, list) and (failed := list(filter(_is_error, rows))):
            raise Fault(with_words("the reply has an error in place of an image's scores", failed))
        self._one_model.require([*reply.headers.items(), *content.items()])
        return content


def _is_error(row: Any) -> bool:
    return isinstance(row, dict) and bool(row.get("error")) and isinstance(row["error"], str | dict)


def _whole(reply: urllib3.BaseHTTPResponse) -> Response:
    parts, size = [], 0
    for part in reply.stream(2**20):
        parts.append(part)
        if (size := size + len(part)) > LARGEST_REPLY:
            reply.close()
            raise Fault(
                f"its reply is larger than {LARGEST_REPLY >> 20} MB, the limit. If that is no "
                "fault, lower --batch_size"
            )
    return Response(reply.status, reply.headers, b"".join(parts), reply.reason or "")


def parse_json(text: bytes) -> Any:
    try:
        return json.loads(text)  # unlike orjson, it reads a bare NaN
    except (ValueError, RecursionError):
        raise Fault(f"the reply is not JSON: {_quoted(text)}") from None


def with_words(problem: str, content: Any) -> str:
    """Adds what a reply says, since some servers report an error with the status 200."""
    words = _words_in(content)
    return f"{problem}. It says: {words}" if words else problem


def _words_in(content: Any) -> str:
    """Returns all the text in a reply's JSON, as each server has its own keys for an error."""
    texts, waiting = [], [content]
    while waiting:
        item = waiting.pop()
        if isinstance(item, str) and item:
            texts.append(item)
        elif isinstance(item, dict):
            waiting += reversed(item.values())
        elif isinstance(item, list):
            waiting += reversed(item)
    return _shortened("; ".join(dict.fromkeys(texts)))


def _quoted(data: bytes) -> str:
    return _shortened(data[: 2 * _QUOTED].decode(errors="replace"))


def _shortened(text: str) -> str:
    """Hides credentials before it cuts, as half of one would not be recognised."""
    return redacted(text[: 2 * _QUOTED])[:_QUOTED]


def _connection_fault(error: Exception) -> Fault:
    cause = error.args[0] if error.args else None
    if isinstance(cause, ssl.SSLCertVerificationError):
        return Fault(f"its TLS certificate is not trusted ({cause.verify_message}); see --ca_cert")
    if isinstance(cause, ssl.SSLError) and not isinstance(cause, ssl.SSLEOFError):
        return Fault(f"TLS failed: {cause}")
    if isinstance(error, urllib3.exceptions.NewConnectionError):
        return PassingFault("cannot connect")
    if any(
        isinstance(each, http.client.BadStatusLine) and str(each)[:1] == "\0" for each in error.args
    ):
        return Fault("its port speaks gRPC and not HTTP; give grpc://HOST:PORT/NAME")
    timed_out = isinstance(error, urllib3.exceptions.TimeoutError)
    return PassingFault("it timed out (see --timeout)" if timed_out else "the connection dropped")


def _status_fault(reply: Response) -> Fault:
    try:
        words = _words_in(json.loads(reply.data))
    except (ValueError, RecursionError):
        words = ""
    words = words or _quoted(reply.data) or _shortened(reply.reason)
    message = f"HTTP {reply.status}: {words}".removesuffix(": ")
    if reply.status == 413:
        return TooLarge(message)
    if reply.status in (400, 429, 500) and (fault := fault_of_size(message)):
        return fault
    if reply.status in _PASSING_STATUSES:
        wait = reply.headers.get("Retry-After", "")
        return PassingFault(message, float(wait) if wait.isdecimal() else 0.0)
    if 300 <= reply.status < 400:
        return Fault(f"redirects are not followed; give the final address ({message})")
    if reply.status in (401, 403):
        return Refused(message)
    if reply.status in (405, 501):
        return NotImplementedThere(message)
    return NotFound(message) if reply.status == 404 else Rejected(message)
