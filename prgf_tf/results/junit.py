"""Renders the conditions of a gate as JUnit's XML, which CI systems show as tests."""

from collections.abc import Mapping, Sequence
from xml.etree import ElementTree

from prgf_tf.core.errors import printable
from prgf_tf.results.verdict import Condition


def as_junit(suites: Mapping[str, Sequence[Condition]]) -> bytes:
    def counts(tests: Sequence[Condition]) -> dict[str, str]:
        failed = sum(bool(test.failure) for test in tests)
        return {"tests": str(len(tests)), "failures": str(failed), "errors": "0"}

    every = [test for tests in suites.values() for test in tests]
    root = ElementTree.Element("testsuites", counts(every), name="prgf audit")
    for title, tests in suites.items():
        suite = ElementTree.SubElement(root, "testsuite", counts(tests), name=printable(title))
        for test in tests:
            names = {"classname": printable(title), "name": printable(test.name)}
            case = ElementTree.SubElement(suite, "testcase", names)
            if test.failure:
                text = printable(test.failure)
                ElementTree.SubElement(case, "failure", message=text).text = text
            if test.found:
                ElementTree.SubElement(case, "system-out").text = printable(test.found)
    ElementTree.indent(root)
    return ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n"
