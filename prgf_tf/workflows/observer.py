"""How a workflow tells its caller what it plans, and how far it has come."""

import contextlib
from collections.abc import Iterable
from contextlib import AbstractContextManager

from prgf_tf.core.progress import ShowProgress, progress_bar


class Observer:
    """Gets a workflow's messages and progress. This one drops the messages.

    The command line's subclass prints them, and the Python API's raises the warnings.
    """

    shows_messages = False  # without that, a workflow spares itself the forecast of its cost
    bar_delay = 0.0  # seconds

    def __init__(self, shows_progress: bool = False) -> None:
        self.shows_progress = shows_progress
        self._warned: set[str] = set()

    def say(self, message: str) -> None:
        """Shows a line on what is planned or done."""

    def show_warning(self, message: str) -> None:
        """Shows a warning that has not been shown before."""

    def warn(self, messages: Iterable[object]) -> None:
        """Shows each of these warnings, unless it has been shown already."""
        for message in map(str, messages):
            if message not in self._warned:
                self._warned.add(message)
                self.show_warning(message)

    def progress(self) -> AbstractContextManager[ShowProgress | None]:
        """Returns a context with the function that shows the progress, if that is wanted."""
        return progress_bar(self.bar_delay) if self.shows_progress else contextlib.nullcontext()
