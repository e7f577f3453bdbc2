"""Keeps credentials out of names, messages and files.

The credentials of an address are its user, password, query and fragment. They are recognised by
their place. A library or a server may also repeat one on its own, so those that have been seen are
remembered, as are bearer tokens, and hidden wherever they appear in a message.
"""

import base64
import contextlib
import os
import re
from collections.abc import Iterable, Iterator
from urllib.parse import unquote
from urllib.request import getproxies

HIDDEN = "[hidden]"

_SCHEME = r"[A-Za-z][A-Za-z0-9+.-]{1,30}:/+"  # a `Path` makes one slash of the two
_HOST = r"(?:[\w.-]{1,253}(?::\d+|\.[A-Za-z]{2,})|localhost|\d{1,3}(?:\.\d+){3})"
# A colon that begins no port begins a password, which may hold any character.
_USER_AND_COLON = r"[^/?#:\[]*:(?!\d+(?:[/?#,]|$))"
_LOGINS = [
    re.compile(pattern, re.DOTALL)
    for pattern in (
        rf"{_SCHEME}(?P<secret>{_USER_AND_COLON}(?:(?!\?[\w.-]+=).)*@)",
        rf"{_SCHEME}(?P<secret>[^/?#]*@)",
        rf"(?:^|[=/'\"(])(?P<secret>[\w.%-]+:[^/]+@)(?={_HOST})",
    )
]
_QUERIES = [
    re.compile(pattern, re.DOTALL)
    for pattern in (
        rf"{_SCHEME}[^?#]*(?P<secret>[?#].+)",
        rf"{_HOST}/[^?]*(?P<secret>\?[\w.-]+=.*)",
    )
]
# Words, apart from the punctuation that follows them.
_WORD = re.compile(r"[^\s\x00-\x1f]*[^\s\x00-\x1f.,:;'\")\]]|[.,:;'\")\]]+")
_PLAIN_WORD = re.compile(r".{0,5}|[A-Za-z]{,10}")  # too common to hide wherever it stands
# A server may quote only a part of a token, in either alphabet of Base64.
_PIECES = re.compile(r"[\w+/-]{12,}"), re.compile(r"[\w-]{12,}")

_address_parts: set[str] = set()  # with their @, ? or #
_values: set[str] = set()


def without_secrets(source: str) -> str:
    """Returns a model's name or a flag's value without credentials, and remembers those."""
    public, parts = _taken_apart(source)
    for part in parts:
        if not _PLAIN_WORD.fullmatch(part):
            _address_parts.add(part)
        if part.endswith("@"):
            login = part.removesuffix("@")
            basic = base64.b64encode(unquote(login).encode(errors="replace")).decode()
            values = [login.split(":", 1)[-1], basic]
        else:
            values = [pair.split("=", 1)[-1] for pair in re.split("[&#]", part[1:])]
        for value in values:
            if not _PLAIN_WORD.fullmatch(value) and value not in public:
                remember_secret(value)
    return public


def remember_secret(secret: str) -> None:
    """From now on, messages hide `secret`, also where it is escaped as in an address or HTML."""
    for word in secret.split():
        _values.update([word, unquote(word)])


def remember_proxies() -> None:
    """From now on, messages hide the passwords of the proxies that the environment names."""
    for proxy in getproxies().values():
        without_secrets(proxy)


def redacted(text: str) -> str:
    """Returns a message without the credentials of any address, or any remembered secret."""
    for part in _longest_first(_address_parts):
        text = text.replace(part, "")
    text = _WORD.sub(lambda word: _taken_apart(word[0])[0], text)
    values = _longest_first(_values)
    for value in values:
        pattern = "".join(map(_in_any_spelling, value))
        if _PLAIN_WORD.fullmatch(value):
            pattern = rf"(?<!\w){pattern}(?!\w)"
        text = re.sub(pattern, HIDDEN, text)

    def hide_piece(piece: re.Match[str]) -> str:
        return HIDDEN if any(piece[0] in value for value in values) else piece[0]

    for pieces in _PIECES:
        text = pieces.sub(hide_piece, text)
    return text


@contextlib.contextmanager
def without_causes() -> Iterator[None]:
    """Detaches an error from those that led to it, which quote whole addresses and headers."""
    try:
        yield
    except Exception as error:
        error.__cause__ = error.__context__ = None
        raise


def with_whole_addresses(items: Iterable[str]) -> list[str]:
    """Mends a list that was split at commas, where one was part of a password or a query."""
    mended: list[str] = []
    for item in items:
        if mended and _continues(mended[-1], item):
            mended[-1] += f",{item}"
        else:
            mended.append(item)
    return mended


def _continues(start: str, item: str) -> bool:
    if not re.match(_SCHEME, start) or re.match(_SCHEME, item) or os.path.exists(item):
        return False
    if "?" in start:
        return "=" in item or "&" in item
    return bool(re.fullmatch(rf"{_SCHEME}{_USER_AND_COLON}[^@/]*", start))


def _taken_apart(source: str) -> tuple[str, list[str]]:
    """Returns what may be shown of `source`, and its parts that may not."""
    public = source
    parts: list[str] = []
    if not re.search("[@?#]", source) or os.path.exists(source):
        return public, parts
    for patterns in (_LOGINS, _QUERIES):
        if found := next(filter(None, (pattern.search(public) for pattern in patterns)), None):
            start, end = found.span("secret")
            public = public[:start] + public[end:]
            parts.append(found["secret"])
    return public, parts


def _in_any_spelling(character: str) -> str:
    """Returns a pattern for the character itself, and for it as an address, JSON or HTML has it."""
    if character.isascii() and character.isalnum():
        return character
    percent = "".join(f"%{byte:02x}" for byte in character.encode(errors="replace"))
    return rf"(?:&#?\w+;|(?i:{percent}|\\u{ord(character):04x})|\\?{re.escape(character)})"


def _longest_first(texts: set[str]) -> list[str]:
    return sorted(texts, key=len, reverse=True)
