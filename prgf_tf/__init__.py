"""Measures how well an image classifier resists an attacker who sees only its scores."""

import importlib
import os
import platform
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from prgf_tf.api import attack, audit, evaluate
    from prgf_tf.audits.outcome import Audit
    from prgf_tf.classifiers.classifier import Classifier
    from prgf_tf.core.errors import InputError, PrgfError, RunError
    from prgf_tf.loading.load import load_model
    from prgf_tf.loading.options import LoadOptions
    from prgf_tf.reports.result import Result
    from prgf_tf.reports.saved_run import Run
    from prgf_tf.settings import Settings

# With TensorFlow's other kernels, an image's last bits depend on what shares its batch. It chooses
# oneDNN by itself only on the newer processors, and reads this when it is imported.
if sys.platform == "linux" and platform.machine() == "x86_64":
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")

__version__ = "0.1.0"
__all__ = [
    "Audit",
    "Classifier",
    "InputError",
    "LoadOptions",
    "PrgfError",
    "Result",
    "Run",
    "RunError",
    "Settings",
    "attack",
    "audit",
    "evaluate",
    "load_model",
]

# Imported on first use, so that `--help` does not wait for TensorFlow.
_HOMES = {
    "api": ("attack", "audit", "evaluate"),
    "audits.outcome": ("Audit",),
    "classifiers.classifier": ("Classifier",),
    "loading.load": ("load_model",),
    "loading.options": ("LoadOptions",),
    "core.errors": ("InputError", "PrgfError", "RunError"),
    "reports.result": ("Result",),
    "reports.saved_run": ("Run",),
    "settings": ("Settings",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
