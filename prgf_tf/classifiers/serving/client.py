"""Sends batches of images to a served model, whatever its protocol.

The client encodes the images, splits a batch into concurrent requests, keeps to the rate limit and
retries transient faults. It turns every other `Fault` into an error that the user can act on.
"""

import random
import re
import threading
import time
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.batching import padded_to_multiple
from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.classifiers.loading.signatures import Binding, Signature, bind, chosen_signature
from prgf_tf.classifiers.loading.tf_examples import ASK_FOR_FEATURE, is_example_parsing_error
from prgf_tf.classifiers.replies.outputs import Reply
from prgf_tf.classifiers.serving.address import Address, Version
from prgf_tf.classifiers.serving.faults import (
    AccessRefused,
    Fault,
    NotFound,
    RequestTooLarge,
    SplitTraffic,
    TransientFault,
)
from prgf_tf.classifiers.serving.open_inference import OpenInferenceTransport
from prgf_tf.classifiers.serving.protocols import connect
from prgf_tf.classifiers.serving.transport import Images, ServedModelInfo, Transport, read_token
from prgf_tf.core.credentials import without_causes
from prgf_tf.core.errors import InputError, InputWarning, ModelGone, PrgfError, RunError, brief
from prgf_tf.data.pixels import MAX_PNG_CHANNELS, encode_png

# The wait before a retry starts at this many seconds, and doubles with each attempt.
_FIRST_BACKOFF_SECONDS = 0.05
# It grows no further than this, so that a server which has recovered is soon found.
_MAX_BACKOFF_SECONDS = 5.0
# Each wait is scaled by a random factor in this range, so that requests do not retry in step.
_JITTER_RANGE = (0.7, 1.3)
# A server may ask for a longer wait with Retry-After, which is honoured up to this.
_MAX_RETRY_AFTER_SECONDS = 60.0

# For concurrency alone, a batch is not split into requests of fewer images than this. Smaller ones
# cost the server more than the concurrency gains.
_MIN_IMAGES_PER_THREAD = 16
# A request holds at most this many bytes of images, so that the server can work on one request
# while the next arrives.
_MAX_IMAGE_BYTES_PER_REQUEST = 2**21
# Under a rate limit, a second's images go in at least this many requests, and not in one burst.
_MIN_REQUESTS_PER_SECOND = 4
# This stands for no limit on the number of images in a request.
_UNLIMITED_IMAGES = 2**30
# In JSON, each encoded image is wrapped as {"b64": "..."}, which takes about this many bytes.
_BASE64_WRAPPER_BYTES = 16
# An error quotes at most this many characters of what the server said.
_MAX_QUOTE_LENGTH = 1000

_ENCODERS: dict[str | None, Callable[[np.ndarray], bytes]] = {
    "png": encode_png,
    "raw": np.ndarray.tobytes,
}
# A string input, or a feature of a tf.Example, is taken to hold an image file if it is named so.
_FILE_INPUT_NAME = re.compile("image|bytes|b64|png|jpe?g|file", re.IGNORECASE)
_FILE_FEATURE_NAME = re.compile("encoded|png|jpe?g", re.IGNORECASE)
_ASK_FOR_ENCODING = 'encoding = "png" for a file, or "raw" bytes, "floats" or "integers"'
# Triton reports a version that it has unloaded as unavailable, which looks like a transient fault.
_VERSION_NOT_READY = re.compile("version|ready", re.IGNORECASE)
_STATED_BATCH_LIMIT = re.compile(r"batch.size (?:must be <= )?(\d+)")

_Result = TypeVar("_Result")


class _RetriesExhausted(Fault):
    """A transient fault has persisted through all retries."""


class ServingClient:
    """Queries one version of a served model. Constructing it connects and reads the metadata.

    Attributes:
        version: The version that replied first, to which all later requests go. It is None if
            neither the server nor the address names one.
        signature_names: The names of all of the model's signatures.
        binding: The chosen signature, with the input for the images and the output for the scores.
        has_class_names: Whether the server can list the class names of that output.
        num_repeated: The number of images that were sent beyond those given to `predict`: again
            after a fault, as padding, or to get the class names.
    """

    @without_causes()
    def __init__(self, address: Address, card: Card, options: LoadOptions) -> None:
        self._address = address
        self._card = card
        self._options = options
        self._token = read_token(options)
        self._threads = ThreadPoolExecutor(options.concurrency)
        self._lock = threading.Lock()  # It guards the counters and limits that the threads share.
        self._batch_ended = threading.Event()
        self._next_send_time = 0.0
        self.num_repeated = 0

        try:
            self._transport, model = self._with_retries(
                lambda: self._connect(address), num_images=0
            )
        except (Fault, InputError) as fault:
            raise self._connection_error(fault) from None

        self.version = address.version if model.version is None else model.version
        self.signature_names = set(model.signatures)
        self.binding = _bind_signature(model.signatures, card)
        self.has_class_names = self.binding.output_name in model.outputs_with_class_names
        image_shape = self.binding.image_shape
        self._fixed_batch_size = image_shape[0] if image_shape else None
        self._max_request_bytes = min(1e6 * options.max_request_mb, model.max_request_bytes)
        self._max_request_images = _initial_image_limit(options, model)

    @without_causes()
    def predict(self, batch: np.ndarray) -> Reply:
        """Returns a reply with a row for each image. The batch is already in the model's form."""
        images = self._encode(batch)
        size = self._fixed_batch_size or self._images_per_request(images)
        self._batch_ended.clear()
        try:
            return self._send_concurrently(_split(images, size)).first(len(batch))
        except Fault as fault:
            raise self._run_error(fault, self.version) from None

    def class_names(self, image: np.ndarray) -> list[str]:
        """Asks Triton for the class names, by sending it a batch of one image.

        If the server does not tell them, the list is empty. That is no error, since the scores
        mean the same without names.
        """
        transport = self._transport
        images = self._encode(image)
        assert isinstance(transport, OpenInferenceTransport)
        self._count_repeated(1)
        try:
            return self._with_retries(
                lambda: transport.class_names(self.version, self.binding, images), len(images)
            )
        except Fault as fault:
            message = f"the server does not tell its class names: {_one_line(fault)}"
            warnings.warn(message, InputWarning, stacklevel=1)
            return []

    def _connect(self, address: Address) -> tuple[Transport, ServedModelInfo]:
        return connect(address, self._card, self._options, self._token)

    # Turning a batch into requests.

    def _encode(self, batch: np.ndarray) -> Images:
        """Pads the batch to a multiple of any fixed batch size, and encodes it for the input."""
        padded = np.ascontiguousarray(padded_to_multiple(self._fixed_batch_size or 1, batch))
        self._count_repeated(len(padded) - len(batch))
        if self.binding.encoding == "png" and batch.shape[3] > MAX_PNG_CHANNELS:
            raise InputError(f"it takes PNG files, which cannot hold {batch.shape[3]} bands")
        images: Any = padded
        encode_image = _ENCODERS.get(self.binding.encoding)
        if encode_image:
            images = [encode_image(image) for image in padded]
        example = self.binding.example
        if example:
            return example.wrapped(tf.constant(images)).numpy().tolist()
        return images

    def _images_per_request(self, images: Images) -> int:
        """Returns a request size that keeps all threads busy, as far as the limits allow."""
        if isinstance(images, list):
            image_bytes = max(len(image) for image in images)
            sent_bytes = image_bytes * 4 // 3 + _BASE64_WRAPPER_BYTES
        else:
            image_bytes = images[0].nbytes
            sent_bytes = images[0].size * self._transport.bytes_per_value
        even_share = -(-len(images) // self._options.concurrency)  # This division rounds up.
        size = min(
            int(self._max_request_bytes // sent_bytes),
            max(_MIN_IMAGES_PER_THREAD, even_share),
            _MAX_IMAGE_BYTES_PER_REQUEST // image_bytes,
            self._max_request_images,
        )
        return max(1, size)

    def _send_concurrently(self, parts: list[Images]) -> Reply:
        try:
            return _join_replies(list(self._threads.map(self._send, parts)))
        finally:
            self._batch_ended.set()  # After an error or Ctrl-C, the other requests stop waiting.

    def _send(self, images: Images) -> Reply:
        """Sends the images in one request, or in smaller ones if that proves too large."""
        count = len(images)
        if count <= self._max_request_images or self._fixed_batch_size:
            try:
                reply = self._with_retries(
                    lambda: self._transport.predict(self.version, self.binding, images), count
                )
                return self._checked_rows(reply, count)
            except RequestTooLarge as fault:
                if not self._can_split(count):
                    raise
                self._count_repeated(count)
                self._lower_image_limit(fault, count)
        parts = _split(images, self._max_request_images)
        return _join_replies([self._send(part) for part in parts])

    def _can_split(self, num_images: int) -> bool:
        return num_images > 1 and not self._fixed_batch_size

    def _lower_image_limit(self, fault: RequestTooLarge, refused_count: int) -> None:
        """Keeps later requests to the batch size that the fault states, or else halves them."""
        limit = refused_count // 2
        stated = _STATED_BATCH_LIMIT.search(str(fault))
        if stated and 0 < int(stated[1]) < refused_count:
            limit = int(stated[1])
        with self._lock:
            self._max_request_images = min(self._max_request_images, limit)

    def _checked_rows(self, reply: Reply, num_images: int) -> Reply:
        """Returns the reply as one row for each image, if its shape is the declared one."""
        try:
            rows = reply.as_rows(num_images)
        except ValueError as error:
            raise Fault(str(error)) from None
        output = self.binding.output
        row_shape = output.shape[1:] if output.shape else ()
        has_fixed_width = bool(row_shape) and None not in row_shape and rows.classes is None
        if has_fixed_width and rows.scores.shape[1] != np.prod(np.array(row_shape)):
            raise Fault(f"the reply has the wrong shape: {reply.scores.shape}, not {output}")
        return rows

    # Retrying and pacing.

    def _with_retries(self, request: Callable[[], _Result], num_images: int) -> _Result:
        """Calls `request` within the rate limit, and repeats it after each transient fault."""
        attempt = 0
        while True:
            self._wait_for_rate_limit(num_images)
            try:
                return request()
            except TransientFault as fault:
                if isinstance(fault, RequestTooLarge) and self._can_split(num_images):
                    raise  # The server is out of memory, and `_send` will split the request.
                if attempt == self._options.retries:
                    message = f"unavailable after {attempt + 1} tries: {fault}"
                    raise _RetriesExhausted(message) from None
                self._wait(_seconds_before_retry(attempt, fault))
            attempt += 1
            self._count_repeated(num_images)

    def _wait_for_rate_limit(self, num_images: int) -> None:
        """Reserves these images' share of time under `max_qps`, and waits until it has passed."""
        if not self._options.max_qps:
            return
        with self._lock:
            now = time.monotonic()
            start = max(self._next_send_time, now)
            self._next_send_time = start + num_images / self._options.max_qps
            seconds = self._next_send_time - now
        self._wait(seconds)

    def _wait(self, seconds: float) -> None:
        """Sleeps, but raises a `Fault` as soon as nobody waits for the batch any more."""
        if self._batch_ended.wait(seconds):
            raise Fault("abandoned")

    def _count_repeated(self, num_images: int) -> None:
        with self._lock:
            self.num_repeated += num_images

    # Explaining faults to the user.

    def _connection_error(self, fault: Fault | InputError) -> PrgfError:
        """Returns the error to raise when the first request, for the model's metadata, fails."""
        if _may_mean_missing_version(fault):
            wanted = self._address.version
            available = self._other_version(wanted)
            if available is not None:
                return InputError(
                    f"it has version {available}, and no version {wanted} ({_one_line(fault)})"
                )
        if isinstance(fault, _RetriesExhausted):
            return self._run_error(fault, version=None)
        return InputError(_one_line(fault))

    def _run_error(self, fault: Fault, version: Version | None) -> RunError:
        """Returns the error that stops the run after a request to `version` has failed."""
        server = f"the server at {self._address.host}"
        if _may_mean_missing_version(fault) and self._has_lost_version(version):
            return ModelGone(
                f"{server} no longer has version {version} ({_one_line(fault)}); by default it "
                "unloads a version when a newer one arrives. Finished results are kept. To finish "
                f"them, serve that version again and end the address with /versions/{version}. To "
                "attack the newest, choose another --output_dir, or add --overwrite"
            )
        if is_example_parsing_error(str(fault)):
            return RunError(
                f"{server} takes a tf.Example ({_one_line(fault)}); {ASK_FOR_FEATURE}, and give "
                "any other in `other_inputs`"
            )
        if isinstance(fault, _RetriesExhausted):
            return RunError(f"{server} is {_one_line(fault)}")
        return RunError(f"{server} failed: {_one_line(fault)}")

    def _has_lost_version(self, version: Version | None) -> bool:
        """Asks the server whether it still has the version.

        A prediction's status does not tell, since a graph that fails can give the same one.
        """
        if version is None:
            return False
        try:
            self._connect(replace(self._address, version=version))
        except NotFound:
            return True
        except (Fault, InputError) as fault:
            return _may_mean_missing_version(fault) and self._other_version(version) is not None
        return False

    def _other_version(self, version: Version | None) -> Version | None:
        """Returns the version that replies when none is named, if that is not `version`."""
        if version is None:
            return None
        try:
            _, model = self._connect(replace(self._address, version=None))
        except (Fault, InputError):
            return None
        return None if model.version == version else model.version


def _bind_signature(signatures: Mapping[str, Signature], card: Card) -> Binding:
    """Chooses the signature, and its input and output, by the card and the server's metadata."""
    name = chosen_signature(signatures, card)
    binding = bind(signatures, card, guess_output=False)
    if binding.takes_encoded:
        _require_known_encoding(signatures[name], binding.input_name, card)
    return binding


def _require_known_encoding(signature: Signature, input_name: str, card: Card) -> None:
    """Raises `InputError` unless the card or a name shows what a string input is to hold.

    Metadata does not show that. Nor may we find it by trial: a server can batch our requests with
    those of others, and a wrong guess would fail them all.
    """
    if card.example_feature:
        if not (card.encoding or _FILE_FEATURE_NAME.search(card.example_feature)):
            raise InputError(
                f"a server does not show what the feature `{card.example_feature}` holds. Say so "
                f"in the card: {_ASK_FOR_ENCODING}"
            )
        return
    is_named_as_example = "example" in input_name.lower() and not card.encoding
    if signature.method.endswith("/classify") or is_named_as_example:
        raise InputError(
            f"it takes a tf.Example, whose features a server does not show; {ASK_FOR_FEATURE}, "
            f"and {_ASK_FOR_ENCODING}"
        )
    # Only TF Serving names a method. Another server's strings are taken to be files.
    if signature.method and not (card.encoding or _FILE_INPUT_NAME.search(input_name)):
        raise InputError(
            f"the server does not show whether its input `{input_name}` takes an image file or a "
            'tf.Example. For a file, set encoding = "png" in a card. For a tf.Example, '
            f"{ASK_FOR_FEATURE}"
        )


def _initial_image_limit(options: LoadOptions, model: ServedModelInfo) -> int:
    """Returns the most images that a request may hold, until one is refused as too large."""
    limit = _UNLIMITED_IMAGES
    if options.max_qps:
        limit = max(1, int(options.max_qps / _MIN_REQUESTS_PER_SECOND))
    if model.max_batch_size:
        limit = min(limit, model.max_batch_size)
    return limit


def _split(images: Images, size: int) -> list[Images]:
    return [images[start : start + size] for start in range(0, len(images), size)]


def _join_replies(replies: list[Reply]) -> Reply:
    widths = {reply.scores.shape[1] for reply in replies}
    if len(widths) > 1:
        raise Fault("the replies have the wrong shape: their numbers of classes differ")
    return Reply.joined(replies)


def _seconds_before_retry(attempt: int, fault: TransientFault) -> float:
    """Returns an exponential back-off with jitter, or the server's own wait if that is longer."""
    backoff = min(_FIRST_BACKOFF_SECONDS * 2**attempt, _MAX_BACKOFF_SECONDS)
    jitter = random.uniform(*_JITTER_RANGE)
    requested = min(fault.retry_after, _MAX_RETRY_AFTER_SECONDS)
    return max(backoff * jitter, requested)


def _may_mean_missing_version(fault: Exception) -> bool:
    """Tells whether the fault may be the server's way of saying that it lacks the version.

    Servers say that in many ways, but never as they refuse a token or report an overload.
    """
    if isinstance(fault, TransientFault | _RetriesExhausted):
        return bool(_VERSION_NOT_READY.search(str(fault)))
    return isinstance(fault, Fault) and not isinstance(fault, AccessRefused | SplitTraffic)


def _one_line(fault: Exception) -> str:
    """Returns a fault's message on one line, shortened, and without the errors that caused it."""
    return brief(Fault(str(fault)), _MAX_QUOTE_LENGTH)
