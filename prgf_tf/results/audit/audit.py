"""Defines `Audit`, the result that users get, and reads one from its output folder."""

import json
from pathlib import Path
from typing import Any

from prgf_tf.core.errors import InputError, brief
from prgf_tf.data.sources import RUN_MARKER
from prgf_tf.results.audit.charts import accuracy_chart
from prgf_tf.results.audit.description import audit_title, describe_audit
from prgf_tf.results.audit.figures import figures_by_class
from prgf_tf.results.audit.gates import Gate
from prgf_tf.results.audit.records import AuditedImage, AuditResults
from prgf_tf.results.audit.verdict import gate_for, judge_audits, recorded_verdict
from prgf_tf.results.blocks import TextBlocks
from prgf_tf.results.earlier_formats import upgrade_audit
from prgf_tf.results.page_parts import describe_reliability
from prgf_tf.results.rendering import as_notebook_output, as_text
from prgf_tf.results.saved_files import (
    AUDIT,
    AUDITED_IMAGES,
    identity_in,
    is_of_earlier_format,
    read_json,
)
from prgf_tf.results.verdict import Verdict

# Every release has written these keys, so a summary that lacks one is damaged.
_REQUIRED_KEYS = {"curve", "settings", "clean_accuracy", "reliable", "images"}


class Audit(AuditResults):
    """Holds a model's accuracy under one threat, as `audit` returns it.

    It prints as a table, and a notebook also shows the accuracy against ε.

    Attributes:
        results: What was found for each image that the audit covers, as in `images.jsonl`.
        summary: The dict that `audit.json` holds. Its `curve` has the `robust_accuracy` at each ε.
        folder: The output folder, or None if the audit had none.
    """

    def reasons_to_block(
        self,
        min_robust_accuracy: Any = None,
        min_class_accuracy: Any = None,
        *,
        min_black_box_accuracy: Any = None,
        min_clean_accuracy: Any = None,
    ) -> list[str]:
        """Judges the audit by minimum accuracies, or without any by those that it was run with.

        A minimum is a share, which applies at the largest ε, or a dict with a share for each of
        some ε that were audited, such as `{"1/255": 0.6}`.

        Args:
            min_robust_accuracy: The minimum after all attacks. It needs a white-box attack, unless
                the threat is an everyday change.
            min_class_accuracy: The same, for each class or tag by itself.
            min_black_box_accuracy: The minimum after the black-box attacks alone.
            min_clean_accuracy: The minimum on the unchanged images, as a single share.

        Returns:
            The reasons why the gate is not passed. The list is empty if it is.
        """
        audits = {self.settings["norm"]: self}
        gate = gate_for(
            audits,
            min_robust_accuracy=min_robust_accuracy,
            min_class_accuracy=min_class_accuracy,
            min_black_box_accuracy=min_black_box_accuracy,
            min_clean_accuracy=min_clean_accuracy,
        )
        if not gate:
            gate = Gate.recorded_in(self.summary)
        return judge_audits(gate, audits).reasons_to_block

    @property
    def verdict(self) -> Verdict | None:
        """Gives the verdict of the gate that the audit was run with, or None if it had none."""
        return recorded_verdict(self)

    def __repr__(self) -> str:
        return as_text(self._describe())

    def _repr_html_(self) -> str:
        return as_notebook_output([*self._describe(), accuracy_chart([self])])

    def _describe(self) -> TextBlocks:
        """Returns a title, the figures, whether they are reliable, and any gate's verdict."""
        blocks = [audit_title(self), *describe_audit(self), describe_reliability(self.summary)]
        verdict = self.verdict
        if verdict:
            blocks.append(str(verdict))
        return blocks


def holds_audit(folder: Path) -> bool:
    """Returns whether the folder is that of an audit, finished or not."""
    if (folder / RUN_MARKER).is_file():
        return identity_in(folder).get("method") == "audit"
    return (folder / AUDIT).is_file()


def read_audit(folder: Path) -> Audit:
    """Returns the audit as it was last written to the folder, with the keys of today's format."""
    if not (folder / AUDIT).is_file():
        raise InputError(f"{folder} holds an unfinished audit; give its command again to finish it")
    summary = read_json(folder / AUDIT)
    results = _read_audited_images(folder / AUDITED_IMAGES)
    missing_keys = _REQUIRED_KEYS - set(summary)
    if missing_keys:
        raise InputError(f"{folder / AUDIT} is damaged: it has no `{min(missing_keys)}`")
    if is_of_earlier_format(summary):
        summary = upgrade_audit(summary)

    # A run that was killed may have written more images than its summary counts.
    covered = summary["images"] + summary["unreadable"]
    audit = Audit([result for result in results if result.place < covered], summary, folder)
    if "by_class" not in summary:  # An earlier release did not record it.
        summary["by_class"] = figures_by_class(audit)
    return audit


def _read_audited_images(path: Path) -> list[AuditedImage]:
    try:
        lines = path.read_bytes().splitlines()
        return [AuditedImage.from_record(json.loads(line)) for line in lines]
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{path} cannot be read: {brief(error)}") from error
