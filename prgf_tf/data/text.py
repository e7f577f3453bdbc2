"""Text files, in whichever encoding an editor or spreadsheet wrote them."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

import chardet

from prgf_tf.core.errors import InputError, brief

_LARGEST_CONFIGURATION, LARGEST_TABLE = 2**24, 2**30  # bytes
_WORKBOOK_STARTS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_DOS_END_MARK = b"\x1a"
# With rarer code pages among the choices, those of Windows are often taken for them.
_USUAL_ENCODINGS = chardet.EncodingEra.MODERN_WEB | chardet.EncodingEra.DOS


class Text(NamedTuple):
    """A file's text with plain line ends, and the encoding that it was read in."""

    text: str
    encoding: str

    @property
    def is_unicode(self) -> bool:
        """Whether the encoding is certain. A code page is only guessed."""
        return self.encoding.startswith(("utf", "ascii"))


def read_bytes(path: Path, limit: int = _LARGEST_CONFIGURATION) -> bytes:
    try:
        with path.open("rb") as file:
            if path.stat().st_size <= limit and len(data := file.read(limit + 1)) <= limit:
                return data
    except OSError as error:
        raise InputError(f"{path}: {brief(error)}") from error
    raise InputError(f"{path}: it is larger than {limit >> 20} MB, the limit for such a file")


def read_text(path: Path, limit: int = _LARGEST_CONFIGURATION) -> Text:
    data = read_bytes(path, limit)
    if data.startswith(_WORKBOOK_STARTS):
        raise InputError(f"{path}: it is a workbook or an archive; save it as CSV or text")
    data = data.removesuffix(_DOS_END_MARK)
    found = chardet.detect(data, encoding_era=_USUAL_ENCODINGS, max_bytes=len(data) + 1)
    if not (encoding := found["encoding"]):
        raise InputError(f"{path}: it is not a text file")
    text = data.decode(encoding, "replace").replace("\ufeff", "")
    return Text(re.sub(r"\r*\n|\r", "\n", text), codecs.lookup(encoding).name)
