"""Writes the files of tables and figures, and renders a table as LaTeX or CSV.

A file is only replaced if the folder's manifest lists it as ours. Tables hold names that come from
users, so each format escapes whatever its reader would take for a command or a formula.
"""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from prgf_tf.core.errors import printable
from prgf_tf.engine.file_manifest import FileManifest
from prgf_tf.results.blocks import Table
from prgf_tf.results.rendering import as_markdown

_LATEX_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "λ": r"$\lambda$",
    "μ": r"$\mu$",
    "✓": r"$\surd$",
    "✗": r"$\times$",
    **{character: "\\" + character for character in "&%$#_{}"},
}
# A spreadsheet runs text that starts with one of these as a formula.
_FORMULA_PREFIXES = ("=", "+", "-", "@", "\t", "\r")


def require_writable(folder: Path, names: Iterable[str]) -> None:
    """Raises `InputError` if any of these files exists in the folder and is not ours.

    Calling it first refuses at the start what would otherwise be refused after hours of work.
    """
    FileManifest(folder).refuse_foreign(names)


def write_output(path: Path, content: bytes | str) -> None:
    """Writes a file and lists it as ours, or raises `InputError` if another's file is there."""
    FileManifest(path.parent).write(path.name, content)


def write_in_all_formats(
    stem: Path,
    caption: Sequence[str],
    headers: Sequence[str],
    rows: Sequence[Sequence[str]],
    records: Sequence[dict[str, Any]],
) -> None:
    """Writes one table as Markdown and LaTeX for readers, and as CSV for programs.

    Args:
        stem: The path of the three files, without an extension.
        caption: The paragraphs that go before the table, for readers.
        headers: The titles of the columns, for readers.
        rows: The formatted texts of each row, for readers.
        records: The unformatted values of each row, for the CSV.
    """
    write_output(stem.with_suffix(".md"), as_markdown([*caption, Table(headers, rows)]))
    write_output(stem.with_suffix(".tex"), as_latex(caption, headers, rows))
    write_output(stem.with_suffix(".csv"), as_csv(records))


def as_latex(caption: Sequence[str], headers: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Returns a `table*` environment with left-aligned columns."""
    lines = [
        r"\begin{table*}\centering\scriptsize",
        r"\caption{" + _escape_latex(" ".join(caption)) + "}",
        r"\begin{tabular}{" + "l" * len(headers) + "}",
        r"\hline",
        _latex_row(headers),
        r"\hline",
        *(_latex_row(row) for row in rows),
        r"\hline",
        r"\end{tabular}",
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"


def _latex_row(texts: Sequence[str]) -> str:
    return " & ".join(_escape_latex(text) for text in texts) + r" \\"


def _escape_latex(text: str) -> str:
    return "".join(_LATEX_ESCAPES.get(character, character) for character in printable(text))


def as_csv(records: Sequence[dict[str, Any]]) -> str:
    """Returns the records as CSV, with the keys of the first as its columns."""
    columns = list(records[0]) if records else []
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    for record in records:
        writer.writerow({key: _escape_formula(value) for key, value in record.items()})
    return text.getvalue()


def _escape_formula(value: Any) -> Any:
    if isinstance(value, str) and value.startswith(_FORMULA_PREFIXES):
        return f"'{value}"
    return value
