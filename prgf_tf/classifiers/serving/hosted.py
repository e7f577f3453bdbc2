"""Speaks to Vertex AI's `:predict` and to a SageMaker container's `/invocations`.

Both take JSON much as TF Serving's REST API does. Neither has metadata, so the card has to describe
the model's input.
"""

from typing import Any

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.loading.signatures import Binding, Signature
from prgf_tf.classifiers.replies.outputs import Reply
from prgf_tf.classifiers.serving.address import Address, Version
from prgf_tf.classifiers.serving.faults import RequestRejected
from prgf_tf.classifiers.serving.http_connection import HttpConnection
from prgf_tf.classifiers.serving.tf_serving_rest import read_reply, to_json
from prgf_tf.classifiers.serving.transport import (
    JSON_BYTES_PER_VALUE,
    Images,
    ServedModelInfo,
    assumed_inputs,
)

# These are the largest requests that the two services' documentation allows.
_VERTEX_MAX_REQUEST_BYTES = 1_500_000
_SAGEMAKER_MAX_REQUEST_BYTES = 6_000_000


class HostedTransport:
    """Implements `Transport` for an endpoint of Vertex AI or SageMaker."""

    bytes_per_value = JSON_BYTES_PER_VALUE

    def __init__(self, address: Address, connection: HttpConnection, card: Card) -> None:
        self._path = address.prefix
        self._connection = connection
        self._card = card
        self._is_sagemaker = self._path.endswith("/invocations")
        # SageMaker's containers other than TensorFlow's take a bare list of images, and not
        # {"instances": [...]}. This is None until the endpoint has accepted one of the two forms.
        self._takes_bare_list: bool | None = None

    def describe(self) -> ServedModelInfo:
        """Describes the model by its card, without any request."""
        inputs = assumed_inputs(self._card, "such an endpoint does not describe its model")
        signatures = {self._card.signature or "": Signature(inputs, {})}
        limit = _SAGEMAKER_MAX_REQUEST_BYTES if self._is_sagemaker else _VERTEX_MAX_REQUEST_BYTES
        return ServedModelInfo(version=None, signatures=signatures, max_request_bytes=limit)

    def predict(self, version: Version | None, binding: Binding, images: Images) -> Reply:
        input_name = self._card.input_name
        instances: Any = images
        if input_name:
            instances = [{input_name: image} for image in images]
        content = self._post_instances(instances, binding.name)
        return read_reply(content, "predictions", binding)

    def _post_instances(self, instances: Any, signature_name: str) -> dict[str, Any]:
        """Posts the instances in the endpoint's form, which for SageMaker is found by trial."""
        if self._takes_bare_list:
            return self._post(instances, is_bare_list=True)
        may_try_bare_list = self._is_sagemaker and self._takes_bare_list is None
        body: dict[str, Any] = {}
        if signature_name:
            body["signature_name"] = signature_name
        body["instances"] = instances
        try:
            return self._post(body, is_bare_list=False)
        except RequestRejected as first:
            if not may_try_bare_list:
                raise
            try:
                return self._post(instances, is_bare_list=True)
            except RequestRejected as second:
                raise first.combined_with(second, "as a bare list") from None

    def _post(self, body: Any, is_bare_list: bool) -> dict[str, Any]:
        """Returns the reply's JSON, and remembers the body's form if the endpoint accepts it."""
        headers = {"Accept": "application/json"}
        response = self._connection.request(self._path, [to_json(body)], headers)
        self._takes_bare_list = is_bare_list
        return self._connection.parse_prediction(response, "predictions")
