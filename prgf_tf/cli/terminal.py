"""Prints messages and tables. Users' text is never read as markup or control codes."""

import sys
from collections.abc import Iterable, Sequence

from rich.console import Console
from tqdm import tqdm

from prgf_tf.core.credentials import redacted
from prgf_tf.core.errors import printable
from prgf_tf.results.blocks import Table, TextBlocks
from prgf_tf.results.rendering import UNLIMITED_WIDTH, rich_table
from prgf_tf.workflows.observer import Observer


def say(message: str = "") -> None:
    print(printable(message), flush=True)


def warn(message: str) -> None:
    print(f"warning: {printable(message)}", file=sys.stderr, flush=True)


def show_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    # Here and not only in the stream, since a long cell is folded over several lines.
    cells = [[redacted(str(cell)) for cell in row] for row in rows]
    Console(width=None if sys.stdout.isatty() else UNLIMITED_WIDTH).print(
        rich_table(Table(headers, cells))
    )


def show(lines: TextBlocks) -> None:
    for line in lines:
        if isinstance(line, Table):
            show_table(*line)
        else:
            say(line)


class Terminal(Observer):
    """Prints a workflow's messages and warnings, and shows its progress."""

    shows_messages = True

    def __init__(self) -> None:
        super().__init__(shows_progress=True)

    def say(self, message: str) -> None:
        with tqdm.external_write_mode():
            say(message)

    def show_warning(self, message: str) -> None:
        with tqdm.external_write_mode():
            warn(message)
