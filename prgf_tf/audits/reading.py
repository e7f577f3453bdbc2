"""Reads an audit from its output folder."""

import json
from pathlib import Path

from prgf_tf.audits.classes import by_class
from prgf_tf.audits.options import AuditOptions
from prgf_tf.audits.outcome import Audit, AuditedImage
from prgf_tf.core.errors import InputError, brief
from prgf_tf.data.sources import RUN_MARKER
from prgf_tf.reports.earlier_formats import upgraded_audit
from prgf_tf.reports.saved_run import PROFILE, is_of_earlier_format, json_object, read_json
from prgf_tf.runs.earlier_run import EarlierRun, refuse_earlier_format

SUMMARY, IMAGES = "audit.json", "images.jsonl"


def holds_audit(folder: Path) -> bool:
    """Returns whether the folder is that of an audit, finished or not."""
    marker = folder / RUN_MARKER
    if not marker.is_file():
        return (folder / SUMMARY).is_file()
    return json_object(marker.read_bytes()).get("identity", {}).get("method") == "audit"


def usual_sample(folder: Path | None) -> str:
    """Returns the `sample` of the audit or profile that is to resume there, or else the default."""
    if folder is None:
        return AuditOptions.sample
    refuse_earlier_format(folder)
    if (folder / PROFILE).is_file():
        folder = next((marker.parent for marker in folder.glob(f"*/{RUN_MARKER}")), folder)
    if (folder / RUN_MARKER).is_file() and holds_audit(folder):
        return EarlierRun.read(folder).identity["sample"]
    return AuditOptions.sample


def read_audit(folder: Path) -> Audit:
    """Returns the audit as the folder last showed it, with the keys of today's format."""
    if not (folder / SUMMARY).is_file():
        raise InputError(f"{folder} holds an unfinished audit; give its command again to finish it")
    summary = read_json(folder / SUMMARY)
    try:
        lines = (folder / IMAGES).read_bytes().splitlines()
        results = [AuditedImage.from_record(json.loads(line)) for line in lines]
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{folder / IMAGES} cannot be read: {brief(error)}") from error
    if missing := {"curve", "settings", "clean_accuracy", "reliable", "images"} - set(summary):
        raise InputError(f"{folder / SUMMARY} is damaged: it has no `{min(missing)}`")
    if is_of_earlier_format(summary):
        summary = upgraded_audit(summary)
    covered = summary["images"] + summary["unreadable"]  # a kill may leave more lines
    audit = Audit([result for result in results if result.place < covered], summary, folder)
    if "by_class" not in summary:
        summary["by_class"] = by_class(audit)
    return audit
