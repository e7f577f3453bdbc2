"""Splitting, pacing and retrying the requests to a served model."""

import json
import random
import re
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.batching import padded_to
from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.replies.outputs import Reply
from prgf_tf.core.errors import InputError, ModelGone, RunError, brief
from prgf_tf.data.pixels import MOST_PNG_CHANNELS, encode_png
from prgf_tf.loading.options import LoadOptions
from prgf_tf.loading.serving.address import Address, Version
from prgf_tf.loading.serving.open_inference import OpenInferenceTransport
from prgf_tf.loading.serving.protocols import connect
from prgf_tf.loading.serving.transport import (
    Fault,
    Images,
    NotFound,
    PassingFault,
    Served,
    TooLarge,
    Transport,
    read_token,
)
from prgf_tf.loading.signatures import Binding, Signature, bind, chosen_signature
from prgf_tf.loading.tf_examples import (
    ASK_FOR_FEATURE,
    USUAL_ENCODINGS,
    missing_feature,
    serialised,
)

_FIRST_WAIT, _LONGEST_WAIT, _LONGEST_ASKED_WAIT = 0.05, 5.0, 60.0
_SMALLEST_SPLIT = 16  # images; smaller requests cost the server more than concurrency gains
_QUICKEST_BYTES = 2**21  # of pixels; a server can work on one request while the next arrives
_ENCODERS: dict[str | None, Callable[[np.ndarray], bytes]] = {
    "png": encode_png,
    "raw": np.ndarray.tobytes,
}
_FILES = re.compile("image|bytes|b64|png|jpe?g|file", re.IGNORECASE)  # in an input's name
_ASK_FOR_BOTH = f"{ASK_FOR_FEATURE}, and give any other in `other_inputs`"

_Value = TypeVar("_Value")


class _Unavailable(Fault):
    """A passing fault that has not passed."""


class Client:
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
            if (other := self._successor(address.version)) is not None:
                reason = f"it has version {other}, and no version {address.version}"
                raise InputError(f"{reason} ({self._told(fault)})") from None
            if isinstance(fault, _Unavailable):
                raise self._failure(fault, None) from None
            raise InputError(self._told(fault)) from None
        self.version = address.version if served.version is None else served.version
        self.binding = self._bind(served.signatures)
        self._most_bytes = min(1e6 * options.max_request_mb, served.byte_limit)
        self.has_class_names = self.binding.output_name in served.labelled
        self._fixed_batch = (self.binding.image_shape or [None])[0]
        # A quarter of a second's worth, so that a limit on the rate is not met in bursts.
        paced = max(1, int(options.max_qps / 4)) if options.max_qps else 1 << 30
        self._most_images = min(paced, served.batch_limit or paced)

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
        except Fault:
            return []

    def _connect(self, address: Address) -> tuple[Transport, Served]:
        return connect(address, self._card, self._options, self._token)

    def _bind(self, signatures: Mapping[str, Signature]) -> Binding:
        """No metadata shows a tf.Example, but the complaint about an empty one does."""
        card = self._card
        plain = replace(card, example_feature=None, encoding=None, other_inputs=None)
        signature = signatures[name := chosen_signature(signatures, card)]
        (input_name, info), *others = signature.inputs.items()
        is_example = card.example_feature or signature.method.endswith("/classify")
        is_example = is_example or "example" in input_name
        is_open = not card.encoding and (is_example or not _FILES.search(input_name))
        if is_open and signature.method and info.dtype == "string" and not others:
            values = {n: json.loads(value) for n, value in card.other_inputs or ()}
            missing = missing_feature(
                self._complaint(bind(signatures, plain, False), serialised(values, {}))
            )
            if missing and card.example_feature in (None, missing[0]):
                if missing[1] == "int64" and not card.example_feature:
                    raise InputError(f"it needs a tf.Example with `{missing[0]}`; {_ASK_FOR_BOTH}")
                card = replace(
                    card, example_feature=missing[0], encoding=USUAL_ENCODINGS[missing[1]]
                )
            signature = replace(signature, takes_examples=bool(is_example))
        return bind({name: signature}, card, guess_output=False)

    def _complaint(self, binding: Binding, message: bytes) -> str:
        messages = [message] * ((binding.image_shape or [None])[0] or 1)
        try:
            self._retrying(lambda: self._transport.predict(self.version, binding, messages), 0)
        except Fault as fault:
            return str(fault)
        return ""

    def _as_sent(self, batch: np.ndarray) -> Images:
        padded = np.ascontiguousarray(padded_to(self._fixed_batch or 1, batch))
        self._count_again(len(padded) - len(batch))
        values: Any = padded
        if self.binding.encoding == "png" and batch.shape[3] > MOST_PNG_CHANNELS:
            raise InputError(f"it takes PNG files, which cannot hold {batch.shape[3]} bands")
        if encode := _ENCODERS.get(self.binding.encoding):
            values = list(map(encode, padded))
        if example := self.binding.example:
            return example.wrapped(tf.constant(values)).numpy().tolist()
        return values

    def _failure(self, fault: Fault, version: Version | None) -> RunError:
        server = f"the server at {self._address.host}"
        is_missing = isinstance(fault, NotFound) and version is not None
        if is_missing or self._successor(version) is not None:
            return ModelGone(
                f"{server} no longer has version {version}; by default it unloads a version when "
                "a newer one arrives. Finished results are kept. To finish them, serve that "
                f"version again and end the address with /versions/{version}. To attack the "
                "newest, choose another --output_dir, or add --overwrite"
            )
        if missing_feature(str(fault)) or "Could not parse example" in str(fault):
            return RunError(f"{server} takes a tf.Example ({self._told(fault)}); {_ASK_FOR_BOTH}")
        what = "is" if isinstance(fault, _Unavailable) else "failed:"
        return RunError(f"{server} {what} {self._told(fault)}")

    def _successor(self, version: Version | None) -> Version | None:
        """The version that answers instead. Servers refuse a missing one in different ways."""

        def answering(wanted: Version | None) -> Version | None:
            try:
                return self._connect(replace(self._address, version=wanted))[1].version
            except (Fault, InputError):
                return None

        if version is None or (newest := answering(None)) in (None, version):
            return None
        return newest if answering(version) is None else None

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

    def _told(self, fault: Exception) -> str:
        """The server's words, without the token that it may have echoed."""
        text = str(fault).replace(self._token, "[token]") if self._token else str(fault)
        return brief(Fault(text))


def _joined(replies: list[Reply]) -> Reply:
    if len({reply.scores.shape[1] for reply in replies}) > 1:
        raise Fault("the replies have the wrong shape: their numbers of classes differ")
    return Reply.joined(replies)
