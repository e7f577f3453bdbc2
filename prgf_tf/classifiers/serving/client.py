"""A served model as a `Network`: splitting, pacing and retrying its requests."""

import random
import re
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.network import LoadOptions, Network
from prgf_tf.classifiers.serving.address import Address, parse_address
from prgf_tf.classifiers.serving.transport import (
    Fault,
    Images,
    PassingFault,
    TooLarge,
    Transport,
    read_token,
)
from prgf_tf.classifiers.signatures import bind
from prgf_tf.data.pixels import encode_png
from prgf_tf.errors import InputError, RunError, brief

_FIRST_WAIT, _LONGEST_WAIT, _LONGEST_ASKED_WAIT = 0.05, 5.0, 60.0
_SMALLEST_SPLIT = 16  # images; smaller requests cost the server more than concurrency gains

_Value = TypeVar("_Value")


def serving_network(source: str, card: Card, options: LoadOptions) -> Network:
    address = parse_address(source)
    client = Client(address, card, options)
    binding, pinned = (
        client.binding,
        f"{address.scheme}://{address.host}{address.prefix}/{address.name}",
    )
    if client.version is not None:
        pinned += f"/versions/{client.version}"
    return Network(
        call=client.predict,
        is_graph=False,
        is_remote=True,
        input_shape=binding.image_shape,
        input_dtype=binding.image_dtype,
        may_be_top_k=binding.may_be_top_k,
        fingerprint=pinned,
        details={
            "model_version": client.version,
            "signature": binding.signature,
            "input_name": binding.input_name,
            "output_name": binding.output_name,
        },
        defaults=Card(source=pinned),
        repeated=lambda: client.repeated,
    )


def _connect(address: Address, options: LoadOptions, token: str | None) -> Transport:
    if not address.is_grpc:
        from prgf_tf.classifiers.serving.rest import RestTransport

        return RestTransport(address, options, token)
    try:
        from prgf_tf.classifiers.serving.grpc_api import GrpcTransport
    except ImportError as error:
        raise InputError("gRPC needs the serving extra: pip install '.[serving]'") from error
    return GrpcTransport(address, options, token)


class Client:
    def __init__(self, address: Address, card: Card, options: LoadOptions) -> None:
        self._host, self._options = address.host, options
        self._token = read_token(options)
        self._transport = _connect(address, options, self._token)
        self._threads = ThreadPoolExecutor(options.concurrency)
        self._lock, self._abandoned = threading.Lock(), threading.Event()
        self._next_slot = 0.0
        # A quarter of a second's worth, so that a limit on the rate is not met in bursts.
        self._most_images = max(1, int(options.max_qps / 4)) if options.max_qps else 1 << 30
        self.repeated = 0
        try:
            version, signatures = self._retrying(self._transport.describe, 0)
        except Fault as fault:
            raise InputError(self._told(fault)) from None
        self.version = address.version if version is None else version
        self.binding = bind(signatures, card, guess_output=False)
        self._has_fixed_batch = bool((self.binding.image_shape or [None])[0])

    def predict(self, batch: np.ndarray) -> np.ndarray:
        images: Images = np.ascontiguousarray(batch)
        if self.binding.takes_encoded:
            images = [encode_png(image) for image in batch]
        size = self._request_size(images)
        self._abandoned.clear()
        parts = (images[start : start + size] for start in range(0, len(images), size))
        try:
            replies = list(self._threads.map(self._send, parts))
            if len({reply.shape[1] for reply in replies}) > 1:
                raise Fault("the replies have the wrong shape: their numbers of classes differ")
            return np.concatenate(replies)
        except Fault as fault:
            raise RunError(f"the server at {self._host} failed: {self._told(fault)}") from None
        finally:
            self._abandoned.set()  # after an error or Ctrl-C, the other requests stop waiting

    def _request_size(self, images: Images) -> int:
        if self._has_fixed_batch:
            return len(images)  # the model takes exactly this many
        if isinstance(images, list):
            bytes_an_image = max(map(len, images)) * 4 // 3 + 16
        else:
            bytes_an_image = images[0].size * self._transport.bytes_a_value
        fitting = int(self._options.max_request_mb * 1e6 // bytes_an_image)
        shared_out = max(_SMALLEST_SPLIT, -(-len(images) // self._options.concurrency))
        return max(1, min(fitting, shared_out, self._most_images))

    def _send(self, images: Images) -> np.ndarray:
        count = len(images)
        if count <= self._most_images or self._has_fixed_batch:
            try:
                scores = self._retrying(
                    lambda: self._transport.predict(self.version, self.binding, images), count
                )
                return self._as_rows(scores, count)
            except TooLarge as fault:
                if count == 1 or self._has_fixed_batch:
                    raise
                limit = re.search(r"batch size (\d+)", str(fault))
                stated = int(limit[1]) if limit else count
                with self._lock:
                    self.repeated += count
                    smaller = stated if 0 < stated < count else count // 2
                    self._most_images = min(self._most_images, smaller)
        size = self._most_images
        return np.concatenate([self._send(images[i : i + size]) for i in range(0, count, size)])

    def _as_rows(self, scores: np.ndarray, count: int) -> np.ndarray:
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
        return scores.reshape(count, -1)

    def _retrying(self, request: Callable[[], _Value], images: int) -> _Value:
        attempt = 0
        while True:
            self._pace(images)
            try:
                return request()
            except PassingFault as fault:
                if attempt == self._options.retries:
                    raise RunError(
                        f"the server at {self._host} is unavailable after {attempt + 1} tries: "
                        f"{self._told(fault)}"
                    ) from None
                wait = min(_FIRST_WAIT * 2**attempt, _LONGEST_WAIT) * random.uniform(0.7, 1.3)
                self._wait(max(wait, min(fault.retry_after, _LONGEST_ASKED_WAIT)))
            attempt += 1
            with self._lock:
                self.repeated += images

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

    def _told(self, fault: Fault) -> str:
        """The server's words, without the token that it may have echoed."""
        text = str(fault).replace(self._token, "[token]") if self._token else str(fault)
        return brief(Fault(text))
