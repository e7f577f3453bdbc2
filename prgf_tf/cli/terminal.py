"""Messages, tables and progress bars. Users' text is never read as markup or control codes."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

from rich import progress
from rich.console import Console

from prgf_tf.core.credentials import redacted
from prgf_tf.core.errors import printable
from prgf_tf.reports.text import UNLIMITED_WIDTH, Lines, Table

_LINES_WITHOUT_TERMINAL = 4
_STATUS_LINES, _LONGEST_SILENCE = 10, 300  # seconds


def say(message: str = "") -> None:
    print(printable(message), flush=True)


def warn(message: str) -> None:
    print(f"warning: {printable(message)}", file=sys.stderr, flush=True)


def show_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    # Here and not only in the stream, since a long cell is folded over several lines.
    cells = [[redacted(str(cell)) for cell in row] for row in rows]
    Console(width=None if sys.stdout.isatty() else UNLIMITED_WIDTH).print(
        Table(headers, cells).__rich__()
    )


def show(lines: Lines) -> None:
    for line in lines:
        if isinstance(line, Table):
            show_table(*line)
        else:
            say(line)


@contextlib.contextmanager
def progress_bar(title: str, total: int) -> Iterator[Callable[[object], None]]:
    """Yields a function to call for each finished item. A log file gets a few lines instead."""
    console = Console(stderr=True)
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
    )
    live = console.is_terminal
    with progress.Progress(
        *columns, console=console, refresh_per_second=2, disable=not live
    ) as bar:
        task = bar.add_task(printable(redacted(title)), total=total)

        def advance(_: object) -> None:
            bar.advance(task)
            done = int(bar.tasks[0].completed)
            if not live and (done == total or done % -(-total // _LINES_WITHOUT_TERMINAL) == 0):
                console.print(bar.get_renderable())

        yield advance


@contextlib.contextmanager
def status_bar() -> Iterator[Callable[[float, str], None]]:
    """Yields a function that takes the share done, and a text. A log file gets a few lines."""
    console = Console(stderr=True)
    columns = (
        progress.BarColumn(bar_width=12),
        progress.TextColumn("{task.description}", markup=False),
    )
    live, logged, logged_at = console.is_terminal, -1, 0.0
    with progress.Progress(
        *columns, console=console, refresh_per_second=2, disable=not live, transient=True
    ) as bar:
        task = bar.add_task("", total=1)

        def show(share: float, text: str) -> None:
            nonlocal logged, logged_at
            bar.update(task, completed=share, description=printable(text))
            line, now = int(share * _STATUS_LINES), time.monotonic()
            if not live and (line > logged or now - logged_at > _LONGEST_SILENCE):
                logged, logged_at = max(line, logged), now
                print(f"{share:4.0%} {printable(text)}", file=sys.stderr, flush=True)

        yield show


@contextlib.contextmanager
def download_bars() -> Iterator[None]:
    """Shows a bar for each download that starts within this block."""
    from prgf_tf.loading.hubs.downloads import progress_listeners

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.DownloadColumn(),
        progress.TransferSpeedColumn(),
    )
    bar, tasks = progress.Progress(*columns, console=Console(stderr=True)), {}

    def update(url: str, done: int, total: int | None) -> None:
        if url not in tasks:
            bar.start()
            tasks[url] = bar.add_task("Downloading", total=total)
        bar.update(tasks[url], completed=done)

    progress_listeners.append(update)
    try:
        yield
    finally:
        progress_listeners.remove(update)
        if tasks:
            bar.stop()
