"""Renders sentences and tables as Markdown, in which users' text stays text."""

import html
import re
from collections.abc import Iterable, Sequence

from prgf_tf.core.errors import printable
from prgf_tf.results.blocks import Lines, Table

# Markup, and what GitHub would turn into a link, a mention, an emoji or a formula. An underscore
# within a word is no markup.
_ACTIVE = re.compile(r"[\\`*\[\]|~$#@]|(?<![^\W_])_|_(?![^\W_])|:(?=\S)|(?<=www)\.", re.IGNORECASE)
_BEGINS_A_LIST = re.compile(r"^(\d*)([-+.)])(?!\d)")


def as_markdown(lines: Lines, title: str | None = None, level: int = 2) -> str:
    blocks = [_table(line) if isinstance(line, Table) else _text(line) for line in lines]
    heading = [f"{'#' * level} {_text(title)}"] if title else []
    return "\n\n".join([*heading, *blocks]) + "\n"


def commands_as_markdown(commands: Sequence[str]) -> str:
    """Returns a block of code. No command can end it, as each is one line that names a program."""
    return "\n".join(["```bash", *map(printable, commands), "```"]) + "\n"


def _text(text: object) -> str:
    escaped = _ACTIVE.sub(r"\\\g<0>", printable(str(text)).strip())
    return html.escape(_BEGINS_A_LIST.sub(r"\1\\\2", escaped), quote=False)


def _table(table: Table) -> str:
    def row(cells: Iterable[object]) -> str:
        return f"| {' | '.join(map(_text, cells))} |"

    rule = "|" + " --- |" * len(table.headers)
    return "\n".join([row(table.headers), rule, *map(row, table.rows)])
