"""Imports TensorFlow for a command: on the chosen device, and without its start-up messages.

TensorFlow reads its environment variables when it is first imported. So a command calls
`start_tensorflow` before it imports anything that needs TensorFlow.
"""

import contextlib
import logging
import os
import re
import sys
import tempfile
from collections.abc import Iterator, Sequence

from prgf_tf.classifiers import device
from prgf_tf.core.errors import RunError, brief
from prgf_tf.engine.options import RunOptions

_QUIET_LOG_LEVEL = "3"  # as TF_CPP_MIN_LOG_LEVEL, this shows only fatal errors
_STDERR_DESCRIPTOR = 2
# A flag that names an attack, a threat or a goal in the user's own module.
_FLAG_WITH_USER_CODE = re.compile(r"--(methods?|attacks|threats?|goal)=.*python:")


def start_tensorflow(chosen: str) -> None:
    """Imports TensorFlow for the `chosen` value of `--device`.

    Its messages are hidden, unless the user has set TF_CPP_MIN_LOG_LEVEL to another level.
    """
    if chosen == "cpu" and "tensorflow" not in sys.modules:
        os.environ["CUDA_VISIBLE_DEVICES"] = "-1"  # this hides GPUs from the user's own code too
    os.environ["KERAS_BACKEND"] = "tensorflow"
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", _QUIET_LOG_LEVEL)
    is_quiet = os.environ["TF_CPP_MIN_LOG_LEVEL"] == _QUIET_LOG_LEVEL

    with _discarding_stderr() if is_quiet else contextlib.nullcontext():
        try:
            device.use_full_precision()  # this imports TensorFlow
        except ImportError as error:
            raise RunError(
                f"TensorFlow cannot be imported ({brief(error)}); run `make demo`, or "
                "pip install '.[demo]'"
            ) from error
    device.require_device(chosen)
    device.CHOSEN_DEVICE.set(chosen)
    if is_quiet:
        for name in ("tensorflow", "absl"):
            logging.getLogger(name).setLevel(logging.CRITICAL)


def start_tensorflow_before_user_code(running: RunOptions, arguments: Sequence[str]) -> None:
    """Starts TensorFlow now if a flag names a module of the user's.

    Building the options imports that module, which could import TensorFlow with all its messages.
    """
    if any(_FLAG_WITH_USER_CODE.match(argument) for argument in arguments):
        start_tensorflow(running.local_device)


@contextlib.contextmanager
def _discarding_stderr() -> Iterator[None]:
    """Redirects the file descriptor itself, since C++ writes there before any log level applies."""
    sys.stderr.flush()
    saved = os.dup(_STDERR_DESCRIPTOR)
    with tempfile.TemporaryFile() as sink:
        os.dup2(sink.fileno(), _STDERR_DESCRIPTOR)
        try:
            yield
        finally:
            sys.stderr.flush()
            os.dup2(saved, _STDERR_DESCRIPTOR)
            os.close(saved)
