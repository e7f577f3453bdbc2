"""What a CI job shows of an audit: the gate's verdict, `summary.md` and `junit.xml`."""

import os
import warnings
from collections.abc import Mapping, Sequence

from prgf_tf.audits.classes import accuracies_of
from prgf_tf.audits.description import describe_audit
from prgf_tf.audits.gates import Condition, Gate, failures
from prgf_tf.audits.outcome import Audit
from prgf_tf.core.errors import InputWarning
from prgf_tf.core.threats import saved_threat
from prgf_tf.reports.ci_files import JUNIT, MARKDOWN, as_junit, as_markdown
from prgf_tf.reports.statistics import format_figure
from prgf_tf.reports.text import Lines, Table
from prgf_tf.runs.ownership import Ledger

_WEAKEST_CLASSES, _MOST_ERRORS = 5, 10


def describe_gate(audits: Sequence[Audit], reasons: list[str]) -> str:
    errors = sum(audit.summary["errors"] for audit in audits)
    faults = reasons + [f"{errors} of the images ended in an error"] * bool(errors)
    verdict = f"Gate not passed: {'; '.join(faults)}." if faults else "Gate passed."
    settings = (audit.summary["settings"] for audit in audits)
    if not all(each["white_box"] or saved_threat(each).describe_grid() for each in settings):
        verdict += " The figure rests on queries alone, and the true one may be far lower."
    return verdict


def tests_of(audit: Audit, gate: Gate) -> list[Condition]:
    errors = [f"{result.image}: {result.error}" for result in audit.results if result.error]
    failure = f"{len(errors)} did: {'; '.join(errors[:_MOST_ERRORS])}" if errors else None
    return [*gate.conditions(audit.summary), Condition("no image ended in an error", failure)]


def write_audit_summary(ledger: Ledger, audit: Audit, gate: Gate) -> None:
    summary, settings = audit.summary, audit.summary["settings"]
    verdict = [describe_gate([audit], failures(gate.conditions(summary)))] if gate else []
    lines = [*verdict, *describe_audit(audit), *_weakest_classes(audit)]
    title = "Audit of {model}, in {norm}".format(**settings)
    write_summary(
        ledger, title, lines, summary["warnings"], {settings["norm"]: tests_of(audit, gate)}
    )


def write_summary(
    ledger: Ledger,
    title: str,
    lines: Lines,
    messages: Sequence[str],
    tests: Mapping[str, Sequence[Condition]],
) -> None:
    rows = [
        [threat, each.name, each.found, f"FAILED: {each.failure}" if each.failure else "passed"]
        for threat, conditions in tests.items()
        for each in conditions
        if each.failure or each.found
    ]
    lines = [*lines, *[Table(["threat", "condition", "found", "result"], rows)] * bool(rows)]
    text = as_markdown(title, [*lines, *(f"Warning: {message}." for message in messages)])
    for name, content in ((MARKDOWN, text), (JUNIT, as_junit(tests))):
        if os.path.lexists(path := ledger.folder / name) and not ledger.owns(name):
            # Earlier releases left these names to the user, so such a folder must go on working.
            message = f"{path} is left as it is, since prgf_tf did not write it"
            warnings.warn(message, InputWarning, stacklevel=1)
        else:
            ledger.write(name, content)  # type: ignore[arg-type]


def _weakest_classes(audit: Audit) -> Lines:
    settings, classes = audit.summary["settings"], audit.summary.get("by_class", [])
    rows = [
        [each["name"], each["images"], *(format_figure("accuracy", a) for a in accuracies_of(each))]
        for each in classes[:_WEAKEST_CLASSES]
    ]
    rungs = map(saved_threat(settings).name_epsilon, settings["epsilons"])
    return [Table(["weakest classes", "images", "clean", *rungs], rows)] if rows else []
