"""Errors whose message is meant for the user."""

import re

from prgf_tf.core.credentials import redacted

# What TensorFlow and Keras wrap around a cause: colours, stack frames, graph nodes and arguments.
_CLUTTER = re.compile(
    r"\x1b\[[\d;]*m"
    r"|Graph execution error:|\{\{function_node [^\n}]*\}\}"
    r"|\d+ (successful operations|derived errors ignored|root error\(s\) found)\."
    r"|(?s:\nTraceback \(most recent call last\):\n\n  File .*?(?=\[\[|\Z))"
    r'|^\s*File "[^\n]*", line \d+[^\n]*(\n {4,}[^\s][^\n]*)*'
    r"|\n\nAt:(\n  [^\n]*\(\d+\): [^\n]*)+"  # as Triton's Python backend lists frames
    r"|Detected at node [^\n]*|\[\[[^\n]*?\]\]+|\[Op:\w+\]"
    r"|^\s*(Call a|A)rguments received by [^\n]*(\n\s*• [^\n]*)*",
    re.MULTILINE,
)


class PrgfError(Exception):
    """Base class. The command line prints the message without a traceback."""

    def __init__(self, message: str = "") -> None:
        super().__init__(redacted(message))


class InputError(PrgfError, ValueError):
    """A setting, model, image or label that cannot be used (exit status 2)."""


class RunError(PrgfError, RuntimeError):
    """The run cannot go on, for example because the server went away (exit status 1)."""


class ModelGone(RunError):
    """The model of this run is no longer there, so the same command cannot resume it."""


class InputWarning(UserWarning):
    """Something about an input that the user should know, such as how it was read."""


def causes(error: BaseException) -> list[BaseException]:
    """`error`, and what led to it, the root last."""
    chain = [error]
    while True:
        last = chain[-1]
        earlier = last.__cause__ or (None if last.__suppress_context__ else last.__context__)
        if earlier is None or earlier in chain:
            return chain
        chain.append(earlier)


def brief(error: BaseException, limit: int = 300) -> str:
    """Another library's error on one line. The middle is cut, as the cause often comes last."""
    if isinstance(error, OSError) and error.strerror:
        return redacted(error.strerror)
    text = " ".join(_CLUTTER.sub(" ", redacted(str(error))).split()) or type(error).__name__
    if asserted := re.fullmatch(r"assertion failed: \[([ -~]*)\]", text):  # escaped as in C
        unescaped = asserted[1].encode().decode("unicode_escape", "replace")
        text = " ".join(unescaped.encode("latin-1", "replace").decode(errors="replace").split())
    if error.__cause__ and (root := brief(causes(error)[-1], limit))[:40] not in text:
        text += f" (caused by: {root})"
    return text if len(text) <= limit else f"{text[: limit // 3]} ... {text[-2 * limit // 3 :]}"


def printable(text: str) -> str:
    """`text` with control characters escaped, so that it cannot forge a line or an escape code."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
