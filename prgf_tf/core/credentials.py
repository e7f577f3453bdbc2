"""Keeps credentials out of names, messages and files.

The credentials of an address are its user, password, query and fragment, and they are recognised by
their place in it. A library or a server may also repeat one on its own. So those that have been
seen are remembered, as are bearer tokens, and are hidden wherever they appear in a message.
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

# In each of these two lists, the first pattern that matches decides what its group `secret` is.
_LOGIN_PATTERNS = [
    # scheme://user:password@
    re.compile(rf"{_SCHEME}(?P<secret>{_USER_AND_COLON}(?:(?!\?[\w.-]+=).)*@)", re.DOTALL),
    # scheme://token@
    re.compile(rf"{_SCHEME}(?P<secret>[^/?#]*@)", re.DOTALL),
    # user:password@host, without a scheme
    re.compile(rf"(?:^|[=/'\"(])(?P<secret>[\w.%-]+:[^/]+@)(?={_HOST})", re.DOTALL),
]
_QUERY_PATTERNS = [
    # scheme://host/path?query or scheme://host/path#fragment
    re.compile(rf"{_SCHEME}[^?#]*(?P<secret>[?#].+)", re.DOTALL),
    # host/path?key=value, without a scheme
    re.compile(rf"{_HOST}/[^?]*(?P<secret>\?[\w.-]+=.*)", re.DOTALL),
]

# This splits a message into words, and sets apart the punctuation that follows each.
_WORD = re.compile(r"[^\s\x00-\x1f]*[^\s\x00-\x1f.,:;'\")\]]|[.,:;'\")\]]+")
# Text of this form is too common to be hidden wherever it stands.
_COMMON_WORD = re.compile(r".{0,5}|[A-Za-z]{,10}")
# A server may quote only a piece of a token, in either alphabet of Base64.
_TOKEN_PIECE_PATTERNS = [re.compile(r"[\w+/-]{12,}"), re.compile(r"[\w-]{12,}")]

# The logins, queries and fragments that this process has seen, each with its @, ? or #.
_known_address_parts: set[str] = set()
# The passwords, tokens and values of queries that it has seen.
_known_secrets: set[str] = set()


def without_secrets(source: str) -> str:
    """Returns a model's name or a flag's value without credentials, and remembers those."""
    public, private_parts = _split_off_credentials(source)
    for part in private_parts:
        if not _COMMON_WORD.fullmatch(part):
            _known_address_parts.add(part)
        for secret in _secrets_in(part):
            if not _COMMON_WORD.fullmatch(secret) and secret not in public:
                remember_secret(secret)
    return public


def remember_secret(secret: str) -> None:
    """Makes all later messages hide `secret`, also where it is escaped as in an address or HTML."""
    for word in secret.split():
        _known_secrets.update([word, unquote(word)])


def remember_proxies() -> None:
    """Makes all later messages hide the passwords of the proxies that the environment names."""
    for proxy in getproxies().values():
        without_secrets(proxy)


def redacted(text: str) -> str:
    """Returns a message without the credentials of any address, or any remembered secret."""
    for part in _longest_first(_known_address_parts):
        text = text.replace(part, "")
    text = _WORD.sub(_public_part_of_word, text)
    secrets = _longest_first(_known_secrets)
    for secret in secrets:
        text = re.sub(_pattern_for_secret(secret), HIDDEN, text)
    return _hide_token_pieces(text, secrets)


@contextlib.contextmanager
def without_causes() -> Iterator[None]:
    """Detaches an error from those that led to it, which quote whole addresses and headers."""
    try:
        yield
    except Exception as error:
        error.__cause__ = None
        error.__context__ = None
        raise


def with_whole_addresses(items: Iterable[str]) -> list[str]:
    """Rejoins the items of a list that was split at a comma within a password or a query."""
    joined: list[str] = []
    for item in items:
        if joined and _continues_address(joined[-1], item):
            joined[-1] += f",{item}"
        else:
            joined.append(item)
    return joined


def _continues_address(start: str, item: str) -> bool:
    """Returns whether `item` is the rest of an address that was cut off after `start`."""
    if not re.match(_SCHEME, start) or re.match(_SCHEME, item) or os.path.exists(item):
        return False
    if "?" in start:
        return "=" in item or "&" in item
    ends_within_password = re.fullmatch(rf"{_SCHEME}{_USER_AND_COLON}[^@/]*", start)
    return bool(ends_within_password)


def _split_off_credentials(source: str) -> tuple[str, list[str]]:
    """Returns what may be shown of `source`, and a list of its parts that may not.

    The path of an existing file is no address, and is left as it is.
    """
    if not re.search("[@?#]", source) or os.path.exists(source):
        return source, []
    public = source
    private_parts = []
    for patterns in (_LOGIN_PATTERNS, _QUERY_PATTERNS):
        match = _first_match(patterns, public)
        if match:
            start, end = match.span("secret")
            public = public[:start] + public[end:]
            private_parts.append(match["secret"])
    return public, private_parts


def _first_match(patterns: list[re.Pattern[str]], text: str) -> re.Match[str] | None:
    for pattern in patterns:
        match = pattern.search(text)
        if match:
            return match
    return None


def _public_part_of_word(word: re.Match[str]) -> str:
    public, _ = _split_off_credentials(word[0])
    return public


def _secrets_in(address_part: str) -> list[str]:
    """Returns the values in a login or a query that a library or a server might repeat alone."""
    if address_part.endswith("@"):
        login = address_part.removesuffix("@")
        password = login.split(":", 1)[-1]
        basic_authorization = base64.b64encode(unquote(login).encode(errors="replace")).decode()
        return [password, basic_authorization]
    pairs = re.split("[&#]", address_part[1:])  # without the leading ? or #
    return [pair.split("=", 1)[-1] for pair in pairs]


def _pattern_for_secret(secret: str) -> str:
    """Returns a pattern for a secret in any spelling. A common word must stand alone to match."""
    pattern = "".join(map(_pattern_for_character, secret))
    if _COMMON_WORD.fullmatch(secret):
        return rf"(?<!\w){pattern}(?!\w)"
    return pattern


def _pattern_for_character(character: str) -> str:
    """Returns a pattern for the character itself, and for its escapes in a URL, JSON or HTML."""
    if character.isascii() and character.isalnum():
        return character
    percent_encoded = "".join(f"%{byte:02x}" for byte in character.encode(errors="replace"))
    return rf"(?:&#?\w+;|(?i:{percent_encoded}|\\u{ord(character):04x})|\\?{re.escape(character)})"


def _hide_token_pieces(text: str, secrets: list[str]) -> str:
    """Hides each long run of Base64 characters that is a piece of one of the secrets."""

    def hide_if_secret(piece: re.Match[str]) -> str:
        return HIDDEN if any(piece[0] in secret for secret in secrets) else piece[0]

    for pattern in _TOKEN_PIECE_PATTERNS:
        text = pattern.sub(hide_if_secret, text)
    return text


def _longest_first(texts: set[str]) -> list[str]:
    """Sorts texts so that each is replaced before any shorter one that it contains."""
    return sorted(texts, key=len, reverse=True)
