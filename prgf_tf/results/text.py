"""Renders sentences and tables as plain text, without markup or control codes."""

import io

from rich import box, table
from rich.console import Console
from rich.text import Text

from prgf_tf.core.errors import printable
from prgf_tf.results.blocks import Lines, Table

UNLIMITED_WIDTH = 200


def rich_table(block: Table) -> table.Table:
    drawn = table.Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for header in block.headers:
        drawn.add_column(Text(printable(header)), overflow="fold")
    for row in block.rows:
        drawn.add_row(*(Text(printable(str(cell))) for cell in row))
    return drawn


def as_text(lines: Lines) -> str:
    text = io.StringIO()
    console = Console(file=text, width=UNLIMITED_WIDTH, force_jupyter=False, color_system=None)
    for line in lines:
        console.print(
            rich_table(line) if isinstance(line, Table) else Text(printable(line)),
            soft_wrap=isinstance(line, str),
        )
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())
