"""A served model as a `Network`: splitting, pacing and retrying its requests."""

import random
import re
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from prgf_tf.classifiers.batching import padded_to
from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.network import Network
from prgf_tf.classifiers.replies.outputs import Reply
from prgf_tf.data.pixels import encode_png
from prgf_tf.errors import InputError, ModelGone, RunError, brief
from prgf_tf.loading.options import LoadOptions
from prgf_tf.loading.serving.address import Address, parse_address
from prgf_tf.loading.serving.http import Http
from prgf_tf.loading.serving.open_inference import OpenInferenceTransport
from prgf_tf.loading.serving.rest import RestTransport
from prgf_tf.loading.serving.transport import (
    Fault,
    Images,
    NotFound,
    PassingFault,
    TooLarge,
    Transport,
    read_token,
)
from prgf_tf.loading.signatures import bind

_FIRST_WAIT, _LONGEST_WAIT, _LONGEST_ASKED_WAIT = 0.05, 5.0, 60.0
_SMALLEST_SPLIT = 16  # images; smaller requests cost the server more than concurrency gains

_Value = TypeVar("_Value")


def serving_network(source: str, card: Card, options: LoadOptions) -> Network:
    address = parse_address(source)
    client = Client(address, card, options)
    binding, shape = client.binding, client.binding.image_shape
    pinned = f"{address.scheme}://{address.host}{address.path(client.version)}"
    return Network(
        call=client.predict,
        is_graph=False,
        is_remote=True,
        input_shape=shape and (None, *shape[1:]),  # the client fills fixed batches itself
        input_dtype=binding.image_dtype,
        lacks_gradient="it is served",
        fingerprint=pinned,
        details={
            "model_version": client.version,
            "signature": binding.name,
            "input_name": binding.input_name,
            "output_name": binding.output_name,
        },
        defaults=Card(source=pinned),
        repeated=lambda: client.repeated,
    )


def _connect(address: Address, card: Card, options: LoadOptions, token: str | None) -> Transport:
    if not address.is_grpc:
        protocol = OpenInferenceTransport if address.is_open_inference else RestTransport
        return protocol(address, Http(address, options, token), card)
    try:
        from prgf_tf.loading.serving.grpc_api import GrpcTransport
    except ImportError as error:
        raise InputError("gRPC needs the serving extra: pip install '.[serving]'") from error
    return GrpcTransport(address, options, token)


class Client:
    def __init__(self, address: Address, card: Card, options: LoadOptions) -> None:
        self._host, self._options = address.host, options
        self._token = read_token(options)
        self._transport = _connect(address, card, options, self._token)
        self._threads = ThreadPoolExecutor(options.concurrency)
        self._lock, self._abandoned = threading.Lock(), threading.Event()
        self._next_slot = 0.0
        # A quarter of a second's worth, so that a limit on the rate is not met in bursts.
        self._most_images = max(1, int(options.max_qps / 4)) if options.max_qps else 1 << 30
        self.repeated = 0  # images that were sent again, or as padding
        try:
            version, signatures = self._retrying(self._transport.describe, 0)
        except (Fault, InputError) as fault:
            raise InputError(self._told(fault)) from None
        self.version = address.version if version is None else version
        self.binding = bind(signatures, card, guess_output=False)
        self._fixed_batch = (self.binding.image_shape or [None])[0]

    def predict(self, batch: np.ndarray) -> Reply:
        padded = np.ascontiguousarray(padded_to(self._fixed_batch or 1, batch))
        self._count_again(len(padded) - len(batch))
        images: Images = padded
        if self.binding.takes_encoded:
            images = [encode_png(image) for image in padded]
        size = self._fixed_batch or self._request_size(images)
        self._abandoned.clear()
        parts = (images[start : start + size] for start in range(0, len(images), size))
        try:
            return _joined(list(self._threads.map(self._send, parts))).first(len(batch))
        except Fault as fault:
            raise self._failure(fault) from None
        finally:
            self._abandoned.set()  # after an error or Ctrl-C, the other requests stop waiting

    def _failure(self, fault: Fault) -> RunError:
        if not (isinstance(fault, NotFound) and self.version is not None):
            return RunError(f"the server at {self._host} failed: {self._told(fault)}")
        return ModelGone(
            f"the server at {self._host} no longer has version {self.version}; by default it "
            "unloads a version when a newer one arrives. Finished results are kept. To finish "
            f"them, serve that version again and end the address with /versions/{self.version}. "
            "To attack the newest, choose another --output_dir, or add --overwrite"
        )

    def _request_size(self, images: Images) -> int:
        if isinstance(images, list):
            bytes_an_image = max(map(len, images)) * 4 // 3 + 16
        else:
            bytes_an_image = images[0].size * self._transport.bytes_a_value
        fitting = int(self._options.max_request_mb * 1e6 // bytes_an_image)
        shared_out = max(_SMALLEST_SPLIT, -(-len(images) // self._options.concurrency))
        return max(1, min(fitting, shared_out, self._most_images))

    def _send(self, images: Images) -> Reply:
        count = len(images)
        if count <= self._most_images or self._fixed_batch:
            try:
                reply = self._retrying(
                    lambda: self._transport.predict(self.version, self.binding, images), count
                )
                return self._as_rows(reply, count)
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

    def _as_rows(self, reply: Reply, count: int) -> Reply:
        scores, classes = reply
        if self.binding.input.shape == ():
            scores = scores.reshape(1, -1)
        if scores.shape[:1] != (count,) or not scores.size:
            raise Fault(f"the reply has the wrong count: shape {scores.shape} for {count} images")
        declared = (self.binding.output.shape or ())[1:]
        as_declared = (
            not declared or None in declared or scores[0].size == np.prod(np.array(declared))
        )
        if sum(size != 1 for size in scores.shape[1:]) > 1 or not as_declared:
            raise Fault(f"the reply has the wrong shape: {scores.shape}, not {self.binding.output}")
        is_listed = classes is not None and classes.size == scores.size
        return Reply(scores.reshape(count, -1), classes.reshape(count, -1) if is_listed else None)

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
                    raise RunError(
                        f"the server at {self._host} is unavailable after {attempt + 1} tries: "
                        f"{self._told(fault)}"
                    ) from None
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
