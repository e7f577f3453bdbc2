"""Runs `prgf COMMAND`, which is the `main` function of this package's module of that name.

Around it, credentials are hidden from all output, and an error becomes one line and an exit status.
"""

import contextlib
import contextvars
import importlib
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TextIO

from prgf_tf.core.credentials import redacted
from prgf_tf.core.errors import InputError, InputWarning, PrgfError, brief, printable
from prgf_tf.core.version import __version__

COMMANDS = {
    "audit": "say how robust a model is: accuracy under several attacks",
    "attack": "attack a model and write an output folder",
    "harden": "fine-tune a model against threats, and audit it before and after",
    "report": "write one HTML report for one or more output folders",
    "compare": "compare two output folders image by image",
    "reproduce": "rerun the paper's tables and figures",
    "rank": "run several methods on one model and list their cost",
    "models": "list the built-in models",
    "export": "write a model as a SavedModel for TF Serving",
    "benchmark": "measure speed on this machine",
    "train_cifar10": "train one of the paper's CIFAR-10 networks",
}

EXIT_FAILED = 1  # the run failed, or an image ended in an error
EXIT_WRONG_INPUT = 2
EXIT_GATE_NOT_PASSED = 3
EXIT_INTERRUPTED = 130  # as shells report Ctrl-C

CommandMain = Callable[[list[str]], int]  # takes the arguments, and returns the exit status


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs `prgf`, by default with the arguments of this process, and returns its exit status."""
    if arguments is None:
        arguments = sys.argv[1:]
    if not arguments or arguments[0] in ("-h", "--help", "--helpfull", "help"):
        print("usage: prgf COMMAND [--help]\n")
        print("\n".join(f"  {name:15}{purpose}" for name, purpose in COMMANDS.items()))
        return 0
    command, *rest = arguments
    if command == "--version":
        print(f"prgf_tf {__version__}")
        return 0
    return run_command(command, rest)


def run_command(command: str, arguments: Sequence[str] | None = None) -> int:
    """Runs one of the `COMMANDS`, by default with the arguments of this process."""
    if arguments is None:
        arguments = sys.argv[1:]
    return run_main(partial(_import_and_run, command), arguments)


def _import_and_run(command: str, arguments: list[str]) -> int:
    if command not in COMMANDS:
        raise InputError(f"unknown command {command}; expected one of {', '.join(COMMANDS)}")
    return importlib.import_module(f"prgf_tf.cli.{command}").main(arguments)


def run_main(main: CommandMain, arguments: Sequence[str]) -> int:
    """Calls a command's `main` with credentials hidden, and returns its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # an ASCII terminal must not end the run
    with (
        contextlib.redirect_stdout(_RedactedStream(sys.stdout)),
        contextlib.redirect_stderr(_RedactedStream(sys.stderr)),
    ):
        return _run_reporting_errors(main, list(arguments))


def _run_reporting_errors(main: CommandMain, arguments: list[str]) -> int:
    """Turns each expected error into one line and an exit status. A bug keeps its traceback."""
    try:
        with _plain_input_warnings():
            # What a command chooses, such as the device, must not outlast it.
            return contextvars.copy_context().run(main, arguments)
    except MemoryError:
        print("error: there is not enough memory", file=sys.stderr)
        return EXIT_FAILED
    except (PrgfError, OSError) as error:
        file = getattr(error, "filename", None)
        message = f"{file}: {brief(error)}" if file else str(error)
        print(f"error: {printable(message)}", file=sys.stderr)
        return EXIT_WRONG_INPUT if isinstance(error, InputError) else EXIT_FAILED
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return EXIT_INTERRUPTED
    except Exception:
        # Python prints the traceback later, when the streams no longer hide credentials.
        sys.excepthook = _print_redacted_traceback
        raise


def _print_redacted_traceback(*exception: Any) -> None:
    sys.stderr.write(redacted("".join(traceback.format_exception(*exception))))


class _RedactedStream:
    """A standard stream that leaves out credentials, whichever library writes to it."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._stream.write(redacted(text) if isinstance(text, str) else text)
        return len(text)

    def flush(self) -> None:
        self._stream.flush()


@contextlib.contextmanager
def _plain_input_warnings() -> Iterator[None]:
    """Prints each `InputWarning` as one line, without the file and line of code that raised it."""
    show_as_usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if category is InputWarning:
            print(f"warning: {printable(str(message))}", file=sys.stderr)
        else:
            show_as_usual(message, category, *args, **kwargs)

    with warnings.catch_warnings(action="default", category=InputWarning):
        warnings.showwarning = show
        yield
