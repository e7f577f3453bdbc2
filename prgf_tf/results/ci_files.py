"""Markdown for a job's summary, and JUnit's XML. Users' text stays text in both."""

import html
import re
from collections.abc import Iterable, Mapping, Sequence
from xml.etree import ElementTree

from prgf_tf.core.errors import printable
from prgf_tf.results.text import Lines, Table

MARKDOWN, JUNIT = "summary.md", "junit.xml"
# Markup, and what GitHub would turn into a link, a mention, an emoji or a formula.
_ACTIVE = re.compile(r"[\\`*_\[\]|~$#@]|:(?=\S)|(?<=www)\.", re.IGNORECASE)
_BEGINS_A_LIST = re.compile(r"^(\d*)([-+.)])(?!\d)")

Test = tuple[str, str | None, str]  # its name, why it failed, and what was found


def as_markdown(title: str, lines: Lines) -> str:
    blocks = [_table(line) if isinstance(line, Table) else _text(line) for line in lines]
    return "\n\n".join([f"## {_text(title)}", *blocks]) + "\n"


def _text(text: object) -> str:
    escaped = _ACTIVE.sub(r"\\\g<0>", printable(str(text)).strip())
    return html.escape(_BEGINS_A_LIST.sub(r"\1\\\2", escaped), quote=False)


def _table(table: Table) -> str:
    def row(cells: Iterable[object]) -> str:
        return f"| {' | '.join(map(_text, cells))} |"

    rule = "|" + " --- |" * len(table.headers)
    return "\n".join([row(table.headers), rule, *map(row, table.rows)])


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
