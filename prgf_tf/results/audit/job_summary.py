"""What a CI job shows of an audit or a profile: `summary.md` and `junit.xml`."""

from collections.abc import Mapping, Sequence

from prgf_tf.core.threats import saved_threat
from prgf_tf.results.audit.classes import accuracies_of
from prgf_tf.results.audit.description import audit_title, describe_audit
from prgf_tf.results.audit.records import AuditResults
from prgf_tf.results.audit.verdict import verdict_of
from prgf_tf.results.blocks import Lines, Table
from prgf_tf.results.junit import as_junit
from prgf_tf.results.markdown import as_markdown
from prgf_tf.results.statistics import format_figure
from prgf_tf.results.verdict import Condition, Verdict, soundness

MARKDOWN, JUNIT = "summary.md", "junit.xml"
_WEAKEST_CLASSES = 5


def tests_without_gate(audits: Mapping[str, AuditResults]) -> dict[str, list[Condition]]:
    """Returns, for each threat, the tests of `junit.xml` where no gate was asked for."""
    return {threat: soundness(each.summary, each.results) for threat, each in audits.items()}


def audit_ci_files(audit: AuditResults) -> dict[str, str | bytes]:
    lines = [*describe_audit(audit), *_weakest_classes(audit)]
    tests = verdict_of(audit) or tests_without_gate({audit.settings["norm"]: audit})
    return ci_files(audit_title(audit), lines, audit.summary["warnings"], tests)


def ci_files(
    title: str,
    lines: Lines,
    messages: Sequence[str],
    tests: Verdict | Mapping[str, Sequence[Condition]],
) -> dict[str, str | bytes]:
    """Returns both files by name. `tests` is a gate's verdict, or else conditions by threat."""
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
    text = as_markdown([*lines, *(f"Warning: {message}." for message in messages)], title)
    return {MARKDOWN: text, JUNIT: as_junit(tests)}


def _weakest_classes(audit: AuditResults) -> Lines:
    settings, classes = audit.settings, audit.summary["by_class"]
    rows = [
        [each["name"], each["images"], *(format_figure("accuracy", a) for a in accuracies_of(each))]
        for each in classes[:_WEAKEST_CLASSES]
    ]
    rungs = map(saved_threat(settings).name_epsilon, settings["epsilons"])
    return [Table(["weakest classes", "images", "clean", *rungs], rows)] if rows else []
