"""Writes an audit's figures, report, pictures and 8-bit examples to its output folder.

The stages write their own results, in subfolders. When an audit is resumed, the figures of its
earlier start stay in the folder until the new start has come further, so a stop never loses any.
"""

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
from prgf_tf.workflows.auditing.plan import AuditPlan
from prgf_tf.workflows.auditing.stages import epsilon_folder_name

_EXAMPLES_FOLDER = "examples"


class AuditFolder:
    """Writes the files of one audit, apart from those of its stages.

    Attributes:
        output: The locked folder.
        earlier: The figures of an earlier start, for as long as this start has not replaced them.
    """

    def __init__(self, output: OutputFolder, plan: AuditPlan) -> None:
        """Refuses a folder that holds another audit, or files that must not be replaced."""
        self.output = output
        self._plan = plan
        self._file_stems = output_stems(plan.setup.images)
        output.protect_inputs(plan.setup.dataset, self._may_write)
        output.refuse_foreign([AUDIT, AUDITED_IMAGES, REPORT])

        self.earlier: Audit | None = None
        if output.record.identity:
            with contextlib.suppress(InputError):  # That start may not have left any figures.
                self.earlier = read_audit(output.path)
        self._published = self.earlier  # what the folder's files now hold
        self._saved_originals: set[str] = set()  # the pictured images that this start has saved

        # The values of ε that a gate adds are left out, so that another gate can use the folder.
        without_gate = replace(plan.options, added_epsilons=())
        epsilons = without_gate.resolve_epsilons(plan.setup.shape, plan.quantize)
        accept_run(output, plan, plan.identity() | {"epsilons": epsilons})
        self._refuse_to_drop_examples()

    def _may_write(self, name: str) -> bool:
        """Returns whether a file lies in the folder of an evaluation, or is one that we wrote."""
        top_folder = name.partition("/")[0]
        return top_folder in EVALUATIONS or self.output.owns(name)

    def _refuse_to_drop_examples(self) -> None:
        """Refuses a run that lacks an attack whose examples have lowered the folder's figures."""
        if self.earlier is None:
            return
        has_black_box = BLACK_BOX in self._plan.evaluations
        stages = self._plan.stages_at_largest_epsilon(BLACK_BOX) if has_black_box else []
        attacks = {stage.attack for stage in stages}
        for result in self.earlier.results:
            example = result.black_box
            if example is None or example.attack in attacks:
                continue
            # A run without black-box attacks has no black-box figure, so an example matters to it
            # only if it beats the white-box one.
            if has_black_box or example.epsilon < result.smallest_epsilon(WHITE_BOX):
                reason = f"it has examples by {example.attack}, an attack that this run lacks"
                raise DifferentRun(self.output.path, reason)

    def begin(self) -> None:
        """Makes the first changes to the folder, and clears it if it is to be overwritten."""
        self.output.begin([])
        # In format version 1, each stage listed its own files, so those are cleared separately.
        evaluation_folders = [self.output.path / evaluation for evaluation in EVALUATIONS]
        self.output.clear_subfolders(evaluation_folders, self._plan.setup.dataset.real_files)
        self._write_strength_pictures()

    def _write_strength_pictures(self) -> None:
        """Saves the report's pictures of one image, unchanged and with a change of each size ε."""
        image = _first_readable_image(self._plan)
        if image is None:
            return
        self.output.write(strength_name(0), thumbnail(image))
        for epsilon in self._plan.epsilons:
            changed = _illustrate_change(image, self._plan, epsilon)
            self.output.write(strength_name(epsilon), thumbnail(changed))

    def add_example(self, image_name: str, epsilon: float, png: bytes) -> str:
        """Saves an 8-bit example, and returns its path within the folder, without the `.png`."""
        epsilon_folder = epsilon_folder_name(self._plan.threat, epsilon)
        name = f"{_EXAMPLES_FOLDER}/{epsilon_folder}/{self._file_stems[image_name]}"
        self.output.write(f"{name}.png", png)
        return name

    def publish(self, audit: Audit) -> Audit:
        """Writes the audit, unless an earlier start came further. Returns what the folder holds."""
        if self.earlier and _keeps_earlier_figures(self.earlier, audit):
            audit = carry_over(self.earlier, self._plan, audit.summary["interrupted"])
            if self._published is None or audit.summary != self._published.summary:
                self._write_figures(audit)
        else:
            pictured_before = _pictured_images(self._published) if self._published else set()
            self._write_originals(audit)
            self._write_verdicts(audit)
            self._write_figures(audit)
            no_longer_pictured = pictured_before - self._saved_originals
            self.output.remove(map(original_name, no_longer_pictured))
            self.earlier = None
        self._published = audit
        return audit

    def _write_originals(self, audit: Audit) -> None:
        """Saves the clean images that the report shows, unless this start has saved them."""
        setup = self._plan.setup
        pictured = _pictured_images(audit)
        unsaved = pictured - self._saved_originals
        for entry in setup.dataset.entries:
            if entry.name not in unsaved:
                continue
            pixels = setup.sample(entry).pixels
            if pixels is not None:
                self.output.write(original_name(entry.name), encode_png(pixels))
        self._saved_originals = pictured

    def _write_verdicts(self, audit: Audit) -> None:
        lines = (json.dumps(result.as_record()) + "\n" for result in audit.results)
        self.output.write(AUDITED_IMAGES, "".join(lines))

    def _write_figures(self, audit: Audit) -> None:
        self.output.write(REPORT, render_audits([audit]))
        self.output.write_where_free(audit_ci_files(audit))
        self.output.write(AUDIT, json_text(audit.summary))


def accept_run(folder: OutputFolder, plan: AuditPlan, identity: dict[str, Any]) -> None:
    """Records the plan's target and images and the `identity`, or refuses another run's folder."""
    setup = plan.setup
    sample = plan.options.sample or "random"
    if setup.dataset.size == len(setup.images):
        # Either way of sampling gives the whole input, so the folder's own may stay.
        sample = folder.record.identity.get("sample", sample)
    folder.record.accept_setup(setup, identity | {"sample": sample})


def carry_over(earlier: Audit, plan: AuditPlan, is_interrupted: bool) -> Audit:
    """Returns an earlier start's figures, with the gate of the present `plan`.

    If the plan asks for more images, evaluations or values of ε than those figures cover, their
    summary says that the audit is not finished.
    """
    summary: Any = {**earlier.summary, "gate": plan.gate.as_record()}
    asked_for = len(plan.setup.images)
    covered_counts = {
        evaluation: earlier.count_covered(evaluation) + summary["unreadable"]
        for evaluation in plan.evaluations
    }
    has_all_epsilons = set(plan.epsilons) <= set(summary["settings"]["epsilons"])
    if min(covered_counts.values()) < asked_for or not has_all_epsilons:
        findings = [Finding(**each) for each in summary["checks"] if each["name"] != "unfinished"]
        findings += unfinished(covered_counts, asked_for)
        summary |= {
            **summary_keys(findings),
            "reliable": summary["reliable"],  # The figures are the same, so this must not change.
            "finished": False,
            "interrupted": is_interrupted or summary["interrupted"],
            "images_asked_for": asked_for,
        }
    return replace(earlier, summary=summary)


def _keeps_earlier_figures(earlier: Audit, new: Audit) -> bool:
    """Returns whether an earlier start's figures stay in the folder, in place of the new ones.

    While this start runs, they stay until it has come further. At its end, a tie is enough to
    replace them, and new figures that are finished or in doubt replace them in any case.
    """
    if not earlier.results:
        return False
    if new.summary["interrupted"]:
        return _coverage(earlier) >= _coverage(new)
    is_in_doubt = bool(new.results) and not new.summary["reliable"]
    if new.summary["finished"] or is_in_doubt:
        return False
    return _coverage(earlier) > _coverage(new)


def _coverage(audit: Audit) -> tuple[int, int]:
    """Returns how far an audit has come: its images, and then those of all evaluations added up."""
    return len(audit.results), sum(audit.count_covered(evaluation) for evaluation in EVALUATIONS)


def _pictured_images(audit: Audit) -> set[str]:
    """Returns the names of the images that the audit's report shows, or that of a profile."""
    return {result.image for result in most_fragile(audit) + typical(audit)}


def _first_readable_image(plan: AuditPlan) -> np.ndarray | None:
    """Returns the pixels of the first image in the audit's order that can be read."""
    for entry in stratified_order(plan.setup.dataset.entries, plan.options.seed):
        pixels = plan.setup.sample(entry).pixels
        if pixels is not None:
            return pixels
    return None


def _illustrate_change(image: np.ndarray, plan: AuditPlan, epsilon: float) -> np.ndarray:
    """Returns the image under the first change of a grid, or else a random change of size ε."""
    threat = plan.threat
    if isinstance(threat, Transformation):
        return threat.changed_images(image, threat.changes_at(epsilon)[:1])[0]
    zeros_and_ones = np.random.default_rng(0).integers(2, size=image.shape).astype(np.float32)
    return Ball(image, threat, epsilon, plan.options.region).project_on_host(zeros_and_ones)
