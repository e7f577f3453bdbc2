"""Parses the names and addresses of models on Hugging Face. Nothing here contacts the hub."""

import re
from dataclasses import dataclass
from urllib.parse import unquote

from prgf_tf.classifiers.loading.model_files import WEIGHT_SUFFIXES
from prgf_tf.core.errors import InputError

_OWNER_AND_NAME = r"\w[\w.-]*/\w[\w.-]*"

# Matches hf://OWNER/NAME/PATH@REVISION. timm writes the scheme as hf-hub: or hf_hub:.
_SHORT_FORM = re.compile(
    r"(?:hf://|hf[-_]hub:)"
    rf"(?P<name>{_OWNER_AND_NAME})"
    r"(?:/(?P<path>[^@]*))?"
    r"(?:@(?P<revision>\S+))?"
)
# Matches the address of a page, such as https://huggingface.co/OWNER/NAME/tree/REVISION/PATH.
# One with /resolve/ is left out: it is that of a single file, which may be an archive for `tf_hub`.
_PAGE_ADDRESS = re.compile(
    r"(?:https?://)?(?:www\.)?(?:huggingface|hf)\.co/"
    rf"(?P<name>{_OWNER_AND_NAME})"
    r"(?:(?:@|/(?:tree|blob|commit)/)(?P<revision>(?:refs/[^/]+/)?[^/?#]+)"
    r"(?:/(?P<path>[^?#]*))?)?"
    r"/?(?:[?#].*)?"  # a query or a fragment is ignored
)
# A path to such a file, as to a configuration or a README, stands for the folder that holds it.
_DESCRIPTION_SUFFIXES = (".json", ".md")


@dataclass(frozen=True)
class Repository:
    """The place of a model on Hugging Face.

    Attributes:
        name: The repository, as OWNER/NAME.
        revision: A branch, tag or commit, or None for the default branch.
        path: A subfolder or a file of weights within the repository. It is empty for the root.
    """

    name: str
    revision: str | None = None
    path: str = ""

    @property
    def weights(self) -> str | None:
        """The name of the file of weights that `path` leads to, or None if it is a folder."""
        file_name = self.path.rpartition("/")[2]
        return file_name if file_name.endswith(WEIGHT_SUFFIXES) else None

    @property
    def prefix(self) -> str:
        """The folder of the model's files with a slash at its end, or "" for the root."""
        folder = _parent_of(self.path) if self.weights else self.path
        return f"{folder}/" if folder else ""

    def __str__(self) -> str:
        address = f"hf://{self.name}/{self.path}".rstrip("/")
        return f"{address}@{self.revision}" if self.revision else address


def repository_of(source: str) -> Repository | None:
    """Returns the repository that `source` names, or None if it is not meant for Hugging Face.

    Raises:
        InputError: If it begins with hf:// and is malformed, or its path leaves the repository.
    """
    match = _SHORT_FORM.fullmatch(source) or _PAGE_ADDRESS.fullmatch(source)
    if match is None:
        if source.startswith("hf://"):
            raise InputError("expected hf://OWNER/NAME, or hf://OWNER/NAME/SUBFOLDER@REVISION")
        return None
    path = unquote(match["path"] or "").strip("/")
    if ".." in path.split("/"):
        raise InputError(f"{path} leads out of the repository")
    if path.endswith(_DESCRIPTION_SUFFIXES):
        path = _parent_of(path)
    revision = unquote(match["revision"]) if match["revision"] else None
    return Repository(match["name"], revision, path)


def is_bare_name(text: str) -> bool:
    """Returns whether the text is OWNER/NAME, perhaps with a revision, but without hf://."""
    return re.fullmatch(rf"{_OWNER_AND_NAME}/?(@\S+)?", text) is not None


def _parent_of(path: str) -> str:
    return path.rpartition("/")[0]
