"""Shows a run's progress, as a bar in a terminal or a notebook, and as a few lines in a log."""

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import Protocol

from tqdm import tqdm

from prgf_tf.core.clock import name_duration
from prgf_tf.core.credentials import redacted
from prgf_tf.core.errors import printable

# The bar is plain text even in a notebook, since widgets would need another package.
_BAR_FORMAT = "{percentage:3.0f}% |{bar:12}| {elapsed}, {desc}"
# A log gets a line at the start, and one after each of so many equal parts of the work.
_LOGGED_PARTS = 5
# After so many seconds without a line it gets another, so that a slow run does not seem to hang.
_LONGEST_SILENCE = 300


class ShowProgress(Protocol):
    """Shows the share of the work that is done, a text, and the time that is likely to be left."""

    def __call__(self, share: float, text: str, seconds_left: float | None = None) -> None: ...


def is_interactive() -> bool:
    """Returns whether this process runs in a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(delay: float = 0.0) -> Iterator[ShowProgress]:
    """Yields a function that shows the progress. A bar appears only after `delay` seconds."""
    if not is_interactive():
        yield _ProgressLog().show
        return

    with tqdm(total=1, delay=delay, miniters=0, bar_format=_BAR_FORMAT) as bar:

        def show(share: float, text: str, seconds_left: float | None = None) -> None:
            bar.set_description_str(_status_text(text, seconds_left), refresh=False)
            bar.n = min(share, 1)
            bar.update(0)  # lets tqdm decide whether it is time to redraw

        yield show


class _ProgressLog:
    """Writes a line to stderr for each part of the work, and after a long silence."""

    def __init__(self) -> None:
        self._last_part = -1
        self._last_time = time.monotonic()

    def show(self, share: float, text: str, seconds_left: float | None = None) -> None:
        share = min(share, 1)
        part = int(share * _LOGGED_PARTS)
        now = time.monotonic()
        if part > self._last_part or now - self._last_time > _LONGEST_SILENCE:
            self._last_part = max(part, self._last_part)
            self._last_time = now
            print(f"{share:4.0%} {_status_text(text, seconds_left)}", file=sys.stderr, flush=True)


def _status_text(text: str, seconds_left: float | None) -> str:
    """Returns the text with the time that is left, and without secrets or control characters."""
    if seconds_left is not None:
        text += f"; {name_duration(seconds_left)} left"
    return printable(redacted(text))
