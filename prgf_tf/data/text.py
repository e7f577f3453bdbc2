"""Reads text files in whichever encoding an editor or a spreadsheet wrote them.

Label files, class lists and configuration files are read here, each up to a limit on its size.
"""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

import chardet

from prgf_tf.core.errors import InputError, brief

# A file is read into memory whole, so one that is far too large for its purpose is refused.
_MAX_CONFIGURATION_BYTES = 2**24
MAX_TABLE_BYTES = 2**30

_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # zip, as in .xlsx, and the older .xls
_DOS_END_OF_FILE = b"\x1a"
_BYTE_ORDER_MARK = "\ufeff"
# Rarer code pages are no candidates, since those of Windows are often mistaken for them.
_CANDIDATE_ENCODINGS = chardet.EncodingEra.MODERN_WEB | chardet.EncodingEra.DOS


class DecodedText(NamedTuple):
    """A file's text with Unix line ends, and the encoding that it was read in."""

    text: str
    encoding: str

    @property
    def is_unicode(self) -> bool:
        """Whether the encoding is Unicode or ASCII, and so certain. A code page is only a guess."""
        return self.encoding.startswith(("utf", "ascii"))


def read_text(path: Path, limit: int = _MAX_CONFIGURATION_BYTES) -> DecodedText:
    """Detects a file's encoding and decodes it. Binary files are refused."""
    data = read_bytes(path, limit)
    if data.startswith(_WORKBOOK_SIGNATURES):
        raise InputError(f"{path}: it is a workbook or an archive; save it as CSV or text")
    data = data.removesuffix(_DOS_END_OF_FILE)
    # The whole file is examined, since its only accented letter may come last.
    detected = chardet.detect(data, encoding_era=_CANDIDATE_ENCODINGS, max_bytes=len(data) + 1)
    encoding = detected["encoding"]
    if not encoding:
        raise InputError(f"{path}: it is not a text file")
    text = data.decode(encoding, "replace").replace(_BYTE_ORDER_MARK, "")
    return DecodedText(re.sub(r"\r*\n|\r", "\n", text), codecs.lookup(encoding).name)


def read_bytes(path: Path, limit: int = _MAX_CONFIGURATION_BYTES) -> bytes:
    """Returns a file's content, and refuses one of more than `limit` bytes."""
    try:
        with path.open("rb") as file:
            if path.stat().st_size <= limit:
                data = file.read(limit + 1)  # a pipe or a device does not report its size
                if len(data) <= limit:
                    return data
    except OSError as error:
        raise InputError(f"{path}: {brief(error)}") from error
    raise InputError(f"{path}: it is larger than {limit // 2**20} MB, the limit for such a file")
