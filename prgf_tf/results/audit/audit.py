"""An audit as users get it, and reading one from its folder."""

import json
from pathlib import Path
from typing import Any

from prgf_tf.core.errors import InputError, brief
from prgf_tf.data.sources import RUN_MARKER
from prgf_tf.results.audit.chart import accuracy_chart
from prgf_tf.results.audit.classes import by_class
from prgf_tf.results.audit.description import describe_whole_audit
from prgf_tf.results.audit.gates import Gate
from prgf_tf.results.audit.records import AuditedImage, AuditResults
from prgf_tf.results.audit.verdict import gate_for, judge, verdict_of
from prgf_tf.results.earlier_formats import upgraded_audit
from prgf_tf.results.html import as_notebook_output
from prgf_tf.results.saved_files import (
    AUDIT,
    AUDITED_IMAGES,
    identity_in,
    is_of_earlier_format,
    read_json,
)
from prgf_tf.results.text import as_text
from prgf_tf.results.verdict import Verdict


class Audit(AuditResults):
    """An audit's `summary`, which is what `audit.json` holds, and the `results` that it covers.

    It prints as a table, and a notebook shows its chart.
    """

    def __repr__(self) -> str:
        return as_text(describe_whole_audit(self))

    def _repr_html_(self) -> str:
        return as_notebook_output([*describe_whole_audit(self), accuracy_chart([self])])

    def reasons_to_block(
        self,
        min_robust_accuracy: Any = None,
        min_class_accuracy: Any = None,
        *,
        min_black_box_accuracy: Any = None,
        min_clean_accuracy: Any = None,
    ) -> list[str]:
        """Returns why the gates of these names are not passed. The list is empty if they are.

        Each is a share, or a dict with one for each ε, such as `{"1/255": 0.6}`. Without any, it
        judges the gates that the audit was run with.
        """
        audits = {self.summary["settings"]["norm"]: self}
        gate = gate_for(
            audits,
            min_robust_accuracy=min_robust_accuracy,
            min_class_accuracy=min_class_accuracy,
            min_black_box_accuracy=min_black_box_accuracy,
            min_clean_accuracy=min_clean_accuracy,
        )
        return judge(gate or Gate.recorded_in(self.summary), audits).reasons_to_block

    @property
    def verdict(self) -> Verdict | None:
        """The verdict of the gate that the audit was run with, if it had one."""
        return verdict_of(self)


def holds_audit(folder: Path) -> bool:
    """Returns whether the folder is that of an audit, finished or not."""
    if not (folder / RUN_MARKER).is_file():
        return (folder / AUDIT).is_file()
    return identity_in(folder).get("method") == "audit"


def read_audit(folder: Path) -> Audit:
    """Returns the audit as the folder last showed it, with the keys of today's format."""
    if not (folder / AUDIT).is_file():
        raise InputError(f"{folder} holds an unfinished audit; give its command again to finish it")
    summary = read_json(folder / AUDIT)
    try:
        lines = (folder / AUDITED_IMAGES).read_bytes().splitlines()
        results = [AuditedImage.from_record(json.loads(line)) for line in lines]
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{folder / AUDITED_IMAGES} cannot be read: {brief(error)}") from error
    if missing := {"curve", "settings", "clean_accuracy", "reliable", "images"} - set(summary):
        raise InputError(f"{folder / AUDIT} is damaged: it has no `{min(missing)}`")
    if is_of_earlier_format(summary):
        summary = upgraded_audit(summary)
    covered = summary["images"] + summary["unreadable"]  # a kill may leave more lines
    audit = Audit([result for result in results if result.place < covered], summary, folder)
    if "by_class" not in summary:
        summary["by_class"] = by_class(audit)
    return audit
