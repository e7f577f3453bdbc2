"""The addresses of served models."""

import re
from dataclasses import dataclass
from urllib.parse import SplitResult, urlsplit

from prgf_tf.core.credentials import without_causes, without_secrets
from prgf_tf.core.errors import InputError

Version = int | str  # some servers name their versions

_MODEL = r"(?P<name>[^/:]+)(?:/versions/(?P<version>[^/:]+)|/labels/(?P<label>[^/:]+))?"
_REST_PATH = re.compile(rf"(?P<prefix>.*/v[12]/models)/{_MODEL}(?::predict|/metadata|/infer)?/?")
_KAGGLE_DOWNLOAD = re.compile(r"/v1/models(/[^/?]+){3,}/download/?(\?|$)")
_HOSTED_PATH = r"(/endpoints/[^/:?]+:(raw[pP]|p)redict|/invocations)/?"
_GRPC_PATH = re.compile(rf"(?P<prefix>)/{_MODEL}/?")


@dataclass(frozen=True)
class Address:
    scheme: str
    host: str  # with the port
    prefix: str  # the REST path up to the model's name
    name: str
    version: Version | None
    label: str | None

    @property
    def is_grpc(self) -> bool:
        return self.scheme.startswith("grpc")

    @property
    def is_open_inference(self) -> bool:
        return self.prefix.endswith("/v2/models")

    @property
    def is_hosted(self) -> bool:
        """An endpoint of Vertex AI or SageMaker. Its `prefix` is the whole path."""
        return not self.name

    def path(self, version: Version | None) -> str:
        if self.is_hosted:
            return self.prefix
        path = f"{self.prefix}/{self.name}"
        if version is not None:
            return f"{path}/versions/{version}"
        return f"{path}/labels/{self.label}" if self.label else path

    @property
    def uses_tls(self) -> bool:
        return self.scheme in ("https", "grpcs")


def is_serving_address(source: str) -> bool:
    is_alike = re.match(rf"grpcs?://|https?://.*(/v[12]/models(/|$)|{_HOSTED_PATH}(\?|$))", source)
    return bool(is_alike) and not _KAGGLE_DOWNLOAD.search(source)


@without_causes()
def split_address(source: str) -> SplitResult:
    """Returns the parts of any address, once its host and port have proved valid."""
    has_secrets = without_secrets(source) != source
    try:
        parts = urlsplit(source)
        _ = parts.port
    except ValueError as error:
        # The error would quote the piece of a password that it took for the port.
        reason = "check its host and port, and percent-encode a password" if has_secrets else error
        raise InputError(f"not a valid address: {reason}") from error
    return parts


def parse_address(source: str) -> Address:
    parts = split_address(source)
    host = parts.hostname
    if "@" in parts.netloc or parts.query:
        raise InputError("give credentials with --token_env or --token_file, not in the address")
    match = (_GRPC_PATH if parts.scheme.startswith("grpc") else _REST_PATH).fullmatch(parts.path)
    is_rest = host and parts.scheme.startswith("http")
    if is_rest and not match and re.search(f"{_HOSTED_PATH}$", parts.path):
        return Address(parts.scheme, parts.netloc, parts.path.rstrip("/"), "", None, None)
    if not host or not match:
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
