"""Upgrades summaries of format version 1 to today's keys as they are read.

Nothing else in the package needs to know what an earlier release left out. The files themselves
are never changed.
"""

import re
from collections.abc import Sequence
from typing import Any

from prgf_tf.results.result import Result
from prgf_tf.results.statistics import summarize_attack

_JsonObject = dict[str, Any]

# The setting `labels` begins with these words where the images had no labels.
_OWN_PREDICTIONS = "the target's own predictions"
# This matches the ways to switch the checks off, such as `--nochecks` and `--checks=false`.
_NO_CHECKS_FLAG = re.compile(r"--?(nochecks|checks=[f0])", re.IGNORECASE)
# The earlier `spatial` filled the image's border with black, as `spatial_black` does today.
_RENAMED_THREATS = {"spatial": "spatial_black"}
# These are computed again, since the saved ones could be too narrow.
_RECOMPUTED_KEYS = ("mean_queries_interval", "median_queries_interval")


def upgrade_attack(summary: _JsonObject, results: Sequence[Result]) -> _JsonObject:
    """Returns an attack's summary with the keys that it lacks, and today's intervals of queries."""
    figures = summarize_attack(results, summary["settings"]["max_queries"])
    defaults = figures | _shared_defaults(summary)
    recomputed = {key: figures[key] for key in _RECOMPUTED_KEYS}
    return _rename_threats(defaults | summary | recomputed)


def upgrade_audit(summary: _JsonObject) -> _JsonObject:
    """Returns an audit's summary with the keys that it lacks.

    The added key `outdated` has a reason if the audit's attacks were too weak to pass a gate today.
    """
    images = summary["images"]
    defaults = {
        "finished": True,
        "interrupted": False,
        "unreadable": 0,
        "images_asked_for": images,
        "images_in_input": images,
        "classes_in_input": 0,
        "black_box_images": images,
        "white_box_images": images,
        "median_smallest_epsilon_interval": None,
        "eight_bit_examples": [],
        "control": None,
        "black_box_control": None,
        "gate": [],
        "date": None,
        "equivalent_command": None,
        "call": None,
        "can_harden": False,
        "harden_command": None,
        "threat_flag": summary["settings"]["norm"],
        "outdated": _why_outdated(summary["settings"]),
    }
    return _rename_threats(defaults | _shared_defaults(summary) | summary)


def upgrade_profile(summary: _JsonObject) -> _JsonObject:
    """Returns a profile's summary with today's names of threats, also in `not_measured`."""
    not_measured = {
        _RENAMED_THREATS.get(threat, threat): reason
        for threat, reason in summary["not_measured"].items()
    }
    return _rename_threats(summary) | {"not_measured": not_measured}


def _shared_defaults(summary: _JsonObject) -> _JsonObject:
    """Returns the keys that attacks and audits may both lack, inferred from those they have."""
    labels = summary["settings"].get("labels", _OWN_PREDICTIONS)
    checked = None  # Only a recorded command shows whether the checks ran.
    if summary.get("command"):
        checked = not _NO_CHECKS_FLAG.search(summary["command"])
    return {
        "label_source": "none" if labels.startswith(_OWN_PREDICTIONS) else "user",
        "checked": checked,
        "checks": [],
        "answers_in_checks": 0,
        "files_not_read": 0,
        "fit": None,
    }


def _rename_threats(summary: _JsonObject) -> _JsonObject:
    """Returns a copy of the summary with today's names of threats in its settings and its gate."""
    upgraded = summary | {"settings": _rename_threat(summary["settings"], "norm")}
    if "gate" in summary:
        upgraded["gate"] = [_rename_threat(minimum, "threat") for minimum in summary["gate"]]
    return upgraded


def _rename_threat(record: _JsonObject, key: str) -> _JsonObject:
    if record.get(key) in _RENAMED_THREATS:
        return record | {key: _RENAMED_THREATS[record[key]]}
    return record


def _why_outdated(settings: _JsonObject) -> str | None:
    """Returns why an earlier audit's figures may be too high, or None if they still hold."""
    threat = settings["norm"]
    if threat == "spatial" and "grid_revision" not in settings:
        return "an earlier release made this audit of spatial, and skipped points of the grid"
    if threat in ("pixels", "patch") and settings["white_box"]:
        return f"an earlier release made this audit of {threat}, and its search was too brief"
    return None
