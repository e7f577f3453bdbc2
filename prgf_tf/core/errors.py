"""Defines the errors whose messages are meant for the user, and shortens other libraries' errors.

Credentials are removed from every message that passes through `PrgfError` or `brief`.
"""

import re

from prgf_tf.core.credentials import redacted

# This matches what TensorFlow, Keras and servers wrap around the cause of an error.
_CLUTTER = re.compile(
    # Terminal colours.
    r"\x1b\[[\d;]*m"
    # TensorFlow's headings and counts.
    r"|Graph execution error:|\{\{function_node [^\n}]*\}\}"
    r"|\d+ (successful operations|derived errors ignored|root error\(s\) found)\."
    # Whole tracebacks, and single stack frames.
    r"|(?s:\nTraceback \(most recent call last\):\n\n  File .*?(?=\[\[|\Z))"
    r'|^\s*File "[^\n]*", line \d+[^\n]*(\n {4,}[^\s][^\n]*)*'
    # Stack frames as Triton's Python backend lists them.
    r"|\n\nAt:(\n  [^\n]*\(\d+\): [^\n]*)+"
    # The names of graph nodes and operations.
    r"|Detected at node [^\n]*|\[\[[^\n]*?\]\]+|\[Op:\w+\]"
    # The arguments of a Keras layer.
    r"|^\s*(Call a|A)rguments received by [^\n]*(\n\s*• [^\n]*)*",
    re.MULTILINE,
)
# A message that holds so many of the first characters of its root cause already quotes that cause.
_QUOTED_CAUSE_LENGTH = 40


class PrgfError(Exception):
    """This is the base class of the errors that prgf_tf raises on purpose.

    The message is meant for the user, and the command line prints it without a traceback.

    Args:
        message: What went wrong. Any credentials in it are removed.
    """

    def __init__(self, message: str = "") -> None:
        super().__init__(redacted(message))


class InputError(PrgfError, ValueError):
    """Reports a setting, model, image or label that cannot be used (exit status 2)."""


class RunError(PrgfError, RuntimeError):
    """Reports that a run cannot go on, for example because its server went away (exit status 1)."""


class ModelGone(RunError):
    """Reports that the run's model is no longer there, so the same command cannot resume it."""


class InputWarning(UserWarning):
    """Tells the user something that they should know about an input, such as how it was read."""


def brief(error: BaseException, limit: int = 300) -> str:
    """Returns another library's error as one line of about `limit` characters at most.

    A longer message loses its middle, since the cause often comes last.
    """
    if isinstance(error, OSError) and error.strerror:
        return redacted(error.strerror)

    text = _on_one_line(_CLUTTER.sub(" ", redacted(str(error))))
    if not text:
        text = type(error).__name__
    text = _unwrap_assertion(text)

    if error.__cause__:
        root_cause = brief(causes(error)[-1], limit)
        if root_cause[:_QUOTED_CAUSE_LENGTH] not in text:
            text += f" (caused by: {root_cause})"

    if len(text) <= limit:
        return text
    return f"{text[: limit // 3]} ... {text[-2 * limit // 3 :]}"


def causes(error: BaseException) -> list[BaseException]:
    """Returns `error` followed by the errors that led to it, with the root cause last."""
    chain = [error]
    while True:
        last = chain[-1]
        earlier = last.__cause__
        if not earlier:
            earlier = None if last.__suppress_context__ else last.__context__
        if earlier is None or earlier in chain:
            return chain
        chain.append(earlier)


def printable(text: str) -> str:
    """Escapes control characters, so that `text` cannot forge a line or an escape code."""
    return "".join(
        character if character.isprintable() else character.encode("unicode_escape").decode()
        for character in text
    )


def _unwrap_assertion(text: str) -> str:
    """Returns the message of a failed TensorFlow assertion, and any other text as it is."""
    assertion = re.fullmatch(r"assertion failed: \[([ -~]*)\]", text)
    if not assertion:
        return text
    # The message is UTF-8 whose bytes are escaped as in C. Unescaping gives one character a byte.
    unescaped = assertion[1].encode().decode("unicode_escape", "replace")
    return _on_one_line(unescaped.encode("latin-1", "replace").decode(errors="replace"))


def _on_one_line(text: str) -> str:
    return " ".join(text.split())
