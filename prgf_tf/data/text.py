"""Text files, in whichever encoding an editor or spreadsheet wrote them."""

import codecs
from pathlib import Path

from prgf_tf.errors import InputError, brief

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What Excel and Notepad call ANSI, Macintosh and MS-DOS, most common first.
_CODE_PAGES = (
    *("cp1252", "mac_roman", "cp850", "cp437", "cp1250", "cp1251", "cp1253", "cp1254"),
    *("cp1255", "cp1256", "cp1257", "cp874", "cp932", "gbk", "cp949", "cp950"),
)


def readings(path: Path) -> list[str]:
    """Every text that the file could hold, likeliest first. Only code pages give several."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {brief(error)}") from error
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: it is a workbook or an archive; save it as CSV or text")
    marked = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not marked and data.count(0) > len(data) // 8:
        marked = ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    texts = _decode(data, marked or ["utf-8"]) or ([] if marked else _decode(data, _CODE_PAGES))
    if not texts:
        raise InputError(f"{path}: it is not a text file")
    return texts


def read_text(path: Path) -> str:
    return readings(path)[0]


def _decode(data: bytes, encodings: tuple[str, ...] | list[str]) -> list[str]:
    texts = []
    for encoding in encodings:
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        text = text.replace("\ufeff", "").rstrip("\x1a\x00")
        texts.append(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"))
    return list(dict.fromkeys(texts))
