"""Writing tables and figures without replacing anybody else's."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from prgf_tf.engine.file_manifest import FileManifest
from prgf_tf.results.blocks import Table
from prgf_tf.results.rendering import as_markdown
from prgf_tf.workflows.paper import formats


def write_output(path: Path, content: bytes | str) -> None:
    FileManifest(path.parent).write(path.name, content)


def write_formats(
    stem: Path,
    caption: Sequence[str],
    headers: Sequence[str],
    rows: Sequence[Sequence[str]],
    records: Sequence[dict[str, Any]],
) -> None:
    """`rows` are for readers, in Markdown and LaTeX; `records` are for programs, in CSV."""
    write_output(stem.with_suffix(".md"), as_markdown([*caption, Table(headers, rows)]))
    write_output(stem.with_suffix(".tex"), formats.latex(caption, headers, rows))
    write_output(stem.with_suffix(".csv"), formats.comma_separated(records))


def check_room(folder: Path, names: Iterable[str]) -> None:
    """Refuses at the start what would be refused after hours of work."""
    FileManifest(folder).refuse_foreign(names)
