"""Recognises the address of a served model, and splits it into host, model name and version."""

import re
from dataclasses import dataclass
from urllib.parse import SplitResult, urlsplit

from prgf_tf.core.credentials import without_causes, without_secrets
from prgf_tf.core.errors import InputError

# TF Serving numbers its versions, while the Open Inference Protocol also allows names.
Version = int | str

# NAME, NAME/versions/VERSION or NAME/labels/LABEL.
_MODEL = r"(?P<name>[^/:]+)(?:/versions/(?P<version>[^/:]+)|/labels/(?P<label>[^/:]+))?"
_REST_PATH = re.compile(rf"(?P<prefix>.*/v[12]/models)/{_MODEL}(?::predict|/metadata|/infer)?/?")
_GRPC_PATH = re.compile(rf"(?P<prefix>)/{_MODEL}/?")
# The end of the path of a Vertex AI endpoint or a SageMaker container.
_HOSTED_PATH = r"(/endpoints/[^/:?]+:(raw[pP]|p)redict|/invocations)/?"
_SERVING_ADDRESS = re.compile(rf"grpcs?://|https?://.*(/v[12]/models(/|$)|{_HOSTED_PATH}(\?|$))")
# Kaggle's download links contain /v1/models too, but lead to a file.
_KAGGLE_DOWNLOAD = re.compile(r"/v1/models(/[^/?]+){3,}/download/?(\?|$)")


@dataclass(frozen=True)
class Address:
    """Says where a served model is, and which of its versions is wanted.

    Attributes:
        scheme: One of http, https, grpc and grpcs.
        host: The host, with its port.
        prefix: The REST path up to the model's name, such as "/v1/models". It is empty for gRPC,
            and the whole path for a hosted endpoint.
        name: The model's name, which is empty for a hosted endpoint.
        version: The version that the address names, if any.
        label: The version label that the address names, if any. Only TF Serving has labels.
    """

    scheme: str
    host: str
    prefix: str
    name: str
    version: Version | None
    label: str | None

    @property
    def is_grpc(self) -> bool:
        return self.scheme.startswith("grpc")

    @property
    def uses_tls(self) -> bool:
        return self.scheme in ("https", "grpcs")

    @property
    def is_open_inference(self) -> bool:
        """Tells whether the path is the Open Inference Protocol's. A gRPC path never shows that."""
        return self.prefix.endswith("/v2/models")

    @property
    def is_hosted(self) -> bool:
        """Tells whether this is an endpoint of Vertex AI or SageMaker."""
        return not self.name

    def path(self, version: Version | None) -> str:
        """Returns the model's path at `version`, or else at the address's label if it has one."""
        if self.is_hosted:
            return self.prefix
        model_path = f"{self.prefix}/{self.name}"
        if version is not None:
            return f"{model_path}/versions/{version}"
        if self.label:
            return f"{model_path}/labels/{self.label}"
        return model_path


def is_serving_address(source: str) -> bool:
    """Tells whether a model's source is meant as a server's address. It may still be malformed."""
    return bool(_SERVING_ADDRESS.match(source)) and not _KAGGLE_DOWNLOAD.search(source)


def parse_address(source: str) -> Address:
    """Parses a server's address. Raises `InputError` if it is malformed or holds credentials."""
    parts = split_address(source)
    if "@" in parts.netloc or parts.query:
        raise InputError("give credentials with --token_env or --token_file, not in the address")

    path_pattern = _GRPC_PATH if parts.scheme.startswith("grpc") else _REST_PATH
    match = path_pattern.fullmatch(parts.path)
    is_rest = bool(parts.hostname) and parts.scheme.startswith("http")
    if is_rest and not match and re.search(f"{_HOSTED_PATH}$", parts.path):
        whole_path = parts.path.rstrip("/")
        return Address(parts.scheme, parts.netloc, whole_path, name="", version=None, label=None)
    if not parts.hostname or not match:
        raise InputError(
            "expected http(s)://HOST:PORT/v1/models/NAME, the same with /v2/, or "
            "grpc(s)://HOST:PORT/NAME, optionally with /versions/N or /labels/L"
        )

    version = match["version"]
    if version and version.isdecimal():
        version = int(version)
    elif version and not match["prefix"].endswith("/v2/models"):
        raise InputError(f"/versions/{version}: expected a number")
    return Address(
        parts.scheme, parts.netloc, match["prefix"], match["name"], version, match["label"]
    )


@without_causes()
def split_address(source: str) -> SplitResult:
    """Returns the parts of any URL. Raises `InputError` if its host or port is not valid."""
    has_secrets = without_secrets(source) != source
    try:
        parts = urlsplit(source)
        _ = parts.port  # The port is validated only when it is read.
    except ValueError as error:
        # The error would quote the piece of a password that it took for the port.
        reason = "check its host and port, and percent-encode a password" if has_secrets else error
        raise InputError(f"not a valid address: {reason}") from error
    return parts
