"""The progress bar. In a log file, it is a few lines instead."""

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import Protocol

from tqdm import tqdm

from prgf_tf.core.clock import name_duration
from prgf_tf.core.credentials import redacted
from prgf_tf.core.errors import printable


class Show(Protocol):
    """Shows the share of the work that is done, a text, and the time that is likely to be left."""

    def __call__(self, share: float, text: str, seconds_left: float | None = None) -> None: ...


_LOG_LINES, _LONGEST_SILENCE = 5, 300  # in all, and the seconds after which one more is written


def is_watched() -> bool:
    """Returns whether this process runs in a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(delay: float = 0.0) -> Iterator[Show]:
    """Yields a function that shows the progress. A bar appears only after `delay` seconds."""
    if not is_watched():
        yield _LogLines().show
        return
    # It is of plain text, since a notebook's widgets need another package.
    layout = "{percentage:3.0f}% |{bar:12}| {elapsed}, {desc}"
    with tqdm(total=1, delay=delay, miniters=0, bar_format=layout) as bar:

        def show(share: float, text: str, seconds_left: float | None = None) -> None:
            bar.set_description_str(_line(text, seconds_left), refresh=False)
            bar.n = min(share, 1)
            bar.update(0)

        yield show


def _line(text: str, seconds_left: float | None) -> str:
    if seconds_left is not None:
        text += f"; {name_duration(seconds_left)} left"
    return printable(redacted(text))


class _LogLines:
    """Writes a line for each fifth of the work, and after a long silence."""

    def __init__(self) -> None:
        self._written, self._written_at = -1, time.monotonic()

    def show(self, share: float, text: str, seconds_left: float | None = None) -> None:
        line, now = int(min(share, 1) * _LOG_LINES), time.monotonic()
        if line > self._written or now - self._written_at > _LONGEST_SILENCE:
            self._written, self._written_at = max(line, self._written), now
            print(f"{min(share, 1):4.0%} {_line(text, seconds_left)}", file=sys.stderr, flush=True)
