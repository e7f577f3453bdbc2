"""Defines how a workflow tells its caller what it plans, and how far it has come.

The command line imports this module before it has parsed its flags, so it must not import
TensorFlow.
"""

import contextlib
from collections.abc import Iterable
from contextlib import AbstractContextManager

from prgf_tf.core.progress import ShowProgress, progress_bar


class Observer:
    """Receives a workflow's messages, warnings and progress.

    This base class drops the messages and the warnings. The command line's subclass prints both,
    and the Python API's issues the warnings through the `warnings` module.

    Attributes:
        shows_messages: Whether `say` shows anything. If not, a workflow skips the work that only a
            message needs, such as the forecast of its cost.
        shows_progress: Whether `progress` gives a progress bar.
        bar_delay: The seconds that pass before the bar appears.
    """

    shows_messages = False
    bar_delay = 0.0

    def __init__(self, shows_progress: bool = False) -> None:
        self.shows_progress = shows_progress
        self._shown_warnings: set[str] = set()

    def say(self, message: str) -> None:
        """Shows a line about what is planned or done. Subclasses override this."""

    def show_warning(self, message: str) -> None:
        """Shows one new warning. Subclasses override this, and workflows call `warn`."""

    def warn(self, messages: Iterable[object]) -> None:
        """Shows each of these warnings as text, unless it has been shown already."""
        for message in map(str, messages):
            if message not in self._shown_warnings:
                self._shown_warnings.add(message)
                self.show_warning(message)

    def progress(self) -> AbstractContextManager[ShowProgress | None]:
        """Returns a context that gives a function to update the bar, or None if none is wanted."""
        if self.shows_progress:
            return progress_bar(self.bar_delay)
        return contextlib.nullcontext()
