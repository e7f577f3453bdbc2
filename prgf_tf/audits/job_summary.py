"""What a CI job shows of an audit or a profile: `summary.md` and `junit.xml`."""

import os
import warnings
from collections.abc import Mapping, Sequence

from prgf_tf.audits.classes import accuracies_of
from prgf_tf.audits.description import describe_audit
from prgf_tf.audits.outcome import Audit
from prgf_tf.core.errors import InputWarning
from prgf_tf.core.threats import saved_threat
from prgf_tf.reports.ci_files import JUNIT, MARKDOWN, as_junit, as_markdown
from prgf_tf.reports.statistics import format_figure
from prgf_tf.reports.text import Lines, Table
from prgf_tf.reports.verdict import Condition, Verdict, soundness
from prgf_tf.runs.ownership import Ledger

_WEAKEST_CLASSES = 5


def tests_without_gate(audits: Mapping[str, Audit]) -> dict[str, list[Condition]]:
    """Returns, for each threat, the tests of `junit.xml` where no gate was asked for."""
    return {threat: soundness(each.summary, each.results) for threat, each in audits.items()}


def write_audit_summary(ledger: Ledger, audit: Audit) -> None:
    summary, settings = audit.summary, audit.summary["settings"]
    title = "Audit of {model}, in {norm}".format(**settings)
    lines = [*describe_audit(audit), *_weakest_classes(audit)]
    tests = audit.verdict or tests_without_gate({settings["norm"]: audit})
    write_summary(ledger, title, lines, summary["warnings"], tests)


def write_summary(
    ledger: Ledger,
    title: str,
    lines: Lines,
    messages: Sequence[str],
    tests: Verdict | Mapping[str, Sequence[Condition]],
) -> None:
    """Writes both files. `tests` is a gate's verdict, or else conditions by threat."""
    if isinstance(tests, Verdict):
        lines, tests = [str(tests), *lines], tests.conditions
    rows = [
        [threat, each.name, each.found, f"FAILED: {each.failure}" if each.failure else "passed"]
        for threat, conditions in tests.items()
        for each in conditions
        if each.failure or each.found
    ]
    if rows:
        lines = [*lines, Table(["threat", "condition", "found", "result"], rows)]
    text = as_markdown(title, [*lines, *(f"Warning: {message}." for message in messages)])
    for name, content in ((MARKDOWN, text), (JUNIT, as_junit(tests))):
        if os.path.lexists(path := ledger.folder / name) and not ledger.owns(name):
            # These names are common, so a file of the user's does not stop the audit.
            message = f"{path} is left as it is, since prgf_tf did not write it"
            warnings.warn(message, InputWarning, stacklevel=1)
        else:
            ledger.write(name, content)  # type: ignore[arg-type]


def _weakest_classes(audit: Audit) -> Lines:
    settings, classes = audit.summary["settings"], audit.summary["by_class"]
    rows = [
        [each["name"], each["images"], *(format_figure("accuracy", a) for a in accuracies_of(each))]
        for each in classes[:_WEAKEST_CLASSES]
    ]
    rungs = map(saved_threat(settings).name_epsilon, settings["epsilons"])
    return [Table(["weakest classes", "images", "clean", *rungs], rows)] if rows else []
