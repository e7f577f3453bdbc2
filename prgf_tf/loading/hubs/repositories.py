"""The names of models on Hugging Face. Nothing here contacts it."""

import re
from dataclasses import dataclass
from urllib.parse import unquote

from prgf_tf.errors import InputError

_NAME = r"\w[\w.-]*/\w[\w.-]*"
_SHORT = re.compile(rf"(?:hf://|hf[-_]hub:)(?P<name>{_NAME})/?(?:@(?P<revision>\S+))?")
# An address with /resolve/ is that of one file, and may be an archive for `tf_hub`.
_PAGE = re.compile(
    rf"(?:https?://)?(?:www\.)?(?:huggingface|hf)\.co/(?P<name>{_NAME})"
    r"(?:(?:@|/(?:tree|blob|commit)/)(?P<revision>[^/?#]+)[^?#]*)?/?(?:[?#].*)?"
)


@dataclass(frozen=True)
class Repository:
    name: str
    revision: str | None = None

    def __str__(self) -> str:
        return f"hf://{self.name}" + (f"@{self.revision}" if self.revision else "")


def repository_of(source: str) -> Repository | None:
    """None where `source` is not meant for Hugging Face."""
    if found := _SHORT.fullmatch(source) or _PAGE.fullmatch(source):
        return Repository(found["name"], found["revision"] and unquote(found["revision"]))
    if source.startswith("hf://"):
        raise InputError("expected hf://OWNER/NAME, or hf://OWNER/NAME@REVISION")
    return None


def is_bare_name(text: str) -> bool:
    return bool(_SHORT.fullmatch(f"hf://{text}"))
