"""Renders the blocks of `blocks.py` as plain text, as Markdown and as HTML.

Blocks hold text that comes from users, such as the names of files and classes. Each renderer
escapes it, so that it can become neither markup nor a terminal's control code.
"""

import html
import io
import re
from collections.abc import Iterable, Sequence
from functools import cache

import jinja2
import rich.box
import rich.console
import rich.table
import rich.text

from prgf_tf.core.errors import printable
from prgf_tf.results.blocks import Block, Table, TextBlocks

# Output that goes to no terminal gets this many columns, so that tables seldom wrap.
UNLIMITED_WIDTH = 200

# This matches whatever Markdown or GitHub would interpret, so that a backslash can go before it.
_MARKDOWN_SYNTAX = re.compile(
    r"""
    [\\`*\[\]|~$#@]               # markup, formulas, references and mentions
    | (?<![^\W_])_ | _(?![^\W_])  # an underscore, unless it is within a word
    | :(?=\S)                     # the colon of an emoji or a URL
    | (?<=www)\.                  # the dot that turns "www" into a link
    """,
    re.IGNORECASE | re.VERBOSE,
)
_MARKDOWN_LIST_MARKER = re.compile(r"^(\d*)([-+.)])(?!\d)")


# Plain text


def as_text(blocks: TextBlocks) -> str:
    """Returns the blocks as text without colours or trailing spaces."""
    buffer = io.StringIO()
    console = rich.console.Console(
        file=buffer, width=UNLIMITED_WIDTH, force_jupyter=False, color_system=None
    )
    for block in blocks:
        if isinstance(block, Table):
            console.print(rich_table(block), soft_wrap=False)
        else:
            console.print(_literal_text(block), soft_wrap=True)
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())


def rich_table(block: Table) -> rich.table.Table:
    """Returns the table in the form that a console of the `rich` library prints."""
    table = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False)
    for header in block.headers:
        table.add_column(_literal_text(header), overflow="fold")
    for row in block.rows:
        table.add_row(*(_literal_text(str(cell)) for cell in row))
    return table


def _literal_text(text: str) -> rich.text.Text:
    """Wraps the text so that `rich` reads no markup in it, and escapes its control codes."""
    return rich.text.Text(printable(text))


# Markdown


def as_markdown(blocks: TextBlocks, title: str | None = None, level: int = 2) -> str:
    """Returns the blocks as Markdown, under a heading of the given level if there is a title."""
    parts = []
    if title:
        parts.append(f"{'#' * level} {_escape_markdown(title)}")
    for block in blocks:
        if isinstance(block, Table):
            parts.append(_markdown_table(block))
        else:
            parts.append(_escape_markdown(block))
    return "\n\n".join(parts) + "\n"


def commands_as_markdown(commands: Sequence[str]) -> str:
    """Returns the commands as a fenced block of code.

    No command can close the fence, since each is a single line that begins with a program's name.
    """
    return "\n".join(["```bash", *map(printable, commands), "```"]) + "\n"


def _markdown_table(table: Table) -> str:
    rule = "|" + " --- |" * len(table.headers)
    return "\n".join([_markdown_row(table.headers), rule, *map(_markdown_row, table.rows)])


def _markdown_row(cells: Iterable[object]) -> str:
    return f"| {' | '.join(map(_escape_markdown, cells))} |"


def _escape_markdown(value: object) -> str:
    text = printable(str(value)).strip()
    text = _MARKDOWN_SYNTAX.sub(r"\\\g<0>", text)
    text = _MARKDOWN_LIST_MARKER.sub(r"\1\\\2", text)
    return html.escape(text, quote=False)


# HTML


def as_page(title: str, blocks: Sequence[Block]) -> str:
    """Returns a whole HTML page, which holds its styles and pictures and loads nothing else."""
    return _templates().get_template("page.html.jinja").render(title=title, blocks=blocks)


def as_notebook_output(blocks: Sequence[Block]) -> str:
    """Returns a fragment of HTML for the output of a notebook's cell."""
    return _templates().get_template("notebook.html.jinja").render(blocks=blocks)


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("prgf_tf.results"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["kind_of"] = lambda block: type(block).__name__
    return environment
