"""What a command does before it touches a model."""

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


def start_tensorflow(chosen: str) -> None:
    """Imports TensorFlow for a device, and quietly unless TF_CPP_MIN_LOG_LEVEL is set."""
    if chosen == "cpu" and "tensorflow" not in sys.modules:
        os.environ["CUDA_VISIBLE_DEVICES"] = "-1"  # for the user's own code too
    os.environ["KERAS_BACKEND"] = "tensorflow"
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    wants_messages = os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3") != "3"
    with contextlib.nullcontext() if wants_messages else _without_stderr():
        try:
            device.use_full_precision()
        except ImportError as error:
            raise RunError(
                f"TensorFlow cannot be imported ({brief(error)}); run `make demo`, or "
                "pip install '.[demo]'"
            ) from error
    device.require(chosen)
    device.CHOSEN.set(chosen)
    if not wants_messages:
        for name in ("tensorflow", "absl"):
            logging.getLogger(name).setLevel(logging.CRITICAL)


@contextlib.contextmanager
def _without_stderr() -> Iterator[None]:
    """Discards the messages that come from C++ before any log level applies."""
    sys.stderr.flush()
    saved = os.dup(2)
    with tempfile.TemporaryFile() as sink:
        os.dup2(sink.fileno(), 2)
        try:
            yield
        finally:
            sys.stderr.flush()
            os.dup2(saved, 2)
            os.close(saved)


def start_for_own_code(running: RunOptions, arguments: Sequence[str]) -> None:
    """Starts TensorFlow before a module of the user's can import it with all its messages."""
    if any(re.match(r"--(methods?|attacks|threats?|goal)=.*python:", each) for each in arguments):
        start_tensorflow(running.local_device)
