"""What a command does before it touches a model."""

import contextlib
import logging
import os
import re
import sys
import tempfile
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from prgf_tf.classifiers import device
from prgf_tf.cli.flag_sets import FlagSet
from prgf_tf.core.errors import InputError, RunError, brief

if TYPE_CHECKING:
    from prgf_tf.engine.answers import Observer
    from prgf_tf.engine.work import Executor


def start_tensorflow(flag: FlagSet) -> None:
    """Imports TensorFlow without its start-up messages, unless TF_CPP_MIN_LOG_LEVEL is set."""
    # A cluster's GPUs are its workers', and this machine needs none.
    is_for_workers = flag.device == "gpu" and getattr(flag, "ray_address", None)
    chosen = "auto" if is_for_workers else flag.device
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
    """Some messages come from C++ before any log level applies."""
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


def start_for_own_code(flag: FlagSet, arguments: Sequence[str]) -> None:
    """The user's module may import TensorFlow, which would then start with all its messages."""
    if any(re.match(r"--(methods?|attacks|threats?|goal)=.*python:", each) for each in arguments):
        start_tensorflow(flag)


def open_executor(
    flag: FlagSet, observer: "Observer | None" = None
) -> "contextlib.AbstractContextManager[Executor]":
    from prgf_tf.cli.terminal import say, warn
    from prgf_tf.engine.cluster import RayExecutor
    from prgf_tf.engine.local import LocalExecutor

    options = flag.build(device.DeviceOptions)
    if uses_ray(flag):
        if flag.ray_timeout <= 0:
            raise InputError(f"--ray_timeout={flag.ray_timeout:g}: expected a positive number")
        if flag.ray_address:
            say(f"Ray's workers choose their own device, by --device={flag.device}.")
        workers = flag.workers if flag.given("workers") else None
        return RayExecutor(workers, flag.ray_address, options, flag.ray_timeout, warn)
    return contextlib.nullcontext(LocalExecutor(options, observer))


def uses_ray(flag: FlagSet) -> bool:
    return flag.workers > 1 or flag.ray_address is not None
