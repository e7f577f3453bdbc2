"""An audit's output folder. Each of its stages has an ordinary output folder within it."""

import contextlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from prgf_tf.audits.descent import rung_folder
from prgf_tf.audits.job_summary import write_audit_summary
from prgf_tf.audits.options import TRACKS
from prgf_tf.audits.outcome import IMAGES, SUMMARY, Audit, AuditedImage, read_audit
from prgf_tf.audits.plan import AuditPlan
from prgf_tf.audits.report import most_fragile, render_audits, typical
from prgf_tf.core.errors import InputError
from prgf_tf.data.pixels import encode_png
from prgf_tf.data.sources import RUN_MARKER
from prgf_tf.reports.saved_run import REPORT, original_name, read_json
from prgf_tf.runs.earlier_run import EarlierRun
from prgf_tf.runs.files import json_text, writing_to
from prgf_tf.runs.folder import Folder, adopt_report
from prgf_tf.runs.ownership import Ledger
from prgf_tf.runs.recognition import files_of_run
from prgf_tf.runs.resuming import DifferentRun

_EXAMPLES = "examples"


class AuditFolder(Folder):
    """Make it, and call `save_totals` and `publish` at will."""

    def __init__(self, path: Path, plan: AuditPlan, overwrite: bool) -> None:
        super().__init__(path, plan.setup.dataset)
        self._setup, self._threat, self._gate = plan.setup, plan.threat, plan.gate
        self._identity = json.loads(json.dumps(plan.identity()))
        self.earlier_totals: dict[str, Any] = {"total_queries": 0, "seconds": 0.0}
        self.controls: dict[str, Any] = {}  # by track; they are saved with the totals
        self._published: Audit | None = None
        ours = set(self._ledger.names())
        self._protect_inputs(lambda name: name.partition("/")[0] in TRACKS or name in ours)
        with writing_to(path):
            adopt_report(self._ledger)
            self._ledger.refuse_foreign([RUN_MARKER, SUMMARY, IMAGES, REPORT])
            if overwrite:
                self._clear()
            elif (path / RUN_MARKER).exists():
                self._resume(EarlierRun.read(path))
            self._ledger.reserve(RUN_MARKER)
        self.save_totals(self.earlier_totals)

    def save_totals(self, totals: dict[str, Any]) -> None:
        super().save_totals(totals | {"controls": self.controls})

    def add_example(self, image: str, epsilon: float, pixels: np.ndarray) -> str:
        """Saves NAME.png, and returns NAME."""
        name = f"{_EXAMPLES}/{rung_folder(self._threat, epsilon)}/{self._stems[image]}"
        with writing_to(self.path):
            self._ledger.write(f"{name}.png", encode_png(pixels))
        return name

    def publish(self, audit: Audit, is_last: bool) -> Audit:
        """Returns what the folder then holds, which may be an earlier start's figures."""
        earlier = self._published
        if earlier and len(earlier.results) > len(audit.results):
            is_in_doubt = audit.results and not audit.summary["reliable"]
            if not is_last or ("control" in earlier.summary and not is_in_doubt):
                with writing_to(self.path):  # the gate may be another
                    write_audit_summary(self._ledger, earlier, self._gate)
                return earlier
        shown = {original_name(result.image): result.image for result in _pictured(audit)}
        with writing_to(self.path):
            for entry in (e for e in self._setup.dataset.entries if e.name in shown.values()):
                if (pixels := self._setup.sample(entry).pixels) is not None:
                    self._ledger.write(original_name(entry.name), encode_png(pixels))
            lines = (json.dumps(result.as_record()) + "\n" for result in audit.results)
            adopt_report(self._ledger)
            self._ledger.write(REPORT, render_audits([audit]))
            write_audit_summary(self._ledger, audit, self._gate)
            self._ledger.write(IMAGES, "".join(lines))
            self._ledger.write(SUMMARY, json_text(audit.summary))
            stale = [original_name(r.image) for r in _pictured(earlier)] if earlier else []
            self._ledger.remove(name for name in stale if name not in shown)
        self._published = audit
        return audit

    def _resume(self, earlier: EarlierRun) -> None:
        """The models and images are compared by the stages, before anything changes."""
        for key, value in self._identity.items():
            is_whole_input = key == "sample" and self._setup.dataset.size == len(self._setup.images)
            if (
                old := ({"sample": "first"} | earlier.identity).get(key)
            ) != value and not is_whole_input:
                raise DifferentRun(self.path, f"{key} was {old} and is now {value}")
        self.earlier_totals = earlier.totals
        if self._stages():  # otherwise nothing shows that they were of this model
            self.controls = read_json(self.path / RUN_MARKER).get("controls", {})
        with contextlib.suppress(InputError):
            self._published = read_audit(self.path)
            summary, asked_for = self._published.summary, len(self._setup.images)
            if summary.get("images_asked_for", summary["images"]) < asked_for:  # it is extended
                summary |= {"finished": False, "images_asked_for": asked_for}

    def _stages(self) -> list[Path]:
        return [m.parent for track in TRACKS for m in self.path.glob(f"{track}/*/*/{RUN_MARKER}")]

    def _clear(self) -> None:
        self._ledger.remove([SUMMARY])  # it vouches for the rest
        for ledger in [*(Ledger(stage, files_of_run) for stage in self._stages()), self._ledger]:
            adopt_report(ledger)
            ledger.remove(sorted(ledger.names(), key=lambda name: name == RUN_MARKER))


def _pictured(audit: Audit) -> list[AuditedImage]:
    """In its own report, or in that of a profile."""
    return most_fragile(audit) + typical(audit)
