"""Sentences and tables as plain text. Users' text is never read as markup or control codes."""

import io
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from rich import box, table
from rich.console import Console
from rich.text import Text

from prgf_tf.core.errors import printable
from prgf_tf.results.summaries import Summary

UNLIMITED_WIDTH = 200


class Table(NamedTuple):
    headers: Sequence[str]
    rows: Iterable[Sequence[object]]

    def __rich__(self) -> table.Table:
        drawn = table.Table(box=box.SIMPLE_HEAD, pad_edge=False)
        for header in self.headers:
            drawn.add_column(Text(printable(header)), overflow="fold")
        for row in self.rows:
            drawn.add_row(*(Text(printable(str(cell))) for cell in row))
        return drawn


Lines = list[str | Table]


def as_text(lines: Lines) -> str:
    text = io.StringIO()
    console = Console(file=text, width=UNLIMITED_WIDTH, force_jupyter=False, color_system=None)
    for line in lines:
        console.print(
            line.__rich__() if isinstance(line, Table) else Text(printable(line)),
            soft_wrap=isinstance(line, str),
        )
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def framed(title: str, lines: Lines, summary: Summary) -> Lines:
    """With the checks that have spoken, by name."""
    names = ", ".join(dict.fromkeys(check["name"] for check in summary["checks"]))
    verdict = "Not checked" if summary["checked"] is False else "Reliable"
    if not summary["reliable"]:
        verdict = "NOT RELIABLE"
    return [
        title,
        *lines,
        f"{verdict}; summary['warnings'] has more on {names}" if names else verdict,
    ]
