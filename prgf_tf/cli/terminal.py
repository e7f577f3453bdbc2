"""Prints the commands' messages, warnings and tables.

Names of files and classes come from the user's data, so no text is ever read as markup or as a
terminal's control codes.
"""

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
    """Prints a line to the standard output."""
    print(printable(message), flush=True)


def warn(message: str) -> None:
    """Prints a warning to the standard error."""
    print(f"warning: {printable(message)}", file=sys.stderr, flush=True)


def show_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Prints a table. It is folded to a terminal's width, and not at all in a file or a pipe."""
    # The output stream would miss a credential in a cell that is folded over several lines.
    cells = [[redacted(str(cell)) for cell in row] for row in rows]
    console = Console(width=None if sys.stdout.isatty() else UNLIMITED_WIDTH)
    console.print(rich_table(Table(headers, cells)))


def show_lines(lines: TextBlocks) -> None:
    """Prints a description of results, which consists of sentences and tables."""
    for line in lines:
        if isinstance(line, Table):
            show_table(*line)
        else:
            say(line)


class Terminal(Observer):
    """Shows a workflow's progress bar, and prints its messages and warnings above the bar."""

    shows_messages = True

    def __init__(self) -> None:
        super().__init__(shows_progress=True)

    def say(self, message: str) -> None:
        with tqdm.external_write_mode():
            say(message)

    def show_warning(self, message: str) -> None:
        with tqdm.external_write_mode():
            warn(message)
