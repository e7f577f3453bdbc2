"""Writing tables and figures without replacing anybody else's."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from prgf_tf.data.sources import RUN_MARKER
from prgf_tf.paper import formats
from prgf_tf.runs.ownership import Ledger

_NAMES = re.compile(
    r"table[1-5]\.(md|csv|tex)|ranking\.(md|csv|tex)|(curves|figure_\w+)\.(png|csv)"
)


def write_output(path: Path, content: bytes | str) -> None:
    Ledger(path.parent, _recognise).write(path.name, content)


def write_formats(
    stem: Path,
    caption: Sequence[str],
    headers: Sequence[str],
    rows: Sequence[Sequence[str]],
    records: Sequence[dict[str, Any]],
) -> None:
    """`rows` are for readers, in Markdown and LaTeX; `records` are for programs, in CSV."""
    write_output(stem.with_suffix(".md"), formats.markdown(caption, headers, rows))
    write_output(stem.with_suffix(".tex"), formats.latex(caption, headers, rows))
    write_output(stem.with_suffix(".csv"), formats.comma_separated(records))


def check_room(folder: Path, names: Iterable[str]) -> None:
    """Refuses at the start what would be refused after hours of work."""
    Ledger(folder, _recognise).refuse_foreign(names)


def _recognise(folder: Path) -> Iterator[str]:
    """Without a ledger: tables beside their cells, and figures beside their points."""
    has_cells = any(folder.glob(f"cells/*/{RUN_MARKER}"))
    for path in (path for path in folder.glob("*.*") if _NAMES.fullmatch(path.name)):
        points = path.with_suffix(".csv")
        if has_cells or (points.is_file() and points.read_bytes().startswith(b"panel,")):
            yield path.name
