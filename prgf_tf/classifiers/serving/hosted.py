"""Vertex AI's `:predict` and a SageMaker container's `/invocations`. Neither has metadata."""

from typing import Any

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.loading.signatures import Binding, Signature
from prgf_tf.classifiers.replies.outputs import Reply
from prgf_tf.classifiers.serving.address import Address, Version
from prgf_tf.classifiers.serving.http import Http, Rejected
from prgf_tf.classifiers.serving.tf_serving_rest import read_reply, to_json
from prgf_tf.classifiers.serving.transport import Images, Served, undeclared

_VERTEX_BYTES, _SAGEMAKER_BYTES = 1_500_000, 6_000_000  # the most in a request, by their docs


class HostedTransport:
    bytes_a_value = 14

    def __init__(self, address: Address, http: Http, card: Card) -> None:
        self._path, self._http, self._card = address.prefix, http, card
        self._is_sagemaker = self._path.endswith("/invocations")
        self._takes_bare_list: bool | None = None  # as containers other than TensorFlow's do

    def describe(self) -> Served:
        inputs = undeclared(self._card, "such an endpoint does not describe its model")
        limit = _SAGEMAKER_BYTES if self._is_sagemaker else _VERTEX_BYTES
        return Served(None, {self._card.signature or "": Signature(inputs, {})}, byte_limit=limit)

    def predict(self, version: Version | None, binding: Binding, images: Images) -> Reply:
        name = self._card.input_name
        reply = self._post([{name: image} for image in images] if name else images, binding.name)
        return read_reply(reply, "predictions", binding)

    def _post(self, instances: Any, signature: str) -> Any:
        def send(body: Any, is_bare: bool) -> Any:
            reply = self._http.request(self._path, [to_json(body)], {"Accept": "application/json"})
            self._takes_bare_list = is_bare
            return self._http.prediction(reply, "predictions")

        if self._takes_bare_list:
            return send(instances, True)
        may_try_bare = self._is_sagemaker and self._takes_bare_list is None
        try:
            named = {"signature_name": signature} if signature else {}
            return send({**named, "instances": instances}, False)
        except Rejected as first:
            if not may_try_bare:
                raise
            try:
                return send(instances, True)
            except Rejected as second:
                raise first.followed_by(second, "as a bare list") from None
