"""Errors whose message is meant for the user."""


class PrgfError(Exception):
    """Base class. The command line prints the message without a traceback."""


class InputError(PrgfError, ValueError):
    """A setting, model, image or label that cannot be used (exit status 2)."""


class RunError(PrgfError, RuntimeError):
    """The run cannot go on, for example because the server went away (exit status 1)."""


def brief(error: BaseException, limit: int = 300) -> str:
    """Another library's error, cut down to one line."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    text = " ".join(str(error).split()) or type(error).__name__
    return text if len(text) <= limit else text[:limit] + "..."


def printable(text: str) -> str:
    """`text` with control characters escaped, so that it cannot forge a line or an escape code."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
