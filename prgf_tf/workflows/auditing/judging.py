"""Turns what an audit's attacks have found into a verdict on each image, and those into figures.

An image is judged once the leading evaluation has covered it, and again when the other one has.
`verifier.py` makes each single verdict, and `findings.py` says what casts doubt on the figures.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from prgf_tf.core.finding import Finding
from prgf_tf.data.dataset import Dataset, Entry
from prgf_tf.engine.checks.audit import example_rejected, unfinished
from prgf_tf.results.audit.figures import classes_of, summarize_audit
from prgf_tf.results.audit.records import BLACK_BOX, AuditedImage
from prgf_tf.workflows.auditing.control.verdict import ControlResult
from prgf_tf.workflows.auditing.evaluation import EvaluationRun
from prgf_tf.workflows.auditing.findings import audit_findings, review_control
from prgf_tf.workflows.auditing.folder import AuditFolder
from prgf_tf.workflows.auditing.plan import AuditPlan
from prgf_tf.workflows.auditing.verifier import Verifier


class Judge:
    """Keeps a verdict on each image that the leading evaluation covers, and sums them up.

    A verdict takes calls of the target, so the caller asks for them one at a time, as time allows.
    """

    def __init__(self, plan: AuditPlan, order: Sequence[Entry], folder: AuditFolder | None) -> None:
        """`order` has the images in the order in which the evaluations take them."""
        self._plan = plan
        self._order = order
        self._verifier = Verifier(plan, folder)
        self._classes_in_input = _count_classes(plan.setup.dataset)
        self._verdicts: dict[str, AuditedImage] = {}  # by the image's name
        self._control: ControlResult | None = None
        self._evaluations: Sequence[EvaluationRun] = []
        # For each evaluation, so many images from the start of the order are judged with it.
        self._judged_counts: dict[str, int] = {}

    def begin(self, control: ControlResult | None, evaluations: Sequence[EvaluationRun]) -> None:
        """Takes the first control's outcome, and the evaluations with the leading one first."""
        self._control = control
        self._evaluations = evaluations
        self._verifier.strategy = control.strategy if control else None
        self._judged_counts = {evaluation.name: 0 for evaluation in evaluations}

    @property
    def verdict_count(self) -> int:
        """The judged images of all evaluations added up. It rises whenever the figures change."""
        return sum(self._judged_counts.values())

    @property
    def results(self) -> list[AuditedImage]:
        """The verdicts so far, in the order of the input."""
        return [self._verdicts[name] for name in self._plan.setup.images if name in self._verdicts]

    def judge_next(self) -> bool:
        """Judges one more image that an evaluation has covered. Returns False if there is none."""
        for evaluation in self._evaluations:
            leading = self._evaluations[0]
            place = self._judged_counts[evaluation.name]
            if place < min(evaluation.covered, leading.covered):
                self._judge(place)
                return True
        return False

    def _judge(self, place: int) -> None:
        """Judges the image at this place in the order, by all evaluations that cover it."""
        entry = self._order[place]
        histories = {
            evaluation.name: evaluation.histories[entry.name]
            for evaluation in self._evaluations
            if place < evaluation.covered
        }
        still_to_come = tuple(each.name for each in self._evaluations if each.name not in histories)

        sample = self._plan.setup.sample(entry)
        verdict = self._verifier.verdict(sample, histories)
        self._verdicts[entry.name] = replace(
            verdict, place=place, tracks_left=still_to_come, digest=sample.digest
        )
        for name in histories:
            if self._judged_counts[name] == place:
                self._judged_counts[name] += 1

    def sum_up(self, results: list[AuditedImage]) -> tuple[dict[str, Any], list[Finding]]:
        """Returns the figures of the `results`, as keys of the summary, and the findings."""
        plan = self._plan
        asked_for = len(self._order)
        histories = {evaluation.name: evaluation.histories for evaluation in self._evaluations}
        covered_counts = {
            name: sum(name not in result.tracks_left for result in results) for name in histories
        }

        control = None
        if self._control:
            control = review_control(plan, self._control, results, histories)
        findings = (
            audit_findings(plan, control, results, histories)
            + unfinished(covered_counts, asked_for)
            + example_rejected(self._verifier.rejected)
        )

        # The white-box evaluation gets a figure of its own only if it has passed the control.
        has_passed = control is not None and control.passed
        with_figures = [name for name in plan.evaluations if name == BLACK_BOX or has_passed]
        # An everyday change has no attacker, and so no cost in queries.
        budget = None if plan.threat.is_everyday else sum(plan.budgets(BLACK_BOX).values())
        figures = {
            "finished": min(covered_counts.values(), default=0) == asked_for,
            "images_asked_for": asked_for,
            "images_in_input": plan.setup.dataset.size,
            "classes_in_input": self._classes_in_input,
            **summarize_audit(
                results, plan.threat, plan.epsilons, list(histories), with_figures, budget
            ),
            "control": control.as_record() if control else None,
        }
        return figures, findings


def _count_classes(dataset: Dataset) -> int:
    """Returns the number of classes in the whole input, with those that the sample lacks."""
    labels = (entry.label for entry in [*dataset.entries, *dataset.left_out])
    labelled_classes = classes_of(labels) - {None}
    return len(labelled_classes | dataset.input_classes)
