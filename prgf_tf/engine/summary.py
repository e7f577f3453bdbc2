"""The parts of a summary that attacks, audits and hardenings share."""

import platform
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import PIL
import tensorflow as tf

from prgf_tf.core.finding import Finding, summary_keys
from prgf_tf.core.version import __version__
from prgf_tf.engine.checks.identity import model_changed, take_output_fingerprint
from prgf_tf.engine.checks.machine import xla_failed
from prgf_tf.engine.executor import Executor
from prgf_tf.engine.metering import Totals
from prgf_tf.engine.setup import Setup
from prgf_tf.results.saved_files import FORMAT_VERSION


def summary_of(
    setup: Setup,
    figures: dict[str, Any],
    totals: Totals,
    findings: list[Finding],
    settings: dict[str, Any],
    command: str | None,
) -> Any:
    """Returns an attack's or an audit's summary, with the `figures` that are its own."""
    return {
        "format_version": FORMAT_VERSION,
        **figures,
        **totals._asdict(),
        **setup.evidence(),
        **summary_keys(findings),
        "settings": settings,
        "command": command,
        "versions": versions(),
        "class_names": setup.class_names,
    }


def versions() -> dict[str, str]:
    return {
        "prgf_tf": __version__,
        "python": platform.python_version(),
        "tensorflow": tf.__version__,
        "keras": keras.__version__,
        "numpy": np.__version__,
        "pillow": PIL.__version__,
    }


def watch_for_change(setup: Setup, executor: Executor) -> Callable[[], list[Finding]]:
    """Returns a function that tells what has gone wrong with the target since this call."""
    may_change = setup.is_checked and not setup.target.network.hashes_weights
    before = take_output_fingerprint(setup.model_probe, setup.target) if may_change else None

    def findings() -> list[Finding]:
        changed = model_changed(before, setup.target) if before else []
        return changed + xla_failed(executor.xla_failure)

    return findings
