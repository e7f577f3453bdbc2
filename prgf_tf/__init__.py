"""Measures how well an image classifier resists an attacker who has its weights or can query it."""

import importlib
import os
import platform
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from prgf_tf.api import attack, audit, evaluate, harden
    from prgf_tf.audits.outcome import Audit
    from prgf_tf.audits.profile.outcome import Profile
    from prgf_tf.classifiers.classifier import Classifier
    from prgf_tf.comparing import compare, report
    from prgf_tf.core.attack import Attack
    from prgf_tf.core.errors import InputError, PrgfError, RunError
    from prgf_tf.core.goal import Goal
    from prgf_tf.core.problem import Problem
    from prgf_tf.core.requests import Query, QueryLabel
    from prgf_tf.core.threat import Threat
    from prgf_tf.loading.load import load_model
    from prgf_tf.loading.options import LoadOptions
    from prgf_tf.reports.result import Result
    from prgf_tf.reports.saved_run import Run
    from prgf_tf.settings import Settings
    from prgf_tf.training.perturbing import perturb

# With TensorFlow's other kernels, an image's last bits depend on what shares its batch. It chooses
# oneDNN by itself only on the newer processors, and reads this when it is imported.
if sys.platform == "linux" and platform.machine() == "x86_64":
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")

__version__ = "0.2.0"
__all__ = [
    "audit",
    "attack",
    "evaluate",
    "compare",
    "report",
    "harden",
    "perturb",
    "load_model",
    "Audit",
    "Profile",
    "Run",
    "Result",
    "Settings",
    "Classifier",
    "LoadOptions",
    "Attack",
    "Problem",
    "Query",
    "QueryLabel",
    "Threat",
    "Goal",
    "PrgfError",
    "InputError",
    "RunError",
]

# Imported on first use, so that `--help` does not wait for TensorFlow.
_HOMES = {
    "api": ("attack", "audit", "evaluate", "harden"),
    "audits.outcome": ("Audit",),
    "audits.profile.outcome": ("Profile",),
    "classifiers.classifier": ("Classifier",),
    "comparing": ("compare", "report"),
    "core.attack": ("Attack",),
    "core.errors": ("InputError", "PrgfError", "RunError"),
    "core.goal": ("Goal",),
    "core.problem": ("Problem",),
    "core.requests": ("Query", "QueryLabel"),
    "core.threat": ("Threat",),
    "loading.load": ("load_model",),
    "loading.options": ("LoadOptions",),
    "reports.result": ("Result",),
    "reports.saved_run": ("Run",),
    "settings": ("Settings",),
    "training.perturbing": ("perturb",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
