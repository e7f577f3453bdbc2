"""Builds the parts of a summary that attacks, audits and hardenings have in common."""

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


def build_summary(
    setup: Setup,
    figures: dict[str, Any],
    totals: Totals,
    findings: list[Finding],
    settings: dict[str, Any],
    command: str | None,
) -> Any:
    """Returns the summary of an attack or an audit, as its JSON file holds it.

    Args:
        setup: The models and images of the run.
        figures: The keys that only this kind of run has, such as a success rate.
        totals: The evaluations and the time that the run has cost.
        findings: The warnings and notes of all checks, which decide whether it is `reliable`.
        settings: The resolved settings.
        command: The command line, or None for a call from Python.
    """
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
    """Returns the versions of Python and of the packages that can change a result."""
    return {
        "prgf_tf": __version__,
        "python": platform.python_version(),
        "tensorflow": tf.__version__,
        "keras": keras.__version__,
        "numpy": np.__version__,
        "pillow": PIL.__version__,
    }


def watch_for_change(setup: Setup, executor: Executor) -> Callable[[], list[Finding]]:
    """Notes how the target behaves now, and returns a function to call when the run has ended.

    That function returns findings if the target's scores have changed meanwhile, or if XLA could
    not compile it. Only a target that is not known by a hash of its weights, such as a server or a
    function, is evaluated again.
    """
    may_change = setup.is_checked and not setup.target.network.hashes_weights
    outputs_before = (
        take_output_fingerprint(setup.model_probe, setup.target) if may_change else None
    )

    def late_findings() -> list[Finding]:
        changes = model_changed(outputs_before, setup.target) if outputs_before else []
        return changes + xla_failed(executor.xla_failure)

    return late_findings
