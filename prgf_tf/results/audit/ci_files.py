"""Makes the two files that a CI job shows of an audit, a profile or a hardening.

`summary.md` has the verdict, the figures and the warnings. `junit.xml` has a test for each
condition of the gate, in the format that CI systems read.
"""

from collections.abc import Mapping, Sequence
from xml.etree import ElementTree

from prgf_tf.core.errors import printable
from prgf_tf.results.audit.description import audit_title, describe_audit
from prgf_tf.results.audit.figures import class_accuracies
from prgf_tf.results.audit.records import AuditResults
from prgf_tf.results.audit.verdict import recorded_verdict
from prgf_tf.results.blocks import Table, TextBlocks
from prgf_tf.results.rendering import as_markdown
from prgf_tf.results.statistics import format_figure
from prgf_tf.results.verdict import Condition, Verdict, soundness_conditions

_MARKDOWN_FILE = "summary.md"
_JUNIT_FILE = "junit.xml"
_MOST_CLASSES = 5  # `summary.md` lists only so many of the weakest classes, to stay short.


def audit_ci_files(audit: AuditResults) -> dict[str, str | bytes]:
    """Returns the content of both files for one audit, by file name."""
    blocks = describe_audit(audit)
    if audit.summary["by_class"]:
        blocks.append(_weakest_classes(audit))
    verdict = recorded_verdict(audit)
    tests = verdict if verdict else tests_without_gate({audit.settings["norm"]: audit})
    return ci_files(audit_title(audit), blocks, audit.summary["warnings"], tests)


def tests_without_gate(audits: Mapping[str, AuditResults]) -> dict[str, list[Condition]]:
    """Returns the tests of `junit.xml` for each threat, where no gate was asked for."""
    return {
        threat: soundness_conditions(audit.summary, audit.results)
        for threat, audit in audits.items()
    }


def ci_files(
    title: str,
    blocks: TextBlocks,
    warnings: Sequence[str],
    tests: Verdict | Mapping[str, Sequence[Condition]],
) -> dict[str, str | bytes]:
    """Returns the content of both files, by file name.

    Args:
        title: The heading of `summary.md`.
        blocks: The figures that it shows.
        warnings: The messages that it ends with.
        tests: A gate's verdict, which then opens `summary.md`, or else the conditions by threat.
    """
    content: TextBlocks = []
    if isinstance(tests, Verdict):
        content.append(str(tests))
        tests = tests.conditions
    content += blocks
    rows = _condition_rows(tests)
    if rows:
        content.append(Table(["threat", "condition", "found", "result"], rows))
    content += [f"Warning: {message}." for message in warnings]
    return {_MARKDOWN_FILE: as_markdown(content, title), _JUNIT_FILE: as_junit(tests)}


def _condition_rows(conditions_by_threat: Mapping[str, Sequence[Condition]]) -> list[list[str]]:
    """Returns a row for each condition that has failed or has a measured figure."""
    rows = []
    for threat, conditions in conditions_by_threat.items():
        for condition in conditions:
            if condition.failure or condition.found:
                outcome = f"FAILED: {condition.failure}" if condition.failure else "passed"
                rows.append([threat, condition.name, condition.found, outcome])
    return rows


def _weakest_classes(audit: AuditResults) -> Table:
    rows = []
    for figures in audit.summary["by_class"][:_MOST_CLASSES]:
        accuracies = [format_figure("accuracy", share) for share in class_accuracies(figures)]
        rows.append([figures["name"], figures["images"], *accuracies])
    epsilons = map(audit.threat.name_epsilon, audit.settings["epsilons"])
    return Table(["weakest classes", "images", "clean", *epsilons], rows)


def as_junit(suites: Mapping[str, Sequence[Condition]]) -> bytes:
    """Returns JUnit's XML, with a suite for each key and a test for each of its conditions."""
    all_conditions = [condition for conditions in suites.values() for condition in conditions]
    root = ElementTree.Element("testsuites", _junit_counts(all_conditions), name="prgf audit")
    for title, conditions in suites.items():
        counts = _junit_counts(conditions)
        suite = ElementTree.SubElement(root, "testsuite", counts, name=printable(title))
        suite.extend([_junit_test(title, condition) for condition in conditions])
    ElementTree.indent(root)
    return ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n"


def _junit_counts(conditions: Sequence[Condition]) -> dict[str, str]:
    failures = sum(bool(condition.failure) for condition in conditions)
    return {"tests": str(len(conditions)), "failures": str(failures), "errors": "0"}


def _junit_test(suite_title: str, condition: Condition) -> ElementTree.Element:
    names = {"classname": printable(suite_title), "name": printable(condition.name)}
    test = ElementTree.Element("testcase", names)
    if condition.failure:
        message = printable(condition.failure)
        ElementTree.SubElement(test, "failure", message=message).text = message
    if condition.found:
        ElementTree.SubElement(test, "system-out").text = printable(condition.found)
    return test
