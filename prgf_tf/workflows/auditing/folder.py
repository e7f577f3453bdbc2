"""What an audit writes to its output folder, beside the results of its stages."""

import contextlib
import json
from dataclasses import replace
from typing import Any

import numpy as np

from prgf_tf.core.ball import Ball
from prgf_tf.core.errors import InputError
from prgf_tf.core.files import json_text
from prgf_tf.core.finding import Finding, summary_keys
from prgf_tf.core.transformation import Transformation
from prgf_tf.data.pixels import encode_png
from prgf_tf.data.sampling import stratified_order
from prgf_tf.engine.checks.audit import unfinished
from prgf_tf.engine.output_folder import OutputFolder, output_stems
from prgf_tf.engine.run_record import DifferentRun
from prgf_tf.results.audit.audit import Audit, read_audit
from prgf_tf.results.audit.ci_files import audit_ci_files
from prgf_tf.results.audit.examples import most_fragile, typical
from prgf_tf.results.audit.records import BLACK_BOX, EVALUATIONS, WHITE_BOX
from prgf_tf.results.audit.report import render_audits
from prgf_tf.results.page_parts import thumbnail
from prgf_tf.results.saved_files import AUDIT, AUDITED_IMAGES, REPORT, original_name, strength_name
from prgf_tf.workflows.auditing.descent import rung_folder
from prgf_tf.workflows.auditing.plan import AuditPlan

_EXAMPLES = "examples"


def accept_sample(folder: OutputFolder, plan: AuditPlan, identity: dict[str, Any]) -> None:
    """Has the folder accept the plan's target and images, and the rest of the `identity`."""
    setup, sample = plan.setup, plan.options.sample or "random"
    if setup.dataset.size == len(setup.images):  # either kind of sample is then the whole input
        sample = folder.record.identity.get("sample", sample)
    folder.record.accept_setup(setup, identity | {"sample": sample})


class AuditFolder:
    """An audit's figures, report and 8-bit examples. Making it refuses another audit's folder."""

    def __init__(self, output: OutputFolder, plan: AuditPlan) -> None:
        self.output, self._plan = output, plan
        self._stems = output_stems(plan.setup.images)
        output.protect_inputs(
            plan.setup.dataset,
            lambda name: name.partition("/")[0] in EVALUATIONS or output.owns(name),
        )
        output.refuse_foreign([AUDIT, AUDITED_IMAGES, REPORT])
        self.earlier: Audit | None = None  # an earlier start's, until this one has come further
        if output.record.identity:
            with contextlib.suppress(InputError):
                self.earlier = read_audit(output.path)
        self._published = self.earlier
        self._pictured_now: set[str] = set()  # the images whose originals this start has saved
        # The values of ε that a gate adds are left out, so that another gate can use the folder.
        asked = replace(plan.options, added_epsilons=()).ladder(plan.setup.shape, plan.quantize)
        accept_sample(output, plan, plan.identity() | {"epsilons": asked})
        self._refuse_to_drop_examples()

    def _refuse_to_drop_examples(self) -> None:
        """Refuses a run that lacks an attack whose examples have lowered the folder's figures."""
        plan = self._plan
        has_track = BLACK_BOX in plan.tracks
        attacks = {stage.attack for stage in plan.rungs(BLACK_BOX)[-1]} if has_track else set()
        for result in self.earlier.results if self.earlier else ():
            example = result.black_box
            if example is None or example.attack in attacks:
                continue
            if has_track or example.epsilon < result.smallest_epsilon(WHITE_BOX):
                reason = f"it has examples by {example.attack}, an attack that this run lacks"
                raise DifferentRun(self.output.path, reason)

    def begin(self) -> None:
        self.output.begin([])
        # In format version 1, each stage listed its own files.
        tracks = (self.output.path / track for track in EVALUATIONS)
        self.output.clear_subfolders(tracks, self._plan.setup.dataset.real_files)
        self._write_strengths()

    def _write_strengths(self) -> None:
        """Saves the report's pictures of one image, unchanged and at each ε."""
        plan, setup = self._plan, self._plan.setup
        samples = map(setup.sample, stratified_order(setup.dataset.entries, plan.options.seed))
        if (image := next((s.pixels for s in samples if s.pixels is not None), None)) is None:
            return
        self.output.write(strength_name(0), thumbnail(image))
        for epsilon in plan.ladder:
            self.output.write(strength_name(epsilon), thumbnail(_changed(image, plan, epsilon)))

    def add_example(self, image: str, epsilon: float, png: bytes) -> str:
        """Saves an 8-bit example as NAME.png, and returns NAME."""
        name = f"{_EXAMPLES}/{rung_folder(self._plan.threat, epsilon)}/{self._stems[image]}"
        self.output.write(f"{name}.png", png)
        return name

    def publish(self, audit: Audit) -> Audit:
        """Writes the audit, unless an earlier start came further. Returns what the folder holds."""
        if self.earlier and _outweighs(self.earlier, audit):
            audit = carried_over(self.earlier, self._plan, audit.summary["interrupted"])
            if self._published is None or audit.summary != self._published.summary:
                self._write_figures(audit)
        else:
            stale = _pictured(self._published) if self._published else set()
            self._write_images(audit)
            self._write_figures(audit)
            self.output.remove(map(original_name, stale - self._pictured_now))
            self.earlier = None
        self._published = audit
        return audit

    def _write_images(self, audit: Audit) -> None:
        setup, pictured = self._plan.setup, _pictured(audit)
        new = pictured - self._pictured_now
        for entry in (entry for entry in setup.dataset.entries if entry.name in new):
            if (pixels := setup.sample(entry).pixels) is not None:
                self.output.write(original_name(entry.name), encode_png(pixels))
        self._pictured_now = pictured
        lines = (json.dumps(result.as_record()) + "\n" for result in audit.results)
        self.output.write(AUDITED_IMAGES, "".join(lines))

    def _write_figures(self, audit: Audit) -> None:
        self.output.write(REPORT, render_audits([audit]))
        self.output.write_where_free(audit_ci_files(audit))
        self.output.write(AUDIT, json_text(audit.summary))


def _changed(image: np.ndarray, plan: AuditPlan, epsilon: float) -> np.ndarray:
    """Returns the image under the first change of a grid, or else a random change of size ε."""
    if isinstance(threat := plan.threat, Transformation):
        return threat.changed_images(image, threat.changes_at(epsilon)[:1])[0]
    extremes = np.random.default_rng(0).integers(2, size=image.shape).astype(np.float32)
    return Ball(image, threat, epsilon, plan.options.region).project_on_host(extremes)


def carried_over(earlier: Audit, plan: AuditPlan, is_interrupted: bool) -> Audit:
    """Returns an earlier start's figures, with a summary that says what `plan` still lacks."""
    summary: Any = {**earlier.summary, "gate": plan.gate.as_record()}
    asked_for = len(plan.setup.images)
    unreadable = summary["unreadable"]
    covered = {t: earlier.count_covered(t) + unreadable for t in plan.tracks}
    has_ladder = set(plan.ladder) <= set(summary["settings"]["epsilons"])
    if min(covered.values()) < asked_for or not has_ladder:
        findings = [Finding(**c) for c in summary["checks"] if c["name"] != "unfinished"]
        summary |= summary_keys(findings + unfinished(covered, asked_for)) | {
            "reliable": summary["reliable"],
            "finished": False,
            "interrupted": is_interrupted or summary["interrupted"],
            "images_asked_for": asked_for,
        }
    return replace(earlier, summary=summary)


def _outweighs(earlier: Audit, audit: Audit) -> bool:
    """Returns whether an earlier start's figures should stay in the folder, in place of these."""

    def progress(each: Audit) -> tuple[int, int]:
        return len(each.results), sum(map(each.count_covered, EVALUATIONS))

    if not earlier.results:
        return False
    if audit.summary["interrupted"]:
        return progress(earlier) >= progress(audit)
    is_in_doubt = bool(audit.results) and not audit.summary["reliable"]
    if audit.summary["finished"] or is_in_doubt:
        return False
    return progress(earlier) > progress(audit)


def _pictured(audit: Audit) -> set[str]:
    """Returns the images that the audit's report shows, or that of a profile."""
    return {result.image for result in most_fragile(audit) + typical(audit)}
