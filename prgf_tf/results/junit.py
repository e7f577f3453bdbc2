"""Renders the conditions of a gate as JUnit's XML, which CI systems show as tests."""

from collections.abc import Mapping, Sequence
from xml.etree import ElementTree

from prgf_tf.core.errors import printable

Test = tuple[str, str | None, str]  # its name, why it failed, and what was found


def as_junit(suites: Mapping[str, Sequence[Test]]) -> bytes:
    def counts(tests: Sequence[Test]) -> dict[str, str]:
        failed = sum(bool(failure) for _, failure, _ in tests)
        return {"tests": str(len(tests)), "failures": str(failed), "errors": "0"}

    every = [test for tests in suites.values() for test in tests]
    root = ElementTree.Element("testsuites", counts(every), name="prgf audit")
    for title, tests in suites.items():
        suite = ElementTree.SubElement(root, "testsuite", counts(tests), name=printable(title))
        for name, failure, found in tests:
            names = {"classname": printable(title), "name": printable(name)}
            case = ElementTree.SubElement(suite, "testcase", names)
            if failure:
                text = printable(failure)
                ElementTree.SubElement(case, "failure", message=text).text = text
            if found:
                ElementTree.SubElement(case, "system-out").text = printable(found)
    ElementTree.indent(root)
    return ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n"
