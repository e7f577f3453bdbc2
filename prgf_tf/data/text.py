"""Text files, in whichever encoding an editor or spreadsheet wrote them."""

import codecs
from pathlib import Path

import chardet

from prgf_tf.core.errors import InputError, brief

_LARGEST_CONFIGURATION, _LARGEST_TABLE = 2**24, 2**30  # bytes
_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-32", "utf-16-le", "utf-16-be")
# What Excel and Notepad call ANSI, Macintosh and MS-DOS, most common first.
_CODE_PAGES = (
    *("cp1252", "mac_roman", "cp850", "cp437", "cp1250", "cp1251", "cp1253", "cp1254"),
    *("cp1255", "cp1256", "cp1257", "cp866", "cp874", "cp932", "gbk", "cp949", "cp950"),
)


def read_bytes(path: Path, limit: int = _LARGEST_CONFIGURATION) -> bytes:
    try:
        with path.open("rb") as file:
            if path.stat().st_size <= limit and len(data := file.read(limit + 1)) <= limit:
                return data
    except OSError as error:
        raise InputError(f"{path}: {brief(error)}") from error
    raise InputError(f"{path}: it is larger than {limit >> 20} MB, the limit for such a file")


def read_text(path: Path) -> str:
    """For a card, a token or a certificate."""
    data = read_bytes(path)
    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_UNICODE + _CODE_PAGES)
    return data.decode(found["encoding"] or "utf-8", "replace")


def readings(path: Path) -> dict[str, str]:
    """Every text that a table could hold, by encoding, likeliest first.

    A few names are too little to tell code pages apart, so the caller tries each.
    """
    data, texts = read_bytes(path, _LARGEST_TABLE), dict[str, str]()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: it is a workbook or an archive; save it as CSV or text")
    guesses = chardet.detect_all(data, True, include_encodings=_UNICODE + _CODE_PAGES)
    detected = [codecs.lookup(name).name for guess in guesses if (name := guess["encoding"])]
    for encoding in ("utf-8", *detected, *_CODE_PAGES, *_UNICODE[-2:]):
        if (text := _decode(data, encoding)) is not None and text not in texts.values():
            texts[encoding] = text
            if encoding in ("utf-8", *set(detected[:1]) & set(_UNICODE)):
                break
    if not texts:
        raise InputError(f"{path}: it is not a text file")
    return texts


def _decode(data: bytes, encoding: str) -> str | None:
    try:
        text = data.decode(encoding).replace("\ufeff", "")
    except UnicodeError:
        return None
    if text.count("\0") > len(text) // 8:
        return None
    return text.rstrip("\x1a\0").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
