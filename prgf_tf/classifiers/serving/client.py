"""Splitting, pacing and retrying the requests to a served model."""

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

from prgf_tf.classifiers.batching import padded_to
from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.classifiers.loading.signatures import Binding, Signature, bind, chosen_signature
from prgf_tf.classifiers.loading.tf_examples import ASK_FOR_FEATURE, is_complaint_about_example
from prgf_tf.classifiers.replies.outputs import Reply
from prgf_tf.classifiers.serving.address import Address, Version
from prgf_tf.classifiers.serving.open_inference import OpenInferenceTransport
from prgf_tf.classifiers.serving.protocols import connect
from prgf_tf.classifiers.serving.transport import (
    Fault,
    Images,
    NotFound,
    PassingFault,
    Refused,
    Served,
    SplitTraffic,
    TooLarge,
    Transport,
    read_token,
)
from prgf_tf.core.credentials import without_causes
from prgf_tf.core.errors import InputError, InputWarning, ModelGone, RunError, brief
from prgf_tf.data.pixels import MAX_PNG_CHANNELS, encode_png

_FIRST_WAIT, _LONGEST_WAIT, _LONGEST_ASKED_WAIT = 0.05, 5.0, 60.0
_SMALLEST_SPLIT = 16  # images; smaller requests cost the server more than concurrency gains
_QUICKEST_BYTES = 2**21  # of pixels; a server can work on one request while the next arrives
_ENCODERS: dict[str | None, Callable[[np.ndarray], bytes]] = {
    "png": encode_png,
    "raw": np.ndarray.tobytes,
}
_FILES = re.compile("image|bytes|b64|png|jpe?g|file", re.IGNORECASE)  # in an input's name
_FILE_FEATURES = re.compile("encoded|png|jpe?g", re.IGNORECASE)
_ASK_FOR_ENCODING = 'encoding = "png" for a file, or "raw" bytes, "floats" or "integers"'
_NOT_READY = re.compile("version|ready", re.IGNORECASE)  # Triton calls a lost version unavailable
_LONGEST_QUOTE = 1000  # characters

_Value = TypeVar("_Value")


class _Unavailable(Fault):
    """A passing fault that has not passed."""


class Client:
    @without_causes()
    def __init__(self, address: Address, card: Card, options: LoadOptions) -> None:
        self._address, self._card, self._options = address, card, options
        self._token = read_token(options)
        self._threads = ThreadPoolExecutor(options.concurrency)
        self._lock, self._abandoned = threading.Lock(), threading.Event()
        self._next_slot = 0.0
        self.repeated = 0  # images that were sent again, or as padding
        try:
            self._transport, served = self._retrying(lambda: self._connect(address), 0)
        except (Fault, InputError) as fault:
            other = self._successor(address.version) if _may_lack_version(fault) else None
            if other is not None:
                reason = f"it has version {other}, and no version {address.version}"
                raise InputError(f"{reason} ({_told(fault)})") from None
            if isinstance(fault, _Unavailable):
                raise self._failure(fault, None) from None
            raise InputError(_told(fault)) from None
        self.version = address.version if served.version is None else served.version
        self.signature_names = set(served.signatures)
        self.binding = self._bind(served.signatures)
        self._most_bytes = min(1e6 * options.max_request_mb, served.byte_limit)
        self.has_class_names = self.binding.output_name in served.labelled
        self._fixed_batch = (self.binding.image_shape or [None])[0]
        # A quarter of a second's worth, so that a limit on the rate is not met in bursts.
        paced = max(1, int(options.max_qps / 4)) if options.max_qps else 1 << 30
        self._most_images = min(paced, served.batch_limit or paced)

    @without_causes()
    def predict(self, batch: np.ndarray) -> Reply:
        images = self._as_sent(batch)
        size = self._fixed_batch or self._request_size(images)
        self._abandoned.clear()
        parts = (images[start : start + size] for start in range(0, len(images), size))
        try:
            try:
                return _joined(list(self._threads.map(self._send, parts))).first(len(batch))
            finally:
                self._abandoned.set()  # after an error or Ctrl-C, the other requests stop waiting
        except Fault as fault:
            raise self._failure(fault, self.version) from None

    def class_names(self, image: np.ndarray) -> list[str]:
        """Empty where the server does not tell them: the scores mean the same without."""
        transport, images = self._transport, self._as_sent(image)
        assert isinstance(transport, OpenInferenceTransport)
        self._count_again(1)
        try:
            return self._retrying(
                lambda: transport.class_names(self.version, self.binding, images), len(images)
            )
        except Fault as fault:
            message = f"the server does not tell its class names: {_told(fault)}"
            warnings.warn(message, InputWarning, stacklevel=1)
            return []

    def _connect(self, address: Address) -> tuple[Transport, Served]:
        return connect(address, self._card, self._options, self._token)

    def _bind(self, signatures: Mapping[str, Signature]) -> Binding:
        name = chosen_signature(signatures, self._card)
        binding = bind(signatures, self._card, guess_output=False)
        if binding.takes_encoded:
            _require_known_strings(signatures[name], binding.input_name, self._card)
        return binding

    def _as_sent(self, batch: np.ndarray) -> Images:
        padded = np.ascontiguousarray(padded_to(self._fixed_batch or 1, batch))
        self._count_again(len(padded) - len(batch))
        values: Any = padded
        if self.binding.encoding == "png" and batch.shape[3] > MAX_PNG_CHANNELS:
            raise InputError(f"it takes PNG files, which cannot hold {batch.shape[3]} bands")
        if encode := _ENCODERS.get(self.binding.encoding):
            values = list(map(encode, padded))
        if example := self.binding.example:
            return example.wrapped(tf.constant(values)).numpy().tolist()
        return values

    def _failure(self, fault: Fault, version: Version | None) -> RunError:
        server = f"the server at {self._address.host}"
        if _may_lack_version(fault) and self._has_lost(version):
            return ModelGone(
                f"{server} no longer has version {version} ({_told(fault)}); by default it unloads "
                "a version when a newer one arrives. Finished results are kept. To finish them, "
                f"serve that version again and end the address with /versions/{version}. To attack "
                "the newest, choose another --output_dir, or add --overwrite"
            )
        if is_complaint_about_example(str(fault)):
            return RunError(
                f"{server} takes a tf.Example ({_told(fault)}); {ASK_FOR_FEATURE}, and give any "
                "other in `other_inputs`"
            )
        what = "is" if isinstance(fault, _Unavailable) else "failed:"
        return RunError(f"{server} {what} {_told(fault)}")

    def _has_lost(self, version: Version | None) -> bool:
        """Asks the server again, since a graph that fails can give the same status."""
        if version is None:
            return False
        try:
            self._connect(replace(self._address, version=version))
        except NotFound:
            return True
        except (Fault, InputError) as fault:
            return _may_lack_version(fault) and self._successor(version) is not None
        return False

    def _successor(self, version: Version | None) -> Version | None:
        """Returns the other version that answers where none is named, if there is one."""
        if version is None:
            return None
        try:
            newest = self._connect(replace(self._address, version=None))[1].version
        except (Fault, InputError):
            return None
        return None if newest == version else newest

    def _request_size(self, images: Images) -> int:
        if isinstance(images, list):
            plain = max(map(len, images))
            on_the_wire = plain * 4 // 3 + 16
        else:
            plain, on_the_wire = images[0].nbytes, images[0].size * self._transport.bytes_a_value
        fitting = int(self._most_bytes // on_the_wire)
        shared_out = max(_SMALLEST_SPLIT, -(-len(images) // self._options.concurrency))
        return max(1, min(fitting, shared_out, _QUICKEST_BYTES // plain, self._most_images))

    def _send(self, images: Images) -> Reply:
        count = len(images)
        if count <= self._most_images or self._fixed_batch:
            try:
                reply = self._retrying(
                    lambda: self._transport.predict(self.version, self.binding, images), count
                )
                return self._checked(reply, count)
            except TooLarge as fault:
                if not self._can_split(count):
                    raise
                limit = re.search(r"batch.size (?:must be <= )?(\d+)", str(fault))
                stated = int(limit[1]) if limit else count
                self._count_again(count)
                with self._lock:
                    smaller = stated if 0 < stated < count else count // 2
                    self._most_images = min(self._most_images, smaller)
        size = self._most_images
        return _joined([self._send(images[i : i + size]) for i in range(0, count, size)])

    def _can_split(self, images: int) -> bool:
        return images > 1 and not self._fixed_batch

    def _count_again(self, images: int) -> None:
        with self._lock:
            self.repeated += images

    def _checked(self, reply: Reply, count: int) -> Reply:
        try:
            rows = reply.as_rows(count)
        except ValueError as error:
            raise Fault(str(error)) from None
        declared = (self.binding.output.shape or ())[1:]
        is_fixed = declared and None not in declared and rows.classes is None
        if is_fixed and rows.scores.shape[1] != np.prod(np.array(declared)):
            shape = reply.scores.shape
            raise Fault(f"the reply has the wrong shape: {shape}, not {self.binding.output}")
        return rows

    def _retrying(self, request: Callable[[], _Value], images: int) -> _Value:
        attempt = 0
        while True:
            self._pace(images)
            try:
                return request()
            except PassingFault as fault:
                if isinstance(fault, TooLarge) and self._can_split(images):
                    raise
                if attempt == self._options.retries:
                    raise _Unavailable(f"unavailable after {attempt + 1} tries: {fault}") from None
                wait = min(_FIRST_WAIT * 2**attempt, _LONGEST_WAIT) * random.uniform(0.7, 1.3)
                self._wait(max(wait, min(fault.retry_after, _LONGEST_ASKED_WAIT)))
            attempt += 1
            self._count_again(images)

    def _pace(self, images: int) -> None:
        if self._options.max_qps:
            with self._lock:
                now = time.monotonic()
                self._next_slot = max(self._next_slot, now) + images / self._options.max_qps
                wait = self._next_slot - now
            self._wait(wait)

    def _wait(self, seconds: float) -> None:
        if self._abandoned.wait(seconds):
            raise Fault("abandoned")


def _told(fault: Exception) -> str:
    """Returns the server's words on one line."""
    return brief(Fault(str(fault)), _LONGEST_QUOTE)


def _may_lack_version(fault: Exception) -> bool:
    """Servers refuse a missing version in many ways, but not as they refuse a token or a load."""
    if isinstance(fault, PassingFault | _Unavailable):
        return bool(_NOT_READY.search(str(fault)))
    return isinstance(fault, Fault) and not isinstance(fault, Refused | SplitTraffic)


def _require_known_strings(signature: Signature, input_name: str, card: Card) -> None:
    """Metadata does not show what a string holds, and a wrong guess could fail a shared batch."""
    if card.example_feature:
        if not (card.encoding or _FILE_FEATURES.search(card.example_feature)):
            raise InputError(
                f"a server does not show what the feature `{card.example_feature}` holds. Say so "
                f"in the card: {_ASK_FOR_ENCODING}"
            )
    elif signature.method.endswith("/classify") or (
        "example" in input_name.lower() and not card.encoding
    ):
        raise InputError(
            f"it takes a tf.Example, whose features a server does not show; {ASK_FOR_FEATURE}, "
            f"and {_ASK_FOR_ENCODING}"
        )
    elif signature.method and not (card.encoding or _FILES.search(input_name)):
        raise InputError(
            f"the server does not show whether its input `{input_name}` takes an image file or a "
            'tf.Example. For a file, set encoding = "png" in a card. For a tf.Example, '
            f"{ASK_FOR_FEATURE}"
        )


def _joined(replies: list[Reply]) -> Reply:
    if len({reply.scores.shape[1] for reply in replies}) > 1:
        raise Fault("the replies have the wrong shape: their numbers of classes differ")
    return Reply.joined(replies)
