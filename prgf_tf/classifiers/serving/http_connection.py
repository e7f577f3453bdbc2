"""Makes HTTP requests to one server, for all of the REST protocols.

The connection takes care of TLS and the token, bounds the time and size of each reply, and turns
each failure into a `Fault` that quotes the server.
"""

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
from prgf_tf.classifiers.serving.faults import (
    AccessRefused,
    Fault,
    NotFound,
    RequestRejected,
    RequestTooLarge,
    SplitTrafficDetector,
    TransientFault,
    Unimplemented,
    size_fault,
)
from prgf_tf.classifiers.serving.transport import MAX_REPLY_BYTES, read_certificates
from prgf_tf.core.credentials import redacted
from prgf_tf.core.errors import InputError, brief

# A request's body is a list of bytes or views of them. They are sent in turn, and never joined.
Body = list[Any]

_TRANSIENT_STATUSES = (408, 429, 503, 504)
# Servers report a request that is too large under these too, so the message has to decide.
_POSSIBLE_SIZE_STATUSES = (400, 429, 500)
# An unreachable server is noticed after this long, and not only after the time-out for a reply.
_CONNECT_SECONDS = 5.0
# A reply is read in chunks of this size, so that one without end is noticed early.
_CHUNK_BYTES = 2**20
# A fault keeps this many characters of a reply. The client shortens them further for the user.
_MAX_QUOTED_CHARACTERS = 2**16


class HttpResponse(NamedTuple):
    """Holds a reply that has been read to its end."""

    status: int
    headers: urllib3.HTTPHeaderDict
    data: bytes
    reason: str  # The phrase after the status, such as "Not Found".


class HttpConnection:
    """Holds a pool of connections to one server. It follows no redirect, and makes no retry."""

    def __init__(self, address: Address, options: LoadOptions, token: str | None) -> None:
        self._headers = {"Content-Type": "application/json"}
        if token:
            self._headers["Authorization"] = f"Bearer {token}"
        self._split_traffic_detector = SplitTrafficDetector()
        self._pool = _connection_pool(address, options)

    def request(
        self, path: str, body: Body | None = None, headers: dict[str, str] | None = None
    ) -> HttpResponse:
        """Sends a POST if there is a body, and else a GET. Any status but 200 raises a `Fault`."""
        method = "POST" if body else "GET"
        all_headers = self._headers | (headers or {})
        if body:
            all_headers["Content-Length"] = str(sum(len(part) for part in body))
        try:
            unread = self._pool.urlopen(
                method, path, body, all_headers, redirect=False, preload_content=False
            )
            response = _read_to_end(unread)
        except (urllib3.exceptions.HTTPError, OSError) as error:
            raise _connection_fault(error) from None
        if response.status != 200:
            raise _status_fault(response)
        return response

    def get_json(self, path: str) -> Any:
        return _parse_json(self.request(path).data)

    def parse_prediction(
        self, response: HttpResponse, key: str, json_length: int | None = None
    ) -> dict[str, Any]:
        """Returns a prediction's JSON as a dict that has the model's outputs under `key`.

        Raises a `Fault` if the outputs are missing or hold an error, or if another model has
        replied than before. Where binary data follows the JSON, `json_length` says where.
        """
        content = _parse_json(response.data[:json_length])
        if not isinstance(content, dict):
            content = {key: content}
        rows = content.get(key)
        if rows in (None, [], {}):
            raise Fault(
                with_server_text(f"the reply has the wrong shape: it lacks `{key}`", content)
            )
        if isinstance(rows, list):
            errors = [row for row in rows if _is_error(row)]
            if errors:
                problem = "the reply has an error in place of an image's scores"
                raise Fault(with_server_text(problem, errors))
        self._split_traffic_detector.check([*response.headers.items(), *content.items()])
        return content


def with_server_text(problem: str, content: Any) -> str:
    """Appends the text in a reply's JSON to `problem`, as some servers send errors with a 200."""
    text = _text_in(content)
    return f"{problem}. It says: {text}" if text else problem


def _connection_pool(address: Address, options: LoadOptions) -> urllib3.HTTPConnectionPool:
    """Returns a pool whose time-out holds for a whole reply, and not for each read."""
    try:
        context = ssl.create_default_context(cadata=read_certificates(options))
    except ssl.SSLError as error:
        raise InputError(f"--ca_cert: {options.ca_cert}: {brief(error)}") from error
    tls_arguments = {"ssl_context": context} if address.uses_tls else {}
    timeout = urllib3.Timeout(connect=min(_CONNECT_SECONDS, options.timeout), read=options.timeout)
    pool = urllib3.connection_from_url(
        f"{address.scheme}://{address.host}",
        maxsize=options.concurrency,
        retries=False,
        timeout=timeout,
        **tls_arguments,
    )
    # The pool's connection class depends on the scheme, so its subclass is made here.
    pool.ConnectionCls = type(
        "TimedConnection", (pool.ConnectionCls,), {"response_class": _DeadlineResponse}
    )
    return pool


class _DeadlineResponse(http.client.HTTPResponse):
    """Reads a response's status, headers and body through one `_DeadlineStream`."""

    def __init__(self, connection: socket.socket, *args: Any, **kwargs: Any) -> None:
        super().__init__(connection, *args, **kwargs)
        self.fp = io.BufferedReader(_DeadlineStream(connection, self.fp.detach()))


class _DeadlineStream(io.RawIOBase):
    """Reads from a socket, and lets all reads together take as long as the socket's time-out.

    The time-out itself holds for each read, so a reply that trickles in would never reach it.
    """

    def __init__(self, connection: socket.socket, stream: Any) -> None:
        self._connection = connection
        self._stream = stream
        self._deadline = time.monotonic() + (connection.gettimeout() or 0)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        seconds_left = self._deadline - time.monotonic()
        if seconds_left <= 0:
            raise TimeoutError
        self._connection.settimeout(seconds_left)
        return self._stream.readinto(buffer)

    def close(self) -> None:
        self._stream.close()
        super().close()


def _read_to_end(response: urllib3.BaseHTTPResponse) -> HttpResponse:
    """Reads a response's body, and raises a `Fault` as soon as that exceeds the limit."""
    chunks = []
    size = 0
    for chunk in response.stream(_CHUNK_BYTES):
        chunks.append(chunk)
        size += len(chunk)
        if size > MAX_REPLY_BYTES:
            response.close()
            raise Fault(
                f"its reply is larger than {MAX_REPLY_BYTES // 2**20} MB, the limit. If that is no "
                "fault, lower --batch_size"
            )
    return HttpResponse(response.status, response.headers, b"".join(chunks), response.reason or "")


def _parse_json(data: bytes) -> Any:
    try:
        return json.loads(data)  # Unlike orjson, the standard parser reads a bare NaN.
    except (ValueError, RecursionError):
        raise Fault(f"the reply is not JSON: {_quote_bytes(data)}") from None


def _is_error(row: Any) -> bool:
    """Tells whether an image's entry in a prediction is an error report instead of its outputs."""
    return isinstance(row, dict) and bool(row.get("error")) and isinstance(row["error"], str | dict)


def _connection_fault(error: Exception) -> Fault:
    """Returns the fault for a request that got no complete reply."""
    cause = error.args[0] if error.args else None
    if isinstance(cause, ssl.SSLCertVerificationError):
        return Fault(f"its TLS certificate is not trusted ({cause.verify_message}); see --ca_cert")
    if isinstance(cause, ssl.SSLError) and not isinstance(cause, ssl.SSLEOFError):
        return Fault(f"TLS failed: {cause}")
    if isinstance(error, urllib3.exceptions.NewConnectionError):
        return TransientFault("cannot connect")
    if any(_is_http2_frame(argument) for argument in error.args):
        return Fault("its port speaks gRPC and not HTTP; give grpc://HOST:PORT/NAME")
    if isinstance(error, urllib3.exceptions.TimeoutError):
        return TransientFault("it timed out (see --timeout)")
    return TransientFault("the connection dropped")


def _is_http2_frame(cause: Any) -> bool:
    """Tells whether the status line began with a zero byte, as a gRPC server's first frame does."""
    return isinstance(cause, http.client.BadStatusLine) and str(cause).startswith("\0")


def _status_fault(response: HttpResponse) -> Fault:
    """Returns the fault that a status other than 200 stands for."""
    status = response.status
    message = f"HTTP {status}: {_error_text(response)}".removesuffix(": ")
    if status == 413:
        return RequestTooLarge(message)
    if status in _POSSIBLE_SIZE_STATUSES:
        too_large = size_fault(message)
        if too_large is not None:
            return too_large
    if status in _TRANSIENT_STATUSES:
        retry_after = response.headers.get("Retry-After", "")
        return TransientFault(message, float(retry_after) if retry_after.isdecimal() else 0.0)
    if 300 <= status < 400:
        return Fault(f"redirects are not followed; give the final address ({message})")
    if status in (401, 403):
        return AccessRefused(message)
    if status in (405, 501):
        return Unimplemented(message)
    if status == 404:
        return NotFound(message)
    return RequestRejected(message)


def _error_text(response: HttpResponse) -> str:
    """Returns the text in an error's JSON, or else its whole body, or else its status phrase."""
    try:
        json_text = _text_in(json.loads(response.data))
    except (ValueError, RecursionError):
        json_text = ""
    return json_text or _quote_bytes(response.data) or _quote(response.reason)


def _text_in(content: Any) -> str:
    """Joins all distinct strings in a reply's JSON, as each server has its own keys for errors."""
    texts = []
    stack = [content]
    while stack:
        item = stack.pop()
        if isinstance(item, str) and item:
            texts.append(item)
        elif isinstance(item, dict):
            stack.extend(reversed(item.values()))
        elif isinstance(item, list):
            stack.extend(reversed(item))
    return _quote("; ".join(dict.fromkeys(texts)))


def _quote_bytes(data: bytes) -> str:
    return _quote(data[: 2 * _MAX_QUOTED_CHARACTERS].decode(errors="replace"))


def _quote(text: str) -> str:
    """Returns the beginning of a server's text, without credentials.

    Those are hidden in a longer piece before it is cut, since half of one would not be recognised.
    """
    return redacted(text[: 2 * _MAX_QUOTED_CHARACTERS])[:_MAX_QUOTED_CHARACTERS]
