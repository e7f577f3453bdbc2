"""Gives the summaries of format version 1 the keys that today's have.

Nothing else in the package needs to know what an earlier release left out. The files themselves
are never changed.
"""

import re
from collections.abc import Sequence
from typing import Any

from prgf_tf.results.result import Result
from prgf_tf.results.statistics import summarize

Summary = dict[str, Any]

_OWN_PREDICTIONS = "the target's own predictions"
_WITHOUT_CHECKS = re.compile(r"--?(nochecks|checks=[f0])", re.IGNORECASE)
_RENAMED = {"spatial": "spatial_black"}  # it filled with black
_QUERY_INTERVALS = "mean_queries_interval", "median_queries_interval"


def upgraded_attack(summary: Summary, results: Sequence[Result]) -> Summary:
    """Returns an attack's summary with its missing figures, and today's intervals of queries.

    The saved intervals could be too narrow.
    """
    figures = summarize(results, summary["settings"]["max_queries"])
    intervals = {key: figures[key] for key in _QUERY_INTERVALS}
    return _with_todays_threats(figures | _shared_keys(summary) | summary | intervals)


def upgraded_audit(summary: Summary) -> Summary:
    """Returns an audit's summary with its missing keys. `outdated` says why it passes no gate."""
    images = summary["images"]
    missing = {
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
    return _with_todays_threats(missing | _shared_keys(summary) | summary)


def upgraded_profile(summary: Summary) -> Summary:
    """Returns a profile's summary with today's names in its gate and in `not_measured`."""
    missing = {_RENAMED.get(name, name): why for name, why in summary["not_measured"].items()}
    return _with_todays_threats(summary) | {"not_measured": missing}


def _with_todays_threats(summary: Summary) -> Summary:
    def renamed(record: Summary, key: str) -> Summary:
        return record | {key: _RENAMED[record[key]]} if record.get(key) in _RENAMED else record

    upgraded = summary | {"settings": renamed(summary["settings"], "norm")}
    if "gate" in summary:
        upgraded["gate"] = [renamed(minimum, "threat") for minimum in summary["gate"]]
    return upgraded


def _shared_keys(summary: Summary) -> Summary:
    """Returns what both kinds of summary may lack, as far as their other keys show it."""
    labels, command = summary["settings"].get("labels", _OWN_PREDICTIONS), summary.get("command")
    return {
        "label_source": "none" if labels.startswith(_OWN_PREDICTIONS) else "user",
        "checked": not _WITHOUT_CHECKS.search(command) if command else None,  # None is unknown
        "checks": [],
        "answers_in_checks": 0,
        "files_not_read": 0,
        "fit": None,
    }


def _why_outdated(settings: Summary) -> str | None:
    threat = settings["norm"]
    if threat == "spatial" and "grid_revision" not in settings:
        return "an earlier release made this audit of spatial, and skipped points of the grid"
    if threat in ("pixels", "patch") and settings["white_box"]:
        return f"an earlier release made this audit of {threat}, and its search was too brief"
    return None
