"""The names of models on Hugging Face. Nothing here contacts it."""

import re
from dataclasses import dataclass
from urllib.parse import unquote

from prgf_tf.classifiers.loading.model_files import WEIGHT_SUFFIXES
from prgf_tf.core.errors import InputError

_NAME = r"\w[\w.-]*/\w[\w.-]*"
_DESCRIPTIONS = ".json", ".md"  # such a file stands for its folder
_SHORT = re.compile(
    rf"(?:hf://|hf[-_]hub:)(?P<name>{_NAME})(?:/(?P<path>[^@]*))?(?:@(?P<revision>\S+))?"
)
# An address with /resolve/ is that of one file, and may be an archive for `tf_hub`.
_PAGE = re.compile(
    rf"(?:https?://)?(?:www\.)?(?:huggingface|hf)\.co/(?P<name>{_NAME})"
    r"(?:(?:@|/(?:tree|blob|commit)/)(?P<revision>(?:refs/[^/]+/)?[^/?#]+)"
    r"(?:/(?P<path>[^?#]*))?)?/?(?:[?#].*)?"
)


@dataclass(frozen=True)
class Repository:
    name: str
    revision: str | None = None
    path: str = ""  # of a subfolder, or of a file of weights

    @property
    def weights(self) -> str | None:
        name = self.path.rpartition("/")[2]
        return name if name.endswith(WEIGHT_SUFFIXES) else None

    @property
    def prefix(self) -> str:
        """Of the model's files within the repository."""
        folder = self.path.rpartition("/")[0] if self.weights else self.path
        return f"{folder}/" if folder else ""

    def __str__(self) -> str:
        return f"hf://{self.name}/{self.path}".rstrip("/") + (
            f"@{self.revision}" if self.revision else ""
        )


def repository_of(source: str) -> Repository | None:
    """None where `source` is not meant for Hugging Face."""
    if found := _SHORT.fullmatch(source) or _PAGE.fullmatch(source):
        path = unquote(found["path"] or "").strip("/")
        if ".." in path.split("/"):
            raise InputError(f"{path} leads out of the repository")
        if path.endswith(_DESCRIPTIONS):
            path = path.rpartition("/")[0]
        return Repository(found["name"], found["revision"] and unquote(found["revision"]), path)
    if source.startswith("hf://"):
        raise InputError("expected hf://OWNER/NAME, or hf://OWNER/NAME/SUBFOLDER@REVISION")
    return None


def is_bare_name(text: str) -> bool:
    return bool(re.fullmatch(rf"{_NAME}/?(@\S+)?", text))
